"""A user's PyMC distributions as plain values, which can be compared, printed and saved."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import NotConstantValueError
from pymc.logprob.abstract import MeasurableOp
from pymc.pytensorf import constant_fold
from pytensor.graph import ancestors, vectorize_graph
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from scipy.special import expit

from ..data.errors import InputError
from ._pymc.graphs import density_label, interpreted
from ._pymc.terms import folded

_FAMILIES = (*pm.distributions.continuous.__all__, "Dirichlet", "Mixture")
_BY_OPERATION = {getattr(getattr(pm, name), "rv_type", None): name for name in _FAMILIES}
# By PyTensor's name: the function for graphs, that for numbers, and how it is written.
_ARITHMETIC: dict[str, tuple[Any, Any, str]] = {
    "Add": (pt.add, np.add, "{} + {}"),
    "Sub": (pt.sub, np.subtract, "{} - {}"),
    "Mul": (pt.mul, np.multiply, "{} * {}"),
    "TrueDiv": (pt.true_div, np.divide, "{} / {}"),
    "Pow": (pt.pow, np.power, "{}**{}"),
    "Neg": (pt.neg, np.negative, "-{}"),
    "Sqrt": (pt.sqrt, np.sqrt, "sqrt({})"),
    "Exp": (pt.exp, np.exp, "exp({})"),
    "Log": (pt.log, np.log, "log({})"),
    "Sigmoid": (pt.sigmoid, expit, "sigmoid({})"),
}
# PyTensor's own arguments, where they are not those that a user writes.
_AS_WRITTEN: dict[str, Any] = {
    "Gamma": lambda alpha, scale: (alpha, 1 / np.array(scale)),
    "Exponential": lambda scale: (1 / np.array(scale),),
    "HalfNormal": lambda _, sigma: (sigma,),
}


def frozen(numbers: Any) -> Any:
    """Turn a number into a float, and an array of several into nested tuples of its shape."""
    if np.size(numbers) == 1:
        return float(np.ravel(numbers)[0])
    return tuple(_nested(row) for row in numbers)


def _nested(numbers: Any) -> Any:
    return tuple(map(_nested, numbers)) if np.ndim(numbers) else float(numbers)


def written(value: Any) -> str:
    """Write a number, an array or a prior briefly."""
    if isinstance(value, PriorExpression):
        return f"({value})" if " {}" in _ARITHMETIC.get(value.name, "   ")[2] else repr(value)
    return _written_array(frozen(value))


def _written_array(numbers: Any) -> str:
    if np.ndim(numbers):
        return f"[{', '.join(map(_written_array, numbers))}]"
    return f"{numbers:.4g}"


class _Graphs(tuple[Any, ...]):
    """A distribution, a point and its log density there. Plain pickle cannot take their code."""

    def __reduce__(self) -> Any:
        return _unpickled, (cloudpickle.dumps(tuple(self)),)


def _unpickled(data: bytes) -> _Graphs:
    return _Graphs(cloudpickle.loads(data))


@dataclass(frozen=True, repr=False)
class PriorExpression:
    """A PyMC distribution, a truncation of one, or arithmetic on one.

    Attributes
    ----------
    name, arguments
        The distribution or the operation, and what it is applied to: numbers and expressions.
        Anything else, such as a `CustomDist`, has the name "Unlisted". Its arguments are its
        support, its own name and a hash of its density, and `graphs` holds it until it is saved.
    """

    name: str
    arguments: tuple[Any, ...]
    graphs: Any = field(default=None, compare=False, metadata={"saved": False})

    def __post_init__(self) -> None:
        if self.name not in (*_FAMILIES, *_ARITHMETIC, "Truncated", "Cut", "LKJCorr", "Unlisted"):
            raise ValueError(f"{self.name!r} is no distribution")  # as a saved file might say

    def __repr__(self) -> str:
        if self.name == "Unlisted":
            return self.arguments[2]
        if self.name in _ARITHMETIC:
            return _ARITHMETIC[self.name][2].format(*map(written, self.arguments))
        arguments = _AS_WRITTEN.get(self.name, lambda *x: x)(*self.arguments)
        return f"{self.name}({', '.join(map(written, arguments))})"

    @property
    def is_stock(self) -> bool:
        """Whether it is one of PyMC's own distributions, with its own transform."""
        return self.name in _FAMILIES

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape that its arguments give it. A law of whole matrices takes the parameter's."""
        if self.name == "LKJCorr" or (self.name == "Unlisted" and self.graphs is None):
            return ()
        return tuple(constant_fold([self.dist().shape])[0].tolist())

    def without_last_axis(self) -> "PriorExpression":
        """A prior that is shaped as a column, for a value that lacks that last axis of length 1."""
        if self.shape[-1:] != (1,) or self.name == "Unlisted":
            return self
        arguments = [
            x.without_last_axis()
            if isinstance(x, PriorExpression)
            else frozen(np.atleast_1d(x)[..., 0])
            for x in self.arguments
        ]
        return PriorExpression(self.name, tuple(arguments))

    def _graphs(self) -> tuple[Any, ...]:
        if self.graphs is None:
            raise InputError(
                f"The prior {self} is defined by Python code, which a saved fit does not keep. "
                "Its figures are all there. To sample again, give the specification that prior."
            )
        return self.graphs

    def dist(self, size: Any = None) -> Any:
        """The distribution, as `pm.X.dist` gives it."""
        if self.name == "Unlisted":
            rv = self._graphs()[0]
            return rv if size is None else _resized(rv, size)
        if self.name == "Cut":  # its support bounds the parameter, and the density keeps its height
            return self.arguments[0].dist(size)
        inner = size if self.name in _ARITHMETIC else None
        values = [
            x.dist(inner) if isinstance(x, PriorExpression) else pt.as_tensor(np.array(x))
            for x in self.arguments
        ]
        if self.name in _ARITHMETIC:
            return _ARITHMETIC[self.name][0](*values)
        family = getattr(pm, self.name)
        if self.name == "Mixture":
            return family.dist(values[0], values[1:] if values[2:] else values[1], size=size)
        if self.name in ("Truncated", "LogitNormal"):
            return family.dist(*values, size=size)
        # The base class takes the arguments as the graph has them, and not as a user writes them.
        return super(family, family).dist(values, size=size)  # type: ignore[misc]

    def logp(self, value: Any) -> Any:
        """The log density of each entry of a value."""
        if self.name != "Unlisted":
            return pm.logp(self.dist(), value)
        _, point, density = self._graphs()
        terms = vectorize_graph(density, {point: value})
        return terms if terms.ndim == value.ndim else terms[..., None] / value.shape[-1]

    @cached_property
    def support(self) -> tuple[Any, Any]:
        """The interval outside which the density is zero."""
        inner = [x.support for x in self.arguments if isinstance(x, PriorExpression)]
        if self.name == "LKJCorr":
            return -1.0, 1.0
        if self.name == "Unlisted":
            return np.array(self.arguments[0]), np.array(self.arguments[1])
        if self.name in ("Truncated", "Cut"):
            lower, upper = self.arguments[1:]
            return np.maximum(inner[0][0], lower), np.minimum(inner[0][1], upper)
        if self.name == "Mixture":
            return min(np.min(x[0]) for x in inner), max(np.max(x[1]) for x in inner)
        if self.name not in _ARITHMETIC:
            return support_of(self.dist())
        # Each operation is monotone on either side of zero.
        points = [*inner[0], *(np.clip(x, *inner[0]) for x in (-1e-300, 0.0, 1e-300))]
        with np.errstate(all="ignore"):
            ends = [
                _ARITHMETIC[self.name][1](
                    *(x if isinstance(a, PriorExpression) else np.array(a) for a in self.arguments)
                )
                for x in points
            ]
        ends = list(np.broadcast_arrays(*ends))
        return np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)

    def log_densities(self, points: Any) -> Any:
        """The log density at some numbers."""
        with np.errstate(all="ignore"):
            return interpreted([], self.logp(pt.as_tensor(points)))()

    def has_density_of(self, other: "PriorExpression") -> bool:
        """Whether the two have one support, and across it one density up to a constant."""
        if self.shape != other.shape or not all(map(np.allclose, self.support, other.support)):
            return False
        lower, upper = self.support
        spread = np.random.default_rng(0).uniform(0.05, 0.95, (20, *self.shape))
        with np.errstate(invalid="ignore"):
            points = np.where(
                np.isinf(lower),
                np.minimum(upper, 1) - 2 * spread,
                lower + np.minimum(upper - lower, 2) * spread,
            )
        if self.name == "Dirichlet":
            points /= points.sum(axis=-1, keepdims=True)
        ours, theirs = (prior.log_densities(points) for prior in (self, other))
        return np.allclose(ours - ours[0], theirs - theirs[0], rtol=1e-6)


def _resized(rv: Any, size: Any) -> Any:
    if isinstance(rv.owner.op, MeasurableOp):
        size = pt.as_tensor(size)
        return change_dist_size(rv, size[: -rv.owner.op.ndim_supp or None])
    return rv.owner.op(*(_resized(x, size) if _is_random(x) else x for x in rv.owner.inputs))


def support_of(rv: Any) -> tuple[Any, Any]:
    """Read the support off the transform that PyMC gives a distribution."""
    if not isinstance(rv.owner.op, MeasurableOp):
        return -np.inf, np.inf
    model = pm.Model(model=None)
    transform = model.rvs_to_transforms[model.register_rv(rv.owner.clone().outputs[rv.index], "x")]
    if hasattr(transform, "get_a_and_b"):
        lower, upper = transform.get_a_and_b(rv.owner.inputs)[:2]
        return folded(lower), folded(upper)
    ends = {"log": (0.0, np.inf), "logodds": (0.0, 1.0), "simplex": (0.0, 1.0)}
    return ends.get(getattr(transform, "name", ""), (-np.inf, np.inf))


def _constant(variable: Any) -> Any:
    return frozen(constant_fold([pt.as_tensor(variable)])[0])


def _is_random(variable: Any) -> bool:
    return any(x.owner and isinstance(x.owner.op, MeasurableOp) for x in ancestors([variable]))


def _expression(variable: Any) -> Any:
    """Describe a graph. One that no expression describes raises `LookupError`."""
    if not _is_random(variable):
        return _constant(variable)
    node = variable.owner
    op = variable.owner.op
    if isinstance(op, DimShuffle) and op.is_left_expand_dims:  # as broadcasting would add them
        return _expression(node.inputs[0])
    if isinstance(op, Elemwise) and type(op.scalar_op).__name__ in _ARITHMETIC:
        return PriorExpression(type(op.scalar_op).__name__, tuple(map(_expression, node.inputs)))
    if isinstance(op, TruncatedRV):
        _, *arguments, lower, upper = (x for x in node.inputs if not isinstance(x.type, RandomType))
        base = PriorExpression(family_of(op.base_rv_op), tuple(map(_constant, arguments)))
        return PriorExpression("Truncated", (base, _constant(lower), _constant(upper)))
    if isinstance(op, LKJCorrRV):  # PyMC 5 has it as a vector, and so it is known by its eta
        return PriorExpression("LKJCorr", (_constant(op.dist_params(node)[1]),))
    name = family_of(op)
    read = _expression if name == "Mixture" else _constant
    return PriorExpression(name, tuple(map(read, op.dist_params(node))))


def family_of(op: Any) -> str:
    """The name of a PyMC distribution's class. Any other operation raises `LookupError`."""
    if type(op).__name__ == "LogitNormal":  # which PyMC builds as a CustomDist
        return "LogitNormal"
    return _BY_OPERATION[type(op)]


def read_prior(name: str, distribution: Any) -> PriorExpression:
    """Check a user's distribution, and describe it."""
    refusal = InputError(
        f"The prior of {name!r} must be a continuous PyMC distribution with constant arguments, "
        "such as pm.Weibull.dist(2, 8) or 2 + pm.Exponential.dist(0.1). For a hierarchy, write a "
        "PyMC model around model.observe()."
    )
    if not isinstance(distribution, pt.TensorVariable) or not _is_random(distribution):
        raise refusal
    try:
        point = distribution.type()
        density = pm.logp(distribution, point)
        if not distribution.dtype.startswith("float") or _is_random(density):
            raise refusal
        with suppress(LookupError):
            return _expression(distribution)
    except (NotConstantValueError, NotImplementedError, UserWarning) as error:
        raise refusal from error
    support = map(frozen, support_of(distribution))
    arguments = (*support, type(distribution.owner.op).__name__, density_label(point, density))
    return PriorExpression("Unlisted", arguments, _Graphs((distribution, point, density)))


class Priors(Mapping[str, PriorExpression]):
    """Priors by parameter name. It takes PyMC distributions, as ``pm.Gamma.dist(2, 0.1)``."""

    def __init__(self, priors: Mapping[str, Any] | None = None) -> None:
        if not isinstance(priors, Mapping | None):
            raise InputError("priors must be a dict by name, as {'nu': pm.Gamma.dist(2, 0.1)}.")
        self._priors = {
            name: prior if isinstance(prior, PriorExpression) else read_prior(name, prior)
            for name, prior in (priors or {}).items()
        }

    def __getitem__(self, name: str) -> PriorExpression:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __hash__(self) -> int:
        return hash(frozenset(self.items()))

    def __repr__(self) -> str:
        return repr(self._priors)
