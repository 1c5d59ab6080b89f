"""Each institution's debt, equity or size, as it was known at a forecast's origin."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ...data.accounts import warn_of_old_amounts
from ...data.errors import InputError
from ...data.frames import as_pandas
from ...data.validation import as_table, check_choice, format_date
from ..institutions import Firms


def amounts_of(firms: Firms, values: Any, what: str) -> tuple[pd.Series, pd.Series]:
    """Give each institution's amount, NaN where it has none, and the dates of those that have one.

    A table is read at the forecast's origin. Amounts by name have no dates.
    """
    values = as_pandas(values, what)
    dates = pd.Series(dtype=object)
    if isinstance(values, pd.DataFrame):
        table = as_table(values, what)
        origin = firms.forecast.origin
        try:
            known = table.loc[table.index <= origin]
        except TypeError:
            raise InputError(
                f"{what} is a table, whose dates must be like the forecast's origin "
                f"({format_date(origin)}). Or pass one amount for each institution."
            ) from None
        values = known.ffill().iloc[-1] if len(known) else pd.Series(np.nan, table.columns)
        dates = pd.Series({str(name): known[name].last_valid_index() for name in known})
    elif isinstance(values, Real) and len(firms.names) == 1:
        values = {firms.names[0]: values}
    if not isinstance(values, Mapping | pd.Series):
        raise InputError(f"{what} must be amounts by institution: a dict, Series or dated table.")
    given = {str(name): value for name, value in values.items()}
    if not set(firms.trading) <= set(given):  # then an unknown name is probably a typo
        for name in given:
            check_choice(f"series in {what}", name, firms.forecast.known_names)
    try:
        amounts = pd.Series([given.get(name) for name in firms.names], firms.names, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must hold one number for each institution.") from None
    if np.isinf(amounts).any():
        raise InputError(f"The {what} of {np.isinf(amounts).idxmax()!r} is infinite.")
    return amounts, dates


def date_notes(firms: Firms, dates: pd.Series, what: str) -> list[str]:
    """State the dates of the amounts that are used, and warn if they are old."""
    if dates.empty:
        return []
    used = dates[firms.trading].infer_objects()
    if isinstance(firms.forecast.origin, pd.Timestamp):
        kind = "equity" if what == "equity" else "debt"  # any other amount may be from accounts
        warn_of_old_amounts(kind, used, firms.forecast.origin, what)
    span = format_date(used.min())
    if used.nunique() > 1:
        span += f" ({used.idxmin()}) to {format_date(used.max())}"
    return [f"The {what} is as of {span}."]
