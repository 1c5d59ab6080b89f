"""The likeliest returns at which a portfolio has a given return, under each draw."""

import numpy as np

from ...data.errors import InputError
from ...inference.scenarios.densities import log_densities
from ...inference.scenarios.simulated import moved_onto, window
from ...models.arrays import Floats, Integers
from ...models.predictive.base import JointLaw, thinned
from ...models.predictive.elliptical import Elliptical
from ...models.predictive.joint_mixture import JointMixture
from ...models.predictive.pooled import PooledJoint
from ...models.predictive.simulated import SimulatedJoint
from ..conditional.simulated import require_paths

_FEWEST_PATHS = 20
_PILOT_DRAWS = 4  # under which every starting point is tried
_MOST_STEPS, _LEAST_GAIN, _DIFFERENCE = 200, 1e-8, 1e-4
_LENGTHS = np.array([0, 1e-3, 0.01, 0.1, 0.3, 1, 3])  # of a step, against BFGS's own


def likeliest(law: JointLaw, weights: Floats, target: float) -> Floats:
    """Returns by draw and series, whose weighted sum is the target."""
    if isinstance(law, PooledJoint):
        return law.gather(lambda part: likeliest(part, weights, target))
    if isinstance(law, SimulatedJoint):
        return _means_near(law, weights, target)
    if isinstance(law, Elliptical) or law.dimension == 1:
        return _along(law.mean(), law.covariance() @ weights, weights, target)
    return _highest_peak(law, weights, target)


def _along(start: Floats, direction: Floats, weights: Floats, target: float) -> Floats:
    """Go from the start, in the direction, until the portfolio is at the target."""
    return start + direction * ((target - start @ weights) / (direction @ weights))[:, None]


def _means_near(law: SimulatedJoint, weights: Floats, target: float) -> Floats:
    """Paths have no density, so take their mean. Under an elliptical law that is the mode."""
    sums = np.stack([paths @ weights for paths in law.returns])
    low, high = window(sums, target)
    near = (low <= sums) & (sums <= high)
    found, cure = int(near.sum(axis=1).min()), "choose a smaller loss"
    require_paths(found, _FEWEST_PATHS, near.shape[1], "about that loss", cure)
    means = [
        moved_onto(paths[kept].astype(float), own[kept, None] - target).mean(axis=0)
        for paths, own, kept in zip(law.returns, sums, near, strict=True)
    ]
    return np.array(means)


def _highest_peak(law: JointLaw, weights: Floats, target: float) -> Floats:
    """Climb from several points: one series crashing alone may be likelier than all falling."""
    mean, covariance = law.mean(), law.covariance()
    starts = [_along(mean, covariance @ weights, weights, target)]
    alone = np.eye(law.dimension)[weights != 0]
    starts += [_along(mean, np.tile(axis, (law.size, 1)), weights, target) for axis in alone]
    for part in law.components if isinstance(law, JointMixture) else ():
        starts.append(_along(part.mean(), part.covariance() @ weights, weights, target))
    # Directions that leave the portfolio's return as it is, in which the covariance is 1.
    factor = np.linalg.cholesky(covariance)
    basis = factor @ np.linalg.svd((weights @ factor)[:, None])[2][:, 1:].mT

    def peaks(points: Floats, draws: Integers) -> tuple[Floats, Floats]:
        rows, shape = np.tile(draws, len(points)), (len(points), len(draws), -1)
        x, height = _climb(law.take(rows), points[:, draws].reshape(len(rows), -1), basis[rows])
        return x.reshape(shape), height.reshape(shape[:2])

    height = peaks(np.array(starts), thinned(law.size, _PILOT_DRAWS))[1]
    winners = np.unique((height >= height.max(axis=0) - 1e-3).argmax(axis=0))
    x, height = peaks(np.array(starts)[np.union1d(0, winners)], np.arange(law.size))
    if not np.isfinite(height.max(axis=0)).all():
        raise InputError("That loss is too far in the tail to compute. Check its units.")
    return x[height.argmax(axis=0), np.arange(law.size)]


def _climb(law: JointLaw, start: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Maximise each draw's density along its basis, by BFGS. Give the points and log densities."""
    x, free = start.copy(), basis.shape[2]
    inverse = np.tile(np.eye(free), (law.size, 1, 1))
    height, active = log_densities(law, x[None])[0], np.arange(law.size)

    def gradient(rows: Integers) -> Floats:
        shifts = _DIFFERENCE * basis[rows].transpose(2, 0, 1)
        both = log_densities(law.take(rows), x[rows] + np.concatenate([shifts, -shifts]))
        both = np.where(np.isfinite(both).all(axis=0), both, 0)
        return (both[:free] - both[free:]).T / (2 * _DIFFERENCE)

    slope = gradient(active)
    for _ in range(_MOST_STEPS):
        steps = _LENGTHS[:, None, None] * np.einsum("dij,dj->di", inverse[active], slope[active])
        trials = x[active] + np.einsum("dij,kdj->kdi", basis[active], steps)
        heights = log_densities(law.take(active), trials)
        best = heights.argmax(axis=0), np.arange(len(active))
        going = heights[best] > height[active] + _LEAST_GAIN
        x[active], height[active] = trials[best], heights[best]
        if not going.any():
            break
        active, step = active[going], steps[best][going]
        before, slope[active] = slope[active], gradient(active)
        change = before - slope[active]
        curve = (step * change).sum(axis=1)[:, None, None]
        rate = np.divide(1, curve, out=np.zeros(curve.shape), where=curve > 1e-14)
        turn = np.eye(free) - rate * step[:, :, None] * change[:, None]
        inverse[active] = turn @ inverse[active] @ turn.mT + rate * step[:, :, None] * step[:, None]
    return x, height
