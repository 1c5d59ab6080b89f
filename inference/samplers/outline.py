"""Tell quickly whether a definition still makes the model that it made earlier in this process.

Equal fields do not settle that for a user's class, whose priors may read a global or a plain
attribute. Building the PyMC model again would, but takes as long as a refit. So the definition is
run on placeholders, and all that it declares is described.
"""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from types import FunctionType

import cloudpickle
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph import Op, Variable
from pytensor.tensor.random.type import RandomType

from ...models._numba.cache_keys import (
    Uncertain,
    describe,
    describe_function,
    digest,
    is_from_library,
    refuse,
)
from ...models._numba.compiled import Routine
from ...models._pymc.digest import describe_graph
from ...models.definition import Definition
from ...models.parameters import Data, Declare, Parameter
from ...models.priors import PriorExpression


def is_settled_by_fields(value: object) -> bool:
    """Whether a specification is made of this package's classes and of plain values alone."""
    if isinstance(value, Mapping):
        return all(map(is_settled_by_fields, value.values()))
    if isinstance(value, tuple):
        return all(map(is_settled_by_fields, value))
    if is_dataclass(value) and type(value).__module__.startswith("posterisk."):
        return all(is_settled_by_fields(getattr(value, each.name)) for each in fields(value))
    return value is None or isinstance(value, bool | int | float | str)


def on_placeholders(
    definition: Definition, data: Data
) -> tuple[list[Parameter], list[Variable], list[Variable]]:
    """Give a definition's parameters, a placeholder for each, and any likelihood's graph."""
    parameters: list[Parameter] = []
    placeholders: list[Variable] = []

    def placeholder(parameter: Parameter) -> Variable:
        shape = [length if isinstance(length, int) else None for length in parameter.shape]
        placeholders.append(pt.tensor(dtype="float64", shape=shape))
        parameters.append(parameter)
        return placeholders[-1]

    likelihood = definition.define(
        Declare(placeholder, definition.priors, data.get("fixed", {})), data
    )
    graphs = [likelihood.logp(data["returns"])] if "returns" in data else []
    return parameters, placeholders, graphs


def outline(definition: Definition, data: Data, inputs: list[Variable]) -> str | None:
    """Hash the parameters that a definition declares and its likelihood, or give None.

    `data` is symbolic, with the variables `inputs`. The hash holds for this process only.
    """
    parameters, placeholders, graphs = on_placeholders(definition, data)
    inputs = [*inputs, *placeholders]

    def part(value: object) -> str:
        if isinstance(value, Variable):
            graphs.append(value)
            return "graph"
        if isinstance(value, PriorExpression) and value.graphs:
            _, point, density = value.graphs
            return f"{value.arguments} {describe_graph([point], [density], present_state)}"
        if isinstance(value, Parameter | PriorExpression):
            return describe([getattr(value, each.name) for each in fields(value)], part)
        if isinstance(value, FunctionType) and value.__module__.startswith("posterisk."):
            closed_over = [cell.cell_contents for cell in value.__closure__ or ()]
            return f"{value.__module__}.{value.__qualname__} {describe(closed_over, part)}"
        refuse(value)  # a user's function, say, whose effect shows only in the whole model

    try:
        declared = describe(parameters, part)
        return digest(declared, describe_graph(inputs, graphs, present_state))
    except Uncertain:
        return None


def present_state(value: object) -> str:
    """Describe what has no lasting key by what it holds now, for a key that stays in memory."""
    if isinstance(value, Routine):
        return f"{value} {getattr(value, 'backward', None)}"
    if isinstance(value, SharedVariable):
        return "generator" if isinstance(value.type, RandomType) else describe(value.get_value())
    if not isinstance(value, Op):
        return _pickled(value)
    # Pickle names a class that can be imported, and so misses the globals that its methods read.
    classes = [each for each in type(value).__mro__ if not is_from_library(each)]
    members = [member for each in classes for member in vars(each).values()]
    methods = [describe_function(x, _pickled) for x in members if isinstance(x, FunctionType)]
    return digest(_pickled(value), methods)


def _pickled(value: object) -> str:
    try:
        return digest(cloudpickle.dumps(value))
    except Exception:  # a user's object can raise anything
        refuse(value)
