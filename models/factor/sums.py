"""The law of a weighted sum of a factor model's returns, and each term's part in its tail.

Nothing is simulated. Probabilities are good to about 1e-5 in the body and 1e-8 far in a tail.
"""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..arrays import Floats, Integers
from ..predictive.base import Law, Values
from .fourier import (
    CELLS,
    POINTS,
    SMALLEST,
    WIDTHS,
    Distributions,
    Spectrum,
    backward,
    distributions_of,
    locate,
    point_at,
    scaled,
    width_at,
)
from .terms import Terms

_MOST_ROWS = 24_000  # of the tables that a law keeps for its recent sums, at 6 kB a row
_NEWTON_STEPS = 4
_LEAST_DENSITY = 1e-7  # below which the errors of the tables matter


class _Cubic:
    """Hermite's interpolation within cells, from the values and the slopes at their two ends."""

    def __init__(self, values: list[Spectrum], slopes: list[Spectrum]) -> None:
        rise = values[1] - values[0]
        self.start = values[0]
        self.first = slopes[0]
        self.second = 3 * rise - 2 * slopes[0] - slopes[1]
        self.third = slopes[0] + slopes[1] - 2 * rise

    def value(self, along: Floats) -> Floats:
        return self.start + along * (self.first + along * (self.second + along * self.third))

    def slope(self, along: Floats) -> Floats:
        return self.first + along * (2 * self.second + 3 * along * self.third)


@dataclass(frozen=True, eq=False)
class WeightedSum(Law):
    """The law of ``weights @ returns``, from the product of its terms' characteristic functions."""

    terms: Terms
    weights: Floats

    @property
    def size(self) -> int:
        return self.terms.size

    def take(self, draws: Integers) -> "WeightedSum":
        return WeightedSum(self.terms.select(self._held).take(draws), self.weights[self._held])

    @cached_property
    def _held(self) -> list[int]:
        return np.flatnonzero(self.weights).tolist()

    @cached_property
    def sizes(self) -> Floats:
        """By draw, the coefficient of each factor's error, and then of each held residual's."""
        held = self._held
        common = self.weights[held] @ self.terms.loadings[:, held] * self.terms.factor_scale
        return np.hstack([common, self.terms.residual_scale[:, held] * self.weights[held]])

    @cached_property
    def columns(self) -> list[int]:
        """The place of each of `sizes` among the error laws."""
        factors = self.terms.factors
        return [*range(factors), *(factors + i for i in self._held)]

    @cached_property
    def _centre(self) -> Floats:
        return self.terms.location[:, self._held] @ self.weights[self._held]

    @cached_property
    def _deviation(self) -> Floats:
        return np.linalg.norm(self.sizes, axis=1)

    def mean(self) -> Floats:
        return self._centre

    def variance(self) -> Floats:
        return self._deviation**2

    def _term(self, k: int, slope: bool = False) -> Spectrum:
        """The characteristic function of a term of the standardised sum, or its slope."""
        reach = 0 if k < self.terms.factors else self.terms.blur.reach
        spectrum = self.terms.errors.spectrum(self.columns[k])
        return scaled(spectrum, self.sizes[:, k] / self._deviation, reach, slope)

    def _products(self) -> tuple[Spectrum, Spectrum, Spectrum]:
        """The characteristic functions of the factors' part, the residuals' before W, and all."""
        factors = self.terms.factors
        present = np.flatnonzero(self.sizes.any(axis=0)).tolist()
        one = np.ones((1, 1))
        common = reduce(np.multiply, (self._term(k) for k in present if k < factors), one)
        own = reduce(np.multiply, (self._term(k) for k in present if k >= factors), one)
        return common, own, common if own is one else common * self.terms.blur.of(own)

    @property
    def _tables(self) -> Distributions:
        # The terms keep them, and only a few: a list of 500 marginal laws must stay small.
        recent = self.terms.recent_sums
        key = self.weights.tobytes()
        if (tables := recent.get(key)) is None:
            if len(recent) * self.size > _MOST_ROWS:
                recent.clear()
            tables = recent[key] = distributions_of(self._products()[2])
        return tables

    def _cubic(self, values: Spectrum, slopes: Spectrum, cell: Integers) -> _Cubic:
        rows = np.arange(self.size)
        ends = cell, cell + 1
        return _Cubic([values[rows, k] for k in ends], [slopes[rows, k] * WIDTHS[k] for k in ends])

    def _standard(self, x: Values) -> Floats:
        return (x - self._centre) / self._deviation

    def cdf(self, x: Values) -> Floats:
        density, cdf, _ = self._tables
        cell, along = locate(self._standard(x))
        return np.clip(self._cubic(cdf, density, cell).value(along), 0, 1)

    def logpdf(self, x: Values) -> Floats:
        density, cdf, _ = self._tables
        z = self._standard(x)
        cell, along = locate(z)
        height = self._cubic(cdf, density, cell).slope(along) / width_at(cell + along)
        log_density = np.log(np.maximum(height, _LEAST_DENSITY))
        if (far := height < _LEAST_DENSITY).any():
            log_density = np.where(far, self._far_log_density(z), log_density)
        return log_density - np.log(self._deviation)

    def _far_log_density(self, z: Floats) -> Floats:
        """Beyond the tables: under heavy tails one term makes the move, and else all do alike."""
        total = -(z**2 + np.log(2 * np.pi)) / 2
        for column, size in zip(self.columns, self.sizes.T / self._deviation, strict=True):
            size = np.where(np.abs(size) < SMALLEST, SMALLEST, size)
            own = self.terms.errors[column].logpdf(z / size) - np.log(np.abs(size))
            total = np.logaddexp(total, own)
        return total

    def partial_mean(self, x: Values) -> Floats:
        _, cdf, shortfall = self._tables
        z = np.clip(self._standard(x), POINTS[0], POINTS[-1])
        cell, along = locate(z)
        below = self.cdf(x)
        standard = z * below - self._cubic(shortfall, cdf, cell).value(along)
        return self._centre * below + self._deviation * standard

    def quantile(self, p: Values) -> Floats:
        density, cdf, _ = self._tables
        rows = np.arange(self.size)
        cell = np.zeros(np.broadcast_shapes(np.shape(p), rows.shape), np.int64)
        for bit in reversed(range(CELLS.bit_length())):
            further = np.minimum(cell + 2**bit, CELLS - 1)
            cell = np.where(cdf[rows, further] < p, further, cell)
        cubic = self._cubic(cdf, density, cell)
        along = np.full(cell.shape, 0.5)
        for _ in range(_NEWTON_STEPS):
            step = (cubic.value(along) - p) / np.maximum(cubic.slope(along), 1e-300)
            along = np.clip(along - step, 0, 1)
        return self._centre + self._deviation * point_at(cell + along)

    def error_means(self, x: Floats) -> tuple[Floats, Floats]:
        """E[error; the sum ≤ x] and E[error | the sum = x], with the `columns` on a further axis.

        A residual's error includes the common shock. The first mean is the slope of
        E[max(x - sum, 0)] in the error's coefficient, and the second comes from its slope in x.
        """
        z = self._standard(x).reshape(-1, self.size)
        cell, along = locate(z)
        density, cdf, shortfall = (matrix.T for matrix in backward())
        ends = cell, cell + 1

        def row_of(values: Spectrum, slopes: Spectrum) -> Spectrum:
            cubic = _Cubic([values[k] for k in ends], [slopes[k] * WIDTHS[k, None] for k in ends])
            return cubic.value(along[..., None])

        rows = np.concatenate([row_of(shortfall, cdf), row_of(cdf, density)])
        common, own, whole = self._products()
        for_factors = rows * whole
        if own.size > 1:
            for_residuals = own * [self.terms.blur.adjoint(row * common) for row in rows]

        means = np.zeros((len(rows), *self.sizes.shape))
        for k in np.flatnonzero(self.sizes.any(axis=0)).tolist():
            term = self._term(k)
            log_slope = self._term(k, slope=True) / np.where(term == 0, np.inf, term)
            weights = for_factors if k < self.terms.factors else for_residuals
            size = self.sizes[:, k] / self._deviation
            part = -np.einsum("qdt,dt->qd", weights, log_slope).real
            means[..., k] = part * size / np.maximum(np.abs(size), SMALLEST) ** 2
        below, at = means.reshape(2, *x.shape, -1)
        return below, at / (np.exp(self.logpdf(x)) * self._deviation)[..., None]
