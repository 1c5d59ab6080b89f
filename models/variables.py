"""The posterior's arrays: their dims, and where each parameter lies in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ._pymc.graphs import backend
from .arrays import Draws, Integers
from .parameters import Parameter


class Variables:
    """The parameters of a model for one sample, gathered by name.

    Each PyMC variable is usually an array of the posterior. Where margins differ, each kind has
    variables of its own, and those of one name are stacked by series. A lag that one series has
    and another lacks is then 0.

    Attributes
    ----------
    dims, shapes, coords
        Of the posterior's arrays by name, and the labels along their dims.
    """

    def __init__(self, parameters: list[Parameter], labels: Mapping[str, list[Any]]) -> None:
        self.parameters = parameters
        self.labels = labels
        self.dims: dict[str, tuple[str, ...]] = {}
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.coords: dict[str, list[Any]] = {}
        self._places: dict[str, Integers] = {}
        for name in dict.fromkeys(p.name for p in parameters):
            self._gather(name, [p for p in parameters if p.name == name])

    def _gather(self, name: str, parts: list[Parameter]) -> None:
        if len({p.series is None for p in parts}) > 1:
            raise InputError(
                f"A margin and the model that joins the margins both have a parameter {name!r}. "
                "Give the margin's another name."
            )
        own = [list(p.dims.items())[np.ndim(p.series) :] for p in parts]
        dims = [dim for dim, _ in max(own, key=len)]
        blocks = [[1] * (len(dims) - len(axes)) + [n for _, n in axes] for axes in own]
        lengths = np.max(blocks, axis=0).astype(int).tolist()
        owners = sorted(i for p in parts if p.series is not None for i in np.ravel(p.series))
        places = np.arange(max(len(owners), 1) * np.prod(lengths, dtype=int)).reshape(-1, *lengths)
        for p, block in zip(parts, blocks, strict=True):
            rows = np.searchsorted(owners, np.ravel(p.series)) if owners else [0]
            shape = p.shape[: len(p.shape) - p.one_lag]
            self._places[p.variable] = places[rows, *map(slice, block)].reshape(shape)

        labels = {}
        series = self.labels["series"]
        if owners:
            dim = "series" if len(owners) == len(series) else f"{name}_series"
            labels[dim] = [series[i] for i in owners]
        longest = max(p.dims.get("lag", 0) for p in self.parameters)
        for dim, length in zip(dims, lengths, strict=True):
            if dim != "lag":
                labels[dim] = self.labels.get(dim) or list(range(length))
            elif length > 1:  # a dim has one length, so shorter lags get their own
                labels[dim if length == longest else f"{name}_lag"] = list(range(1, length + 1))
        self.coords |= labels
        self.dims[name], self.shapes[name] = tuple(labels), tuple(map(len, labels.values()))

    def to_pymc(self, draws: Mapping[str, Any]) -> dict[str, Any]:
        """The value of each PyMC variable, from the posterior's arrays with any leading axes."""
        values = {}
        for p in self.parameters:
            x = values[p.variable] = draws[p.name]
            if p.prefix:
                leading = [x.shape[k] for k in range(x.ndim - len(self.dims[p.name]))]
                values[p.variable] = x.reshape((*leading, -1))[..., self._places[p.variable]]
        return values

    def from_pymc(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Undo `to_pymc`."""
        draws: dict[str, Any] = {}
        for p in self.parameters:
            x = values[p.variable]
            places = self._places[p.variable]
            shape = self.shapes[p.name]
            if not p.prefix:
                draws[p.name] = x
                continue
            leading = [x.shape[k] for k in range(x.ndim - places.ndim)]
            whole = draws.get(p.name, backend(x).zeros((*leading, *shape)))
            flat = whole.reshape((*leading, -1))
            if backend(x) is np:
                flat[..., places] = x
            else:
                flat = flat[places.ravel()].set(x.ravel())
            draws[p.name] = flat.reshape((*leading, *shape))
        return draws

    def check_names(self, names: Any, what: str = "params") -> None:
        """Refuse values that leave a parameter out, or name another."""
        names = list(names.keys())  # a Series would iterate over its values
        expected = f"The parameters are {', '.join(self.dims)}."
        for name in [name for name in self.dims if name not in names]:
            raise InputError(f"{what} lacks {name!r}. {expected}")
        for name in [name for name in names if name not in self.dims]:
            raise InputError(f"{what} has the unknown {name!r}. {expected}")

    def read(self, params: Mapping[str, Any]) -> Draws:
        """Line a user's values up with the dims, as one draw."""
        self.check_names(params)
        return {name: self.read_value(name, params[name])[None] for name in self.dims}

    def read_value(self, name: str, value: Any) -> Any:
        """Line one value up with its dims."""
        dims = self.dims[name]
        shape = self.shapes[name]
        try:
            array = np.array(_lined_up(value, [self.coords[dim] for dim in dims]), dtype=float)
            if array.squeeze().shape == tuple(length for length in shape if length > 1):
                return array.reshape(shape)
            if array.shape != shape[1:] or dims[0].endswith("lag"):
                raise ValueError
            return np.broadcast_to(array, shape).copy()  # the same for every series or regime
        except (IndexError, KeyError, TypeError, ValueError):
            wanted = " × ".join(f"{dim} {self.coords[dim]}" for dim in dims)
            raise InputError(
                f"params[{name!r}] must be {'numbers by ' + wanted if dims else 'one number'}, "
                f"not {value!r}."
            ) from None


def is_labelled(index: pd.Index) -> bool:
    """Whether an index holds labels, and not merely the positions 0, 1, 2 and so on."""
    return not index.equals(pd.RangeIndex(len(index)))


def _lined_up(value: Any, coords: list[list[Any]]) -> Any:
    """Put labelled values in the order of the coords. Labels are compared as text, as names are."""
    if isinstance(value, pd.DataFrame) and len(coords) > 1 and _has(value.columns, coords[1]):
        value = _lined_up(value.T, coords[1:]).T
    if isinstance(value, Mapping):
        by_text = {str(label): each for label, each in value.items()}
        return [_lined_up(by_text[str(label)], coords[1:]) for label in coords[0]]
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    wanted = [str(label) for label in coords[0]] if coords else []
    texts = value.index.map(str)
    # Numbers that have nothing in common with the labels can only stand for positions.
    meant = value.index.dtype.kind == "O" or (is_labelled(value.index) and texts.isin(wanted).any())
    if meant or _has(value.index, wanted):
        return value.set_axis(texts).loc[wanted]
    return value


def _has(index: pd.Index, labels: list[Any]) -> bool:
    """Whether an index has all these labels. One that may be positions must have no others."""
    own = set(map(str, index))
    wanted = set(map(str, labels))
    return own == wanted or (is_labelled(index) and own > wanted)
