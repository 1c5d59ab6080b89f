"""Workbooks, Parquet, archives, several files and the size limit."""

import gzip
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH

import posterisk as pr
from posterisk.data.reading import files, grid, text

DATES = pd.bdate_range("2020-01-13", periods=4, name="date")
PRICES = pd.DataFrame({"A": [1.125, 1.25, 1.0, 1.005], "B": [50.0, 51, 52, 50]}, DATES)


def check(returns):
    expected = np.log(PRICES).diff()[1:]
    pd.testing.assert_frame_equal(returns, expected, check_freq=False, check_index_type=False)


def workbook(path, sheets, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


ROWS = [["Date", "A", "B"], *([day, a, b] for day, a, b in PRICES.itertuples())]


@pytest.mark.parametrize(
    "frame",
    [
        PRICES,
        PRICES.reset_index(),
        PRICES.rename_axis(None).tz_localize("Asia/Tehran"),
        PRICES.to_period("D"),
        PRICES.set_axis(DATES.date).astype("float32"),
        PRICES.stack().rename_axis(["date", "ticker"]).to_frame("close"),
        pd.concat({"Close": PRICES, "Volume": PRICES**2}, axis=1),
    ],
)
def test_parquet(frame, tmp_path):
    frame.to_parquet(tmp_path / "p.parquet")
    check(pr.read_returns(tmp_path / "p.parquet"))


@pytest.mark.parametrize("epoch", [None, MAC_EPOCH])
def test_a_workbook_s_table_is_found_behind_notes_and_margins(epoch, tmp_path):
    sheets = {"Notes": [["Saved", DATES[0]]], "Data": [[], *([None, *row] for row in ROWS)]}
    check(pr.read_returns(workbook(tmp_path / "p.xlsx", sheets, epoch)))


def test_stored_numbers_keep_their_point_beside_text_with_commas(tmp_path):
    rows = [[day, a, f"{b:.1f}".replace(".", ",")] for day, a, b in ROWS[1:]]
    values = pr.read_returns(workbook(tmp_path / "p.xlsx", {"Data": [ROWS[0], *rows]}), "values")
    np.testing.assert_array_equal(values, PRICES)


def test_several_sheets_of_data_need_a_choice(tmp_path):
    path = workbook(tmp_path / "p.xlsx", {"Old": ROWS[:-1], "New": ROWS})
    with pytest.raises(pr.InputError, match="'Old', 'New' with sheet="):
        pr.read_returns(path)
    with pytest.raises(pr.InputError, match="not among"):
        pr.read_returns(path, sheet="Newer")
    check(pr.read_returns(path, sheet="new"))
    check(pr.read_returns(path, sheet=2))


def test_a_formula_without_a_result_is_no_gap(tmp_path):
    path = workbook(tmp_path / "p.xlsx", {"Data": [*ROWS[:-1], [DATES[-1], "=B4", 50]]})
    with pytest.raises(pr.InputError, match=r"Row 5.*never calculated"):
        pr.read_returns(path)


def old_workbook(path, rows, from_1904=False):
    book = xlwt.Workbook()
    book.dates_1904 = from_1904
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for number, row in enumerate(rows):
        for position, cell in enumerate(row):
            if cell == "#DIV/0!":
                sheet.row(number).set_cell_error(position, cell)
            else:
                sheet.write(number, position, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(path)
    return path


@pytest.mark.parametrize("epoch", ["1899-12-30", "1904-01-01"])
def test_date_serials_count_from_the_workbook_s_own_epoch(epoch, tmp_path):
    mac = epoch == "1904-01-01"
    serials = [ROWS[0], *([(day - pd.Timestamp(epoch)).days, a, b] for day, a, b in ROWS[1:])]
    for rows in (serials, ROWS):
        check(pr.read_returns(old_workbook(tmp_path / "p.xls", rows, mac)))
        check(pr.read_returns(workbook(tmp_path / "p.xlsx", {"D": rows}, mac and MAC_EPOCH)))


def test_an_error_cell_is_no_gap(tmp_path):
    rows = [*ROWS[:-1], [DATES[-1], "#DIV/0!", 50]]
    for path in workbook(tmp_path / "p.xlsx", {"D": rows}), old_workbook(tmp_path / "p.xls", rows):
        with pytest.raises(pr.InputError, match=r"Row 5.*#DIV/0!"):
            pr.read_returns(path)


def test_sparklines_charts_and_calculated_formulas(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "p.xlsx", {"default_date_format": "d mmm yyyy"}) as book:
        sheet, chart = book.add_worksheet("Data"), book.add_chart({"type": "line"})
        for number, row in enumerate(ROWS):
            sheet.write_row(number, 0, row)
        sheet.write_formula("C5", "=C2", None, 50)
        sheet.add_sparkline("E1", {"range": "Data!B2:B5"})
        chart.add_series({"values": "=Data!$B$2:$B$5"})
        book.add_chartsheet().set_chart(chart)
    check(pr.read_returns(tmp_path / "p.xlsx"))


def test_a_sheet_past_the_limit_is_refused_and_spares_the_others(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path / "p.xlsx", {"Data": ROWS, "Far": ROWS}))
    book["Far"]["XFD1000000"] = 1
    book["Data"]["XFD1000000"].number_format = "0.0"  # a style alone fills no cell
    book.save(tmp_path / "p.xlsx")
    check(pr.read_returns(tmp_path / "p.xlsx", sheet="Data"))
    with pytest.raises(pr.InputError, match="100,000,000 cells"):
        pr.read_returns(tmp_path / "p.xlsx", sheet="Far")


def test_text_past_the_limit_is_refused_before_it_is_split(tmp_path, monkeypatch):
    (tmp_path / "p.csv").write_text(("2020-01-13" + ",1" * 1000 + "\n") * 300 + "\n" * 100_000)
    monkeypatch.delattr(text, "grid_of")
    with pytest.raises(pr.InputError, match="100,000,000 cells"):
        pr.read_returns(tmp_path / "p.csv")


def test_a_web_page_saved_as_a_workbook(tmp_path):
    path = tmp_path / "p.xls"
    path.write_text(PRICES.to_html())
    check(pr.read_returns(path))
    rows = "".join(f"<tr><td>{d:%d/%m/%Y}<td>9<td><b>{a}</b><td>{b}&nbsp;" for d, a, b in ROWS[1:])
    page = f"""<html><meta charset="windows-1251"><table><tr><td><table><tr><td>Menu</table>
        <table><tr><th rowspan=2>Date<th colspan=2>Газпром<th>B
        <tr><th>Low<th>Close<th>Close{rows}</table></table>"""
    path.write_text(page, "cp1251")
    check(pr.read_returns(path).rename(columns={"Газпром": "A"}))


@pytest.mark.parametrize("zipped", [False, True])
def test_a_folder_of_files(zipped, tmp_path):
    folder = tmp_path / "prices"
    folder.mkdir()
    PRICES["A"].rename("Close").to_csv(folder / "A.csv.gz")
    PRICES["B"].rename("Close").to_excel(folder / "B.xlsx")
    for name in (".DS_Store", "~$B.xlsx", "README.txt", "terms.pdf"):
        (folder / name).write_text("No table")

    def path():
        return shutil.make_archive(folder, "zip", tmp_path, "prices") if zipped else folder

    with pytest.warns(pr.DataWarning, match=r"no tables: \S*README.txt, \S*terms.pdf\.$"):
        check(pr.read_returns(path()))
    (folder / "C.csv").write_text("")
    with pytest.raises(pr.InputError, match=r"C\.csv: The file is empty"):
        pr.read_returns(path())


def test_compressed_files(tmp_path):
    (tmp_path / "p.csv.gz").write_bytes(gzip.compress(PRICES.to_csv().encode()))
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("p.csv", PRICES.to_csv())
    check(pr.read_returns(tmp_path / "p.csv.gz"))
    check(pr.read_returns(tmp_path / "p.zip"))


def test_files_are_joined_by_series_and_by_date(tmp_path):
    parts = {"A": PRICES["A"].rename("Close"), "early": PRICES["B"][:2], "late": PRICES["B"][2:]}
    for name, part in parts.items():
        part.to_csv(tmp_path / f"{name}.csv")
    paths = [tmp_path / f"{name}.csv" for name in parts]
    check(pr.read_returns(paths))
    assert list(pr.read_returns(paths, columns=["B", "A"])) == ["B", "A"]
    with pytest.raises(pr.InputError, match="no series 'C'"):
        pr.read_returns(paths, columns="C")
    (2 * PRICES["B"]).to_csv(paths[1])
    with pytest.raises(pr.InputError, match=r"early\.csv, row 4.*late\.csv, row 2"):
        pr.read_returns(paths)


@pytest.mark.parametrize("write", [PRICES.to_excel, PRICES.to_parquet])
def test_a_cut_off_file_is_refused(write, tmp_path):
    path = tmp_path / "p.xlsx"
    write(path)
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(pr.InputError, match=r"damaged|cannot be read"):
        pr.read_returns(path)


def test_what_is_no_file_is_refused(tmp_path):
    for path, cause in [
        (tmp_path / "no.csv", "no such"),
        (tmp_path, "holds nothing"),
        ([], "path"),
    ]:
        with pytest.raises(pr.InputError, match=cause):
            pr.read_returns(path)
    with pytest.raises(pr.InputError, match="path of a file"):
        pr.read_returns(PRICES)


def test_the_size_limit_holds_before_and_after_unpacking(tmp_path, monkeypatch):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    with pytest.raises(pr.InputError, match="holds more than the limit of 500 MB"):
        pr.read_returns(tmp_path / "large.csv")
    monkeypatch.setattr(files, "MAX_BYTES", 30_000)
    (tmp_path / "p.gz").write_bytes(gzip.compress(b"0" * 40_000))
    for path in (tmp_path / "p.gz", workbook(tmp_path / "p.xlsx", {"Data": ROWS * 60})):
        with pytest.raises(pr.InputError, match="unpacks to more than the limit"):
            pr.read_returns(path)
    monkeypatch.setattr(grid, "MAX_CELLS", 10)
    PRICES.to_parquet(tmp_path / "p.parquet")
    with pytest.raises(pr.InputError, match="10 cells"):
        pr.read_returns(tmp_path / "p.parquet")


def test_reading_waits_for_no_sampler():
    code = (
        "import sys, posterisk as pr; pr.read_returns; pr.load_dataset('markets');"
        "assert not {'pymc', 'numba', 'arch', 'scipy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
