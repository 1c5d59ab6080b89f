"""Add a parameter to a PyMC model, under its prior.

A prior that lies within the parameter's bounds is PyMC's stock distribution. Any other is that
distribution scaled or cut to the bounds, which may depend on other parameters.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval

from ._numba.compiled import kernel
from ._numba.linear_algebra import invert
from ._pymc.correlations import correlation_matrix
from ._pymc.graphs import backend
from ._pymc.ops import LogDensity
from ._pymc.python_op import PythonOp
from ._pymc.transforms import (
    Correlation,
    SequentialInterval,
    Stationary,
    partial_autocorrelations,
)
from .arrays import Matrix, Vector
from .parameters import Parameter, inside_region

_CANDIDATES = 1000  # draws from an uncut prior, of which the first inside the bounds is taken


def add_variable(p: Parameter, dims: tuple[str, ...] | None, transformed: bool = True) -> Any:
    """Add a parameter to the PyMC model in context, without its lag axis if that is dropped."""
    shape = p.shape[: len(p.shape) - p.one_lag]
    if p.chosen and p.one_lag:
        p = replace(p, chosen=p.chosen.without_last_axis())
    options: dict[str, Any] = {"dims": dims} | ({} if transformed else {"default_transform": None})
    if p.region == "correlation":
        return _correlation(p, options)
    if not _is_stock(p):
        return _bounded(p, shape, options)
    size = shape[:-1] if p.region == "simplex" else shape
    rv = distribution(p, *_arguments(p), size=size or None)
    return pm.modelcontext(None).register_rv(rv, p.variable, **options)


def distribution(p: Parameter, *arguments: Any, size: Any = None) -> Any:
    """The prior before it is scaled or cut, as `pm.X.dist` gives it."""
    if p.chosen:
        return p.chosen.dist(size)
    return getattr(p.distribution, "dist", p.distribution)(*arguments, size=size)


def log_prior(p: Parameter, x: Any, *arguments: Any) -> Any:
    """The log density of that distribution."""
    return p.chosen.logp(x) if p.chosen else pm.logp(distribution(p, *arguments), x)


def _tensor(p: Parameter, value: Any) -> Any:
    x = pt.as_tensor(np.asarray(value, float) if backend(value) is np else value).astype("float64")
    return x.squeeze(-1) if p.one_lag and x.ndim else x


def _arguments(p: Parameter) -> list[Any]:
    return [] if p.chosen else [_tensor(p, x) for x in p.arguments]


def _is_stock(p: Parameter) -> bool:
    if p.region != "interval":
        return p.region == "simplex"
    if p.sequential or backend(p.lower, p.upper) is not np:
        return False
    if p.chosen:
        stock = p.chosen.is_stock
    elif p.relative:
        return bool(np.all(p.lower == 0) and np.all((p.upper == 1) | (p.upper == np.inf)))
    else:
        stock = hasattr(p.distribution, "dist") and np.isinf(p.default_lower).all()
    return bool(stock and np.all(p.support[0] >= p.lower) and np.all(p.support[1] <= p.upper))


def _is_open(bound: Any) -> bool:
    return backend(bound) is np and bool(np.isinf(bound).all())


def _bounded(p: Parameter, shape: tuple[Any, ...], options: dict[str, Any]) -> Any:
    arguments = _arguments(p)
    relative = p.relative and not p.chosen
    count = len(arguments)
    length = shape[-1] if p.sequential else 1
    open_ends = [
        _is_open(a) and _is_open(b) for a, b in zip((p.lower, p.upper), p.support, strict=True)
    ]
    # The default prior's own floor is among the arguments, so that PyMC prints the true bound.
    floor = p.lower if p.chosen or _is_open(p.default_lower) else p.default_lower
    limits = [_tensor(p, x) for x in (floor, p.upper, *p.sequential[1:])]
    stationary = p.region != "interval"
    sign = -1 if p.region == "invertible" else 1

    def bounds(x: Any, *inputs: Any) -> tuple[Any, Any]:
        lower, upper = p.bounds(x, *inputs[count : count + len(limits)])
        xp = backend(x, lower, upper)
        least, most = (np.squeeze(end) if p.one_lag else end for end in p.support)
        lower = lower if _is_open(least) else xp.maximum(lower, least)
        return lower, upper if _is_open(most) else xp.minimum(upper, most)

    def finite_bounds(x: Any, size: Any, *inputs: Any) -> tuple[Any, ...]:
        if any(np.isinf(end).any() and not _is_open(end) for end in p.support):
            return bounds(x, *inputs)  # only given both does PyMC look for infinite entries
        pairs = zip(open_ends, bounds(x, *inputs), strict=True)
        return tuple(None if is_open else bound for is_open, bound in pairs)

    def room(lower: Any, upper: Any) -> Any:
        return 1.0 if open_ends[1] else upper - lower

    def logp(x: Any, *inputs: Any) -> Any:
        lower, upper = bounds(x, *inputs)
        if relative:
            place = (x - lower) / room(lower, upper)
            return log_prior(p, place, *inputs[:count]) - pt.log(room(lower, upper))
        inside = (x >= lower) & (x <= upper)
        if stationary:
            partials = partial_autocorrelations(sign * x, shape[-1])
            inside &= pt.all(abs(partials) < 1, axis=-1, keepdims=True)
        terms = pt.switch(inside, log_prior(p, x, *inputs[:count]), -np.inf)
        return terms.sum(axis=-1) if stationary else terms

    def first_inside(candidates: Any, *inputs: Any) -> Any:
        x = candidates[0]
        for _ in range(length):
            lower, upper = bounds(x, *inputs)
            inside = (lower < candidates) & (candidates < upper)
            if stationary:
                inside = (inside.all(axis=-1) & inside_region(p.region, candidates))[..., None]
            x = np.take_along_axis(candidates, inside.argmax(axis=0, keepdims=True), 0)[0]
            x = np.clip(x, lower, upper)  # where the earlier draws have left next to no room
        return x

    def draw(*inputs: Any) -> Any:
        *inputs, size = inputs  # type: ignore[assignment]
        if not isinstance(size, pt.TensorVariable):  # PyMC first calls it without a size
            size = [1] * len(shape)
        size = [n if isinstance(n, int) else size[k] for k, n in enumerate(shape)]
        if not relative:
            candidates = distribution(p, *inputs[:count], size=(_CANDIDATES, *size))
            return PythonOp(first_inside)(candidates, *inputs, candidates[0])
        x = place = distribution(p, *inputs[:count], size=size)
        for _ in range(length):
            lower, upper = bounds(x, *inputs)
            x = lower + room(lower, upper) * place
        return x

    if all(open_ends):
        transform = Stationary(shape[-1], sign) if stationary else None
    elif p.sequential:
        transform = SequentialInterval(finite_bounds, length)
    else:
        transform = Interval(bounds_fn=lambda *inputs: finite_bounds(None, *inputs))

    def support_point(rv: Any, size: Any, *inputs: Any) -> Any:
        x = start = pt.broadcast_to(_tensor(p, p.start), shape)
        for _ in range(length):
            lower, upper = bounds(x, *inputs)
            step = 0.1 * pt.switch(pt.isinf(upper - lower), _tensor(p, p.unit), upper - lower)
            x = pt.switch(
                start > lower, pt.switch(start < upper, start, upper - step), lower + step
            )
        return x

    kind = p.region.title() if stationary else "Truncated"
    kind = ("Shifted" if open_ends[1] else "Scaled") if relative else kind
    signature = ",".join(["()"] * (count + len(limits))) + ("->(p)" if stationary else "->()")
    return pm.CustomDist(
        p.variable,
        *arguments,
        *limits,
        dist=draw,
        logp=logp,
        support_point=support_point,
        signature=signature,
        size=shape[: len(shape) - stationary],
        class_name=kind + (repr(p.chosen).join("[]") if p.chosen else p.distribution.__name__),
        **{"default_transform": transform} | options,
    )


@LogDensity
@kernel
def _correlation_density(
    matrix: Matrix, determinant_power: float, inverse_power: float, with_gradient: int
) -> tuple[Vector, Matrix]:
    """The log of det(R)**a * prod(diag(inverse(R)))**b, which is LKJ's density where b is 0."""
    (inverse, log_determinant) = invert(matrix)
    n = len(matrix)
    total = determinant_power * log_determinant
    gradient = np.zeros((n, n))
    for k in range(n):
        total += inverse_power * math.log(inverse[k, k])
        for i in range(n):
            gradient[k, i] += determinant_power * inverse[k, i]
            multiple = inverse_power * inverse[k, i] / inverse[k, k]
            for j in range(n):
                gradient[i, j] -= multiple * inverse[k, j]
    return np.full(1, -math.inf if math.isnan(total) else total), gradient


def ShiftedGamma(alpha: Any, beta: Any, shift: Any, size: Any) -> Any:
    """A gamma law that begins at `shift`."""
    return shift + pm.Gamma.dist(alpha, beta, size=size)


def InverseWishartCorr(df: Any, size: Any) -> Any:
    """The correlation matrix of an inverse Wishart covariance with the identity for its scale."""
    normals = pm.Normal.dist(size=(df.astype("int64"), size))
    covariance = pt.linalg.inv(normals.T @ normals)
    return covariance / pt.sqrt(pt.outer(pt.diag(covariance), pt.diag(covariance)))


def _correlation(p: Parameter, options: dict[str, Any]) -> Any:
    """A correlation matrix: inverse Wishart, LKJ, or with a user's prior on each entry."""
    prior = p.chosen
    eta = p.chosen.arguments[0] if p.chosen and p.chosen.name == "LKJCorr" else 0

    def logp(x: Any, n: Any, *df: Any) -> Any:
        if not prior:
            return _correlation_density(x, -(df[0] + n + 1) / 2, -df[0] / 2).sum()
        if eta:
            return _correlation_density(x, eta - 1, 0.0).sum()
        below = pt.flatnonzero(pt.tri(x.shape[0], k=-1))
        inside = pt.switch(pt.tri(x.shape[0], k=-1), x, x[1, 0])  # the diagonal has no density
        entries = prior.logp(inside).ravel()[below]
        return entries.sum() + _correlation_density(x, 0.0, 0.0).sum()

    def first_inside(candidates: Any) -> Any:
        below = np.tril(candidates, -1)
        matrices = below + below.swapaxes(1, 2) + np.eye(below.shape[1])
        return matrices[inside_region("correlation", matrices).argmax()]

    def draw(n: Any, *rest: Any) -> Any:
        n = n.astype("int64")
        if not prior:
            return p.distribution(rest[0], n)
        if eta:
            weight = eta + (n - 2 - pt.minimum(pt.arange(n), n - 2)) / 2
            partials = 2 * pm.Beta.dist(weight, weight, size=(n, n)) - 1
            return correlation_matrix(pt.tril(pt.arctanh(partials), -1))
        candidates = prior.dist((_CANDIDATES, n, n))
        return PythonOp(first_inside)(candidates, candidates[0])

    arguments = [_tensor(p, p.shape[0]), *_arguments(p)]
    return pm.CustomDist(
        p.variable,
        *arguments,
        dist=draw,
        logp=logp,
        support_point=lambda *_: pt.as_tensor(p.moved_inside(p.start)),
        signature=",".join(["()"] * len(arguments)) + "->(n,n)",
        class_name=f"Correlation[{prior}]" if prior else p.distribution.__name__,
        **{"default_transform": Correlation()} | options,
    )
