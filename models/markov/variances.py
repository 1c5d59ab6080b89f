"""The variance parameters of a Markov-switching model: their priors, floor and order."""

import math
from typing import Any

import numpy as np
import pymc as pm

from .._pymc.graphs import backend
from ..observations import Observations
from ..parameters import Data, Declare

_OMEGA_SHARE = 0.05  # of the returns' variance: the median of omega's prior
_OMEGA_SPREAD = 1.5  # the standard deviation of its log


def volatility_floor(sample: Observations) -> float:
    """The least standard deviation of a regime, which could otherwise collapse onto exact zeros.

    It rises with their number, from a sixtieth of the median size of the other returns to a half.
    """
    sizes = np.abs(sample.values[: sample.fitted, 0])
    if not (sizes > 0).any():
        return 0.0
    zeros = np.count_nonzero(sizes == 0)
    return float(np.median(sizes[sizes > 0]) / 2 * math.sqrt((zeros + 0.01) / (zeros + 10)))


def _above_previous(x: Any, lower: Any, upper: Any, gain: Any, decay: Any) -> tuple[Any, Any]:
    """Keep each regime's level, ``(x + gain) / decay``, above that of the regime before."""
    xp = backend(x, lower, gain)
    before = xp.concatenate([np.zeros(1), ((x + gain) / decay)[:-1]])
    return xp.maximum(lower, before * decay - gain), upper


def define_variances(
    prior: Declare, data: Data, regimes: int, *, garch: bool, stationary: bool, ordered: bool
) -> tuple[Any, Any, Any]:
    """Give omega, alpha and beta. Constant variances are an omega of sigma², without the others.

    Values that a user gives are held to no floor and no order.
    """
    scale = data["scale"]
    floor = data["floor"]
    log = backend(data["scale"]).log
    rising = np.geomspace(0.6, 1.6, regimes)
    dims = {"regime": regimes}
    common: dict[str, Any] = {"dims": dims, "admissible": (0, np.inf)}
    if not garch:
        common |= {
            "sequential": ((_above_previous, 0.0, 1.0) if ordered else ()),
            "start": scale * rising,
        }
        sigma = prior("sigma", pm.LogNormal, log(scale), 0.75, lower=floor, unit=scale, **common)
        return sigma**2, np.empty(0), np.empty(0)

    shock = (pm.Beta, 1, 3) if stationary else (pm.Gamma, 1, 4)
    most = 1 if stationary else np.inf
    alpha = prior("alpha", *shock, lower=0, upper=most, dims=dims, start=0.08, unit=0.1)
    reason = "alpha + beta stays below 1 in each regime (stationary=False lifts that)"
    room = {"upper": 1 - alpha, "reason": reason} if stationary else {"upper": 1}
    beta = prior("beta", pm.Beta, 3, 1, lower=0, relative=True, dims=dims, start=0.85, **room)
    typical = _OMEGA_SHARE * scale**2
    common |= {"sequential": ((_above_previous, alpha * scale**2, 1 - beta) if ordered else ())}
    common |= {"lower": floor**2 * (1 - beta), "start": typical * rising**2, "unit": typical}
    return prior("omega", pm.LogNormal, log(typical), _OMEGA_SPREAD, **common), alpha, beta
