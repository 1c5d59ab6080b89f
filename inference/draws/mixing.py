"""The R-hat and effective sample sizes of Vehtari and others (2021), for many entries at once.

Each is ArviZ's plain statistic of a transform of the split chains: their normal scores, those of
their distances from the median, or whether they lie below a quantile. `arviz.rhat` and `arviz.ess`
make the transforms anew for each entry and statistic, which takes most of their time. Here they
are made once, over arrays, and the figures are the same.
"""

from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from ...models.arrays import Floats
from .._compat import plain_ess, plain_rhat

_FEWEST_DRAWS = 4  # ArviZ computes nothing from fewer
_TAILS = (0.05, 0.95)


def rhat_and_ess(draws: Floats) -> Floats:
    """A row of R-hat, bulk ESS and tail ESS for each entry. `draws` is by entry, chain and draw."""
    entries, chains, length = draws.shape
    if length // 2 < _FEWEST_DRAWS:
        return np.tile([np.nan, 0.0, 0.0], (entries, 1))
    halves = _split(draws)
    scores = _normal_scores(halves)
    if chains > 1:
        rhat = _rank_rhat(halves, scores)
    else:  # its two halves stand for two chains
        quarters = _split(halves)
        rhat = _rank_rhat(quarters, _normal_scores(quarters))
    quantiles = np.quantile(draws, _TAILS, axis=(1, 2), keepdims=True)
    tail = np.minimum(*(plain_ess(1.0 * (halves <= quantile)) for quantile in quantiles))
    table = np.column_stack([rhat, plain_ess(scores), tail])
    table[np.isnan(draws).any(axis=(1, 2))] = np.nan
    return table


def _split(draws: Floats) -> Floats:
    """Make two chains of each, so that a trend shows as a difference between chains."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _rank_rhat(draws: Floats, scores: Floats) -> Floats:
    """The worse of the R-hats of location and of spread."""
    distances = np.abs(draws - np.median(draws, axis=(1, 2), keepdims=True))
    return np.fmax(plain_rhat(scores), plain_rhat(_normal_scores(distances)))


def _normal_scores(draws: Floats) -> Floats:
    """Replace each draw by the normal quantile of its rank in its entry. Ties share a mean rank."""
    flat = draws.reshape(len(draws), -1)
    size = flat.shape[1]
    order = np.argsort(flat, axis=1) + size * np.arange(len(flat))[:, None]
    ordered = flat.take(order)
    is_new = np.ones(flat.shape, bool)
    is_new[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    firsts = np.flatnonzero(is_new)
    ties = np.diff(firsts, append=flat.size)
    half_ranks = 2 * (firsts % size) + ties - 1
    scores = np.empty(flat.size)
    scores[order.ravel()] = np.repeat(_score_table(size)[half_ranks], ties)
    return scores.reshape(draws.shape)


@lru_cache(maxsize=4)
def _score_table(size: int) -> Floats:
    """Blom's scores of the ranks 1, 1.5, 2 and so on, up to `size`."""
    ranks = np.arange(2, 2 * size + 1) / 2
    return ndtri((ranks - 3 / 8) / (size + 1 / 4))
