"""CoVaR under the normal inverse Gaussian law, against a double integral."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import posterisk as pr
from posterisk.models.predictive.mixing import mixing_of
from posterisk.models.predictive.normal_mixture import NormalMixture

# One factor: given it and W, the series are independent.
MEAN, DRIFT = np.array([0.1, -0.2, 0.0, 0.3, 0.1]), np.array([-0.6, -0.9, 0.5, -0.2, 0.0])
LOADING, OWN = np.array([0.9, 1.2, 0.5, 0.3, 0.8]), np.array([0.4, 0.9, 0.8, 1.1, 0.7])
NAMES = ["system", "A", "B", "C", "D"]


def forecast_of(shape):
    dispersion = np.outer(LOADING, LOADING) + np.diag(OWN**2)
    mixing = mixing_of("nig", 1, shape)
    law = NormalMixture((MEAN - DRIFT)[None], DRIFT[None], dispersion[None], mixing)
    return pr.Forecast(law, NAMES)


def exact_covar(shape, group, state, distress, alpha=0.05):
    w, factor = np.exp(np.arange(-7, 6.5, 0.06))[:, None], np.arange(-8, 8, 0.06)
    mass = stats.invgauss(1 / shape, scale=shape).pdf(w) * w * stats.norm.pdf(factor)

    def score(i, x):
        return ((x - MEAN[i] - (w - 1) * DRIFT[i]) / np.sqrt(w) - LOADING[i] * factor) / OWN[i]

    def quantile(i, p, weights):
        def excess(x):
            return np.average(special.ndtr(score(i, x)), weights=weights) - p

        return optimize.brentq(excess, -200, 20, xtol=1e-8)

    given = mass
    for i in group:
        point = quantile(i, alpha if state == "distress" else 0.5, mass)
        sd = np.sqrt(LOADING[i] ** 2 + OWN[i] ** 2 + DRIFT[i] ** 2 / shape)
        if distress == "at":
            given = given * stats.norm.pdf(score(i, point)) / np.sqrt(w)
        else:
            low, high = (-np.inf, point) if state == "distress" else (MEAN[i] - sd, MEAN[i] + sd)
            given = given * (special.ndtr(score(i, high)) - special.ndtr(score(i, low)))
    return quantile(0, alpha, given)


def test_the_mean_at_a_cutoff_is_the_slope_of_the_sum_below_it():
    law, weights, ends = forecast_of(1.5).law, np.ones(5), np.array([[-6.001], [-5.999]])
    below, at, _ = law.portfolio_tails(weights, ends)
    slope = np.diff(below[:, 0], axis=0)[0] / np.diff(law.portfolio(weights).cdf(ends)[:, 0])
    np.testing.assert_allclose(at.mean(axis=0)[0], slope, rtol=1e-5)


@pytest.mark.parametrize("shape", [0.3, 1.5, 30])
def test_covar_at_a_point(shape):
    stressed, calm = (
        np.array([exact_covar(shape, [i], state, "at") for i in (1, 2)])
        for state in ("distress", "normal")
    )
    for measure, expected in [(pr.covar, stressed), (pr.delta_covar, stressed - calm)]:
        found = measure(forecast_of(shape), "system", institutions=["A", "B"]).value
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("shape", [0.3, 1.5, 30])
@pytest.mark.parametrize("state", ["distress", "normal"])
@pytest.mark.parametrize("group", [[2], [1, 2, 3, 4]])
def test_multi_covar(shape, state, group):
    found = pr.multi_covar(forecast_of(shape), "system", [NAMES[i] for i in group], state=state)
    assert found.value == pytest.approx(exact_covar(shape, group, state, "below"), rel=2e-3)


def test_shapley_values_allocate_the_exact_worths():
    groups = {("A",): [1], ("B",): [2], ("A", "B"): [1, 2]}
    worths = {key: exact_covar(1.5, group, "distress", "below") for key, group in groups.items()}
    found = pr.shapley(forecast_of(1.5), "system", of="level", institutions=["A", "B"]).value
    np.testing.assert_allclose(found, pr.shapley_values(worths), rtol=5e-3)
