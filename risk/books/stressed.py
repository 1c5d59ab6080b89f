"""Stressed VaR and ES: today's book in the twelve months of history that are worst for it."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ...data.book import Book, Positions
from ...data.errors import InputError
from ...data.validation import Units, as_table, check_count, format_date, refuse_prices
from ...inference.figures.estimate import Estimate, Provenance
from ...inference.forecasting.forecast import PROFIT
from ...inference.result import BaseFit
from ...models.arrays import Floats
from ...models.predictive.base import Simulated
from ...models.predictive.paths import resample
from ...models.work import Work
from .measures import Measure

_TRADING_YEAR = 250  # periods, where the history has no dates
_FEWEST_PERIODS = 20
_LONGEST_HOLIDAY = 5  # rows without a full set of returns, beyond which a gap is a halt
_DRAWS = 400
_COPIES = 20  # of each scenario, on average, by which a draw stands for its weights


@dataclass(frozen=True, eq=False, repr=False)
class Stressed(Estimate):
    """A stressed VaR or ES, with its period: `start`, `end` and the book's `profits` in it.

    Examples
    --------
    >>> history = pr.load_dataset("markets")
    >>> found = pr.stressed_es(history, {"SP500": 1e6}, units="decimal")
    >>> found.profits.idxmin().date().isoformat()
    '2008-10-15'
    """

    profits: pd.Series = field(kw_only=True)

    @property
    def start(self) -> object:
        """The date on which the period's first scenario ends."""
        return self.profits.index[0]

    @property
    def end(self) -> object:
        """The date on which its last scenario ends."""
        return self.profits.index[-1]


def stressed_var(
    history: pd.DataFrame | pd.Series | BaseFit,
    book: Positions,
    alpha: float = 0.01,
    *,
    units: Units | None = None,
    horizon: int = 1,
    window: int | None = None,
    log: bool = True,
) -> Stressed:
    """The VaR of today's book in the twelve months of history in which it would be worst.

    It is a historical simulation, in money, and needs no model. A loss is negative.

    Parameters
    ----------
    history
        Returns by date and series, as far back as you have them; or a fit, for its own.
    book, units, log
        As for `Forecast.revalue`. Of positions by date, the latest count.
    alpha
        The tail probability.
    horizon
        The periods over which returns are summed. Such scenarios overlap.
    window
        How many scenarios the period has. By default, a year's.

    Returns
    -------
    Stressed
        Its interval is a Bayesian bootstrap of the period's scenarios, in blocks of the horizon.
        It does not allow for the period's having been chosen as the worst.

    Examples
    --------
    >>> history = pr.load_dataset("markets")
    >>> found = pr.stressed_var(history, {"SP500": 1e6, "NASDAQ": -5e5}, units="decimal")
    >>> round(found.value, -3)
    -44000.0
    """
    return _stressed(Measure.named("var", alpha), history, book, units, horizon, window, log)


def stressed_es(
    history: pd.DataFrame | pd.Series | BaseFit,
    book: Positions,
    alpha: float = 0.025,
    *,
    units: Units | None = None,
    horizon: int = 1,
    window: int | None = None,
    log: bool = True,
) -> Stressed:
    """The ES of today's book in the twelve months of history in which it would be worst.

    The arguments are those of `stressed_var`.

    Examples
    --------
    >>> history = pr.load_dataset("markets")
    >>> round(pr.stressed_es(history, {"SP500": 1e6}, units="decimal", horizon=10).value, -3)
    -202000.0
    """
    return _stressed(Measure.named("es", alpha), history, book, units, horizon, window, log)


def _stressed(
    measure: Measure,
    history: pd.DataFrame | pd.Series | BaseFit,
    book: Positions,
    units: Units | None,
    horizon: int,
    window: int | None,
    log: bool,
) -> Stressed:
    horizon = check_count("horizon", horizon, 1)
    book = Book(book).latest()
    table = history.sample.traded if isinstance(history, BaseFit) else as_table(history, "history")
    valuation = book.valuation(list(table.columns), units, log)
    if not valuation.sizes.any():
        raise InputError("The book holds nothing, so no period is worst for it.")
    valuation = valuation.part(np.flatnonzero(valuation.sizes).tolist())
    table = table[valuation.names]
    for name, column in table.items():
        if column.isna().all():
            raise InputError(f"The history has no return of {name!r}.")
        refuse_prices(str(name), column.dropna().to_numpy())
    valuation.check_units(table.std().to_numpy())
    steps = _steps(table)
    scenarios = steps.rolling(horizon).sum().dropna()
    if window is None:
        window = _periods_in_year(steps.index)
    window = check_count("window", window, _FEWEST_PERIODS)
    if len(scenarios) < window:
        raise InputError(
            f"The history has {len(scenarios)} scenarios with a return of every series held, and "
            f"the period needs {window}. Give a longer history, or a shorter window."
        )
    with Work("Revaluing the book on each date"):
        per_unit = valuation.per_unit(scenarios.to_numpy())
    profits = pd.Series(per_unit @ valuation.sizes, scenarios.index, name=PROFIT)
    periods = sliding_window_view(profits.to_numpy(), window)
    with Work("Searching for the worst period"):
        figures = measure.of_law(Simulated(periods))[1]
    first = int(figures.argmin())
    worst = profits.iloc[first : first + window]
    span = "" if horizon == 1 else f" over {horizon} periods"
    dates = " to ".join(map(format_date, worst.index[[0, -1]]))
    found = Stressed.from_draws(
        f"Stressed {measure.title}{span}, {dates}",
        measure.of_law(_bootstrapped(worst.to_numpy(), horizon))[1],
        Provenance(horizon=horizon),
        value=figures[first],
        notes=[*book.notes, *_coverage_notes(table, steps)],
        profits=worst,
    )
    assert isinstance(found, Stressed)
    return found


def _steps(table: pd.DataFrame) -> pd.DataFrame:
    """The returns between the dates on which every series has one.

    A market's return after a holiday spans it, so the others' returns are summed over it too. A
    step across a halt, or from before a listing, is NaN.
    """
    rows = np.flatnonzero(table.notna().all(axis=1))
    sums = table.fillna(0).cumsum().iloc[rows]
    steps = sums - sums.shift(fill_value=0)
    steps[np.diff(rows, prepend=-1) > _LONGEST_HOLIDAY + 1] = np.nan
    steps.iloc[:1] = table.iloc[rows[:1]]
    return steps


def _periods_in_year(dates: pd.Index) -> int:
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return _TRADING_YEAR
    year = pd.Timedelta(days=365)
    counts = dates.searchsorted(dates + year) - np.arange(len(dates))
    whole = dates + year <= dates[-1] + pd.Timedelta(days=7)
    if not whole.any():
        raise InputError(
            "The dates on which every series held has a return span less than a year. Give a "
            "longer history, or a window."
        )
    return max(int(np.median(counts[whole])), _FEWEST_PERIODS)


def _coverage_notes(table: pd.DataFrame, steps: pd.DataFrame) -> list[str]:
    """Say so if a series' gaps hide part of the history, in which the worst period may lie."""
    used = len(steps.dropna())
    seen = table.notna().any(axis=1).sum()
    if used >= 0.9 * seen:
        return []
    return [
        f"Only {used:,} of the history's {seen:,} dates are searched: {table.count().idxmin()} has "
        f"no return on most of the others. Fill its gaps from a series that stands for it."
    ]


def _bootstrapped(profits: Floats, block: int) -> Simulated:
    """The scenarios under Dirichlet weights, which those that overlap share."""
    rng = np.random.default_rng(0)
    rows = []
    for _ in range(_DRAWS):
        blocks = (np.arange(len(profits)) + rng.integers(block)) // block
        log_weights = np.log(rng.standard_exponential(blocks[-1] + 1))[blocks]
        order = np.argsort(profits)
        rows.append(profits[order][resample(log_weights[order], _COPIES * len(profits))])
    return Simulated(np.array(rows))
