"""What a model declares: its parameters, their bounds, and its compiled likelihood."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from ..data.errors import InputError
from ._numba.compiled import Routine, Table
from .arrays import Floats
from .kernels.posterior import evaluate_density, evaluate_likelihood
from .priors import Prior, Priors

# Posterior draws by name, each with the draws along its first axis.
Draws: TypeAlias = dict[str, Floats]


@dataclass(frozen=True)
class Bounds:
    """Bounds that depend on earlier parameters, and on earlier entries of the parameter itself.

    Attributes
    ----------
    routine, table
        A `bounds_routine` and its settings.
    given
        The parameters that the routine gets, flat and in this order.
    meaning
        What the bounds ensure, to tell a user whose values break them. Leave it empty where they
        only serve to scale the prior, so that given values are not held to them.
    """

    routine: Routine
    table: Table
    given: tuple[str, ...]
    meaning: str = ""


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a model, in the user's units.

    Attributes
    ----------
    start
        A typical value. It sets the shape, and the search for the posterior begins there.
    dims
        The names of its axes. One called "lag" is dropped where its length is 1.
    lower, upper, bounds
        The admissible interval of each entry.
    support
        Other than an interval: rows of stationary AR or invertible MA coefficients, rows that
        sum to one, or a correlation matrix.
    unit
        The size of a typical change, where the interval is not finite.
    series
        For a margin of a joint model, its series. Those of one name are stacked along "series".
    """

    name: str
    prior: Prior
    start: Any
    dims: tuple[str, ...] = ()
    lower: Any = -np.inf
    upper: Any = np.inf
    bounds: Bounds | None = None
    support: Literal["interval", "stationary", "invertible", "simplex", "correlation"] = "interval"
    unit: Any = 1.0
    series: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its value."""
        return np.shape(self.start)

    @property
    def size(self) -> int:
        """The number of entries."""
        return int(np.size(self.start))

    @property
    def free_size(self) -> int:
        """The number of coordinates that the sampler moves."""
        if self.support == "correlation":
            return (self.size - self.shape[-1]) // 2
        return self.size - self.size // self.shape[-1] if self.support == "simplex" else self.size


def override(parameters: list[Parameter], priors: Priors) -> list[Parameter]:
    """Put a user's priors in place of the defaults."""
    names = list(dict.fromkeys(parameter.name for parameter in parameters))
    for name in priors.keys() - names:
        raise InputError(f"priors names {name!r}, but the parameters are {', '.join(names)}.")
    return [_with_prior(p, priors[p.name]) if p.name in priors else p for p in parameters]


def _with_prior(parameter: Parameter, prior: Prior) -> Parameter:
    name, shape = parameter.name, parameter.shape
    supports = {"Dirichlet": "simplex", "LKJ": "correlation", "InverseWishart": "correlation"}
    needs = supports.get(prior.family)
    if needs != parameter.support and (needs or parameter.support == "simplex"):
        raise InputError(f"{name} cannot have the prior {prior}: its default is {parameter.prior}.")
    try:
        prior.rows(shape)
        lower, upper = (np.broadcast_to(end, shape) for end in prior.support())
    except ValueError:
        raise InputError(f"The prior {prior} does not fit {name}, of shape {shape}.") from None
    if parameter.support != "interval":
        reach = 1 if parameter.support == "correlation" else np.inf
        if not needs and (np.any(lower > -reach) or np.any(upper < reach)):
            raise InputError(f"The prior of {name} must not be bounded: the model cuts it itself.")
        return replace(parameter, prior=prior)
    lower, upper = np.maximum(lower, parameter.lower), np.minimum(upper, parameter.upper)
    if np.any(lower >= upper):
        raise InputError(
            f"The prior {prior} has no mass where {name} may lie, between "
            f"{np.min(parameter.lower):g} and {np.max(parameter.upper):g}."
        )
    return replace(parameter, prior=prior)


@dataclass(frozen=True)
class Likelihood:
    """A `likelihood_routine` with its data, over `days` days."""

    routine: Routine
    table: Table
    days: int

    def terms(self, theta: Floats) -> Floats:
        """The log density of each day given those before, for each row of theta."""
        terms, address = np.zeros((len(theta), self.days)), self.routine.address
        for row, out in zip(np.ascontiguousarray(theta), terms, strict=True):
            evaluate_likelihood(address, row, self.table.cells, out, np.empty(0))
        return terms

    def value_and_gradient(self, theta: Floats) -> tuple[float, Floats]:
        """The log-likelihood at one point, and its gradient."""
        point, gradient = np.array(theta, dtype=float), np.zeros(len(theta))
        address, cells = self.routine.address, self.table.cells
        return evaluate_likelihood(address, point, cells, np.empty(0), gradient), gradient


@dataclass(frozen=True)
class Density:
    """A `density_routine` with its data: what NUTS samples."""

    routine: Routine
    table: Table

    def __call__(self, free: Floats) -> tuple[float, Floats]:
        """The log density at a point, and its gradient."""
        point, gradient = np.array(free, dtype=float), np.zeros(len(free))
        return evaluate_density(self.routine.address, point, self.table.cells, gradient), gradient
