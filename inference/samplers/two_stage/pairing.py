"""Pair the draws of margins that were sampled apart, so that their errors move together.

Series that move together are misjudged together: a calm sample understates all their
volatilities. Pairing their draws at random would average that error away in a portfolio. How the
errors correlate is known from how the days' scores do, as in a sandwich estimate. Draws are only
reordered, so each margin's posterior stays exactly what it was.
"""

import numpy as np
from numpy.linalg import norm
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from scipy.stats import rankdata

from ....models.arrays import Floats, Integers
from ....models.parallel import in_threads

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


def matched_orders(
    coordinates: list[Floats], scores: list[Floats], chains: int, cores: int | None = 1
) -> list[Integers]:
    """For each margin, the order in which to take its draws. None leaves its half of a chain."""
    basis = np.hstack([_orthonormal(own) for own in scores])
    sizes = [own.shape[1] for own in coordinates]
    draws = len(coordinates[0])
    blocks = [
        block
        for chain in np.split(np.arange(draws), chains)
        for block in np.array_split(chain, 2 * -(-len(chain) // (2 * _MATCHED_AT_ONCE)))
    ]
    # Targets come from other blocks' draws. Made from its own, each draw's nearest target would
    # be the one it started at, and a weak correlation would move nothing.
    others = np.roll(np.hstack(coordinates), draws // 2, axis=0)
    splits = np.cumsum(sizes)[:-1]

    # A match is never exact, which dilutes the correlation. So aim higher, by as much.
    first = blocks[0]
    fidelity = [
        _fidelity(target[first], own[first])
        for own, target in zip(coordinates, np.hsplit(others, splits), strict=True)
    ]
    basis /= np.repeat(fidelity, sizes)
    aim = basis.T @ basis
    np.fill_diagonal(aim, 1)
    values, vectors = np.linalg.eigh(aim)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    targets = np.hsplit(others @ root, splits)

    def order(i: int) -> Integers:
        matched = [block[_match(targets[i][block], coordinates[i][block])] for block in blocks]
        return np.concatenate(matched)

    return in_threads(order, range(len(coordinates)), cores=cores)


def _match(targets: Floats, points: Floats) -> Integers:
    """The order of the points that lies nearest to the targets."""
    costs = cdist(targets, points, "sqeuclidean")
    costs -= costs.min(axis=0)  # the best order is the same, and is found in half the time
    return linear_sum_assignment(costs)[1]


def _fidelity(targets: Floats, points: Floats) -> float:
    """How well matched points correlate with their targets; never so little as to aim wildly."""
    matched = points[_match(targets, points)]
    return float(np.fmax(np.sum(targets * matched) / (norm(targets) * norm(matched)), 0.5))
