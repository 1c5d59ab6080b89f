"""Backtests of a book, against its profit by hand and the same forecasts by other ways."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

RUN = {"window": 100, "refit_every": 6, "seed": 1, "executor": 1}
IN_PERCENT = RUN | {"units": "percent"}


@pytest.fixture
def returns(stocks):
    return stocks[["BAC", "GE", "XOM"]].iloc[-110:].copy()


@pytest.fixture
def amounts(returns):
    """At each close from the one before the first day to forecast. GE is never held."""
    values = np.random.default_rng(0).uniform(2e5, 1e6, (10, 3)) * [1, 0, -1]
    return pd.DataFrame(values, returns.index[99:109], returns.columns)


@pytest.mark.parametrize("model", [pr.DCC(), pr.GARCH(), pr.HistoricalSimulation()], ids=str)
def test_a_day_is_scored_by_what_the_close_before_held(model, given, returns, amounts):
    returns.iloc[103, 1] = np.nan
    result = pr.backtest(model, returns, **IN_PERCENT, book=amounts)
    made = amounts.to_numpy() * np.expm1(returns.iloc[100:].fillna(0) / 100)
    np.testing.assert_allclose(result.returns, made.sum(axis=1))
    assert result.table()["var"].between(-3e5, -1e4).all()
    assert "on P&L" in repr(result)


def test_historical_simulation_revalues_the_past_under_each_days_book(returns, amounts):
    model = pr.HistoricalSimulation()
    table = pr.backtest(model, returns, **IN_PERCENT, book=amounts).table()
    for day in (0, 4, 9):
        past = np.expm1(returns / 100) @ amounts.iloc[day]
        pd.testing.assert_series_equal(
            table.iloc[day], pr.backtest(model, past, **RUN).table().iloc[day]
        )


@pytest.mark.parametrize("horizon", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_sensitivities_are_weights(given, returns, horizon):
    weights = {"BAC": 800.0, "XOM": -500.0}
    book = {name: {"sensitivity": size} for name, size in weights.items()}
    ours = pr.backtest(pr.DCC(), returns, **RUN, horizon=horizon, book=book).table()
    theirs = pr.backtest(pr.DCC(), returns, **RUN, horizon=horizon, weights=weights).table()
    np.testing.assert_allclose(ours["return"], theirs["return"])
    # One day is matched to the exact law, to within half of one path in 20. Several are simulated
    # twice, each time with a standard error of 0.7%.
    np.testing.assert_allclose(ours["var"], theirs["var"], rtol=0.01 if horizon == 1 else 0.04)


def test_a_short_position_loses_what_the_upper_tail_gains_and_capital_is_money(given, returns):
    one = returns[["BAC"]]
    result = pr.backtest(pr.GARCH(), one, **IN_PERCENT, book={"BAC": -1e6})
    rise = pr.backtest(pr.GARCH(), one, **RUN, tail="upper").table()["var"]
    loss = 1e6 * np.expm1(rise / 100)
    np.testing.assert_allclose(-result.table()["var"], loss, rtol=0.01)  # half of one path in 20
    charge = 3 * np.sqrt(10) * loss.expanding().mean()
    np.testing.assert_allclose(result.capital()["capital"], charge, rtol=0.01)


def test_later_positions_and_returns_change_no_earlier_forecast(given, returns, amounts):
    first = pr.backtest(pr.DCC(), returns, **IN_PERCENT, book=amounts).table()
    amounts.iloc[4:] *= 5  # from the close of the fourth day that is forecast
    returns.iloc[103:] *= 2
    second = pr.backtest(pr.DCC(), returns, **IN_PERCENT, book=amounts).table()
    pd.testing.assert_frame_equal(first.iloc[:4, 1:], second.iloc[:4, 1:])
    assert (second["var"] < 3 * first["var"]).iloc[4:].all()


def test_a_holiday_is_carried_into_the_next_day(given, returns):
    returns.iloc[104, 0] = np.nan
    book = pd.Series({"BAC": 1e6, "XOM": -1e6})
    result = pr.backtest(pr.DCC(), returns, **IN_PERCENT, book=book)
    both_days = np.expm1(returns.iloc[104:106].sum() / 100)[book.index] @ book
    assert np.isnan(result.returns.iloc[4])
    assert result.returns.iloc[5] == pytest.approx(both_days)


def test_a_day_without_positions_has_no_risk_and_is_not_scored(returns, amounts):
    whole = pr.backtest(pr.EWMA(), returns, **IN_PERCENT, book=amounts).table()
    amounts.iloc[[0, 4]] = 0
    table = pr.backtest(pr.EWMA(), returns, **IN_PERCENT, book=amounts).table()
    assert list(np.flatnonzero(table["return"].isna())) == [0, 4]
    assert list(np.flatnonzero(table["var"] == 0)) == [0, 4]
    pd.testing.assert_frame_equal(table.dropna(), whole.loc[table.dropna().index])


def test_a_checkpoint_knows_its_book(returns, tmp_path):
    asked = IN_PERCENT | {"checkpoint": tmp_path}
    first = pr.backtest(pr.EWMA(), returns, **asked, book={"BAC": 1e6})
    again = pr.backtest(pr.EWMA(), returns, **asked, book={"BAC": 1e6})
    pd.testing.assert_frame_equal(first.table(), again.table())
    with pytest.raises(pr.InputError, match="differs in book"):
        pr.backtest(pr.EWMA(), returns, **asked, book={"BAC": 2e6})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"book": {"BAC": 1}}, "Say which units"),
        ({"book": {"BAC": 1}, "units": "decimal"}, "percent"),
        ({"book": {"BCA": 1}, "units": "percent"}, "no series 'BCA'"),
        ({"book": {"BAC": 0}, "units": "percent"}, "holds nothing"),
        ({"book": {"BAC": 1}, "weights": {"BAC": 1}}, "Leave weights"),
        ({"weights": {"BAC": 1}, "units": "percent"}, "Give book="),
    ],
)
def test_bad_input_is_named(returns, options, words):
    with pytest.raises(pr.InputError, match=words):
        pr.backtest(pr.EWMA(), returns, **RUN, **options)


def test_positions_must_be_known_by_the_first_day(returns, amounts):
    with pytest.raises(pr.InputError, match="first positions are of the close"):
        pr.backtest(pr.EWMA(), returns, **IN_PERCENT, book=amounts.iloc[1:])
