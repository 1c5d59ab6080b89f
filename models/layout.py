"""Where each parameter lies: by name, in the flat vector theta, and in free coordinates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ._numba.compiled import Table
from .arrays import Floats, Integers
from .kernels import posterior as kernels
from .observations import Observations
from .parameters import Density, Draws, Likelihood, Parameter
from .placed import Placed


@dataclass(frozen=True)
class Variable:
    """A named array of the posterior: its dims, and the slot of theta for each entry.

    The slot is -1, and the value 0, at a lag that one series has and another lacks.
    """

    dims: tuple[str, ...]
    slots: Integers


class Layout:
    """The parameters of a model for one sample, flat in the order given.

    Attributes
    ----------
    size, free_size
        The lengths of theta and of the free coordinates.
    variables, coords
        The posterior's arrays by name, and the labels of their dims.
    """

    def __init__(self, parameters: list[Parameter], sample: Observations) -> None:
        self.parameters = parameters
        self._at = np.cumsum([0] + [p.size for p in parameters]).tolist()
        self._free_at = np.cumsum([0] + [p.free_size for p in parameters]).tolist()
        self.size: int = self._at[-1]
        self.free_size: int = self._free_at[-1]
        self._slots = {
            (p.name, p.series): np.arange(at, at + p.size).reshape(p.shape)
            for p, at in zip(parameters, self._at, strict=False)
        }
        self.coords: dict[str, list[Any]] = {}
        names = dict.fromkeys(p.name for p in parameters)
        self.variables = {name: self._variable(name, sample) for name in names}

    def _variable(self, name: str, sample: Observations) -> Variable:
        parts = [p for p in self.parameters if p.name == name]
        dims = max((p.dims for p in parts), key=len)
        blocks = [np.array(self._slots[name, p.series], ndmin=len(dims)) for p in parts]
        slots = np.full((len(parts), *np.max([b.shape for b in blocks], axis=0).astype(int)), -1)
        for row, block in enumerate(blocks):
            slots[row, ...][tuple(slice(length) for length in block.shape)] = block
        if dims[-1:] == ("lag",) and slots.shape[-1] == 1:
            dims, slots = dims[:-1], slots[..., 0]

        longest = max((p.shape[-1] for p in self.parameters if "lag" in p.dims), default=0)
        known = {"series": sample.names, "other_series": sample.names}
        known |= {"regressor": list(sample.exog.columns)}
        labels: dict[str, list[Any]] = {}
        if parts[0].series is not None:
            owners = [sample.names[p.series or 0] for p in parts]
            labels["series" if owners == sample.names else f"{name}_series"] = owners
        for dim, length in zip(dims, slots.shape[1:], strict=True):
            if dim == "lag":  # a dim has one length, so shorter lags get their own
                labels[dim if length == longest else f"{name}_lag"] = list(range(1, length + 1))
            else:
                labels[dim] = known.get(dim) or list(range(length))
        self.coords |= labels
        return Variable(tuple(labels), slots if parts[0].series is not None else slots[0, ...])

    def slots(self, names: Iterable[str], series: int | None = None) -> Integers:
        """The slots of these parameters: the series' own, or else those that all series share."""
        keys = [(name, series if (name, series) in self._slots else None) for name in names]
        return np.concatenate([np.empty(0, np.int64)] + [self._slots[key].ravel() for key in keys])

    def unpack(self, theta: Floats) -> Draws:
        """Name the entries along the last axis of theta."""
        return {
            name: np.where(variable.slots < 0, 0.0, theta[..., variable.slots])
            for name, variable in self.variables.items()
        }

    def pack(self, draws: Mapping[str, Floats]) -> Floats:
        """Lay named draws out as the rows of theta."""
        theta = np.empty((len(draws[self.parameters[0].name]), self.size))
        for name, variable in self.variables.items():
            slots = variable.slots.ravel()
            theta[:, slots[slots >= 0]] = draws[name].reshape(len(theta), -1)[:, slots >= 0]
        return theta

    @cached_property
    def placed(self) -> list[Placed]:
        """Each parameter with its place, as the kernels take it."""
        return [
            Placed(p, at, free_at, self.slots(p.bounds.given if p.bounds else (), p.series))
            for p, at, free_at in zip(self.parameters, self._at, self._free_at, strict=False)
        ]

    @cached_property
    def _pieces(self) -> Table:
        return Table(*(placed.table for placed in self.placed))

    @cached_property
    def most_given(self) -> int:
        """The most entries of theta on which any bound depends."""
        return max(len(placed.given) for placed in self.placed)

    def posterior(self, likelihood: Likelihood) -> Density:
        """The log posterior over the free coordinates."""
        table = Table(
            self._pieces, self.size, self.most_given, likelihood.routine, likelihood.table
        )
        return Density(kernels.log_posterior, table)

    def constrain(self, free: Floats) -> Floats:
        """Map the last axis from free coordinates to theta."""
        rows = np.array(free, dtype=float).reshape(-1, self.free_size)
        theta = np.zeros((len(rows), self.size))
        kernels.constrain_rows(self._pieces.cells, rows, self.most_given, theta)
        return theta.reshape(*free.shape[:-1], self.size)

    def unconstrain(self, theta: Floats) -> Floats:
        """Map one theta to free coordinates, first moving inside what lies beyond its bounds."""
        theta = np.array(theta, dtype=float)
        return np.concatenate([placed.unconstrain(theta, mend=True) for placed in self.placed])

    def start(self, **values: Any) -> Floats:
        """The theta of the parameters' typical values, or of those given here."""
        theta = np.concatenate([np.ravel(p.start) for p in self.parameters], dtype=float)
        named = self.unpack(theta[None])
        for name, value in values.items():
            named[name][0] = value
        return self.pack(named)[0]

    def read(self, params: Mapping[str, Any]) -> Floats:
        """Check a user's parameter values, and give them as one theta."""
        expected = ", ".join(self.variables)
        for name in self.variables.keys() - params.keys():
            raise InputError(f"params lacks {name!r}. The parameters are {expected}.")
        for name in params.keys() - self.variables.keys():
            raise InputError(f"params has the unknown {name!r}. The parameters are {expected}.")
        theta = self.pack({name: self._read(name, params[name])[None] for name in params})[0]
        for placed in self.placed:
            placed.check(theta)
        return theta

    def _read(self, name: str, value: Any) -> Floats:
        dims, shape = self.variables[name].dims, self.variables[name].slots.shape
        try:
            if isinstance(value, Mapping):
                value = [value[label] for label in self.coords[dims[0]]]
            elif isinstance(value, pd.Series | pd.DataFrame) and value.index.dtype.kind == "O":
                value = value.loc[self.coords[dims[0]]]
                if dims[1:] == ("other_series",):
                    value = value[self.coords[dims[1]]]
            array = np.asarray(value, dtype=float)
            if array.squeeze().shape == tuple(length for length in shape if length > 1):
                return array.reshape(shape)
            if array.shape != shape[1:] or dims[0].endswith("lag"):
                raise ValueError
            return np.broadcast_to(array, shape)  # the same for every series or regime
        except (IndexError, KeyError, TypeError, ValueError):
            wanted = " × ".join(f"{dim} {self.coords[dim]}" for dim in dims)
            raise InputError(
                f"params[{name!r}] must be {'numbers by ' + wanted if dims else 'one number'}, "
                f"not {value!r}."
            ) from None
