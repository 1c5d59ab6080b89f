"""A known table, written in random dialects, is read back."""

import csv
import io
import json
import os
import subprocess
import sys
import warnings

import jdatetime
import numpy as np
import openpyxl
import pandas as pd
import pytest

import posterisk as pr

PERSIAN = str.maketrans("0123456789.,", "۰۱۲۳۴۵۶۷۸۹٫٬")
ARABIC = str.maketrans("0123456789", "٠١٢٣٤٥٦٧٨٩")


def jalali(day, pattern):
    return jdatetime.date.fromgregorian(date=day.date()).strftime(pattern)


PATTERNS = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y"]
PATTERNS += ["%b %d, %Y", "%d-%b-%y", "%A, %d %B %Y", "%Y-%m-%dT16:00:00-05:00", "%m/%d/%Y 4:00 PM"]
DATES = [lambda day, pattern=pattern: day.strftime(pattern) for pattern in PATTERNS] + [
    lambda day: str((day - pd.Timestamp("1899-12-30")).days),
    lambda day: str(int(day.timestamp())),
    lambda day: jalali(day, "%Y/%m/%d"),
    lambda day: jalali(day, "%Y%m%d"),
    lambda day: jalali(day, "%Y/%m/%d").translate(PERSIAN),
]
NUMBERS = [
    "{:.2f}".format,
    "{:,.2f}".format,
    "${:,.2f}".format,
    "{:.8e}".format,
    "USD {:.2f}".format,
    lambda x: f"{x:.2f}".replace(".", ","),
    lambda x: f"{x:,.2f} €".translate(str.maketrans(".,", ",.")),
    lambda x: f"{x:,.2f}".translate(str.maketrans(".,", ",\u00a0")),
    lambda x: f"{x:,.2f}".replace(",", "'"),
    lambda x: f"{x:,.2f}".translate(PERSIAN),
    lambda x: f"{x:.2f}".translate(ARABIC),
]


def known_prices(rng):
    start = pd.Timestamp("2001-01-01") + pd.Timedelta(days=int(rng.integers(8000)))
    dates = pd.bdate_range(start, periods=40, name="date")
    walks = np.exp(rng.normal(0, 0.02, (40, 3)).cumsum(axis=0))
    prices = pd.DataFrame(walks * [12, 1000, 45_000], dates, ["AAA", "B b", "C"]).round(2)
    prices.iloc[rng.choice(np.arange(1, 40), 3), 1] = np.nan
    return prices


def rows_of(prices, layout, date, number):
    if layout == "wide":
        return [["Date", *prices]], [[date(d), *map(number, row)] for d, row in prices.iterrows()]
    if layout == "long":
        body = [[n, date(d), number(x)] for d, row in prices.iterrows() for n, x in row.items()]
        return [["Ticker", "Date", "Close"]], body
    fields = ["Volume", "Close", "Adj Close"]
    body = [
        [date(day), *(number(y) for x in row for y in (7.0 * day.day, x + 5, x))]
        for day, row in prices.iterrows()
    ]
    if layout == "compound":
        return [["Date", *(f"{name}.{field}" for name in prices for field in fields)]], body
    return [["", *(c for name in prices for c in (name, "", ""))], ["Date", *fields * 3]], body


@pytest.mark.parametrize("seed", range(120))
def test_a_table_is_read_back_from_a_random_dialect(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    prices = known_prices(rng)
    write, gap = pick(NUMBERS), pick(["", "null", ".", "N/A", "-99.99", "#N/A", "--"])
    layout = pick(["wide", "long", "compound", "stacked"])
    header, body = rows_of(prices, layout, pick(DATES), lambda x: gap if np.isnan(x) else write(x))
    title = pick([[], [["Prices; daily, in full"], []], [["Exported", "2024-03-01"], ["Source"]]])
    footer = pick([[], [[], ["Copyright 2024, The Exchange"]], [["Total", "", "12.5"]]])
    rows = title + header + body[:: pick([1, -1])] + footer
    path = tmp_path / "prices"
    if rng.random() < 0.15:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        text = io.StringIO()
        quoting, end = pick([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), pick(["\n", "\r\n", "\r"])
        csv.writer(text, delimiter=pick(",;\t|"), quoting=quoting, lineterminator=end).writerows(
            rows
        )
        encodings = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]
        if max(text.getvalue().replace("€", "")) <= "\xff":
            encodings.append("cp1252")
        path.write_bytes(text.getvalue().encode(pick(encodings)))

    returns = pr.read_returns(path)

    assert sorted(returns) == list(prices)
    assert list(returns.index) == list(prices.index[1:])
    for name, series in prices.items():
        expected = np.log(series.dropna()).diff().reindex(returns.index)
        np.testing.assert_allclose(returns[name], expected, atol=1e-12)


def test_every_jalali_day_agrees_with_jdatetime(tmp_path):
    days = pd.date_range("1921-03-21", "2051-03-20")
    path = tmp_path / "days.csv"
    path.write_text("".join(f"{jalali(day, '%Y/%m/%d')},1.5\n" for day in days))
    assert list(pr.read_returns(path, "values").index) == list(days)
    path.write_text("1398/12,1.5\n1399/06,1.5\n1399/12,1.5\n")
    ends = pd.to_datetime(["2020-03-19", "2020-09-21", "2021-03-20"])
    assert list(pr.read_returns(path, "values").index) == list(ends)
    for day in ("1398/12/30", "1399/07/31", "1399/13/01"):
        path.write_text(f"1398/01/01,1.5\n{day},1.5\n")
        with pytest.raises(pr.InputError, match="no Gregorian or Jalali date"):
            pr.read_returns(path, "values")


def test_a_locale_that_python_does_not_know_is_harmless(tmp_path):
    (tmp_path / "p.csv").write_text("1398/10/23,100\n1398/10/24,102\n")
    code = "import posterisk as pr; print(pr.read_returns('p.csv').index[0].date())"
    env = os.environ | {"LC_ALL": "en-US"}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env)
    assert output.strip() == b"2020-01-14"


def test_downloaded_files_give_their_expected_figures(shared):
    cases = json.loads((shared / "files" / "expected.json").read_text())
    assert cases
    for name, case in cases.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", pr.DataWarning)
            returns = pr.read_returns(shared / "files" / name, **case["options"])
        # That bank was halted for a capital increase.
        assert bool(caught) == ("Mellat" in name)
        series = (returns[case["series"]] if case["series"] else returns.squeeze()).dropna()
        assert (len(series), str(series.index[-1].date())) == (case["count"], case["last_date"])
        assert [series.iloc[-1], series.sum()] == pytest.approx(
            [case["last"], case["sum"]], abs=1e-8
        )


def test_tehran_banks_sum_into_517_weeks(shared):
    path = shared / "data" / "tse_banks_logret.csv"
    with pytest.warns(pr.DataWarning, match="'Karafarin' on 2018-02-05"):
        weeks = pr.read_returns(path, "returns", frequency="W", week_ends="WED", compounding="log")
    assert len(weeks["2009-06-17":"2019-05-08"]) == 517
    np.testing.assert_allclose(weeks.sum(), pd.read_csv(path, index_col=0).sum())
