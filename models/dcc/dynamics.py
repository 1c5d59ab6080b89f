"""The correlation of standardised returns, constant or dynamic, apart from any margins."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ...data.errors import InputError
from .._numba.compiled import Table
from ..arrays import Floats
from ..observations import Observations
from ..parameters import Bounds, Draws, Likelihood, Parameter
from ..priors import Prior
from . import density as correlation
from . import recursion as correlation_recursion
from . import weights as correlation_weights
from .radial import LAWS

_MEANING = "a + b + g / 2 stays below 1"


@dataclass(frozen=True)
class Dynamics:
    """The recursion of `DCC`, or with `dynamic` false the constant correlation of `CCC`."""

    dynamic: bool = True
    asymmetric: bool = False
    generalized: bool = False

    @property
    def matrix_name(self) -> str:
        """The matrix that is sampled: "correlation", or "intercept" where the two differ.

        Any intercept gives a valid long-run correlation, but not the other way round, and a
        sampler that moved the latter would run into a wall.
        """
        return "intercept" if self.asymmetric or self.generalized else "correlation"

    @property
    def weight_names(self) -> tuple[str, ...]:
        """Those of a, g and b that it has, in the order of theta."""
        return ("a", *["g"] * self.asymmetric, "b") * self.dynamic

    def count(self, series: int) -> int:
        """How many entries each weight has."""
        return series if self.generalized else int(self.dynamic)

    def parameters(self, sample: Observations) -> list[Parameter]:
        """The weights, and then the matrix."""
        n, names = len(sample.names), self.weight_names
        dims, shape = (("series",), (n,)) if self.generalized else ((), ())
        defaults = {"a": ((1, 9), 0.02), "g": ((1, 19), 0.01), "b": ((3, 1), 0.93)}
        parameters = []
        for k, name in enumerate(names):
            table, room = Table(self.count(n), 2 if name == "g" else 1), 2 if name == "g" else 1
            bounds = Bounds(correlation_weights.bounds, table, names[:k], _MEANING) if k else None
            prior, start = Prior("Beta", defaults[name][0], relative=True), defaults[name][1]
            parameters.append(Parameter(name, prior, np.full(shape, start), dims, 0, room, bounds))
        matrix = Parameter(
            self.matrix_name,
            # Each correlation is uniform. A law that is uniform over whole matrices holds each
            # near zero, and with many series outweighs years of data.
            Prior("InverseWishart", (n + 1,)),
            _rough_correlation(sample),
            ("series", "other_series"),
            support="correlation",
        )
        return [*parameters, matrix]

    def table(
        self, series: int, law: str, *, blur: Floats | None = None, smoothing: float = 0.0
    ) -> Table:
        """What `kernels.correlation.log_density` takes, under "normal", "t" or "laplace".

        The Laplace density has a pole at the centre. `blur` is added to each day's squared
        distance from it, and within `smoothing` of it the slope falls to zero.
        """
        bessel = [
            get_cython_function_address("scipy.special.cython_special", f"k{k}e") for k in "01"
        ]
        extras = (np.empty(0) if blur is None else blur, np.array([smoothing]))
        return Table(self.count(series), self.asymmetric, LAWS.index(law), *bessel, *extras)

    def likelihood(self, z: Floats, law: str, **options: Any) -> Likelihood:
        """The likelihood of z by day and series, over nu if the law is t, and the `parameters`."""
        table = Table(self.table(z.shape[1], law, **options), z)
        return Likelihood(correlation.log_likelihood, table, len(z))

    def start(self, draws: Draws) -> "State":
        """The recursion under each draw, before its first day."""
        matrices = draws[self.matrix_name]
        size, n = matrices.shape[:2]
        parts = [draws[name].reshape(size, -1) for name in (*self.weight_names, self.matrix_name)]
        shape = (n, self.count(n), int(self.asymmetric))
        theta = np.ascontiguousarray(np.hstack(parts), dtype=float)
        weights = np.empty((size, len(correlation_weights.find_weights(theta[0], shape))))
        for draw, row in enumerate(theta):
            weights[draw] = correlation_weights.find_weights(row, shape)
        long_run = weights.reshape(size, correlation_weights.MATRICES, -1)[:, -1]
        return State(n, self.asymmetric, weights, long_run.copy())

    def intercept(self, draws: Mapping[str, Floats]) -> Floats:
        """The intercept at a unit diagonal, for one draw's weights and long-run correlation."""
        rho = draws["correlation"][0]
        a, g, b = (np.full(len(rho), draws[k][0] if k in draws else 0.0) for k in "agb")
        news, falls, memory = (np.sqrt(np.outer(x, x)) for x in (a, g, b))
        expected = np.vectorize(lambda x: correlation_weights.joint_falls(x)[0])(rho)
        matrix = rho * (1 - news - memory) - falls * expected
        if np.linalg.eigvalsh(matrix)[0] <= 1e-14:
            raise InputError(
                f"With these values of {', '.join(self.weight_names)} and correlation, the "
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
        rows, z = slice(first, first + len(z)), np.ascontiguousarray(z, dtype=float)
        correlation_recursion.advance(self.weights[rows], int(self.asymmetric), self.q[rows], z)

    def correlation(self) -> Floats:
        """The correlation matrices of the coming day, by draw."""
        matrices = np.empty((len(self.q), self.series, self.series))
        correlation_recursion.to_correlation(self.q, matrices)
        return matrices

    def simulate(self, draw: int, shocks: Floats) -> Floats:
        """Turn uncorrelated shocks of variance 1 into z, by series, path and day, in place."""
        shocks = np.ascontiguousarray(shocks, dtype=float)
        correlation_recursion.simulate(self.weights[draw], self.q[draw], shocks)
        return shocks


def _rough_correlation(sample: Observations) -> Floats:
    """A positive definite start, which neither gaps nor outliers can spoil."""
    z = np.nan_to_num(
        np.clip((sample.values[: sample.fitted] - sample.centre) / sample.scale, -3, 3)
    )
    products = z.T @ z + (1 + len(z) / 100) * np.eye(len(sample.names))
    scale = np.sqrt(np.diag(products))
    return products / np.outer(scale, scale)
