import numpy as np
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.warp import Warp, fitted_warp
from posterisk.inference.samplers.whitening import Whitening, whitened_density

WARP = Warp(np.array([0.3, -1.0, 2.0]), np.array([0.5, 2.0, 1.0]), np.array([0.96, -0.5, 0.0]))


def test_the_inverse_and_the_slope_are_those_of_the_map():
    y = 5 * np.random.default_rng(0).normal(size=(50, 3))
    np.testing.assert_allclose(WARP.inverse(WARP.forward(y)), y, atol=1e-11)
    differences = (WARP.forward(y + 1e-6) - WARP.forward(y - 1e-6)) / 2e-6
    np.testing.assert_allclose(WARP.slope(y), differences, atol=1e-8)


def test_the_whitened_density_is_the_models_times_the_jacobian(sp500):
    rng, model = np.random.default_rng(0), pr.GJR()
    density = Density(model, model.checked_sample(sp500.iloc[:200]))
    warp = Warp(density.centre + 0.02, density.unit / 5, rng.uniform(-0.9, 0.9, density.size))
    whitening = Whitening(density.centre, 0.1 * rng.normal(size=(6, 6)) * density.unit, warp)

    def compiled(x):
        gradient = np.empty(6)
        return whitened_density.compiled(x, whitening.addresses(density), gradient), gradient

    x, steps = rng.normal(size=6), 1e-5 * np.eye(6)
    free = whitening.to_free(x)
    jacobian = (whitening.to_free(x + steps) - whitening.to_free(x - steps)) / 2e-5
    added = np.linalg.slogdet(jacobian)[1] - np.linalg.slogdet(whitening.factor)[1]
    assert compiled(x)[0] == pytest.approx(density(free)[0] + added, abs=1e-6)
    assert whitening.log_jacobian(free) == pytest.approx(added, abs=1e-6)
    differences = [(compiled(x + step)[0] - compiled(x - step)[0]) / 2e-5 for step in steps]
    np.testing.assert_allclose(compiled(x)[1], differences, rtol=1e-5, atol=1e-6)
    y = warp.inverse(free)
    by_numpy = whitening.factor @ warp.gradient(y, density(free)[1])
    np.testing.assert_allclose(by_numpy, compiled(x)[1], rtol=1e-9)


def test_a_fitted_warp_takes_out_a_skew_and_adds_none():
    rng = np.random.default_rng(0)
    skewed, normal = np.log(rng.exponential(size=2000)), rng.normal(size=2000)
    rows = np.column_stack([skewed, normal])
    warp = fitted_warp(rows, np.column_stack([1 - np.exp(skewed), -normal]))
    assert stats.skew(skewed) < -1
    assert abs(stats.skew(warp.inverse(rows)[:, 0])) < 4 * np.sqrt(6 / 2000)
    assert warp.skew[1] == pytest.approx(0)


def test_chains_that_never_moved_get_no_warp():
    assert fitted_warp(np.ones((20, 2)), np.ones((20, 2))) is None
