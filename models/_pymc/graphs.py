"""Helpers for code that runs on PyTensor variables and on NumPy arrays alike."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc import Model
from pytensor.graph import Constant, FunctionGraph, Variable, clone_replace


def backend(*values: Any) -> Any:
    """`pytensor.tensor` if any of the values is symbolic, and otherwise NumPy."""
    return pt if any(isinstance(value, Variable) for value in values) else np


def stack(values: Sequence[Any]) -> Any:
    """Join values of one shape along a new last axis."""
    if len(values) < 2:
        return values[0][..., None] if values else np.empty(0)
    xp = backend(*values)
    return xp.stack(xp.broadcast_arrays(*values), axis=-1)


def interpreted(inputs: Sequence[Any], outputs: Any) -> Any:
    """A function that runs a graph in NumPy, for work that would not repay compiling."""
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def unconstraining(model: Model, inputs: Sequence[Variable] = ()) -> Any:
    """A function from the values of a model's free variables to those that a sampler sees.

    Its further arguments are any other `inputs` of the model's graph.
    """
    natural = {variable: variable.type() for variable in model.free_RVs}
    free = []
    for variable in natural:
        transform = model.rvs_to_transforms[variable]
        free.append(transform.forward(variable, *variable.owner.inputs) if transform else variable)
    return interpreted([*natural.values(), *inputs], clone_replace(free, natural))


def density_label(point: Variable, density: Variable) -> str:
    """A name for a log density, by which specifications are compared. It is no key to a cache.

    Its first part hashes the graph, and is all that earlier releases saved. That misses what some
    operations hold, so the second part hashes the density's values at points of every size.
    """
    sizes = np.geomspace(1e-6, 1e3, 28)
    shape = [length or 1 for length in point.type.shape]
    function = interpreted([point], density)
    with np.errstate(all="ignore"):
        values = [function(np.full(shape, x, point.dtype)).sum() for x in (*sizes, *-sizes)]
    rounded = " ".join(f"{value:.7g}" for value in values)
    return f"{graph_digest([point], [density])} {hashlib.sha256(rounded.encode()).hexdigest()[:16]}"


def graph_digest(inputs: Sequence[Any], outputs: Sequence[Any]) -> str:
    """Hash a graph's operations and constants. Checkpoints hold this, so it must not change."""
    numbers = {variable: k for k, variable in enumerate(inputs)}
    digest = hashlib.sha256()
    digest.update(str([variable.type for variable in inputs]).encode())

    def number(variable: Any) -> Any:
        if not isinstance(variable, Constant):
            return numbers.get(variable)
        data = variable.data
        return variable.type, data.tolist() if isinstance(data, np.ndarray) else data

    for node in pytensor.graph.traversal.toposort(outputs, inputs):
        inner = getattr(node.op, "fgraph", None)
        options = [getattr(node.op, name) for name in getattr(node.op, "__props__", ())]
        if isinstance(inner, FunctionGraph):
            options = [graph_digest(inner.inputs, inner.outputs)]
        words = [type(node.op), node.op, *options, *map(number, node.inputs)]
        digest.update(" ".join(map(str, words)).encode())
        numbers |= {variable: len(numbers) + k for k, variable in enumerate(node.outputs)}
    digest.update(str(list(map(number, outputs))).encode())
    return digest.hexdigest()
