"""The correlation of standardised returns, constant or dynamic, apart from any margins."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from numba.extending import get_cython_function_address

from ...data.errors import InputError
from .._numba.compiled import External
from ..arrays import Draws, Floats
from ..distributions import InverseWishartCorr
from ..observations import Observations
from ..parameters import Data, Declare, given
from . import recursion
from .density import Radial, log_density
from .radial import LAWS
from .weights import LONG_RUN, MATRICES, Correlations, find_weights, joint_falls

_BESSEL: Any = [
    External(f"posterisk.{name}", get_cython_function_address("scipy.special.cython_special", name))
    for name in ("k0e", "k1e")
]
# In standard deviations from the pole of the Laplace density. Within it the gradient is smoothed.
_POLE_SMOOTHING = 0.02
_NO_SKEW = np.empty(0), np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class CorrelatedErrors:
    """The joint law of standardised returns: "normal", "t" or "laplace", with its correlations.

    `blur` is added to each day's squared distance from the Laplace density's pole.
    """

    correlations: Correlations
    law: str
    nu: Any
    blur: Any

    def logp(self, z: Any) -> Any:
        """The log density of each day, from z by day and series with NaN at a gap."""
        law = Radial(LAWS.index(self.law), *(_BESSEL if self.law == "laplace" else (0, 0)))
        return log_density(z, self.correlations, self.nu, law, self.blur, _POLE_SMOOTHING)


@dataclass(frozen=True)
class Dynamics:
    """The recursion of `DCC`, or with `dynamic` false the constant correlation of `CCC`."""

    dynamic: bool = True
    asymmetric: bool = False
    generalized: bool = False
    corrected: bool = False

    @property
    def matrix_name(self) -> str:
        """The matrix that is sampled: "correlation", or "intercept" where the two differ.

        Any intercept gives a valid long-run correlation, but not the other way round, and a
        sampler that moved the latter would run into a boundary.
        """
        return "intercept" if self.asymmetric or self.generalized else "correlation"

    def define(self, prior: Declare, data: Data) -> Correlations:
        """Declare the weights and the matrix. `data` is that of `correlation_data`."""
        dims = {"series": data["rough_correlation"].shape[0]} if self.generalized else {}
        weights = self.define_weights(prior, dims)
        matrix = define_matrix(prior, self.matrix_name, data["rough_correlation"])
        return Correlations(*weights, matrix, np.ones(int(self.corrected)))

    def define_weights(self, prior: Declare, dims: dict[str, Any]) -> tuple[Any, Any, Any]:
        """Declare a, g and b with these dims. One that the model lacks is empty."""
        a = g = b = np.empty(0)
        if self.dynamic:
            common = {"dims": dims, "lower": 0}
            common |= {"relative": True, "reason": "a + b + g / 2 stays below 1"}
            a = prior("a", pm.Beta, 1, 9, upper=1, start=0.02, **common)
            room = 1 - a
            if self.asymmetric:
                g = prior("g", pm.Beta, 1, 19, upper=2 * room, start=0.01, **common)
                room = room - g / 2
            b = prior("b", pm.Beta, 3, 1, upper=room, start=0.93, **common)
        return a, g, b

    def start(self, draws: Draws) -> "State":
        """The recursion under each draw, before its first day."""
        matrices = draws[self.matrix_name]
        parts = self.define(given(draws), {"rough_correlation": matrices[0]})
        each = [x.reshape(len(matrices), x.size // len(matrices)) for x in parts[:3]]
        rows = zip(*each, matrices, strict=True)
        weights = np.array(
            [find_weights(Correlations(*map(np.array, (*row, parts.corrected)))) for row in rows]
        )
        long_run = weights.reshape(len(weights), MATRICES, -1)[:, LONG_RUN]
        return State(matrices.shape[1], self.asymmetric, weights, long_run.copy())

    def intercept(self, draw: Draws) -> Floats:
        """The intercept at a unit diagonal, for one draw's weights and long-run correlation."""
        rho = draw["correlation"][0]
        a, g, b = (np.full(len(rho), draw[k][0] if k in draw else 0.0) for k in "agb")
        news, falls, memory = (np.sqrt(np.outer(x, x)) for x in (a, g, b))
        expected = np.vectorize(lambda x: joint_falls(x)[0])(rho)
        matrix = rho * (1 - news - memory) - falls * expected
        if np.linalg.eigvalsh(matrix)[0] <= 1e-14:
            raise InputError(
                f"With these values of a, {'g, ' if self.asymmetric else ''}b and correlation, the "
                "recursion's intercept is not positive definite. Lower the weights, or bring "
                "those of the series closer together."
            )
        scale = np.sqrt(np.diag(matrix))
        return matrix / np.outer(scale, scale)


@dataclass(frozen=True, eq=False)
class State:
    """The weights of the recursion and its current Q, by draw."""

    series: int
    asymmetric: bool
    weights: Floats
    q: Floats

    def advance(self, z: Floats, first: int = 0) -> None:
        """Move on over z, by draw (from `first` on), day and series, with NaN at a gap."""
        rows = slice(first, first + len(z))
        z = np.ascontiguousarray(z, dtype=float)
        recursion.advance(self.weights[rows], int(self.asymmetric), self.q[rows], z)

    def correlation(self) -> Floats:
        """The correlation matrices of the coming day, by draw."""
        matrices = np.empty((len(self.q), self.series, self.series))
        recursion.to_correlation(self.q, matrices)
        return matrices

    def simulate(self, draw: int, shocks: Floats, skew: tuple[Floats, Floats] = _NO_SKEW) -> Floats:
        """Turn uncorrelated shocks of variance 1 into z, by series, path and day, in place.

        `skew` holds the `lean` and the `drifts` of `recursion.simulate`.
        """
        shocks = np.ascontiguousarray(shocks, dtype=float)
        recursion.simulate(self.weights[draw], self.q[draw], shocks, *skew)
        return shocks


def define_matrix(prior: Declare, name: str, start: Any, extra_degrees: int = 0) -> Any:
    """Declare a correlation matrix, in which each correlation is uniform but for `extra_degrees`.

    A law that is uniform over whole matrices holds each near zero, and with many series outweighs
    years of data.
    """
    n = start.shape[0]
    dims = {"series": n, "other_series": n}
    degrees = n + (1 + extra_degrees)
    return prior(name, InverseWishartCorr, degrees, dims=dims, region="correlation", start=start)


def correlation_data(sample: Observations) -> Data:
    """A positive definite starting value, which is robust to gaps and outliers."""
    z = np.nan_to_num(
        np.clip((sample.values[: sample.fitted] - sample.centre) / sample.scale, -3, 3)
    )
    products = z.T @ z + (1 + len(z) / 100) * np.eye(len(sample.names))
    scale = np.sqrt(np.diag(products))
    return {"rough_correlation": products / np.outer(scale, scale)}
