"""PyMC's own tools work on every model, and see the density that `fit` samples."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.compile import Mode

import posterisk as pr
from posterisk.inference.samplers.density import Density

MODELS = {
    "egarch": pr.EGARCH(errors="skewged", mean=pr.ARMA(2, 1)),
    "markov": pr.MarkovSwitching(variance="garch"),
    "quantile": pr.QuantileRegression(0.25),
    "sv": pr.SV("t", leverage=True),
    "dcc": pr.DCC([pr.GJR(), pr.APARCH()]),
    "copula": pr.Copula("clayton", [pr.FIEGARCH(errors="normal"), pr.MarkovSwitching()]),
    "copula_dpm": pr.Copula("gaussian", [pr.SV("dpm", truncation=5), pr.GARCH(1, 0, "normal")]),
}
LARGE = ("markov", "dcc")  # whose kernels and densities no other test compiles
CASES = [pytest.param(name, marks=pytest.mark.slow) if name in LARGE else name for name in MODELS]
QUIET = {"progressbar": False}


@pytest.fixture(scope="module", autouse=True)
def _interpreted():
    """The same graphs without a compiler, which would take most of a minute for each model."""
    with pytensor.config.change_flags(mode=Mode("py", "merge"), cxx=""):
        yield


@pytest.fixture(scope="module")
def returns(stocks):
    returns = stocks.iloc[-60:, :2].copy()
    returns.iloc[[20, 21], 0] = np.nan
    return returns


@pytest.fixture(scope="module", params=CASES)
def case(request, returns):
    spec = MODELS[request.param]
    own = returns if spec.joint else returns["SP500"]
    return spec, own, spec.build(own)


@pytest.fixture(scope="module")
def start(case):
    """The initial point, the log posterior without Jacobians, and its value there."""
    point, logp = case[2].initial_point(), case[2].compile_logp(jacobian=False)
    return point, logp, logp(point)


@pytest.fixture(scope="module")
def idata(case):
    with case[2]:
        step = pm.NUTS(max_treedepth=2, early_max_treedepth=2)
        options = {"tune": 5, "chains": 1, "compute_convergence_checks": False}
        return pm.sample(4, step=step, random_seed=1, **options, **QUIET)


def test_pymcs_draws_have_the_log_likelihood_of_their_fit(case, idata):
    spec, returns, model = case
    assert np.isfinite(idata.sample_stats["lp"]).all()
    terms = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, **QUIET)
    assert terms["returns"].dims == ("chain", "draw", "date")
    with pytest.warns(pr.ConvergenceWarning):
        fit = pr.from_posterior(spec, returns, idata)
    if not spec.hidden and not isinstance(spec, pr.QuantileRegression):  # whose draws are corrected
        np.testing.assert_allclose(terms["returns"], fit.log_likelihood(), rtol=1e-9)
        again = pm.compute_log_likelihood(fit.idata, model=fit.pymc_model, **QUIET)
        np.testing.assert_allclose(again.log_likelihood["returns"], terms["returns"], rtol=1e-9)
    alpha = getattr(spec, "alpha", 0.01)
    assert np.all(np.isfinite(pr.value_at_risk(fit.forecast(), alpha).value))


def test_predictive_draws_have_the_returns_shape_and_leave_the_model_as_it_was(case, idata, start):
    _, returns, model = case
    prior = pm.sample_prior_predictive(3, model=model, random_seed=1)
    replicas = pm.sample_posterior_predictive(idata, model=model, random_seed=1, **QUIET)
    assert prior.prior_predictive["returns"].shape == (1, 3, *returns.shape)
    drawn = replicas.posterior_predictive["returns"]
    assert drawn.shape == (1, 4, *returns.shape)
    assert np.isfinite(drawn).all()
    assert len(np.unique(drawn.isel(date=-1))) == drawn.isel(date=-1).size
    # A copy, so that this tests pickling too.
    copy = cloudpickle.loads(cloudpickle.dumps(model))
    assert copy.compile_logp(jacobian=False)(start[0]) == start[2]


def posterior_mode(model):
    if pm.__version__.startswith("5."):
        return pm.find_MAP(model=model, tol=0.02, **QUIET)
    options = {"jitter": False, "idata_kwargs": {"include_transformed": True}, "tol": 0.02}
    found = pm.find_MAP(model=model, return_inferencedata=True, **options, **QUIET).posterior
    return {name: x.to_numpy()[0, 0] for name, x in found.items()}


def test_find_map_climbs(case, start):
    model, (point, logp, before) = case[2], start
    # With the rewrite by which PyMC turns a parameter out of its range into a density of zero.
    with pytensor.config.change_flags(mode=Mode("py", "fast_compile")):
        found = posterior_mode(model)
    assert logp({name: found[name] for name in point}) > before


def test_it_prints_and_draws(case):
    model = case[2]
    assert f"returns ~ {type(case[0]).__name__}(" in model.str_repr()
    source = pm.model_to_graphviz(model).source
    assert all(rv.name.split("::")[-1] in source for rv in model.free_RVs)


def test_fit_samples_the_density_and_gradient_of_the_built_model(returns):
    spec, own = pr.GJR(), returns["SP500"]
    with pytensor.config.change_flags(mode="FAST_RUN"):
        density = Density(spec, spec.checked_sample(own))
    model, x = spec.build(own), density.centre + np.linspace(-0.3, 0.3, density.size)
    point = {value.name: each for value, each in zip(model.value_vars, x, strict=True)}
    assert model.compile_logp()(point) == pytest.approx(density(x)[0], rel=1e-10)
    np.testing.assert_allclose(model.compile_dlogp()(point), density(x)[1], rtol=1e-8)


def test_a_likelihood_goes_into_a_model_of_ones_own(returns):
    params = {"omega": 0.05, "alpha": 0.1, "beta": 0.8, "nu": 6}
    with pm.Model() as model:
        pr.GARCH().observe("r", returns["SP500"], params | {"mu": pm.Flat("drift")})
    expected = pr.fix(pr.GARCH(), returns["SP500"], params | {"mu": 0.2}).log_likelihood().sum()
    assert model.compile_logp()({"drift": 0.2}) == pytest.approx(float(expected))


def test_a_replica_of_a_quantile_regression_has_that_quantile(sp500):
    spec = pr.QuantileRegression(0.25)
    model = pm.do(spec.build(sp500), {"intercept": -1.0})
    below = np.mean(pm.draw(model["returns"], 10, random_seed=1) < -1)
    assert below == pytest.approx(0.25, abs=4 * (0.25 * 0.75 / 20_000) ** 0.5)
