from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance

NAMES = ["=SUM(A1)", "AT&T <b>"]
DRAWS = np.linspace([-2, -4], [-1, -3], 101)
MARKS = Provenance(origin=pd.Timestamp("2008-09-12"), horizon=1)
MES = pr.Estimate.from_draws("5% MES", DRAWS, MARKS, {"series": NAMES}, notes=["Too few paths."])


@pytest.fixture
def table():
    doubted = replace(MES, provenance=replace(MARKS, problems=("R-hat is 1.2.",)))
    return pr.tabulate({"ΔMES": MES, "Total": doubted.sum()}, prob=0.8)


def test_measures_stand_side_by_side_with_their_dates_and_notes(table):
    np.testing.assert_allclose(table.frame["ΔMES"].iloc[0], [-1.5, -1.9, -1.1])
    np.testing.assert_allclose(table.frame.loc["all", "Total"], [-5, -5.8, -4.2])
    assert table.notes[:3] == (
        "ΔMES: 5% MES, next period after 2008-09-12.",
        "Total: 5% MES, summed, next period after 2008-09-12 [NOT CONVERGED].",
        "ΔMES, Total: Too few paths.",
    )
    assert "<b>" not in table._repr_html_()


def test_latex_escapes_the_names(table):
    text = table.to_latex()
    assert r"AT\&T $<$b$>$ & $-$3.50 {[}$-$3.90; $-$3.10{]} &  \\" in text
    assert r"$\Delta$MES: 5\% MES, next period after 2008-09-12." in text


def test_a_workbook_has_numbers_and_no_formula(table, tmp_path):
    table.to_excel(tmp_path / "risk.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "risk.xlsx").active
    assert (sheet["A3"].value, sheet["A3"].data_type) == (NAMES[0], "s")
    assert sheet["B3"].value == pytest.approx(-1.5)
    assert sheet["A7"].value == table.notes[0]


def test_measures_by_date_and_by_name_do_not_mix():
    path = pr.Estimate.from_draws("VaR", DRAWS, MARKS, {"date": pd.bdate_range("2020", periods=2)})
    with pytest.raises(pr.InputError, match="share their rows"):
        pr.tabulate({"MES": MES, "VaR": path})
