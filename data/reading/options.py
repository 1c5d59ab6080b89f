"""What the user said about the files, checked before any is opened."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ..errors import InputError

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "kind": ("prices", "returns", "values"),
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
    columns: list[str]
    price: str | int | None
    reference: str | int | None
    date: str | int | None
    symbol: str | int | None
    compounding: str | None
    units: str | None
    after_gap: str
    frequency: str | None
    week_ends: str
    date_order: str | None
    calendar: str | None
    decimal: str | None
    missing: list[str]
    separator: str | None
    encoding: str | None
    sheet: str | int | None
    table: int | None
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
        if self.kind != "prices" and (self.reference is not None or self.after_gap != "keep"):
            raise InputError('reference= and after_gap= apply to kind="prices" only.')
        if self.kind == "returns" and self.frequency:
            self._check_compounding()

    def _check_compounding(self) -> None:
        if self.compounding is None:
            raise InputError(
                "To change the frequency of returns, say which the file holds: "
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


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest
