"""A scenario as limits on each series, and its reading from what a user gives."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.predictive.boxes import Box
from .doubts import RANGES

Limits: TypeAlias = dict[str, tuple[float, float]]


def box_of(limits: Limits, names: list[str]) -> Box:
    """Line limits up with the series. One that is left out has none."""
    return Box(*np.array([limits.get(name, (-np.inf, np.inf)) for name in names]).T)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not np.isnan(float(value))


def _ends(name: str, value: Any) -> tuple[float, float]:
    if _is_number(value) and np.isfinite(float(value)):
        return float(value), float(value)
    if isinstance(value, tuple | list) and len(value) == 2:
        low = -np.inf if value[0] is None else value[0]
        high = np.inf if value[1] is None else value[1]
        if _is_number(low) and _is_number(high) and np.isfinite([low, high]).any():
            if low > high:
                raise InputError(f"The range of {name!r} must give its lower end first.")
            return float(low), float(high)
    raise InputError(
        f"The scenario must give {name!r} a return, or a range as (lowest, highest) with None for "
        f"one open end, not {value!r}."
    )


def read_limits(scenario: Any, names: list[str]) -> Limits:
    """Check a user's scenario."""
    if not isinstance(scenario, Mapping | pd.Series) or not len(scenario):
        raise InputError(
            f"A scenario gives returns or ranges by name, as {{{names[0]!r}: -0.05}} or "
            f"{{{names[0]!r}: (None, -0.05)}}, not {scenario!r}."
        )
    limits = {str(name): _ends(str(name), value) for name, value in scenario.items()}
    if len(limits) < len(scenario):
        raise InputError("The scenario names a series twice.")
    for name in limits:
        check_choice("series in the scenario", name, names)
    return limits


def check_limits(
    limits: Limits, names: list[str], absent: Mapping[str, str], sizes: Mapping[str, float]
) -> None:
    """Refuse a scenario that the forecast cannot speak of. `sizes` are the largest plausible."""
    for name, (low, high) in limits.items():
        if name in absent:
            raise InputError(f"{name!r} cannot be in a scenario: it {absent[name]}.")
        if max(low, -high) > sizes.get(name, np.inf):
            raise InputError(
                f"The scenario moves {name!r} by {max(low, -high):.4g}, which is over {RANGES} "
                "times the range of its returns. Give it in the units of the returns: a fall of "
                "7% is about -0.07 in decimals, and -7 in percent."
            )
    if not len(box_of(limits, names).free):
        raise InputError("The scenario gives every series a value, and leaves none to forecast.")


def or_beyond(limits: Limits) -> Limits:
    """Widen each value to a fall, or a rise, at least as large: a value has no probability."""
    return {
        name: (low, high) if low < high else (low, np.inf) if low > 0 else (-np.inf, high)
        for name, (low, high) in limits.items()
    }


def in_words(limits: Limits, regime: int | None, number: Any = "{:.4g}".format) -> str:
    """A scenario as a phrase, with its returns written by the function `number`."""
    parts = [] if regime is None else [f"regime {regime}"]
    for name, (low, high) in limits.items():
        if low == high:
            parts.append(f"{name} at {number(low)}")
        elif np.isinf(low):
            parts.append(f"{name} at or below {number(high)}")
        elif np.isinf(high):
            parts.append(f"{name} at or above {number(low)}")
        else:
            parts.append(f"{name} from {number(low)} to {number(high)}")
    return " and ".join(parts)
