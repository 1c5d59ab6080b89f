"""Transforms onto regions for which PyMC has none. PyTensor differentiates them.

Each gets the inputs of a `CustomDist`: its size, its parameters, and its random generators.
"""

from collections.abc import Callable
from typing import Any

import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pymc.logprob.transforms import Transform

from .correlations import correlation_matrix
from .graphs import backend


class SequentialInterval(Transform):  # type: ignore[misc]
    """PyMC's interval transform, where the bounds of an entry depend on the entries before it."""

    name = "interval"
    ndim_supp = 0

    def __init__(self, bounds: Callable[..., tuple[Any, Any]], length: int) -> None:
        self.bounds = bounds
        self.length = length
        self.interval = Interval(bounds_fn=bounds)

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.interval.forward(value, value, *inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        x = pt.zeros_like(value)
        for _ in range(self.length):  # each pass settles one more entry
            x = self.interval.backward(value, x, *inputs)
        return x

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self.interval.log_jac_det(value, self.backward(value, *inputs), *inputs)


def partial_autocorrelations(coefficients: Any, order: int) -> Any:
    """Levinson's recursion, backwards. An autoregression is stationary if all lie within ±1."""
    rows = [coefficients[..., k] for k in range(order)]
    partials = list[Any]()
    while rows:
        *rows, last = rows
        rows = [(x + last * y) / (1 - last**2) for x, y in zip(rows, rows[::-1], strict=True)]
        partials.insert(0, last)
    return backend(coefficients).stack(partials, axis=-1)


class Stationary(Transform):  # type: ignore[misc]
    """Onto stationary AR coefficients, or with the sign -1 invertible MA ones (Monahan, 1984)."""

    name = "stationary"
    ndim_supp = 1

    def __init__(self, order: int, sign: int) -> None:
        self.order = order
        self.sign = sign

    def forward(self, value: Any, *_: Any) -> Any:
        return pt.arctanh(partial_autocorrelations(self.sign * value, self.order))

    def backward(self, value: Any, *_: Any) -> Any:
        rows: list[Any] = []
        for last in (pt.tanh(value[..., k]) for k in range(self.order)):
            rows = [x - last * y for x, y in zip(rows, rows[::-1], strict=True)] + [last]
        return self.sign * pt.stack(rows, axis=-1)

    def log_jac_det(self, value: Any, *_: Any) -> Any:
        r = pt.tanh(value)
        k = pt.arange(self.order)
        return (((k + 1) // 2 + 1) * pt.log1p(-r) + (k // 2 + 1) * pt.log1p(r)).sum(axis=-1)


class Correlation(Transform):  # type: ignore[misc]
    """Onto correlation matrices of any size, by partial correlations (Lewandowski et al., 2009).

    PyMC's own transform needs the size when the graph is made. Here it is the first parameter.
    """

    name = "partial"
    ndim_supp = 2

    def _triangle(self, value: Any, size: Any) -> Any:
        n = size.astype("int64")
        i = pt.arange(n)[:, None]
        j = pt.arange(n)[None]
        entries = value[pt.switch(j < i, i * (i - 1) // 2 + j, 0).ravel()]
        return pt.switch(j < i, entries.reshape((n, n)), 0.0)

    def forward(self, value: Any, *inputs: Any) -> Any:
        factor = pt.linalg.cholesky(value)
        n = inputs[1].astype("int64")
        rest = pt.sqrt(pt.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
        below = pt.flatnonzero(pt.arange(n)[None] < pt.arange(n)[:, None])
        return pt.arctanh(factor.ravel()[below] / rest.ravel()[below])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return correlation_matrix(self._triangle(value, inputs[1]))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        stretch = pt.log(pt.cosh(self._triangle(value, inputs[1])))
        return -((inputs[1] - pt.arange(inputs[1].astype("int64"))) * stretch).sum()
