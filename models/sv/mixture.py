"""The Dirichlet-process mixture for the errors of log squared returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import digamma, ndtri

from ...data.errors import InputError
from ..arrays import Draws, Floats
from ..distributions import ShiftedGamma
from ..observations import Observations
from ..parameters import Data, Declare
from .laws import NormalMixture
from .states import log_variances

MEAN_LOG_SQUARE = float(digamma(0.5) + np.log(2))  # E[log z²] under normal errors: -1.2704
# Of the typical variance: the default c, and the square below which a return then counts as zero.
# The zero component lies wholly below that, and the clusters above.
OFFSET_SHARE = 1e-12
_ZERO_SHARE = 1e-8


def typical_variance(sample: Observations) -> float:
    """The variance of the normal law whose median size is that of the fitted non-zero returns."""
    sizes = np.abs(sample.values[: sample.fitted, 0])
    return float(np.median(sizes[sizes > 0]) / ndtri(0.75)) ** 2 if sample.fitted else 1.0


def smallest_square(sample: Observations, offset: float | None) -> float:
    """The squared return below which the zero component takes a day outright.

    Read as an observation of log c, a zero would say that h is near 0, and a tenth of zeros would
    halve sigma. So by default it says only that the day belongs to the zero component. With a c
    of the user's own it is that observation, as Delatola and Griffin have it.
    """
    return 0.0 if offset else _ZERO_SHARE * typical_variance(sample)


def log_squares(sample: Observations, offset: float | None) -> tuple[Floats, int]:
    """Give log(r² + c), NaN on the days that the zero component takes outright, and count those."""
    squares = sample.values[:, 0] ** 2
    zeros = squares < smallest_square(sample, offset)
    logs = np.log(squares + (offset or OFFSET_SHARE * typical_variance(sample)))
    return np.where(zeros, np.nan, logs), int(zeros.sum())


def RootInverseGamma(alpha: Any, beta: Any, size: Any) -> Any:
    """The law of a standard deviation whose variance is inverse gamma."""
    return pt.sqrt(pm.InverseGamma.dist(alpha, beta, size=size))


def BetaPrime(alpha: Any, beta: Any, scale: Any, size: Any) -> Any:
    """The law whose density is proportional to ``x**(alpha - 1) / (x + scale)**(alpha + beta)``."""
    return scale / pm.Beta.dist(beta, alpha, size=size) - scale


def define(
    prior: Declare, data: Data, kappa: float, size: int, theta: float, lambda_: float
) -> "GivenClusters":
    """Declare the parameters, the path, and `size` clusters by stick-breaking."""
    phi = prior("phi", pm.Normal, 0, np.sqrt(10), lower=-1, upper=1, start=0.9)
    sigma = prior("sigma", RootInverseGamma, 2.5, 0.025, lower=0, start=0.25)
    share = prior("W", pm.Beta, 0.1, 0.9, lower=0, upper=1, start=0.05)
    concentration = prior("M", BetaPrime, lambda_, lambda_, theta, lower=0, start=theta)
    mu0 = prior("mu0", pm.Normal, data["log_square"], 3, start=data["log_square"])
    # No scale mixture of normals gives log z² less variance than the normal's, π² / 2. Narrower
    # clusters would lock on to price ticks and limits, in many rival ways.
    least = np.pi**2 / 2
    spread = prior("sigma_z2", ShiftedGamma, 2, 0.5, least, lower=0, default_lower=least, start=8)

    def sticks(name: str, _: str) -> Any:
        dim = f"{prior.prefix}cluster"
        pm.modelcontext(None).add_coord(dim, range(size))
        return pm.StickBreakingWeights(name, concentration, size - 1, dims=dim)

    def means(name: str, _: str) -> Any:
        between = pt.sqrt((1 - kappa) * spread)
        dim = f"{prior.prefix}cluster"
        atoms = pm.Normal(name, mu0, between, shape=size, dims=dim)
        pm.Deterministic(f"{prior.prefix}level", (weights * atoms).sum() - MEAN_LOG_SQUARE)
        return atoms

    h = log_variances(prior, 0.0, phi, sigma, data)
    weights = prior.state("weights", sticks)
    values = {"W": share, "sigma_z2": spread, "weights": weights}
    return GivenClusters(values | {"atoms": prior.state("atoms", means)}, h, kappa, data)


@dataclass(frozen=True, eq=False)
class GivenClusters:
    """The returns under mixture errors, given h and the clusters."""

    values: dict[str, Any]
    h: Any
    kappa: float
    data: Data

    def _components(self, returns: Any) -> tuple[Any, ...]:
        """|r|, y = log(r² + c), and for each component its weight, mean and standard deviation."""
        share, spread, weights, atoms = self.values.values()
        size = pt.switch(pt.isnan(returns), 0.0, pt.abs(returns))
        offset = self.data["offset"]
        deviations = pt.concatenate([pt.sqrt(self.kappa * spread) * pt.ones_like(atoms), [1.0]])
        means = pt.concatenate([atoms, [np.log(offset)]]) + self.h[:, None]
        weights = pt.concatenate([(1 - share) * weights, [share]])
        return size, pt.log(size**2 + offset), weights, means, deviations

    def logp(self, returns: Any) -> Any:
        """The density of log(r² + c), and for a return other than zero its Jacobian too."""
        size, y, weights, means, deviations = self._components(returns)
        each = pt.log(weights) + pm.logp(pm.Normal.dist(means, deviations), y)
        jacobian = pt.switch(size > 0, pt.log(size + pt.eq(size, 0)) - y, 0.0)
        terms = pt.logsumexp(each, axis=1, keepdims=True) + jacobian
        terms = pt.switch(size**2 < self.data["smallest_square"], pt.log(weights[-1]), terms)
        return pt.switch(pt.isnan(returns), 0.0, terms)[:, 0]

    def scores(self, returns: Any) -> Any:
        """The normal score of each return, by day and series."""
        _, y, weights, means, deviations = self._components(returns)
        beyond = (weights * pt.erfc((y - means) / deviations / np.sqrt(2)) / 2).sum(axis=1)
        size = np.sqrt(2) * pt.erfcinv(pt.clip(beyond, 1e-280, 1))[:, None]
        return pt.switch(pt.isnan(returns), np.nan, pt.switch(returns > 0, size, -size))

    def simulate(self, rng: np.random.Generator) -> Floats:
        """Draw the returns."""
        draw = {name: x[None] for name, x in self.values.items()}
        offset = self.data["offset"]
        y = self.h + error_law(draw, self.kappa, offset).sample(rng, len(self.h))[:, 0]
        return rng.choice([-1.0, 1.0], len(y)) * np.sqrt(np.maximum(np.exp(y) - offset, 0))


def read_clusters(params: Mapping[str, Any]) -> Draws:
    """Check a user's weights and atoms, and give them as one draw."""
    try:
        weights, atoms = (np.array(params[name], float, ndmin=1) for name in ("weights", "atoms"))
    except (KeyError, TypeError, ValueError):
        raise InputError(
            "params needs 'weights' and 'atoms': a number for each cluster of log(r² + c)."
        ) from None
    if weights.ndim > 1 or weights.shape != atoms.shape or not np.isfinite(atoms).all():
        raise InputError("weights and atoms must be lists of finite numbers, of the same length.")
    if not (np.all(weights >= 0) and np.isclose(weights.sum(), 1)):
        raise InputError(f"weights must be probabilities that sum to 1, not {weights.tolist()}.")
    return {"weights": weights[None] / weights.sum(), "atoms": atoms[None]}


def comparable_level(draws: Draws) -> Floats:
    """The level of the normal model under which log r² has the same mean, zeros apart."""
    return (draws["weights"] * draws["atoms"]).sum(axis=-1) - MEAN_LOG_SQUARE


def clusters(draws: Draws, kappa: float) -> NormalMixture:
    """The law of the error without its zero component."""
    deviations = np.broadcast_to(np.sqrt(kappa * draws["sigma_z2"]), draws["atoms"].T.shape)
    return NormalMixture(draws["weights"].T, draws["atoms"].T, deviations)


def error_law(draws: Draws, kappa: float, offset: float) -> NormalMixture:
    """The law of the error, with the zero component last."""
    own = clusters(draws, kappa)
    share = draws["W"]
    return NormalMixture(
        np.vstack([own.weights * (1 - share), share]),
        np.vstack([own.means, np.full_like(share, np.log(offset))]),
        np.vstack([own.deviations, np.ones_like(share)]),
    )
