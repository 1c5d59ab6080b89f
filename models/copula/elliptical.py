"""The Gaussian and t copulas."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import gammainccinv, gammaln, ndtr, stdtr

from ..arrays import Floats, Integers
from .base import SHARED_NORMALS, Dependence, reflection
from .scores import NODES, mapped
from .student_quantile import t_quantile


@dataclass(frozen=True, eq=False)
class EllipticalCopula(Dependence):
    """The copula of a t law with the shape matrix `correlation`; without `nu`, of a normal law."""

    correlation: Floats
    nu: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.correlation)

    @property
    def dimension(self) -> int:
        return self.correlation.shape[1]

    def take(self, draws: Integers) -> "EllipticalCopula":
        nu = None if self.nu is None else self.nu[draws]
        return EllipticalCopula(self.correlation[draws], nu)

    def select(self, series: list[int]) -> "EllipticalCopula":
        return replace(self, correlation=self.correlation[:, series][:, :, series])

    def logpdf(self, scores: Floats) -> Floats:
        nu, n = self.nu, self.dimension
        x, factor = scores if nu is None else t_quantile(scores, nu), self._factor()
        distance = (np.linalg.solve(factor, x.T[..., None]) ** 2).sum(axis=(1, 2))
        value = -np.log(np.einsum("dii->di", factor)).sum(axis=1)
        if nu is None:
            return value + ((x**2).sum(axis=0) - distance) / 2
        value += gammaln((nu + n) / 2) + (n - 1) * gammaln(nu / 2) - n * gammaln((nu + 1) / 2)
        margins = (nu + 1) / 2 * np.log1p(x**2 / nu).sum(axis=0)
        return value + margins - (nu + n) / 2 * np.log1p(distance / nu)

    def _factor(self, draws: int | slice = slice(None)) -> Floats:
        return np.linalg.cholesky(self.correlation[draws])

    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        factor, own = self._factor(draw), normals[SHARED_NORMALS:]
        factor = factor @ reflection(weights @ factor)
        if self.nu is None:
            return factor @ own
        # The first coordinate is a t variable by itself. Given it, the others are a wider t.
        nu = self.nu[draw]
        nodes = np.arcsinh(t_quantile(NODES, nu))
        first = np.sinh(mapped(NODES, nodes, own[0]))
        root = np.sqrt(2 * gammainccinv((nu + 1) / 2, ndtr(-NODES)))
        x = own * (np.sqrt(nu + first**2) * np.exp(-mapped(NODES, np.log(root), normals[0])))
        x[0] = first
        return mapped(nodes, NODES, np.arcsinh(factor @ x))

    def kendall_tau(self) -> Floats:
        return 2 / np.pi * np.arcsin(self.correlation[:, 0, 1])

    def equivalent_correlation(self) -> Floats:
        return self.correlation

    def tail_dependence(self, *, upper: bool) -> Floats:
        if self.nu is None:
            return np.zeros(self.size)
        nu, rho = self.nu, self.correlation[:, 0, 1]
        return 2 * stdtr(nu + 1, -np.sqrt((nu + 1) * (1 - rho) / (1 + rho)))
