"""Dates in any usual spelling, Gregorian or Jalali."""

import calendar
import re
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..errors import InputError
from ..vocabulary import DIGITS, MONTH, fold, words
from .grid import Grid, Rows
from .options import WEEKDAYS, Options

Moments = NDArray[np.datetime64]

# Later years of this size are of the lunar Hijri calendar, which is not read.
_JALALI_YEARS = range(1300, 1430)
_GREGORIAN_YEARS = range(1700, 2200)
_EXCEL_EPOCH = date(1899, 12, 30)
_UNIX_EPOCH = date(1970, 1, 1)
_DAYS_TO_1904 = 1462

_CLOCK = r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([AaPp][Mm])?"
_TIME = re.compile(rf"(?:T|,?\s+){_CLOCK}\s*(?:Z|[A-Z]{{2,5}})?\s*(?:[+-]\d\d:?(?:\d\d)?)?$")
_NUMBER = re.compile(r"(-?\d+)(?:[.,](\d+))?(?:e0)?")
_STAMP = re.compile(r"((?:19|20)\d\d(?:0\d|1[0-2])[0-3]\d)([0-2]\d)([0-5]\d)([0-5]\d)?")
IN_UTC = re.compile(r":[\d.,]+\s*(?:Z|UTC|GMT|\+00:?(?:00)?)$|^-?\d{9,}$")
_THREE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_GROUPED = re.compile(r"(\d\d)[,. ٬]?(\d{3})[,. ٬]?(\d{3})")  # 20200131, formatted as a number
_EAST_ASIAN = re.compile(r"(\d{4})[年년] ?(\d{1,2})[月월] ?(\d{1,2})[日일]")
_MONTH_ONLY = re.compile(r"(\d{4})(?:[-/]|-?M)(\d\d?)|(\d\d?)[-/](\d{4})")
_FILLERS = {"st", "nd", "rd", "th", "de", "of", "شنبه", "یک", "دو", "سه", "چهار", "پنج", "جمعه"}
_FILLERS |= {day[:length] for day in WEEKDAYS for length in (3, 4, 5, 9)}
_FILLERS |= {f"{count}شنبه" for count in ("یک", "دو", "سه", "چهار", "پنج")}


class Spelling(NamedTuple):
    """The numbers of a date, before the column as a whole has settled their order."""

    # "fixed" is year, month, day (0 for a whole month). "number" is so too, but the cell could
    # as well be a quantity. "open" is as written, with the year last. "short" is as written,
    # with a year of two digits at either end.
    form: Literal["fixed", "number", "open", "short"]
    parts: tuple[int, int, int]
    seconds: int = 0


@dataclass(frozen=True)
class DateColumn:
    """A column's distinct spellings, and which of them each row has."""

    texts: list[str]
    spellings: list[Spelling | None]
    codes: Rows

    @classmethod
    def of(cls, grid: Grid, position: int) -> "DateColumn":
        encoded = grid.columns[position].dictionary_encode()
        texts = encoded.dictionary.to_pylist()
        spellings = parse_dates([_from_1904(text) for text in texts] if grid.from_1904 else texts)
        forms = [spelling.form for spelling in spellings if spelling]
        if 2 * forms.count("number") < len(forms):
            # Among dates that are spelled out, a number can only be a spreadsheet's serial.
            spellings = [
                None if s and s.form == "number" and not re.match(r"\d{5}\b", text) else s
                for text, s in zip(texts, spellings, strict=True)
            ]
        return cls(texts, spellings, encoded.indices.to_numpy())

    def dated(self) -> NDArray[np.bool_]:
        return np.array([spelling is not None for spelling in self.spellings])[self.codes]

    def in_utc(self) -> bool:
        """Whether it holds times of day in UTC, whose date need not be that of the exchange."""
        timed = (
            text for text, s in zip(self.texts, self.spellings, strict=True) if s and s.seconds
        )
        return bool(IN_UTC.search(next(timed, "")))

    def moments(self, rows: Rows, options: Options) -> Moments:
        """The date and time of each of these rows, all read in one order."""
        codes, first, inverse = np.unique(self.codes[rows], return_index=True, return_inverse=True)
        spellings = [spelling for code in codes if (spelling := self.spellings[code])]
        places = [(self.texts[code], row + 1) for code, row in zip(codes, rows[first], strict=True)]
        days = np.array(_settle(spellings, places, options), "datetime64[D]")
        if {"fixed", "open"} <= {s.form for s in spellings} and not is_ordered(days):
            raise InputError(
                "The dates are spelled in two ways and are out of order, as when a spreadsheet "
                "swaps day and month in some rows. Export the file again."
            )
        return (days + np.array([s.seconds for s in spellings], "timedelta64[s]"))[inverse]


def is_ordered(values: NDArray[np.generic]) -> bool:
    """Whether the values never fall, or never rise."""
    steps = np.diff(values.astype(np.int64))
    return bool((steps >= 0).all() or (steps <= 0).all())


def parse_time(text: str) -> int | None:
    """The seconds since midnight of a cell like "16:30"."""
    clock = re.fullmatch(_CLOCK, text.translate(DIGITS))
    return _seconds(clock) if clock else None


def parse_dates(texts: list[str]) -> list[Spelling | None]:
    """What the cells of one column say. Near 1970, only the others tell a Unix time's unit."""
    numbers = {text: int(number[1]) for text in texts if (number := _NUMBER.fullmatch(text[:61]))}
    if 2 * len(numbers) > len(texts):
        if all(stamps := [_STAMP.fullmatch(text) for text in numbers]):  # 202001311630
            spelled = {s[0]: f"{s[1]} {s[2]}:{s[3]}:{s[4] or '00'}" for s in stamps if s}
            return [parse_date(spelled.get(text, text)) for text in texts]
        size = sorted(map(abs, numbers.values()))[3 * len(numbers) // 4]
        if size >= 10**8 or (size >= 10**5 and not any(n % 900 for n in numbers.values())):
            return [_from_unix(numbers[t], size) if t in numbers else parse_date(t) for t in texts]
    return [parse_date(text) for text in texts]


def _from_1904(text: str) -> str:
    return re.sub(r"^\d{5}(?=$|\.\d)", lambda serial: str(int(serial[0]) + _DAYS_TO_1904), text)


@lru_cache(maxsize=1 << 15)  # tables side by side repeat their dates
def parse_date(text: str) -> Spelling | None:
    """What a cell says, if it is spelled like a date. Its time zone is left as written."""
    if not 5 <= len(text) <= 60:
        return None
    if not text.isascii():
        text = text.translate(DIGITS).strip()
    if number := _NUMBER.fullmatch(text):
        return _from_number(number[1], float(f"0.{number[2] or 0}"))
    clock = _TIME.search(text)
    spelling = _from_text(text[: clock.start()] if clock else text)
    return spelling._replace(seconds=_seconds(clock)) if spelling and clock else spelling


def _seconds(clock: re.Match[str]) -> int:
    hours = int(clock[1])
    if clock[4]:
        hours = hours % 12 + 12 * (clock[4].lower() == "pm")
    return min(3600 * hours + 60 * int(clock[2]) + int(clock[3] or 0), 86_399)


def _is_year(year: int) -> bool:
    return year in _GREGORIAN_YEARS or year in _JALALI_YEARS


def _from_number(digits: str, fraction: float) -> Spelling | None:
    if abs(int(digits)) >= 10**8:
        return _from_unix(int(digits), abs(int(digits)))
    if len(digits) in (6, 8) and not fraction:
        year = int(digits[:4])
        month = int(digits[4:6])
        day = int(digits[6:] or 0)
        if _is_year(year) and 1 <= month <= 12 and (len(digits) == 6 or 1 <= day <= 31):
            return Spelling("fixed" if day else "number", (year, month, day))
    if len(digits) == 5 and 0 <= int(digits) < 80_000:
        return _after(_EXCEL_EPOCH, round((int(digits) + fraction) * 86_400))
    return None


def _from_unix(count: int, size: int) -> Spelling | None:
    """Seconds, or their thousandths, millionths or billionths, as the usual `size` suggests."""
    seconds = count // 1000 ** sum(size >= limit for limit in (10**10, 10**13, 10**16))
    return _after(_UNIX_EPOCH, seconds) if abs(seconds) < 10**10 else None


def _after(epoch: date, seconds: int) -> Spelling:
    moment = epoch + timedelta(days=seconds // 86_400)
    return Spelling("number", (moment.year, moment.month, moment.day), seconds % 86_400)


def _from_text(text: str) -> Spelling | None:
    if three := _THREE.fullmatch(text):
        parts = int(three[1]), int(three[3]), int(three[4])
        ends = len(three[1]), len(three[4])
        if ends in ((4, 1), (4, 2)):
            return Spelling("fixed", parts) if parts[2] else None
        if ends in ((1, 4), (2, 4)):
            return Spelling("open", parts)
        return Spelling("short", parts) if max(ends) == 2 else None
    if three := _EAST_ASIAN.fullmatch(text):
        return Spelling("fixed", (int(three[1]), int(three[2]), int(three[3])))
    if two := _MONTH_ONLY.fullmatch(text):
        year = int(two[1] or two[4])
        month = int(two[2] or two[3])
        return Spelling("fixed", (year, month, 0)) if _is_year(year) else None
    if grouped := _GROUPED.fullmatch(text):
        return _from_number("".join(grouped.groups()), 0)
    return _from_words(text) if any(map(str.isalpha, text)) else None


def _from_words(text: str) -> Spelling | None:
    tokens = [t for t in re.findall(r"\d+|[^\d ]+", " ".join(words(text))) if t not in _FILLERS]
    names = [token for token in tokens if not token.isdecimal()]
    numbers = [token for token in tokens if token.isdecimal()]
    if not names and len(numbers) == 3 and not re.search(r"\d[^\W\d]", text):
        return _from_text("/".join(numbers))  # a numeric date beside its weekday
    if len(names) != 1 or names[0] not in MONTH or len(numbers) not in (1, 2):
        return None
    month = MONTH[fold(names[0])]
    if len(numbers) == 1:
        return Spelling("fixed", (int(numbers[0]), month, 0)) if len(numbers[0]) == 4 else None
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    if len(year) == 2:
        full = _full_year(int(year), jalali=names[0] > "\u0600")
        return Spelling("fixed", (full, month, int(day)))
    return Spelling("fixed", (int(year), month, int(day))) if len(year) == 4 else None


def _full_year(year: int, jalali: bool) -> int:
    """The latest year with these two digits that is not beyond next year."""
    latest = date.today().year + 1 - (621 if jalali else 0)
    return latest - (latest - year) % 100


def _day(spelling: Spelling, order: str, jalali: bool) -> date | None:
    year, month, day = spelling.parts
    if spelling.form in ("open", "short"):
        year, month, day = (spelling.parts[order.index(part)] for part in "YMD")
        if not day:
            return None
        if spelling.form == "short":
            year = _full_year(year, jalali)
    if year in _JALALI_YEARS and 1 <= month <= 12:
        first = _jalali_month(year, month)
        following = _jalali_month(year, month + 1)
        days = (following - first).days
        return first + timedelta(days=(day or days) - 1) if day <= days else None
    try:
        if year in _GREGORIAN_YEARS:
            return date(year, month, day or calendar.monthrange(year, month)[1])
    except ValueError:
        pass
    return None


def _jalali_month(year: int, month: int) -> date:
    """Its first day. Six months have 31 days and the rest 30, and 8 years in 33 are leap years."""
    year, before = divmod(12 * year + month - 1, 12)
    leap_days = (8 * year + 21) // 33 - (8 * 1300 + 21) // 33
    days = 365 * (year - 1300) + leap_days + 30 * before + min(before, 6)
    return date(1921, 3, 21) + timedelta(days=days)


def _settle(
    spellings: list[Spelling], places: list[tuple[str, int]], options: Options
) -> list[date]:
    """Read every spelling in the one order that fits them all."""
    forms = {spelling.form for spelling in spellings}
    orders = ["DMY", "MDY", "YMD"][: 3 if "short" in forms else 2 if "open" in forms else 1]
    if options.date_order:
        orders = [options.date_order]
    jalali = options.calendar == "jalali"
    tried = {order: [_day(s, order, jalali) for s in spellings] for order in orders}
    readings = {order: [day for day in days if day] for order, days in tried.items() if all(days)}
    # The 31st of the second month exists in the Jalali calendar alone.
    unsure = "short" in forms and "YMD" in orders and not options.calendar
    if unsure and "YMD" not in readings:
        as_jalali = [day for s in spellings if (day := _day(s, "YMD", True))]
        if len(as_jalali) == len(spellings):
            readings["YMD"] = as_jalali
    if not readings:
        order = min(tried, key=lambda order: tried[order].count(None))
        text, row = places[tried[order].index(None)]
        how = f" in the order {order}" if forms & {"open", "short"} else ""
        cure = "Correct it, or check date_order=." if options.date_order else "Correct it."
        raise InputError(f"Row {row}: {text!r} is no Gregorian or Jalali date{how}. {cure}")
    if "short" in forms:
        # Days that are read as years scatter a few months over three decades.
        spans = {order: max(days) - min(days) for order, days in readings.items()}
        least = max(min(spans.values()), timedelta(days=60))
        readings = {order: days for order, days in readings.items() if spans[order] < 4 * least}
    (order, days), *others = readings.items()
    for other, other_days in others:
        for (text, row), day, other_day in zip(places, days, other_days, strict=True):
            if day != other_day:
                raise InputError(
                    f"Row {row}: {text!r} may be {day} or {other_day}, and no row shows whether "
                    f'day or month comes first. Pass date_order="{order}" or date_order="{other}".'
                )
    if order == "YMD" and unsure:
        text, row = places[0]
        raise InputError(
            f"Row {row}: the two-digit year of {text!r} may be of either calendar. "
            'Pass calendar="gregorian" or calendar="jalali".'
        )
    return days
