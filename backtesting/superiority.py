"""Tests of equal and of superior predictive ability, on losses by day and model."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, ndtr

from .coverage import Floats, Test

_REPLICATES = 2000


def diebold_mariano(loss: Floats, other: Floats) -> Test:
    """Whether two mean losses differ (Diebold and Mariano, 1995); positive if the first is larger.

    The variance is Newey and West's, with their choice of the number of lags.
    """
    from arch.covariance.kernel import Bartlett

    difference = loss - other
    if not np.ptp(difference):
        return Test(np.sign(difference[0]) * np.inf, 0.0) if difference[0] else Test(0.0, 1.0)
    variance = float(np.squeeze(Bartlett(difference).cov.long_run))
    statistic = float(difference.mean() / np.sqrt(variance / len(difference)))
    return Test(statistic, float(2 * ndtr(-abs(statistic))))


def _distinct(losses: Floats) -> tuple[Floats, list[int]]:
    """The unique columns and each column's index among them. Duplicates would break the tests."""
    distinct, places = np.unique(losses, axis=1, return_inverse=True)
    return distinct, places.ravel().tolist()


def reality_check(losses: Floats, seed: int) -> Floats:
    """White's (2000) p-value that no other model is better, with each as the benchmark in turn."""
    from arch.bootstrap import RealityCheck

    distinct, places = _distinct(losses)
    pvalues = np.ones(distinct.shape[1])
    for k in range(len(pvalues) if len(pvalues) > 1 else 0):
        others = np.delete(distinct, k, axis=1)
        check = RealityCheck(distinct[:, k], others, reps=_REPLICATES, studentize=False, seed=seed)
        check.compute()
        pvalues[k] = check.pvalues["upper"]
    return pvalues[places]


def confidence_set(losses: Floats, seed: int) -> Floats:
    """The p-value at which each leaves the model confidence set (Hansen, Lunde and Nason, 2011)."""
    from arch.bootstrap import MCS

    distinct, places = _distinct(losses)
    if distinct.shape[1] == 1:
        return np.ones(len(places))
    found = MCS(distinct, size=0.1, reps=_REPLICATES, seed=seed)
    found.compute()
    return found.pvalues["Pvalue"].loc[places].to_numpy()


def predictive_ability(losses: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Şener, Baronyan and Mengütürk's (2012) sign test that a model loses more than its share.

    It counts the days on which each model's loss is above the average, and gives their p-values.
    Days on which all the losses are equal are ties, and are dropped.
    """
    telling = losses[np.ptp(losses, axis=1) > 0]
    counts = np.sum(telling > telling.mean(axis=1, keepdims=True), axis=0)
    return counts, bdtrc(counts - 1, len(telling), 0.5)
