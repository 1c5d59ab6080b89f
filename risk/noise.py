"""The one place where a figure is judged by the simulation behind it."""

from collections.abc import Callable, Sequence

import numpy as np

from ..inference.forecasting.forecast import Forecast
from ..models.arrays import Floats

_FEWEST_IN_TAIL = 20  # paths of a draw; with fewer, noise rivals the spread of a usual posterior
_NOISY = 0.4  # noise of this share of the draws' spread widens an interval by a tenth
_FEWEST_DRAWS = 20  # for a 90% interval to mean something


def simulation_notes(
    forecast: Forecast,
    tails: Sequence[float],
    value: Floats,
    draws: Floats,
    noise: Callable[[], Floats | float] = lambda: 0.0,
) -> list[str]:
    """Remark on too few paths in a tail, on noisy draws, and on a value outside its interval.

    Parameters
    ----------
    tails
        What `counting_tails` collected while the figure was computed. It is empty for closed forms.
    value, draws
        The figure, and the figure under each draw.
    noise
        Estimates the standard error that simulation gives a draw.
    """
    in_tail = min(tails, default=np.inf)
    cure = "forecast with more paths"
    if forecast.scenario is not None:
        in_tail *= forecast.scenario.efficiency
        if forecast.horizon == 1:
            cure = "pass more paths to given()"
    rounding = 1e-6 * np.abs(value)
    notes = []
    if in_tail + 1e-6 < _FEWEST_IN_TAIL:
        notes.append(
            f"Too few paths: under some draws the figure rests on fewer than {_FEWEST_IN_TAIL} "
            "simulated paths in its tail, so it and its interval may be mostly noise. Ask for a "
            "milder tail, or for more paths where they can be chosen."
        )
    elif tails and len(draws) > 1 and np.any(noise() > _NOISY * draws.std(axis=0) + rounding):
        notes.append(
            f"Simulation noise widens an interval by more than a tenth. For tighter ones, {cure}."
        )
    if len(draws) >= _FEWEST_DRAWS:
        lower, upper = np.quantile(draws, [0.05, 0.95], axis=0)
        if np.any((value < lower - rounding) | (value > upper + rounding)):
            notes.append(
                "A value lies outside its own 90% interval: it comes from all the draws together, "
                "and a few draws or paths account for much of it."
            )
    return notes
