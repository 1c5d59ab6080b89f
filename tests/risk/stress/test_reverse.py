import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import posterisk as pr
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.zeros import JointWithZeros
from posterisk.models.standstills import Standstills

NAMES, WEIGHTS, LOSS = ["A", "B", "C"], np.array([1.0, 0.6, -0.4]), 6.0
COVARIANCE = np.array([[1, 0.9, 0.4], [0.9, 2.25, 0.6], [0.4, 0.6, 1.5]])
LOCATION = np.array([[0.1, -0.2, 0.3], [-0.3, 0.2, 0.0]])
MATRICES = np.array([COVARIANCE, 2 * COVARIANCE[::-1, ::-1]])
T = NormalMixture.elliptical(LOCATION, MATRICES, "t", np.array([5.0, 9.0]))
NORMAL = NormalMixture.elliptical(-LOCATION, 3 * MATRICES[::-1])
MARGINS = tuple(map(T.marginal, range(3)))
LAWS = {
    "mixture": JointMixture(np.array([[0.9, 0.1], [0.5, 0.5]]), [T, NORMAL]),
    "independent heavy tails": CopulaLaw(MARGINS, EllipticalCopula(np.array([np.eye(3)] * 2))),
}


def by_brute_force(law):
    """The highest of the peaks that Nelder and Mead's method finds, under one draw."""

    def point(y):
        return np.array([-LOSS - WEIGHTS[1:] @ y, *y])

    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-4, "fatol": 1e-8}}
    starts = [(-0.5, 0.5), (-9, 0.5), (-0.5, 14)]
    found = [minimize(lambda y: -law.logpdf(point(y))[0], y, **options) for y in starts]
    return point(min(found, key=lambda result: result.fun).x)


@pytest.mark.parametrize("kind", LAWS)
def test_each_draw_has_its_highest_peak(kind):
    found = pr.reverse_stress(pr.Forecast(LAWS[kind], NAMES), WEIGHTS, LOSS)
    expected = [by_brute_force(LAWS[kind].take(np.array([draw]))) for draw in range(2)]
    np.testing.assert_allclose(found.draws[0], expected, atol=5e-3)
    np.testing.assert_allclose(found.draws[0].to_numpy() @ WEIGHTS, -LOSS)
    assert found.value @ WEIGHTS == pytest.approx(-LOSS)


def test_paths_say_that_they_give_the_mean_and_may_be_too_few():
    paths = NORMAL.sample(np.random.default_rng(0), 100_000)
    found = pr.reverse_stress(pr.Forecast(SimulatedJoint(paths), NAMES), WEIGHTS, LOSS)
    assert "mean returns" in found.notes[-1]
    with pytest.raises(pr.InputError, match="Too few simulated paths"):
        pr.reverse_stress(pr.Forecast(SimulatedJoint(paths), NAMES), WEIGHTS, 10 * LOSS)


def test_under_a_scenario_and_with_atoms():
    forecast = pr.Forecast.elliptical(pd.DataFrame(COVARIANCE, NAMES, NAMES), df=5)
    free = pr.reverse_stress(forecast, WEIGHTS, LOSS)
    given = pr.reverse_stress(forecast.given({"A": free.value["A"]}), WEIGHTS, LOSS)
    np.testing.assert_allclose(given.value, free.value)
    assert f"{forecast.portfolio(WEIGHTS).cdf(-LOSS):.3g}" in free.notes[0]
    thin = pr.Forecast(
        JointWithZeros(forecast.law, Standstills.independent(np.full((1, 3), 0.2))), NAMES
    )
    np.testing.assert_allclose(pr.reverse_stress(thin, WEIGHTS, LOSS).value, free.value)
    with pytest.raises(pr.InputError, match="fixes every series held"):
        pr.reverse_stress(forecast.given({"A": -1}), {"A": 1}, LOSS)


@pytest.mark.parametrize("loss", [-1, 0, np.nan, "5%"])
def test_a_loss_is_a_positive_number(loss):
    with pytest.raises(pr.InputError, match="positive number"):
        pr.reverse_stress(pr.Forecast(T, NAMES), WEIGHTS, loss)
