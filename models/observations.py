"""The data that a model sees."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.guards import check_same_units
from ..data.validation import as_regressors, as_returns, as_table, format_date
from .arrays import Floats

_LONGEST_HOLIDAY = 5  # a longer gap at the end of a sample is a halt or a failure


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked returns and regressors.

    Attributes
    ----------
    returns
        Days by series, NaN where unobserved.
    exog
        Regressors: a row for each day, then one for each day ahead that is to be forecast.
    fitted
        How many of the first days the parameters were fitted to. Scaling, start-up values and
        priors use these days alone, so that later returns cannot change an earlier forecast.
    """

    returns: pd.DataFrame
    exog: pd.DataFrame
    fitted: int

    @classmethod
    def of(cls, returns: Any, exog: Any = None) -> "Observations":
        """Check a user's input."""
        given = as_table(returns)
        frame = as_returns(given)
        check_same_units(frame)
        regressors = as_regressors(exog, frame.index, given.index)
        if regressors.shape[1]:
            centred = regressors - regressors.mean()
            spread = centred.std().to_numpy()
            flat = spread <= 1e-12 * regressors.abs().max().to_numpy()
            if flat.any() or np.linalg.matrix_rank(centred / spread) < len(spread):
                raise InputError(
                    f"The regressors {list(regressors)} are constant or collinear. Drop the "
                    "redundant one: the model has its own constant."
                )
        return cls(frame, regressors, len(frame))

    @classmethod
    def empty(cls, names: list[str], exog: pd.DataFrame | None = None) -> "Observations":
        """A sample of no days, from which a model simulates afresh."""
        return cls(pd.DataFrame(columns=names, dtype=float), pd.DataFrame(exog), 0)

    @property
    def days(self) -> int:
        """The number of days, gaps included."""
        return len(self.returns)

    @property
    def last_forecast_day(self) -> int:
        """The day after the sample, or its last day if the regressors go no further."""
        return self.days - (self.exog.shape[1] > 0 and len(self.exog) <= self.days)

    @property
    def names(self) -> list[str]:
        """The names of the series."""
        return list(self.returns.columns)

    @cached_property
    def values(self) -> Floats:
        """The returns as a days × series array."""
        return np.array(self.returns, dtype=float, order="C")

    @cached_property
    def regressors(self) -> Floats:
        """The regressors as an array."""
        return np.array(self.exog, dtype=float, order="C")

    @cached_property
    def centre(self) -> Floats:
        """The mean of each series over the fitted days."""
        if not self.fitted:
            return np.zeros(len(self.names))
        return np.nanmean(self.values[: self.fitted], axis=0)

    @cached_property
    def scale(self) -> Floats:
        """The standard deviation of each series over the fitted days."""
        if not self.fitted:
            return np.ones(len(self.names))
        return np.nanstd(self.values[: self.fitted], axis=0)

    @cached_property
    def zero_width(self) -> Floats:
        """Half the smallest non-zero return of each series: a zero stands for anything less."""
        sizes = np.abs(self.values[: self.fitted])
        return np.min(sizes, axis=0, where=sizes > 0, initial=np.inf) / 2

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        rows = (np.flatnonzero(~np.isnan(column)) for column in self.values.T)
        return [(seen[0], seen[-1]) if len(seen) else (0, self.days) for seen in rows]

    def absent(self, day: int) -> dict[str, str]:
        """The series that have not begun by a day, or have ended, each with the reason."""
        reasons, dates = {}, self.returns.index
        for name, (first, last) in zip(self.names, self._spans, strict=True):
            if first and day <= first:
                reasons[name] = f"has no return before {format_date(dates[first])}"
            elif day > last and self.days - 1 - last > _LONGEST_HOLIDAY:
                reasons[name] = f"has no return after {format_date(dates[last])}"
        return reasons

    def column(self, series: int) -> "Observations":
        """One series, on the dates of all."""
        return replace(self, returns=self.returns.iloc[:, [series]])

    def standardised(self) -> "Observations":
        """The sample at unit variance, rounded so that it is the same from any units."""
        return replace(self, returns=np.round(self.returns / self.scale * 2**26) / 2**26)

    def head(self, days: int) -> "Observations":
        """The first days, as a sample to be fitted."""
        return Observations(self.returns.iloc[:days], self.exog.iloc[:days], days)
