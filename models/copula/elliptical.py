"""The Gaussian and t copulas."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import gammainccinv, gammaln, ndtr, ndtri, stdtr, stdtrit

from ..arrays import Floats, Integers
from ..predictive.base import Condition
from ..predictive.boxes import Box, Groups, Within
from ..predictive.mixing import InverseGamma, mixing_of
from ..predictive.normal_mixture import NormalMixture
from .base import SHARED_NORMALS, Dependence, ScoreSampler, reflection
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
        nu = self.nu
        n = self.dimension
        x = scores if nu is None else t_quantile(scores, nu)
        factor = np.linalg.cholesky(self.correlation)
        distance = (np.linalg.solve(factor, x.T[..., None]) ** 2).sum(axis=(1, 2))
        value = -np.log(np.einsum("dii->di", factor)).sum(axis=1)
        if nu is None:
            return value + ((x**2).sum(axis=0) - distance) / 2
        value += gammaln((nu + n) / 2) + (n - 1) * gammaln(nu / 2) - n * gammaln((nu + 1) / 2)
        margins = (nu + 1) / 2 * np.log1p(x**2 / nu).sum(axis=0)
        return value + margins - (nu + n) / 2 * np.log1p(distance / nu)

    def scores(self, draw: int, normals: Floats, weights: Floats) -> Floats:
        own = normals[SHARED_NORMALS:]
        factor = np.linalg.cholesky(self.correlation[draw])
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

    @cached_property
    def _latent(self) -> NormalMixture:
        """The standard normal or t law that has this copula."""
        zeros = np.zeros((self.size, self.dimension))
        mixing = mixing_of("normal", self.size)
        if self.nu is not None:
            mixing = InverseGamma(-self.nu / 2, self.nu, mixing.psi)
        return NormalMixture(zeros, zeros, self.correlation, mixing)

    def _to_latent(self, ranks: Floats) -> Floats:
        """The latent law's quantiles, at ranks whose last axis is that of the draws."""
        if self.nu is None:
            return ndtri(ranks)
        # At 0 and at 1, what SciPy gives depends on its version.
        return np.select([ranks <= 0, ranks >= 1], [-np.inf, np.inf], stdtrit(self.nu, ranks))

    def kendall_tau(self) -> Floats:
        return self._latent.dependence([0, 1], "tau")

    def equivalent_correlation(self) -> Floats:
        return self.correlation

    def tail_dependence(self, *, upper: bool) -> Floats:
        return self._latent.dependence([0, 1], "lower")

    def system_ranks(
        self, system: int, groups: Groups, ends: Floats, condition: Condition
    ) -> Floats:
        if condition.distress == "at":  # one rank for all, and the t quantile is slow
            limits = np.broadcast_to(
                self._to_latent(np.array([condition.level]))[:, None], ends.shape
            )
        else:
            limits = self._to_latent(ends.mT).mT
        latent = self._latent.quantiles_given(system, groups, limits, condition)
        return ndtr(latent.T) if self.nu is None else stdtr(self.nu, latent.T)

    def fall_chances(self, system: int, members: list[int], rank: Floats, ranks: Floats) -> Floats:
        points = self._to_latent(ranks)
        cutoff = self._to_latent(rank)
        return np.array([self._latent.beside(system, [i], points).cdf(cutoff) for i in members])

    def given(
        self, box: Box, ends: Floats, rng: np.random.Generator
    ) -> tuple[Floats, ScoreSampler]:
        nu = self.nu
        if nu is not None:
            finite = np.isfinite(ends)
            ends = np.where(finite, t_quantile(np.where(finite, ends, 1), nu[:, None]), ends)
        rest = self._latent.at(box, ends[0][:, box.pinned])
        limits = ends[:, :, box.free]
        within = Within(rest.normals(), *limits)

        def simulate(draw: int, uniforms: Floats) -> tuple[Floats, Floats]:
            x, log_weights = within.simulate(draw, uniforms)
            if nu is not None:
                x = mapped(np.arcsinh(t_quantile(NODES, nu[draw])), NODES, np.arcsinh(x))
            return x, log_weights

        return rest.log_chance(limits, rng), simulate
