import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize

import posterisk as pr
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.predictive.base import JointLaw, SimulatedJoint
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.mixing import Mixing, mixing_of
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
DRIFT = np.array([[-0.8, 0.5, -0.3], [0.2, -1.5, 0.9]])
NIG = NormalMixture(LOCATION, DRIFT, MATRICES, mixing_of("nig", 2, np.array([0.7, 4.0])))
LAWS = {
    "nig": NIG,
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


def skewed_law(series, rng):
    loadings = rng.normal(size=(2, series, 3))
    dispersion = loadings @ loadings.mT + np.eye(series)
    origin, drift = rng.normal(0, 0.3, (2, 2, series))
    return NormalMixture(origin, drift, dispersion, NIG.mixing)


@pytest.mark.parametrize(("series", "loss"), [(1, 3.0), (8, 0.01), (8, 10.0), (9, 100.0)])
def test_the_nig_peak_is_that_of_the_general_search(series, loss):
    rng = np.random.default_rng(0)
    law = skewed_law(series, rng)
    weights = rng.normal(size=series)
    found = law.likeliest(weights, -loss)
    searched = JointLaw.likeliest(law, weights, -loss)
    np.testing.assert_allclose(found, searched, atol=2e-3)
    exact, rough = law.log_densities(np.array([found, searched]))
    assert (exact > rough - 1e-10).all()


def test_under_a_scenario_the_nig_peak_is_the_same():
    forecast = pr.Forecast(NIG.take(np.array([1])), NAMES)
    free = pr.reverse_stress(forecast, WEIGHTS, LOSS)
    given = pr.reverse_stress(forecast.given({"A": free.value["A"]}), WEIGHTS, LOSS)
    np.testing.assert_allclose(given.value, free.value)


def test_the_harmonic_mean_holds_where_bessel_functions_overflow():
    mixing = Mixing(np.array([-0.5, -3.0, -30.5]), np.array([0.7, 5, 9]), np.array([0.7, 2, 1]))
    law = stats.geninvgauss(-mixing.order, np.sqrt(mixing.chi * mixing.psi))  # that of 1 / W
    expected = np.sqrt(mixing.chi / mixing.psi) / law.mean()
    for k in range(3):
        assert mixing.take(np.array([k])).harmonic_mean == pytest.approx(expected[k])
    # For so high an order, 1 / W is all but gamma.
    many = Mixing(np.array([-500.5]), np.array([3.0]), np.array([1.0]))
    assert many.harmonic_mean == pytest.approx(3 / 1001, rel=1e-5)


def test_a_nig_loss_past_computing_is_refused():
    with pytest.raises(pr.InputError, match="too far in the tail"):
        NIG.likeliest(WEIGHTS, -1e30)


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
