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
        ({"kind": "returns", "repair": True}, "To repair.*compounding="),
        ({"kind": "rates", "repair": True}, "applies to"),
        ({"kind": "rates", "units": "percent"}, "units of the file"),
        ({"kind": "returns", "frequency": "M", "compounding": "simple"}, "units="),
    ],
)
def test_bad_options_are_refused(read, options, cause):
    with pytest.raises(pr.InputError, match=cause):
        read({"A": np.arange(100, 110)}, pd.date_range("2020", periods=10, freq="ME"), **options)


def test_rates_give_changes_in_their_own_units(read):
    rates = {"2Y": [0.02, 0, nan, -0.03, -0.01, 0.01], "10Y": [1.52, 1.56, 1.5, 1.5, 1.54, 1.6]}
    changes = read(rates, kind="rates")
    assert_allclose(changes["2Y"], [-0.02, nan, -0.03, 0.02, 0.02])
    assert changes["10Y"].tolist() == [0.04, -0.06, 0, 0.04, 0.06]
    assert read(rates, kind="rates", after_gap="drop")["2Y"].count() == 3
    assert_allclose(read(rates, kind="rates", frequency="M"), [[-0.01, 0.08]])
    bond = {"Price": [99.5, 99.1], "Yield": ["4.125%", "4.175%"]}
    assert read(bond, kind="rates")["file"].tolist() == [0.05]


def test_rates_that_are_read_as_prices_are_named(read):
    with pytest.warns(pr.DataWarning, match="'DGS10'.*kind=\"rates\""):
        read({"DGS10": [4.1, 4.2, 4.15]})
    for levels in np.linspace(0.05, -0.06, 20), [0.02, 0.01, 0, 0.01]:
        with pytest.raises(pr.InputError, match='kind="rates"'):
            read({"Bund": levels})
    assert read({"3M": [21, 22], "High Yield": [7.1, 7.2], "Rate": [1.1, 1.2]}).shape == (1, 3)


def test_the_treasury_s_yields(shared):
    path = shared / "data" / "us_par_yields.csv.gz"
    with pytest.raises(pr.InputError, match='kind="rates"'):
        pr.read_returns(path)
    with pytest.warns(pr.DataWarning, match='kind="rates"'):
        pr.read_returns(path, columns="10Y")
    changes = pr.read_returns(path, "rates", columns="10Y")["10Y"]
    assert_allclose(changes, pd.read_csv(path)["10Y"].dropna().diff()[1:], atol=1e-12)


@pytest.mark.parametrize("better", ["Adj Close", "RET"])
def test_a_mostly_empty_column_gives_way_to_a_full_close(read, better):
    closes = 100.0 + np.arange(20)
    sparse = closes if better == "Adj Close" else 1 / (closes - 1)
    with pytest.warns(pr.DataWarning, match=f"'{better}' holds few or no numbers"):
        returns = read({"Close": closes, better: np.where(closes > 114, sparse, nan)})
    assert_allclose(returns["file"], np.diff(np.log(closes)))


def test_rows_without_an_adjusted_close_are_not_lost_in_silence(read):
    with pytest.warns(pr.DataWarning, match="empty in 1 row"):
        returns = read({"Close": [10, 11, 12, 13], "Adj Close": [nan, 10, 11, 12]})
    assert_allclose(returns["file"], np.log([11 / 10, 12 / 11]))


def test_bid_and_ask_give_their_midpoint(read):
    quotes = {"Bid": [99, 100, 0, 102], "Ask": [101, 104, 103, 104], "High": [105] * 4}
    assert_allclose(read(quotes)["file"], np.log([102 / 100, 103 / 102]))


def test_prices_and_returns_side_by_side_are_told_apart(read):
    returns = np.random.default_rng(0).normal(0.002, 0.01, 50)
    prices = 100 * np.exp(returns.cumsum())
    from_r = {"price.adjusted": prices, "log_ret": returns, "sq_log_ret": returns**2}
    assert_allclose(read(from_r | {"arit_ret": np.expm1(returns)})["file"], returns[1:])
    with pytest.warns(pr.DataWarning, match="Left out.*'r'"):
        assert list(read({"A": prices, "r": returns})) == ["A"]
    with pytest.warns(pr.DataWarning, match="look like prices: 'A'"):
        read({"A": prices, "r": returns}, kind="returns")


@pytest.mark.parametrize(
    ("step", "extra", "last"), [("W-MON", 4, 104), ("W-MON", 4, 105), ("MS", 20, 105)]
)
def test_a_last_row_that_repeats_its_period_is_joined_to_it(read, step, extra, last):
    dates = pd.date_range("2020-01-01", periods=5, freq=step)
    written = dates.append(dates[-1:] + pd.Timedelta(days=extra))
    with pytest.warns(pr.DataWarning, match="repeats the (week|month)"):
        returns = read({"A": [100, 101, 102, 103, 104, last]}, written)
    assert list(returns.index) == list(dates[1:])
    assert returns["A"].iloc[-1] == pytest.approx(np.log(last / 103))


def test_a_month_of_one_day_is_named(read):
    days = pd.bdate_range("2020-01-01", "2020-06-01")
    prices = pd.Series(100.0 + np.arange(len(days)), days)
    with pytest.warns(pr.DataWarning, match="last month, dated 2020-06-30, has only 1 day"):
        read({"A": prices}, days, frequency="M")
    ends = prices.groupby(days.month).tail(1)
    with pytest.warns(pr.DataWarning, match="last month, dated 2020-06-01"):
        read({"A": ends}, ends.index)


@pytest.mark.parametrize("header", ["open_time,close,close_time", "t,close,u"])
def test_intraday_bars_in_unix_times_give_intraday_returns(tmp_path, header):
    hours = pd.date_range("2024-01-01 21:00", periods=6, freq="h")
    opens = hours.as_unit("ms").astype("int64")
    closes = 100.0 + np.arange(6)
    rows = [f"{at},{close},{at + 3_599_999}" for at, close in zip(opens, closes, strict=True)]
    (tmp_path / "coin.csv").write_text("\n".join([header, *rows]))
    returns = pr.read_returns(tmp_path / "coin.csv")
    assert list(returns.index) == list(hours[1:])
    assert_allclose(returns["coin"], np.diff(np.log(closes)))
    assert_allclose(pr.read_returns(tmp_path / "coin.csv", frequency="D"), [[np.log(105 / 102)]])


def test_intraday_and_daily_series_are_not_mixed(read):
    hours = pd.date_range("2024-01-01 22:00", periods=4, freq="h")
    with pytest.raises(pr.InputError, match="'A' has several times of day, and 'B' has not"):
        read({"A": [10, 11, 12, 13], "B": [nan, 20, nan, 21]}, hours)


@pytest.mark.parametrize("options", [{}, {"date": "Date"}])
def test_dates_that_cannot_be_read_are_named(read, options):
    with pytest.raises(pr.InputError, match=r"Row 2, column 1: 'R7\.3\.3' cannot be read as a"):
        read({"5年": [1.064, 1.092, 1.083]}, ["R7.3.3", "R7.3.4", "R7.3.5"], **options)
