import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.integrate import quad

from posterisk.models._pymc.graphs import interpreted
from posterisk.models.errors.laws import ERROR_LAWS, Errors
from posterisk.models.parameters import given

REFERENCE = json.loads(Path(__file__).with_name("error_laws.json").read_text())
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
]


def standard(name, values):
    return ERROR_LAWS[name].define(given({key: np.asarray(x) for key, x in values.items()}))


def integral(errors, function, lower=-np.inf, upper=np.inf):
    mode = 0.0 if errors.name in ("nig", "jsu") else float(-errors._law._m / errors._law._s)
    cuts = sorted({lower, upper, *(x for x in (-3, 0, mode, 3) if lower < x < upper)})
    return sum(
        quad(lambda z: function(z) * np.exp(errors.logpdf(z)), a, b, epsabs=1e-11, epsrel=1e-11)[0]
        for a, b in pairwise(cuts)
    )


@pytest.mark.parametrize("law", REFERENCE["laws"], ids=lambda x: f"{x['errors']}-{x['shape']}")
def test_laws_match_rugarch(law):
    errors = Errors(law["errors"], {"nu": law["shape"], "shape": law["shape"], "skew": law["skew"]})
    x, p = np.array(REFERENCE["x"], float), np.array(REFERENCE["p"])
    np.testing.assert_allclose(np.exp(errors.logpdf(x)), law["pdf"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors.cdf(x), law["cdf"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors.quantile(p), law["quantile"], rtol=0, atol=1e-8)


@pytest.mark.parametrize(("name", "values"), LAWS)
def test_law_is_standardised(name, values):
    errors = Errors(name, values)
    moments = [integral(errors, lambda z, k=k: z**k) for k in range(3)]
    np.testing.assert_allclose(moments, [1, 0, 1], atol=1e-8)


@pytest.mark.parametrize(("name", "values"), LAWS)
@pytest.mark.parametrize("p", [0.001, 0.025, 0.5, 0.9])
def test_quantile_and_shortfall_match_quadrature(name, values, p):
    errors = Errors(name, values)
    q = float(errors.quantile(p))
    assert errors.cdf(q) == pytest.approx(p, rel=1e-9)
    assert integral(errors, lambda z: 1, upper=q) == pytest.approx(p, rel=1e-7)
    assert errors.partial_mean(q) == pytest.approx(integral(errors, lambda z: z, upper=q), rel=1e-7)


@pytest.mark.parametrize(("name", "values"), LAWS)
@pytest.mark.parametrize("power", [0.8, 1.0, 2.0])
def test_half_moments_match_quadrature(name, values, power):
    errors, found = Errors(name, values), standard(name, values).half_moments(power)
    sides = [{"upper": 0}, {"lower": 0}]
    expected = [integral(errors, lambda z: abs(z) ** power, **side) for side in sides]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(("name", "values"), LAWS)
def test_samples_follow_the_law(name, values):
    errors = Errors(name, values)
    assert (
        stats.kstest(errors.sample(np.random.default_rng(0), (20_000,)), errors.cdf).pvalue > 1e-3
    )


@pytest.mark.parametrize(("name", "values"), LAWS)
def test_normal_scores_match_the_cdf(name, values):
    scores = np.append(np.linspace(-5, 5, 41), np.nan)
    z = Errors(name, values).quantile(stats.norm.cdf(scores))
    np.testing.assert_allclose(standard(name, values).scores(z[:, None])[:, 0], scores, atol=1e-6)


def test_gat_has_the_published_form():
    d, nu, theta = 1.4, 3.0, 0.85

    def kernel(y):
        return (1 + (-y * theta if y < 0 else y / theta) ** d / nu) ** -(nu + 1 / d)

    mass, first, second = (
        sum(quad(lambda y, k=k: y**k * kernel(y), *side)[0] for side in [(-np.inf, 0), (0, np.inf)])
        for k in range(3)
    )
    mean, sd = first / mass, np.sqrt(second / mass - (first / mass) ** 2)
    z = np.array([-4, -1, 0, 0.5, 3])
    expected = [sd * kernel(mean + sd * each) / mass for each in z]
    found = np.exp(Errors("gat", {"shape": d, "nu": nu, "skew": theta}).logpdf(z))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(("shape", "skew"), [(0.4, -0.3), (1.3, 2.0), (2.0, -0.5), (50.0, 0.0)])
def test_jsu_is_scipys_standardised(shape, skew):
    raw, values = stats.johnsonsu(-skew, shape), {"shape": shape, "skew": skew}
    law = stats.johnsonsu(-skew, shape, -raw.mean() / raw.std(), 1 / raw.std())
    errors, z, p = Errors("jsu", values), np.linspace(-8, 8, 33), np.array(REFERENCE["p"])
    np.testing.assert_allclose(errors.logpdf(z), law.logpdf(z), rtol=1e-9)
    np.testing.assert_allclose(errors.cdf(z), law.cdf(z), rtol=1e-9)
    np.testing.assert_allclose(errors.quantile(p), law.ppf(p), rtol=1e-9, atol=1e-12)
    compiled = standard("jsu", values).logp(2 * z, np.full(33, 4.0), np.ones(33), 0.0)
    np.testing.assert_allclose(compiled[0], law.logpdf(z) - np.log(2), rtol=1e-9)
    assert sum(standard("jsu", values).half_moments(2.0)) == pytest.approx(1, rel=1e-9)


def test_skewnormal_is_two_half_normals():
    xi, size = 0.7, np.sqrt(2 / np.pi)
    mean = size * (xi - 1 / xi)
    sd = np.sqrt((1 - size**2) * (xi**2 + xi**-2) + 2 * size**2 - 1)
    y = mean + sd * (z := np.linspace(-6, 6, 25))
    expected = 2 * sd / (xi + 1 / xi) * stats.norm.pdf(y / xi ** np.sign(y))
    np.testing.assert_allclose(np.exp(Errors("skewnormal", {"skew": xi}).logpdf(z)), expected)


@pytest.mark.parametrize("name", ["jsu", "skewnormal"])
def test_gradients_match_differences(name):
    rng, seen = np.random.default_rng(0), np.array([[1, 1, 0, 1, 1.0]] * 2)
    gap, weights = np.where(seen, 0, np.nan).T, rng.normal(size=(5, 2))
    point = {"e": 2 * rng.normal(size=(2, 5)) * seen, "h": rng.uniform(0.5, 2, (2, 5))}
    point |= {"power": np.array([1.3, 2]), "skew": np.array([0.6, 1.2])}
    point |= {"shape": np.array([1.1, 2.5])} if name == "jsu" else {}

    def total(x, xp):
        law = ERROR_LAWS[name].define(given(x))
        below, above = law.half_moments(x["power"])
        scores = xp.where(seen.T, law.scores(x["e"].T + gap), 0) * weights
        return law.logp(x["e"], x["h"], seen, 0.0).sum() + scores.sum() + (below - 3 * above).sum()

    inputs = {key: pt.tensor(shape=x.shape) for key, x in point.items()}
    slopes = pt.grad(total(inputs, pt), list(inputs.values()))
    found = interpreted(list(inputs.values()), slopes)(*point.values())
    for (key, x), gradient in zip(point.items(), found, strict=True):
        steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
        rises = [total(point | {key: x + h}, np) - total(point | {key: x - h}, np) for h in steps]
        assert gradient.ravel() == pytest.approx(np.array(rises) / 2e-5, rel=1e-5, abs=1e-5)
