"""Normal, t and Laplace laws of several returns: scale mixtures of one normal law."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammaln, kve

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from .base import JointLaw
from .location_scale import LocationScale


@dataclass(frozen=True, eq=False)
class Elliptical(JointLaw):
    """``location + sqrt(W) * N(0, matrix)``, where W has mean 1, so `matrix` is the covariance.

    `errors` is the law of each standardised margin: "normal", "t" or "laplace".
    """

    location: Floats
    matrix: Floats
    errors: Errors

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def dimension(self) -> int:
        return self.matrix.shape[1]

    def take(self, draws: Integers) -> "Elliptical":
        return Elliptical(self.location[draws], self.matrix[draws], self.errors.take(draws))

    def select(self, series: list[int]) -> "Elliptical":
        matrix = self.matrix[:, series][:, :, series]
        return replace(self, location=self.location[:, series], matrix=matrix)

    def marginal(self, series: int) -> LocationScale:
        scale = np.sqrt(self.matrix[:, series, series])
        return LocationScale(self.location[:, series], scale, self.errors)

    def portfolio(self, weights: Floats) -> LocationScale:
        scale = np.sqrt(self.matrix @ weights @ weights)
        return LocationScale(self.location @ weights, scale, self.errors)

    def mean(self) -> Floats:
        return self.location

    def covariance(self) -> Floats:
        return self.matrix

    def logpdf(self, x: Floats) -> Floats:
        seen = np.flatnonzero(~np.isnan(x))
        n, law = len(seen), self.select(seen.tolist())
        if not n:
            return np.zeros(self.size)
        residual = x[seen] - law.location
        distance = (residual * np.linalg.solve(law.matrix, residual[..., None])[..., 0]).sum(axis=1)
        common = -0.5 * (np.linalg.slogdet(law.matrix)[1] + n * np.log(2 * np.pi))
        if self.errors.name == "normal":
            return common - distance / 2
        if self.errors.name == "t":
            nu = self.errors.values["nu"]
            constant = gammaln((nu + n) / 2) - gammaln(nu / 2) - n / 2 * np.log(nu / 2 - 1)
            return common + constant - (nu + n) / 2 * np.log1p(distance / (nu - 2))
        order, radius = 1 - n / 2, np.sqrt(2 * np.maximum(distance, 1e-20))
        return common + order * np.log(radius / 2) + np.log(2 * kve(order, radius)) - radius

    def mixing(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate W by draw and repetition."""
        shape = (self.size, count)
        if self.errors.name == "t":
            nu = np.reshape(self.errors.values["nu"], (-1, 1))
            return (nu - 2) / rng.chisquare(nu, shape)
        return np.ones(shape) if self.errors.name == "normal" else rng.standard_exponential(shape)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        normal = rng.standard_normal((self.size, count, self.dimension))
        normal = normal @ np.linalg.cholesky(self.matrix).transpose(0, 2, 1)
        return self.location[:, None] + np.sqrt(self.mixing(rng, count))[..., None] * normal
