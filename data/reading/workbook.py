"""The sheets of an xlsx workbook.

openpyxl reads its strings, styles and list of sheets. The cells are streamed here, since making
an object of each takes openpyxl most of its time.
"""

import io
import warnings
from collections.abc import Iterator
from datetime import datetime
from functools import cache
from typing import IO, Any
from xml.parsers import expat

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import column_index_from_string
from openpyxl.utils.datetime import from_excel

from ..errors import InputError
from .grid import STORED, Grid, check_shape, grid_of
from .options import listing

_LAST_SERIAL = 2_958_465  # the year 9999


def read_workbook(data: bytes, wanted: str | int | None) -> dict[str, Grid]:
    """The grids of the wanted sheet, or of all that are visible."""
    reader = ExcelReader(io.BytesIO(data), read_only=True, keep_links=False)
    with reader.archive, warnings.catch_warnings():
        # Its warnings are about styles and extensions, which it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        reader.read_manifest()
        reader.read_strings()
        reader.read_workbook()
        apply_stylesheet(reader.archive, reader.wb)
        sheets = [pair for pair in reader.parser.find_sheets() if "chartsheet" not in pair[1].Type]
        grids = {}
        for sheet, link in _chosen(sheets, wanted):
            with reader.archive.open(link.target) as stream:
                grids[sheet.name] = grid_of(_Sheet(reader).rows(stream))
        return grids


def _chosen(sheets: list[Any], wanted: str | int | None) -> list[Any]:
    if wanted is None:
        return [pair for pair in sheets if pair[0].state == "visible"]
    names = [sheet.name for sheet, _ in sheets]
    for keys in ([name.casefold() for name in names], [str(n + 1) for n in range(len(names))]):
        if str(wanted).casefold() in keys:
            return [sheets[keys.index(str(wanted).casefold())]]
    raise InputError(f"sheet={wanted!r} is not among {listing(map(repr, names))}. Choose one.")


@cache
def _position(letters: str) -> int:
    return column_index_from_string(letters) - 1


class _Sheet:
    """Turns the XML of a sheet into rows of text."""

    def __init__(self, reader: Any) -> None:
        self.strings, self.epoch = reader.shared_strings, reader.wb.epoch
        self.date_styles = {str(style) for style in reader.wb._date_formats}
        self.height = 0
        # For each row, its number and cells: their attributes, and the pieces of their text.
        self.pending: list[tuple[int, list[tuple[dict[str, str], list[str]]]]] = []

    def rows(self, stream: IO[bytes]) -> Iterator[list[str]]:
        parser = expat.ParserCreate()
        cells: list[tuple[dict[str, str], list[str]]] = []
        text: list[str] = []
        number, phonetic = 0, False

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal cells, text, number, phonetic
            if tag == "v" or (tag == "t" and not phonetic):
                parser.CharacterDataHandler = text.append
                return
            parser.CharacterDataHandler = None
            if tag == "c":
                text, phonetic = [], False
                cells.append((attributes, text))
            elif tag == "row":
                number, cells = int(attributes.get("r", number + 1)), []
                self.pending.append((number, cells))
            elif tag == "f" and cells:
                cells[-1][0]["formula"] = "yes"
            elif tag == "rPh":
                phonetic = True
            elif ":" in tag:
                start(tag.partition(":")[2], attributes)

        def refuse_doctype(*_: object) -> None:
            raise ValueError("its sheet declares entities, which can unpack without limit")

        parser.StartElementHandler, parser.StartDoctypeDeclHandler = start, refuse_doctype
        while block := stream.read(1 << 14):
            parser.Parse(block)
            yield from self._finished(keep=1)
        parser.Parse(b"", True)
        yield from self._finished(keep=0)

    def _finished(self, keep: int) -> Iterator[list[str]]:
        while len(self.pending) > keep:
            number, cells = self.pending.pop(0)
            row: list[str] = []
            for attributes, pieces in cells:
                text = self._text(attributes, "".join(pieces).strip())
                if "r" in attributes:
                    if not text:
                        continue
                    position = _position(attributes["r"].rstrip("0123456789"))
                    if position > len(row):
                        row += [""] * (position - len(row))
                row.append(text)
            if any(row):
                check_shape(number, len(row))
                yield from ([] for _ in range(number - self.height - 1))
                yield row
                self.height = number

    def _text(self, attributes: dict[str, str], text: str) -> str:
        kind = attributes.get("t", "n")
        if not text:
            return "=formula never calculated" if kind == "n" and "formula" in attributes else ""
        if kind == "n":
            if attributes.get("s") in self.date_styles and 0 <= float(text) < _LAST_SERIAL:
                moment = from_excel(float(text), self.epoch)
                return moment.isoformat(" ") if isinstance(moment, datetime) else str(moment)
            return text + STORED if "." in text and "e" not in text.lower() else text
        if kind == "s":
            return str(self.strings[int(text)])
        return ("FALSE", "TRUE")[text == "1"] if kind == "b" else text
