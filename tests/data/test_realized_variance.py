"""Bars from files, the measures made of them, and the checks on a measure."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.data.measures import as_measures, warn_of_measures

DATES = pd.bdate_range("2020-01-06", periods=4, name="Date")
BARS = pd.DataFrame(
    {
        "Open": [100.5, 101.5, 102.5, 101.0],
        "High": [102.0, 104.0, 103.5, 102.5],
        "Low": [99.5, 100.5, 100.0, 100.5],
        "Close": [101.0, 103.0, 100.5, 102.0],
    },
    DATES,
)
PARKINSON = np.log(BARS["High"] / BARS["Low"]) ** 2 / 2.772589
GARMAN_KLASS = 1.386294 * PARKINSON - 0.386294 * np.log(BARS["Close"] / BARS["Open"]) ** 2


def read(table, tmp_path, csv=None, **options):
    table.to_csv(tmp_path / "A.csv", **csv or {})
    return pr.read_bars(tmp_path / "A.csv", **options)


def test_the_measures_of_bars_are_the_published_formulas():
    np.testing.assert_allclose(pr.realized_variance(BARS), GARMAN_KLASS, 1e-5)
    np.testing.assert_allclose(pr.realized_variance(BARS, "parkinson"), PARKINSON, 1e-5)
    fields = {name.lower(): BARS[[name]].set_axis(["A"], axis=1) for name in BARS}
    for table in (fields, pd.concat(fields, axis=1), pd.concat({"A": BARS}, axis=1)):
        np.testing.assert_allclose(pr.realized_variance(table)["A"], GARMAN_KLASS, 1e-5)


def test_intraday_prices_give_the_days_variance_without_the_night():
    rng = np.random.default_rng(0)
    days = pd.bdate_range("2020-01-06", periods=200)
    minutes = pd.timedelta_range("9h30min", "16h", freq="1min")
    steps = 0.01 / np.sqrt(390) * rng.normal(size=(len(days), len(minutes)))
    steps[:, 0] = rng.normal(0, 0.05, len(days))
    logs = steps.cumsum().reshape(steps.shape)
    prices = pd.Series(np.exp(logs).ravel(), np.add.outer(days.values, minutes.values).ravel())
    found = pr.realized_variance(prices.tz_localize("Asia/Tokyo"))
    np.testing.assert_allclose(found, (np.diff(logs[:, ::5]) ** 2).sum(axis=1))
    assert found.index.tz_localize(None).equals(days)
    assert abs(found.mean() - 1e-4) < 4 * stats.sem(found)
    np.testing.assert_allclose(pr.realized_variance(prices, every=None), (steps[:, 1:] ** 2).sum(1))
    with pytest.raises(pr.InputError, match="no part of a day"):
        pr.realized_variance(prices, every="soon")
    with pytest.raises(pr.InputError, match="one price a day"):
        pr.realized_variance(BARS["Close"])


def test_an_open_that_repeats_the_last_close_or_lies_outside_is_ignored():
    bars = BARS.assign(Open=[90.0, 101.0, 103.0, 100.5])
    np.testing.assert_allclose(pr.realized_variance(bars), PARKINSON, 1e-5)


def test_an_adjusted_close_is_not_set_against_raw_highs_and_lows():
    bars = BARS[["High", "Low"]].assign(**{"Adj Close": 0.98 * BARS["Close"]})
    np.testing.assert_allclose(pr.realized_variance(bars), PARKINSON, 1e-5)


def test_inconsistent_bars_are_gaps_and_a_near_close_widens_the_range():
    bars = BARS.drop(columns="Open")
    bars.iloc[0] = [99.0, 102.0, 101.0]
    bars.iloc[1] = [104.0, 100.5, 51.5]
    bars.iloc[2] = [103.5, 100.0, 99.5]
    bars.iloc[3] = 102.0
    with pytest.warns(pr.DataWarning, match="gaps: 2020-01-06, 2020-01-07"):
        found = pr.realized_variance(bars)
    np.testing.assert_allclose(
        found, [np.nan, np.nan, np.log(103.5 / 99.5) ** 2 / 2.772589, 0], 1e-5
    )


def test_a_run_of_bars_without_wicks_is_a_gap_from_the_third_on():
    ends = BARS[["Open", "Close"]]
    found = pr.realized_variance(BARS.assign(High=ends.max(axis=1), Low=ends.min(axis=1)))
    assert found.isna().tolist() == [False, False, True, True]


def test_a_bar_is_adjusted_with_its_close(tmp_path):
    split = BARS.mul([2, 2, 1, 1], axis=0).assign(**{"Adj Close": BARS["Close"]})
    np.testing.assert_allclose(read(split, tmp_path), BARS)
    with pytest.warns(pr.DataWarning, match="is adjusted, and the highs and lows are not"):
        bars = read(split.drop(columns="Close"), tmp_path)
    np.testing.assert_allclose(pr.realized_variance(bars)["A"], PARKINSON, 1e-5)


def test_a_repaired_split_carries_over_to_the_bars(tmp_path):
    close = 100 * np.exp(np.random.default_rng(0).normal(0, 0.005, 60).cumsum())
    bars = pd.DataFrame(np.outer(close, [1.001, 1.01, 0.99, 1]), columns=BARS.columns)
    bars.index = pd.bdate_range("2020-01-06", periods=60, name="Date")
    with pytest.warns(pr.DataWarning, match="Repaired 1"):
        found = read(bars.mul(np.repeat([4, 1], 30), axis=0), tmp_path, repair=True)
    np.testing.assert_allclose(found, bars)


@pytest.mark.parametrize(
    ("table", "csv"),
    [
        (BARS.iloc[::-1, ::-1], {}),
        (
            BARS.set_axis(["Eröffnung", "Hoch", "Tief", "Schluss"], axis=1),
            {"sep": ";", "decimal": ","},
        ),
        (
            BARS.set_axis(["FIRST", "HIGH", "LOW", "CLOSE"], axis=1).assign(
                OPEN=BARS["Close"].shift()
            ),
            {},
        ),
        (BARS.add_prefix("A."), {}),
        (pd.concat({"A": BARS, "B": 2 * BARS}, axis=1).swaplevel(axis=1), {}),
        (pd.concat([BARS.assign(Symbol="A"), (2 * BARS).assign(Symbol="B")]), {}),
    ],
)
def test_bars_are_read_in_any_layout(table, csv, tmp_path):
    np.testing.assert_allclose(read(table, tmp_path, csv)["A"], BARS)


def test_a_longer_period_has_the_highest_high_and_the_lowest_low(tmp_path):
    hourly = BARS.set_axis(pd.date_range("2020-01-06 10:00", periods=4, freq="h", name="Date"))
    two_days = pd.concat([hourly, hourly.shift(freq="D")])
    np.testing.assert_allclose(
        read(two_days, tmp_path, frequency="D"), [[100.5, 104, 99.5, 102]] * 2
    )
    two_weeks = pd.concat([BARS, BARS.shift(7, "D")])
    weekly = read(two_weeks, tmp_path, frequency="W")
    np.testing.assert_allclose(weekly, [[100.5, 104, 99.5, 102]] * 2)
    assert weekly.index.equals(pr.read_returns(tmp_path / "A.csv", frequency="W").index)


def test_a_file_without_highs_and_lows_is_refused(tmp_path):
    with pytest.raises(pr.InputError, match="no series has both highs and lows"):
        read(BARS[["Close"]], tmp_path)


@pytest.mark.parametrize(
    "name",
    ["infomoney_decimal_comma", "metatrader4_EURUSD", "stooq_polish_spx", "yahoo_old_null_N225"],
)
def test_downloaded_bars_have_the_readers_returns_and_hold_their_closes(name, shared):
    path = shared / "files" / f"{name}.csv"
    bars = pr.read_bars(path)[name]
    np.testing.assert_allclose(
        np.log(bars["close"]).diff()[1:], pr.read_returns(path)[name], atol=1e-12
    )
    assert bars["close"].between(0.9999 * bars["low"], 1.0001 * bars["high"]).all()


def test_daily_measures_match_returns_by_their_day():
    returns = pd.DataFrame(
        {"A": 1.0}, (DATES + pd.Timedelta("16h")).tz_localize("America/New_York")
    )
    np.testing.assert_array_equal(
        as_measures(PARKINSON[1:], returns)["A"], [np.nan, *PARKINSON[1:]]
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x, r: x, None),
        (lambda x, r: x.shift(), "had been lagged"),
        (lambda x, r: x.shift(-1), "would see its own day"),
        (lambda x, r: x**0.5, "square it"),
        (lambda x, r: r**2, "only repeats"),
        (lambda x, r: x.sample(frac=1, random_state=0).set_axis(x.index), "hardly moves"),
    ],
)
def test_a_measure_that_would_mislead_is_warned_of(fault, message):
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(2000, 6)) * np.exp(np.sin(np.arange(2000) / 50) / 2)[:, None]
    returns = pd.DataFrame({"A": steps.sum(axis=1)})
    measure = pd.DataFrame({"A": (steps**2).sum(axis=1)})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warn_of_measures(fault(measure, returns), returns)
    assert [message in str(each.message) for each in caught] == ([True] if message else [])
