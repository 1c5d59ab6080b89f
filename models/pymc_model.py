"""A specification as a PyMC model, over the very kernels that `fit` samples."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ..data.errors import InputError
from .arrays import Floats
from .base import Model
from .kernels import posterior as kernels
from .layout import Layout
from .observations import Observations
from .ops import KernelOp
from .parameters import Likelihood
from .placed import Placed


class _Source:
    """A model and its sample. What it compiles is dropped on pickling, and made again."""

    def __init__(self, model: Model, sample: Observations) -> None:
        self.model, self.sample = model, sample

    def __reduce__(self) -> tuple[Any, ...]:
        return _Source, (self.model, self.sample)

    @cached_property
    def layout(self) -> Layout:
        return self.model.layout(self.sample)

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.model.likelihood(self.sample)

    def likelihood(self, returns: Floats) -> Likelihood:
        values, frame = returns.reshape(self.sample.values.shape), self.sample.returns
        if np.array_equal(values, self.sample.values, equal_nan=True):
            return self._likelihood
        other = pd.DataFrame(values, frame.index, frame.columns)
        return self.model.likelihood(replace(self.sample, returns=other))

    def terms(self, theta: Floats, returns: Floats) -> Floats:
        terms = self.likelihood(returns).terms(theta[None])[0]
        return np.where(np.isnan(terms), -np.inf, terms)

    def gradient(self, theta: Floats, returns: Floats, weights: Floats) -> list[Floats]:
        if np.ptp(weights) > 0:
            raise NotImplementedError("The gradient needs every day to have the same weight.")
        return [weights[0] * self.likelihood(returns).value_and_gradient(theta)[1]]

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        simulator = self.model.simulator(self.layout.unpack(theta[None]), self.sample, 0)
        returns = simulator(0, 1, self.sample.days, rng)[0]
        return returns if self.model.joint else returns[:, 0]


class _Variable(Transform):  # type: ignore[misc]
    """One named parameter: its prior, and its transform. `theta` holds those that bound it."""

    name = "free"

    def __init__(self, source: _Source, variable: str) -> None:
        self.source, self.variable = source, variable
        self.slots = source.layout.variables[variable].slots
        ranges = [np.arange(source.layout.free_size)[p.free_slots] for p in self.placed]
        self.free_slots = np.concatenate(ranges)
        self.ndim_supp = self.slots.ndim

    @property
    def placed(self) -> list[Placed]:
        return [p for p in self.source.layout.placed if p.parameter.name == self.variable]

    def read(self, theta: Floats) -> Floats:
        return np.where(self.slots < 0, 0.0, theta[self.slots])

    def write(self, value: Floats, theta: Floats) -> Floats:
        theta[self.slots[self.slots >= 0]] = value[self.slots >= 0]
        return theta

    def _constrain(self, own: Floats, theta: Floats) -> tuple[Floats, Floats, float]:
        layout = self.source.layout
        free, limits = np.zeros(layout.free_size), np.zeros((layout.size, 2, 1 + layout.most_given))
        free[self.free_slots] = own
        parts = [kernels.constrain(p.table.cells, free, theta, limits) for p in self.placed]
        return free, limits, sum(parts)

    def _value_and_jacobian(self, own: Floats, theta: Floats) -> Floats:
        log_jacobian = self._constrain(own, theta)[2]
        return np.append(self.read(theta), log_jacobian)

    def _pull_transform(self, own: Floats, theta: Floats, result_bar: Floats) -> list[Floats]:
        free, limits, _ = self._constrain(own, theta)
        bar = self.write(result_bar[:-1].reshape(self.slots.shape), np.zeros(len(theta)))
        free_bar = np.zeros(len(free))
        for p in self.placed:
            kernels.pullback(p.table.cells, free, theta, limits, bar, result_bar[-1], free_bar)
        return [free_bar[self.free_slots], self.write(np.zeros(self.slots.shape), bar)]

    def _unconstrain(self, value: Floats, theta: Floats) -> Floats:
        self.write(value, theta)
        return np.concatenate([p.unconstrain(theta) for p in self.placed])

    def _prior(self, value: Floats, theta: Floats) -> tuple[float, Floats]:
        free, bar = self._unconstrain(value, theta), np.zeros(len(theta))
        if not np.isfinite(free).all():
            return -np.inf, bar
        limits = self._constrain(free, theta.copy())[1]
        return sum(kernels.log_prior(p.table.cells, theta, limits, bar) for p in self.placed), bar

    def _pull_prior(self, value: Floats, theta: Floats, weight: Floats) -> list[Floats]:
        bar = weight * self._prior(value, theta)[1]
        return [self.read(bar), self.write(np.zeros(self.slots.shape), bar)]

    @cached_property
    def _transform(self) -> KernelOp:
        shape = (self.slots.size + 1,)
        return KernelOp("constrain", shape, self._value_and_jacobian, self._pull_transform)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._transform(value, inputs[1])[:-1].reshape(self.slots.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._transform(value, inputs[1])[-1]

    def forward(self, value: Any, *inputs: Any) -> Any:
        return KernelOp("unconstrain", self.free_slots.shape, self._unconstrain)(value, inputs[1])

    def support_point(self, rv: Any, size: Any, theta: Any, *_: Any) -> Any:
        layout = self.source.layout
        return self.backward(layout.unconstrain(layout.start())[self.free_slots], size, theta)

    def logp(self, value: Any, theta: Any, template: Any) -> Any:
        op = KernelOp("log_prior", (), lambda *x: self._prior(*x)[0], self._pull_prior)
        return op(value, theta)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        for placed in self.placed:
            placed.draw(theta, rng)
        return self.read(theta)


def observed_variable(
    name: str, theta: Any, shape: tuple[int, ...], draw: Callable[..., Floats], **options: Any
) -> Any:
    """A distribution with theta as its parameter, which `draw` simulates from a generator."""
    op = KernelOp("draw", shape, lambda theta, seed: draw(theta, np.random.default_rng(int(seed))))

    def simulated(theta: Any, template: Any, size: Any) -> Any:
        return op(theta, pm.Uniform.dist(0, 2.0**52))

    axes = ",".join("abcd"[: len(shape)])
    signature = f"(p),({axes})->({axes})"  # the second parameter only tells PyMC the shape
    return pm.CustomDist(
        name, theta, np.zeros(shape), dist=simulated, signature=signature, **options
    )


def stacked_theta(layout: Layout, values: Mapping[str, Any]) -> Any:
    """Join PyMC variables into the vector that a kernel takes."""
    theta = pt.zeros(layout.size)
    for name, value in values.items():
        slots = layout.variables[name].slots
        flat = pt.broadcast_to(pt.as_tensor(value), slots.shape).ravel()
        theta = theta[slots[slots >= 0]].set(flat[np.flatnonzero(slots >= 0)])
    return theta


def add_coords(coords: Mapping[str, Any]) -> None:
    """Give the current PyMC model these dims."""
    pm.modelcontext(None).add_coords({dim: list(labels) for dim, labels in coords.items()})


def add_parameters(model: Model, sample: Observations) -> dict[str, Any]:
    """Add the parameters, under their priors, to the PyMC model in context."""
    source = _Source(model, sample)
    layout, variables = source.layout, dict[str, Any]()
    add_coords(layout.coords)
    parents: dict[str, dict[str, None]] = {name: {} for name in layout.variables}
    for p in layout.parameters:
        parents[p.name] |= {
            name: None for name in (p.bounds.given if p.bounds else ()) if name != p.name
        }
    try:
        order = list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        raise InputError(
            f"These margins bound {error.args[1][0]} and {error.args[1][1]} in opposite orders, as "
            "GJR and APARCH do, so one PyMC model cannot hold both. fit() is not affected."
        ) from None
    for name in order:
        variable = _Variable(source, name)
        variables[name] = observed_variable(
            name,
            stacked_theta(layout, {parent: variables[parent] for parent in parents[name]}),
            variable.slots.shape,
            variable.draw,
            logp=variable.logp,
            support_point=variable.support_point,
            default_transform=variable,
            dims=layout.variables[name].dims,
            class_name="Prior",
        )
    return variables


def observe(model: Model, name: str, sample: Observations, params: Mapping[str, Any]) -> Any:
    """Add the returns to the PyMC model in context. Their log density runs over the dates."""
    source = _Source(model, sample)
    if params.keys() != source.layout.variables.keys():
        raise InputError(f"params must name {list(source.layout.variables)}, not {list(params)}.")
    returns = sample.values if model.joint else sample.values[:, 0]
    coords = {"date": sample.returns.index} | ({"series": sample.names} if model.joint else {})
    add_coords(coords)
    op = KernelOp("log_likelihood", (sample.days,), source.terms, source.gradient, both=False)
    return observed_variable(
        name,
        stacked_theta(source.layout, params),
        returns.shape,
        source.draw,
        logp=lambda value, theta, template: op(theta, value),
        # As a constant, so that PyMC does not take the gaps for values to impute.
        observed=pt.constant(returns),
        dims=tuple(coords),
        class_name=type(model).__name__,
    )


def build(model: Model, sample: Observations) -> pm.Model:
    """Make the PyMC model of a specification that has a compiled likelihood."""
    with pm.Model(model=None) as pymc_model:
        observe(model, "returns", sample, add_parameters(model, sample))
    return pymc_model
