"""The Dirichlet-process mixture for the errors of log squared returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import digamma, ndtri

from ...data.errors import InputError
from ..arrays import Floats
from ..observations import Observations
from ..parameters import Draws, Parameter
from ..priors import Prior
from .laws import NormalMixture

MEAN_LOG_SQUARE = float(digamma(0.5) + np.log(2))  # E[log z²] under normal errors: -1.2704
# Of the typical variance: the default c, and the square below which a return then counts as zero.
# The zero component lies wholly below that, and the clusters above.
OFFSET_SHARE, _ZERO_SHARE = 1e-12, 1e-8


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


def parameters(sample: Observations) -> list[Parameter]:
    """All but the weights and atoms, in the order of `kernels.sv_states`."""
    centre = np.log(typical_variance(sample)) + MEAN_LOG_SQUARE
    # No scale mixture of normals gives log z² less variance than the normal's, π² / 2. Narrower
    # clusters would lock on to price ticks and limits, in many rival ways.
    spread = Prior("Gamma", (2, 0.5), shift=np.pi**2 / 2)
    return [
        Parameter("phi", Prior("Normal", (0, np.sqrt(10))), 0.9, lower=-1, upper=1),
        Parameter("sigma", Prior("InverseGamma", (2.5, 0.025), power=0.5), 0.25, lower=0),
        Parameter("W", Prior("Beta", (0.1, 0.9)), 0.05, lower=0, upper=1),
        Parameter("M", Prior("BetaPrime", (5, 5), scale=2), 2.0, lower=0),
        Parameter("mu0", Prior("Normal", (centre, 3)), centre),
        Parameter("sigma_z2", spread, 8.0, lower=0),
    ]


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
    own, share = clusters(draws, kappa), draws["W"]
    return NormalMixture(
        np.vstack([own.weights * (1 - share), share]),
        np.vstack([own.means, np.full_like(share, np.log(offset))]),
        np.vstack([own.deviations, np.ones_like(share)]),
    )
