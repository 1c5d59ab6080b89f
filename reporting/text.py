"""Users' names and the figures, as text."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_REORDERING = {"LRE", "RLE", "LRO", "RLO", "PDF", "LRI", "RLI", "FSI", "PDI"}


def printable(text: object) -> str:
    """Put text on one line, and spell out characters that would steer a terminal or a page."""

    def steers(character: str) -> bool:
        unseen = unicodedata.category(character) in ("Cc", "Cs") or character in "\ufffe\uffff"
        return unseen or unicodedata.bidirectional(character) in _REORDERING

    line = " ".join(str(text).splitlines()).replace("\t", " ")
    return "".join(ascii(c)[1:-1] if steers(c) else c for c in line)


def is_right_to_left(text: str) -> bool:
    """Whether it holds Persian, Arabic or Hebrew letters."""
    return any(unicodedata.bidirectional(character) in ("R", "AL") for character in text)


def in_reading_order(text: str) -> str:
    """Keep the figures and names that follow a Persian name from being laid out from the right."""
    letters = r"\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc"
    ends = rf"(?<=[{letters}])(?![\s\u200c]*[{letters}A-Za-z])"
    return re.sub(ends, "\N{LEFT-TO-RIGHT MARK}", text)


def amount(text: str) -> float:
    """Read a sum of money, whose thousands may be set apart by commas."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}(,\d{3})+(\.\d+)?", text)
    return float(text.replace(",", "") if grouped else text)


def joined(items: Iterable[object], most: int = 6) -> str:
    """Write a list as "A, B and C". Of a long one, the rest are counted."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most - 1 :] = [f"{len(words) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: int, noun: str, plural: str = "") -> str:
    """Write "1 day" or "2 days"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def times(count: int) -> str:
    """Write "once" or "3 times"."""
    return {1: "once", 2: "twice"}.get(count, f"{count:,} times")


def period(dates: Any) -> str:
    """What the returns on these dates are of: "day", "week", "month", or else "period"."""
    spacing = dates.to_series().diff().median().total_seconds() / 86_400
    names = {"day": (1, 1.5), "week": (7, 7), "month": (28, 31)}
    return next((name for name, (low, high) in names.items() if low <= spacing <= high), "period")


def level(probability: float) -> str:
    """Write a probability that the user chose, as 2.5%."""
    return f"{100 * probability:.6g}%"


def chance(probability: float) -> str:
    """Write an estimated probability, without claiming certainty."""
    if probability < 0.005:
        return "<1%"
    return ">99%" if probability > 0.995 else f"{probability:.0%}"


def odds(probability: float) -> str:
    """Write a small probability as "1 in 250"."""
    if probability < 1e-9:
        return "under 1 in a billion"
    if probability >= 0.2:
        return chance(probability)
    return f"1 in {float(f'{1 / probability:.2g}'):,.0f}"


def pvalue(value: float) -> str:
    """Write a p-value."""
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.999 else f"{value:.3f}"


def decimals(size: float) -> int:
    """The decimal places that give figures of this size three digits, and at least two."""
    return max(2, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 2
