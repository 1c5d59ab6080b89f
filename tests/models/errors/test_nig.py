"""The normal inverse Gaussian law against SciPy's, and its gradients against finite differences."""

from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate, special, stats

import posterisk as pr
from posterisk.models._numba.bessel import SMALLEST, k1_and_ratio
from posterisk.models.errors import nig_kernels
from posterisk.models.errors.laws import Errors
from posterisk.models.errors.nig_scores import nig_scores

VALUES = [(1.5, -0.3), (0.05, 0.5), (0.4, -0.95), (8.0, 0.99), (300.0, 0.1)]
PARAMS = np.array([[1.5, -0.3], [0.4, 0.0]])


def scipys(shape, skew):
    a = shape / np.sqrt(1 - skew**2)
    return stats.norminvgauss(a, a * skew, -skew * np.sqrt(shape), np.sqrt(shape * (1 - skew**2)))


def differences(function, array, step=1e-6):
    moves = step * np.eye(array.size).reshape(-1, *array.shape)
    slopes = [(function(array + move) - function(array - move)) / (2 * step) for move in moves]
    return np.reshape(slopes, array.shape)


def test_bessel_functions_match_scipy():
    x = np.geomspace(SMALLEST, 1e9, 300)
    expected = np.column_stack([special.k1e(x), special.k0e(x) / special.k1e(x)])
    np.testing.assert_allclose([k1_and_ratio(each) for each in x], expected, rtol=1e-9)


@pytest.mark.parametrize(("shape", "skew"), VALUES)
def test_the_law_is_scipys(shape, skew):
    ours, theirs = Errors("nig", {"shape": shape, "skew": skew}), scipys(shape, skew)
    np.testing.assert_allclose(theirs.stats("mvs"), [0, 1, 3 * skew / np.sqrt(shape)], atol=1e-12)
    for p in (1e-12, 1e-4, 0.025, 0.5, 0.6, 0.999):
        q = float(ours.quantile(p))
        assert ours.logpdf(q) == pytest.approx(theirs.logpdf(q), abs=1e-8)
        assert ours.cdf(q) == pytest.approx(p, rel=1e-7, abs=0)
        # SciPy's own cdf is good only to an absolute 1e-8, so its density is integrated.
        edges = q - np.append(np.geomspace(2000, 1e-3, 40), 0)
        mass, first = (
            sum(integrate.fixed_quad(f, a, b, n=400)[0] for a, b in pairwise(edges))
            for f in (theirs.pdf, lambda z: z * theirs.pdf(z))
        )
        assert mass == pytest.approx(p, rel=1e-7, abs=0)
        assert ours.partial_mean(q) == pytest.approx(first, rel=1e-7, abs=0)


def test_the_ends_and_gaps():
    errors = Errors("nig", {"shape": [1.5, 3.0], "skew": -0.3})
    z = np.array([[-np.inf], [np.inf], [np.nan]])
    np.testing.assert_array_equal(errors.cdf(z), [[0, 0], [1, 1], [np.nan] * 2])
    np.testing.assert_array_equal(errors.partial_mean(z[:2]), 0)
    np.testing.assert_array_equal(errors.logpdf(z[:2]), -np.inf)
    np.testing.assert_array_equal(errors.quantile(np.array([[0], [1], [np.nan]]))[:, :1], z)


def test_the_gradients_of_the_log_density():
    rng = np.random.default_rng(0)
    arrays = [2 * rng.normal(size=(2, 19)), rng.uniform(0.5, 2, (2, 20)), PARAMS]
    seen = (rng.random((2, 19)) > 0.2).astype(float)
    terms, *gradients = nig_kernels.log_density.compiled(*arrays, seen, 1)
    scale = np.sqrt(arrays[1][0, :-1])
    expected = scipys(*PARAMS[0]).logpdf(arrays[0][0] / scale) - np.log(scale)
    np.testing.assert_allclose(terms[0], seen[0] * expected, atol=1e-9)
    for k, gradient in enumerate(gradients):

        def total(x, k=k):
            return nig_kernels.log_density(*arrays[:k], x, *arrays[k + 1 :], seen).sum()

        np.testing.assert_allclose(gradient, differences(total, arrays[k]), atol=1e-6)


def test_the_gradients_of_the_half_moments():
    power, bars = np.array([1.3, 2.0]), np.array([[0.7, -0.2], [0.4, 1.1]])
    moments = nig_kernels.half_moments
    by_params, by_power = moments.backward(PARAMS, power, moments(PARAMS, power), *bars)
    expected = differences(lambda x: np.sum(bars * moments(x, power)), PARAMS, 1e-4)
    np.testing.assert_allclose(by_params, expected, atol=1e-6)
    expected = differences(lambda x: np.sum(bars * moments(PARAMS, x)), power, 1e-4)
    np.testing.assert_allclose(by_power, expected, atol=1e-6)


def test_the_gradients_of_the_scores():
    z, bar = 2 * np.random.default_rng(1).normal(size=(2, 15, 2))
    z[3, 0], bar[3, 0] = np.nan, 0
    by_z, by_params = nig_scores.backward(z, PARAMS, 1, nig_scores(z, PARAMS, 1), bar)
    expected = differences(lambda x: np.nansum(bar * nig_scores(x, PARAMS, 0)[0]), z)
    np.testing.assert_allclose(by_z, expected, atol=1e-6)
    expected = differences(lambda x: np.nansum(bar * nig_scores(z, x, 0)[0]), PARAMS, 1e-4)
    np.testing.assert_allclose(by_params, expected, atol=1e-5)


def test_a_gjr_forecast_is_scipys_law_at_its_volatility():
    params = {"mu": 0.1, "omega": 0.05, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
    params |= {"shape": 1.5, "skew": -0.3}
    model = pr.GJR(errors="nig")
    returns = pr.simulate(model, params, 300, seed=1)
    forecast = pr.fix(model, returns, params).forecast()
    expected = 0.1 + np.sqrt(forecast.law.variance()[0]) * scipys(1.5, -0.3).ppf(0.01)
    assert pr.value_at_risk(forecast, 0.01).value == pytest.approx(expected, rel=1e-6)
    with pytest.raises(pr.InputError, match=r"skew must lie between -0\.99 and 0\.99"):
        pr.fix(model, returns, params | {"skew": 1.0})
