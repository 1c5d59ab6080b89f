"""The tests of CoVaR and MES, and their ranking, on made-up forecasts whose truth is known."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import posterisk as pr
from posterisk.backtesting import coverage, superiority
from posterisk.backtesting.systemic_ranking import rank_systemic
from posterisk.backtesting.systemic_verdicts import systemic_tests

ALPHA = 0.05
RHO = 0.7
VAR = stats.norm.ppf(ALPHA)
MES = -RHO * stats.norm.pdf(VAR) / ALPHA


def both_below(level):
    def density(system):
        return stats.norm.pdf(system) * stats.norm.cdf(VAR, RHO * system, np.sqrt(1 - RHO**2))

    return integrate.quad(density, -np.inf, level)[0]


COVAR = optimize.brentq(lambda level: both_below(level) - ALPHA**2, -5, 0)


def simulated(rng, days, firms):
    system = rng.normal(size=(days, 1))
    return system, RHO * system + np.sqrt(1 - RHO**2) * rng.normal(size=(days, firms))


def tables(days=2000, firms=4, seed=0, **forecasts):
    """Each firm's table, with the right forecasts but for those given."""
    system, returns = simulated(np.random.default_rng(seed), days, firms)
    dates = pd.bdate_range("2000-01-03", periods=days)
    right = {"var": VAR, "system_var": VAR, "covar": COVAR, "mes": MES, "volatility": 1.0}
    columns = {"system": system[:, 0], **right, **forecasts}
    return {
        f"F{i}": pd.DataFrame({"return": returns[:, i], **columns}, dates) for i in range(firms)
    }


def assert_size(pvalues):
    """At most 5% reject, within three standard errors."""
    assert np.mean(np.array(pvalues) < 0.05) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / len(pvalues))


def test_one_firm_is_judged_by_the_binomial_law_of_its_days_of_distress():
    table = pd.DataFrame({"return": [-3.0] * 40 + [0.0] * 760, "system": 0.0})
    table.loc[[*range(7), 500, 600], "system"] = -4  # the last two are not days of distress
    table = table.assign(var=-2.0, system_var=-2.0, covar=-3.0, mes=-1.0)
    found = systemic_tests({"bank": table}, ALPHA)
    assert list(found.index) == [("bank", "covar"), ("bank", "mes")]
    row = found.loc["bank", "covar"]
    assert (row["statistic"], row["days"], row["ratio"]) == (7, 40, 3.5)
    assert row["pvalue"] == pytest.approx(stats.binom.sf(6, 40, ALPHA))
    assert "understated (7 on the firm's 40 days of distress, 2.0 expected)" in row["verdict"]
    assert found.loc["bank", "mes"][["days", "ratio"]].tolist() == [9, pytest.approx(21 / 9)]


@pytest.mark.parametrize("breaches", [0, 3, 10])
def test_copies_of_one_firm_add_no_evidence(breaches):
    hits = (np.arange(80) < breaches).astype(float)
    test = coverage.pooled_binomial(20 * hits, np.full(80, 20.0), ALPHA, np.random.default_rng(0))
    law = stats.binom(80, ALPHA)
    side = min(law.cdf(breaches), law.sf(breaches - 1))
    assert test.pvalue / 2 == pytest.approx(side, abs=4 * np.sqrt(side / 9999) + 0.002)


def test_size_and_power_among_correlated_firms(monkeypatch):
    monkeypatch.setattr(coverage, "_REPLICATES", 396)
    rng = np.random.default_rng(0)
    found = []
    for _ in range(200):
        system, firms = simulated(rng, 2000, 10)
        distress = firms < VAR
        cases = distress.sum(axis=1)
        residuals = firms[system[:, 0] < VAR]
        row = {}
        for name, factor in {"right": 1, "small": 0.75}.items():
            breaches = cases * (system[:, 0] < factor * COVAR)
            by_date = (breaches[cases > 0], cases[cases > 0])
            row[name, "covar"] = coverage.pooled_binomial(*by_date, ALPHA, rng).pvalue
            row[name, "naive"] = coverage.binomial(breaches.sum(), cases.sum(), ALPHA).pvalue
            sums = (residuals - factor * MES).sum(axis=1)
            row[name, "mes"] = coverage.mcneil_frey(sums, rng, two_sided=True).pvalue
        found.append(row)
    pvalues = pd.DataFrame(found)
    assert_size(pvalues["right", "covar"])
    assert_size(pvalues["right", "mes"])
    assert np.mean(pvalues["right", "naive"] < 0.05) > 0.25
    assert np.mean(pvalues["small", "covar"] < 0.05) > 0.9
    assert np.mean(pvalues["small", "mes"] < 0.05) > 0.9


def test_the_verdicts_name_the_direction():
    low = systemic_tests(tables(covar=0.7 * COVAR, mes=0.7 * MES), ALPHA).loc["pooled"]
    assert low["verdict"].str.contains("^rejected: .*understated").all()
    assert low.loc["mes", "ratio"] == pytest.approx(1 / 0.7, rel=0.1)
    high = systemic_tests(tables(6000, covar=2 * COVAR, mes=1.5 * MES), ALPHA).loc["pooled"]
    assert high["verdict"].str.contains("^rejected: .*overstated").all()
    few = systemic_tests(tables(300, covar=10 * COVAR), ALPHA)
    assert "so few days" in few.loc[("F0", "covar"), "verdict"]


def test_a_few_volatile_days_do_not_hide_why_the_mes_is_rejected():
    table = pd.DataFrame({"return": [-2.0, -2.2] * 10 + [-10.0], "volatility": [1.0] * 20 + [100]})
    table = table.assign(system=-3.0, system_var=-2.0, var=-2.0, covar=-4, mes=-table["volatility"])
    verdict = systemic_tests({"bank": table}, ALPHA).loc[("bank", "mes"), "verdict"]
    assert "0.43 times the forecast" in verdict
    assert "2.00 times in units of volatility" in verdict


def test_gaps_late_listings_and_failures_are_left_out():
    given = tables()
    given["F0"].iloc[:1500, 2:] = np.nan
    given["F1"].iloc[700:, 0] = np.nan
    given["F2"].iloc[:, 2:] = np.nan
    found = systemic_tests(given, ALPHA)
    trimmed = systemic_tests({name: table.dropna() for name, table in given.items()}, ALPHA)
    pd.testing.assert_frame_equal(found, trimmed)
    assert found.loc["F2", "verdict"].str.startswith("not tested").all()
    assert found.loc[("F0", "covar"), "days"] == (given["F0"]["return"].iloc[1500:] < VAR).sum()


def test_a_regression_is_tested_at_the_return_that_the_firm_had():
    table = tables(firms=1, covar=0.0, mes=np.nan)["F0"]
    table["covar_given"] = RHO * table["return"] + np.sqrt(1 - RHO**2) * VAR
    found = systemic_tests({"bank": table}, ALPHA).loc["bank"]
    breaches = (table["return"] < VAR) & (table["system"] < table["covar_given"])
    assert found.loc["covar", "statistic"] == breaches.sum()
    assert found.loc["mes", "verdict"] == "not tested: it needs forecasts of the MES"


def test_the_tests_and_the_monitor_load_lightly():
    code = (
        "import sys, posterisk.backtesting.systemic_verdicts, posterisk.backtesting.monitoring\n"
        "assert not {'pymc', 'pytensor', 'numba'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_fissler_and_hoga_is_hotellings_test_on_independent_days():
    rng = np.random.default_rng(0)
    differences = rng.normal(size=(20_000, 2)) @ [[1, 500], [0, 700]] + [0.03, 0]
    means = differences.mean(axis=0)
    expected = len(differences) * means @ np.linalg.solve(np.cov(differences.T), means)
    test = superiority.fissler_hoga(1 + differences, np.ones_like(differences))
    assert test.statistic == pytest.approx(expected, rel=0.15)  # the lags add noise
    assert test.pvalue == pytest.approx(np.exp(-test.statistic / 2))


def test_with_the_same_var_it_is_diebold_and_marianos_test():
    first, second = np.random.default_rng(0).exponential(size=(2, 500, 2))
    second[:, 0] = first[:, 0]
    expected = superiority.diebold_mariano(first[:, 1], second[:, 1])
    test = superiority.fissler_hoga(first, second)
    assert test == pytest.approx((expected.statistic**2, expected.pvalue))
    assert superiority.fissler_hoga(first, first) == (0, 1)


def test_fissler_and_hoga_keeps_its_size_where_losses_persist():
    rng = np.random.default_rng(0)
    shocks = rng.normal(size=(200, 2, 1001, 2))
    persistent = shocks[:, :, 1:] + 0.5 * shocks[:, :, :-1]
    assert_size([superiority.fissler_hoga(*pair).pvalue for pair in persistent])


@pytest.mark.parametrize(("by", "name"), [("covar", "CoVaR"), ("mes", "MES")])
def test_the_var_decides_first_and_the_measure_second(by, name):
    forecasts = {
        # It is so seldom in distress that its second loss is the least.
        "wide": tables(var=2 * VAR, system_var=2 * VAR),
        "small": tables(covar=0.5 * COVAR, mes=0.5 * MES),
        "right": tables(),
    }
    found = rank_systemic(forecasts, ALPHA, by)
    assert found["rank"].to_dict() == {"right": 1, "small": 2, "wide": 3}
    assert found["loss"].idxmin() == "wide"
    assert re.fullmatch(r"the first, on \d+ days of distress", found.loc["right", "verdict"])
    assert found.loc["small", "verdict"].startswith(f"worse than right by the {name}")
    assert found.loc["wide", "verdict"].startswith("worse than right by the VaR")
    against = rank_systemic(forecasts, ALPHA, by, benchmark="small")
    assert against.loc["right", "verdict"].startswith("better than small")


def test_the_losses_are_those_of_the_definition_on_the_common_cases():
    late = tables()
    late["F0"].iloc[:1000, 2:] = np.nan
    del late["F2"], late["F3"]
    found = rank_systemic({"all": tables(), "late": late}, ALPHA, "mes")
    errors = pd.DataFrame({name: (own["return"] - own["mes"]) ** 2 for name, own in late.items()})
    expected = (errors.mean(axis=1) * (late["F1"]["system"] < VAR)).mean()
    assert found["loss"].tolist() == pytest.approx([expected] * 2)
    assert found["rank"].tolist() == [1, 1]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"seed": 1}, "different returns of F0"),
        ({"mes": np.nan}, "no forecasts of the MES"),
        ({"days": 10}, "10 dates in common"),
    ],
)
def test_what_cannot_be_ranked_is_refused(other, message):
    with pytest.raises(pr.InputError, match=message):
        rank_systemic({"first": tables(), "second": tables(**other)}, ALPHA, "mes")


def test_rank_takes_backtests_of_a_system():
    returns = pr.load_dataset("markets")[["SP500", "NASDAQ", "WTI"]].iloc[-700:]
    model = pr.FilteredHistoricalSimulation()
    runs = {
        f"every {days}": pr.backtest(model, returns, 600, days, system="SP500", executor=1)
        for days in (50, 100)
    }
    tables = {name: {"WTI": run.table("WTI")} for name, run in runs.items()}
    expected = rank_systemic(tables, ALPHA, "mes")
    pd.testing.assert_frame_equal(pr.rank(runs, by="mes", firm="WTI"), expected)
    assert pr.rank(runs).attrs["by"] == "covar"
    plain = {"EWMA": pr.backtest(pr.EWMA(), returns["SP500"], 600)}
    with pytest.raises(pr.InputError, match="'EWMA' is not a backtest of a system"):
        pr.rank(runs | plain)
    with pytest.raises(pr.InputError, match="are for backtests of a system"):
        pr.rank(plain, by="mes")
    with pytest.raises(pr.InputError, match="by"):
        pr.rank(runs, by="fz0")
