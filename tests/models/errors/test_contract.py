"""Every error law, through every operation, against quadrature and finite differences."""

from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats

from posterisk.models._pymc.graphs import interpreted
from posterisk.models.errors.laws import ERROR_LAWS, Errors
from posterisk.models.parameters import given

LAWS = [
    ("normal", {}),
    ("laplace", {}),
    ("t", {"nu": 4.5}),
    ("skewt", {"nu": 3.2, "skew": 0.7}),
    ("ged", {"shape": 0.7}),
    ("skewged", {"shape": 0.8, "skew": 1.3}),
    ("skewged", {"shape": 2.5, "skew": 0.8}),
    ("gat", {"shape": 1.4, "nu": 3.0, "skew": 0.85}),
    ("gat", {"shape": 3.0, "nu": 1.2, "skew": 1.4}),
    ("nig", {"shape": 1.5, "skew": -0.3}),
    ("nig", {"shape": 0.3, "skew": 0.6}),
    ("nig", {"shape": 40.0, "skew": 0.0}),
    ("skewnormal", {"skew": 0.7}),
    ("jsu", {"shape": 1.8, "skew": -0.6}),
    ("jsu", {"shape": 1.0, "skew": 0.4}),
    ("jsu", {"shape": 30.0, "skew": 3.0}),
    ("dpm", dict(zip(ERROR_LAWS["dpm"].names, [0.4, -0.1, 1.7, 0.9, -0.8, 2.5], strict=True))),
    ("dpm", dict(zip(ERROR_LAWS["dpm"].names, [0.6, 3.0, 1.1, 0.5, -4.0, 1.2], strict=True))),
]


def standard(name, values):
    return ERROR_LAWS[name].define(given({key: np.asarray(x) for key, x in values.items()}))


def integral(errors, function, lower=-np.inf, upper=np.inf):
    """Integrate against the density, by double-exponential rules between its corners."""
    mode = -getattr(errors._law, "_m", 0.0) / getattr(errors._law, "_s", 1.0)
    cuts = sorted({lower, upper, *(float(x) for x in (-3, 0, mode, 3) if lower < x < upper)})
    nodes = np.arange(-4, 4, 1 / 64)
    odds = np.exp(np.pi / 2 * np.sinh(nodes))
    weights = odds * np.pi / 2 * np.cosh(nodes) / 64
    total = 0.0
    for a, b in pairwise(cuts):
        if np.isinf(a + b):
            z = b - odds if np.isinf(a) else a + odds
            stretch = 1.0
        else:
            z = a + (b - a) * odds / (1 + odds)
            stretch = (b - a) / (1 + odds) ** 2
        total += np.sum(weights * stretch * function(z) * np.exp(errors.logpdf(z)))
    return total


def test_every_law_of_the_catalog_is_tested():
    assert {name for name, _ in LAWS} == set(ERROR_LAWS)


@pytest.mark.parametrize(("name", "values"), LAWS)
class TestEveryLaw:
    def test_it_is_standardised(self, name, values):
        errors = Errors(name, values)
        moments = [integral(errors, lambda z, k=k: z**k) for k in range(3)]
        np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-8)

    def test_quantile_and_shortfall_match_quadrature(self, name, values):
        errors = Errors(name, values)
        for p in (0.001, 0.025, 0.5, 0.9):
            q = float(errors.quantile(p))
            assert errors.cdf(q) == pytest.approx(p, rel=1e-9)
            assert integral(errors, lambda z: 1, upper=q) == pytest.approx(p, rel=1e-7)
            expected = integral(errors, lambda z: z, upper=q)
            assert errors.partial_mean(q) == pytest.approx(expected, rel=1e-7)

    def test_half_moments_match_quadrature(self, name, values):
        errors = Errors(name, values)
        for power in (0.8, 1.0, 2.0):
            sides = [{"upper": 0}, {"lower": 0}]
            expected = [integral(errors, lambda z, k=power: abs(z) ** k, **side) for side in sides]
            found = standard(name, values).half_moments(power)
            np.testing.assert_allclose(found, expected, rtol=1e-5)

    def test_samples_follow_the_law(self, name, values):
        errors = Errors(name, values)
        draws = errors.sample(np.random.default_rng(0), (20_000,))
        assert stats.kstest(draws, errors.cdf).pvalue > 1e-3

    def test_normal_scores_match_the_cdf(self, name, values):
        scores = np.append(np.linspace(-5, 5, 41), np.nan)
        z = Errors(name, values).quantile(stats.norm.cdf(scores))
        found = standard(name, values).scores(z[:, None])[:, 0]
        np.testing.assert_allclose(found, scores, atol=1e-6)

    def test_the_likelihood_has_the_laws_density_and_nothing_at_a_gap(self, name, values):
        z = np.linspace(-8, 8, 33)
        seen = 1.0 * (z != 1)
        found = standard(name, values).logp(2 * z * seen, np.full(33, 4.0), seen, 0.1)[0]
        expected = seen * (Errors(name, values).logpdf(z) - np.log(2))
        np.testing.assert_allclose(found, expected, rtol=1e-9)

    def test_gradients_match_differences(self, name, values):
        """Of two series, whose parameters differ, with a gap."""
        rng = np.random.default_rng(0)
        seen = np.array([[1, 1, 0, 1, 1.0]] * 2)
        gap = np.where(seen, 0, np.nan).T
        weights = rng.normal(size=(5, 2))
        point = {"e": 2 * rng.normal(size=(2, 5)) * seen, "h": rng.uniform(0.5, 2, (2, 6))}
        point["power"] = np.array([1.3, 2])
        point |= {key: value * np.array([1, 1.1]) for key, value in values.items()}

        def total(x, xp):
            law = ERROR_LAWS[name].define(given(x))
            below, above = law.half_moments(x["power"])
            scores = xp.where(seen.T, law.scores(x["e"].T + gap), 0) * weights
            terms = law.logp(x["e"], x["h"], seen, 0.0)
            return terms.sum() + scores.sum() + (below - 3 * above).sum()

        inputs = {key: pt.tensor(shape=x.shape) for key, x in point.items()}
        slopes = pt.grad(total(inputs, pt), list(inputs.values()))
        found = interpreted(list(inputs.values()), slopes)(*point.values())
        for (key, x), gradient in zip(point.items(), found, strict=True):
            steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
            rises = [
                total(point | {key: x + h}, np) - total(point | {key: x - h}, np) for h in steps
            ]
            np.testing.assert_allclose(gradient.ravel(), np.array(rises) / 2e-5, 1e-6, 1e-6)


@pytest.mark.parametrize(("shape", "share"), [(0.7, 0.01), (1.3, 1.0)])
def test_only_at_a_cusp_does_the_slope_fall_to_zero_within_the_smoothing(shape, share):
    residuals = pt.dmatrix()
    law = standard("ged", {"shape": shape})
    totals = [law.logp(residuals, np.ones(3), np.ones(3), width).sum() for width in (0.0, 0.1)]
    slopes = interpreted([residuals], [pt.grad(total, residuals) for total in totals])
    plain, smoothed = slopes([[0.0, 0.01, 0.2]])
    np.testing.assert_allclose(smoothed, plain * [0, share, 1], atol=1e-30)


def test_a_skew_that_underflows_in_a_search_has_no_likelihood_and_raises_nothing():
    law = standard("skewged", {"shape": 1.4, "skew": 0.0})
    assert np.all(law.logp(np.ones(3), np.ones(3), np.ones(3), 0.1) == -np.inf)
