"""Each error law against a peer or its published form."""

import json
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.integrate import quad

import posterisk as pr
from posterisk.models._numba.bessel import SMALLEST, k1_and_ratio
from posterisk.models.errors.laws import ERROR_LAWS, Errors
from posterisk.models.parameters import given

REFERENCE = json.loads(Path(__file__).with_name("error_laws.json").read_text())
NIG_VALUES = [(1.5, -0.3), (0.05, 0.5), (0.4, -0.95), (8.0, 0.99), (300.0, 0.1)]


@pytest.mark.parametrize("law", REFERENCE["laws"], ids=lambda x: f"{x['errors']}-{x['shape']}")
def test_laws_match_rugarch(law):
    errors = Errors(law["errors"], {"nu": law["shape"], "shape": law["shape"], "skew": law["skew"]})
    x, p = np.array(REFERENCE["x"], float), np.array(REFERENCE["p"])
    np.testing.assert_allclose(np.exp(errors.logpdf(x)), law["pdf"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors.cdf(x), law["cdf"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(errors.quantile(p), law["quantile"], rtol=0, atol=1e-8)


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
    assert sum(ERROR_LAWS["jsu"].define(given(values)).half_moments(2.0)) == pytest.approx(
        1, rel=1e-9
    )


def test_skewnormal_is_two_half_normals():
    xi, size = 0.7, np.sqrt(2 / np.pi)
    mean = size * (xi - 1 / xi)
    sd = np.sqrt((1 - size**2) * (xi**2 + xi**-2) + 2 * size**2 - 1)
    y = mean + sd * (z := np.linspace(-6, 6, 25))
    expected = 2 * sd / (xi + 1 / xi) * stats.norm.pdf(y / xi ** np.sign(y))
    np.testing.assert_allclose(np.exp(Errors("skewnormal", {"skew": xi}).logpdf(z)), expected)


def scipys_nig(shape, skew):
    a = shape / np.sqrt(1 - skew**2)
    return stats.norminvgauss(a, a * skew, -skew * np.sqrt(shape), np.sqrt(shape * (1 - skew**2)))


def test_bessel_functions_match_scipy():
    x = np.geomspace(SMALLEST, 1e9, 300)
    expected = np.column_stack([special.k1e(x), special.k0e(x) / special.k1e(x)])
    np.testing.assert_allclose([k1_and_ratio(each) for each in x], expected, rtol=1e-9)


@pytest.mark.parametrize(("shape", "skew"), NIG_VALUES)
def test_nig_is_scipys(shape, skew):
    ours, theirs = Errors("nig", {"shape": shape, "skew": skew}), scipys_nig(shape, skew)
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


def test_nig_at_the_ends_and_gaps():
    errors = Errors("nig", {"shape": [1.5, 3.0], "skew": -0.3})
    z = np.array([[-np.inf], [np.inf], [np.nan]])
    np.testing.assert_array_equal(errors.cdf(z), [[0, 0], [1, 1], [np.nan] * 2])
    np.testing.assert_array_equal(errors.partial_mean(z[:2]), 0)
    np.testing.assert_array_equal(errors.logpdf(z[:2]), -np.inf)
    np.testing.assert_array_equal(errors.quantile(np.array([[0], [1], [np.nan]]))[:, :1], z)


def test_a_gjr_forecast_is_scipys_law_at_its_volatility():
    params = {"mu": 0.1, "omega": 0.05, "alpha": 0.03, "gamma": 0.1, "beta": 0.88}
    params |= {"shape": 1.5, "skew": -0.3}
    model = pr.GJR(errors="nig")
    returns = pr.simulate(model, params, 300, seed=1)
    forecast = pr.fix(model, returns, params).forecast()
    expected = 0.1 + np.sqrt(forecast.law.variance()[0]) * scipys_nig(1.5, -0.3).ppf(0.01)
    assert pr.value_at_risk(forecast, 0.01).value == pytest.approx(expected, rel=1e-6)
    with pytest.raises(pr.InputError, match=r"skew must lie between -0\.99 and 0\.99"):
        pr.fix(model, returns, params | {"skew": 1.0})
