"""The forecasts of a systemic backtest. `test_systemic_verdicts` has its tests."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import posterisk as pr
from posterisk.backtesting import window as windows

RUN = {"system": "index", "window": 200, "refit_every": 45, "seed": 1, "executor": 1}
FORECASTS = ["var", "system_var", "covar", "mes", "es", "volatility"]
QUICK = {"draws": 40, "tune": 60}


def run(returns, model=None, **options):
    return pr.backtest(model or pr.DCC(), returns, **RUN | options)


def assert_same(first, second):
    for firm in first.firms:
        pd.testing.assert_frame_equal(first.table(firm), second.table(firm), check_exact=True)


def test_a_normal_law_has_its_closed_forms(banks, monkeypatch):
    model = pr.CCC(pr.GARCH(1, 0, "normal", "zero"), "normal")
    params = {"omega": [1, 4], "alpha": [0, 0], "correlation": [[1, 0.6], [0.6, 1]]}
    monkeypatch.setattr(
        windows, "fit_sample", lambda _, past, *__: pr.fix(model, past.returns, params)
    )
    table = run(banks[["index", "old"]], model).table()
    z = stats.norm.ppf(0.05)
    pair = stats.multivariate_normal(cov=params["correlation"])
    covar = optimize.brentq(lambda x: pair.cdf([x, z]) - 0.05**2, -5, 0)
    tail_mean = -stats.norm.pdf(z) / 0.05
    expected = [2 * z, z, covar, 2 * 0.6 * tail_mean, 2 * tail_mean, 2]
    np.testing.assert_allclose(table[FORECASTS], np.tile(expected, (90, 1)), rtol=2e-3)
    np.testing.assert_array_equal(table[["system", "return"]], banks.iloc[200:, :2])


def test_the_figures_are_those_of_the_public_measures(banks, given):
    returns = banks[["old", "index"]]
    table = run(returns, alpha=[0.01, 0.05]).table("old", 0.01)
    fit = windows.fit_sample(pr.DCC(), pr.DCC().checked_sample(returns.iloc[45:245]), None, None)
    day = fit.update(returns.iloc[245:-1]).forecast()
    var = pr.value_at_risk(day, 0.01).value
    covar = pr.covar(day, "index", 0.01, "below").value["old"]
    expected = [var["old"], var["index"], covar, pr.mes(day, "index", 0.01).value["old"]]
    assert table.iloc[-1][FORECASTS[:4]].tolist() == pytest.approx(expected, rel=3e-3)


def test_firms_list_halt_and_fail(banks, given):
    banks.iloc[210:220, 1] = np.nan
    result = run(banks)
    known = {firm: table["covar"].notna().tolist() for firm, table in result.tables().items()}
    assert known["young"] == [False] * 45 + [True] * 45
    assert known["failed"] == [True] * 46 + [False] * 44
    assert known["old"] == [True] * 16 + [False] * 4 + [True] * 70
    assert result.refits["left_out"].tolist() == ["young", ""]
    assert result.summary()["days"].to_dict() == {"old": 80, "young": 45, "failed": 40}
    single = run(banks, reopening="single").table("old").iloc[20]
    spanned = run(banks, reopening="span").table("old").iloc[20]
    assert (spanned / single)[FORECASTS[:4]].tolist() == pytest.approx([11**0.5, 1, 1, 11**0.5])


def test_a_firm_is_no_longer_fitted_a_year_after_it_failed(banks, given):
    returns = pd.concat([banks, -banks], ignore_index=True)
    returns.iloc[240:, 3] = np.nan
    refits = run(returns, window=480, refit_every=50).refits
    assert refits["left_out"].tolist() == ["", "failed"]
    assert "failed is left out: it has no return after 239" in refits["notes"].iloc[1]


def test_margins_by_name_serve_a_window_that_lacks_a_firm(banks, given):
    by_name = pr.DCC(dict.fromkeys(banks, pr.GARCH()))
    assert_same(run(banks, by_name), run(banks))


@pytest.mark.parametrize(
    "model", [pr.DCC(), pr.QuantileRegression(0.2), pr.FilteredHistoricalSimulation()], ids=str
)
def test_a_changed_future_changes_no_earlier_forecast(banks, model, request):
    if isinstance(model, pr.DCC):
        request.getfixturevalue("given")
    changed = banks.iloc[:270].copy()
    changed.iloc[255:] *= 3
    changed.iloc[256:, 2] = np.nan
    before = run(banks, model, alpha=0.2)
    after = run(changed, model, alpha=0.2)
    for firm in before.firms:
        tables = [each.table(firm)[FORECASTS].iloc[:56] for each in (before, after)]
        pd.testing.assert_frame_equal(*tables, check_exact=True)
    if isinstance(model, pr.DCC):  # the others find no dynamics in these returns
        assert before.table("old")["covar"].iloc[56] != after.table("old")["covar"].iloc[56]


def test_a_quantile_system_is_refitted_with_its_state(banks):
    returns = banks[["index", "old"]]
    state = returns["index"].abs().rename("size")
    system = pr.quantile_system(returns, 0.1, state=state, seed=1)
    result = run(returns, system)
    lagged = state.shift().dropna()
    assert_same(result, run(returns.iloc[1:], pr.QuantileRegression(0.1), exog=lagged))
    assert (result.distress, result.alphas) == ("at", (0.1,))

    first = result.table().iloc[0]
    then = pr.quantile_system(returns.iloc[:201], 0.1, state=state, seed=1)
    covar = pr.covar(then.forecast(), "index", 0.1)
    assert first["covar"] == pytest.approx(covar.value["old"], abs=0.2 * float(covar.draws.std()))
    slope = then.coefficients("index", "old").value["old"]
    moved = first["covar_given"] - first["covar"]
    assert moved == pytest.approx(slope * (first["return"] - first["var"]), rel=0.1)
    assert result.tests().loc[("old", "mes"), "verdict"].startswith("not tested")


def test_a_checkpoint_resumes_and_belongs_to_one_run(banks, given, tmp_path, monkeypatch):
    first = run(banks, checkpoint=tmp_path)
    with ThreadPoolExecutor(2) as threads:
        assert_same(run(banks, executor=threads), first)
    monkeypatch.setattr(windows, "fit_sample", None)
    assert_same(run(banks, checkpoint=tmp_path, seed=None), first)
    with pytest.raises(pr.InputError, match="differs in system"):
        run(banks, checkpoint=tmp_path, system="old")


def test_a_failed_window_has_no_forecasts(banks, given, monkeypatch):
    fixed = windows.fit_sample

    def fit_sample(model, sample, *others):
        if "young" in sample.names:
            raise RuntimeError("no mode")
        return fixed(model, sample, *others)

    monkeypatch.setattr(windows, "fit_sample", fit_sample)
    with pytest.warns(RuntimeWarning, match="1 of 2 windows failed"):
        result = run(banks)
    assert result.table("old")["mes"].notna().tolist() == [True] * 45 + [False] * 45
    assert "FAILED: 1 of 2" in repr(result)


@pytest.mark.slow
def test_pairs_give_the_same_result_in_other_processes(banks):
    model = pr.Pairwise(pr.DCC(dict.fromkeys(banks, pr.GJR())), "index")
    options = {"system": None, "refit_every": 30, "fit_options": QUICK}
    results = []
    for executor in (1, 2):
        with pytest.warns(pr.ConvergenceWarning):
            results.append(run(banks, model, executor=executor, **options))
    assert_same(*results)
    assert results[0].refits["left_out"].tolist() == ["young", "", ""]


def test_it_prints_plots_and_monitors(banks, given):
    banks.iloc[230, :2] = -9
    result = run(banks)
    table = result.table("old")
    breached = (table["return"] < table["var"]) & (table["system"] < table["covar"])
    assert list(result.breaches("old").index) == list(table.index[breached])
    assert banks.index[230] in result.breaches("old").index
    assert f"5% CoVaR: {result.summary()['breaches'].sum()} breaches" in repr(result)
    assert result.tests().index[0] == ("pooled", "covar")
    ax = result.plot(Figure().add_subplot(), firm="old")
    assert len(ax.collections[-1].get_offsets()) == breached.sum()
    assert "CoVaR of index" in result.plot(Figure().add_subplot()).get_title("left")

    alone = pr.backtest(pr.DCC(), banks[["index", "old"]], 200, 45, 0.05, {"index": 1}, seed=1)
    evidence = run(banks[["index", "old"]]).monitor().evidence
    np.testing.assert_allclose(evidence, alone.monitor().evidence, rtol=1e-6)
    assert not np.allclose(result.monitor("old").evidence, evidence)
    unconverged = replace(result, refits=result.refits.assign(problems="R-hat"))
    assert unconverged.tests()["verdict"].str.endswith("[2 of 2 refits not converged]").all()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (pr.GJR(), {}, "need a joint law"),
        (pr.EWMA(), {}, "FilteredHistoricalSimulation"),
        (pr.DCC(), {"system": "indx"}, "Unknown system"),
        (pr.DCC(), {"weights": {"old": 1}}, "Leave weights out"),
        (pr.DCC(), {"horizon": 10}, "Leave horizon out"),
        (pr.DCC(), {"tail": "upper"}, "Leave tail out"),
        (pr.DCC(), {"window": 290}, "leaves nothing"),
        (pr.Pairwise(pr.DCC(), "old"), {}, "system is 'old'"),
        (pr.QuantileRegression(0.1), {"alpha": 0.05}, "0.1 quantile alone"),
    ],
)
def test_bad_input_is_refused(banks, model, options, words):
    with pytest.raises(pr.InputError, match=words):
        run(banks, model, **options)
