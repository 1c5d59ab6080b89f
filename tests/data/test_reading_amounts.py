"""Lists and tables of amounts are read in any dialect."""

import pandas as pd
import pytest

import posterisk as pr
from posterisk.data.reading.amounts import read_amounts

AMOUNTS = {"JPM": 1642.5, "BAC": 1554.25}


@pytest.fixture
def read(tmp_path):
    def read(text, names=tuple(AMOUNTS), **options):
        (tmp_path / "debt.csv").write_text(text, "utf-8")
        return read_amounts(tmp_path / "debt.csv", names, **options)

    return read


@pytest.mark.parametrize("names", [tuple(AMOUNTS), ()])
@pytest.mark.parametrize(
    "text",
    [
        "JPM,1642.5\nBAC,1554.25",
        "Name;Debt\nJPM;1642,5\nBAC;1.554,25\n",
        'Name,Debt\nJPM,"1,642.5"\nBAC,"$1,554.25"\n',
        "Name,Debt,\nJPM,1642.5,\nBAC,1554.25,\n,,\n",
        "Debts, in billions\n2020-12-31\n\nName\tDebt\nJPM\t1642.5\nBAC\t1554.25\nSource\tus\n",
        ",Name,Debt\n0,JPM,1642.5\n1,BAC,1554.25\n,Total,3196.75\n",
        "Name,Equity,Total debt\nJPM,140,1642.5\nBAC,120,1554.25\n",
    ],
)
def test_a_list_is_one_row_without_a_date(read, text, names):
    table = read(text, names, column="debt")
    assert table.index.isna().tolist() == [True]
    assert table.iloc[0].to_dict() == AMOUNTS


@pytest.mark.parametrize(
    "text",
    [
        "Date;JPM;BAC\n30.06.2020;1;2\n30.09.2020;1642,5;1554,25\n",
        "Name,2020-06-30,2020-09-30\nJPM,1,1642.5\nBAC,2,1554.25\n",
        "Name,Date,Debt\nJPM,2020-09-30,1642.5\nBAC,2020-09-30,1554.25\n",
    ],
)
def test_a_table_keeps_its_dates(read, text):
    assert read(text).loc["2020-09-30"].to_dict() == AMOUNTS


def test_names_may_be_numbers_or_run_across_the_top(read, tmp_path):
    numbered = {"10107": 1.25, "47896": 2}
    assert read("10107,1.250\n47896,2\n", ["10107"]).iloc[0].to_dict() == numbered
    assert read("JPM,BAC\n1642.5,1554.25\n").iloc[0].to_dict() == AMOUNTS
    pd.Series({10107: 1.25, 47896: 2}, name="Debt").to_excel(tmp_path / "debt.xlsx")
    assert read_amounts(tmp_path / "debt.xlsx", ["10107"]).iloc[0].to_dict() == numbered


def test_an_empty_amount_is_missing(read):
    assert read("JPM,\nBAC,5\n").iloc[0].isna().to_dict() == {"JPM": True, "BAC": False}


def test_a_comma_before_three_digits_is_not_guessed_in_silence(read):
    with pytest.warns(pr.DataWarning, match="'1,642' was read as 1642"):
        assert read('JPM,"1,642"\n')["JPM"].item() == 1642
    with pytest.raises(pr.InputError, match="decimal="):
        read("JPM;1,642\n")
    assert read("JPM;1,642\n", decimal=",")["JPM"].item() == 1.642


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("JPM,900\nBAC,1,200\n", "Row 2: 'BAC,1,200' is not a name and one plain number"),
        ("JPM,900\nJPM,800\n", "'JPM' twice"),
        ("JPM,much\nBAC,800\n", "Row 1.*'much' is not a number"),
        ("Name,A,B\nJPM,1,2\n", "which of 'A', 'B'"),
        ("X,900\n", "none of the names"),
        ("JPM\nBAC\n", "both a name and an amount"),
    ],
)
def test_a_bad_list_names_its_cause(read, text, cause):
    with pytest.raises(pr.InputError, match=cause):
        read(text)
