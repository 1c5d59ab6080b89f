"""The conditional mean: zero, constant or ARMA, with any regressors."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_count
from ..observations import Observations
from ..parameters import Parameter
from ..priors import Prior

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
    """

    p: int = 1
    q: int = 0
    constant: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_count("The AR order p", self.p, 0, MAX_ORDER))
        object.__setattr__(self, "q", check_count("The MA order q", self.q, 0, MAX_ORDER))

    def parameters(self, sample: Observations) -> list[Parameter]:
        """Those of mu, ar, ma and coef that it has, in this order."""
        scale, lags = sample.scale[0], Prior("Normal", (0, 0.3))
        parameters = [
            Parameter("mu", Prior("Normal", (0, scale)), sample.centre[0], unit=scale / 20),
            Parameter("ar", lags, np.zeros(self.p), ("lag",), support="stationary"),
            Parameter("ma", lags, np.zeros(self.q), ("lag",), support="invertible"),
            regression_coefficients(sample),
        ]
        return [p for p in parameters if p.size and (self.constant or p.name != "mu")]


def regression_coefficients(sample: Observations) -> Parameter:
    """`coef`, with a prior scaled to each regressor. It is empty where there are none."""
    fitted = sample.regressors[: sample.fitted]
    spread = fitted.std(axis=0) if len(fitted) else np.ones(fitted.shape[1])
    unit = sample.scale[0] / np.where(spread > 0, spread, 1)
    return Parameter("coef", Prior("Normal", (0, unit)), 0 * unit, ("regressor",), unit=unit / 20)


Mean: TypeAlias = ARMA | Literal["constant", "zero"]


def as_arma(mean: Mean) -> ARMA:
    """Give any mean as an ARMA."""
    if isinstance(mean, ARMA):
        return mean
    if mean not in ("constant", "zero"):
        raise InputError(f"mean must be 'constant', 'zero' or ARMA(p, q), not {mean!r}.")
    return ARMA(0, 0, constant=mean == "constant")
