"""The variable W that makes a normal mixture: ``origin + W * drift + sqrt(W) * N(0, dispersion)``.

W is generalised inverse Gaussian, and stays so given any returns. Its special cases give the
normal, t, Laplace and normal inverse Gaussian laws, whose margins have closed forms.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import gammaln, kve, stdtr

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from . import hyperbolic
from .base import Law, Values
from .location_scale import LocationScale


@dataclass(frozen=True, eq=False)
class Mixing:
    """By draw, log W has a density proportional to ``W**order * exp(-(chi / W + psi * W) / 2)``."""

    order: Floats
    chi: Floats
    psi: Floats

    def take(self, draws: Integers) -> Self:
        """The law under some of the draws."""
        return type(self)(self.order[draws], self.chi[draws], self.psi[draws])

    def given(self, count: int, distance: Floats, lean: Floats) -> "Mixing":
        """The law given `count` returns, from the Mahalanobis squares of them and their drift."""
        return Mixing(self.order - count / 2, self.chi + distance, self.psi + lean)

    @cached_property
    def log_mass(self) -> Floats:
        """The log integral of the density as it is written."""
        radius = np.sqrt(self.chi * self.psi)
        bessel = np.log(2 * kve(self.order, radius)) - radius
        return bessel + self.order / 2 * np.log(self.chi / self.psi)

    def log_evidence(self, count: int, distance: Floats, lean: Floats) -> Floats:
        """The log of E[W**(-count / 2) * exp(-(distance / W + lean * W) / 2)]."""
        return self.given(count, distance, lean).log_mass - self.log_mass

    def of_root(self) -> tuple[Floats, Floats]:
        """The `mixing` and the `log_mass` of 1 / sqrt(W), as `Normals` holds them."""
        mixing = np.column_stack([-2 * self.order, self.chi / 2, self.psi / 2])
        return mixing, self.log_mass - np.log(2)

    @cached_property
    def weighted(self) -> "Mixing":
        """The law whose density is W times this one."""
        return Mixing(self.order + 1, self.chi, self.psi)

    @cached_property
    def mean(self) -> Floats:
        """The mean of W."""
        return np.exp(self.weighted.log_mass - self.log_mass)

    @property
    def variance(self) -> Floats:
        """The variance of W."""
        return self.mean * (self.weighted.mean - self.mean)

    @property
    def harmonic_mean(self) -> Floats:
        """1 / E[1 / W]. Given many returns the Bessel functions overflow, but not their ratio."""
        radius = np.sqrt(self.chi * self.psi)
        steps = max(int(-self.order.max()), 0)
        first = -self.order - steps
        ratio = kve(first + 1, radius) / kve(first, radius)
        for step in range(1, steps + 1):
            ratio = 1 / ratio + 2 * (first + step) / radius
        return np.sqrt(self.chi / self.psi) / ratio

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Simulate W by draw and repetition."""
        rules = map(hyperbolic.nodes, self.order, self.chi, self.psi)
        return np.array([rng.choice(w, count, p=mass) for w, mass in rules])

    def margin(self, origin: Floats, drift: Floats, dispersion: Floats) -> Law:
        """The law of one return."""
        return Hyperbolic(origin, drift, dispersion, self)

    def tail_dependence(self, rho: Floats) -> Floats:
        """The tail dependence of two returns that have this correlation and no drift."""
        return np.zeros(len(rho))


class Constant(Mixing):
    """W is 1 and there is no drift, which gives the normal law. The parameters are all zero."""

    mean = np.ones(1)

    def given(self, count: int, distance: Floats, lean: Floats) -> Mixing:
        return self

    def log_evidence(self, count: int, distance: Floats, lean: Floats) -> Floats:
        return -distance / 2

    def of_root(self) -> tuple[Floats, Floats]:
        return np.zeros((len(self.order), 3)), np.zeros(len(self.order))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return np.ones((len(self.order), count))

    def margin(self, origin: Floats, drift: Floats, dispersion: Floats) -> Law:
        return LocationScale(origin, np.sqrt(dispersion), Errors("normal"))


class InverseGamma(Mixing):
    """`psi` is zero and there is no drift, which gives the t law with -2 `order` for its nu."""

    def given(self, count: int, distance: Floats, lean: Floats) -> Mixing:
        return replace(self, order=self.order - count / 2, chi=self.chi + distance)

    @cached_property
    def log_mass(self) -> Floats:
        return gammaln(-self.order) + self.order * np.log(self.chi / 2)

    @cached_property
    def mean(self) -> Floats:
        return self.chi / (-2 * self.order - 2)

    @cached_property
    def _errors(self) -> Errors:  # it keeps its quantiles, which each day of a backtest asks for
        return Errors("t", {"nu": -2 * self.order})

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.chi[:, None] / rng.chisquare(-2 * self.order[:, None], (len(self.chi), count))

    def margin(self, origin: Floats, drift: Floats, dispersion: Floats) -> Law:
        return LocationScale(origin, np.sqrt(self.mean * dispersion), self._errors)

    def tail_dependence(self, rho: Floats) -> Floats:
        degrees = 1 - 2 * self.order
        return 2 * stdtr(degrees, -np.sqrt(degrees * (1 - rho) / (1 + rho)))


class Exponential(Mixing):
    """W is standard exponential and there is no drift, which gives the Laplace law."""

    mean = np.ones(1)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.standard_exponential((len(self.order), count))

    def margin(self, origin: Floats, drift: Floats, dispersion: Floats) -> Law:
        return LocationScale(origin, np.sqrt(dispersion), Errors("laplace"))


class InverseGaussian(Mixing):
    """W has mean 1 and variance 1 / `chi`, which gives the normal inverse Gaussian law."""

    mean = np.ones(1)

    @property
    def variance(self) -> Floats:
        return 1 / self.chi

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.wald(1.0, self.chi[:, None], (len(self.chi), count))

    def margin(self, origin: Floats, drift: Floats, dispersion: Floats) -> Law:
        scale = np.sqrt(dispersion + drift**2 / self.chi)
        skew = drift / (scale * np.sqrt(self.chi))
        errors = Errors("nig", {"shape": self.chi, "skew": skew})
        return LocationScale(origin + drift, scale, errors)


def mixing_of(name: str, size: int, shape: Values = 0.0) -> Mixing:
    """The W of mean 1 behind "normal", "laplace", "t" with its nu, or "nig" with its shape."""
    ones = np.ones(size)
    zeros = np.zeros(size)
    if name == "normal":
        return Constant(zeros, zeros, zeros)
    if name == "laplace":  # chi is all but zero, so that the density is finite at the centre
        return Exponential(ones, 1e-20 * ones, 2 * ones)
    if name == "t":
        return InverseGamma(-shape / 2 * ones, (shape - 2) * ones, zeros)
    return InverseGaussian(-ones / 2, shape * ones, shape * ones)


@dataclass(frozen=True, eq=False)
class Hyperbolic(Law):
    """The generalised hyperbolic law, which a Laplace or NIG return has given other returns."""

    origin: Floats
    drift: Floats
    dispersion: Floats
    mixing: Mixing

    @property
    def size(self) -> int:
        return len(self.origin)

    def take(self, draws: Integers) -> "Hyperbolic":
        mixing = self.mixing.take(draws)
        return Hyperbolic(self.origin[draws], self.drift[draws], self.dispersion[draws], mixing)

    def _each(self, kernel: Callable[..., Floats], x: Values) -> Floats:
        w = self.mixing
        arrays = np.broadcast_arrays(w.order, w.chi, w.psi, self.drift, self.dispersion**0.5, x)
        out = kernel(*(each.flatten() for each in arrays))
        return out.reshape(out.shape[:-1] + arrays[0].shape)

    def logpdf(self, x: Values) -> Floats:
        offset = x - self.origin
        distance = offset**2 / self.dispersion
        evidence = self.mixing.log_evidence(1, distance, self.drift**2 / self.dispersion)
        tilt = offset * self.drift / self.dispersion
        return evidence + tilt - np.log(2 * np.pi * self.dispersion) / 2

    def cdf(self, x: Values) -> Floats:
        return self._each(hyperbolic.lower_tails, x - self.origin)[0]

    def quantile(self, p: Values) -> Floats:
        return self.origin + self._each(hyperbolic.quantiles, p)

    def partial_mean(self, x: Values) -> Floats:
        share, moment = self._each(hyperbolic.lower_tails, x - self.origin)
        return self.origin * share + moment

    def mean(self) -> Floats:
        return self.origin + self.mixing.mean * self.drift

    def variance(self) -> Floats:
        return self.mixing.mean * self.dispersion + self.mixing.variance * self.drift**2
