"""A digest of what a PyTensor graph computes, or None where that cannot be told for certain.

A stale key gives a wrong posterior in silence. So an operation counts as known only if PyTensor,
PyMC or this package defines it, and all that it holds can be described.
"""

from collections.abc import Sequence

import pymc as pm
import pytensor
import scipy
from pytensor.compile import SharedVariable
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import Constant, Op, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import Composite, ScalarOp, ScalarType
from pytensor.tensor import TensorType
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type_other import NoneTypeT, SliceType

from .._numba.cache_keys import Describer, Uncertain, describe, digest, is_from_library, refuse

# Those of the code that is running, which the files on disk may have ceased to be.
_VERSIONS = pm.__version__, pytensor.__version__, scipy.__version__
_SETTINGS = "floatX", "numba__fastmath", "optimizer_including", "optimizer_excluding"
_OWN_GRADIENTS = "pullback_overrides", "lop_overrides", "grad_overrides", "_connection_pattern"


def library_digest() -> str:
    """Hash the versions and the settings that decide what PyTensor makes of a graph."""
    return digest(_VERSIONS, [getattr(pytensor.config, name) for name in _SETTINGS])


def graph_digest(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> str | None:
    """Hash a graph's operations, their order, and its types and constants, or give None.

    A shared variable makes it uncertain, since its value may change afterwards.
    """
    try:
        return digest(describe_graph(inputs, outputs), library_digest())
    except Uncertain:
        return None


def describe_graph(
    inputs: Sequence[Variable], outputs: Sequence[Variable], otherwise: Describer = refuse
) -> str:
    """Write a graph so that no other reads the same. `otherwise` takes what is not known."""
    names = {variable: f"input {k}" for k, variable in enumerate(inputs)}

    def part(value: object) -> str:
        if isinstance(value, TensorType | ScalarType | NoneTypeT | SliceType | RandomType):
            shape = getattr(value, "shape", None)
            return f"{describe(type(value), part)} {getattr(value, 'dtype', '')} {shape}"
        if isinstance(value, Op) and (state := _state(value, otherwise)) is not None:
            return f"{type(value).__module__}.{type(value).__name__}{describe(state, part)}"
        return otherwise(value)

    def name(variable: Variable) -> str:
        if variable not in names:
            if isinstance(variable, Constant):
                names[variable] = describe((variable.type, variable.data), part)
            elif isinstance(variable, SharedVariable):
                names[variable] = otherwise(variable)
            else:
                refuse(variable)
        return names[variable]

    lines = [describe(variable.type, part) for variable in inputs]
    for node in toposort(outputs, inputs):
        kinds = [output.type for output in node.outputs]
        lines.append(f"{describe((node.op, kinds), part)} {list(map(name, node.inputs))}")
        for k, output in enumerate(node.outputs):
            names.setdefault(output, f"output {k} of {len(lines)}")
    return digest(lines, list(map(name, outputs)))


def _state(op: Op, otherwise: Describer) -> list[object] | None:
    """All that sets an operation apart from others of its class, or None if it is not known."""
    if not (is_from_library(type(op)) or type(op).__module__ == f"{__package__}.ops"):
        return None
    state = [getattr(op, name) for name in getattr(op, "__props__", ())]
    if isinstance(op, OpFromGraph | Composite):
        if any(getattr(op, name, None) is not None for name in _OWN_GRADIENTS):
            return None
        return [*state, describe_graph(op.fgraph.inputs, op.fgraph.outputs, otherwise)]
    if isinstance(op, HasInnerGraph):  # a loop
        return None
    return state if hasattr(op, "__props__") or isinstance(op, ScalarOp) else None
