import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

import posterisk as pr
from posterisk.backtesting import losses, superiority
from posterisk.backtesting.capital import basel_capital

VAR, ES = stats.norm.ppf(0.05), -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05


@pytest.fixture(scope="module")
def tables():
    """Percent returns under the true forecasts, and under two wrong ones."""
    rng = np.random.default_rng(1)
    volatility = np.exp(0.7 * np.sin(np.arange(1000) / 40))
    returns = pd.Series(volatility * rng.standard_normal(1000))
    scales = {"timid": 2.5 * volatility, "true": volatility, "bold": 0.5 * volatility}
    return {
        name: pd.DataFrame({"return": returns, "var": VAR * scale, "es": ES * scale})
        for name, scale in scales.items()
    }


def test_polars_tables_are_ranked_on_their_common_dates(tables):
    dates = pd.bdate_range("2020-01-01", periods=200, name="date")
    dated = {name: table[:200].set_axis(dates) for name, table in tables.items()}
    dated["bold"] = dated["bold"].iloc[50:]
    theirs = {name: pl.from_pandas(table.reset_index()) for name, table in dated.items()}
    pd.testing.assert_frame_equal(pr.rank(theirs, 0.05), pr.rank(dated, 0.05))


def test_the_penalty_step_by_step():
    returns = np.array([-0.03, -0.04, 0.01, -0.01, -0.05, 0.02, -0.015, -0.03])
    # Against a VaR of -0.02, clusters start on the days 0, 4 and 7.
    first, second, third = 1.01 * 1.02, 1.03, 1.01
    violation = (first * second - 1) / 4 + (first * third - 1) / 7 + (second * third - 1) / 3
    # Days 3 and 6 lose less than the VaR, and six days lose at all.
    safety = 0.01 + 0.005
    total = (0.95 * violation + 0.05 * safety) / 6

    found = losses.penalty(returns, np.full(8, -0.02), 0.05)
    assert found[:4] == pytest.approx((total, violation, safety, 3))
    assert found.daily[[2, 3, 5]] == pytest.approx([0, 0.05 * 0.01 / 6, 0])


@pytest.mark.parametrize(("returns", "clusters"), [([-0.5] * 4000, 1), ([0.01] * 9, 0)])
def test_the_penalty_needs_two_clusters(returns, clusters):
    found = losses.penalty(np.array(returns), np.full(len(returns), -0.02), 0.05)
    assert found[:4] == (0, 0, 0, clusters)


def test_the_losses_by_hand():
    returns, var, es = np.array([-3.0, 1.0]), np.full(2, -2.0), np.full(2, -2.5)
    assert losses.lopez(returns, var) == pytest.approx([2, 0])
    assert losses.blanco_ihle(returns, var) == pytest.approx([0.5, 0])
    assert losses.blanco_ihle(returns, var, es) == pytest.approx([0.25, 0])
    assert losses.pinball(returns, var, 0.05) == pytest.approx([0.95, 0.15])
    calm = 0.8 + np.log(2.5) - 1
    assert losses.fz0(returns, var, es, 0.05) == pytest.approx([8 + calm, calm])


def test_fz0_is_least_at_the_truth():
    returns = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    factors = [(1, 1), (0.95, 1), (1.05, 1), (1, 0.95), (1, 1.05)]
    assert np.argmin([losses.fz0(returns, VAR * v, ES * e, 0.05).mean() for v, e in factors]) == 0


def test_diebold_mariano_allows_for_autocorrelation():
    shocks = np.random.default_rng(2).standard_normal(20_001)
    difference = 0.02 + shocks[1:] + shocks[:-1]
    peer = sm.OLS(difference, np.ones(20_000)).fit(cov_type="HAC", cov_kwds={"maxlags": 30})
    found = superiority.diebold_mariano(difference, np.zeros(20_000))
    assert found.statistic == pytest.approx(peer.tvalues[0], rel=0.05)


def test_predictive_ability_is_a_sign_test():
    daily = np.array([[2.0, 1.0]] * 9 + [[0.0, 3.0]] + [[0.0, 0.0]] * 20)
    counts, pvalues = superiority.predictive_ability(daily)
    assert counts.tolist() == [9, 1]
    assert pvalues == pytest.approx([11 / 1024, 1023 / 1024])
    z, pvalues = superiority.standardised_ability(daily)
    assert z == pytest.approx([4 / 2.5**0.5, -4 / 2.5**0.5])
    assert 2 * pvalues[0] == pytest.approx(stats.chisquare([9, 1]).pvalue)


def test_a_benchmark_takes_the_place_of_the_best(tables):
    usual, found = pr.rank(tables, 0.05), pr.rank(tables, 0.05, benchmark="bold")
    assert found.loc["true", "dm_statistic"] == pytest.approx(-usual.loc["bold", "dm_statistic"])
    assert found.loc["bold", ["dm_statistic", "dm_pvalue"]].tolist() == [0, 1]
    assert found.loc["true", "verdict"].endswith("better than bold")
    assert "the benchmark, which some model beats" in found.loc["bold", "verdict"]
    changed = ["dm_statistic", "dm_pvalue", "verdict"]
    pd.testing.assert_frame_equal(found.drop(columns=changed), usual.drop(columns=changed))
    assert ((found["penalty_z"] > 3) == (found["penalty_pvalue"] < 0.001)).all()


@pytest.mark.parametrize("by", ["pinball", "fz0"])
def test_the_true_forecasts_win(tables, by):
    found = pr.rank(tables, 0.05, by=by)
    assert found.index[0] == "true"
    assert found["in_mcs"].tolist() == [True, False, False]
    for column in ("dm_pvalue", "reality_check_pvalue"):
        assert (found[column] < 0.01).tolist() == [False, True, True]
    assert found["penalty_ratio"].sum() == pytest.approx(1)


def test_the_penalty_is_of_decimal_returns_in_any_units(tables):
    decimal = {name: table / 100 for name, table in tables.items()}
    expected = losses.penalty(*decimal["bold"][["return", "var"]].to_numpy().T, 0.05).total
    for each in (tables, decimal):
        found = pr.rank(each, 0.05, by="penalty")
        assert found.loc["bold", "penalty"] == pytest.approx(expected)
        assert found["penalty"].is_monotonic_increasing
    with pytest.warns(pr.DataWarning, match="give units"):
        pr.rank({"true": tables["true"] / 10}, 0.05)


def test_twins_tie_and_only_common_days_count(tables):
    late = tables["true"].iloc[100:].copy()
    late.loc[500, "var"] = np.nan
    with pytest.warns(pr.DataWarning, match="'late' has no forecast on 1 days"):
        found = pr.rank({"bold": tables["bold"], "true": tables["true"], "late": late}, 0.05)
    assert found["rank"].tolist() == [1, 1, 3]
    assert found["mcs_pvalue"].tolist()[:2] == [1, 1]
    assert (found["days"] == 899).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: [t], {}, "dict"),
        (lambda t: {"a": t["var"]}, {}, "must be a Backtest"),
        (lambda t: {"a": t, "b": t / 100}, {}, "different returns"),
        (lambda t: {"a": t[:500], "b": t[500:]}, {}, "0 dates in common"),
        (lambda t: {"a": -t}, {}, "wrong sign"),
        (lambda t: {"EWMA": t}, {"benchmark": "EMWA"}, "Did you mean 'EWMA'"),
        (lambda t: {"a": t}, {"by": "log_score"}, "no finite log_score"),
        (lambda t: {"a": t}, {"units": "decimal"}, "implausible"),
    ],
)
def test_bad_input(tables, change, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.rank(change(tables["true"]), 0.05, **options)


def test_capital_by_hand():
    returns, var = pd.Series(np.zeros(400)), pd.Series(np.full(400, -2.0))
    returns[10:18] = -3
    var[18:21] = np.nan  # which makes 11 in all
    var[399] = -20
    table = basel_capital(returns, var, 1.2 * var)
    assert table.loc[10:21, "breaches"].tolist() == list(range(12))
    multipliers = [3, 3, 3, 3, 3, 3.4, 3.5, 3.65, 3.75, 3.85, 4, 4]
    assert table.loc[10:21, "capital"].tolist() == pytest.approx(np.multiply(multipliers, 40**0.5))
    assert table.loc[10:21, "zone"].tolist() == ["green"] * 5 + ["amber"] * 5 + ["red"] * 2
    assert table.loc[[260, 261, 271], "breaches"].tolist() == [11, 10, 0]
    last = table.loc[399, ["mean_60_days", "capital", "es_10_days"]] / 10**0.5
    assert last.tolist() == pytest.approx([(59 * 2 + 20) / 60, 20, 24])


def test_capital_and_the_traffic_light_count_the_same_days_across_a_halt():
    returns, var = pd.Series(np.tile([0.1, -0.1], 200)), pd.Series(np.full(400, -2.0))
    returns[[48, 49, 50, 60, 70, 80, 90]] = -3
    returns[200:300] = var[250:255] = np.nan
    last = basel_capital(returns, var, 1.2 * var).loc[399]
    assert last[["days", "breaches", "zone", "multiplier"]].tolist() == [250, 6, "amber", 3.5]
    assert pr.evaluate(returns[:399], var[:399]).loc["traffic_light", "statistic"] == 6
    assert basel_capital(returns, var, var).loc[[200, 300, 301], "days"].tolist() == [200, 200, 201]


@pytest.fixture(scope="module")
def breached():
    """A backtest of 200 days, with a breach on every tenth from day 100 to day 210."""
    returns = pd.Series(np.tile([1.0, -1.0], 150))
    returns[100:220:10] = -6
    return pr.backtest(pr.EWMA(), returns, window=100)


def test_today_s_capital_by_hand(breached):
    table = breached.capital("frtb", es=pd.Series({100: -10.0, 299: -70.0}))
    multipliers = [1.5] * 5 + [1.7, 1.76, 1.83, 1.88, 1.92, 2, 2]
    assert table.loc[100:210:10, "capital"].tolist() == pytest.approx(np.multiply(multipliers, 10))
    assert table.loc[299, ["mean_60_days", "capital"]].tolist() == pytest.approx([11, 70])
    assert (table.columns.name, breached.capital().columns.name) == ("Basel FRTB", "Basel 1996")
    assert breached.capital("frtb", np.full(200, -10.0))["capital"].iloc[-1] == 20


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rule": "frtb"}, "ES of ten-day returns"),
        ({"es": np.full(200, -10.0)}, "go together"),
        ({"rule": "2019"}, "Unknown rule"),
        ({"rule": "frtb", "es": pd.Series({5: -10.0})}, "days that the backtest forecasts"),
        *(({"rule": "frtb", "es": np.full(200, es)}, "sign, units") for es in (10, -0.1, -1000)),
    ],
)
def test_today_s_capital_needs_a_fitting_shortfall(breached, options, cause):
    with pytest.raises(pr.InputError, match=cause):
        breached.capital(**options)
