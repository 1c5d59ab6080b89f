"""Forecasts over several periods, where no closed form exists."""

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...models.arrays import Floats
from ...models.base import Simulator
from ...models.factor.paths import FactorSimulator, residual_paths
from ...models.parallel import in_threads, stop_if_cancelled
from ...models.predictive.base import JointLaw, Paths, Simulated, SimulatedJoint, simulated_draws

MAX_HORIZON = 2500
FAN_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
# With 20,000 paths the noise in a draw's 1% VaR is about 1.5% of it, against a posterior standard
# deviation of 4% or more. A fit of few draws has the paths of the missing ones to share.
_PATHS = 20_000
_MOST_PATHS = 1_000_000
MOST_NUMBERS = 500_000_000
_BLOCK_NUMBERS = 2_000_000  # simulated at a time


def default_size(series: int, draws: int) -> tuple[int, int]:
    """How many draws to keep, and how many paths to simulate under each."""
    wanted = simulated_draws(series)
    return min(draws, wanted), min(_PATHS * max(1, wanted // draws), _MOST_PATHS)


def simulate_sums(
    simulator: Simulator, names: list[str], draws: int, paths: int, horizon: int, seed: int
) -> tuple[Simulated | JointLaw, pd.DataFrame]:
    """Simulate the returns summed over the horizon, and the fan of their running sum.

    A factor model of many series gives all the paths to its factors, and fewer to its residuals.
    """
    law: Simulated | JointLaw
    fewer = residual_paths(draws, paths, len(names))
    if isinstance(simulator, FactorSimulator) and fewer < paths:
        count = simulator.count
        factors = _sums(simulator.factors, count, draws, paths, horizon, seed + 1)[0]
        both, running = _sums(simulator.both, len(names) + count, draws, fewer, horizon, seed)
        law = simulator.law(both, factors)
    else:
        sums, running = _sums(simulator, len(names), draws, paths, horizon, seed)
        law = Simulated(sums[:, :, 0]) if len(names) == 1 else SimulatedJoint(sums)
    levels = np.quantile(running[..., : len(names)], FAN_LEVELS, axis=0)
    fan = pd.DataFrame(
        levels.transpose(1, 2, 0).reshape(horizon, -1),
        pd.RangeIndex(1, horizon + 1, name="ahead"),
        pd.MultiIndex.from_product([names, FAN_LEVELS], names=["series", "probability"]),
    )
    return law, fan


def _sums(
    simulator: Simulator, series: int, draws: int, paths: int, horizon: int, seed: int
) -> tuple[Paths, Floats]:
    """The sums by draw, path and series, and some running sums by path, day and series."""
    if draws * paths * series > MOST_NUMBERS:
        raise InputError(
            f"draws × paths × series may be {MOST_NUMBERS:,} at most. Lower draws or paths."
        )
    sums = np.empty((draws, paths, series), float if series == 1 else np.float32)
    block = max(1, _BLOCK_NUMBERS // (horizon * series))
    shown = -(-min(_PATHS, block) // draws)

    def run(draw: int) -> Floats:
        rng = np.random.default_rng([seed, draw])
        for first in reversed(range(0, paths, block)):
            stop_if_cancelled()
            returns = simulator(draw, min(block, paths - first), horizon, rng)
            sums[draw, first : first + block] = np.einsum("pdn->pn", returns)
        return returns[:shown].cumsum(axis=1)

    text = f"Simulating {horizon} periods ahead"
    running = np.concatenate(in_threads(run, range(draws), text=text))
    if not np.isfinite(sums).all():
        raise InputError(
            f"Simulated returns overflow within {horizon} periods: the variance is explosive. "
            "Use a shorter horizon, or stationary=True."
        )
    return sums, running
