"""Which of several thinly traded series stand still on the same day.

Series whose zeros coincide form a group, and the groups are independent. Each day is of one of a
few kinds for a group, such as an ordinary day or a local holiday. Given the kind, each series of
the group stands still independently, with a chance of its own. This is a latent class model
(Lazarsfeld, 1950). It can give two series any joint law, and with one kind it is independence.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from .arrays import Floats, Integers

_FALSE_LINKS = 0.01  # the chance that independent series are joined in any group
_MOST_KINDS = 8
_MOST_STEPS = 300  # of the EM algorithm
_SETTLED = 1e-3  # the gain in log likelihood at which it stops
_PRIOR_DAYS = 0.25  # of independence in each kind, so that no pattern of zeros is impossible
_TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Standstills:
    """The joint law of which series do not move on a day, under each draw.

    Attributes
    ----------
    weights
        By draw, group and kind of day: the probability of that kind.
    chances
        By draw, kind and series: the probability of a zero on a day of that kind.
    group
        The group of each series.
    """

    weights: Floats
    chances: Floats
    group: Integers

    @classmethod
    def independent(cls, shares: Floats) -> "Standstills":
        """Independent zeros, with these probabilities by draw and series."""
        return cls(np.ones((len(shares), 1, 1)), shares[:, None], np.zeros(shares.shape[1], int))

    @property
    def dependent(self) -> bool:
        """Whether the zero of any series says something of another's."""
        return self.chances.shape[1] > 1

    @property
    def shares(self) -> Floats:
        """The probability of a zero, by draw and series."""
        return np.einsum("dik,dki->di", self.weights[:, self.group], self.chances)

    def take(self, draws: ArrayLike) -> "Standstills":
        """The law under some of the draws."""
        rows = np.asarray(draws)
        return Standstills(self.weights[rows], self.chances[rows], self.group)

    def select(self, series: ArrayLike) -> "Standstills":
        """The law of some of the series, in this order."""
        columns = np.asarray(series, int)
        return Standstills(self.weights, self.chances[:, :, columns], self.group[columns])

    def both_move(self) -> Floats:
        """The probability that neither of two series is zero, by draw, series and series."""
        moves = 1 - self.shares
        both = moves[:, :, None] * moves[:, None, :]
        if self.dependent:
            weighted = self.weights[:, self.group] * (1 - self.chances).transpose(0, 2, 1)
            both = np.where(self.group[:, None] == self.group, weighted @ (1 - self.chances), both)
        own = np.arange(len(self.group))
        both[:, own, own] = moves
        return both

    def _log_joint(self, group: int, still: Floats, moved: Floats) -> Floats:
        """By draw, kind and day: the log probability of the kind and of a group's pattern."""
        members = self.group == group
        chances = self.chances[:, :, members]
        zeros = _log(chances) @ still[:, members].T
        moves = _log(1 - chances) @ moved[:, members].T
        return _log(self.weights[:, group, :, None]) + zeros + moves

    def log_probability(self, still: ArrayLike, moved: ArrayLike) -> Floats:
        """The log probability that the series marked `still` are zero and those `moved` are not.

        Both are flags by series, and the result is by draw. Flags by day and series give a result
        by draw and day. A series with neither flag is integrated out.
        """
        zeros = np.atleast_2d(np.asarray(still, float))
        moves = np.atleast_2d(np.asarray(moved, float))
        total = np.zeros((len(self.weights), len(zeros)))
        for group in np.unique(self.group):
            total += np.logaddexp.reduce(self._log_joint(group, zeros, moves), axis=1)
        return total if np.ndim(still) == 2 else total[:, 0]

    def given(self, still: ArrayLike, moved: ArrayLike) -> "Standstills":
        """The law given that the series marked `still` are zero and those `moved` are not."""
        zeros = np.asarray(still, float)[None]
        moves = np.asarray(moved, float)[None]
        weights = self.weights.copy()
        for group in np.unique(self.group):
            joint = self._log_joint(group, zeros, moves)[..., 0]
            weights[:, group] = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
        chances = np.where(zeros, 1.0, np.where(moves, 0.0, self.chances))
        return Standstills(weights, chances, self.group)

    def impose(self, returns: Floats, rng: np.random.Generator) -> Floats:
        """Set returns to zero at random. The first axis is the draws, and the last the series."""
        result = np.array(returns)
        series = np.arange(len(self.group))
        for paths, weights, chances in zip(result, self.weights, self.chances, strict=True):
            chance = chances[0]
            if self.dependent:
                places = rng.random((*paths.shape[:-1], len(weights), 1))
                kinds = (places > weights.cumsum(axis=1)[:, :-1]).sum(axis=-1)
                chance = chances[kinds[..., self.group], series]
            paths[rng.random(paths.shape) < chance] = 0
        return result

    def at_shares(self, shares: Floats) -> "Standstills":
        """Move a law of one draw to other probabilities of a zero, given by draw and series.

        What the series' changes have in common goes to the kinds' weights, by the regression of
        the kind on the zeros. Series that only stand still together therefore go on doing so.
        The rest of each change scales that series' chances.
        """
        if not self.dependent:
            return Standstills.independent(shares)
        fitted = self.shares[0]
        covariance = self.both_move()[0] - np.outer(1 - fitted, 1 - fitted)
        pulls = (shares - fitted) @ np.linalg.pinv(covariance, hermitian=True)
        membership = self.group == np.arange(self.weights.shape[1])[:, None]
        tilts = np.einsum("di,gi,ki->dgk", pulls, membership, self.chances[0] - fitted)
        weights = self.weights * np.maximum(1 + tilts, 0)
        weights /= weights.sum(axis=2, keepdims=True)

        reached = np.einsum("dik,ki->di", weights[:, self.group], self.chances[0])
        fewer = self.chances * (shares / np.maximum(reached, _TINY))[:, None]
        more = 1 - (1 - self.chances) * ((1 - shares) / (1 - reached))[:, None]
        return Standstills(weights, np.where((shares <= reached)[:, None], fewer, more), self.group)


def _log(probability: Floats) -> Floats:
    return np.log(np.maximum(probability, _TINY))


def fitted_standstills(still: ArrayLike, moved: ArrayLike) -> Standstills:
    """Fit the law, as one draw, to flags by day and series. A gap has neither flag."""
    zeros = np.asarray(still, float)
    moves = np.asarray(moved, float)
    group = _groups(zeros, moves)
    weights = np.zeros((group.max() + 1, _MOST_KINDS))
    weights[:, 0] = 1
    chances = np.tile(_seen_shares(zeros, moves), (_MOST_KINDS, 1))
    kinds = 1
    for label in np.flatnonzero(np.bincount(group) > 1):
        members = group == label
        own_weights, own_chances = _kinds_of_day(zeros[:, members], moves[:, members])
        weights[label, : len(own_weights)] = own_weights
        chances[: len(own_weights), members] = own_chances
        kinds = max(kinds, len(own_weights))
    return Standstills(weights[None, :, :kinds], chances[None, :kinds], group)


def _seen_shares(zeros: Floats, moves: Floats) -> Floats:
    return zeros.sum(axis=0) / np.maximum((zeros + moves).sum(axis=0), 1)


def _groups(zeros: Floats, moves: Floats) -> Integers:
    """Label the series, joining any two whose zeros are dependent by Fisher's exact test."""
    group = np.arange(zeros.shape[1])
    thin = np.flatnonzero(zeros.any(axis=0))
    if len(thin) < 2:
        return group
    traded = (zeros + moves)[:, thin]
    together = zeros[:, thin].T @ zeros[:, thin]
    alone = zeros[:, thin].T @ traded  # the row's zeros, on the days on which the column trades
    days = np.maximum(traded.T @ traded, 1)
    table = np.array([together, days, alone, alone.T], int)
    from scipy.stats import hypergeom  # which is slow to import, and seldom needed

    tails = np.minimum(hypergeom.cdf(*table), hypergeom.sf(table[0] - 1, *table[1:]))
    linked = np.zeros((len(group), len(group)), bool)
    linked[np.ix_(thin, thin)] = tails < _FALSE_LINKS / (len(thin) * (len(thin) - 1))
    return connected_components(linked, directed=False)[1]


def _kinds_of_day(zeros: Floats, moves: Floats) -> tuple[Floats, Floats]:
    """The weights of a group's kinds of day, and their chances by series.

    There are at least two kinds. Another is added as long as that lowers the BIC. It starts as
    the pattern of zeros that the kinds so far explain worst.
    """
    series = zeros.shape[1]
    shares = _seen_shares(zeros, moves)
    patterns, counts = np.unique(np.hstack([zeros, moves]), axis=0, return_counts=True)
    price = (series + 1) * np.log(len(zeros)) / 2

    def log_joint(weights: Floats, chances: Floats) -> Floats:
        return _log(weights) + patterns @ _log(np.hstack([chances, 1 - chances])).T

    def maximised(weights: Floats, chances: Floats) -> tuple[Floats, Floats, float]:
        height = -np.inf
        for _ in range(_MOST_STEPS):
            joint = log_joint(weights, chances)
            each = np.logaddexp.reduce(joint, axis=1)
            before = height
            height = counts @ each
            if abs(height - before) < _SETTLED:
                break
            days = counts[:, None] * np.exp(joint - each[:, None])
            still, moved = np.hsplit(days.T @ patterns, 2)
            weights = days.sum(axis=0) / counts.sum()
            chances = (still + _PRIOR_DAYS * shares) / (still + moved + _PRIOR_DAYS)
        return weights, chances, height

    weights = np.ones(1)
    chances = shares[None]
    height = -np.inf
    while len(weights) < _MOST_KINDS:
        worst = _worst_explained(patterns, counts, log_joint(weights, chances), shares)
        *more, new_height = maximised(np.append(0.9 * weights, 0.1), np.vstack([chances, worst]))
        if new_height - height < price:
            break
        weights, chances = more
        height = new_height
    return weights, chances


def _worst_explained(patterns: Floats, counts: Integers, joint: Floats, shares: Floats) -> Floats:
    """Chances near the pattern that most exceeds its expected count, by the Poisson deviance."""
    still, moved = np.hsplit(patterns, 2)
    traded = still + moved
    gaps = np.unique(traded, axis=0, return_inverse=True)[1].ravel()
    expected = np.bincount(gaps, counts)[gaps] * np.exp(np.logaddexp.reduce(joint, axis=1))
    deviance = counts * (np.log(counts) - _log(expected)) - counts + expected
    worst = np.argmax(np.where(counts > expected, deviance, 0))
    return np.where(traded[worst], 0.8 * still[worst] + 0.2 * shares, shares)
