import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.normal_mixture import NormalMixture

NAMES, WEIGHTS = ["A", "B", "C"], {"C": -0.4, "A": 1.0, "B": 0.6}
COVARIANCE = np.array([[1, 0.9, 0.4], [0.9, 2.25, 0.6], [0.4, 0.6, 1.5]])


def elliptical(errors):
    """Two draws that differ much, so that the predictive tail is not the mean of theirs."""
    location = np.array([[0.1, -0.2, 0.3], [-0.3, 0.2, 0.0]])
    matrices = np.array([COVARIANCE, 2 * COVARIANCE[::-1, ::-1]])
    return NormalMixture.elliptical(location, matrices, errors, np.array([5.0, 9.0]))


def assert_parts_add_up(forecast, alpha=0.025):
    parts = pr.component_es(forecast, alpha, WEIGHTS)
    whole = pr.expected_shortfall(forecast, alpha, WEIGHTS)
    assert parts.value.sum() == pytest.approx(whole.value, rel=1e-7)
    np.testing.assert_allclose(parts.draws.sum("series"), whole.draws, rtol=1e-7)
    return parts


@pytest.mark.parametrize("alpha", [0.001, 0.033, 0.5])
def test_parts_add_up_with_few_paths_and_ties(alpha):
    paths = elliptical("t").sample(np.random.default_rng(0), 101).round().astype(np.float32)
    assert_parts_add_up(pr.Forecast(SimulatedJoint(paths), NAMES), alpha)


@pytest.mark.parametrize("horizon", [1, 3])
@pytest.mark.parametrize("kind", ["ccc", "copula"])
def test_parts_add_up_for_models(stocks, kind, horizon):
    model, dependence = {
        "ccc": (pr.CCC(), {"correlation": 0.5 + 0.5 * np.eye(3)}),
        "copula": (pr.Copula("clayton"), {"theta": 1.5}),
    }[kind]
    params = {"mu": 0, "alpha": 0.08, "beta": 0.9, "omega": 0.03, "nu": 6} | dependence
    fit = pr.fix(model, stocks.iloc[-200:, :3].set_axis(NAMES, axis=1), params)
    parts = assert_parts_add_up(fit.forecast(horizon, paths=2000 if horizon > 1 else None))
    assert parts.value["B"] < 0 < parts.value["C"]  # the short position hedges


def test_an_omitted_name_has_no_part():
    forecast = pr.Forecast.elliptical(pd.DataFrame(COVARIANCE, NAMES, NAMES))
    parts = pr.component_es(forecast, weights={"A": 2}).value
    assert list(parts) == pytest.approx([-2 * 2.33780, 0, 0], abs=1e-4)


def test_bad_input_is_refused():
    forecast = pr.Forecast(elliptical("t"), NAMES)
    for arguments, message in [
        ((forecast,), "needs the portfolio's weights"),
        ((forecast, 0.975, WEIGHTS), "did you mean 0.025"),
        ((forecast, 0.025, {"D": 1}), "'D'"),
        ((forecast.series("A"), 0.025, {"A": 1}), "joint forecast"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            pr.component_es(*arguments)
