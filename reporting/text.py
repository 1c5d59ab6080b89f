"""Users' names and the figures, as text."""

import math
import unicodedata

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


def level(probability: float) -> str:
    """Write a probability that the user chose, as 2.5%."""
    return f"{100 * probability:.6g}%"


def chance(probability: float) -> str:
    """Write an estimated probability, without claiming certainty."""
    if probability < 0.005:
        return "<1%"
    return ">99%" if probability > 0.995 else f"{probability:.0%}"


def decimals(size: float) -> int:
    """The decimal places that give figures of this size three digits, and at least two."""
    return max(2, 2 - math.floor(math.log10(size))) if 0 < size < math.inf else 2
