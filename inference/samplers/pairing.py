"""Pair the draws of margins that were sampled apart, so that their errors move together.

Series that move together are misjudged together: a calm sample understates all their
volatilities. Pairing their draws at random would average that error away in a portfolio. How the
errors correlate is known from how the days' scores do, as in a sandwich estimate. Draws are only
reordered, so each margin's posterior stays exactly what it was.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import rankdata

from ...models.kernels.compiled import Floats, Integers

_MATCHED_AT_ONCE = 500  # more would match better, at a cubic cost


def _orthonormal(columns: Floats) -> Floats:
    """The nearest matrix with orthonormal columns, less any direction that is missing."""
    left, sizes, right = np.linalg.svd(columns - columns.mean(axis=0), full_matrices=False)
    return left * (sizes > 1e-9 * sizes[0]) @ right


def spherical(parameters: Floats) -> Floats:
    """Turn parameters, by draw, into coordinates that are about standard normal."""
    scores = ndtri((rankdata(parameters, axis=0) - 0.5) / len(parameters))
    return _orthonormal(scores) * np.sqrt(len(scores))


def daily_scores(coordinates: Floats, terms: Floats) -> Floats:
    """The slope of each day's log density in each coordinate, from both at the same draws."""
    return np.linalg.lstsq(coordinates - coordinates.mean(axis=0), terms)[0].T


def matched_orders(coordinates: list[Floats], scores: list[Floats], chains: int) -> list[Integers]:
    """For each margin, the order in which to take its draws. None leaves its half of a chain."""
    basis = np.hstack([_orthonormal(own) for own in scores])
    _, sizes, right = np.linalg.svd(basis, full_matrices=False)
    targets = np.hstack(coordinates) @ (right.T * sizes @ right)
    targets_by_margin = np.hsplit(targets, np.cumsum([x.shape[1] for x in coordinates])[:-1])
    blocks = [
        block
        for chain in np.split(np.arange(len(targets)), chains)
        for block in np.array_split(chain, 2 * -(-len(chain) // (2 * _MATCHED_AT_ONCE)))
    ]
    return [
        np.concatenate(
            [b[linear_sum_assignment(cdist(target[b], own[b], "sqeuclidean"))[1]] for b in blocks]
        )
        for own, target in zip(coordinates, targets_by_margin, strict=True)
    ]
