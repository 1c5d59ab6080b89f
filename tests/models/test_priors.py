"""Users' priors: read as meant, sampled under, and saved."""

import json
import pickle

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.saving.encoding import decode, encode
from posterisk.models.priors import Priors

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
    "weibull": (lambda: pm.Weibull.dist(2, 8), stats.weibull_min(2, scale=8)),
    "pareto": (lambda: pm.Pareto.dist(3, 2), stats.pareto(3, scale=2)),
    "triangular": (lambda: pm.Triangular.dist(1, 5, 2), stats.triang(0.25, 1, 4)),
}
# The other continuous distributions, with arguments.
OTHERS = {
    "AsymmetricLaplace": {"kappa": 2, "mu": 1, "b": 3},
    "ChiSquared": {"nu": 4},
    "ExGaussian": {"mu": 1, "sigma": 2, "nu": 3},
    "Flat": {},
    "Gumbel": {"mu": 1, "beta": 2},
    "HalfFlat": {},
    "Interpolated": {"x_points": np.array([0.0, 0.5, 2]), "pdf_points": np.array([1.0, 3, 2])},
    "Kumaraswamy": {"a": 2, "b": 5},
    "Logistic": {"mu": 1, "s": 2},
    "LogitNormal": {"mu": 1, "sigma": 2},
    "Moyal": {"mu": 1, "sigma": 2},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [0, 1], "sigma": [1, 2]},
    "Rice": {"nu": 1, "sigma": 2},
    "SkewNormal": {"alpha": 3, "mu": 1, "sigma": 2},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 1, "sigma": 2},
    "VonMises": {"mu": 0.5, "kappa": 2},
    "Wald": {"mu": 1, "lam": 2},
}
PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.2, "beta": 0.85, "nu": 6}


def through_json(prior):
    return decode(json.loads(json.dumps(encode(prior))))


@pytest.mark.parametrize(("make", "law"), PRIORS.values(), ids=PRIORS)
def test_pymc_priors_are_read_as_meant(make, law):
    prior, x = through_json(Priors({"x": make()})["x"]), law.ppf([0.05, 0.3, 0.6, 0.95])
    assert prior == Priors({"x": make()})["x"]
    np.testing.assert_allclose(prior.log_densities(x), law.logpdf(x), rtol=1e-6)
    np.testing.assert_allclose(prior.support, law.support())


@pytest.mark.parametrize("name", OTHERS)
def test_every_other_continuous_distribution_keeps_its_density(name, sp500):
    # As arrays, since PyTensor would take small constants in single precision.
    arguments = {key: np.array(value, float) for key, value in OTHERS[name].items()}
    given, x = getattr(pm, name).dist(**arguments), np.array([0.1, 0.4, 0.9])
    model = pr.GJR(priors={"mu": given})
    expected = pm.logp(given, x).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(model.priors["mu"].log_densities(x), expected, rtol=1e-6)
    assert through_json(model) == model
    built = model.build(sp500.iloc[:50])
    assert np.isfinite(
        built.compile_logp(mode="FAST_COMPILE")({v.name: 0.1 for v in built.value_vars})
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


def test_a_weibull_and_a_custom_prior_give_the_posterior_of_quadrature(sp500, tmp_path):
    import arviz as az

    r = sp500.to_numpy()[-60:]
    alpha, omega = np.meshgrid(np.linspace(0.001, 0.999, 500), np.linspace(0.01, 8, 500))
    variance = omega[..., None] + alpha[..., None] * np.append(np.mean(r**2), r[:-1] ** 2)
    weight = np.exp(-0.5 * (r**2 / variance + np.log(variance)).sum(axis=-1))
    weight *= np.exp(-(abs(alpha - 0.5) ** 3) * 40) * stats.weibull_min(4, scale=1.2).pdf(omega)
    custom = pm.CustomDist.dist(0.5, logp=lambda x, centre: -40 * abs(x - centre) ** 3)
    model = pr.GARCH(
        1, 0, "normal", "zero", priors={"alpha": custom, "omega": pm.Weibull.dist(4, 1.2)}
    )
    fit = pr.fit(pickle.loads(pickle.dumps(model)), r, seed=1)
    for name, grid in (("alpha", alpha), ("omega", omega)):
        draws = fit.idata.posterior[name].to_numpy()
        error = draws.std() / np.sqrt(az.ess(draws))
        assert draws.mean() == pytest.approx(np.average(grid, weights=weight), abs=4.5 * error)

    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == model
    assert loaded.summary().equals(fit.summary())
    for options in ({}, {"horizon": 3, "paths": 200}):
        ours, theirs = (pr.value_at_risk(f.forecast(**options)) for f in (fit, loaded))
        assert ours.draws.equals(theirs.draws)
    assert loaded.idata.posterior["alpha"].equals(fit.idata.posterior["alpha"])
    with pytest.raises(pr.InputError, match="defined by Python code"):
        loaded.model.build(r)


COLUMN = np.array([[0.4], [-0.4]])


@pytest.mark.parametrize(
    "prior",
    [
        pm.Normal.dist(COLUMN, 0.001),
        pm.Uniform.dist(COLUMN - 0.001, COLUMN + 0.001),
        COLUMN + pm.Normal.dist(0, 0.001, shape=(2, 1)),
    ],
    ids=["normal", "bounded", "shifted"],
)
@pytest.mark.parametrize("lags", [1, 2])
def test_a_prior_shaped_as_a_column_runs_along_the_first_axis(prior, lags, sp500):
    model = pr.MarkovSwitching(ar=lags, priors={"ar": prior})
    assert decode(json.loads(json.dumps(encode(model)))) == model
    draw = pm.draw(model.build(sp500)["ar"], mode="FAST_COMPILE", random_seed=1)
    np.testing.assert_allclose(draw.reshape(2, lags), np.tile(COLUMN, lags), atol=0.01)


def test_a_column_still_serves_a_vector(sp500):
    model = pr.GARCH(mean=pr.ARMA(2, 0), priors={"ar": pm.Normal.dist(COLUMN, 0.001)})
    draw = pm.draw(model.build(sp500)["ar"], mode="FAST_COMPILE", random_seed=1)
    np.testing.assert_allclose(draw, COLUMN.ravel(), atol=0.01)
