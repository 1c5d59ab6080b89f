"""Stochastic volatility given its latent states: the path h, and under "dpm" the clusters."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ..arrays import Floats
from ..errors.laws import Errors, StandardErrors
from ..mean.kernels import Filtered, MeanCoefficients, add_mean, filter_mean
from ..parameters import Data, Declare
from .density import Dynamics, autoregress, log_joint

_CANDIDATES = 500  # among which a t error is chosen, given the shock to h that it leans on


def _scales(phi: Any, sigma: Any, like: Any) -> Any:
    """The standard deviation of each h given the one before. The first is stationary."""
    return sigma * pt.ones_like(like)[0].set((1 - phi**2) ** -0.5)


def _shocks(h: Any, level: Any, phi: Any, sigma: Any) -> Any:
    x = h - level
    return pt.concatenate([x[:1], x[1:] - phi * x[:-1]]) / _scales(phi, sigma, h)


class NonCentred(Transform):  # type: ignore[misc]
    """Move the path of a `pm.AR` of order one by its standardised shocks."""

    name = "shocks"
    ndim_supp = 1

    def __init__(self, constant: bool) -> None:
        self.constant = constant

    def _parameters(self, rho: Any, sigma: Any, *_: Any) -> tuple[Any, Any, Any]:
        return rho[0] / (1 - rho[1]) if self.constant else 0.0, rho[-1], sigma

    def forward(self, value: Any, *inputs: Any) -> Any:
        return _shocks(value, *self._parameters(*inputs))

    def backward(self, value: Any, *inputs: Any) -> Any:
        level, phi, sigma = self._parameters(*inputs)
        path = level + autoregress(value * _scales(phi, sigma, value), phi)[0]
        return pt.specify_shape(path, value.type.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(_scales(*self._parameters(*inputs)[1:], value)).sum()


def log_variances(prior: Declare, level: Any, phi: Any, sigma: Any, data: Data) -> Any:
    """Declare the stationary autoregression h."""

    def make(name: str, date: str) -> Any:
        # A constant of zero is left out: PyTensor 2 would rewrite 0 / (1 - phi) in a circle.
        constant = isinstance(level, pt.TensorVariable)
        rho = pt.stack([level * (1 - phi), phi] if constant else [phi])
        start = pm.Normal.dist(level, sigma / pt.sqrt(1 - phi**2))
        options: dict[str, Any] = {"constant": constant, "ar_order": 1, "dims": date}
        options |= {"steps": int(data["days"]) - 1, "default_transform": NonCentred(constant)}
        return pm.AR(name, rho, sigma, init_dist=start, **options)

    return prior.state("h", make)


@dataclass(frozen=True, eq=False)
class GivenPath:
    """The returns under normal or t errors, given h."""

    mean: MeanCoefficients
    dynamics: Dynamics
    errors: StandardErrors
    h: Any
    data: Data

    def filter_mean(self, returns: Any) -> Filtered:
        """The residuals of returns by day and series."""
        return filter_mean(self.mean, returns, self.data["regressors"], 0)

    def logp(self, returns: Any) -> Any:
        """The kernel's joint density, less that of the path, which the variable h already has."""
        mean = self.filter_mean(returns)
        (level, phi, sigma, _, _) = self.dynamics
        observed = mean.seen, returns, self.data["zero_width"]
        own = pm.logp(pm.Normal.dist(), _shocks(self.h, level, phi, sigma))
        own -= pt.log(_scales(phi, sigma, self.h))
        terms = log_joint(mean.residuals, self.dynamics, self.h, *observed)
        return terms - pt.concatenate([own[1:], [0.0]])[0].inc(own[0])

    def scores(self, returns: Any) -> Any:
        """The normal score of each error, by day and series."""
        mean = self.filter_mean(returns)
        z = pt.switch(mean.seen > 0, mean.residuals * pt.exp(-self.h / 2), np.nan).T
        return self.errors.scores(z) if self.errors.values else z

    def simulate(self, rng: np.random.Generator) -> Floats:
        """Draw the returns. Under leverage each error leans on the next shock to h."""
        (level, phi, sigma, nu, rho) = self.dynamics
        h = self.h
        errors = Errors("t" if self.errors.values else "normal", {"nu": nu})
        z = errors.sample(rng, h.shape)
        eta = (h[1:] - level - phi * (h[:-1] - level)) / sigma
        spread = np.sqrt(1 - rho**2)
        if errors.name == "normal":
            z[:-1] = rho * eta + spread * z[:-1]
        elif rho:
            offers = errors.sample(rng, (len(eta), _CANDIDATES))
            misfit = ((eta[:, None] - rho * offers) / spread) ** 2 / 2
            merit = rng.gumbel(size=offers.shape) - misfit
            z[:-1] = offers[np.arange(len(eta)), merit.argmax(axis=1)]
        past = self.filter_mean(np.empty((0, 1)))
        return add_mean(self.mean, self.data["regressors"], past, 0, np.exp(h / 2) * z)[0]
