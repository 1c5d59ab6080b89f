"""Numbers with their currency signs, separators and marks for "missing"."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from ..errors import InputError
from ..vocabulary import DIGITS
from .grid import Rows, mask
from .options import Options

Floats = NDArray[np.float64]

_MISSING = r"(?i)^(|\.+|-+|\?|null|none|nil|nan|nat|#?n[/.]?[adv]\.?|#n/a .*|missing)$"
_SENTINELS = ("-99.99", "-999", "-999.99", "-9999")

_SIGNS = "$€£¥￥₹₽₺₩₪₫₴₦฿¢﷼円元원% "
_CODES = "USD|EUR|GBP|GBX|JPY|CHF|CAD|AUD|NZD|CNY|HKD|INR|KRW|BRL|MXN|ZAR|RUB|TRY|IRR|AED|SAR|PLN"
_UNIT = rf"(?:[A-Z]{{1,2}}\$|{_CODES}|[SND][EOK]K|zł|Kč|kr|Rs|Rp|TL|Ft|руб|ر[یي]ال|تومان)\.?"
_REWRITES = (
    (r"^=\"|^'|\"$", ""),  # ways of keeping a spreadsheet's hands off a cell
    (rf"^{_UNIT} *| *{_UNIT}$", ""),
    (rf"^([-+(]) *(?:{_UNIT}|[{_SIGNS}])+", r"\1"),
    (rf"[{_SIGNS}]+\)$", ")"),
    (r"^\((.+)\)$|^([^-]+)-$", r"-\1\2"),
    (r"[ '٬](\d{3})", r"\1"),
    (r"٫(\d+)$", r".\1e0"),
    (r"^\+", ""),
)
_PLAIN = r"^-?[\d.,]*\d\.?([eE][-+]?\d+)?$"
# A point before an exponent is a decimal point in any locale.
_EITHER = r"-?\d+|-?\d*\.?\d+[eE][-+]?\d+"
_GROUPED = r"[1-9]\d{{0,2}}(?:\{0}\d{{2,3}})*\{0}\d{{3}}"  # by twos as well, for India
_WRITTEN_WITH = {
    mark: rf"^(?:{_EITHER}|-?(?:\d*\{mark}\d+(?:[eE][-+]?\d+)?|\d+\{mark}"
    rf"|{_GROUPED.format(group)}(?:\{mark}\d*)?))$"
    for mark, group in (".,", ",.", "/,")
}


@dataclass(frozen=True)
class NumberColumn:
    """Cells that may be numbers, before the decimal mark is settled."""

    cells: pa.Array
    missing: list[str]

    @cached_property
    def bare(self) -> pa.Array:
        """The cells without units, with ASCII digits and a leading minus; null where missing."""
        cells = pc.utf8_trim(self.cells, _SIGNS)
        odd = pc.invert(pc.match_substring_regex(cells, _PLAIN))
        if odd.true_count:
            cells = pc.replace_with_mask(cells, odd, _tidy(cells.filter(odd)))
        marked = pc.is_in(self.cells, pa.array([*_SENTINELS, *self.missing]))
        return pc.if_else(marked, None, cells)

    @cached_property
    def fits(self) -> dict[str, NDArray[np.bool_]]:
        """For each decimal mark, the cells that are numbers if it is the one."""
        return {
            mark: mask(pc.match_substring_regex(self.bare, pattern).fill_null(False))
            for mark, pattern in _WRITTEN_WITH.items()
        }

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        return mask(self.bare.is_valid())

    @cached_property
    def numeric(self) -> NDArray[np.bool_]:
        return self.fits["."] | self.fits[","] | self.fits["/"]

    def evidence(self) -> dict[str, int]:
        """How many cells can be read with each mark only."""
        point = self.fits["."]
        comma = self.fits[","]
        return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}

    def read(self, mark: str) -> Floats:
        """The numbers under this decimal mark, and NaN for all else."""
        cells = pc.if_else(pa.array(self.fits[mark]), self.bare, None)
        if mark == "," and pc.match_substring(cells, "e", ignore_case=True).true_count:
            cells = pc.replace_substring_regex(cells, r"\.(\d+[eE])", r",\1")
        cells = pc.replace_substring(cells, "." if mark == "," else ",", "")
        if mark != ".":
            cells = pc.replace_substring(cells, mark, ".")
        values = cells.cast(pa.float64()).to_numpy(zero_copy_only=False)
        # The marks that are numbers count in any spelling, such as -999.00.
        marks = [float(text) for text in (*_SENTINELS, *self.missing) if _is_float(text)]
        return np.where(np.isin(values, marks), np.nan, values)


def _is_float(text: str) -> bool:
    return text.removeprefix("-").replace(".", "", 1).isdecimal()


def _tidy(cells: pa.Array) -> pa.Array:
    encoded = cells.dictionary_encode()
    texts = encoded.dictionary
    if pc.string_is_ascii(texts).false_count:
        # In Persian digits, a slash is the usual decimal mark.
        texts = pc.replace_substring_regex(texts, "^([^/]*[۰-۹٠-٩])/([۰-۹٠-٩]+[^/]*)$", r"\1٫\2")
        texts = pa.array(
            [t.translate(DIGITS).strip(_SIGNS) for t in texts.to_pylist()], pa.string()
        )
    texts = pc.if_else(pc.match_substring_regex(texts, _MISSING), None, texts)
    for pattern, replacement in _REWRITES:
        if pc.match_substring_regex(texts, pattern).true_count:  # far quicker than replacing
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts.take(encoded.indices)


def to_numbers(
    column: NumberColumn, name: str, rows: Rows, table_mark: str | None, options: Options
) -> Floats:
    """Read a whole column, or name the cell that stands in the way."""
    evidence = column.evidence()
    mark = options.decimal or (
        max(evidence, key=evidence.__getitem__) if any(evidence.values()) else table_mark
    )
    values = column.read(mark) if mark else _without_evidence(column, name, rows, options)
    fits = column.fits[mark or "."]
    for position in np.flatnonzero((column.present & ~fits) | np.isinf(values))[:1]:
        text = column.cells[int(position)].as_py()
        place = f"Row {rows[position] + 1}, column {name!r}: {text!r}"
        if column.numeric[position] and not fits[position]:
            raise InputError(
                f"{place} is not written with the decimal mark {mark or '.'!r}. "
                "Correct it, or pass the right decimal=."
            )
        raise InputError(
            f"{place} is not a number. Correct it, or pass missing={text!r} to make it a gap."
        )
    percent = mask(pc.ends_with(column.cells, "%"))
    if percent.any():
        for position in np.flatnonzero(~percent & (np.abs(values) > 0))[:1]:
            raise InputError(
                f"Row {rows[position] + 1}, column {name!r} lacks the % sign of other rows, so "
                "its units are unknown. Write the column in one way."
            )
    return values


def _without_evidence(column: NumberColumn, name: str, rows: Rows, options: Options) -> Floats:
    """Every mark stands before three digits, so that 1.234 may be 1234."""
    point = column.read(".")
    comma = column.read(",")
    differ = np.flatnonzero((point < comma) | (point > comma))
    if not differ.size:
        return point
    if options.kind == "rates":
        # A rate of 1.234 is far likelier than one of 1234, unless others are in the hundreds.
        smaller = np.where(np.abs(point) < np.abs(comma), point, comma)
        if np.nanmax(np.abs(smaller)) < 100:
            return smaller
    if options.kind == "prices":
        # Either the readings differ by a factor, which returns do not see, or one of them leaps
        # a thousandfold between 999 and 1.001.
        leaps = [np.abs(np.diff(np.log(x[x > 0]))).max(initial=0) for x in (point, comma)]
        if np.isclose(*leaps):
            return np.fmax(point, comma)
        if min(leaps) < np.log(10) and max(leaps) > np.log(100):
            return point if leaps[0] < leaps[1] else comma
    first = int(differ[0])
    raise InputError(
        f"Row {rows[first] + 1}, column {name!r}: {column.cells[first].as_py()!r} may be "
        f'{point[first]:g} or {comma[first]:g}. Pass decimal="." or decimal=",".'
    )
