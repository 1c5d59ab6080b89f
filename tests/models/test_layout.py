"""Transforms and priors, against numerical Jacobians and SciPy."""

import numba
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models._numba import elementary
from posterisk.models._numba.compiled import FLOAT, TABLE, VECTOR, Table
from posterisk.models.layout import Layout
from posterisk.models.observations import Observations
from posterisk.models.parameters import Likelihood, Parameter
from posterisk.models.priors import Prior

SAMPLE = Observations.empty(list("ABCD"))
SERIES = ("series", "other_series")
NORMAL = Prior("Normal", (0.1, 0.5))
CASES = {
    "real": (Parameter("x", NORMAL, 0.3, unit=2), stats.norm(0.1, 0.5).logpdf),
    "below": (Parameter("x", NORMAL, 0.3, upper=1), stats.norm(0.1, 0.5).logpdf),
    "stationary": (
        Parameter("x", NORMAL, np.zeros((2, 4)), ("regime", "lag"), support="stationary"),
        stats.norm(0.1, 0.5).logpdf,
    ),
    "invertible": (
        Parameter("x", NORMAL, np.zeros(3), ("lag",), support="invertible"),
        stats.norm(0.1, 0.5).logpdf,
    ),
    "simplex": (
        Parameter(
            "x",
            Prior("Dirichlet", ([2, 3, 4],)),
            np.full((2, 3), 1 / 3),
            ("a", "b"),
            support="simplex",
        ),
        lambda x: [stats.dirichlet([2, 3, 4]).logpdf(row) for row in x],
    ),
    "correlation": (
        Parameter("x", Prior("LKJ", (2.5,)), np.eye(4), SERIES, support="correlation"),
        lambda x: 1.5 * np.linalg.slogdet(x)[1],
    ),
    "inverse Wishart": (
        Parameter("x", Prior("InverseWishart", (5,)), np.eye(4), SERIES, support="correlation"),
        lambda x: -5 * np.linalg.slogdet(x)[1] - 2.5 * np.log(np.diag(np.linalg.inv(x))).sum(),
    ),
}


def tilt(theta, table, terms, gradient):
    total = 0.0
    for k in range(len(theta)):
        total += np.sin(k + 1.0) * theta[k]
        gradient[k] += np.sin(k + 1.0)
    return total


# Not through `likelihood_routine`, whose disk cache cannot import a test module.
TILT = numba.cfunc(FLOAT(VECTOR, TABLE, VECTOR, VECTOR))(tilt)


def jacobian(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize(("parameter", "log_prior"), CASES.values(), ids=CASES)
def test_density_is_prior_times_jacobian_times_likelihood(parameter, log_prior):
    layout = Layout([parameter], SAMPLE)
    density = layout.posterior(Likelihood(TILT.address, Table(), 0))
    slots = layout.variables["x"].slots
    own = {"simplex": lambda: slots[:, :-1], "correlation": lambda: slots[np.tril_indices(4, -1)]}
    own = own.get(parameter.support, lambda: slots)().ravel()
    excess = []
    for free in np.random.default_rng(0).normal(0, 0.7, (4, layout.free_size)):
        theta = layout.constrain(free)
        np.testing.assert_allclose(layout.unconstrain(theta), free, atol=1e-9)
        np.testing.assert_allclose(
            density(free)[1], jacobian(lambda x: density(x)[0], free), atol=1e-6
        )
        stretch = np.linalg.slogdet(jacobian(layout.constrain, free)[:, own])[1]
        expected = np.sum(log_prior(layout.unpack(theta)["x"])) + stretch
        excess.append(density(free)[0] - expected - np.sin(np.arange(layout.size) + 1) @ theta)
    assert np.ptp(excess) < 1e-6


@pytest.mark.parametrize(("support", "sign"), [("stationary", -1), ("invertible", 1)])
def test_lag_polynomials_have_their_roots_outside_the_unit_circle(support, sign):
    layout = Layout([Parameter("x", NORMAL, np.zeros(5), ("lag",), support=support)], SAMPLE)
    for theta in layout.constrain(np.random.default_rng(0).normal(size=(100, 5))):
        assert np.abs(np.roots([1, *sign * theta])).max() < 1


def test_lkj_draws_have_beta_margins():
    layout, rng = Layout([CASES["correlation"][0]], SAMPLE), np.random.default_rng(0)
    thetas = np.zeros((1500, 16))
    for theta in thetas:
        layout.placed[0].draw(theta, rng)
    for entry in (1, 11):
        assert stats.kstest(thetas[:, entry], stats.beta(3.5, 3.5, -1, 2).cdf).pvalue > 1e-3


def test_the_default_prior_leaves_each_correlation_uniform():
    """The draws are SciPy's. The kernel's gradient must be their law's score (Stein's identity)."""
    layout = Layout(pr.CCC().dependence_layout(SAMPLE).parameters[-1:], SAMPLE)
    density = layout.posterior(Likelihood(TILT.address, Table(), 0))
    thetas, rng = np.zeros((4000, 16)), np.random.default_rng(0)
    for theta in thetas:
        layout.placed[0].draw(theta, rng)
    for entry in (1, 11):
        assert stats.kstest(thetas[:, entry], stats.uniform(-1, 2).cdf).pvalue > 1e-3
    free, tilts = (
        np.array([layout.unconstrain(theta) for theta in thetas]),
        np.sin(np.arange(1, 17)),
    )
    scores = [density(x)[1] - jacobian(layout.constrain, x) @ tilts for x in free]
    np.testing.assert_allclose(free.T @ scores / len(free), -np.eye(6), atol=0.1)


def test_labelled_values_are_read_by_name():
    layout = Layout([CASES["correlation"][0]], SAMPLE)
    matrix = pd.DataFrame(
        np.corrcoef(np.random.default_rng(0).normal(size=(4, 9))), list("ABCD"), list("ABCD")
    )
    theta = layout.read({"x": matrix.loc[list("DBCA"), list("CADB")]})
    np.testing.assert_array_equal(theta, matrix.to_numpy().ravel())


def test_elementary_functions_match_numpy():
    from scipy.special import digamma

    x = np.exp(np.linspace(-600, 600, 2001)) * 1.2345
    np.testing.assert_allclose([elementary.log(v) for v in x], np.log(x), rtol=1e-15)
    np.testing.assert_allclose(
        [elementary.exp(v) for v in np.log(x)], np.exp(np.log(x)), rtol=2e-15
    )
    y = np.geomspace(1e-3, 1e4, 50)
    np.testing.assert_allclose([elementary.digamma(v) for v in y], digamma(y), atol=1e-12)
    assert np.isnan([elementary.log(-1.0), elementary.log(np.nan), elementary.exp(np.nan)]).all()
