"""The data that a model sees."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..data.errors import InputError
from ..data.guards import check_same_units, doubt
from ..data.measures import as_measures, usable_measures, warn_of_measures
from ..data.suspects import check_prices
from ..data.validation import MIN_OBSERVATIONS, as_regressors, as_returns, as_table, format_date
from .arrays import Floats
from .clocks import first_bar_remarks, lag_remarks
from .trading import AT_FACE_VALUE, Rules, Trading

_LONGEST_HOLIDAY = 5  # a longer gap at the end of a sample is a halt or a failure
_LEAST_MEASURE = 1e-3  # as a share of the median: a smaller realised measure is a rounded zero
# The arguments that give regressors, for the mean and for the variance. Each is a field here too.
REGRESSORS = ("exog", "variance_exog")


@dataclass(frozen=True, eq=False)
class Inputs:
    """Returns and all that goes with them, as a user gave them. `fit` describes each.

    A public function gathers its keywords here, and `Observations` is what the checks make of them.
    """

    returns: Any
    exog: Any = None
    variance_exog: Any = None
    realized: Any = None
    rules: Rules = field(default_factory=Rules)

    @classmethod
    def of(cls, inputs: object) -> "Inputs":
        """Take inputs as they are, and anything else for returns alone."""
        return inputs if isinstance(inputs, Inputs) else cls(inputs)

    @property
    def regressors_given(self) -> list[str]:
        """The arguments that give regressors."""
        return [what for what in REGRESSORS if getattr(self, what) is not None]


@dataclass(frozen=True, eq=False)
class Observations:
    """Checked returns, with their regressors and realised measures.

    Attributes
    ----------
    returns
        Days by series, NaN where unobserved.
    exog, variance_exog
        The regressors of the mean, and those of the variance: a row for each day, then one for
        each day ahead that is to be forecast.
    realized
        The realised measure of each day, for the series that have one. A series finds its own by
        name, so the table may have columns that the returns have lost.
    fitted
        How many of the first days the parameters were fitted to. Scaling, start-up values and
        priors use these days alone, so that later returns cannot change an earlier forecast.
    trading
        The returns as they were given, and how `returns` follows from them where there are halts
        or many zeros. Without it they are the same.
    lags_modelled
        Whether the model that it was checked for has lagged means, which silences that warning.
    """

    returns: pd.DataFrame
    exog: pd.DataFrame
    fitted: int
    trading: Trading | None = None
    variance_exog: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    realized: pd.DataFrame = field(default_factory=pd.DataFrame, kw_only=True)
    lags_modelled: bool = field(default=False, kw_only=True)

    @classmethod
    def of(cls, inputs: Inputs | object) -> "Observations":
        """Check a user's inputs, or returns alone. Halts and zeros are left to `treated`."""
        inputs = Inputs.of(inputs)
        given = as_table(inputs.returns)
        frame = as_returns(given)
        check_same_units(frame)
        mean, variance = (
            _independent(as_regressors(getattr(inputs, what), frame.index, given.index, what))
            for what in REGRESSORS
        )
        realized = usable_measures(as_measures(inputs.realized, given).loc[frame.index], frame)
        return cls(frame, mean, len(frame), variance_exog=variance, realized=realized)

    @classmethod
    def empty(cls, names: list[str], exog: Any = None, variance_exog: Any = None) -> "Observations":
        """A sample of no days, from which a model simulates afresh."""
        returns = pd.DataFrame(columns=names, dtype=float)
        return cls(returns, pd.DataFrame(exog), 0, variance_exog=pd.DataFrame(variance_exog))

    def between(self, start: int, stop: int, fitted: int) -> "Observations":
        """Some rows of the returns as they were given, with all that goes with them."""
        return Observations(
            self.given.iloc[start:stop],
            self.exog.iloc[start:stop],
            fitted,
            variance_exog=self.variance_exog.iloc[start:stop],
            realized=self.realized.iloc[start:stop],
        )

    def under(self, trading: Trading) -> "Observations":
        """The sample that a model sees of these returns, with the same regressors."""
        return replace(self, returns=trading.modelled, fitted=trading.fitted, trading=trading)

    def treated(self, rules: Rules, own_zeros: Sequence[bool]) -> "Observations":
        """The sample with its halts and zeros treated, as its fitted days call for."""
        trading = Trading.of(self.given, self.fitted, rules, own_zeros)
        trading.check()
        return self.under(trading)

    def under_rules(self, rules: Rules) -> "Observations":
        """The same days, with their halts and zeros judged again if these rules are others."""
        if self.trading is None or self.trading.rules == rules:
            return self
        trading = Trading.of(self.given, self.fitted, rules, self.trading.own_zeros)
        return self.under(replace(trading, trimmed=self.trading.trimmed))

    def without_stale_end(self) -> "Observations":
        """The sample up to the last day on which any series trades."""
        if self.trading is None:
            return self
        trading = self.trading.without_stale_end()
        return self.between(0, trading.fitted, trading.fitted).under(trading)

    def fitted_to(self, days: int) -> "Observations":
        """The same returns, of which only the first days are fitted."""
        plain = replace(self, returns=self.given, fitted=days, trading=None)
        trading = self.trading
        return plain.treated(trading.rules, trading.own_zeros) if trading else plain

    @property
    def given(self) -> pd.DataFrame:
        """The returns as they were given."""
        return self.trading.given if self.trading else self.returns

    @property
    def given_regressors(self) -> dict[str, Any]:
        """The tables of regressors that it has, by the name of their argument."""
        return {what: getattr(self, what) for what in REGRESSORS if getattr(self, what).shape[1]}

    @property
    def measured(self) -> list[str]:
        """The series that have a realised measure."""
        return [name for name in self.names if name in self.realized]

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """The tables that go with the returns, by the name of their argument."""
        realized = {"realized": self.realized[self.measured]} if self.measured else {}
        return self.given_regressors | realized

    @property
    def inputs(self) -> Inputs:
        """The returns, regressors and rules again, to check a part of a sample as a whole is.

        The measures are left out, since a part may have none of them.
        """
        rules = self.trading.rules if self.trading else AT_FACE_VALUE
        return Inputs(self.given, **self.given_regressors, rules=rules)

    @cached_property
    def traded(self) -> pd.DataFrame:
        """The returns as they were given, with gaps for stale zeros: those that can be scored."""
        return self.given.mask(self.trading.stale) if self.trading else self.returns

    @property
    def stretch(self) -> Floats:
        """By day, to the one after the sample, and series: the root of the periods spanned."""
        return self.trading.stretch if self.trading else np.ones((self.days + 1, len(self.names)))

    def warn(self, since: int = 0) -> None:
        """Give every warning about this sample: of stale and wrong prices, and of its clocks.

        With `since`, it is of the rows from that one on, as `update` adds them.
        """
        if self.trading:
            self.trading.warn(since, stacklevel=4)
        if not since:
            self.warn_of_prices_and_clocks()
        elif since < self.days:
            check_prices(self.traded, self.returns.index[since])

    def warn_of_prices_and_clocks(self) -> None:
        """The warnings that do not depend on how halts and zeros are treated."""
        check_prices(self.traded)
        warn_of_measures(self.realized[self.measured], self.traded)
        # Regressors may already allow for a clock. The checks of a fit tell, by its residuals.
        remarks = [] if self.exog.shape[1] or self.lags_modelled else lag_remarks(self.returns)
        remarks += [] if self.variance_exog.shape[1] else first_bar_remarks(self.returns)
        for remark in remarks:
            doubt("clocks", remark)

    @property
    def days(self) -> int:
        """The number of days, gaps included."""
        return len(self.returns)

    @property
    def last_forecast_day(self) -> int:
        """The day after the sample, or its last day if the regressors go no further."""
        return self.days - any(len(rows) <= self.days for rows in self.given_regressors.values())

    @property
    def names(self) -> list[str]:
        """The names of the series."""
        return self.returns.columns.tolist()

    @cached_property
    def values(self) -> Floats:
        """The returns as a days × series array."""
        return np.array(self.returns, dtype=float, order="C")

    @cached_property
    def regressors(self) -> Floats:
        """The regressors as an array."""
        return np.array(self.exog, dtype=float, order="C")

    @cached_property
    def log_measures(self) -> Floats:
        """The log of the realised measures by day and series.

        It is NaN where the model sees no return, and where a measure is missing or as good as
        zero, as on a day without trades. So it is throughout for a series whose fitted days have
        too few measures to tell their units, as an early window of a backtest may.
        """
        measures = self.realized.reindex(self.returns.index, columns=self.names).astype(float)
        measures = measures.where((measures > 0) & ~np.isnan(self.values))
        fitted = measures.iloc[: self.fitted]
        least = _LEAST_MEASURE * fitted.median().where(fitted.count() >= MIN_OBSERVATIONS)
        return np.log(measures.where(measures >= least).to_numpy())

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
        rows = (np.flatnonzero(~np.isnan(column)) for column in self.traded.to_numpy(float).T)
        return [(seen[0], seen[-1]) if len(seen) else (0, self.days) for seen in rows]

    def absent(self, day: int) -> dict[str, str]:
        """The series that have not begun by a day, or have ended, each with the reason."""
        reasons = {}
        dates = self.returns.index
        for name, (first, last) in zip(self.names, self._spans, strict=True):
            if first and day <= first:
                reasons[name] = f"has no return before {format_date(dates[first])}"
            elif day > last and self.days - 1 - last > _LONGEST_HOLIDAY:
                reasons[name] = f"has no return after {format_date(dates[last])}"
        return reasons

    def column(self, series: int) -> "Observations":
        """One series, on the dates of all."""
        return replace(self, returns=self.returns.iloc[:, [series]], trading=None)

    def standardised(self) -> "Observations":
        """The sample at unit variance, rounded so that it is the same from any units."""
        returns = _rounded(self.returns / self.scale)
        regressors = self.variance_exog
        if regressors.shape[1]:
            regressors = _rounded(regressors / regressors.abs().max().replace(0, 1))
        realized = self.realized
        if self.measured:
            logs = pd.DataFrame(self.log_measures, self.returns.index, self.names)[self.measured]
            realized = np.exp(_rounded(logs - logs.mean()))
        return replace(
            self, returns=returns, trading=None, variance_exog=regressors, realized=realized
        )

    def head(self, days: int) -> "Observations":
        """The first days, as a sample to be fitted."""
        head = self.between(0, days, days)
        if self.trading and days == self.trading.fitted:
            return head.under(replace(self.trading, given=head.given))
        return head.treated(self.trading.rules, self.trading.own_zeros) if self.trading else head


def _rounded(frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(np.round(frame.to_numpy(float) * 2**26) / 2**26, frame.index, frame.columns)


def _independent(regressors: pd.DataFrame) -> pd.DataFrame:
    """Refuse regressors whose effects cannot be told apart, or from a constant's."""
    if regressors.shape[1]:
        centred = regressors - regressors.mean()
        spread = centred.std().to_numpy()
        flat = spread <= 1e-12 * regressors.abs().max().to_numpy()
        if flat.any() or np.linalg.matrix_rank(centred / spread) < len(spread):
            raise InputError(
                f"The regressors {list(regressors)} are constant or collinear. Drop the "
                "redundant one: the model has its own constant."
            )
    return regressors
