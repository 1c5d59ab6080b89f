"""Tables of Polars, Arrow and other libraries, as pandas objects with their names and dates."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from .errors import InputError
from .vocabulary import names_a_date


def as_pandas(data: Any, what: str = "returns") -> Any:
    """Convert another library's table, whose column of dates becomes the index. Leave all else."""
    if isinstance(data, pd.Series | pd.DataFrame):
        return data
    table = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        raise InputError(f"{what} is a lazy table. Call collect() on it first.")
    if isinstance(table, nw.Series):
        return table.to_pandas().rename(table.name or None)
    if not isinstance(table, nw.DataFrame):
        return data
    frame = table.to_pandas()
    if not isinstance(frame.index, pd.RangeIndex):  # Arrow remembers the index that pandas gave it
        return frame
    kinds = {name: kind for name, kind in table.schema.items() if not kind.is_float()}
    dates = [name for name, kind in kinds.items() if kind in (nw.Date, nw.Datetime)]
    dates = dates or [name for name in kinds if names_a_date(name)]
    if len(dates) > 1:
        raise InputError(f"{what} has several columns of dates, {dates}. Keep one.")
    return frame.set_index(dates[0]) if dates else frame
