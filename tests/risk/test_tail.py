import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.location_scale import LocationScale

COVARIANCE = pd.DataFrame([[1, 0.6, 0], [0.6, 4, 1], [0, 1, 9]], list("ABC"), list("ABC"))


@pytest.mark.parametrize("df", [None, 4])
@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_portfolio_against_scipy(df, tail):
    forecast = pr.Forecast.elliptical(COVARIANCE, mean=[0.1, 0.2, 0.3], df=df)
    weights, sd = {"B": -1, "A": 2}, np.sqrt(4 + 4 - 2.4)
    law = stats.t(df, 0, sd * np.sqrt(1 - 2 / df)) if df else stats.norm(0, sd)
    var = law.ppf(0.025 if tail == "lower" else 0.975)
    es = law.expect(**{"ub" if tail == "lower" else "lb": var}, conditional=True)
    assert pr.value_at_risk(forecast, 0.025, weights, tail).value == pytest.approx(var)
    assert pr.expected_shortfall(forecast, 0.025, weights, tail).value == pytest.approx(es)


def test_without_weights_each_series_gets_a_figure():
    var = pr.value_at_risk(pr.Forecast.elliptical(COVARIANCE))
    assert var.value.to_dict() == pytest.approx({"A": -2.326348, "B": -4.652696, "C": -6.979044})
    assert list(var.to_frame().columns) == ["value", "lower", "upper"]
    assert var.ranks()[1].to_dict() == {"A": 0, "B": 0, "C": 1}


def test_value_is_of_the_mixture_and_draws_are_of_each_draw():
    law = LocationScale(np.zeros(2), np.array([1.0, 3.0]), Errors("normal"))
    forecast = pr.Forecast(law, ["r"])
    var, es = pr.value_at_risk(forecast, 0.01), pr.expected_shortfall(forecast, 0.01)
    z = var.value / law.scale
    assert stats.norm.cdf(z).mean() == pytest.approx(0.01)
    assert es.value == pytest.approx(-np.mean(law.scale * stats.norm.pdf(z)) / 0.01)
    np.testing.assert_allclose(var.draws, [stats.norm.ppf(0.01) * law.scale])


@pytest.mark.parametrize("spread", [0.0, 0.05, 2.0])
@pytest.mark.parametrize("alpha", [1e-4, 0.01, 0.5])
def test_the_var_of_draws_that_agree_or_lie_far_apart(spread, alpha):
    rng = np.random.default_rng(0)
    location, scale = 10 * spread * rng.normal(size=50), np.exp(spread * rng.normal(size=50))
    law = LocationScale(location, scale, Errors("t", {"nu": 4}))
    var = pr.value_at_risk(pr.Forecast(law, ["r"]), alpha).value
    assert stats.t.cdf(var, 4, location, scale / np.sqrt(2)).mean() == pytest.approx(alpha, 1e-7)


def test_an_interval_along_a_path_is_that_of_each_date():
    draws = np.random.default_rng(0).normal(size=(101, 70))
    draws[3, 40] = np.nan
    estimate = pr.Estimate.from_draws("x", draws.copy(), Provenance(), {"date": range(70)})
    np.testing.assert_allclose(estimate.interval(0.8), np.quantile(draws, [0.1, 0.9], axis=0))
    np.testing.assert_array_equal(estimate.draws[0], draws)


def test_a_short_position_has_the_other_tail():
    law = LocationScale(np.array([0.1]), np.ones(1), Errors("skewt", {"nu": 5, "skew": 0.7}))
    forecast = pr.Forecast(law, ["r"])
    short = pr.expected_shortfall(forecast, weights={"r": -2}).value
    assert short == pytest.approx(-2 * pr.expected_shortfall(forecast, tail="upper").value)
    returns = np.sort(-2 * forecast.sample(400_000, seed=1))
    assert short == pytest.approx(returns[:10_000].mean(), rel=0.01)


@pytest.mark.parametrize("tail", ["lower", "upper"])
def test_a_simulated_horizon_matches_the_closed_form(tail, sp500):
    """With a constant variance, an AR(1)'s sum is normal."""
    model, params = pr.GARCH(errors="normal", mean=pr.ARMA(1)), {"omega": 1, "alpha": 0, "beta": 0}
    forecast = pr.fix(model, sp500, params | {"mu": 0.1, "ar": 0.5}).forecast(5)
    decay = 0.5 ** np.arange(1, 6)
    mean, sd = 0.5 + decay.sum() * (sp500.iloc[-1] - 0.1), np.linalg.norm(2 * (1 - decay))
    exact = pr.Forecast.elliptical([[sd**2]], mean)
    for measure in (pr.value_at_risk, pr.expected_shortfall):
        expected = measure(exact, tail=tail).value
        assert measure(forecast, tail=tail).value == pytest.approx(expected, rel=0.005)
    assert forecast.pdf(1.0) == pytest.approx(exact.pdf(1.0), rel=0.02)


def test_simulation_noise_is_small_beside_the_posterior_spread(gjr_fit):
    one, two = (pr.value_at_risk(gjr_fit.forecast(5, seed=k, draws=40)).draws for k in (1, 2))
    assert (one - two).var() / 2 < 0.2 * one.var()  # the interval widens by a tenth at most


def test_amounts_are_positive_losses():
    var = pr.value_at_risk(pr.Forecast.elliptical([[4.0]]))
    assert var.amount(1000, "percent").value == pytest.approx(1000 * (1 - np.exp(-0.04652696)))
    assert var.amount(1000, "percent", log=False).value == pytest.approx(46.52696)
    with pytest.raises(pr.InputError, match="Did you mean units='percent'"):
        var.amount(1000, "decimal")


def test_an_estimate_prints_one_headline_and_keeps_names_as_text(gjr_fit):
    import arviz as az

    var = pr.value_at_risk(gjr_fit.forecast())
    lower, upper = var.interval(0.9)
    assert lower < var.value < upper
    assert repr(var).startswith("1% VaR of SP500, next period after 2018-12-31: -4.")
    assert az.ess(var.draws.to_numpy()) > 400
    table = pr.Estimate.from_draws("<i>", np.ones((4, 1)), Provenance(), {"series": ["<script>"]})
    assert "<script>" not in table._repr_html_()
    assert "<i>" not in table._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": {"Z": 1}}, "Unknown series in weights 'Z'"),
        ({"weights": [1, 2]}, "for each of"),
        ({"weights": {"A": np.nan}}, "finite"),
        ({"weights": {"A": 0}}, "all zero"),
        ({"alpha": 0.99}, "did you mean 0.01"),
        ({"tail": "left"}, "Unknown tail"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.value_at_risk(pr.Forecast.elliptical(COVARIANCE), **options)
