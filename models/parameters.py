"""How a model declares its parameters.

A model's `define` calls ``prior(name, distribution, ...)`` for each parameter and computes with
what comes back. Inside a PyMC model that is a random variable. For a forecast it is the array of
posterior draws, and in `fix` the user's value. So one definition serves all three.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pymc as pm

from ..data.errors import InputError
from ._pymc.graphs import backend
from ._pymc.transforms import partial_autocorrelations
from .priors import PriorExpression, written

# What a model knows of its sample: arrays, dicts of them, and hashable options.
Data: TypeAlias = dict[str, Any]
POSITIVE = (pm.LogNormal, pm.Gamma, pm.HalfNormal, pm.Exponential)
_REGIONS = {
    "simplex": "probabilities that sum to 1 in each row",
    "correlation": "a positive definite correlation matrix",
}


@dataclass(frozen=True, eq=False)
class Parameter:
    """One parameter of a model, in the units of the returns.

    Attributes
    ----------
    distribution, arguments
        The default prior: a PyMC distribution, or a function that returns one, and its arguments.
    start
        A typical value, at which the search for the posterior's mode begins.
    dims
        The length of each axis, by name. In PyMC, a last axis "lag" of length 1 is dropped.
    lower, upper
        The bounds, which may depend on earlier parameters. Every prior is cut to them, and is
        not normalised again: the joint prior is the product of the priors, on that region.
    sequential
        ``(function, *values)``, where the bounds of an entry depend on the entries before it.
        ``function(x, lower, upper, *values)`` then gives them.
    relative
        The default prior is on the place between the bounds, from 0 to 1, or on the distance
        from the lower bound where there is no upper one.
    default_lower
        A lower bound of the default prior alone.
    admissible, reason
        The bounds to which given values are held, if not `lower` and `upper`; and what the
        bounds ensure, for the message that refuses a value.
    region
        Other than an interval: stationary AR or invertible MA coefficients, rows that sum to
        one, or a correlation matrix.
    unit
        The size of a typical change, for a parameter without bounds.
    chosen
        The user's prior.
    prefix, series
        For the margins of a joint model: what their variables' names begin with, and the series.
    """

    name: str
    distribution: Any
    arguments: tuple[Any, ...]
    start: Any
    dims: Mapping[str, Any] = field(default_factory=dict)
    lower: Any = -np.inf
    upper: Any = np.inf
    sequential: tuple[Any, ...] = ()
    relative: bool = False
    default_lower: Any = -np.inf
    admissible: tuple[float, float] | None = None
    reason: str = ""
    region: Literal["interval", "stationary", "invertible", "simplex", "correlation"] = "interval"
    unit: Any = 1.0
    chosen: PriorExpression | None = None
    prefix: str = ""
    series: Any = None

    @property
    def variable(self) -> str:
        """Its name in the PyMC model."""
        return self.prefix + self.name

    @property
    def shape(self) -> tuple[Any, ...]:
        """The shape of its value, with any lag axis."""
        return tuple(self.dims.values())

    @property
    def one_lag(self) -> bool:
        """Whether its lag axis is dropped."""
        return self.dims.get("lag") == 1

    @property
    def support(self) -> tuple[Any, Any]:
        """Where its prior has mass, before the model's bounds cut it."""
        if self.chosen:
            return self.chosen.support
        if self.relative or self.distribution not in (pm.Beta, *POSITIVE):
            return self.default_lower, np.inf
        return np.maximum(self.default_lower, 0), 1.0 if self.distribution is pm.Beta else np.inf

    def bounds(self, x: Any, lower: Any, upper: Any, *values: Any) -> tuple[Any, Any]:
        """The bounds of each entry of x, given the entries before it."""
        return self.sequential[0](x, lower, upper, *values) if self.sequential else (lower, upper)

    def describe(self, row: int | None = None) -> str:
        """Write the prior, in a joint model for one of its series."""
        if self.chosen:
            return repr(self.chosen)
        arguments = [
            x[row] if row is not None and np.ndim(x) == len(self.dims) else x
            for x in self.arguments
        ]
        text = f"{self.distribution.__name__}({', '.join(map(written, arguments))})"
        if np.isfinite(self.default_lower).any():
            text += f" above {written(self.default_lower)}"
        return f"{text}, relative to its bounds" if self.relative else text

    def check_prior(self) -> None:
        """Refuse a user's prior that cannot serve this parameter."""
        if not (prior := self.chosen):
            return
        needs = {"Dirichlet": "simplex", "LKJCorr": "correlation"}.get(prior.name)
        if needs != self.region and (needs or self.region == "simplex"):
            default = replace(self, chosen=None).describe()
            raise InputError(
                f"{self.name} cannot have the prior {prior}: its default is {default}."
            )
        own = () if prior.name == "LKJCorr" else prior.shape
        lengths = zip(own[::-1], self.shape[::-1], strict=False)
        if len(own) > len(self.shape) or any(ours not in (1, theirs) for ours, theirs in lengths):
            raise InputError(f"The prior {prior} does not fit {self.name}, of shape {self.shape}.")
        lower, upper = self.admissible or (self.lower, self.upper)
        if np.any(np.maximum(self.support[0], lower) >= np.minimum(self.support[1], upper)):
            raise InputError(
                f"The prior {prior} has no mass where {self.name} may lie, between "
                f"{np.max(lower):g} and {np.min(upper):g}."
            )

    def moved_inside(self, start: Any) -> Any:
        """A starting value, moved inside the bounds and the prior's support where it is not."""
        x = np.array(np.broadcast_to(start, self.shape), dtype=float)
        if self.region == "correlation":
            below = np.tril_indices(len(x), -1)
            (lower, upper) = self.support
            if np.any((x <= lower)[below] | (x >= upper)[below]):
                x[:] = np.mean(np.clip([lower, upper], -1 / len(x), 1))
                np.fill_diagonal(x, 1)
            return x
        for _ in range(self.shape[-1] if self.sequential else 1):
            lower, upper = self.bounds(x, self.lower, self.upper, *self.sequential[1:])
            lower = np.maximum(lower, self.support[0])
            upper = np.minimum(upper, self.support[1])
            step = 0.1 * np.where(np.isfinite(upper - lower), upper - lower, self.unit)
            x = np.where(x <= lower, lower + step, np.where(x >= upper, upper - step, x))
        return x

    def check_value(self, x: Any) -> None:
        """Refuse values, by draw, that the model cannot take. Priors do not bind them."""
        if not np.isfinite(x).all():
            raise InputError(f"{self.name} must be finite, not {x[~np.isfinite(x)][0]}.")
        if self.region != "interval":
            valid = inside_region(self.region, x)
            if not valid.all():
                kind = _REGIONS.get(self.region, self.region)
                wrong = x[~valid][0].tolist()
                raise InputError(f"{self.name} must be {kind}, and {wrong} is not.")
            return
        bounds = self.admissible or self.bounds(x, self.lower, self.upper, *self.sequential[1:])
        x, lower, upper = np.broadcast_arrays(x, *bounds)
        for k in np.flatnonzero(~((lower <= x) & (x <= upper)))[:1]:
            reason = f", so that {self.reason}" if self.reason else ""
            raise InputError(
                f"{self.name} must lie between {lower.flat[k]:.6g} and {upper.flat[k]:.6g}, not at "
                f"{x.flat[k]:.6g}{reason}."
            )


def inside_region(region: str, x: Any) -> Any:
    """Whether each row, or each correlation matrix, lies in a region other than an interval."""
    if region == "simplex":
        return (x.min(axis=-1) >= 0) & np.isclose(x.sum(axis=-1), 1)
    if region == "correlation":
        expected = np.where(np.eye(x.shape[-1]), 1, x.swapaxes(-1, -2))
        return np.isclose(x, expected).all(axis=(-1, -2)) & (np.linalg.eigvalsh(x)[..., 0] > 1e-14)
    with np.errstate(all="ignore"):
        partials = partial_autocorrelations(x if region == "stationary" else -x, x.shape[-1])
    return np.all(np.abs(partials) < 1, axis=-1)


@dataclass(frozen=True)
class Declare:
    """The `prior` that a model's `define` is given. `Parameter` describes its arguments.

    Attributes
    ----------
    value
        Gives what stands for a parameter, or for a latent state.
    chosen
        The user's priors.
    fixed
        Values that take the place of parameters, such as one that all margins share.
    prefix, series, batch
        For margins of a joint model, as in `Parameter`, and their leading axis if they have one.
    known
        Whether every value is given, so that a model need not work out its priors.
    """

    value: Callable[[Parameter], Any]
    chosen: Mapping[str, PriorExpression] = field(default_factory=dict)
    fixed: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = ""
    series: Any = None
    batch: Mapping[str, Any] = field(default_factory=dict)
    states: Callable[..., Any] = lambda name, make: None
    known: bool = False

    def __call__(self, name: str, distribution: Any, *arguments: Any, **options: Any) -> Any:
        """Declare a parameter, and give its value. One with an empty axis is left out."""
        if name in self.fixed:
            return self.fixed[name]
        dims = options.pop("dims", {})
        if any(backend(length) is np and length == 0 for length in dims.values()):
            return np.empty(tuple(dims.values()))
        if dims.get("lag") == 1:
            options.pop("sequential", None)
            if options.get("region"):
                options |= {"region": "interval", "lower": -1.0, "upper": 1.0}
        where = {"prefix": self.prefix, "series": self.series, "dims": {**self.batch, **dims}}
        chosen = self.chosen.get(name)
        if chosen and dims and len(chosen.shape) > len(dims):  # a column, for a vector
            chosen = chosen.without_last_axis()
        return self.value(
            Parameter(name, distribution, arguments, chosen=chosen, **where, **options)
        )

    def state(self, name: str, make: Callable[..., Any]) -> Any:
        """Declare a latent state, which ``make(name, date_dim)`` adds to a PyMC model."""
        return self.states(self.prefix + name, make)


def given(values: Mapping[str, Any]) -> Declare:
    """A `prior` that gives these values, which are named and shaped as the PyMC variables are."""

    def value(parameter: Parameter) -> Any:
        x = values[parameter.variable]
        return x[..., None] if parameter.one_lag else x

    return Declare(value, states=lambda name, _: values.get(name), known=True)
