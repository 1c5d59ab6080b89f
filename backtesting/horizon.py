"""Forecasts of the return summed over several days, small enough to simulate for every day."""

import numpy as np

from ..inference.result import Fit
from ..models.arrays import Draws, Floats
from ..models.predictive.base import Simulated

_BLOCK_NUMBERS = 2_000_000  # simulated at a time


def summed_law(
    fit: Fit,
    draws: Draws,
    day: int,
    weights: Floats,
    horizon: int,
    paths: int,
    rng: np.random.Generator,
) -> Simulated:
    """The law of a portfolio's return over the days from row `day` on, at constant weights."""
    simulate = fit.simulator(draws, fit.sample, day)
    loadings = np.tile(weights, (horizon, 1))
    loadings[0] *= fit.sample.stretch[day]  # a return that ends a halt spans it
    sums = np.empty((len(next(iter(draws.values()))), paths))
    block = max(1, _BLOCK_NUMBERS // loadings.size)
    for draw, row in enumerate(sums):
        for first in range(0, paths, block):
            returns = simulate(draw, min(block, paths - first), horizon, rng)
            row[first : first + block] = np.einsum("pdn,dn->p", returns, loadings)
    return Simulated(sums)


def without_noise(each: Floats, law: Simulated, alpha: float) -> Floats:
    """Shrink the draws' simulated quantiles together, until only the posterior spreads them.

    A quantile of n paths errs as a share of n does, by sqrt(alpha (1 - alpha) / n) in probability.
    """
    error = np.sqrt(alpha * (1 - alpha) / law.returns.shape[1])
    below, above = law.quantile(np.array([[alpha - error], [alpha + error]]))
    noise = np.mean(above - below) ** 2 / 4
    total = each.var()
    kept = np.sqrt(1 - noise / total) if total > noise else 0.0
    centre = law.predictive_quantile(alpha)
    return centre + kept * (each - centre)
