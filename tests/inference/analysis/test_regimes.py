"""Markov switching, sampled."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import posterisk as pr
from posterisk.models.markov.variances import volatility_floor

MODEL = pr.MarkovSwitching(ar=1)
TRUTH = {
    "mu": [0.2, -0.3],
    "ar": [0.4, -0.1],
    "sigma": [0.5, 2.0],
    "transition": [[0.96, 0.04], [0.08, 0.92]],
}
GARCH = {"omega": [0.02, 1.0], "alpha": [0.1, 0.15], "beta": [0.75, 0.7], "nu": 8}


@pytest.fixture(scope="module")
def returns():
    simulated = pr.simulate(MODEL, TRUTH, 600, seed=1)
    simulated.iloc[200:205] = np.nan
    return simulated.set_axis(pd.bdate_range("2020-01-01", periods=600))


@pytest.fixture(scope="module")
def fit(returns):
    return pr.fit(MODEL, returns, seed=1)


def assert_recovered(fit, truth):
    for name, values in truth.items():
        draws = fit.draws()[name]
        assert np.all(np.abs(draws.mean(axis=0) - values) < 3.5 * draws.std(axis=0)), name
    assert (np.diff(fit.draws()["sigma"]) > 0).all()


@pytest.mark.slow
def test_recovers_its_parameters(fit):
    assert_recovered(fit, TRUTH | {"share": [2 / 3, 1 / 3], "duration": [25, 12.5]})
    assert (fit.draws()["sigma"].std(axis=0) < [0.03, 0.15]).all()


@pytest.mark.slow
def test_recovers_garch_regimes():
    model = pr.MarkovSwitching(errors="t", variance="garch")
    truth = GARCH | {"mu": [0.3, -0.5], "transition": TRUTH["transition"]}
    fit = pr.fit(model, pr.simulate(model, truth, 800, seed=1), seed=1)
    assert_recovered(fit, truth | {"persistence": [0.85, 0.85]})
    assert {"half_life[0]", "long_run_volatility[1]"} <= set(fit.summary().index)


@pytest.mark.slow
def test_a_prior_for_each_regime_is_sampled_in_order_to_the_same_posterior(fit, returns):
    usual = MODEL.variables(fit.sample).parameters[0].arguments[1]
    model = pr.MarkovSwitching(ar=1, priors={"mu": pm.Normal.dist([0, 0], usual)})
    assert (model.sampler(fit.sample, None), MODEL.sampler(fit.sample, None)) == ("nuts", "markov")
    ours, theirs = fit.summary(), pr.fit(model, returns, seed=2).summary()
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.15 * ours["sd"]).all()


def test_sorting_the_regimes_keeps_the_likelihood(fit):
    model = pr.MarkovSwitching(3, 2, "t", "garch")
    rng, each = np.random.default_rng(0), (20, 3)
    draws = {name: rng.uniform(0.05, 0.45, each) for name in ("mu", "omega", "alpha", "beta")}
    draws |= {"ar": rng.uniform(-0.4, 0.4, (*each, 2)), "nu": rng.uniform(3, 9, 20)}
    draws["transition"] = rng.dirichlet(np.ones(3), each)
    ordered = model.sorted(draws, fit.sample)
    assert not (np.diff(model.regime_volatility(draws, fit.sample)) > 0).all()
    assert (np.diff(model.regime_volatility(ordered, fit.sample)) > 0).all()
    np.testing.assert_allclose(*(model.pointwise(each, fit.sample) for each in (draws, ordered)))


@pytest.mark.slow
def test_chains_in_rival_modes_are_noticed():
    # Three clusters for two regimes: the middle one may join either neighbour.
    half = np.repeat([-4.0, 0.0], [60, 30]) + np.random.default_rng(0).normal(0, 0.3, 90)
    with pytest.warns(pr.ConvergenceWarning, match="different modes"):
        pr.fit(pr.MarkovSwitching(), np.r_[half, -half[::-1]], seed=1, draws=100)


def test_no_regime_collapses_onto_exact_zeros():
    rng = np.random.default_rng(0)
    returns = rng.normal(size=300) * (rng.random(300) > 0.3)
    fit = pr.fit(pr.MarkovSwitching(), returns, seed=1, zeros="keep")
    assert fit.draws()["sigma"].min() > volatility_floor(fit.sample) > 0.25
    assert "floor" in " ".join(fit.diagnostics.notes)


def test_probabilities_and_durations_have_intervals(fit, returns):
    for kind in ("filtered", "smoothed", "predicted"):
        estimate = pr.regime_probabilities(fit, kind)
        lower, upper = estimate.interval()
        assert estimate.value.index.equals(returns.index)
        assert estimate.draws.dims == ("chain", "draw", "date", "regime")
        np.testing.assert_allclose(estimate.value.sum(axis=1), 1)
        assert (upper - lower).max(axis=None) > 0.1
    lower, upper = pr.expected_durations(fit).interval(0.999)
    assert ((lower < [25, 12.5]) & (upper > [25, 12.5])).all()


def test_other_models_and_kinds_are_refused(fit, returns):
    garch = pr.fix(pr.GARCH(), returns, {"mu": 0, "omega": 1, "alpha": 0.1, "beta": 0.8, "nu": 8})
    for function in (pr.regime_probabilities, pr.expected_durations):
        with pytest.raises(pr.InputError, match="no regimes"):
            function(garch)
        with pytest.raises(pr.InputError, match="Pass a fit"):
            function(fit.forecast())
    with pytest.raises(pr.InputError, match="smoothed"):
        pr.regime_probabilities(fit, "smooth")


def test_other_units_give_the_same_figures(fit, returns):
    small = pr.fit(MODEL, returns / 100, seed=1)
    values = [pr.value_at_risk(each.forecast()).value for each in (fit, small)]
    assert values[0] == pytest.approx(100 * values[1], rel=1e-6)


def test_saves_loads_and_forecasts_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == MODEL
    for options in ({}, {"horizon": 5, "draws": 8, "paths": 1000}):
        first, second = (pr.expected_shortfall(f.forecast(**options)).value for f in (fit, loaded))
        assert first == second


def test_the_pymc_model_has_the_same_likelihood(fit):
    model, draw = fit.pymc_model, {name: values[0] for name, values in fit.draws().items()}
    logp = model.logp(model["returns"], sum=False)[0]
    given = {model.rvs_to_values[rv]: rv for rv in model.free_RVs}
    point = model.initial_point()
    values = model.replace_rvs_by_values(list(given.values()))
    *start, terms = model.compile_fn([*values, logp], inputs=list(given), mode="FAST_COMPILE")(
        point
    )
    params = {rv.name: value for rv, value in zip(given.values(), start, strict=True)}
    assert {name: value.shape for name, value in params.items()} == {
        n: draw[n].shape for n in TRUTH
    }
    np.testing.assert_allclose(terms, pr.fix(MODEL, fit.returns, params).log_likelihood()[0, 0])
