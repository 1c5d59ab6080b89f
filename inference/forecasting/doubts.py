"""What marks a figure that has blown up: too large for the sample, or made by a few draws."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from ...data.errors import DataWarning
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw, Law, Simulated, SimulatedJoint

RANGES = 5  # a VaR or an ES of one period is doubted beyond so many times the sample's range
_FEW_DRAWS = 0.01
_FEWEST_DRAWS = 20
_FEW_PATHS = 1e-4
_FEWEST_PATHS = 1000


def plausible_sizes(returns: Floats, horizon: int = 1) -> Floats:
    """The size beyond which a figure is doubted, by series, from returns by day and series."""
    spread = np.nanmax(returns, axis=0) - np.nanmin(returns, axis=0)
    return RANGES * spread * np.sqrt(horizon) + np.abs(np.nanmean(returns, axis=0)) * horizon


def _dominated(parts: Floats, few: float, fewest: int) -> bool:
    """Whether the largest few of these parts make up over half of their sum."""
    if len(parts) < fewest:
        return False
    rest = len(parts) - int(np.ceil(few * len(parts)))
    ranked = np.partition(parts, rest)
    return not ranked[rest:].sum() <= ranked[:rest].sum()


def few_draws_dominate(moments: Floats) -> bool:
    """Whether a hundredth of the draws make up most of a moment."""
    return _dominated(np.abs(moments), _FEW_DRAWS, _FEWEST_DRAWS)


def volatility(law: Law) -> float:
    """The predictive standard deviation; that of the median draw if a few draws make the other."""
    variances = law.variance()
    typical = np.median(variances) if few_draws_dominate(variances) else variances.mean()
    return float(np.sqrt(typical + law.mean().var()))


def variance_doubts(law: Law | JointLaw, names: Sequence[str]) -> list[str]:
    """A remark on each series whose variance a few draws, or a few paths, dominate."""
    variances = law.variance().reshape(law.size, -1)
    doubts = []
    for i, name in enumerate(names):
        if few_draws_dominate(variances[:, i]):
            doubts.append(
                f"The variance of {name} rests on a few posterior draws: under the median draw "
                f"its standard deviation is {np.sqrt(np.median(variances[:, i])):.4g}."
            )
        elif isinstance(law, Simulated | SimulatedJoint):
            paths = law.returns.reshape(-1, len(names))[:, i].astype(float)
            if _dominated((paths - paths.mean()) ** 2, _FEW_PATHS, _FEWEST_PATHS):
                doubts.append(f"The variance of {name} rests on a few simulated paths.")
    return [f"{doubt} Prefer a quantile, such as the VaR." for doubt in doubts]


def figure_doubts(
    measure: str, names: Sequence[str], values: Floats, draws: Floats, limits: Mapping[str, float]
) -> list[str]:
    """A remark on each figure that is beyond its limit, or that a few of its draws dominate."""
    doubts = []
    for name, value, each in zip(names, values, draws.T, strict=True):
        if not abs(value) <= limits.get(name, np.finfo(float).max):
            doubts.append(
                f"The {measure} of {name} is over {RANGES} times the range of its returns, scaled "
                "to the horizon. Look for a wild return, or use a longer sample or another model."
            )
        elif few_draws_dominate(each) and abs(value) > 2 * np.median(np.abs(each)) > 0:
            doubts.append(f"The {measure} of {name} rests on a few posterior draws.")
    return doubts


def warn(doubts: Sequence[str], stacklevel: int) -> None:
    """Warn of each doubt."""
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=stacklevel + 1)
