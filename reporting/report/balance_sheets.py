"""Read and check the files of --debt and --equity, before anything is fitted."""

import difflib
import warnings
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...data.accounts import check_leverage, warn_of_old_amounts
from ...data.errors import DataWarning, InputError, listing
from ...data.reading import amounts
from ...data.validation import format_date

_FORMAT = ("date_order", "calendar", "decimal", "separator", "encoding", "missing")


@dataclass(frozen=True)
class Amounts:
    """A file's amounts by date and firm. A list without dates has one row, dated NaT."""

    flag: str
    file: str
    table: pd.DataFrame

    def __str__(self) -> str:
        return f"--{self.flag} {self.file!r}"

    def latest(self, firms: list[str], end: pd.Timestamp) -> pd.DataFrame:
        """Each firm's last `amount` up to the end, and its `date`. One without is left out."""
        if not (named := [name for name in firms if name in self.table]):
            raise InputError(
                f"{self} names none of the institutions. It has {listing(self.table, 6)}, and the "
                f"returns have {listing(firms, 6)}. The names must be the same."
            )
        dates = pd.DatetimeIndex(self.table.index).tz_localize(None)
        known = self.table.set_axis(dates).loc[~(dates > end), named].dropna(axis=1, how="all")
        if known.empty:
            raise InputError(
                f"{self} has no figure for them up to {format_date(end)}, where the returns end. "
                "A later one was not known then. Check its dates."
            )
        rows = {name: column.dropna().reset_index().iloc[-1] for name, column in known.items()}
        found = pd.DataFrame([list(row) for row in rows.values()], list(rows), ["date", "amount"])
        self._check(found, end)
        unused = [name for name in self.table if name not in firms]
        for name in (name for name in firms if name not in known):
            near = difflib.get_close_matches(name.upper(), [x.upper() for x in unused], 1)
            hint = next((f" Is it {x!r} there?" for x in unused if [x.upper()] == near), "")
            when = f" up to {format_date(end)}" if name in named else ""
            _warn(f"{name!r} gets no SRISK: {self} has no figure for it{when}.{hint}")
        return found

    def _check(self, found: pd.DataFrame, end: pd.Timestamp) -> None:
        for name in found.index[found["amount"] < 0]:
            wanted = "its market value, not its book value" if self.flag == "equity" else "its debt"
            raise InputError(f"{self} gives {name!r} a negative amount. Give {wanted}.")
        warn_of_old_amounts(self.flag, pd.to_datetime(found["date"]), end, str(self))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def read_amounts(flag: str, file: str, names: list[str], reading: dict[str, Any]) -> Amounts:
    """Read a table by date, or a list by name. `reading` holds the options of the returns."""
    options = {key: value for key, value in reading.items() if key in _FORMAT}
    try:
        try:
            table = amounts.read_amounts(file, names, column=flag)
        except InputError:  # the options are for the returns, and may not suit this file
            table = amounts.read_amounts(file, names, column=flag, **options)
    except (InputError, OSError) as error:
        raise InputError(
            f"Cannot read --{flag} {file!r}. {error} It takes a table with a column of dates and "
            "one for each institution, or a list of lines such as NAME,1250.5 with the names "
            f"of the returns ({listing(names, 4)})."
        ) from None
    return Amounts(flag, file, table)


def balance_sheets(debt: Amounts, equity: Amounts, firms: list[str], end: Any) -> pd.DataFrame:
    """By firm: the last `debt` and `equity` up to the end, with `debt_date` and `equity_date`."""
    end = pd.Timestamp(end).tz_localize(None)
    parts = [
        each.latest(firms, end).set_axis([f"{each.flag}_date", each.flag], axis=1)
        for each in (debt, equity)
    ]
    table = pd.concat(parts, axis=1, join="inner")
    for name in table.index[table["equity"] == 0]:
        _warn(f"{name!r} gets no SRISK: {equity} gives it no market value.")
    if (table := table[table["equity"] > 0]).empty:
        raise InputError(f"No institution has both a figure in {debt} and one in {equity}.")
    if table["debt"].equals(table["equity"]):
        raise InputError(f"{debt} and {equity} hold the same amounts.")
    check_leverage(table["debt"], table["equity"], "--debt and --equity", refuse=True)
    return table
