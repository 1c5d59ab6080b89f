"""Sampling the long-run variance in the place of omega leaves the prior and the posterior alone."""

from dataclasses import replace

import numpy as np
import pytest

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.samplers import geometry
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import find_modes, straightened
from posterisk.inference.samplers.warp import Warp
from posterisk.inference.samplers.whitening import whitened_density

MODEL = pr.GJR()
NOISE = np.random.default_rng(0).standard_t(8, 1500)  # without ARCH effects


def modes(returns):
    """The density, and its mode before and after it is straightened."""
    density = Density(MODEL, MODEL.checked_sample(returns))
    mode = find_modes(density, [density.centre])[0]
    return density, mode, straightened(density, mode)


def differences(function, x):
    return np.array([function(x + h) - function(x - h) for h in 1e-5 * np.eye(len(x))]) / 2e-5


def test_the_samplers_density_is_the_models_times_the_jacobian():
    rng = np.random.default_rng(0)
    density, _, mode = modes(NOISE)
    warp = Warp(mode.whitening.centre, density.unit, rng.uniform(-0.5, 0.5, density.size))
    whitening = replace(mode.whitening, warp=warp)
    ridge = whitening.ridge

    def compiled(x):
        gradient = np.empty(density.size)
        return whitened_density.compiled(x, whitening.addresses(density), gradient), gradient

    for x in rng.normal(size=(3, density.size)):
        free = whitening.to_free(x)
        np.testing.assert_allclose(whitening.from_free(free[None])[0], x, atol=1e-9)
        assert np.linalg.det(differences(ridge.forward, free)) == pytest.approx(1)
        jacobian = differences(whitening.to_free, x)
        added = np.linalg.slogdet(jacobian)[1] - np.linalg.slogdet(whitening.factor)[1]
        value, gradient = compiled(x)
        assert value == pytest.approx(density(free)[0] + added, abs=1e-6)
        assert whitening.log_jacobian(free) == pytest.approx(added, abs=1e-6)
        np.testing.assert_allclose(gradient, differences(lambda x: compiled(x)[0], x), atol=1e-5)
        y = ridge.inverse(free)
        by_numpy = warp.gradient(warp.inverse(y), ridge.gradient(y, density(free)[1]))
        np.testing.assert_allclose(whitening.factor @ by_numpy, gradient, atol=1e-9)


def test_the_normal_approximation_keeps_its_peak_and_its_shape_there():
    density, plain, mode = modes(NOISE)
    origin = np.zeros(density.size)
    np.testing.assert_allclose(mode.whitening.to_free(origin), plain.whitening.centre)
    tangents = differences(mode.whitening.to_free, origin)
    np.testing.assert_allclose(tangents, plain.whitening.factor, atol=1e-8)


def test_without_arch_effects_the_coordinate_is_the_long_run_variance():
    density, _, mode = modes(NOISE)
    names = list(density.variables.dims)
    ridge = mode.whitening.ridge
    row = list(ridge.weights).index(names.index("beta"))
    assert ridge.powers[row, names.index("omega")] == pytest.approx(1, abs=0.05)


def test_an_ordinary_posterior_is_left_as_it_is(sp500):
    _, plain, mode = modes(sp500)
    assert mode is plain


def test_the_approximation_follows_the_ridge_where_a_normal_law_falls_off_it():
    density, plain, mode = modes(NOISE)
    peak = density(plain.whitening.centre)[0]
    x = np.random.default_rng(0).normal(size=(200, density.size))
    straight, curved = (
        np.mean([peak - density(point)[0] for point in each.whitening.to_free(x)])
        for each in (plain, mode)
    )
    exact = (x**2).sum(axis=1).mean() / 2
    assert abs(curved - exact) < abs(straight - exact) / 2


def test_the_posterior_is_the_same_without_straightening(monkeypatch):
    fits = [pr.fit(MODEL, NOISE, seed=1)]
    monkeypatch.setattr(geometry, "find_ridge", lambda *_: None)
    fits.append(pr.fit(MODEL, NOISE, seed=2))
    for name in ("omega", "alpha", "beta", "long_run_volatility"):
        draws = [np.log(fit.posterior.draws[name].to_numpy()) for fit in fits]
        error = np.hypot(*(np.asarray(arviz().mcse(x)).item() for x in draws))
        assert abs(draws[0].mean() - draws[1].mean()) < 4 * error
