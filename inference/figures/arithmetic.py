"""Line two operands up by posterior draw and by label, so that they combine within each draw."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import InputError
from ...data.validation import listed_labels
from ...models.arrays import Floats, Integers

Known: TypeAlias = float | Mapping[str, float] | pd.Series | pd.DataFrame

INDEPENDENT = (
    "The two figures do not share their posterior draws, and are taken as independent. Fits of "
    "the same returns err together, so the interval of their difference is then too wide."
)
_FEWEST_SHARED = 40  # draws, below which a 90% interval means little
MOST_NAMED = 5  # labels, in a message about a figure


class Pairing(NamedTuple):
    """Which draw of each operand makes each draw of the result, and whether they are the same."""

    left: Integers
    right: Integers
    independent: bool = False


def paired(left: Floats, right: Floats) -> Pairing:
    """Pair the draws of two figures by their tags. Without a tag in common, pair them at random."""
    most = max(len(left), len(right))
    fewest = min(len(left), len(right))
    if fewest == 1 or np.array_equal(left, right):  # one draw stands for a known number
        return Pairing(np.arange(most) % len(left), np.arange(most) % len(right))
    shared = np.flatnonzero(np.isin(left, right))
    if not shared.size:
        # Shuffled, as two fits may have used one seed, and an ensemble's draws are in order.
        shuffled = np.random.default_rng(0).permutation(most)
        return Pairing(np.arange(most) * len(left) // most, shuffled * len(right) // most, True)
    if len(shared) < min(_FEWEST_SHARED, fewest):
        raise InputError(
            f"The two figures use {len(left)} and {len(right)} draws of one fit, and share only "
            f"{len(shared)}. Compute both from one forecast.thin(draws), or give the same draws=."
        )
    order = np.argsort(right, kind="stable")
    return Pairing(shared, order[np.searchsorted(right[order], left[shared])])


def labelled(known: Known, like: xr.DataArray) -> xr.DataArray:
    """Put known numbers on the axes of a figure. They must cover its labels, and may have more."""
    if isinstance(known, Real):
        return xr.DataArray(float(known))
    if isinstance(known, Mapping):
        known = pd.Series(known)
    if not isinstance(known, pd.Series | pd.DataFrame):
        raise InputError(
            "An estimate combines with a number, with a dict, Series or DataFrame by name or "
            f"date, or with another estimate; not with {type(known).__name__}."
        )
    try:
        numbers = known.to_numpy(float)
    except (TypeError, ValueError):
        raise InputError("An estimate combines with numbers, and these hold text.") from None
    coords: dict[str, pd.Index] = {}
    for axis, labels in enumerate(known.axes):
        labels = as_labels(labels)
        dim = _matching_dim(labels, like, list(coords))
        coords[dim] = like.indexes.get(dim, labels).rename(dim)
        numbers = numbers.take(positions(labels, coords[dim]), axis=axis)
    return xr.DataArray(numbers, coords, list(coords))


def as_labels(index: pd.Index) -> pd.Index:
    """Write names as text, as those of series are. Dates stay dates."""
    return index if isinstance(index, pd.DatetimeIndex) else index.map(str)


def _matching_dim(labels: pd.Index, like: xr.DataArray, taken: list[str]) -> str:
    """The axis of a figure that has most of these labels. A lone figure gains an axis."""
    dims = [str(dim) for dim in like.dims if dim not in taken]
    if not dims:
        return "date" if isinstance(labels, pd.DatetimeIndex) else "series"
    return max(dims, key=lambda dim: as_labels(like.indexes[dim]).isin(labels).mean())


def positions(labels: pd.Index, wanted: pd.Index) -> Integers:
    """Find each wanted label among those that a user gave."""
    if not labels.is_unique:
        twice = labels[labels.duplicated()]
        raise InputError(f"{listed_labels(twice, MOST_NAMED)} is given twice.")
    found = labels.get_indexer(as_labels(wanted))
    if (found < 0).any():
        raise InputError(f"Nothing is given for {listed_labels(wanted[found < 0], MOST_NAMED)}.")
    return found


def left_out(left: xr.DataArray, right: xr.DataArray) -> list[str]:
    """A note on the labels that only one of two figures has. It refuses figures that share none."""
    if len({*left.dims, *right.dims}) > max(left.ndim, right.ndim):
        raise InputError(f"Figures by {left.dims} and by {right.dims} cannot be combined.")
    notes = []
    for dim in [dim for dim in left.dims if dim in right.dims]:
        if left.indexes[dim].intersection(right.indexes[dim]).empty:
            raise InputError(f"The two figures have no {dim} in common.")
        if len(odd := left.indexes[dim].symmetric_difference(right.indexes[dim], sort=False)):
            named = listed_labels(odd, MOST_NAMED)
            notes.append(f"Only one of the two figures has {named}, which is left out.")
    return notes
