import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.copula.clayton import Clayton
from posterisk.models.copula.frank import Frank
from posterisk.models.copula.gumbel import Gumbel
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.location_scale import LocationScale

VARIANCE = {"mu": 0.0, "omega": 0.05, "alpha": 0.08, "beta": 0.88, "nu": 7.0}
NAMES = ["A", "B", "C"]
COVARIANCE = pd.DataFrame([[4, 1, -0.6], [1, 1, 0], [-0.6, 0, 1]], NAMES, NAMES)


@pytest.fixture(scope="module")
def returns():
    return pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["A", "B"])


def joined(copula):
    margin = LocationScale(np.zeros(copula.size), np.ones(copula.size), Errors("normal"))
    return pr.Forecast(CopulaLaw((margin,) * copula.dimension, copula), NAMES[: copula.dimension])


# Taleblou and Davoudi (2019), table 5; the survival forms swap the tails.
@pytest.mark.parametrize(
    ("family", "params", "lower", "upper"),
    [
        ("clayton", {"theta": 0.401}, 0.177, 0),
        ("gumbel", {"theta": 1.2}, 0, 0.218),
        ("t", {"correlation": [[1, 0.2514], [0.2514, 1]], "copula_nu": 4}, 0.144, 0.144),
        ("survival_clayton", {"theta": 0.401}, 0, 0.177),
        ("survival_gumbel", {"theta": 1.2}, 0.218, 0),
        ("gaussian", {"correlation": [[1, 0.9], [0.9, 1]]}, 0, 0),
        ("frank", {"theta": 9}, 0, 0),
    ],
)
def test_published_tail_dependence(returns, family, params, lower, upper):
    forecast = pr.fix(pr.Copula(family), returns, VARIANCE | params).forecast()
    assert pr.tail_dependence(forecast, "A", "B").value == pytest.approx(lower, abs=0.001)
    assert pr.tail_dependence(forecast, tail="upper").value["A / B"] == pytest.approx(
        upper, abs=1e-3
    )


@pytest.mark.parametrize(("family", "survival"), [(Clayton, False), (Gumbel, True), (Frank, False)])
def test_tail_dependence_is_the_limit_of_the_distribution_function(family, survival):
    copula = family(np.array([1.5]), 2, survival)
    limit = copula.cdf([1e-8, 1e-8])[0] / 1e-8
    assert pr.tail_dependence(joined(copula), "A", "B").value == pytest.approx(limit, abs=1e-6)


def test_tail_dependence_of_elliptical_forecasts():
    assert (pr.tail_dependence(pr.Forecast.elliptical(COVARIANCE)).value == 0).all()
    found = pr.tail_dependence(pr.Forecast.elliptical(COVARIANCE, df=4), "B").value
    expected = 2 * stats.t.cdf(-np.sqrt([5 / 3, 5]), 5)  # at correlations of 0.5 and 0
    assert found[["A / B", "B / C"]].to_numpy() == pytest.approx(expected)


def test_intervals_come_from_the_draws():
    theta = np.linspace(1, 3, 101)
    tau = pr.kendall_tau(joined(Clayton(theta, 3)), "C", "A")
    assert tau.interval(0.9) == pytest.approx((1.1 / 3.1, 2.9 / 4.9))
    assert tau.value == pytest.approx(np.mean(theta / (theta + 2)))


def test_refusals(returns):
    fit = pr.fix(pr.Copula("frank"), returns, VARIANCE | {"theta": 2})
    for arguments, message in [
        ((fit,), r"fit.forecast\(\)"),
        ((fit.forecast().series("A"),), "joint forecast"),
        ((fit.forecast(), "A", "A"), "two different"),
        ((fit.forecast(), "Z"), "Unknown series"),
    ]:
        with pytest.raises(pr.InputError, match=message):
            pr.kendall_tau(*arguments)
    with pytest.raises(pr.InputError, match="Unknown tail"):
        pr.tail_dependence(fit.forecast(), tail="left")
