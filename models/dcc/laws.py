"""The joint laws of standardised returns, as the likelihood, forecasts and paths use them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._pymc.graphs import backend, stack
from ..arrays import Draws, Floats
from ..catalog import JOINT_ERRORS, imported
from ..errors.laws import ERROR_LAWS
from ..errors.nig import NormalInverseGaussian
from ..parameters import Declare
from ..predictive.base import JointLaw
from ..predictive.mixing import Mixing, mixing_of
from ..predictive.normal_mixture import NormalMixture
from .dynamics import CorrelatedErrors, State
from .skewed import skewed_log_density
from .weights import Correlations


class JointErrors(ABC):
    """A joint law at its parameters, which are PyMC variables, or arrays by draw."""

    def __init__(self, name: str, values: Draws) -> None:
        self.name = name
        self.values = values

    @staticmethod
    @abstractmethod
    def define(name: str, prior: Declare, series: Any) -> list[Any]:
        """Declare the parameters, for so many series."""

    @abstractmethod
    def likelihood(self, correlations: Correlations, blur: Any) -> Any:
        """What gives the log density of each day."""

    @abstractmethod
    def forecast(self, location: Floats, scale: Floats, correlation: Floats) -> JointLaw:
        """The law of one day's returns, from arrays by draw. It overwrites `correlation`."""

    @abstractmethod
    def simulate(self, state: State, draw: int, normal: Floats, rng: np.random.Generator) -> Floats:
        """Turn independent normal numbers into z, by series, path and day, in place."""


class EllipticalErrors(JointErrors):
    """The normal, t or Laplace law."""

    @staticmethod
    def define(name: str, prior: Declare, series: Any) -> list[Any]:
        return ERROR_LAWS[name].define(prior).values

    def likelihood(self, correlations: Correlations, blur: Any) -> Any:
        return CorrelatedErrors(correlations, self.name, stack(list(self.values.values())), blur)

    _mixing: Mixing | None = None  # the days share it, and so the quantiles that it keeps

    def forecast(self, location: Floats, scale: Floats, correlation: Floats) -> JointLaw:
        correlation *= scale[:, :, None] * scale[:, None, :]
        if self._mixing is None:
            self._mixing = mixing_of(self.name, len(location), self.values.get("nu", 0.0))
        return NormalMixture(location, np.zeros(location.shape), correlation, self._mixing)

    def spherical(self, draw: int, normal: Floats, rng: np.random.Generator) -> Floats:
        """Turn independent normal numbers into uncorrelated ones of this law, in place."""
        nu = self.values["nu"][draw] if self.values else 0.0
        w = mixing_of(self.name, 1, nu).sample(rng, normal[0].size)
        normal *= np.sqrt(w).reshape(normal.shape[1:])
        return normal

    def simulate(self, state: State, draw: int, normal: Floats, rng: np.random.Generator) -> Floats:
        return state.simulate(draw, self.spherical(draw, normal, rng))


@dataclass(frozen=True, eq=False)
class _SkewedLikelihood:
    correlations: Correlations
    shape: Any
    lean: Any

    def logp(self, z: Any) -> Any:
        return skewed_log_density(z, self.correlations, self.shape, self.lean)


class SkewedErrors(JointErrors):
    """The normal inverse Gaussian law, with a skew for each series. `skewed` defines it."""

    @staticmethod
    def define(name: str, prior: Declare, series: Any) -> list[Any]:
        return NormalInverseGaussian().priors(prior, dims={"series": series})

    @property
    def _lean(self) -> Any:
        """Scaled so that a series on its own would have just its `skew`."""
        skew = self.values["skew"]
        return skew / backend(skew).sqrt(1 - skew**2)

    def likelihood(self, correlations: Correlations, blur: Any) -> Any:
        return _SkewedLikelihood(correlations, self.values["shape"], self._lean)

    def forecast(self, location: Floats, scale: Floats, correlation: Floats) -> JointLaw:
        lean = self._lean
        shape = self.values["shape"]
        square = lean[:, None] @ np.linalg.solve(correlation, lean[..., None])
        skew = lean / np.sqrt(1 + square[:, 0])
        correlation -= skew[:, :, None] * skew[:, None, :]
        correlation *= scale[:, :, None] * scale[:, None, :]
        drift = np.sqrt(shape)[:, None] * skew * scale
        mixing = mixing_of(self.name, len(shape), shape)
        return NormalMixture(location - drift, drift, correlation, mixing)

    def simulate(self, state: State, draw: int, normal: Floats, rng: np.random.Generator) -> Floats:
        shape = self.values["shape"][draw]
        mixing = rng.wald(1.0, shape, normal.shape[1:])
        normal *= np.sqrt(mixing)
        return state.simulate(draw, normal, (self._lean[draw], np.sqrt(shape) * (mixing - 1)))


def joint_errors(name: str) -> type[JointErrors]:
    """The class of a joint law that the catalog names."""
    return imported(JOINT_ERRORS[name])
