"""What the user said about the files, checked before any is opened."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field

from ..errors import DataWarning, InputError, listing

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "kind": ("prices", "returns", "rates", "values"),
    "compounding": (None, "log", "simple"),
    "units": (None, "decimal", "percent"),
    "after_gap": ("keep", "drop"),
    "frequency": (None, "D", "W", "M"),
    "date_order": (None, "DMY", "MDY", "YMD"),
    "calendar": (None, "gregorian", "jalali"),
    "decimal": (None, ".", ",", "/"),
}


@dataclass
class Options:
    """The arguments of `read_returns`, and the warnings that reading has gathered."""

    kind: str
    columns: list[str] = field(default_factory=list)
    price: str | int | None = None
    reference: str | int | None = None
    date: str | int | None = None
    symbol: str | int | None = None
    compounding: str | None = None
    units: str | None = None
    after_gap: str = "keep"
    repair: bool = False
    frequency: str | None = None
    week_ends: str = "FRI"
    date_order: str | None = None
    calendar: str | None = None
    decimal: str | None = None
    missing: list[str] = field(default_factory=list)
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    table: int | None = None
    bars: bool = False  # whether the opens, highs and lows are read too
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            given = getattr(self, name)
            matches = [c for c in choices if str(c).lower() == str(given).lower()]
            if not matches:
                allowed = ", ".join(f'"{choice}"' for choice in choices if choice)
                raise InputError(f"{name}={given!r} is not known. Choose from {allowed}.")
            setattr(self, name, matches[0])
        day = str(self.week_ends).lower()
        if len(day) < 3 or not any(weekday.startswith(day) for weekday in WEEKDAYS):
            raise InputError(f'week_ends={self.week_ends!r} is no weekday. Pass one like "WED".')
        self.week_ends = day[:3].upper()
        if self.separator in ("tab", "\\t"):
            self.separator = "\t"
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise InputError(f'separator={self.separator!r} must be one character, or "tab".')
        self._check_kind()
        if self.kind == "returns" and (self.frequency or self.repair):
            self._check_compounding()

    def _check_kind(self) -> None:
        if self.repair not in (True, False):
            raise InputError(f"repair={self.repair!r} must be True or False.")
        if self.reference is not None and self.kind != "prices":
            raise InputError('reference= applies to kind="prices" only.')
        if self.after_gap != "keep" and self.kind not in ("prices", "rates"):
            raise InputError('after_gap= applies to kind="prices" and kind="rates" only.')
        if self.repair and self.kind not in ("prices", "returns"):
            raise InputError('repair=True applies to kind="prices" and kind="returns" only.')
        if self.kind == "rates" and (self.compounding or self.units):
            raise InputError(
                'kind="rates" gives plain changes, in the units of the file. '
                "Leave out compounding= and units=."
            )

    def _check_compounding(self) -> None:
        purpose = "repair" if self.repair else "change the frequency of"
        if self.compounding is None:
            raise InputError(
                f"To {purpose} returns, say which the file holds: "
                'compounding="log" or compounding="simple".'
            )
        if self.compounding == "simple" and self.units is None:
            raise InputError(
                'To compound simple returns, say their units: units="decimal" or units="percent".'
            )


def as_texts(value: object) -> list[str]:
    """An option that takes one value or several."""
    if value is None:
        return []
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [str(item) for item in value]
    return [str(value)]


def chosen_sheets(visible: dict[str, bool], wanted: str | int | None) -> list[str]:
    """The sheet of this name or number, or else all that are visible."""
    names = list(visible)
    if wanted is None:
        return [name for name in names if visible[name]]
    for keys in ([name.casefold() for name in names], [str(n + 1) for n in range(len(names))]):
        if str(wanted).casefold() in keys:
            return [names[keys.index(str(wanted).casefold())]]
    raise InputError(f"sheet={wanted!r} is not among {listing(map(repr, names))}. Choose one.")


def warn_of_notes(options: Options) -> None:
    """Warn the reader's caller of each note that the reading has left, and then forget them."""
    for note in dict.fromkeys(options.notes):
        warnings.warn(note, DataWarning, stacklevel=3)
    options.notes.clear()
