"""Text: its encoding, its separator and its cells."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

import pyarrow.compute as pc

from ..errors import InputError
from ..vocabulary import meaning
from .dates import parse_date
from .grid import Grid, check_shape, grid_of
from .options import Options
from .webpage import read_webpage

_MARKS = (  # UTF-32's first, as one begins like UTF-16's
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1256", "cp1250", "cp1251", "cp1254", "gbk", "cp932", "cp949")
_SEPARATORS = "\t;|؛,، "  # those that are rare within a cell come first
_MARKUP = r"\s*<(!|\?xml|(html|head|meta|style|body|div|table)\b)"


def read_text(data: bytes, options: Options) -> dict[str, Grid]:
    """Split a text file into cells: one grid, or one for each table of a web page."""
    encoding, guessed = (options.encoding, False) if options.encoding else _encoding(data)
    doubt = encoding if guessed else None

    def lines() -> Iterator[str]:
        errors = "replace" if guessed else "strict"
        with io.TextIOWrapper(io.BytesIO(data), encoding, errors) as stream:
            yield stream.readline().lstrip("\ufeff")
            yield from stream

    try:
        head = list(islice(lines(), 300))
        if re.match(_MARKUP, "".join(head), re.IGNORECASE):
            grids = read_webpage("".join(lines()), options.sheet)
            return {n: replace(grid, guessed_encoding=doubt) for n, grid in grids.items()}
        _check_is_table("".join(head))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', head[0], re.IGNORECASE)
        separator = options.separator or (declared[1] if declared else _separator(head))
        body = chain([""], islice(lines(), 1, None)) if declared else lines()
        # Counting lines takes no time, beside splitting them.
        width = max(map(len, _split(head, separator)), default=0)
        check_shape(data.count(b"\n") or data.count(b"\r"), width)
        grid = grid_of(_split(body, separator))
    except LookupError:
        raise InputError(f'encoding={encoding!r} is not known. Pass one like "cp1256".') from None
    except UnicodeError:
        raise InputError(f"The text is not {encoding}. Pass the right encoding=.") from None
    except csv.Error as error:
        raise InputError(f"The text is no table ({error}). Look for an unclosed quote.") from None
    if b'"' in data:
        _check_quotes(grid, separator)
    return {"": replace(grid, separator=separator, guessed_encoding=doubt)}


def _encoding(data: bytes) -> tuple[str, bool]:
    """The encoding, and whether it is a guess."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding, False
    head = data[:20_000]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be", False
    try:
        if not data.isascii():
            data.decode()
    except UnicodeDecodeError:
        if declared := re.search(rb"(?i)<meta[^>]+charset=\W?(?!utf)([\w-]+)", head):
            return declared[1].decode(), False
        # A stray byte in UTF-8, or another encoding altogether?
        text = data[:1_000_000].decode(errors="replace")
        foreign = len(text) - len(text.encode("ascii", "ignore"))
        mostly = data.startswith(codecs.BOM_UTF8) or foreign > 3 * text.count("\ufffd")
        return ("utf-8", True) if mostly else _code_page(head)
    return "utf-8", False


def _code_page(head: bytes) -> tuple[str, bool]:
    """A code page does not declare itself, but only the right one spells known column names."""

    def known_names(page: str) -> int:
        cells = set(re.split(r'[,;\t|"\r\n]', head.decode(page, "replace")))
        foreign = (cell for cell in cells if any(c.isalpha() and c > "\x7f" for c in cell))
        return sum(meaning(cell) is not None for cell in foreign if "\ufffd" not in cell)

    best = max(_CODE_PAGES, key=known_names)
    if known_names(best):
        return best, False
    # Accents come singly; whole words outside ASCII are another script.
    return "cp1256" if re.search(rb"[\xc0-\xff]{3}", head) else "cp1252", True


def _check_is_table(head: str) -> None:
    if re.match(r"\s*\[?\s*\{", head):
        raise InputError("This is JSON, which is not read. Download the table as CSV or xlsx.")
    if 500 * head.count("\0") > len(head) + 500:
        raise InputError("This is not text or a workbook. Save it as CSV, or pass encoding=.")


def _split(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(head: list[str]) -> str:
    """The separator that sets dates apart from other cells."""

    def dated_rows(separator: str) -> int:
        rows = (next(_split([line], separator), []) for line in head if separator in line)
        return sum(
            len(row) > 1 and any(parse_date(cell.strip()) for cell in row[:20] + row[20:][-3:])
            for row in rows
        )

    counts = {separator: dated_rows(separator) for separator in _SEPARATORS}
    if not (most := max(counts.values())):
        # Without dates, it is the one that splits most rows. Names and titles have spaces.
        counts = {
            separator: sum(len(next(_split([line], separator), [])) > 1 for line in head)
            for separator in _SEPARATORS.strip(" ")
        }
        if not (most := max(counts.values())):
            return " "
    return next(separator for separator, count in counts.items() if 2 * count > most)


def _check_quotes(grid: Grid, separator: str) -> None:
    """An unclosed quote swallows the rows after it into one cell."""
    swallowed = rf"\n[^\n]*\d\x{{{ord(separator):x}}}[^\n]*\d"
    for column in grid.columns:
        row = pc.index(pc.match_substring_regex(column, swallowed), True).as_py()
        if row >= 0:
            raise InputError(f"Row {row + 1} opens a quote that it does not close. Remove it.")
