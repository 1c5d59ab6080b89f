"""Tables of many shapes are read rightly, or refused with the option that settles them."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

RETURNS = np.log([102 / 100, 101 / 102])
DAYS = ["2020-01-13", "2020-01-14", "2020-01-15"]


def lines(header, row, dates=DAYS, prices=(100, 102, 101)):
    """Three rows, in which {d} is the date, {p} the right price, {x} a wrong one, {i} a count."""
    cells = enumerate(zip(dates, prices, (90, 97, 93), strict=True))
    rows = [row.format(d=d, p=p, x=x, i=i) for i, (d, p, x) in cells]
    return "\n".join([header, *rows]).strip("\n") + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, *, saved_as="utf-8", **options):
        path = tmp_path / "file.csv"
        path.write_bytes(text.encode(saved_as))
        return pr.read_returns(path, **options)

    return read


def check(returns, names):
    assert list(returns) == names
    assert list(returns.index) == list(pd.to_datetime(DAYS[1:]))
    for name in names:
        np.testing.assert_allclose(returns[name], RETURNS)


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("", "{d},{p}", ["file"]),
        ("", "{d},{p},{p}", ["column 2", "column 3"]),
        ("Date,Volume,Close,Adj Close**", "{d},{x},{x},{p}", ["file"]),
        ("Date,Last,Close Price,Value", "{d},{x},{p},{x}", ["file"]),
        ("date,1. open,4. close,5. adjusted close,9. other", "{d},{x},{x},{p},{x}", ["file"]),
        ("Date,Value", "{d},{p}", ["file"]),
        ("Date,Value,Growth", "{d},{p},{p}", ["Value", "Growth"]),
        ("Date,LOW,OPEN,HD", "{d},{p},{p},{p}", ["LOW", "OPEN", "HD"]),
        ("Date,DAY,TIC", "{d},{p}e-1,{p}e-1", ["DAY", "TIC"]),
        (
            "Date,LOW,PRC," + ",".join("ABCDEFGHI"),
            "{d}" + 11 * ",{p}",
            ["LOW", "PRC", *"ABCDEFGHI"],
        ),
        ("Date,LOW", "{d},{p}", ["LOW"]),
        ("Date,Total Return,Bonds", "{d},{p},{p}", ["Total Return", "Bonds"]),
        ("Date,Close,Total Return", "{d},{x},{p}", ["file"]),
        ("Date,PX_LAST,TOT_RETURN_INDEX_GROSS_DVDS", "{d},{x},{p}", ["file"]),
        ("Date,SectorCode,fund_id,A", "{d},1{x},{x},{p}", ["A"]),
        ("Date,FundID,Level", "{d},17,{p}\n{d},18,{p}", ["17", "18"]),
        ("Date,CODE,ID", "{d},{p}e-1,{p}e-1", ["CODE", "ID"]),
        ("Date,High Yield,T Rowe Price", "{d},{p},{p}", ["High Yield", "T Rowe Price"]),
        ("Date,7203,6758", "{d},{p},{p}", ["7203", "6758"]),
        (",Date,A", "{i},{d},{p}", ["A"]),
        ('"A","B"', '"{d}",{p},{p}', ["A", "B"]),
        ('"Date","A"', '"{i}","{d}",{p}', ["A"]),
        ("Date,A,Remarks,Year,", "{d},{p},fine,2020,", ["A"]),
        ("Date,A,B\n,USD,EUR", "{d},{p},{p}", ["A", "B"]),
        ("Ticker,A,B\nDate,,", "{d},{p},{p}", ["A", "B"]),
        ("Price,Close,Close,Low,Low\nTicker,A,B,A,B\nDate,,,,", "{d},{p},{p},{x},{x}", ["A", "B"]),
        ("Ticker,A,A,B,B\nPrice,Low,Close,Low,Close\nDate,,,,", "{d},{x},{p},{x},{p}", ["A", "B"]),
        ("Price,Close,Volume\nTicker,A,A\nDate,,", "{d},{p},{x}", ["A"]),
        (",A,B\nDates,PX_LAST,PX_LAST", "{d},{p},{p}", ["A", "B"]),
        ("Date,Close_A,Volume_A,B", "{d},{p},{x},{p}", ["A", "B"]),
        ("A,,,B,\nDate,Close,,Date,Close", "{d},{p},,{d},{p}", ["A", "B"]),
        ("permno,date,prc,retx", "7,{d},{p},0.1\n8,{d},{p},0.2", ["7", "8"]),
        ("date,variable,value", "{d},NA,{p}\n{d},B,{p}", ["NA", "B"]),
        ("date,sector,firm,level", "{d},Banks,A,{p}\n{d},Banks,B,{p}", ["A", "B"]),
        ("Date,Expiry,Settle", "{d},2020-03-1{i},{p}", ["file"]),
        ("date   A   B", "  {d}  {p}   {p}", ["A", "B"]),
        ("sep=;", "{d};{p}", ["file"]),
        ("ردیف,تاريخ,حجم,آخرين قيمت,قيمت پاياني", "{i},{d},{x},{x},{p}", ["file"]),
        ("تاریخ؛ملت؛تجارت", "{d}؛{p}؛{p} ریال", ["ملت", "تجارت"]),
    ],
)
def test_layouts_that_need_no_option(read, header, row, names):
    check(read(lines(header, row)), names)


@pytest.mark.parametrize(
    "dates",
    [
        ["13 janv. 2020", "14 janv. 2020", "15 janv. 2020"],
        ["Mon 13/01/2020", "Tue 14/01/2020", "Wed 15/01/2020"],
        ["2020年1月13日", "2020年1月14日", "2020年1月15日"],
        ["۲۳ دی ۱۳۹۸", "سه‌شنبه ۲۴ دی ۱۳۹۸", "۲۵ دی ۱۳۹۸"],
        ["13/01/20", "14/01/20", "15/01/20"],
        ["13981023.0", "13981024.0", "13981025.0"],
        ["20,200,113", "20,200,114", "20,200,115"],
        ["43843.5", "43844.5", "43845.5"],
        ["1578873600000", "1578960000000", "1579046400000"],
        ["1578873600000000", "1578960000000000", "1579046400000000"],
        ["1578873600000000000", "1578960000000000000", "1579046400000000000"],
        ["202001131630", "202001141630", "202001151630"],
        ["20200113163000", "20200114163000", "20200115163000"],
        ["2020-01-13", "43844", "Jan 15th 2020"],
    ],
)
def test_date_spellings(read, dates):
    check(read(lines("Date;A", "{d};{p}", dates)), ["A"])


@pytest.mark.parametrize("unit", [1, 10**3, 10**6, 10**9])
@pytest.mark.parametrize("start", ["1927-12-30", "1968-01-02", "1969-06-02", "1971-02-05"])
def test_unix_times_before_and_around_1970(read, start, unit):
    days = pd.bdate_range(start, periods=400)
    stamps = [unit * int(day.timestamp()) for day in days]
    text = pd.DataFrame({"timestamp": stamps, "A": np.arange(400) + 100.5}).to_csv(index=False)
    assert list(read(text, kind="values").index) == list(days)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("Name,{0},{1},{2}\nA,100,102,101\nB,50,51,50.5\n", ["A", "B"]),
        ("Prices\n\n;{2};{1};{0}\nA;50,5;51;50\n\nSource: the exchange\n", ["A"]),
        ("Date,{0},{1},{2}\nOpen,90,97,93\nClose,100,102,101\n", ["file"]),
        ("Date,43843,43844,43845\nA,100,102,101\n", ["A"]),
        ("Ticker,Field,{0},{1},{2}\nA,Low,90,97,93\nA,Close,100,102,101\n", ["A"]),
        ("From,{0},{2}\n\nDate,A\n{0},100\n{1},102\n{2},101\n", ["A"]),
    ],
)
def test_dates_across_the_top(read, text, names):
    check(read(text.format(*DAYS)), names)


def test_months_are_dated_by_their_last_day(read):
    returns = read(lines("Monthly\n,A", "{d},{p}", ["202001", "202002", "202003"]))
    assert list(returns.index) == list(pd.to_datetime(["2020-02-29", "2020-03-31"]))


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        (lines("Date,Bid,Ask", "{d},{p},{x}"), {"price": "bid"}, ["file"]),
        (lines("Date,Open,High,Low", "{d},{p},{x},{x}"), {"price": 2}, ["file"]),
        (lines("Date,Bid,Ask", "{d},{x},{p}"), {"columns": "ask"}, ["Ask"]),
        (lines("Date,Close,Close", "{d},{x},{p}"), {"price": "3"}, ["file"]),
        (lines("From,To,A", "2019-01-2{i},{d},{p}"), {"date": "To"}, ["A"]),
        (
            lines("Date,A", "{d},{p}", ["98/10/23", "98/10/24", "98/10/25"]),
            {"calendar": "jalali"},
            ["A"],
        ),
        (lines("Date,A", "{d},{x}") + lines("Date,A", "{d},{p}"), {"table": 2}, ["A"]),
        (lines("Date,A", "{d},{p}") + "2020-01-16,halted\n", {"missing": "halted"}, ["A"]),
        (lines("Date,A\n2020-01-10,0.0", "{d},{p}"), {"missing": 0}, ["A"]),
        (lines("Date,k,Low,Close", "{d},1,{x},{p}\n{d},2,{x},{p}0"), {"symbol": "k"}, ["1", "2"]),
        (
            lines("Date,Time,Close", "{d},16:00,{p}") + "2020-01-15,9:30,93\n",
            {"frequency": "D"},
            ["file"],
        ),
        (lines("Date,A", "{d},{p}", prices=["1/00", "1/02", "1/01"]), {"decimal": "/"}, ["A"]),
    ],
)
def test_the_option_that_an_error_names_settles_it(read, text, options, names):
    with pytest.raises(pr.InputError, match=f"{next(iter(options))}="):
        read(text)
    check(read(text, **options), names)


def test_day_or_month_first_is_never_guessed(read):
    text = lines("Date,A", "{d},{p}", ["01/02/2020", "01/03/2020", "01/04/2020"])
    with pytest.raises(pr.InputError, match=r"2020-02-01 or 2020-01-02.*date_order="):
        read(text)
    assert read(text, date_order="DMY").index[-1] == pd.Timestamp("2020-04-01")
    assert read(text, date_order="MDY").index[-1] == pd.Timestamp("2020-01-04")


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_before_three_digits(read, mark):
    across = lines("Date;A", "{d};{p}", prices=["990", f"1{mark}010", f"1{mark}005"])
    np.testing.assert_allclose(read(across)["A"], np.log([1010 / 990, 1005 / 1010]))
    text = lines("Date;A", "{d};{p}", prices=[f"1{mark}250", f"-2{mark}500", "3"])
    with pytest.raises(pr.InputError, match="decimal="):
        read(text, kind="returns")
    assert read(text, kind="returns", decimal=mark)["A"].tolist() == [1.25, -2.5, 3]


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("(1.5)", -1.5),
        ("1.5-", -1.5),
        ("−1.5%", -1.5),
        ("+1.5", 1.5),
        ("-$1,234.5", -1234.5),
        ("($1,234.50)", -1234.5),
        ("R$ 1.234,5", 1234.5),
        ("1,23,456.5", 123456.5),
        ("0,125", 0.125),
        ("۱۲/۵", 12.5),
        ("۱٬۲۳۴٫۵۶۷", 1234.567),
        ('="1.5"', 1.5),
    ],
)
def test_number_spellings(read, cell, value):
    assert read(f"Date\tA\n2020-01-13\t{cell}\n", kind="values")["A"].tolist() == [value]


def bars(order):
    rng = np.random.default_rng(0)
    close = 100 * np.exp(rng.normal(0, 0.01, 60).cumsum())
    opening = close * np.exp(rng.normal(0, 0.01, 60))
    fields = {"o": opening, "c": close, "a": 0.9 * close, "v": rng.integers(1e3, 1e5, 60)}
    fields |= {"h": np.maximum(opening, close) + 0.1, "l": np.minimum(opening, close) - 0.1}
    frame = pd.DataFrame(fields, pd.bdate_range("2020-01-01", periods=60))
    return frame[list(order)].add_prefix("xx"), np.diff(np.log(close))


def test_bars_without_names_are_known_by_their_figures(read):
    frame, expected = bars("ohlcv")
    np.testing.assert_allclose(read(frame.to_csv(header=False))["file"], expected)


@pytest.mark.parametrize(("order", "header"), [("cohl", False), ("ohlcav", False), ("ohlc", True)])
def test_bars_in_another_order_or_language_are_not_read_as_four_series(read, order, header):
    frame, expected = bars(order)
    with pytest.raises(pr.InputError, match="price="):
        read(frame.to_csv(header=header))
    returns = read(frame.to_csv(header=header), price=order.index("c") + 2)
    np.testing.assert_allclose(returns["file"], expected)


@pytest.mark.parametrize(
    ("header", "page"),
    [
        ("تاريخ,حجم,قيمت پاياني", "cp1256"),
        ("Дата,Объем,Закрытие", "cp1251"),
        ("Data,Wolumen,Zamknięcie", "cp1250"),
        ("Date,Volume,Clôture", "cp1252"),
        ("日期,成交量,收盘价", "gbk"),
        ("日付,出来高,終値", "cp932"),
    ],
)
def test_a_code_page_is_known_by_its_column_names(read, header, page):
    check(read(lines(header, "{d},{x},{p}"), saved_as=page), ["file"])


def test_a_guessed_code_page_is_announced(read):
    text = lines("Date,Газпром", "{d},{p}")
    with pytest.warns(pr.DataWarning, match="encoding="):
        read(text, saved_as="cp1251")
    check(read(text, saved_as="cp1251", encoding="cp1251"), ["Газпром"])


GOOD = lines("Date,A", "{d},{p}")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("Date,A\n", "a header, but no rows"),
        ("Price,Close,Low\nTicker,A,A\nDate,,\n", "a header, but no rows"),
        ("%PDF-1.7\n1 0 obj", "This is a PDF"),
        ('[{"date": "2020-01-13"}]', "This is JSON"),
        ("<html><table><tr><td>Sign in", "web page"),
        ("Name," + ",".join(DAYS) + "\nA,1,000,2,3", "Row 2 has more cells than there are dates"),
        ("Name," + ",".join(DAYS) + "\nA,1,x,3", "rows read as columns.*Row 3.*'x'"),
        ("A,B\n1.5,2.5\n1.6,2.4\n", "No column of dates"),
        ("<!DOCTYPE html><p>Sign in", "web page"),
        (lines("Date,A", "{d},1,{p}.5"), "Row 2 has 3 cells"),
        (lines("Date,A,B", "{d},{p},{p}") + "2020-01-16,1", "cut off"),
        (GOOD.replace("102", '"102'), "quote"),
        (GOOD.replace("100", "about 100"), "Row 2.*'about 100' is not a number"),
        (GOOD.replace("102", "inf"), "Row 3.*not a number"),
        (GOOD.replace("102", "1e999"), "Row 3.*not a number"),
        (GOOD.replace("102", '"102,5"').replace("101", "101.5"), "decimal mark"),
        (lines("Date,Close", "{d},{p}").replace("102", "102%"), "lacks the % sign"),
        (GOOD.replace("2020-01-14", ""), "Row 3: there are figures but no date"),
        (GOOD.replace("2020-01-13", "2020-0113"), "Row 2: '2020-0113' is not a date"),
        (GOOD.replace("2020-01-15", "2020-0115"), "Row 4: '2020-0115' is not a date"),
        (GOOD.replace("01-14", "02-30"), "Row 3: '2020-02-30' is no Gregorian or Jalali date"),
        (GOOD.replace("01-14", "01-13"), "two figures for 2020-01-13"),
        (lines("Date,A", "{d},{p}", ["13/01/2020", "01/14/2020", "15/01/2020"]), "Row 3"),
        (lines("Date,A", "{d},{p}", ["2020-12-01", "13/01/2020", "2020-03-02"]), "two ways"),
        (lines("Date,A,", "{d},{p},{i}5"), "Column 3 has figures but no name"),
        (lines("Date,Field,Value", "{d},Open,{x}\n{d},Close,{p}"), "fields Open, Close"),
        (lines("Date,Volume", "{d},{p}"), "price="),
        (lines("Date,A,A", "{d},{p},{x}"), "Two columns are called 'A'"),
        ("Date,A\n2020-01-13,100\n", "two prices"),
    ],
)
def test_what_cannot_be_read_is_refused_by_its_cause(read, text, cause):
    with pytest.raises(pr.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (lines("Date,A,Volume", "{d},{p},{x}"), "Left out.*'Volume'"),
        (lines("Date,A,A Volume", "{d},{p},{x}"), "Left out.*'A Volume'"),
        (lines("Date,A,B", "{d},{p},{x} lots"), "Left out.*'B'"),
        (lines("Date,A,B", "{d},{p},0.{x}%"), "Left out.*'B'"),
        (GOOD + "2020-01-15,101\n", "Repeated rows"),
        (GOOD + ",105\n", "Row 5 has figures but no date"),
        (GOOD.replace("A\n", "A\nsoon,99\n"), "Row 2 has figures but no date"),
        ("Date,A\n2020-01-14,102\n2020-01-13,100\n2020-01-15,101\n", "out of order"),
        (lines("Date,Symbol,Close,Adj Close", "{d},A,{p},"), "'Adj Close' holds few"),
        (lines("Date,Symbol,Close", "{d},A,{p}").replace("14,A", "14,a"), "'a' was read as 'A'"),
    ],
)
def test_nothing_is_left_out_or_mended_in_silence(read, text, warning):
    with pytest.warns(pr.DataWarning, match=warning):
        check(read(text), ["A"])


@pytest.mark.parametrize("spoilt", ["AéB", "ABÿ", "\x81AB"])
def test_a_stray_byte_does_not_split_a_symbol(read, spoilt):
    text = lines("Date,Symbol,Close", "{d},AB,{p}\n{d},C,{p}").replace("14,AB", f"14,{spoilt}")
    with pytest.warns(pr.DataWarning, match="was read as 'AB'"):
        check(read(text, saved_as="latin-1"), ["AB", "C"])


def test_a_letter_of_utf8_that_is_cut_short_does_not_split_a_symbol(tmp_path):
    text = lines("Date,Symbol,Close", "{d},Générale,{p}").encode()
    (tmp_path / "p.csv").write_bytes(text.replace("é".encode(), b"\xe9", 1))
    with pytest.warns(pr.DataWarning, match="was read as 'Générale'|encoding is not certain"):
        check(pr.read_returns(tmp_path / "p.csv"), ["Générale"])


def test_a_symbol_of_one_row_is_named(read):
    with pytest.warns(pr.DataWarning, match="just one row, and so no return, of '<b>A'"):
        read(lines("Date,Symbol,Close", "{d},A,{p}") + "2020-01-16,<b>A,103\n")


def test_a_header_repeated_on_each_page_is_passed_over(read):
    check(read(GOOD.replace("2020-01-15", "Page 2\nDate,A\n2020-01-15")), ["A"])
