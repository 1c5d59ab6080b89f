"""Portfolios of a stock and a coin, which trades at the weekend too."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting.plan import Plan

HALVES = {"stock": 0.5, "coin": 0.5}
RUN = {"window": 200, "refit_every": 100, "weights": HALVES, "executor": 1, "seed": 1}
SATURDAY, SUNDAY, MONDAY = pd.date_range("2024-08-03", periods=3)


def market(days=229):
    dates = pd.date_range("2024-01-01", periods=days)
    values = np.random.default_rng(2).normal(0, [1, 3], (days, 2))
    returns = pd.DataFrame(values, dates, list(HALVES))
    returns.loc[dates.day_of_week >= 5, "stock"] = np.nan
    return returns


@pytest.mark.parametrize("model", [pr.EWMA(), pr.GARCH(), pr.DCC()], ids=repr)
@pytest.mark.parametrize("dated", [False, True])
def test_a_crash_on_saturday_is_mondays_breach_and_is_not_foreseen(model, dated, given):
    calm = market()
    crashed = calm.copy()
    crashed.loc[SATURDAY, "coin"] = -35
    weights = pd.DataFrame(HALVES, calm.index)
    weights.loc[SATURDAY, "coin"] = 0.6 if dated else 0.5
    run = RUN | {"weights": weights if dated else HALVES}
    before = pr.backtest(model, calm, **run)
    with pr.trust("prices"):
        after = pr.backtest(model, crashed, **run)
    profit = (weights * crashed).sum(axis=1)
    assert after.returns[MONDAY] == pytest.approx(profit[SATURDAY:MONDAY].sum())
    assert after.returns.sum() == pytest.approx(profit.iloc[200:].sum())
    assert after.returns[SATURDAY:SUNDAY].isna().all()
    assert MONDAY in after.breaches().index
    assert after.table()["var"][:MONDAY].equals(before.table()["var"][:MONDAY])
    assert "On 8 days a market was closed" in repr(after)


def test_mondays_forecast_spans_the_weekend():
    """The variance is (1 + 9) / 4 on a weekday, and (1 + 3 × 9) / 4 from Friday to Monday."""
    run = RUN | {"window": 2800, "expanding": True}
    volatility = pr.backtest(pr.VarianceCovariance(), market(2810), **run).scores["volatility"]
    by_day = volatility.groupby(volatility.index.day_of_week).mean()
    # Three standard errors of a scale that is estimated from 400 Mondays, and 1600 other days.
    assert by_day[0] == pytest.approx(7**0.5, rel=0.12)
    assert by_day[2] == pytest.approx(2.5**0.5, rel=0.06)


def test_a_hedge_that_catches_up_on_monday_is_not_widened():
    returns = market(2810)
    fund = returns["coin"].cumsum()[returns["stock"].notna()].diff()
    returns["stock"] += fund
    run = RUN | {"window": 2800, "weights": {"stock": -1, "coin": 1}}
    volatility = pr.backtest(pr.VarianceCovariance(), returns, **run).scores["volatility"]
    np.testing.assert_allclose(volatility, 1, rtol=0.12)


@pytest.mark.parametrize(("model", "paths"), [(pr.HistoricalSimulation(), None), (pr.DCC(), 1000)])
def test_a_horizon_counts_the_days_on_which_all_markets_open(model, paths, given):
    returns = market()
    result = pr.backtest(model, returns, **RUN, horizon=5, paths=paths)
    assert (result.returns.index.day_of_week < 5).all()
    week = returns.loc[SATURDAY : SATURDAY + pd.Timedelta(days=6)].sum().mean()
    assert result.returns[MONDAY] == pytest.approx(week)
    assert result.daily_returns[MONDAY] == pytest.approx(returns[SATURDAY:MONDAY].sum().mean())


def test_windows_kept_without_the_weekends_are_computed_again(tmp_path, monkeypatch):
    run = RUN | {"checkpoint": tmp_path}
    windows = Plan.windows

    def as_released(plan, seed):
        return [
            replace(each, carried=False, widths=9 * each.widths) for each in windows(plan, seed)
        ]

    with monkeypatch.context() as patch:
        patch.setattr(Plan, "windows", as_released)
        pr.backtest(pr.EWMA(), market(), **run)
    with pytest.warns(pr.DataWarning, match="computed again"):
        resumed = pr.backtest(pr.EWMA(), market(), **run)
    expected = pr.backtest(pr.EWMA(), market(), **RUN).table()
    pd.testing.assert_frame_equal(resumed.table(), expected)
    pd.testing.assert_frame_equal(pr.backtest(pr.EWMA(), market(), **run).table(), expected)


def test_a_bad_price_is_warned_of_once_for_all_the_windows(given):
    returns = market()["coin"] / 3
    returns.iloc[190:192] = -29, 29
    with pytest.warns(pr.DataWarning, match="2024-07-09") as caught:
        pr.backtest(pr.GARCH(), returns, 200, 10, executor=1)
    assert len(caught) == 1


@pytest.mark.parametrize(("step", "words"), [("W", "7 days"), ("2B", "days"), ("h", "60 minutes")])
def test_capital_needs_daily_returns(step, words):
    returns = market()["coin"]
    assert len(pr.backtest(pr.EWMA(), returns, 200).capital()) == 29
    other = returns.set_axis(pd.date_range("2020", periods=229, freq=step))
    with pytest.raises(pr.InputError, match=f"{words} apart"):
        pr.backtest(pr.EWMA(), other, 200).capital()
