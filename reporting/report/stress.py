"""The report's scenario: reading --stress, and the figures under it."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from ...backtesting.tails import Tail
from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.doubts import plausible_sizes
from ...inference.forecasting.forecast import Forecast
from ...inference.forecasting.limits import Limits, check_limits
from ...inference.forecasting.scenario import GivenProvenance, Scenario
from ...inference.result import Fit
from ...models.predictive.paths import TooFewPaths
from ...risk.components import component_es
from ...risk.tail import expected_shortfall, value_at_risk
from .source import Source

# Where a scenario leaves a horizon's forecast too few paths, it is made again with more.
_AMPLE_PATHS = 2000
_DRAWS = 64
_MOST_PATHS = 200_000
_NUMBERS = 100_000_000


@dataclass(frozen=True)
class Move:
    """One item of --stress: each end as a number, with whether it had a percent sign."""

    name: str
    ends: tuple[tuple[float, bool], ...]

    @classmethod
    def read(cls, item: str) -> "Move":
        """Read NAME=-7%, or a range as NAME=-9%..-5% with one end perhaps left open."""
        name, _, text = (part.strip() for part in item.rpartition("="))
        parts = [part.strip() for part in text.replace("−", "-").split("..")]
        with suppress(ValueError):
            numbers = [float(part.removesuffix("%")) for part in parts if part]
            sound = numbers and all(map(math.isfinite, numbers)) and "..." not in text
            if name and sound and len(parts) <= 2:
                low = (numbers[0] if parts[0] else -math.inf), parts[0].endswith("%")
                high = (numbers[-1] if parts[-1] else math.inf), parts[-1].endswith("%")
                if len(numbers) == 1 or low[1] == high[1] or 0 in numbers:
                    return cls(name, (low, high))
        raise InputError(
            f"Cannot read the scenario {item!r}. Write --stress A=-7% for a value, A=..-7% for "
            "that or lower, or A=-9%..-5% for a range."
        )

    def limits(self, units: str | None, log: bool) -> tuple[float, float]:
        """The ends as returns. One in percent is a change in value, and one without is a return."""
        if units is None and any(percent for _, percent in self.ends):
            raise InputError(
                "--stress is in percent, and the units of the returns are not known. State them "
                "with --units, or write the scenario without % in the units of the file."
            )
        for x, percent in self.ends:
            if log and percent and x <= -100:
                raise InputError(f"--stress cannot have {self.name!r} fall by 100% or more.")
            if units == "decimal" and not percent and 1 <= abs(x) < math.inf:
                raise InputError(
                    f"--stress gives {self.name!r} a return of {x:g}, which is {100 * x:g}% as "
                    f"the returns are decimals. Did you mean {x:g}%?"
                )

        def as_return(change: float) -> float:
            change = 100 * math.log1p(change / 100) if log else change
            return change / 100 if units == "decimal" else change

        low, high = (as_return(x) if percent else x for x, percent in self.ends)
        if low > high:
            raise InputError(
                f"In --stress, the range of {self.name!r} must give its lower end first."
            )
        return low, high


def read_moves(items: list[str]) -> dict[str, Move]:
    """The items of --stress by series."""
    moves: dict[str, Move] = {}
    for move in map(Move.read, items):
        if moves.setdefault(move.name, move) is not move:
            raise InputError(f"--stress names {move.name!r} twice.")
    return moves


def check_plain(move: Move) -> None:
    """Refuse the move of a rate that is written as a change in value."""
    if any(percent for _, percent in move.ends):
        raise InputError(
            "For rates, write --stress without %, as a change in the units of the file: 0.25 is "
            "25 basis points if the rates are in percent."
        )


def checked_limits(
    moves: dict[str, Move], returns: pd.DataFrame, source: Source, horizon: int
) -> Limits:
    """The scenario for the series fitted together, checked before they are."""
    names = list(returns.columns)
    limits = {}
    for name, move in moves.items():
        if name not in source.changes and not source.rates:
            limits[name] = move.limits(source.units, source.converts)
        else:
            check_plain(move)
            limits[name] = move.limits(None, log=False)
    sizes = dict(zip(names, plausible_sizes(returns.to_numpy(float), horizon), strict=True))
    check_limits(limits, names, {}, sizes)
    return limits


@dataclass(frozen=True)
class Stress:
    """The forecast under the scenario, and its figures by their names in the exports."""

    forecast: Forecast
    scenario: Scenario
    figures: dict[str, Estimate]


def under_scenario(fit: Fit, forecast: Forecast, limits: Limits, seed: int) -> Forecast:
    """The forecast given the scenario, with more paths if that leaves too few."""
    with suppress(TooFewPaths):
        given = forecast.given(limits, seed=seed)
        if forecast.horizon == 1 or (given.scenario and given.scenario.paths >= _AMPLE_PATHS):
            return given
    paths = min(_MOST_PATHS, _NUMBERS // (_DRAWS * len(forecast.names)))
    try:
        return fit.forecast(forecast.horizon, draws=_DRAWS, paths=paths).given(limits, seed=seed)
    except TooFewPaths:
        raise InputError(
            f"Too few of {paths:,} simulated paths meet the scenario of --stress. Choose a milder "
            "one, ranges in place of values, or --horizon 1."
        ) from None


def mean_of(forecast: Forecast, name: str, weights: dict[str, float] | None = None) -> Estimate:
    """The mean of each series, of a portfolio of them, or of the only one."""
    means = forecast.law.mean()
    if weights:
        return Estimate.from_draws(name, means @ forecast.weights(weights), forecast.provenance)
    labels = {"series": forecast.names} if means.ndim > 1 else None
    return Estimate.from_draws(name, means, forecast.provenance, labels)


def stress(
    fit: Fit,
    forecast: Forecast,
    limits: Limits,
    weights: dict[str, float],
    levels: tuple[float, float],
    seed: int,
    tail: Tail,
) -> Stress:
    """Compute the figures of each series in its bad `tail`, and of any portfolio."""
    given = under_scenario(fit, forecast, limits, seed)
    var_alpha, es_alpha = levels
    # A plot's title would give the scenario in the returns' own units, and its axis in percent.
    given = replace(given, provenance=GivenProvenance.of(given.provenance, "the scenario"))
    assert given.scenario is not None
    figures = {
        "stress_probability": given.scenario.probability,
        "stress_mean": mean_of(given, "Mean return"),
        "stress_var": value_at_risk(given, var_alpha, tail=tail),
        "stress_es": expected_shortfall(given, es_alpha, tail=tail),
    }
    if weights:
        figures["stress_portfolio_mean"] = mean_of(given, "Mean return of portfolio", weights)
        figures["stress_portfolio_var"] = value_at_risk(given, var_alpha, weights)
        figures["stress_portfolio_es"] = expected_shortfall(given, es_alpha, weights)
    if len(weights) > 1:
        figures["stress_component_es"] = component_es(given, es_alpha, weights)
    return Stress(given, given.scenario, figures)
