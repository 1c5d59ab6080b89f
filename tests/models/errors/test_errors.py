import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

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
]


def standard(name, values):
    return ERROR_LAWS[name].define(given({key: np.asarray(x) for key, x in values.items()}))


def integral(errors, function, lower=-np.inf, upper=np.inf):
    mode = 0.0 if errors.name == "nig" else float(-errors._law._m / errors._law._s)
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
