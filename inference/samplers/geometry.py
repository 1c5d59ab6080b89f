"""Find the posterior's modes and shape, so that NUTS starts well and takes few steps."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ...data.errors import InputError
from ...models.arrays import Floats
from .density import Density
from .ridge import find_ridge
from .warp import fitted_warp
from .whitening import Whitening

_LEAST_CURVATURE = 0.25  # no free coordinate is taken to have a standard deviation above 2
_RIVAL_LOG_ODDS = 4.0  # a mode with under 2% of the best one's mass is left out
_SAME_MODE = 1.0  # in standard deviations


@dataclass(frozen=True, eq=False)
class Mode:
    """A peak of the posterior, and Laplace's approximation of its shape and log mass."""

    whitening: Whitening
    log_mass: float


def maximise(density: Density, start: Floats) -> tuple[float, Floats]:
    """The log density and the place of the local maximum that a search from `start` finds."""
    first = density(start)[0]
    if not np.isfinite(first):
        return -np.inf, start

    def loss(move: Floats) -> tuple[float, Floats]:
        value, gradient = density(start + density.unit * move)
        if np.isfinite(value + gradient.sum()) and value > first - 1e6:
            return first - value, -gradient * density.unit
        return 1e6, np.zeros(len(move))  # finite, so that the line search steps back

    options = {"maxiter": 500, "maxcor": 30, "ftol": 1e-9}
    result = minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options)
    return first - result.fun, start + density.unit * result.x


def _laplace(density: Density, height: float, peak: Floats) -> Mode:
    step = 1e-4
    slope = density(peak)[1]
    rows = [(slope - density(peak + move)[1]) / step for move in step * np.diag(density.unit)]
    curvature = np.nan_to_num(rows * density.unit, posinf=0, neginf=0)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    values = np.maximum(np.abs(values), _LEAST_CURVATURE)
    factor = vectors / np.sqrt(values) @ vectors.T * density.unit
    return Mode(Whitening(peak, factor), height - 0.5 * np.log(values).sum())


def find_modes(density: Density, starts: list[Floats]) -> list[Mode]:
    """Maximise from each start, and give the distinct peaks that matter, the heaviest first."""
    modes: list[Mode] = []
    peaks = sorted((maximise(density, start) for start in starts), key=lambda peak: -peak[0])
    if not np.isfinite(peaks[0][0]):
        raise InputError(
            "The posterior density is zero at the starting values. Check that the priors leave "
            "room for a stationary model, and the returns for wild values."
        )
    for height, peak in peaks:
        distances = [np.linalg.norm(mode.whitening.from_free(peak[None])) for mode in modes]
        if (
            height > peaks[0][0] - 5 * _RIVAL_LOG_ODDS
            and min(distances, default=np.inf) > _SAME_MODE
        ):
            modes.append(_laplace(density, height, peak))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _RIVAL_LOG_ODDS]


def straightened(density: Density, mode: Mode) -> Mode:
    """The same mode, in coordinates that follow any curved ridge through it."""
    peak = mode.whitening.centre
    factor = mode.whitening.factor
    ridge = find_ridge(density, peak, factor.T @ factor)
    if ridge is None:
        return mode
    whitening = Whitening(ridge.inverse(peak), ridge.moves(peak, factor), ridge=ridge)
    return replace(mode, whitening=whitening)


def scattered(density: Density, mode: Mode, rng: np.random.Generator) -> Floats:
    """A start around a mode, wider than the posterior, so that R-hat has something to see."""
    peak = mode.whitening.to_free(np.zeros(density.size))
    move = 1.5 * rng.normal(size=len(peak))
    floor = density(peak)[0] - 10 - 3 * len(peak)
    while not density(mode.whitening.to_free(move))[0] > floor:
        move /= 2
    return mode.whitening.to_free(move)


def _matrix_power(matrix: Floats, power: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-12) ** power @ vectors.T


def rewhiten(
    density: Density, whitening: Whitening, free: Floats, warped: bool = False
) -> Whitening:
    """Learn the posterior's shape from draws and the gradients at them.

    The geometric mean of the draws' covariance and the inverse of the gradients' is exact for a
    normal posterior however few the draws. Directions that they miss keep their scale. If `warped`,
    the skew of each coordinate is taken out first. The whitening's ridge is kept.
    """
    rows = free.reshape(-1, free.shape[-1])
    rows = rows[:: max(1, len(rows) // max(1000, 2 * rows.shape[1]))]
    size = len(whitening.factor)
    slopes = np.array([density(row)[1] for row in rows])
    if ridge := whitening.ridge:
        rows = ridge.inverse(rows)
        slopes = ridge.gradient(rows, slopes)
    if warp := fitted_warp(rows, slopes) if warped else None:
        rows = warp.inverse(rows)
        slopes = warp.gradient(rows, slopes)
    x = replace(whitening, warp=None, ridge=None).from_free(rows)[:, :size]
    slopes = slopes[:, :size] @ whitening.factor.T
    spread, steepness = (
        (centred.T @ centred + 5 * np.eye(size)) / (len(rows) + 5)
        for centred in (x - x.mean(axis=0), slopes - slopes.mean(axis=0))
    )
    root = _matrix_power(steepness, 0.5)
    inverse_root = _matrix_power(steepness, -0.5)
    covariance = inverse_root @ _matrix_power(root @ spread @ root, 0.5) @ inverse_root
    factor = _matrix_power(covariance, 0.5) @ whitening.factor
    return Whitening(rows.mean(axis=0), factor, warp, ridge)
