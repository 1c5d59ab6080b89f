"""skfolio's optimisers under our forecast, against the closed form of the least variance."""

import importlib.util
import runpy

import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk

import posterisk as pr

MODEL = pr.FilteredHistoricalSimulation()


@pytest.fixture(scope="module")
def returns(stocks):
    return np.expm1(stocks[["GE", "JPM", "XOM"]].iloc[-500:] / 100)


def test_the_least_variance_is_that_of_the_forecast(returns):
    optimiser = MeanRisk(prior_estimator=pr.SkfolioPrior(MODEL), min_weights=-1).fit(returns)
    forecast = pr.fit(MODEL, np.log1p(returns), progress=False).forecast()
    covariance = forecast.covariance().to_numpy()
    weights = np.linalg.solve(covariance, np.ones(3))
    np.testing.assert_allclose(optimiser.weights_, weights / weights.sum(), atol=0.02)
    mean = forecast.mean() + np.diag(covariance) / 2  # of simple returns, to the second order
    np.testing.assert_allclose(optimiser.prior_estimator_.return_distribution_.mu, mean, atol=5e-5)


def test_the_least_cvar_beats_equal_weights_by_our_own_measure(returns):
    prior = pr.SkfolioPrior(MODEL, scenarios=2000)
    optimiser = MeanRisk(risk_measure=RiskMeasure.CVAR, prior_estimator=prior).fit(returns)
    forecast = optimiser.prior_estimator_.forecast_
    best, equal = (
        pr.expected_shortfall(forecast.revalue(dict(zip(returns, w, strict=True)), "decimal"), 0.05)
        for w in (optimiser.weights_, [1 / 3] * 3)
    )
    assert best.value > 0.9 * equal.value


def test_percent_is_refused(returns):
    with pytest.raises(pr.InputError, match="simple returns in decimals"):
        pr.SkfolioPrior(MODEL).fit(100 * returns)


def test_the_name_loads_without_skfolio(monkeypatch):
    file = importlib.util.find_spec(pr.SkfolioPrior.__module__).origin
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    namespace = runpy.run_path(file, run_name=pr.SkfolioPrior.__module__ + "_alone")
    with pytest.raises(ImportError, match="pip install skfolio"):
        namespace["SkfolioPrior"](MODEL)
