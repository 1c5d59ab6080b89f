"""Straighten the ridge along which a variance's intercept trades against its persistence.

Where returns have weak ARCH effects, they tell the long-run variance ``omega / (1 - persistence)``
closely, and the persistence hardly at all. PyMC samples log(omega), and for each weight the logit
y of its share of the room that those before it leave. So log(1 - persistence) is a sum of terms
``-softplus(y)``, and the posterior is a thin curved band, which no linear map can make round.
Adding those terms to log(omega) gives the log of the long-run variance, which is sampled in its
place. That map keeps volumes, so the model and its density stay as they are.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...models.arrays import Floats, Integers
from .density import Density

_REACH = 2.0  # how far along a ridge it is probed, in standard deviations
_LEAST_GAIN = 0.5  # in log density there, for which it is worth straightening


class Ridge(NamedTuple):
    """``free = y - softplus(y[weights]) @ powers``, which moves the intercepts only.

    `powers` is by weight and coordinate: an intercept goes as this power of the room that the
    weight leaves. With powers of 1, its y is the log of the long-run variance.
    """

    weights: Integers
    powers: Floats

    def forward(self, y: Floats) -> Floats:
        """From y to PyMC's unconstrained variables."""
        return y - np.logaddexp(0, y[..., self.weights]) @ self.powers

    def inverse(self, free: Floats) -> Floats:
        """Undo `forward`."""
        return free + np.logaddexp(0, free[..., self.weights]) @ self.powers

    def moves(self, free: Floats, changes: Floats) -> Floats:
        """The small changes in y that make these small changes from the point `free`."""
        return changes + changes[..., self.weights] * expit(free[self.weights]) @ self.powers

    def gradient(self, y: Floats, free_gradient: Floats) -> Floats:
        """The gradient of the log density by y, from that by the unconstrained variables."""
        gradient = free_gradient.copy()
        gradient[..., self.weights] -= expit(y[..., self.weights]) * (free_gradient @ self.powers.T)
        return gradient


def find_ridge(density: Density, peak: Floats, covariance: Floats) -> Ridge | None:
    """The ridge through a peak of this covariance, or None where it is as good as straight.

    The powers are read off its direction at the peak, so a model need not state its persistence.
    """
    intercepts, weights = _coordinates(density)
    if not (len(intercepts) and len(weights)):
        return None
    curvature = np.linalg.inv(covariance)[intercepts]
    falls = np.linalg.solve(curvature[:, intercepts], curvature[:, weights])
    powers = np.zeros((len(weights), density.size))
    # A power outside these limits comes of some other tie between the two, which is not this curve.
    powers[:, intercepts] = np.clip(falls / expit(peak[weights]), 0, 1).T

    def gain(k: int) -> float:
        """How much higher the density is along one weight's curve than along its tangent."""
        curve = Ridge(weights[[k]], powers[[k]])
        reach = _REACH * covariance[weights[k]] / np.sqrt(covariance[weights[k], weights[k]])
        changes = np.array([reach, -reach])
        on_curve = curve.forward(curve.inverse(peak) + curve.moves(peak, changes))
        pairs = zip(on_curve, peak + changes, strict=True)
        return sum(density(curved)[0] - density(straight)[0] for curved, straight in pairs) / 2

    bent = [k for k in range(len(weights)) if gain(k) > _LEAST_GAIN]
    return Ridge(weights[bent], powers[bent]) if bent else None


def _coordinates(density: Density) -> tuple[Integers, Integers]:
    """The coordinates of the intercepts, and those of the other parameters that are logits."""
    intercepts: list[int] = []
    weights: list[int] = []
    places = np.split(np.arange(density.size), density.offsets[1:])
    for p, own in zip(density.variables.parameters, places, strict=True):
        ends = np.maximum(p.lower, p.support[0]), np.minimum(p.upper, p.support[1])
        if p.name == "omega":
            intercepts.extend(own)
        elif p.region == "interval" and all(np.isfinite(end).all() for end in ends):
            weights.extend(own)
    return np.array(intercepts, int), np.array(weights, int)
