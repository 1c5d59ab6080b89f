"""Write tables as CSV that a spreadsheet opens safely."""

import os
from typing import Any

import pandas as pd

from .atomic import atomic_path

_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


def _as_text(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(cell, str) and (
        cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n"))
    )
    return f"'{cell}" if risky else cell


def _labels(index: pd.Index) -> pd.Index:
    levels = [index.get_level_values(k).map(_as_text) for k in range(index.nlevels)]
    levels = [level.rename(_as_text(level.name)) for level in levels]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]


def csv_text(table: pd.DataFrame, *, index: bool = True) -> str:
    """Give a table as CSV in which cells, labels and headers are never formulas."""
    safe = table.astype(object).map(_as_text)
    safe = safe.set_axis(_labels(table.index)).set_axis(_labels(table.columns), axis=1)
    # With this line end, a lone carriage return in a name is quoted and cannot start a row.
    return str(safe.to_csv(index=index, lineterminator="\r\n"))


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """Write `csv_text` whole or not at all, as UTF-8 with the mark by which Excel knows it."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(csv_text(table, index=index).encode("utf-8-sig"))
