"""Books from dicts, tables and files: what they hold, and the errors that name a row."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

import posterisk as pr

DAY = pd.DataFrame({"JPM": [-2.0], "SAP": [3.0], "10y": [0.05], "EURUSD": [-1.0]})
PLAIN = """\
name,series,amount,quantity,price,dv01,currency,fx_rate,desk
JPM,JPM,1500000.5,,,,USD,,stocks
Société,SAP,,-2000,120.25,,EUR,1.1,stocks
bond,10y,,,,800,USD,,rates
euros,cash,50000,,,,EUR,,treasury
"""
PROFITS = {
    "JPM": 1500000.5 * np.expm1(-0.02),
    "Société": -2000 * 120.25 * 1.1 * np.expm1(0.03 - 0.01),
    "bond": -800 * 5,
    "euros": 50000 * np.expm1(-0.01),
}
SEMICOLONS = """\
Positions at the close
Risk control;;

Instrument;Ticker;Market value (USD);Qty;Price;DV01;Ccy;FX rate;desk
JPM;JPM;1.500.000,50;;;;usd;;stocks
Société;SAP;;(2.000);120,25;;EUR;1,1;stocks
Subtotal;;1.500.000,50;;;;;;stocks

bond; 10y ;-;-;-;800;USD;;rates
euros;cash;$50.000;;;;EUR;;treasury
Total;;1.550.000,50;;;;;;
Source: the back office
"""


def profits(book, day=DAY, units="percent", **options):
    return book.profit(day, units=units, **options).iloc[0].to_dict()


def read(tmp_path, text, encoding="utf-8", **options):
    (tmp_path / "book.csv").write_bytes(text.encode(encoding))
    return pr.read_book(tmp_path / "book.csv", **{"currency": "USD", **options})


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN.replace("\n", "\r\n"), "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (SEMICOLONS, "utf-8"),
    ],
)
def test_a_file_reads_the_same_however_it_is_saved(tmp_path, text, encoding):
    book = read(tmp_path, text, encoding)
    assert profits(book) == pytest.approx(PROFITS)
    assert book.labelled("desk") == ["stocks", "stocks", "rates", "treasury"]


def test_a_workbook(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on the book"])
    sheet = workbook.create_sheet("positions")
    for row in (["Positions"], [], ["ticker", "amount", "account"], [7203, 1.234, 1.5]):
        sheet.append([None, *row])
    workbook.save(tmp_path / "book.xlsx")
    table = pr.read_book(tmp_path / "book.xlsx").table
    assert table.to_dict("index") == {"7203": {"series": "7203", "amount": 1.234, "account": "1.5"}}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bond,10y", "bond,10yr", r"book.csv: Row 4 \('bond'\): .* no series '10yr'. Did you mean"),
        ("800,USD", "800,", r"Row 4 \('bond'\): It has no currency"),
        ("EUR,,treasury", "CHF,,treasury", r"Row 5 \('euros'\): No series is known for .* CHF"),
        ("treasury\n", "treasury\nbond,10y,,,,5,USD,,rates", r"Row 6 .* twice, first in Row 4"),
        ("800", "8OO", "Row 4, column 'dv01': '8OO' is not a number"),
        ("800", "", r"Row 4 \('bond'\): It has no amount"),
        ("10y,,", "10y,1e6,", "Row 4 .* both amount and dv01"),
        ("EUR,1.1", "EUR,", "Row 3 .* no exchange rate"),
        ("120.25", "", "Row 3 .* a quantity, but no price"),
        ("1500000.5", "1,500,000.5", "Row 2 has more cells than the header"),
        ("1500000.5", "15%", "Row 2, column 'amount': '15%' is a share"),
        ("USD,,rates", "USD,4.5,rates", "Row 4 .* fx_rate cannot be 4.5"),
        ("name,series", "what,which", "No row names the columns"),
    ],
)
def test_a_bad_file_is_refused_by_row(tmp_path, old, new, message):
    with pytest.raises(pr.InputError, match=message):
        profits(read(tmp_path, PLAIN.replace(old, new)))


def test_a_number_that_may_be_read_in_two_ways(tmp_path):
    text = "series;amount\nJPM;1.250\n"
    with pytest.raises(pr.InputError, match=r"Row 2.*may be 1.25 or 1250"):
        read(tmp_path, text)
    assert read(tmp_path, text, decimal=",").table["amount"].item() == 1250


def test_sides_multipliers_and_amounts_beside_prices():
    table = pd.DataFrame(
        {
            "ticker": ["JPM", "SAP", "SAP"],
            "side": ["Short", "long", "long"],
            "quantity": [10, 100, 100],
            "multiplier": [50, None, None],
            "price": [2.0, 10.0, 10.0],
            "market value": [None, 1000, 1100],
            "currency": ["USD", "EUR", "EUR"],
            "desk": ["a", "local", "converted"],
        }
    )
    abroad = 1100 * np.expm1(0.02)
    assert profits(pr.Book(table, rates={"EUR": 1.1})) == pytest.approx(
        {"JPM": -1000 * np.expm1(-0.02), "SAP (local)": abroad, "SAP (converted)": abroad}
    )


@pytest.mark.parametrize(
    ("columns", "fx"),
    [
        ({"EUR/USD": 1.0}, None),
        ({"USDEUR=X": -1.0}, None),
        ({"EUR": 1.0}, "EUR"),
        ({"EUR": -1.0}, "1/EUR"),
        ({"USD": 3.0, "EUR": 2.0}, "USD/EUR"),
    ],
)
def test_a_currency_is_found_whichever_way_it_is_quoted(columns, fx):
    positions = {"SAP": {"amount": 100, "currency": "EUR"}, "10y": {"dv01": 1, "currency": "EUR"}}
    book = pr.Book(positions, currency="USD", fx={"EUR": fx} if fx else None)
    day = DAY[["SAP", "10y"]].assign(**columns)
    assert profits(book, day) == pytest.approx(
        {"SAP": 100 * np.expm1(0.04), "10y": -5 * np.exp(0.01)}
    )
    assert book.series(["other", *day]) == list(day)


def test_a_bare_code_is_not_guessed():
    book = pr.Book({"SAP": {"amount": 1, "currency": "EUR"}}, currency="USD")
    with pytest.raises(pr.InputError, match="or '1/EUR' if it is the inverse"):
        book.series(["SAP", "EUR"])


def test_simple_returns_and_gaps(tmp_path):
    book = read(tmp_path, PLAIN)
    found = profits(book, (DAY / 100).assign(JPM=np.nan), "decimal", log=False)
    assert np.isnan(found["JPM"])
    assert found["Société"] == pytest.approx(-2000 * 120.25 * 1.1 * (1.03 * 0.99 - 1))
    assert found["bond"] == pytest.approx(-4000)


def test_prices_complete_the_quantities():
    book = pr.Book({"SAP": {"quantity": 10, "currency": "EUR"}, "JPM": 5}, currency="USD")
    priced = book.at({"SAP": 120, "EURUSD": 1.1, "JPM": 99})
    assert profits(priced) == pytest.approx(
        {"SAP": 1320 * np.expm1(0.02), "JPM": 5 * np.expm1(-0.02)}
    )


def test_a_book_survives_its_table_its_text_and_pickling(tmp_path):
    book = read(tmp_path, PLAIN) + {"JPM": -5e5}
    expected = PROFITS | {"JPM (trade)": -5e5 * np.expm1(-0.02)}
    again = [pr.Book(book.table, currency="USD"), pr.Book.from_json(book.to_json())]
    for copy in (book, *again, pickle.loads(pickle.dumps(book))):
        assert profits(copy) == pytest.approx(expected)
    assert "1,500,000.5" in repr(book)
    assert "<script>" not in pr.Book({"<script>": 1})._repr_html_()
    with pytest.raises(pr.InputError, match="cannot be saved"):
        pr.Book(lambda returns: returns["JPM"]).to_json()


def test_positions_by_date(tmp_path):
    wide = pd.DataFrame({"JPM": [1.0, 2.0]}, pd.to_datetime(["2024-03-01", "2024-03-15"]))
    from_file = read(tmp_path, "date,series,amount\n01/03/2024,JPM,1\n15/03/2024,JPM,2\nTotal,,3\n")
    for book in (pr.Book(wide), from_file, pr.Book.from_json(from_file.to_json())):
        assert list(book.dates) == list(wide.index)
        assert book.on("2024-03-14").table["amount"].item() == 1
        assert book.latest().table["amount"].item() == 2
        with pytest.raises(pr.InputError, match="no positions by 2024-02-29"):
            book.on("2024-02-29")
        with pytest.raises(pr.InputError, match="several dates"):
            profits(book)


def test_a_trade_is_converted_as_the_book_is():
    abroad = {"SAP": {"amount": 100, "currency": "EUR"}}
    book = pr.Book(abroad, currency="USD", rates={"EUR": 1.1}) + abroad
    assert list(profits(book).values()) == pytest.approx([110 * np.expm1(0.02)] * 2)


def test_the_currency_of_an_amount_is_not_assumed_in_silence(tmp_path):
    text = "series,{},currency\nJPM,5,USD\nSAP,100,EUR\n"
    assert "in EUR that have no fx_rate" in read(tmp_path, text.format("amount")).notes[0]
    converted = read(tmp_path, text.format("Amount (USD)"), rates={"EUR": 1.1})
    assert profits(converted)["SAP"] == pytest.approx(100 * np.expm1(0.02))
    assert not converted.notes
    with pytest.raises(pr.InputError, match=r"Row 3 .* is in LCY, and the book in USD"):
        read(tmp_path, text.format("Amount (LCY)"))
    with pytest.raises(pr.InputError, match=r"Row 2 .* is in EUR, and the book in USD"):
        read(tmp_path, text.format("Amount (EUR)"))
