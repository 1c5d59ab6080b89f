"""The PyMC model is the one that `fit` samples, and PyMC's own tools work on it."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.kernels.priors import log_density
from posterisk.models.observations import Observations
from posterisk.models.priors import Priors

INTERPRETED = {"mode": "FAST_COMPILE"}
PRIORS = {
    "normal": (lambda: pm.Normal.dist(1, 2), stats.norm(1, 2)),
    "halfnormal": (lambda: pm.HalfNormal.dist(2), stats.halfnorm(0, 2)),
    "truncatednormal": (
        lambda: pm.TruncatedNormal.dist(1, 2, lower=0, upper=3),
        stats.truncnorm(-0.5, 1, 1, 2),
    ),
    "lognormal": (lambda: pm.LogNormal.dist(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    "t": (lambda: pm.StudentT.dist(nu=4, mu=1, sigma=2), stats.t(4, 1, 2)),
    "halft": (lambda: pm.HalfStudentT.dist(nu=1, sigma=2), stats.halfcauchy(0, 2)),
    "cauchy": (lambda: pm.Cauchy.dist(1, 2), stats.cauchy(1, 2)),
    "halfcauchy": (lambda: pm.HalfCauchy.dist(2), stats.halfcauchy(0, 2)),
    "laplace": (lambda: pm.Laplace.dist(1, 2), stats.laplace(1, 2)),
    "gamma": (lambda: pm.Gamma.dist(mu=6, sigma=3), stats.gamma(4, scale=1.5)),
    "shifted": (lambda: 2 + pm.Exponential.dist(0.1), stats.expon(2, 10)),
    "inversegamma": (lambda: pm.InverseGamma.dist(3, 2), stats.invgamma(3, scale=2)),
    "stretched": (lambda: 2 * pm.Beta.dist(5, 1.5) - 1, stats.beta(5, 1.5, -1, 2)),
    "mirrored": (lambda: 1 - pm.Beta.dist(2, 5) / 2, stats.beta(5, 2, 0.5, 0.5)),
    "uniform": (lambda: pm.Uniform.dist(3, 7), stats.uniform(3, 4)),
    "rooted": (lambda: pt.sqrt(pm.Gamma.dist(1.5, 0.5)), stats.chi(3)),
    "truncated": (
        lambda: pm.Truncated.dist(pm.Exponential.dist(0.5), lower=1, upper=5),
        stats.truncexpon(2, 1, 2),
    ),
}


@pytest.mark.parametrize(("make", "law"), PRIORS.values(), ids=PRIORS)
def test_pymc_priors_are_read_as_meant(make, law):
    prior, levels = Priors({"x": make()})["x"], np.array([0.05, 0.3, 0.6, 0.95])
    x, row = law.ppf(levels), prior.rows(())[0]
    values, slopes = np.array([log_density(row, each) for each in x]).T
    assert np.ptp(values - law.logpdf(x)) < 1e-6
    np.testing.assert_allclose(
        slopes, (law.logpdf(x + 1e-6) - law.logpdf(x - 1e-6)) / 2e-6, atol=1e-5
    )
    np.testing.assert_allclose(prior.support(), law.support())
    np.testing.assert_allclose(
        np.sort(prior.quantile(np.array([0.2, 0.8]))), law.ppf([0.2, 0.8]), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"df": pm.Normal.dist()}, "'df', but the parameters are"),
        (lambda: {"nu": pm.Poisson.dist(3)}, "prior of 'nu' must be"),
        (lambda: {"nu": 5}, "prior of 'nu' must be"),
        (lambda: {"nu": pm.Normal.dist(pm.Normal.dist())}, "constant arguments"),
        (lambda: {"nu": pm.Uniform.dist(0, 1)}, "no mass"),
        (lambda: {"nu": pm.Normal.dist([4, 5])}, "does not fit"),
    ],
)
def test_bad_priors_are_refused(priors, message, sp500):
    with pytest.raises(pr.InputError, match=message):
        pr.fit(pr.GJR(priors=priors()), sp500)


def test_a_prior_overrides_the_default_in_the_users_units(sp500):
    model = pr.GJR(priors={"mu": pm.Normal.dist(0.002, 1e-6), "nu": pm.Uniform.dist(20, 30)})
    draws = pr.fit(model, sp500.iloc[-500:] / 100, seed=1).draws()
    assert draws["mu"].mean() == pytest.approx(0.002, abs=1e-6)
    assert 20 < draws["nu"].min() < draws["nu"].max() < 30
    assert "Normal(0.002, 1e-06)" in repr(model)
    assert model.describe_priors(sp500)["mu"] == "Normal(0.002, 1e-06)"


@pytest.fixture(scope="module")
def returns(sp500):
    returns = sp500.iloc[-250:].copy()
    returns.iloc[[40, 41]] = np.nan
    return returns


@pytest.mark.parametrize(
    "spec", [pr.GJR(errors="gat", mean=pr.ARMA(2, 1)), pr.APARCH(2, 1), pr.EGARCH()], ids=repr
)
def test_pymc_has_the_density_and_gradient_that_fit_samples(spec, returns):
    sample = Observations.of(returns)
    layout, model = spec.layout(sample), cloudpickle.loads(cloudpickle.dumps(spec.build(returns)))
    free = layout.unconstrain(layout.start()) + np.random.default_rng(0).normal(
        0, 0.1, layout.free_size
    )
    point = {f"{p.parameter.name}_free__": free[p.free_slots] for p in layout.placed}
    value, gradient = layout.posterior(spec.likelihood(sample))(free)
    logp, inputs = model.logp(), {v.name: v for v in model.value_vars}
    outputs = [logp, *pt.grad(logp, [inputs[name] for name in point])]
    found, *slopes = model.compile_fn(outputs, inputs=model.value_vars, **INTERPRETED)(point)
    assert found == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(np.concatenate(slopes), gradient, rtol=1e-7, atol=1e-8)


def test_pymcs_own_tools_work(returns):
    spec = pr.GARCH(errors="normal", mean="zero")
    fit = pr.fit(spec, returns, seed=1)
    prior = pm.sample_prior_predictive(300, model=fit.pymc_model, random_seed=1)
    assert prior.prior_predictive["returns"].shape == (1, 300, 250)
    assert (prior.prior["alpha"] + prior.prior["beta"]).max() < 1
    assert stats.kstest(prior.prior["alpha"].to_numpy().ravel(), stats.beta(1, 3).cdf).pvalue > 1e-3

    idata = fit.idata.sel(draw=slice(0, 9))
    pm.compute_log_likelihood(idata, model=fit.pymc_model, progressbar=False)
    np.testing.assert_allclose(idata.log_likelihood["returns"], fit.log_likelihood()[:, :10])

    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    theirs = pm.sample(250, tune=200, model=spec.build(returns), random_seed=1, **options).posterior
    for name, ours in fit.summary().loc[["alpha", "beta", "omega"]].iterrows():
        assert abs(theirs[name].mean() - ours["mean"]) < 0.4 * ours["sd"]


def test_a_likelihood_goes_into_a_model_of_ones_own(returns):
    params = {"omega": 0.05, "alpha": 0.1, "beta": 0.8, "nu": 6}
    with pm.Model() as model:
        pr.GARCH().observe("r", returns, params | {"mu": pm.Flat("drift")})
    expected = pr.fix(pr.GARCH(), returns, params | {"mu": 0.2}).log_likelihood().sum()
    assert model.compile_logp(**INTERPRETED)({"drift": 0.2}) == pytest.approx(float(expected))
