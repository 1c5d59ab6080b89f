"""The conditional mean: zero, constant or ARMA, with any regressors."""

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pymc as pm

from ...data.errors import InputError
from ...data.validation import check_count
from .._pymc.graphs import backend
from ..observations import Observations
from ..parameters import Data, Declare
from .kernels import MeanCoefficients
from .lagged import Follower, lag_coefficients, lag_data

MAX_ORDER = 5


@dataclass(frozen=True)
class ARMA:
    """A stationary and invertible ARMA mean.

    ``m[t] = mu + sum(ar[i] * (r[t-i] - mu)) + sum(ma[j] * e[t-j]) + x[t] @ coef``

    Parameters
    ----------
    p, q
        The AR and MA orders, each from 0 to 5.
    constant
        Whether to estimate `mu`, the unconditional mean, or to hold it at zero.

    Examples
    --------
    >>> pr.GJR(mean=pr.ARMA(1, 1)).mean
    ARMA(p=1, q=1, constant=True)
    """

    p: int = 1
    q: int = 0
    constant: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_count("The AR order p", self.p, 0, MAX_ORDER))
        object.__setattr__(self, "q", check_count("The MA order q", self.q, 0, MAX_ORDER))

    def define(self, prior: Declare, data: Data) -> MeanCoefficients:
        """Declare those of mu, ar, ma and coef that it has."""
        scale = data["scale"]
        mu = np.zeros(())
        if self.constant:
            mu = prior("mu", pm.Normal, 0, scale, start=data["centre"], unit=scale / 20)
        ar = prior("ar", pm.Normal, 0, 0.3, start=0, dims={"lag": self.p}, region="stationary")
        ma = prior("ma", pm.Normal, 0, 0.3, start=0, dims={"lag": self.q}, region="invertible")
        coef = regression_coefficients(prior, data)
        if "lag_spread" in data:
            row = lag_coefficients(prior, data)
            coef = backend(coef, row).concatenate([coef, row], -1) if _regressed(data) else row
        return MeanCoefficients(mu, ar, ma, coef)


def _regressed(data: Data) -> bool:
    """Whether the user gave regressors. An empty array is never an input of a graph."""
    spread = data["regressor_sd"]
    return not isinstance(spread, np.ndarray) or spread.size > 0


def regression_coefficients(prior: Declare, data: Data) -> Any:
    """Declare `coef`, with a prior scaled to each regressor. It is empty where there are none."""
    if _regressed(data):
        spread = data["regressor_sd"]
        unit = data["scale"][..., None] / spread
        dims = {"regressor": spread.shape[0]}
        return prior("coef", pm.Normal, 0, unit, start=0, dims=dims, unit=unit / 20)
    return np.empty(0)


def mean_data(sample: Observations) -> Data:
    """The centre and the scale of one series, and the regressors."""
    fitted = sample.regressors[: sample.fitted]
    spread = fitted.std(axis=0) if len(fitted) else np.ones(fitted.shape[1])
    data = {
        "centre": np.asarray(sample.centre[0]),
        "scale": np.asarray(sample.scale[0]),
        "fitted": np.asarray(float(sample.fitted)),
        "regressors": sample.regressors if len(spread) else np.empty((0, 0)),
        "regressor_sd": np.where(spread > 0, spread, 1),
    }
    return data | lag_data(sample) if isinstance(sample, Follower) else data


Mean: TypeAlias = ARMA | Literal["constant", "zero"]


def as_arma(mean: Mean) -> ARMA:
    """Give any mean as an ARMA."""
    if isinstance(mean, ARMA):
        return mean
    if mean not in ("constant", "zero"):
        raise InputError(f"mean must be 'constant', 'zero' or ARMA(p, q), not {mean!r}.")
    return ARMA(0, 0, constant=mean == "constant")
