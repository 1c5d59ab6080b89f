"""The sheets of a workbook: xlsx through calamine, and xls through xlrd.

calamine reads xls too, but tells neither its error cells nor its system of dates.
"""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import python_calamine as calamine
import xlrd

from ..errors import InputError
from .grid import STORED, Grid, check_shape, grid_of
from .options import chosen_sheets

_LAST_SERIAL = 2_958_465  # the year 9999
_FILLED = rb' r="%b"[^>/]*>\s*<[^/]'
_NO_RESULT = re.compile(
    rb"<(\w+:|)c\b([^>]*)>\s*<\1f\b(?:[^>]*/>|[^>]*>[^<]*</\1f>)\s*"
    rb"(?:<\1v\s*/>|<\1v></\1v>)?\s*</\1c>"
)


def read_xlsx(archive: zipfile.ZipFile, wanted: str | int | None) -> dict[str, Grid]:
    """The grids of the wanted sheet, or of all that are visible."""
    copy = io.BytesIO()
    from_1904 = False
    too_large = None
    with zipfile.ZipFile(copy, "w") as mended:
        for name in archive.namelist():
            part = archive.read(name)
            if name.endswith("workbook.xml"):
                from_1904 = bool(re.search(rb"date1904=.(1|true)", part))
            elif b"sheetData" in part:
                try:
                    check_shape(*_extent(part))
                except InputError as error:
                    too_large = error  # raised only if this sheet is asked for
                    continue
                part = _with_faults_as_text(part)
            mended.writestr(name, part)
    copy.seek(0)
    book = calamine.load_workbook(copy)
    grids = {}
    visible = {
        sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible
        for sheet in book.sheets_metadata
        if sheet.typ != calamine.SheetTypeEnum.ChartSheet
    }
    for name in chosen_sheets(visible, wanted):
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        except calamine.CalamineError as error:
            raise too_large or error from None
        margin = [""] * (sheet.start or (0, 0))[1]
        rows = ([*margin, *map(_text, row)] for row in sheet.iter_rows())
        grids[name] = replace(grid_of(rows), from_1904=from_1904)
    return grids


def _extent(sheet: bytes) -> tuple[int, int]:
    """The last row and column in use. calamine would set memory aside for all cells up to them."""
    rows = set(re.findall(_FILLED % rb"[A-Z]+(\d+)", sheet))
    columns = set(re.findall(_FILLED % rb"([A-Z]+)\d+", sheet))
    numbers = (sum((c - 64) * 26**k for k, c in enumerate(name[::-1])) for name in columns)
    return max(map(int, rows), default=0), max(numbers, default=0)


def _with_faults_as_text(sheet: bytes) -> bytes:
    """calamine gives errors and formulas without a result as blanks, which would pass for gaps."""

    def marked(cell: re.Match[bytes]) -> bytes:
        if b't="str"' in cell[2]:  # its result is an empty text
            return cell[0]
        start = b'<%bc%b t="str">' % (cell[1], re.sub(rb' t="\w+"', b"", cell[2]))
        return start + b"<%bv>=formula never calculated</%bv></%bc>" % (3 * (cell[1],))

    if b"<f" in sheet or b":f" in sheet:
        sheet = _NO_RESULT.sub(marked, sheet)
    return sheet.replace(b' t="e"', b' t="str"')


def read_xls(data: bytes, wanted: str | int | None) -> dict[str, Grid]:
    """Likewise for the format of Excel 97 to 2003."""
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True)

    def texts(row: list[Any]) -> Iterator[str]:
        for cell in row:
            if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < _LAST_SERIAL:
                moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
                yield str(moment if cell.value >= 1 else moment.time())
            elif cell.ctype == xlrd.XL_CELL_ERROR:
                yield xlrd.error_text_from_code[cell.value]
            else:
                yield _text(bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value)

    grids = {}
    for name in chosen_sheets({each.name: not each.visibility for each in book.sheets()}, wanted):
        rows = (list(texts(row)) for row in book.sheet_by_name(name).get_rows())
        grids[name] = replace(grid_of(rows), from_1904=bool(book.datemode))
    return grids


def _text(value: object) -> str:
    if not isinstance(value, float):
        return str(value).upper() if isinstance(value, bool) else str(value)
    text = f"{value:.0f}" if value.is_integer() else repr(value)
    return text + STORED if "." in text and "e" not in text else text
