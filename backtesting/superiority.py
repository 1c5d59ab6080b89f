"""Tests of equal and of superior predictive ability, on losses by day and model."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtrc, chdtrc, ndtr, stdtr

from ..models.work import counted
from .coverage import Floats, Test
from .overlap import Rows

_REPLICATES = 2000
_REACH = 4  # horizons, spanned at least by the lags of a variance and the blocks of a bootstrap


def diebold_mariano(loss: Floats, other: Floats, horizon: int = 1) -> Test:
    """Whether two mean losses differ (Diebold and Mariano, 1995); positive if the first is larger.

    The variance is Newey and West's, with their choice of the number of lags. Losses that overlap
    get several horizons of lags at least. So many make the variance noisy, which Student's t allows
    for, with the degrees of freedom of Bartlett's window.
    """
    from arch.covariance.kernel import Bartlett

    difference = loss - other
    if not np.ptp(difference):
        return Test(np.sign(difference[0]) * np.inf, 0.0) if difference[0] else Test(0.0, 1.0)
    kernel = Bartlett(difference)
    days = len(difference)
    if horizon > 1:
        kernel = Bartlett(difference, bandwidth=max(kernel.bandwidth, _REACH * horizon))
    statistic = float(difference.mean() / np.sqrt(np.squeeze(kernel.cov.long_run) / days))
    if horizon == 1:
        return Test(statistic, float(2 * ndtr(-abs(statistic))))
    return Test(statistic, float(2 * stdtr(1.5 * days / kernel.bandwidth, -abs(statistic))))


def same_losses(loss: Floats, other: Floats) -> bool:
    """Whether two series of losses differ by rounding at most."""
    return bool(np.abs(loss - other).max() <= 1e-9 * np.abs(loss).max())


def fissler_hoga(losses: Floats, others: Floats) -> Test:
    """Whether two models differ in either of two mean losses (Fissler and Hoga, 2024).

    Both arguments are by day and loss. The statistic is Wald's, with Newey and West's covariance.
    A loss that is the same under both models takes its degree of freedom with it, which leaves
    Diebold and Mariano's test of the other.
    """
    from arch.covariance.kernel import Bartlett

    differs = [not same_losses(*pair) for pair in zip(losses.T, others.T, strict=True)]
    if not any(differs):
        return Test(0.0, 1.0)
    differences = (losses - others)[:, differs]
    differences = differences / np.sqrt(
        np.mean(differences**2, axis=0)
    )  # to free the lags of units
    means = differences.mean(axis=0)
    covariance = np.asarray(Bartlett(differences).cov.long_run)
    statistic = float(len(differences) * means @ np.linalg.pinv(covariance) @ means)
    return Test(statistic, float(chdtrc(sum(differs), statistic)))


def _block(days: int, horizon: int) -> int:
    """The mean length of a bootstrap's blocks."""
    return max(int(np.sqrt(days)), _REACH * horizon)


def _distinct(losses: Floats) -> tuple[Floats, list[int]]:
    """The unique columns and each column's index among them. Duplicates would break the tests."""
    distinct, places = np.unique(losses, axis=1, return_inverse=True)
    return distinct, places.ravel().tolist()


def reality_check(losses: Floats, seed: int, horizon: int = 1) -> Floats:
    """White's (2000) p-value that no other model is better, with each as the benchmark in turn."""
    from arch.bootstrap import RealityCheck

    distinct, places = _distinct(losses)
    pvalues = np.ones(distinct.shape[1])
    block = _block(len(losses), horizon)
    for k in counted(range(len(pvalues) if len(pvalues) > 1 else 0)):
        others = np.delete(distinct, k, axis=1)
        check = RealityCheck(
            distinct[:, k], others, block, reps=_REPLICATES, studentize=False, seed=seed
        )
        check.compute()
        pvalues[k] = check.pvalues["upper"]
    return pvalues[places]


def confidence_set(losses: Floats, seed: int, horizon: int = 1) -> Floats:
    """The p-value at which each model leaves the confidence set (Hansen, Lunde and Nason, 2011)."""
    from arch.bootstrap import MCS

    distinct, places = _distinct(losses)
    if distinct.shape[1] == 1:
        return np.ones(len(places))
    found = MCS(
        distinct, size=0.1, reps=_REPLICATES, block_size=_block(len(losses), horizon), seed=seed
    )
    found.compute()
    return found.pvalues["Pvalue"].loc[places].to_numpy()


def predictive_ability(losses: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Şener, Baronyan and Mengütürk's (2012) sign test that a model loses more than its share.

    It counts the days on which each model's loss is above the average, and gives their p-values.
    Days on which all the losses are equal are ties, and are dropped.
    """
    counts, days = _days_above(losses)
    return counts, bdtrc(counts - 1, days, 0.5)


def standardised_ability(losses: Floats) -> tuple[Floats, Floats]:
    """Standardise a count W of T days as (W - T/2) / sqrt(T/4), and give its normal p-value."""
    counts, days = _days_above(losses)
    if not days:
        return np.zeros(len(counts)), np.ones(len(counts))
    statistics = (counts - days / 2) / np.sqrt(days / 4)
    return statistics, ndtr(-statistics)


def _days_above(losses: Floats) -> tuple[NDArray[np.intp], int]:
    telling = losses[np.ptp(losses, axis=1) > 0]
    return np.sum(telling > telling.mean(axis=1, keepdims=True), axis=0), len(telling)


class SignTests(NamedTuple):
    """Both forms of the sign test, by model."""

    days: NDArray[np.intp]
    pvalue: Floats
    z: Floats
    z_pvalue: Floats


def sign_tests(losses: Floats, parts: list[Rows]) -> SignTests:
    """Test each subsample, and correct for their number. The days are counted over them all."""
    counts, exact = np.stack([predictive_ability(losses[part]) for part in parts], axis=1)
    z, normal = np.stack([standardised_ability(losses[part]) for part in parts], axis=1)
    exact, normal = (np.minimum(len(parts) * each.min(axis=0), 1) for each in (exact, normal))
    return SignTests(counts.sum(axis=0).astype(int), exact, z.max(axis=0), normal)
