"""Priors on regions, and their transforms, against numerical Jacobians and SciPy."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models._pymc.graphs import interpreted
from posterisk.models.distributions import InverseWishartCorr, add_variable
from posterisk.models.parameters import Parameter
from posterisk.models.priors import read_prior
from posterisk.models.variables import Variables

SERIES, NORMAL = {"series": 4, "other_series": 4}, stats.norm(0.1, 0.5).logpdf


def normal(**options):
    return Parameter("x", pm.Normal, (0.1, 0.5), 0.0, **options)


def correlation(prior=None):
    chosen = prior if prior is None else read_prior("x", prior)
    return Parameter(
        "x", InverseWishartCorr, (5,), np.eye(4), SERIES, region="correlation", chosen=chosen
    )


def what_is_left(x, lower, upper):
    return lower, upper - (x.cumsum(axis=-1) - x)


CASES = {
    "below": (normal(upper=1), NORMAL),
    "scaled": (
        Parameter("x", pm.Beta, (2, 3), 0.0, lower=-1, upper=3, relative=True),
        stats.beta(2, 3, -1, 4).logpdf,
    ),
    "sequential": (normal(dims={"lag": 3}, lower=0, upper=1, sequential=(what_is_left,)), NORMAL),
    "stationary": (normal(dims={"regime": 2, "lag": 4}, region="stationary"), NORMAL),
    "invertible": (normal(dims={"lag": 3}, region="invertible"), NORMAL),
    "LKJ": (correlation(pm.LKJCorr.dist(n=4, eta=2.5)), lambda x: 1.5 * np.linalg.slogdet(x)[1]),
    "entries": (correlation(pm.Normal.dist(0.1, 0.5)), lambda x: NORMAL(x[np.tril_indices(4, -1)])),
    "inverse Wishart": (
        correlation(),
        lambda x: -5 * np.linalg.slogdet(x)[1] - 2.5 * np.log(np.diag(np.linalg.inv(x))).sum(),
    ),
}


def built(parameter):
    with pm.Model() as model:
        return model, add_variable(parameter, None)


def jacobian(function, x):
    return np.array([(function(x + h) - function(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))])


@pytest.mark.parametrize(("parameter", "log_prior"), CASES.values(), ids=CASES)
def test_density_is_prior_times_jacobian(parameter, log_prior):
    (model, rv), is_matrix = built(parameter), parameter.region == "correlation"
    shape, free = (6,) if is_matrix else parameter.shape, model.value_vars
    x = model.replace_rvs_by_values([rv])[0]
    forward = interpreted(free, model.rvs_to_transforms[rv].forward(x, *rv.owner.inputs))
    backward, logp, slope = (interpreted(free, y) for y in (x, model.logp(), model.dlogp()))

    def entries(point):
        value = backward(point.reshape(shape))
        return value[np.tril_indices(4, -1)] if is_matrix else value.ravel()

    excess = []
    for point in np.random.default_rng(0).normal(0, 0.7, (4, *shape)):
        point = np.asarray(point)
        np.testing.assert_allclose(forward(point), point, atol=1e-9)
        differences = jacobian(lambda y: logp(y.reshape(shape)), point.ravel())
        np.testing.assert_allclose(slope(point), differences, atol=1e-6)
        stretch = np.linalg.slogdet(jacobian(entries, point.ravel()))[1]
        excess.append(logp(point) - np.sum(log_prior(backward(point))) - stretch)
    assert np.ptp(excess) < 1e-6


@pytest.mark.parametrize(("region", "sign"), [("stationary", -1), ("invertible", 1)])
def test_lag_polynomials_have_their_roots_outside_the_unit_circle(region, sign):
    model, rv = built(normal(dims={"row": 100, "lag": 5}, region=region))
    backward = interpreted(model.value_vars, model.replace_rvs_by_values([rv])[0])
    transformed = backward(np.random.default_rng(0).normal(size=(100, 5)))
    for row in [*transformed, *pm.draw(rv, random_seed=0, mode="FAST_COMPILE")]:
        assert np.abs(np.roots([1, *sign * row])).max() < 1


@pytest.mark.parametrize(
    ("name", "law"),
    [("LKJ", stats.beta(3.5, 3.5, -1, 2)), ("inverse Wishart", stats.uniform(-1, 2))],
)
def test_each_drawn_correlation_has_its_known_law(name, law):
    draws = pm.draw(built(CASES[name][0])[1], 1500, random_seed=0, mode="FAST_COMPILE")
    for entries in (draws[:, 0, 1], draws[:, 2, 3]):
        assert stats.kstest(entries, law.cdf).pvalue > 1e-3


def test_prior_draws_of_garch_are_stationary_and_have_their_law(sp500):
    model = pr.GARCH(errors="normal", mean="zero").build(sp500)
    alpha, beta = pm.draw([model["alpha"], model["beta"]], 500, random_seed=1, mode="FAST_COMPILE")
    assert stats.kstest(alpha, stats.beta(1, 3).cdf).pvalue > 1e-3
    assert stats.kstest(beta / (1 - alpha), stats.beta(3, 1).cdf).pvalue > 1e-3


def test_labelled_values_are_read_by_name():
    names = list("ABCD")
    variables = Variables([correlation()], {"series": names, "other_series": names})
    matrix = pd.DataFrame(np.corrcoef(np.random.default_rng(0).normal(size=(4, 9))), names, names)
    found = variables.read({"x": matrix.loc[list("DBCA"), list("CADB")]})
    np.testing.assert_array_equal(found["x"][0], matrix)
