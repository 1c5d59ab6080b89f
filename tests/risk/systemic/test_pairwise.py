"""The measures of a pairwise fit, against a joint fit at the same parameters."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import posterisk as pr
from posterisk.inference.composite import pairwise_fit
from posterisk.inference.draws.posterior import Posterior

JOINT = pr.DCC(pr.GJR())
MODEL = pr.Pairwise(JOINT, system="SP500")
NAMES, FIRMS = ["BAC", "SP500", "GE", "JPM"], ["BAC", "GE", "JPM"]
COMMON = {"mu": 0.02, "alpha": 0.02, "gamma": 0.1, "beta": 0.9, "nu": 7}
OMEGA = {"BAC": 0.12, "SP500": 0.05, "GE": 0.07, "JPM": 0.1}
LOADINGS = pd.Series([0.7, 1, 0.5, 0.8], NAMES)
WEIGHTS = {"a": 0.03, "b": 0.94}
PARAMS = {name: COMMON | {"omega": OMEGA[name]} for name in NAMES}
PARAMS |= {name: PARAMS[name] | WEIGHTS | {"correlation": LOADINGS[name]} for name in FIRMS}
SHEETS = {"debt": dict.fromkeys(FIRMS, 900), "equity": dict.fromkeys(FIRMS, 60)}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[NAMES].tail(250)


@pytest.fixture(scope="module")
def pairs(returns):
    return pr.fix(MODEL, returns, PARAMS)


@pytest.fixture(scope="module")
def joint(returns):
    matrix = np.outer(LOADINGS, LOADINGS) + np.diag(1 - LOADINGS**2)
    return pr.fix(JOINT, returns, COMMON | WEIGHTS | {"omega": OMEGA, "correlation": matrix})


@pytest.mark.parametrize(
    ("measure", "options"),
    [
        (pr.covar, {}),
        (pr.delta_covar, {}),
        (pr.exposure_covar, {}),
        (pr.mes, {}),
        (pr.mes, {"threshold": -2}),
        (pr.srisk, SHEETS | {"threshold": -0.03, "units": "percent"}),
        (pr.srisk, SHEETS | {"threshold": -0.03, "units": "percent", "total": True}),
        (pr.ses, SHEETS | {"mes_weight": 1, "leverage_weight": 0.1}),
    ],
)
def test_one_period_is_that_of_the_joint_model(pairs, joint, measure, options):
    """An entry of a DCC's recursion involves its own two series alone."""
    ours, theirs = (measure(fit.forecast(), "SP500", **options) for fit in (pairs, joint))
    assert ours.name == theirs.name
    xr.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-9)


def test_so_are_each_series_and_a_portfolio_of_one_firm(pairs, joint):
    for weights in (None, {"GE": 2, "SP500": -1}, {"SP500": -1}):
        ours, theirs = (
            pr.expected_shortfall(x.forecast(), weights=weights) for x in (pairs, joint)
        )
        xr.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-9)


def test_so_is_history_however_many_dates_are_held_at_once(pairs, joint, monkeypatch):
    monkeypatch.setattr(pairwise_fit, "_LAWS_AT_ONCE", 12)
    options = {"system": "SP500", "start": "2008-08", "every": 4}
    ours, theirs = (pr.history(pr.delta_covar, fit, **options) for fit in (pairs, joint))
    xr.testing.assert_allclose(ours.draws, theirs.draws, rtol=1e-9)
    pd.testing.assert_frame_equal(ours.mean("date").ranks(), theirs.mean("date").ranks())


def test_lrmes_is_that_of_the_joint_model_within_the_noise_of_its_paths(pairs, joint):
    month = joint.forecast(22, paths=20_000)
    paths = month.law.returns[0]
    losses = -np.expm1(paths[paths[:, 1] <= 100 * np.log(0.9)][:, [0, 2, 3]] / 100)
    found = pr.lrmes(pairs.forecast(22, paths=20_000), "SP500", units="percent").value
    error = np.sqrt(2) * losses.std(axis=0) / np.sqrt(len(losses))
    assert (np.abs(found - losses.mean(axis=0)) < 4 * error).all()


def test_paths_on_demand_are_the_pairs_own_and_a_crisis_is_simulated_once(pairs, monkeypatch):
    def several(posterior):
        return Posterior(posterior.draws.isel(draw=[0] * 4).assign_coords(draw=range(4)))

    fit = replace(pairs, posteriors={k: several(x) for k, x in pairs.posteriors.items()})
    month, own = (each.forecast(5, paths=3000) for each in (fit, fit.pair("GE")))
    calls, simulate = [], pr.Fit.forecast
    monkeypatch.setattr(pr.Fit, "forecast", lambda *x, **k: calls.append(1) or simulate(*x, **k))
    for threshold, total in ((-0.04, 3), (-0.04, 3), (-0.05, 3), (-0.03, 6)):
        ours, theirs = (pr.lrmes(x, "SP500", threshold, "percent") for x in (month, own))
        assert (ours.value["GE"], len(calls)) == (theirs.value["GE"], total)
        assert "Simulation noise" in ours.notes[0]  # which is all that parts these draws
    for measure in (pr.mes, pr.delta_covar):
        ours, theirs = (measure(x, "SP500", institutions="GE", draws=2) for x in (month, own))
        xr.testing.assert_equal(ours.draws, theirs.draws)
    assert pr.value_at_risk(month).value["GE"] == pr.value_at_risk(own).value["GE"]


@pytest.mark.parametrize(
    ("named", "call"),
    [
        ("Multi-CoVaR", lambda day: pr.multi_covar(day, "SP500", FIRMS)),
        ("The Shapley value", lambda day: pr.shapley(day, "SP500")),
        ("A network", pr.covar_network),
        ("MES with 'GE' for the system", lambda day: pr.mes(day, "GE")),
        ("A portfolio of several", lambda day: pr.value_at_risk(day, weights={"GE": 1, "BAC": 1})),
        ("component_es", lambda day: pr.component_es(day, weights={"GE": 1, "BAC": 1})),
        ("reverse_stress", lambda day: pr.reverse_stress(day, {"GE": 1, "BAC": 1}, 5)),
        ("A scenario", lambda day: day.given({"GE": -5})),
        ("Kendall", pr.kendall_tau),
        ("The covariance", lambda day: day.covariance()),
        ("The joint density", lambda day: day.pdf([0, 0, 0, 0])),
        ("A figure of all", lambda day: day.sample()),
    ],
)
def test_what_needs_two_firms_is_refused_by_name(pairs, named, call):
    with pytest.raises(pr.InputError, match=f"^{named}.* needs the joint law of several firms"):
        call(pairs.forecast())


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("joint model of a pair", lambda r: pr.Pairwise(pr.GJR(), "SP500")),
        ("not a list", lambda r: pr.Pairwise(pr.DCC([pr.GJR()] * 2), "SP500")),
        ("Did you mean 'SP500'", lambda r: pr.fit(pr.Pairwise(JOINT, "SP50"), r)),
        ("needs a firm", lambda r: pr.fit(MODEL, r[["SP500"]])),
        ("No firm can be fitted. 'GE'", lambda r: pr.fit(MODEL, r[["SP500"]].assign(GE=0))),
        ("no model for", lambda r: pr.fit(pr.Pairwise(pr.DCC({"GE": pr.GJR()}), "GE"), r)),
        ("stages=1 is not possible", lambda r: pr.fit(MODEL, r, stages=1)),
        ("Leave log_likelihood out", lambda r: pr.fit(MODEL, r, log_likelihood=True)),
        ("executor must be", lambda r: pr.fit(MODEL, r, executor="dask")),
        ("executor is for Pairwise", lambda r: pr.fit(JOINT, r, executor=2)),
        ("checkpoint is for Pairwise", lambda r: pr.fit(JOINT, r, checkpoint="run")),
        ("no joint law of all the series", lambda r: pr.simulate(MODEL, COMMON, 10)),
        ("There is none for 'BAC'", lambda r: pr.fix(MODEL, r, COMMON)),
    ],
)
def test_bad_input_is_refused(returns, message, call):
    with pytest.raises(pr.InputError, match=message):
        call(returns)


@pytest.fixture(scope="module")
def untidy(returns):
    """BAC fails, GE lists late and trades thinly, JPM is halted, and NEW has a week of returns."""
    table = returns.assign(NEW=returns["GE"].tail(5))
    table.iloc[200:, 0], table.iloc[:60, 2] = np.nan, np.nan
    table.iloc[63::7, 2], table.iloc[100:120, 3] = 0, 0
    with pytest.warns(pr.DataWarning) as caught:
        fit = pr.fix(MODEL, table, PARAMS)
    assert "'JPM' is exactly zero" in str(caught[0].message)
    assert "1 of 4 firms could not be fitted, and get no figures: NEW" in str(caught[1].message)
    return table, fit


@pytest.mark.filterwarnings("ignore:'JPM' is exactly zero")
def test_each_firm_is_joined_on_the_dates_that_it_has(untidy):
    table, fit = untidy
    found = pr.delta_covar(fit.forecast(), "SP500")
    assert found.value.isna().to_dict() == {"BAC": True, "GE": False, "JPM": False, "NEW": True}
    assert "NEW is left out: it could not be fitted (see fit.failures)." in found.notes
    assert list(found.ranks().index) == ["GE", "JPM"]
    for firm in ("GE", "JPM"):
        rho, omega = LOADINGS[firm], [OMEGA["SP500"], OMEGA[firm]]
        params = COMMON | WEIGHTS | {"omega": omega, "correlation": [[1, rho], [rho, 1]]}
        alone = pr.fix(JOINT, table[["SP500", firm]], params)
        assert found.value[firm] == pr.delta_covar(alone.forecast(), "SP500").value[firm]
    path = pr.history(pr.mes, fit, system="SP500", every=110).value
    assert path[["BAC", "GE"]].notna().to_numpy().tolist() == [[1, 0], [1, 1], [0, 1]]
    with pytest.raises(pr.InputError, match=r"'NEW' could not be fitted.* too few observations"):
        fit.pair("NEW")


def test_it_is_updated_saved_and_pickled(untidy, tmp_path):
    table, fit = untidy
    new = pd.DataFrame(-3.0, pd.bdate_range("2008-09-15", periods=1), table.columns)
    later = fit.update(new.assign(BAC=np.nan))
    found, own = pr.mes(later.forecast(), "SP500"), fit.pair("GE").update(new[["SP500", "GE"]])
    assert found.value["GE"] == pr.mes(own.forecast(), "SP500").value["GE"]
    later.save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as tree:
        assert tree.attrs["posterisk_format_version"] == 5
    for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(later))):
        assert (copy.model, copy.failures, repr(copy)) == (MODEL, fit.failures, repr(later))
        assert repr(pr.mes(copy.forecast(), "SP500")) == repr(found)
        xr.testing.assert_identical(copy.posteriors["GE"].draws, fit.posteriors["GE"].draws)


def test_returns_after_the_systems_last_are_not_dropped_in_silence(returns):
    table = returns.assign(SP500=returns["SP500"].iloc[:-1])
    with pytest.warns(pr.DataWarning, match="no return after 2008-09-11, so the fit stops there"):
        assert len(pr.fix(MODEL, table, PARAMS).returns) == len(returns) - 1
