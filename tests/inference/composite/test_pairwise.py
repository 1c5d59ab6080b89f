"""Sampling a pairwise model: the shared system, executors, checkpoints and failures."""

import subprocess
import sys
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import posterisk as pr
from posterisk.inference.composite import pairwise_fitting

pytestmark = pytest.mark.slow

MODEL = pr.Pairwise(pr.DCC(pr.GJR()), system="SP500")
QUICK = {"draws": 40, "tune": 60, "chains": 2, "seed": 1}


@pytest.fixture(scope="module")
def short(stocks):
    return stocks[["BAC", "SP500", "GE", "JPM"]].tail(300)


def sampled(returns, **options):
    with pytest.warns(pr.ConvergenceWarning, match="has not converged for SP500"):
        return pr.fit(MODEL, returns, **QUICK | options)


@pytest.fixture(scope="module")
def serial(short):
    return sampled(short, executor=1)


def assert_same(first, second, names=None):
    for name in names or first.posteriors:
        xr.testing.assert_equal(first.posteriors[name].draws, second.posteriors[name].draws)
        xr.testing.assert_equal(first.posteriors[name].stats, second.posteriors[name].stats)
    if names is None:
        assert list(first.posteriors) == list(second.posteriors)
        assert repr(first.diagnostics) == repr(second.diagnostics)


class Counting(Executor):
    """Runs each firm at once, but loses the worker of those listed."""

    def __init__(self, lose=()):
        self.firms, self.lose = [], lose

    def submit(self, function, task):
        future = Future()
        self.firms.append(task.name)
        if task.name in self.lose:
            future.set_exception(ConnectionError("the worker is gone"))
        else:
            future.set_result(function(task))
        return future


def test_every_pair_has_the_systems_draws_in_their_order(serial):
    own = serial.system.draws()
    for firm in serial.firms:
        pair = serial.pair(firm).draws()
        for name in ("mu", "omega", "alpha", "gamma", "beta"):
            np.testing.assert_array_equal(pair[name][:, 0], own[name])
    rows = serial.summary().loc["GE"].index
    assert {"nu", "a", "alpha[GE]", "correlation[SP500, GE]"} <= set(rows)
    assert not any(row.endswith("[SP500]") for row in rows)


def test_a_pair_agrees_with_an_ordinary_fit_of_the_two_series(stocks):
    """With its own tails a margin does not depend on the other, so the two targets are one."""
    model, returns = pr.DCC(pr.GJR(), own_tails=True), stocks[["SP500", "JPM"]].tail(750)
    pairs, joint = (
        pr.fit(pr.Pairwise(model, "SP500"), returns, seed=1),
        pr.fit(model, returns, seed=2),
    )
    assert pairs.diagnostics.ok
    for measure in (pr.delta_covar, pr.mes):
        ours, theirs = (measure(fit.forecast(), "SP500") for fit in (pairs, joint))
        spreads = [float(each.draws.std()) for each in (ours, theirs)]
        # Each stage has at least 400 effective draws.
        assert abs(ours.value["JPM"] - theirs.value["JPM"]) < 4 * np.hypot(*spreads) / 20
        assert spreads[0] == pytest.approx(spreads[1], rel=4 / 20)
    # The margins' errors move together as much.
    alike = [np.corrcoef(x.draws()["mu"].T)[0, 1] for x in (pairs.pair("JPM"), joint)]
    assert alike[0] == pytest.approx(alike[1], abs=4 * np.sqrt(2) * (1 - alike[1] ** 2) / 20)
    assert alike[1] > 0.5


def test_threads_give_the_same_and_other_firms_change_nothing(short, serial):
    with ThreadPoolExecutor(2) as threads:
        assert_same(sampled(short, executor=threads), serial)
    assert_same(sampled(short[["SP500", "JPM"]]), serial, ["SP500", "JPM"])
    other = sampled(short[["SP500", "JPM"]], seed=2)
    assert not np.isin(other.pair("JPM").draws()["a"], serial.pair("JPM").draws()["a"]).any()


def test_a_lost_firm_costs_its_own_row_and_is_tried_again_on_resuming(short, serial, tmp_path):
    with pytest.warns(pr.DataWarning, match="1 of 3 firms could not be fitted.*GE.*worker is gone"):
        first = sampled(short, executor=Counting(lose=["GE"]), checkpoint=tmp_path)
    assert_same(first, serial, ["SP500", "BAC", "JPM"])
    mes = pr.mes(first.forecast(), "SP500").value
    pd.testing.assert_series_equal(
        mes, pr.mes(serial.forecast(), "SP500").value.mask(mes.index == "GE")
    )

    rest = Counting()
    assert_same(sampled(short, executor=rest, checkpoint=tmp_path, seed=None), serial)
    assert rest.firms == ["GE"]
    (tmp_path / "series-0000000.npz").write_bytes(b"cut off")
    with pytest.warns(RuntimeWarning, match="is damaged, so it is computed again"):
        assert_same(sampled(short, executor=rest, checkpoint=tmp_path), serial)
    assert rest.firms == ["GE", "BAC"]
    with pytest.raises(pr.InputError, match=r"another fit: it differs in returns\."):
        pr.fit(MODEL, short[1:], checkpoint=tmp_path, **QUICK)


def test_a_sampler_that_fails_is_named(short, monkeypatch):
    def broken(*_):
        raise RuntimeError("no start")

    monkeypatch.setattr(pairwise_fitting, "run_beside", broken)
    with pytest.raises(
        pr.InputError, match=r"No firm can be fitted\. 'BAC': RuntimeError: no start"
    ):
        pr.fit(MODEL, short, **QUICK)


def test_a_pair_is_sampled_again_if_only_a_derived_quantity_fails(stocks, monkeypatch):
    asked, sound = [], pairwise_fitting.run_beside

    def drifting(system, model, sample, settings):
        posterior = sound(system, model, sample, settings)
        if not asked:  # each parameter passes, as its row of the table has been computed
            assert posterior.diagnostics().ok
            beta = posterior.draws["beta"]
            posterior.draws["beta"] = beta - 0.01 * beta["chain"]
        asked.append(settings.first_draws)
        return posterior

    monkeypatch.setattr(pairwise_fitting, "run_beside", drifting)
    fit = pr.fit(MODEL, stocks[["SP500", "XOM"]], seed=1, executor=1)
    assert asked[:2] == [400, 800]
    assert fit.diagnostics.ok


def test_it_saves_and_loads(serial, tmp_path):
    serial.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert_same(loaded, serial)
    assert repr(loaded) == repr(serial)
    pd.testing.assert_frame_equal(loaded.diagnostics.table, serial.diagnostics.table)


def test_a_figure_is_marked_by_the_series_that_it_rests_on(serial):
    forecast = serial.forecast()
    problems = pr.mes(forecast, "SP500", institutions="GE").provenance.problems
    assert {line.partition(":")[0] for line in problems} == {"SP500", "GE"}
    assert "GE has not converged." in pr.mes(forecast, "SP500").notes


def test_a_pool_is_killed_and_resumed(short, serial, tmp_path):
    short.to_pickle(tmp_path / "returns")
    code = f"""
import os, pandas as pd, posterisk as pr
from posterisk.inference.saving.checkpoint import CheckpointFolder

keep, kept = CheckpointFolder.keep, []
def keep_and_die(*arguments):
    kept.append(keep(*arguments))
    if len(kept) == 3:  # the system, a firm of this process, and one of the pool
        os._exit(9)

CheckpointFolder.keep = keep_and_die
model = pr.Pairwise(pr.DCC(pr.GJR()), "SP500")
pr.fit(model, pd.read_pickle("returns"), executor=2, checkpoint="run", **{QUICK})
"""
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, timeout=600
    )
    assert run.returncode == 9, run.stderr
    rest = Counting()
    assert_same(sampled(short, executor=rest, checkpoint=tmp_path / "run"), serial)
    assert len(rest.firms) == 1


def test_dask_gives_the_same(short, serial, dask_client):
    with dask_client(workers=1) as client:
        assert_same(sampled(short, executor=client), serial)
