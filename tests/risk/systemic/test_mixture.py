"""The systemic measures under a mixture over regimes, against a triple integral or simulation."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import posterisk as pr
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.normal_mixture import NormalMixture

# One factor: given it, W and the regime, the series are independent.
NAMES, WEIGHTS = ["system", "A", "B", "C"], np.array([0.9, 0.1])
MEAN = np.array([[0.1, -0.2, 0.0, 0.3], [-0.4, -0.2, -0.5, 0.3]])
LOADING = np.array([[0.4, 0.6, 0.3, 0.5], [2.0, 2.4, 1.5, 1.2]])
OWN = np.array([[0.6, 0.9, 0.8, 1.1], [0.8, 1.2, 1.5, 1.0]])
LAWS = [(None, None), (5.0, 5.0), (None, 4.0)]  # each regime's degrees of freedom


def forecast_of(nus, weights=WEIGHTS):
    components = []
    for mean, loading, own, nu in zip(MEAN, LOADING, OWN, nus, strict=True):
        matrix = np.outer(loading, loading) + np.diag(own**2)
        components.append(
            NormalMixture.elliptical(mean[None], matrix[None], "t" if nu else "normal", nu)
        )
    return pr.Forecast(JointMixture(np.array([weights]), components), NAMES)


def nodes(nus):
    """The probability of each node of regime, W and factor, and the series' laws given it."""
    w, factor = np.exp(np.arange(-6, 9, 0.1))[:, None], np.arange(-9, 9, 0.06)
    masses, means, scales = [], [], []
    for k, nu in enumerate(nus):
        own = w if nu else np.ones((1, 1))
        mass = stats.invgamma(nu / 2, scale=nu / 2 - 1).pdf(w) * w if nu else own
        mass = mass * stats.norm.pdf(factor)
        masses.append(WEIGHTS[k] * mass.ravel() / mass.sum())
        means.append(MEAN[k] + np.outer(np.sqrt(own) * factor, LOADING[k]))
        scales.append(np.outer(np.sqrt(own) + 0 * factor, OWN[k]))
    return np.concatenate(masses), np.concatenate(means).T, np.concatenate(scales).T


def exact_covar(nus, group, state, distress, alpha=0.05):
    mass, mean, scale = nodes(nus)

    def below(i, x):
        return special.ndtr((x - mean[i]) / scale[i])

    def quantile(i, p, weight):
        return optimize.brentq(lambda x: np.average(below(i, x), weights=weight) - p, -99, 99)

    weight = mass.copy()
    for i in group:
        point = quantile(i, alpha if state == "distress" else 0.5, mass)
        centre = mass @ mean[i]
        sd = np.sqrt(mass @ (scale[i] ** 2 + (mean[i] - centre) ** 2))
        if distress == "at":
            weight *= stats.norm.pdf(point, mean[i], scale[i])
        elif state == "distress":
            weight *= below(i, point)
        else:
            weight *= below(i, centre + sd) - below(i, centre - sd)
    return quantile(0, alpha, weight)


@pytest.mark.parametrize("nus", LAWS)
@pytest.mark.parametrize("distress", ["at", "below"])
def test_covar_and_its_change_match_the_integral(nus, distress):
    forecast = forecast_of(nus)
    level, normal = (exact_covar(nus, [2], state, distress) for state in ("distress", "normal"))
    options = {"system": "system", "alpha": 0.05, "distress": distress}
    assert pr.covar(forecast, **options).value["B"] == pytest.approx(level, rel=2e-3)
    assert pr.delta_covar(forecast, **options).value["B"] == pytest.approx(level - normal, rel=4e-3)


@pytest.mark.parametrize("nus", LAWS)
def test_multi_covar_and_shapley_match_the_integral(nus):
    forecast, level = forecast_of(nus), exact_covar(nus, [1, 2, 3], "distress", "below", 0.01)
    found = pr.multi_covar(forecast, system="system", group=NAMES[1:], alpha=0.01)
    assert found.value == pytest.approx(level, rel=2e-3)
    shares = pr.shapley(forecast, system="system", alpha=0.01, of="level")
    assert shares.value.sum() == pytest.approx(level, rel=2e-3)


def test_a_regime_of_probability_one_gives_its_own_figures():
    forecast = forecast_of(LAWS[1], [0.0, 1.0])
    alone = pr.Forecast(forecast.law.components[1], NAMES)
    for measure in (pr.delta_covar, pr.mes):
        np.testing.assert_allclose(
            measure(forecast, system="system").value, measure(alone, system="system").value, 1e-3
        )


@pytest.mark.parametrize("nus", LAWS)
@pytest.mark.parametrize("threshold", [-2.0, -7.0])  # the calm normal regime never reaches -7
def test_mes_matches_the_integral(nus, threshold):
    mass, mean, scale = nodes(nus)
    expected = np.average(mean[1:], 1, mass * special.ndtr((threshold - mean[0]) / scale[0]))
    found = pr.mes(forecast_of(nus), system="system", threshold=threshold)
    np.testing.assert_allclose(found.value, expected, rtol=2e-3)
