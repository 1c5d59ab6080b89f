"""Vendors' total returns, codes and columns of dates. The files in vendors/ are made up."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose

import posterisk as pr

FILES = Path(__file__).with_name("vendors")
CRSP = pd.read_csv(FILES / "crsp.csv")
DAYS = pd.bdate_range("2023-03-01", "2023-03-10")
CLOSES = np.array([12.31, 12.44, 12.28, 12.52, 12.61, 12.47, 12.39, 12.58])


@pytest.fixture
def read(tmp_path):
    def read(table, **options):
        pd.DataFrame(table).to_csv(tmp_path / "file.csv", index=False)
        return pr.read_returns(tmp_path / "file.csv", **options)

    return read


def check(returns, name):
    assert (list(returns), list(returns.index)) == ([name], list(DAYS[1:]))
    assert_allclose(returns[name], np.diff(np.log(CLOSES)))


@pytest.mark.parametrize(
    ("file", "name"), [("bloomberg", "bloomberg"), ("csmar", "600999"), ("nse", "ACME")]
)
def test_one_series_from_the_close_on_local_days(file, name):
    check(pr.read_returns(FILES / f"{file}.csv"), name)


@pytest.mark.parametrize("written", [lambda r: r, lambda r: 100 * r, np.log1p])
@pytest.mark.parametrize("name", ["RET", "Total Return"])
def test_the_total_return_is_preferred_to_a_price_that_splits(read, written, name):
    table = CRSP.drop(columns="RET").assign(**{name: written(CRSP["RET"])})
    assert_allclose(read(table, compounding="simple")["90001"], CRSP["RET"])
    assert_allclose(read(table, kind="returns")["90001"], table[name])
    assert_allclose(read(table, frequency="M")["90001"], np.log1p(CRSP["RET"]).sum())


def test_a_total_return_counts_on_a_day_without_a_price(read):
    table = CRSP.assign(PRC=CRSP["PRC"].mask(CRSP.index == 2))
    assert_allclose(read(table, compounding="simple")["90001"], CRSP["RET"])


def test_an_adjusted_or_a_named_price_is_read_all_the_same(read):
    check(read(CRSP.assign(adj_close=CLOSES)), "90001")
    with pytest.warns(pr.DataWarning, match="unadjusted split"):
        assert read(CRSP, price="PRC")["90001"].min() == pytest.approx(np.log(101.3 / 402.8))


def test_returns_of_something_else_are_not_taken(read):
    with pytest.warns(pr.DataWarning, match="'ret' does not follow the prices"):
        check(read({"date": DAYS, "close": CLOSES, "ret": 0.05 - CRSP["RET"]}), "file")


def test_total_returns_of_firms_whose_rows_alternate(read):
    other = CRSP.assign(PERMNO=90002, PRC=CLOSES, RET=pd.Series(CLOSES).pct_change())
    returns = read(pd.concat([CRSP, other]).sort_values("date", ascending=False, kind="stable"))
    assert_allclose(returns["90001"], np.log1p(CRSP["RET"]))
    check(returns[["90002"]].dropna(), "90002")


@pytest.mark.parametrize("code", ["B", "C", -66.0, -99])
def test_crsp_s_codes_are_gaps_even_on_the_day_of_a_split(read, code):
    table = CRSP.astype({"RET": object})
    table.loc[4, "RET"] = code
    expected = CRSP["RET"].mask(CRSP.index == 4)
    assert_allclose(read(table, compounding="simple")["90001"], expected)
    assert_allclose(read(table, kind="returns")["90001"], expected.dropna())


def test_crsp_s_negative_prices_are_midpoints_and_its_zeros_gaps(read):
    table = CRSP.drop(columns="RET").assign(PRC=CLOSES * [1, -1, -1, 1, -1, 1, 1, 1])
    check(read(table), "90001")
    table.loc[2, "PRC"] = 0
    assert_allclose(read(table)["90001"], np.diff(np.log(np.delete(CLOSES, 2))))
    with pytest.raises(pr.InputError, match=r"price -12\.58"):
        read({"Date": DAYS, "PRC": np.r_[CLOSES[:-1], -12.58], "HD": CLOSES}, columns="PRC")


def test_a_constant_is_no_series_unless_it_is_asked_for(read):
    table = {"Date": DAYS, "Fund": 600999, "A": CLOSES}
    with pytest.warns(pr.DataWarning, match="Left out.*'Fund'"):
        check(read(table), "A")
    assert_allclose(read(table, columns="Fund")["Fund"], 0)
    assert list(read(table, kind="values")) == ["Fund", "A"]
    with pytest.warns(pr.DataWarning, match="Left out.*'Fund'"):
        assert list(read(table | {"A": CRSP["RET"], "RF": 0.01}, kind="returns")) == ["A", "RF"]


@pytest.mark.parametrize(("field", "count"), [("PX_LAST", 1), ("PX_LAST", 9), ("Price", 1)])
def test_a_known_price_wins_over_unknown_neighbours(read, field, count):
    unknown = {f"RATIO_{letter}": CLOSES[::-1] for letter in "ABCDEFGHI"[:count]}
    table = {"Date": DAYS, **unknown, field: CLOSES}
    with pytest.warns(pr.DataWarning, match="Left out.*'RATIO_A'"):
        check(read(table), "file")
    assert list(read(table, columns=[field, "RATIO_A"])) == [field, "RATIO_A"]


EVE = DAYS - pd.Timedelta(hours=5.5)


@pytest.mark.parametrize(
    "dates",
    [
        {"timestamp": EVE.tz_localize("UTC"), "session": DAYS},
        {"timestamp": EVE.tz_localize("UTC"), "date": DAYS},
        {"utc": EVE.strftime("%Y-%m-%dT%H:%M:%S.000Z"), "local": DAYS.tz_localize("Asia/Kolkata")},
        {"Date (GMT)": EVE.date, "Local": DAYS},
        {"CH_TIMESTAMP": (DAYS - pd.Timestamp("1899-12-30")).days, "utc": EVE.tz_localize("UTC")},
        {"saved": EVE, "date": DAYS},
        {"timestamp": DAYS + pd.Timedelta(hours=16), "expiry": DAYS + pd.Timedelta(days=30)},
        {"from": DAYS.where(DAYS.day != 3, nan), "to": DAYS},
    ],
)
def test_columns_of_dates_are_settled_for_the_local_day(read, dates):
    check(read(dates | {"close": CLOSES}), "file")


def test_a_time_in_utc_does_not_stand_in_for_an_ambiguous_local_day(read):
    table = {"session": DAYS.strftime("%d/%m/%Y"), "timestamp": EVE.tz_localize("UTC"), "A": CLOSES}
    with pytest.raises(pr.InputError, match="date_order="):
        read(table)
    check(read(table, date_order="DMY"), "A")


def test_dates_that_part_after_the_shortest_column_ends_are_refused(read):
    late = DAYS.where(DAYS.day < 10, DAYS[-1] + pd.Timedelta(days=3))
    table = {"x": DAYS, "A": CLOSES, "y": late, "B": CLOSES, "z": DAYS.where(DAYS.day < 7)}
    with pytest.raises(pr.InputError, match="hold different dates"):
        read(table)


def test_a_stamp_of_unknown_zone_does_not_overrule_a_day(read):
    table = {"timestamp": EVE, "session": DAYS, "close": CLOSES}
    with pytest.raises(pr.InputError, match="'timestamp', 'session' hold different dates"):
        read(table)
    check(read(table, date="session"), "file")
