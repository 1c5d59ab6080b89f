"""Time zones by names that pandas knows on any machine, for saved fits."""

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from datetime import timedelta, timezone
from zoneinfo import available_timezones

import pandas as pd

from ...data.errors import DataWarning


def _fixed(seconds: float) -> str:
    return str(timezone(timedelta(seconds=seconds)))


def _respelled(text: str) -> str:
    """The name for what `str` makes of a zone of dateutil or pytz, as earlier files hold."""
    if match := re.fullmatch(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)", text):
        return "dateutil/" + re.sub(r"\\+", "/", match[1])
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        return _fixed(int(match[1]))
    if match := re.fullmatch(r"pytz\.FixedOffset\((-?\d+)\)", text):
        return _fixed(60 * int(match[1]))
    return "UTC" if text == "tzutc()" else text


def _converted(dates: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex | None:
    with suppress(KeyError, OSError, TypeError, ValueError):
        # For a name that it lacks, dateutil gives no zone at all.
        if (converted := dates.tz_convert(name)).tz is not None:
            return converted
    return None


def zone_name(dates: pd.DatetimeIndex) -> str:
    """Name the zone of these dates, or else one in which they all read the same."""
    clock = dates.tz_localize(None)

    def names() -> Iterator[str]:
        own = _respelled(str(dates.tz))
        if own != "tzlocal()" and not own.startswith("dateutil//"):  # these are of one machine
            yield own
        yield _fixed(dates[0].utcoffset().total_seconds())
        yield from sorted(available_timezones() - {"localtime"})

    for name in names():
        if (other := _converted(dates, name)) is not None and other.tz_localize(None).equals(clock):
            return name
    message = f"The time zone {dates.tz} has no name to save it by. The dates are saved in UTC."
    warnings.warn(message, DataWarning, stacklevel=2)
    return "UTC"


def in_zone(utc: pd.DatetimeIndex, name: str) -> pd.DatetimeIndex:
    """Give saved dates their zone again."""
    dates = utc.tz_localize("UTC")
    if (converted := _converted(dates, _respelled(name))) is not None:
        return converted
    # Earlier files name a fixed zone without its offset. Daily dates show it, being midnights.
    times = (utc - utc.normalize()).unique().total_seconds()
    guess = "UTC"
    if len(times) == 1 and times[0] % 900 == 0:
        guess = _fixed(86_400 * (times[0] > 10.5 * 3600) - times[0])
    warnings.warn(
        f"The fit was saved in the time zone {name!r}, which is not known here. Its dates are the "
        f"same moments, in {guess}.",
        DataWarning,
        stacklevel=2,
    )
    return dates.tz_convert(guess)
