"""The upper tail of a return is the lower tail of a short position, and is backtested as that."""

from typing import Any, Literal

import pandas as pd

from ..data.validation import check_choice

Tail = Literal["lower", "upper"]


def tail_sign(tail: Any) -> int:
    """1 for the lower tail, and -1 for the upper."""
    check_choice("tail", tail, ("lower", "upper"))
    return 1 if tail == "lower" else -1


def as_lower(table: pd.DataFrame, tail: Tail) -> pd.DataFrame:
    """A table of `return`, `var` and perhaps `es`, signed so that a breach lies below the VaR."""
    signed = [name for name in ("return", "var", "es") if name in table]
    return table.assign(**{name: tail_sign(tail) * table[name] for name in signed})
