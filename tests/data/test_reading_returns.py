"""From prices to returns: gaps, zeros, splits, references and frequency."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import posterisk as pr


@pytest.fixture
def read(tmp_path):
    def read(table, dates=None, **options):
        frame = pd.DataFrame(table)
        days = pd.bdate_range("2020-01-06", periods=len(frame)) if dates is None else dates
        frame.set_axis(days).to_csv(tmp_path / "file.csv", index_label="Date")
        return pr.read_returns(tmp_path / "file.csv", **options)

    return read


def test_empty_rows_go_and_a_gap_is_bridged_or_dropped(read):
    prices = {"A": [10, 11, nan, nan, 12, 13], "B": [nan, 20, nan, 21, 22, nan]}
    kept = read(prices, compounding="simple")
    assert list(kept.index.day) == [7, 9, 10, 13]
    assert_allclose(kept, [[0.1, nan], [nan, 0.05], [1 / 11, 1 / 21], [1 / 12, nan]])
    kept.loc["2020-01-10", "A"] = nan
    assert_allclose(read(prices, after_gap="drop", units="percent"), 100 * np.log1p(kept))


def test_a_return_over_more_than_five_periods_is_named(read):
    def halted(days):
        return {"A": [10, *[nan] * days, 11], "B": 20 + np.arange(days + 2) / 10}

    read(halted(4))
    with pytest.warns(pr.DataWarning, match="five periods.*'A' on 2020-01-14"):
        assert read(halted(5))["A"].iloc[-1] == pytest.approx(np.log(1.1))


def test_a_halt_that_leaves_no_rows_is_named_too(read):
    dates = pd.to_datetime(["2020-01-06", "2020-01-07", "2020-01-08", "2020-06-01"])
    with pytest.warns(pr.DataWarning, match="'A' on 2020-06-01"):
        read({"A": [10, 11, 12, 13]}, dates)


def test_a_price_that_stays_at_zero_ends_the_series(read):
    with pytest.warns(pr.DataWarning, match="'A' falls to zero on 2020-01-08"):
        returns = read({"A": [10, 9, 0, nan, 0], "B": [20, 21, 22, 21, 20]})
    assert_allclose(returns["A"], [np.log(0.9), nan, nan, nan])


@pytest.mark.parametrize("price", [0, -37.63])
def test_other_prices_must_be_positive(read, price):
    with pytest.raises(pr.InputError, match=f"'A' has the price {price} on 2020-01-08"):
        read({"A": [20, 19, price, *[18] * 10]})


@pytest.mark.parametrize("ratio", [1 / 2, 2 / 3, 1 / 7, 10])
def test_a_split_is_named_and_kept(read, ratio):
    prices = np.array([100, 101, 100, 101 * ratio, 100 * ratio])
    with pytest.warns(pr.DataWarning, match="'A' on 2020-01-09 .* unadjusted split"):
        assert_allclose(read({"A": prices})["A"], np.diff(np.log(prices)))


def test_a_crash_is_no_split(read):
    assert read({"A": [100, 101, 100, 75, 76, 45]}).shape == (5, 1)


@pytest.mark.parametrize(("low", "high"), [(1000, 1500), (0.98, 1.02)])
def test_volumes_and_gross_returns_are_doubted(read, low, high):
    with pytest.warns(pr.DataWarning, match="unlike a price"):
        read({"A": np.random.default_rng(0).uniform(low, high, 200).round(4)})


def test_returns_are_taken_against_the_reference_price(read):
    table = {"Close": [100, 104, 51, 52], "Adj Close": [50, 52, 51, 52], "Ref": [98, 100, 52, 51]}
    returns = read(table, reference="ref")["file"]
    assert_allclose(returns, np.log([100 / 98, 104 / 100, 51 / 52, 52 / 51]))
    with pytest.warns(pr.DataWarning, match="no reference price for 'file' on 2020-01-07"):
        lacking = read({"Close": table["Close"], "Ref": [0, 0, 52, 51]}, reference="Ref")
    assert_allclose(lacking["file"], returns[1:])


def test_prices_and_returns_are_not_taken_for_each_other(read):
    returns = np.random.default_rng(0).normal(0, 1, 50).round(2)
    prices = 100 + returns.cumsum()
    with pytest.raises(pr.InputError, match='kind="returns"'):
        read({"A": returns})
    with pytest.raises(pr.InputError, match='kind="prices"'):
        read({"A": prices}, kind="returns")
    assert_allclose(read({"A": returns}, kind="returns")["A"], returns)
    assert_allclose(read({"Close": prices, "Return": returns}, kind="returns")["file"], returns)
    assert_allclose(read({"A": prices}, kind="values")["A"], prices)


def test_tehran_weeks_are_missing_only_where_nothing_traded(read):
    dates = pd.bdate_range("2020-01-04", periods=20, freq="C", weekmask="Sat Sun Mon Tue Wed")
    a = 100.0 + np.arange(20)
    b = np.where(np.isin(np.arange(20), [4, 5, 6, 7, 8, 9, 14]), nan, a)
    weeks = read({"A": a, "B": b}, dates, frequency="W", week_ends="Wednesday")
    assert list(weeks.index) == list(dates[4::5])
    assert_allclose(np.exp(weeks["A"]), [104 / 100, 109 / 104, 114 / 109, 119 / 114])
    assert_allclose(np.exp(weeks["B"]), [103 / 100, nan, 113 / 103, 119 / 113])
    dropped = read({"A": a, "B": b}, dates, frequency="W", week_ends="WED", after_gap="drop")
    assert_allclose(np.exp(dropped["B"]), [103 / 100, nan, nan, 119 / 113])


def test_months_compound(read):
    dates = pd.to_datetime(["2020-01-30", "2020-01-31", "2020-02-03", "2020-02-27"])
    months = read({"A": [100, 110, 99, 121]}, dates, frequency="M", compounding="simple")
    assert list(months.index) == list(pd.to_datetime(["2020-01-31", "2020-02-29"]))
    assert_allclose(months["A"], [0.1, 0.1])
    table, options = {"A": [10, 10, -50, 20]}, {"kind": "returns", "frequency": "M"}
    assert_allclose(read(table, dates, **options, compounding="log")["A"], [20, -30])
    simple = read(table, dates, **options, compounding="simple", units="percent")
    assert_allclose(simple["A"], [21, -40])
    assert_allclose(read(table, dates, kind="values", frequency="M")["A"], [10, 20])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "price"}, "kind="),
        ({"frequency": "Q"}, "frequency="),
        ({"frequency": "W"}, "days apart"),
        ({"week_ends": "T"}, "no weekday"),
        ({"encoding": "klingon"}, "not known"),
        ({"separator": ";;"}, "one character"),
        ({"price": "Shut"}, "one of 'Date', 'A'"),
        ({"kind": "returns", "reference": "A"}, "prices"),
        ({"kind": "returns", "frequency": "M"}, "compounding="),
        ({"kind": "returns", "frequency": "M", "compounding": "simple"}, "units="),
    ],
)
def test_bad_options_are_refused(read, options, cause):
    with pytest.raises(pr.InputError, match=cause):
        read({"A": np.arange(100, 110)}, pd.date_range("2020", periods=10, freq="ME"), **options)
