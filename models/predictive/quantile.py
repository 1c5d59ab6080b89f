"""The forecast of a quantile regression, which is one quantile and not a whole law."""

import math
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np

from ...data.errors import InputError
from ..arrays import Floats, Integers
from .base import Law


def refuse(what: str) -> NoReturn:
    """Raise an InputError that names what a quantile regression cannot give."""
    raise InputError(
        f"A quantile regression gives one quantile of one period, and so no {what}. For that, "
        "fit a model of the whole law, such as GJR() or DCC()."
    )


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The base class of laws of which only the `alpha`-quantile is known.

    `scale` is the standard deviation of the fitted returns, against which units are checked.
    """

    alpha: float
    scale: float

    def check_level(self, p: Any) -> None:
        """Raise an InputError unless p is the quantile level that was fitted."""
        if np.ndim(p):
            refuse("simulation")
        if not math.isclose(p, self.alpha):
            raise InputError(
                f"This quantile regression was fitted at alpha={self.alpha:g}, and says nothing of "
                f"the {p:g} quantile. Pass alpha={self.alpha:g} for the lower tail, or fit another."
            )

    def logpdf(self, x: Any) -> Floats:
        refuse("density")

    def mean(self) -> Floats:
        refuse("mean")

    def variance(self) -> Floats:
        refuse("volatility")


@dataclass(frozen=True, eq=False)
class OneQuantile(Quantiles, Law):
    """The `alpha`-quantile of one return, under each draw."""

    values: Floats

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, draws: Integers) -> "OneQuantile":
        return replace(self, values=self.values[draws])

    def times(self, factor: float) -> Law:
        return replace(self, values=factor * self.values) if factor > 0 else super().times(factor)

    def quantile(self, p: Any) -> Floats:
        self.check_level(p)
        return self.values

    def predictive_quantile(self, p: float) -> float:
        """The posterior mean of the quantile, since there is no predictive mixture."""
        return float(self.quantile(p).mean())

    def cdf(self, x: Any) -> Floats:
        refuse("distribution function or expected shortfall")

    def partial_mean(self, x: Any) -> Floats:
        refuse("expected shortfall")
