"""The shape of a posterior whose density has many small kinks.

A mode comes to rest on kinks, where the curvature says nothing of the posterior's width. The
gradient is regressed on points that span that width instead, which on repeating gives the normal
law of variational inference.
"""

import numpy as np

from ..density import Density
from ..whitening import Whitening

_ROUNDS = 4
_FEWEST_PAIRS = 60  # of opposite points in a round
_CURVATURES = 0.04, 25.0  # so that a round changes no width more than fivefold


def smoothed(density: Density, whitening: Whitening, rng: np.random.Generator) -> Whitening:
    """Refine Laplace's approximation."""
    size = density.size
    for _ in range(_ROUNDS):
        x = np.linalg.qr(rng.normal(size=(max(2 * size, _FEWEST_PAIRS), size)))[0]
        x *= np.sqrt(len(x))
        slopes = np.array([[density(at)[1] for at in whitening.to_free(s * x)] for s in (1, -1)])
        if not np.isfinite(slopes).all():
            break
        ahead, behind = slopes @ whitening.factor.T
        curvature = x.T @ (behind - ahead) / (2 * len(x))
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        values = np.clip(np.abs(values), *_CURVATURES)
        step = np.clip((ahead + behind).mean(axis=0) / 2 @ vectors / values**0.5, -1, 1)
        factor = (vectors / np.sqrt(values)).T @ whitening.factor
        whitening = Whitening(whitening.centre + step @ factor, factor)
    return whitening
