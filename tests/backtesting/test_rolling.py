"""Any measure by date, from what was known then."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting import window as windows

RUN = {"window": 200, "refit_every": 45, "every": 10, "seed": 1, "executor": 1}
CRISIS = {"system": "index", "threshold": -0.01, "units": "percent", "horizon": 2, "paths": 2000}


def run(measure, returns, model=None, **options):
    return pr.rolling(measure, model or pr.DCC(), returns, **RUN | options)


def assert_same(first, second):
    assert first.draws.equals(second.draws)
    assert first.value.equals(second.value)
    assert (first.name, first.notes) == (second.name, second.notes)


@pytest.fixture
def accounts(banks):
    equity = 100 * np.exp(banks.drop(columns="index").cumsum() / 100)
    return {"debt": 10 * equity.iloc[::20].round(), "equity": equity}


def test_the_var_is_that_of_a_backtest(banks, given):
    path = run(pr.value_at_risk, banks["old"], pr.GARCH(), every=1, alpha=0.05)
    table = pr.backtest(pr.GARCH(), banks["old"], 200, 45, 0.05).table()
    pd.testing.assert_series_equal(path.value, table["var"], check_names=False, check_freq=False)
    assert not path.provenance.in_sample


def test_srisk_is_that_of_a_fit_to_the_returns_of_its_time(banks, given, accounts):
    path = run(pr.srisk, banks, **CRISIS, **accounts)
    assert list(path.value.index) == list(banks.index[200::10])
    fit = windows.fit_sample(pr.DCC(), pr.DCC().checked_sample(banks.iloc[45:245]), None, None)
    month = fit.update(banks.iloc[245:260]).forecast(2, paths=2000)
    then = pr.srisk(month, "index", **accounts, threshold=-0.01, units="percent")
    pd.testing.assert_series_equal(path.value.loc[banks.index[260]], then.value, check_names=False)
    assert path.name.endswith("over 2 periods")


def test_a_rare_crisis_gets_more_paths_unless_they_are_given(banks, given):
    returns = banks[["index", "old"]]
    crisis = CRISIS | {"threshold": -0.065, "every": 90, "paths": None}
    path = run(pr.lrmes, returns, **crisis)
    assert "The crisis is rare" in " ".join(path.notes)
    assert 0.01 < path.value["old"].item() < 0.065
    with pytest.raises(pr.InputError, match="No date has a figure"):
        run(pr.lrmes, returns, **crisis | {"paths": 12_000})


def test_firms_list_and_fail_as_it_becomes_known(banks, given):
    path = run(pr.mes, banks, every=1, system="index", institutions=["young", "failed"])
    assert path.value["young"].notna().tolist() == [False] * 45 + [True] * 45
    assert path.value["failed"].notna().tolist() == [True] * 46 + [False] * 44
    assert "young is left out: it has too few returns" in " ".join(path.notes)
    each = run(pr.value_at_risk, banks).value
    assert list(each) == list(banks)
    assert each["young"].notna().tolist() == [False] * 5 + [True] * 4
    held = run(pr.value_at_risk, banks, weights={"old": 1, "young": 1})
    assert list(held.value.index) == list(banks.index[250::10])
    assert (held.amount(100, "percent").value > 0).all()


def test_changed_returns_and_accounts_change_no_earlier_figure(banks, given, accounts):
    before = run(pr.srisk, banks, **CRISIS, **accounts).value
    day = banks.index[260]
    later = {
        name: table.mul(np.where(table.index >= day, 2, 1), axis=0)
        for name, table in accounts.items()
    }
    changed = banks.copy()
    changed.loc[day:] *= 3
    changed.loc[day:, "young"] = np.nan
    for returns, amounts in ((changed, accounts), (banks, later)):
        after = run(pr.srisk, returns, **CRISIS, **amounts).value
        pd.testing.assert_frame_equal(after[:day], before[:day], check_exact=True)
        assert (after["old"] != before["old"]).iloc[-2:].all()


def test_a_measure_cannot_see_the_later_rows_of_a_table(banks, given):
    def scaled(forecast, size):
        return pr.value_at_risk(forecast) * size.iloc[-1]

    rows = pd.Series(np.arange(len(banks), dtype=float), banks.index)
    path = run(scaled, banks["old"], pr.GARCH(), size=rows.iloc[215:])
    var = run(pr.value_at_risk, banks["old"], pr.GARCH())
    assert (path.value / var.value).dropna().tolist() == pytest.approx(range(219, 289, 10))
    assert "No figure. size starts on" in path.notes[0]


def test_dates_are_chosen_and_idle_refits_skipped(banks, given, monkeypatch):
    fitted = []
    fixed = windows.fit_sample

    def fit_sample(model, sample, *others):
        fitted.append(sample.returns.index[-1])
        return fixed(model, sample, *others)

    monkeypatch.setattr(windows, "fit_sample", fit_sample)
    chosen = {"start": banks.index[210], "end": banks.index[275], "every": 30, "refit_every": 20}
    path = run(pr.value_at_risk, banks["old"], pr.GARCH(), **chosen)
    assert list(path.value.index) == list(banks.index[[210, 240, 270]])
    assert fitted == list(banks.index[[209, 229, 269]])


def test_a_checkpoint_resumes_with_the_warnings(banks, given, accounts, tmp_path, monkeypatch):
    options = CRISIS | {"debt": accounts["debt"], "equity": accounts["equity"].iloc[:200]}
    with pytest.warns(pr.DataWarning, match="old figures"):
        first = run(pr.srisk, banks, checkpoint=tmp_path, **options)
    with pr.trust("dates"), ThreadPoolExecutor(2) as threads:
        assert_same(run(pr.srisk, banks, executor=threads, **options), first)
    monkeypatch.setattr(windows, "fit_sample", None)
    with pytest.warns(pr.DataWarning, match="old figures"):
        assert_same(run(pr.srisk, banks, checkpoint=tmp_path, **options), first)
    with pytest.raises(pr.InputError, match="differs in options"):
        run(pr.srisk, banks, checkpoint=tmp_path, **options | accounts)


def test_a_checkpoint_tells_measures_of_ones_own_apart(banks, given, tmp_path):
    def at(alpha):
        return lambda forecast: pr.value_at_risk(forecast, alpha)

    for _ in range(2):
        run(at(0.05), banks["old"], pr.GARCH(), checkpoint=tmp_path)
    with pytest.raises(pr.InputError, match="differs in measure"):
        run(at(0.01), banks["old"], pr.GARCH(), checkpoint=tmp_path)


@pytest.mark.slow
def test_other_processes_give_the_same_draws(banks):
    def measure(forecast):
        return pr.delta_covar(forecast, "index", 0.2)

    options = {"model": pr.QuantileRegression(0.2), "refit_every": 30}
    here = run(measure, banks, **options)
    there = run(measure, banks, executor=2, **options)
    assert_same(here, there)
    assert (here - there).draws.fillna(0).std() == 0
    assert (here.interval()[0]["old"] < here.value["old"]).all()


def test_a_young_firm_does_not_stop_the_baseline(banks):
    options = {"system": "index", "alpha": 0.15, "distress": "below"}
    path = run(pr.covar, banks.iloc[:260], pr.FilteredHistoricalSimulation(), **options)
    assert path.value["old"].notna().tolist() == [True] * 6


def test_bad_options_stop_the_run_at_its_first_window(banks, given, monkeypatch):
    with pytest.raises(pr.InputError, match=r"On 2020-10-07: .*alpha"):
        run(pr.mes, banks, system="index", alpha=7)
    monkeypatch.setattr(windows, "fit_sample", None)
    for options, words in [
        ({}, "missing a required argument: 'system'"),
        ({"system": "indx"}, "Unknown system"),
        ({"system": "index", "alfa": 0.1}, "alfa"),
        ({"system": "index", "paths": 500}, "paths is for a horizon"),
        ({"system": "index", "start": "2030"}, "select no date"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            run(pr.mes, banks, **options)


def test_a_later_failure_of_the_measure_loses_no_other_date(banks, given):
    def fragile(forecast):
        if forecast.origin == banks.index[259]:
            raise ZeroDivisionError("by zero")
        return pr.value_at_risk(forecast)

    with pytest.warns(RuntimeWarning, match="ZeroDivisionError"):
        path = run(fragile, banks["old"], pr.GARCH())
    assert list(path.value.index) == list(banks.index[200::10].drop(banks.index[260]))
