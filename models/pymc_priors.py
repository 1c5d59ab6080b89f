"""Read a user's PyMC distribution into a `Prior`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.truncated import TruncatedRV
from pymc.exceptions import NotConstantValueError
from pymc.pytensorf import constant_fold
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from ..data.errors import InputError
from .priors import Prior, frozen

# By the name of PyTensor's random variable, from its own arguments.
_READERS: dict[str, Callable[..., Prior]] = {
    "normal": lambda mu, sigma: Prior("Normal", (mu, sigma)),
    "halfnormal": lambda mu, sigma: Prior("Normal", (mu, sigma), lower=mu),
    "truncated_normal": lambda mu, sigma, a, b: Prior("Normal", (mu, sigma), lower=a, upper=b),
    "lognormal": lambda mu, sigma: Prior("Normal", (mu, sigma), power=0),
    "t": lambda nu, mu, sigma: Prior("StudentT", (nu, mu, sigma)),
    "halfstudentt": lambda nu, sigma: Prior("StudentT", (nu, 0, sigma), lower=0),
    "cauchy": lambda mu, beta: Prior("StudentT", (1, mu, beta)),
    "halfcauchy": lambda beta: Prior("StudentT", (1, 0, beta), lower=0),
    "laplace": lambda mu, b: Prior("Laplace", (mu, b)),
    "gamma": lambda alpha, scale: Prior("Gamma", (alpha, 1 / scale)),
    "exponential": lambda scale: Prior("Gamma", (1, 1 / scale)),
    "invgamma": lambda alpha, beta: Prior("InverseGamma", (alpha, beta)),
    "beta": lambda alpha, beta: Prior("Beta", (alpha, beta)),
    "uniform": lambda a, b: Prior("Beta", (1, 1), shift=float(a), scale=float(b - a)),
    "dirichlet": lambda a: Prior("Dirichlet", (a,)),
    "flat": lambda: Prior("Flat"),
    "half_flat": lambda: Prior("Flat", lower=0),
}
_UNREADABLE = (AttributeError, KeyError, NotConstantValueError, TypeError, ValueError)


def read_prior(name: str, distribution: Any) -> Prior:
    """Recognise a distribution with constant arguments, perhaps cut, shifted, scaled or rooted."""
    try:
        return _read(distribution)
    except _UNREADABLE as error:
        raise InputError(
            f"The prior of {name!r} must be pm.X.dist(...) with constant arguments, where X is "
            "Normal, HalfNormal, TruncatedNormal, LogNormal, StudentT, HalfStudentT, Cauchy, "
            "HalfCauchy, Laplace, Gamma, Exponential, InverseGamma, Beta, Uniform, Dirichlet or "
            "Flat, or Truncated of one; it may be shifted, scaled or raised to a power. For any "
            "other prior, write a PyMC model around model.observe()."
        ) from error


def _constant(variable: Any) -> Any:
    value = np.asarray(constant_fold([pt.as_tensor(variable)])[0], dtype=float)
    return value.reshape(()) if value.size == 1 else value


def _is_constant(variable: Any) -> bool:
    node = variable.owner
    return node is None or (
        not hasattr(node.op, "ndim_supp") and all(map(_is_constant, node.inputs))
    )


def _read(variable: Any) -> Prior:
    node = variable.owner
    if isinstance(node.op, DimShuffle):
        return _read(node.inputs[0])
    if isinstance(node.op, Elemwise):
        return _read_arithmetic(node)
    if isinstance(node.op, TruncatedRV):
        base = node.op.base_rv_op
        *args, lower, upper = (v for v in node.inputs if not str(v.type).startswith("Random"))
        prior = _READERS[base.name](*map(_constant, args[1:]))  # the first is the size
        return replace(
            prior,
            lower=frozen(np.maximum(prior.lower, _constant(lower))),
            upper=frozen(np.minimum(prior.upper, _constant(upper))),
        )
    return _READERS[node.op.name](*map(_constant, node.op.dist_params(node)))


def _read_arithmetic(node: Any) -> Prior:
    (random,) = (v for v in node.inputs if not _is_constant(v))
    others = [float(_constant(v)) for v in node.inputs if v is not random]
    prior, first = _read(random), node.inputs[0] is random
    match type(node.op.scalar_op).__name__:
        case "Add":
            return _shifted(prior, sum(others), 1)
        case "Sub":
            return _shifted(prior, -others[0], 1) if first else _shifted(prior, others[0], -1)
        case "Neg":
            return _shifted(prior, 0, -1)
        case "Mul":
            return _shifted(prior, 0, float(np.prod(others)))
        case "TrueDiv":
            if first:
                return _shifted(prior, 0, 1 / others[0])
            return _shifted(_raised(prior, -1), 0, others[0])
        case "Sqrt":
            return _raised(prior, 0.5)
        case "Pow" if first:
            return _raised(prior, others[0])
    raise ValueError(f"{node.op} is not supported")


def _moved(prior: Prior, ends: Any, **changes: Any) -> Prior:
    ends = np.array(np.broadcast_arrays(*ends))
    return replace(prior, lower=frozen(ends.min(axis=0)), upper=frozen(ends.max(axis=0)), **changes)


def _shifted(prior: Prior, shift: float, scale: float) -> Prior:
    ends = [shift + scale * np.asarray(end) for end in (prior.lower, prior.upper)]
    return _moved(prior, ends, shift=shift + scale * prior.shift, scale=scale * prior.scale)


def _raised(prior: Prior, power: float) -> Prior:
    if prior.shift or prior.power == 0 or np.any(prior.support()[0] < 0):
        raise ValueError("only an unshifted positive law can be raised to a power")
    with np.errstate(divide="ignore"):
        ends = [np.power(end, power) for end in prior.support()]
    return _moved(prior, ends, scale=prior.scale**power, power=prior.power * power)
