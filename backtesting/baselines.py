"""The old place of the baselines."""

from ..models.baselines import EWMA, Baseline, HistoricalSimulation, VarianceCovariance

__all__ = ["EWMA", "Baseline", "HistoricalSimulation", "VarianceCovariance"]
