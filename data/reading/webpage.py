"""The tables of a web page, which many sites hand out under the name of a workbook."""

from collections.abc import Iterator
from typing import Any

import lxml.etree

from ..errors import InputError
from .dates import parse_date
from .grid import MAX_COLUMNS, Grid, grid_of
from .options import chosen_sheets


def read_webpage(text: str, wanted: str | int | None) -> dict[str, Grid]:
    """The tables that hold a date, as sheets that are numbered from 1."""
    parser = lxml.etree.HTMLParser(encoding="utf-8", huge_tree=True)
    page = lxml.etree.fromstring(text.encode(), parser)
    # A table that holds other tables only lays the page out.
    tables = [] if page is None else page.xpath("//table[not(.//table)]")
    cells = (list(_rows(table)) for table in tables)
    dated = (rows for rows in cells if any(parse_date(cell) for row in rows for cell in row))
    grids = {str(number): grid_of(rows) for number, rows in enumerate(dated, 1)}
    if not grids:
        raise InputError(
            "This is a web page without a table of dates, or XML, as a failed download leaves. "
            "Download it again, or save its table as CSV or xlsx."
        )
    return {name: grids[name] for name in chosen_sheets(dict.fromkeys(grids, True), wanted)}


def _rows(table: Any) -> Iterator[list[str]]:
    """A merged cell has its text in its first column, on each of its rows."""
    merged: dict[int, tuple[int, list[str]]] = {}  # by column: the row at which it ends, its cells
    for number, line in enumerate(table.iter("tr")):
        row: list[str] = []
        for cell in line.iterchildren("td", "th"):
            while len(row) in merged and merged[len(row)][0] > number:
                row += merged[len(row)][1]
            text = " ".join("".join(cell.itertext()).split())
            cells = [text, *[""] * (_span(cell, "colspan") - 1)]
            merged[len(row)] = number + _span(cell, "rowspan"), cells
            row += cells
        yield row


def _span(cell: Any, name: str) -> int:
    text = cell.get(name, "")
    return min(int(text), MAX_COLUMNS) if text.isdecimal() else 1
