"""A system of quantile regressions, whose forecasts give CoVaR (Adrian and Brunnermeier)."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.accounts import known_before, lagged_weights
from ...data.errors import DataWarning, InputError
from ...data.guards import check_same_units
from ...data.validation import (
    as_returns,
    as_table,
    check_alpha,
    check_choice,
    check_count,
    format_date,
)
from ...inference.extending import day_of
from ...inference.figures.estimate import Estimate, Provenance
from ...inference.fitting import checked_settings
from ...inference.forecasting.forecast import Forecast
from ...inference.regressions import OTHERS, Question, Regressions
from ...models.arrays import Floats
from ...models.observations import Observations
from ...models.predictive.base import JointLaw, thinned
from ...models.trading import Rules, Trading, Zeros
from ..institutions import Institutions, check_number

_MOST_MULTIPLIERS = 100_000_000  # draws × dates
_QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)


@dataclass(frozen=True, eq=False, repr=False)
class QuantileSystem:
    """Returns and state variables, on which quantile regressions are fitted on demand.

    Make one with `quantile_system`. Pass it to `history`, or its forecasts to `value_at_risk`,
    `covar`, `delta_covar`, `multi_covar`, `shapley`, `exposure_covar` or `covar_network`.

    Attributes
    ----------
    alpha
        The tail probability.
    short
        The series with too few returns for any figure, each with the reason.

    Examples
    --------
    >>> system = pr.quantile_system(pr.load_dataset("markets").tail(250), seed=1)
    >>> system.coefficients("SP500", given="WTI").value.index.tolist()
    ['intercept', 'WTI']
    """

    alpha: float
    sample: Observations
    regressions: Regressions
    short: dict[str, str]

    @property
    def seed(self) -> int:
        """The seed that was given, or else generated."""
        return self.regressions.settings.seed

    @property
    def state(self) -> pd.DataFrame:
        """The state variables as the regressions see them, lagged by one date."""
        return self.sample.exog.iloc[:-1].set_axis(self.sample.returns.index)

    def provenance(self, day: int | None = None) -> Provenance:
        """The provenance of the forecast of row `day`, or else of an in-sample figure."""
        if day is None:
            return Provenance(in_sample=True, tags=self._tags)
        origin = self.sample.returns.index[day - 1] if day else None
        return Provenance(
            origin=origin, horizon=1, in_sample=day < self.sample.fitted, tags=self._tags
        )

    @cached_property
    def _tags(self) -> Floats:
        """The regressions of one system share their draws' errors, so its figures pair by draw."""
        fitted = zlib.crc32(self.regressions.returns.to_numpy().tobytes())
        return np.random.default_rng([self.seed, fitted]).random(self.regressions.draws)

    def _law(self, state: Floats, draws: int | None) -> JointLaw:
        total = self.regressions.draws
        kept = thinned(total, total if draws is None else check_count("draws", draws, 1))
        return self.regressions.law(self.alpha, float(np.median(self.sample.scale)), state, kept)

    def _forecast(self, day: int, draws: int | None) -> Forecast:
        law = self._law(self.sample.regressors[day], draws)
        absent = self.sample.absent(day) | self.short
        return Forecast(law, self.regressions.names, self.provenance(day), absent=absent)

    def forecast(
        self,
        horizon: int = 1,
        at: Any = None,
        *,
        state: Any = None,
        draws: int | None = None,
        paths: None = None,
    ) -> Forecast:
        """Forecast the period after the sample, its date `at`, or a period in a given `state`.

        `state` is "median", or values by the names of state variables; those left out are at their
        medians over the sample. Such a period has no date, so firms that have failed get figures
        too. `horizon` and `paths` are there to match `Fit.forecast`: nothing can be simulated.
        """
        if horizon != 1 or paths is not None:
            raise InputError(
                "A quantile regression gives one quantile of one period, and so no simulation or "
                "longer horizon. For that, fit a model of the whole law, such as GJR() or DCC()."
            )
        if state is not None and at is not None:
            raise InputError("at reads the state of a date, and state gives one. Choose either.")
        if state is None:
            day = self.sample.days if at is None else day_of(self.sample, at)
            return self._forecast(day, draws)
        law = self._law(_chosen_state(state, self.state), draws)
        return Forecast(law, self.regressions.names, self.provenance(), absent=self.short)

    def forecasts(
        self, start: int = 0, draws: int | None = None, *, rows: range | None = None
    ) -> Iterator[tuple[Any, Forecast]]:
        """Each date from row `start` on, or each of these `rows`, with its forecast."""
        for day in range(start, self.sample.days) if rows is None else rows:
            yield self.sample.returns.index[day], self._forecast(day, draws)

    def coefficients(self, of: Any, given: Any = ()) -> Estimate:
        """The regression of one series' quantile on the state, and on the series `given`."""
        question, terms = self._regression(of, given)
        name = f"Coefficients of the {100 * self.alpha:g}% quantile of {question.target}"
        draws = self.regressions.coefficients(question)
        return Estimate.from_draws(name, draws, self.provenance(), {"term": terms})

    def coefficients_by_quantile(
        self, of: Any, given: Any = (), quantiles: Any = _QUANTILES
    ) -> Estimate:
        """The same regression as `coefficients`, by quantile and term. See `plot_coefficients`.

        The `quantiles` lie between 0 and 1. Their draws err together as the estimates do, so a
        difference between two quantiles can be taken draw by draw.
        """
        hint = "probabilities between 0 and 1"
        listed = np.ravel(np.array(quantiles, dtype=object))
        levels = sorted({check_number("quantiles", each, 0, 1, hint) for each in listed})
        if not levels:
            raise InputError(f"quantiles must be {hint}, and there are none.")
        question, terms = self._regression(of, given)
        questions = [question._replace(alpha=level) for level in levels]
        self.regressions.prepare(questions)
        for each in questions:
            if obstacle := self.regressions.obstacle(each):
                raise InputError(f"At the {each.alpha:g} quantile: {obstacle}")
        draws = np.stack([self.regressions.coefficients(each) for each in questions], axis=1)
        name = f"Coefficients of the quantiles of {question.target}"
        labels = {"quantile": levels}
        return Estimate.from_draws(name, draws, self.provenance(), labels | {"term": terms})

    def _regression(self, of: Any, given: Any) -> tuple[Question, list[str]]:
        """The regression that a user means, and the names of its terms."""
        forecast = self.forecast()
        given = [given] if isinstance(given, str) else list(given)
        target = forecast.position(of)
        group = tuple(sorted({forecast.position(name) for name in given}))
        if target in group:
            raise InputError(f"{of!r} cannot be regressed on itself.")
        question = self.regressions.questions(target, group, self.alpha, self.alpha)[0]
        terms = ["intercept", *question.given, *self.sample.exog]
        terms += [f"{name} < 0" for name in question.given if self.regressions.asymmetric]
        return question, terms

    def historical_mes(self, system: Any, *, institutions: Any = None) -> Estimate:
        """Each institution's mean return on the dates in the system's lower `alpha` tail.

        It needs no model (Acharya and others), and its draws are a Bayesian bootstrap of the
        dates. A firm that has failed gets the figure of the dates on which it traded.
        """
        forecast = self.forecast()
        over_sample = Forecast(forecast.law, forecast.names, self.provenance(), absent=self.short)
        firms = Institutions.of("MES", over_sample, system, institutions, None)
        data = self.regressions
        rng = np.random.default_rng([self.seed, 1])
        masses = rng.standard_exponential((data.draws, self.sample.days))

        def shortfall(name: str) -> Floats:
            own = data.series(name, [firms.system_name]).to_numpy()
            market = data.series(firms.system_name, [name]).to_numpy()
            rows = np.flatnonzero(~np.isnan(own + market))
            if len(rows) < Regressions.fewest_returns(self.alpha, 1):
                raise InputError(
                    f"{name} and {firms.system_name} share only {len(rows)} dates. Leave it out, "
                    "with institutions=."
                )
            rows = rows[np.argsort(market[rows], kind="stable")]
            reached = masses[:, rows].cumsum(axis=1)
            tail = np.minimum(reached / reached[:, -1:], self.alpha)
            return np.diff(tail, prepend=0) @ own[rows] / self.alpha

        name = f"{100 * self.alpha:g}% historical MES, given {firms.system_name} below its VaR"
        return firms.estimate(name, np.column_stack([shortfall(name) for name in firms.trading]))

    def __repr__(self) -> str:
        dates = self.sample.returns.index
        kind = "asymmetric " if self.regressions.asymmetric else ""
        text = (
            f"System of {kind}{100 * self.alpha:g}% quantile regressions: "
            f"{self.regressions.returns.shape[1]} series and {self.sample.exog.shape[1]} state "
            f"variable(s), {len(dates)} periods from {format_date(dates[0])} to "
            f"{format_date(dates[-1])}"
        )
        absent = self.sample.absent(len(dates)) | self.short
        return "\n".join([text, *(f"{name} {reason}." for name, reason in absent.items())])


def _chosen_state(state: Any, seen: pd.DataFrame) -> Floats:
    """A user's values of the state variables, with the medians of those `seen` for the rest."""
    median = isinstance(state, str) and state == "median"
    if not (median or isinstance(state, Mapping | pd.Series)):
        raise InputError(f'state must be "median", or values by name, not {state!r}.')
    names = list(seen)
    given = {} if median else {str(k): value for k, value in state.items()}
    if given and not names:
        raise InputError("This system has no state variables. Give quantile_system a state.")
    for name, value in given.items():
        check_choice("state variable", name, names)
        low = seen[name].min()
        high = seen[name].max()
        if not low <= check_number(f"The state variable {name!r}", value) <= high:
            warnings.warn(
                f"The state variable {name!r} ran from {low:.4g} to {high:.4g}, so the figures at "
                f"{value:.4g} are extrapolated.",
                DataWarning,
                stacklevel=3,
            )
    return np.array([given.get(name, seen[name].median()) for name in names], dtype=float)


def _lagged_state(state: Any, dates: pd.Index) -> pd.DataFrame:
    """The state known before each date, and then before the period after the last."""
    if state is None:
        return pd.DataFrame(index=range(len(dates) + 1))
    table = as_table(state, "state")
    columns = {}
    # Only the dates before each one are looked up, so the last may stand for the one after it.
    ahead = dates.append(dates[-1:])
    for name in table:
        if (known := table[[name]].dropna()).empty:
            raise InputError(f"The state variable {name!r} is empty. Leave it out.")
        columns[name] = known_before(known, ahead, f"The state variable {name!r}")[name].to_numpy()
    return pd.DataFrame(columns)


def quantile_system(
    returns: Any,
    alpha: float = 0.05,
    *,
    state: Any = None,
    weights: Any = None,
    asymmetric: bool = False,
    draws: int = 1000,
    seed: int | None = None,
    cores: int | None = None,
    progress: bool = True,
    zeros: Zeros = "auto",
) -> QuantileSystem:
    """Set up CoVaR by quantile regression.

    An institution's VaR and median are regressions on the lagged state. CoVaR is a regression of
    the system on the institution (or a group's members) and the state, evaluated at that VaR.

    Parameters
    ----------
    returns
        A column for each institution, and for the system if an index stands for it. Each
        regression uses the dates on which all its series have a return.
    alpha
        The tail probability, of VaR and of CoVaR.
    state
        State variables by the date when they were known, at any frequency. Do not lag them: each
        period gets the last values up to the date before it.
    weights
        The size of each institution by date, such as `market_assets`. This adds the system
        ``"others"``: all the firms but those asked about, weighted as of the period before.
    asymmetric
        Whether an institution's losses and gains have separate slopes.
    draws
        How many draws each figure has.
    seed, cores, progress
        As for `fit`.
    zeros
        "auto" takes a run of zeros that is too long for the series as a gap, and "keep" does not.

    References
    ----------
    López-Espinosa, Moreno, Rubia and Valderrama (2015). Systemic risk and asymmetric responses in
        the financial industry. Journal of Banking & Finance.

    Examples
    --------
    >>> system = pr.quantile_system(pr.load_dataset("markets").tail(250), seed=1)
    >>> pr.delta_covar(system.forecast(), "SP500").value.index.tolist()
    ['NASDAQ', 'WTI']
    """
    alpha = check_alpha(alpha)
    table = as_table(returns)
    settings = checked_settings(seed, cores=cores)
    check_choice("asymmetric", asymmetric, (False, True))
    draws = check_count("draws", draws, 2, _MOST_MULTIPLIERS // len(table))
    if table.shape[1] < 2:
        raise InputError("CoVaR needs two series or more. For one, fit QuantileRegression.")
    rows = np.flatnonzero(table.notna().any(axis=1))
    table = table.iloc[: rows[-1] + 1] if len(rows) else table
    trading = Trading.of(table, len(table), Rules(zeros, "single"), [True] * table.shape[1])
    trading.warn()
    table, lagged = trading.modelled, _lagged_state(state, table.index)
    names = [*table, *lagged, *([OTHERS] if weights is not None else [])]
    for name in pd.Index(names)[pd.Index(names).duplicated()]:
        raise InputError(
            f"{name!r} names two of the series, the state variables and the system of the "
            "others. Rename one."
        )
    held = None if weights is None else lagged_weights(weights, table)

    first = int(lagged.notna().all(axis=1).argmax())
    if lost := int(table.iloc[1:first].notna().any(axis=1).sum()):
        warnings.warn(
            f"The state variables start late, so the first {lost + 1} periods are left out.",
            DataWarning,
            stacklevel=2,
        )
    first = max(first, rows[0]) if len(rows) else first
    table = table.iloc[first:]
    lagged = lagged.iloc[first:]
    needed = Regressions.fewest_returns(alpha, 2 + bool(asymmetric) + lagged.shape[1])
    short = {
        name: f"has only {count} returns, where {needed} are needed"
        for name, count in table.count().items()
        if count < needed
    }
    if table.shape[1] - len(short) < 2:
        raise InputError(
            f"Fewer than two series have the {needed} returns that alpha={alpha:g} needs. Use a "
            "longer sample or a larger alpha."
        )
    usable = as_returns(table.drop(columns=list(short))).reindex(table.index)
    check_same_units(usable)
    held = None if held is None else held.iloc[first:]
    regressions = Regressions(table, lagged, held, bool(asymmetric), draws, settings, progress)
    # Fit each VaR regression now, so that unusable input is refused here and not later.
    questions = [Question(name, (), alpha) for name in usable]
    regressions.prepare(questions)
    for question in questions:
        regressions.coefficients(question)
    return QuantileSystem(alpha, Observations(usable, lagged, len(usable)), regressions, short)
