"""Workbooks, Parquet, archives, several files and the size limit."""

import gzip
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

import posterisk as pr
from posterisk.data.reading import files, grid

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
    for path, cause in [(tmp_path / "no.csv", "no such"), (tmp_path, "folder"), ([], "path")]:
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
