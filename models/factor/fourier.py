"""Characteristic functions on a logarithmic grid, and the way to and from them.

A sum of independent terms has the product of their characteristic functions. On a grid that is even
in the log of the frequency, scaling a term shifts its table, and heavy tails cost no more nodes
than light ones. Densities are held at `POINTS`, which are dense near zero and reach 268 standard
deviations. Both transforms are then fixed matrices. The way back is that of Gil-Pelaez (1951).
"""

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

from ..arrays import Floats, Integers

# A characteristic function by draw and frequency. That of a symmetric law is real.
Spectrum: TypeAlias = NDArray[np.inexact[Any]]

_CORE = 0.4
_CELL = 0.06
_MIDDLE = 120
CELLS = 2 * _MIDDLE

_STEP = 0.125
_FREQUENCIES = 1e-3 * np.exp(_STEP * np.arange(96))
_FINER = 4  # the way back integrates over so many times as many frequencies
_LEFT = 64  # nodes below the grid, where 1 - φ is taken to fall with the square of the frequency
SMALLEST = np.exp(-_STEP * _LEFT)  # of a term, as a share of the sum's standard deviation

_TAPS = np.arange(-2, 4)
_LAGRANGE = np.linalg.inv(np.vander(_TAPS, increasing=True))
_POWERS = np.arange(len(_TAPS))


def point_at(place: Floats) -> Floats:
    """The standardised value at a place on the grid, counted in cells."""
    return _CORE * np.sinh(_CELL * (place - _MIDDLE))


def width_at(place: Floats) -> Floats:
    """The slope of `point_at`."""
    return _CORE * _CELL * np.cosh(_CELL * (place - _MIDDLE))


def locate(z: Floats) -> tuple[Integers, Floats]:
    """The cell that holds a value, and how far along it. Values beyond the grid go to its ends."""
    place = np.clip(np.arcsinh(z / _CORE) / _CELL + _MIDDLE, 0, CELLS)
    cell = np.fmin(place, CELLS - 1).astype(np.int64)
    return cell, place - cell


POINTS = point_at(np.arange(CELLS + 1.0))
WIDTHS = width_at(np.arange(CELLS + 1.0))


def _waves(angle: Floats, turn: Floats) -> Spectrum:
    """exp(i·angle), faded out where it turns so far from node to node that it would alias."""
    return np.exp(1j * angle) * ndtr((np.pi - np.abs(turn)) / 0.4)


@cache
def _forward() -> tuple[Floats, Floats]:
    waves = _waves(np.outer(POINTS, _FREQUENCIES), np.outer(WIDTHS, _FREQUENCIES))
    return waves.real.copy(), waves.imag.copy()


def spectrum_of(densities: Floats, skewed: bool) -> Spectrum:
    """The characteristic functions of densities that are given at `POINTS`, by row."""
    masses = densities * WIDTHS
    masses /= masses.sum(axis=1, keepdims=True)
    cosines, sines = _forward()
    return masses @ cosines + 1j * (masses @ sines) if skewed else masses @ cosines


class Distributions(NamedTuple):
    """The density, P(Z ≤ z) and E[max(z - Z, 0)]. Each is the integral of the one before."""

    density: Spectrum
    cdf: Spectrum
    shortfall: Spectrum


@cache
def backward() -> Distributions:
    """By frequency and point: the real part of a change in φ times these is the change in each."""
    count = len(_FREQUENCIES)
    places = np.arange(-2 * _LEFT, count - 1, 1 / _FINER)
    spline = make_interp_spline(np.arange(count), np.eye(count), 7)
    refined = spline(np.maximum(places, 0)) * np.exp(2 * _STEP * np.minimum(places, 0))[:, None]
    t = _FREQUENCIES[0] * np.exp(_STEP * places)[:, None]
    step = _STEP / _FINER
    waves = _waves(-t * POINTS, step * t * POINTS) * step / np.pi
    return Distributions(*(refined.T @ (waves * factor) for factor in (t, 1j, -1 / t)))


def distributions_of(spectrum: Spectrum) -> Distributions:
    """The tables at `POINTS` of laws with mean 0 and variance 1, by their gap from the normal."""
    change = spectrum - np.exp(-(_FREQUENCIES**2) / 2)
    density = np.exp(-(POINTS**2) / 2) / np.sqrt(2 * np.pi)
    normal = density, ndtr(POINTS), POINTS * ndtr(POINTS) + density
    tables = []
    for start, matrix in zip(normal, backward(), strict=True):
        table = start + change.real @ np.ascontiguousarray(matrix.real)
        if np.iscomplexobj(change):
            table -= np.ascontiguousarray(change.imag) @ np.ascontiguousarray(matrix.imag)
        tables.append(table)
    return Distributions(*tables)


def _taps(log_size: Floats, slope: bool = False) -> tuple[Integers, Floats]:
    """The whole nodes of a shift, and the weights that interpolate the rest, or its derivative."""
    whole, rest = np.divmod(log_size / _STEP, 1)
    powers = rest[..., None] ** _POWERS
    if slope:
        powers = np.roll(powers, 1, axis=-1) * _POWERS / _STEP
    return whole.astype(np.int64), powers @ _LAGRANGE


def _filtered(values: Spectrum, weights: Floats) -> Spectrum:
    """Moving sums along each row, with that row's weights."""
    count = values.shape[1] - weights.shape[1] + 1
    total = values[:, :count] * weights[:, :1]
    for k in range(1, weights.shape[1]):
        total += values[:, k : k + count] * weights[:, k, None]
    return total


def scaled(spectrum: Spectrum, size: Floats, reach: int = 0, slope: bool = False) -> Spectrum:
    """The characteristic function of a variable times `size`, which is between -1 and 1, by draw.

    It has `reach` more nodes at each end. `slope` gives its derivative in log |size| instead.
    """
    left = _LEFT + reach + len(_TAPS)
    below = 1 - (1 - spectrum[:, :1]) * np.exp(2 * _STEP * np.arange(-left, 0))
    above = np.zeros((len(spectrum), reach + len(_TAPS)))
    padded = np.hstack([below, spectrum, above])
    whole, taps = _taps(np.log(np.maximum(np.abs(size), SMALLEST)), slope)
    windows = sliding_window_view(padded, spectrum.shape[1] + 2 * reach + len(_TAPS) - 1, axis=1)
    values = _filtered(windows[np.arange(len(size)), left - reach + whole + _TAPS[0]], taps)
    if np.iscomplexobj(values):
        values[size < 0] = values[size < 0].conj()
    return values


class Blur:
    """What a random scale does to a characteristic function: a moving average along the grid.

    `log_scales` is by draw and case, and the cases have the probabilities `chances`.
    """

    def __init__(self, log_scales: Floats, chances: Floats) -> None:
        whole, taps = _taps(log_scales)
        nodes = whole[..., None] + _TAPS
        self.reach = int(np.abs(nodes).max())
        self.weights = np.zeros((len(nodes), 2 * self.reach + 1))
        rows = np.arange(len(nodes))[:, None, None]
        np.add.at(self.weights, (rows, nodes + self.reach), taps * chances[:, None])

    def of(self, spectrum: Spectrum) -> Spectrum:
        """Blur a characteristic function that has `reach` more nodes at each end."""
        windows = sliding_window_view(spectrum, self.weights.shape[1], axis=1)
        return np.einsum("dtk,dk->dt", windows, self.weights)

    def adjoint(self, coefficients: Spectrum) -> Spectrum:
        """Turn the coefficients of a sum over a blurred function into those of the function."""
        padded = np.pad(coefficients, [(0, 0), (2 * self.reach, 2 * self.reach)])
        return _filtered(padded, self.weights[:, ::-1])
