"""Sampling a factor model in parts: the truth, the whole PyMC model, workers and checkpoints."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr

import posterisk as pr
from posterisk.inference.composite import factor_fitting
from posterisk.models._pymc.graphs import interpreted
from posterisk.models.factor.stages import MOTION_NAMES

pytestmark = pytest.mark.slow

MODEL = pr.FactorModel(observed=["M"], latent=0, factors=pr.GJR())
GJR = {"mu": 0.03, "nu": 7, "omega": 0.02, "alpha": 0.02, "gamma": 0.14, "beta": 0.89}
TRUTH = {f"factor_{name}": value for name, value in GJR.items()}
TRUTH |= {"mu": 0, "nu": 6, "omega": 0.03, "alpha": 0.05, "beta": 0.92}
TRUTH |= {"discount": 0.99, "shrinkage": 0.5, "scaling": 0.4}
TRUTH |= {"loadings": np.linspace(0.6, 1.4, 8)[:, None]}
TRUTH |= {"common_persistence": 0.8, "common_level": 0.2, "common_shock": 0.4}
QUICK = {"draws": 30, "tune": 40, "chains": 2}


@pytest.fixture(scope="module")
def returns():
    return pr.simulate(MODEL, TRUTH, 1000, seed=1)


@pytest.fixture(scope="module")
def fit(returns):
    return pr.fit(MODEL, returns, seed=1)


@pytest.fixture(scope="module")
def short(returns):
    return returns.iloc[-300:, :3]


def sampled(returns, model=MODEL, **options):
    with pytest.warns(pr.ConvergenceWarning):
        return pr.fit(model, returns, **QUICK | {"seed": 1} | options)


def test_a_fit_finds_the_truth(fit):
    assert fit.diagnostics.ok
    draws = fit.draws()
    for name, value in TRUTH.items():
        errors = (draws[name].mean(axis=0) - value) / draws[name].std(axis=0)
        assert np.abs(errors).max() < 4, name
    assert list(fit.pymc_models) == ["M", "motion", *"01234567", "common shock"]
    band = fit.loadings("0", "M").to_frame()
    assert (band["lower"] < band["upper"]).all()


def test_the_verdict_on_the_whole_chains_is_saved(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    assert loaded.summary()["r_hat"].notna().all()


def value_and_slopes(model, point):
    logp = model.logp()
    function = interpreted(model.value_vars, [logp, *pytensor.grad(logp, model.value_vars)])
    names = [x.name for x in model.value_vars]
    value, *slopes = function(*(point[name] for name in names))
    return value, dict(zip(names, slopes, strict=True))


def test_the_whole_model_agrees_with_its_parts(returns):
    """At the motion that an asset's part holds, the two have one gradient in its parameters."""
    model = pr.FactorModel(observed=["M"], latent=1, factors=MODEL.factors)
    sample = model.checked_sample(returns.iloc[-200:].assign(extra=returns["0"].shift(7)))
    whole = model.pymc_model(sample)
    rng = np.random.default_rng(0)
    shapes = {name: x.shape for name, x in whole.initial_point().items()}
    point = {name: rng.normal(0, 0.3, shape) for name, shape in shapes.items()}
    slopes = value_and_slopes(whole, point)[1]

    motion = whole.replace_rvs_by_values([whole[name] for name in MOTION_NAMES])
    values = [point[x.name] for x in whole.value_vars]
    held = interpreted(whole.value_vars, motion)(*values)
    stage = model.asset_stages(sample, dict(zip(MOTION_NAMES, held, strict=True)))["2"]
    part = stage.pymc_model()
    own = value_and_slopes(part, {x.name: point[x.name][2] for x in part.value_vars})[1]
    for name, slope in own.items():
        np.testing.assert_allclose(slopes[name][2], slope, rtol=1e-7)

    logp = interpreted(whole.value_vars, [whole.logp()])
    for name in [x for x in point if x.startswith((*MOTION_NAMES, "loadings", "common"))]:
        move = 1e-6 * rng.normal(size=shapes[name])
        ends = [point | {name: point[name] + sign * move} for sign in (1, -1)]
        up, down = (logp(*(end[x.name] for x in whole.value_vars))[0] for end in ends)
        assert np.sum(slopes[name] * move) == pytest.approx((up - down) / 2, rel=1e-4), name


def test_any_workers_give_the_same(short, dask_client):
    serial = sampled(short, cores=1).posterior.draws
    with ThreadPoolExecutor(2) as threads:
        xr.testing.assert_equal(sampled(short, executor=threads).posterior.draws, serial)
    with dask_client(workers=1) as client:
        xr.testing.assert_equal(sampled(short, executor=client).posterior.draws, serial)


def test_a_checkpoint_resumes_with_the_parts_that_it_lacks(short, tmp_path, monkeypatch):
    first = sampled(short, checkpoint=tmp_path)
    sorted(tmp_path.glob("series*"))[-1].unlink()
    names = []
    run = factor_fitting._run
    monkeypatch.setattr(factor_fitting, "_run", lambda *x: names.append(x[1]) or run(*x))
    again = sampled(short, checkpoint=tmp_path, seed=None)
    assert names == ["1"]
    xr.testing.assert_equal(again.posterior.draws, first.posterior.draws)


def test_series_may_list_late_halt_and_fail(returns):
    messy = returns.iloc[-400:, :5].copy()
    messy.iloc[:250, 1] = np.nan
    messy.iloc[100:130, 2] = np.nan
    messy.iloc[300:, 3] = np.nan
    fit = sampled(messy, pr.FactorModel(factors=MODEL.factors))
    var = pr.value_at_risk(fit.forecast())
    assert (var.value.drop("2") < 0).all()
    assert any("2 has no return after" in note for note in var.notes)
    assert np.isfinite(fit.log_likelihood()).all()


def test_backtests_and_checks_take_it(short):
    options = {"window": 280, "refit_every": 20, "fit_options": QUICK, "seed": 1, "executor": 1}
    with pytest.warns(pr.ConvergenceWarning):
        test = pr.backtest(MODEL, short, weights={"0": 1, "1": -1}, alpha=0.05, **options)
    assert test.failures.empty
    assert len(test.breaches()) <= 4  # of twenty days, with a chance of 99.7%
    with pytest.warns(pr.ConvergenceWarning):
        systemic = pr.backtest(MODEL, short, system="M", **options)
    assert systemic.failures.empty
    fit = sampled(short)
    assert fit.residuals()["residual"].std().between(0.8, 1.2).all()
    assert "M" in repr(fit.checks())


def test_a_comparison_prefers_the_true_factor(short):
    fits = {name: sampled(short, replace(MODEL, observed=[name])) for name in ("M", "0")}
    fixed = {
        name: pr.fix(
            fit.model, short, {k: x.mean(axis=0) for k, x in fit.draws().items() if k in TRUTH}
        )
        for name, fit in fits.items()
    }
    assert pr.compare(fixed, days=250).index[0] == "M"
