"""A Python function as a PyTensor operation."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import grad_not_implemented
from pytensor.graph import Apply
from pytensor.link.numba.dispatch import numba_funcify

from .compat import DifferentiableOp


class PythonOp(DifferentiableOp):  # type: ignore[misc]
    """A Python function of float arrays, for what no sampler waits on, such as simulation.

    The result has the shape of the last input, whose values the function does not get. The
    gradient in the first input is by central differences, with steps as long as `steps` says.
    """

    def __init__(self, function: Callable[..., Any], steps: Any = None) -> None:
        self.function = function
        self.steps = steps

    def make_node(self, *inputs: Any) -> Any:
        floats = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, floats, [floats[-1].type()])

    def evaluate(self, *inputs: Any) -> Any:
        return np.array(self.function(*map(np.array, inputs[:-1])), dtype=float, order="C")

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = self.evaluate(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return [arguments[-1][-1]]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        def differences(weights: Any, x: Any, *others: Any) -> Any:
            steps = np.diag(self.steps(x))
            changes = [self.function(x + d, *others) - self.function(x - d, *others) for d in steps]
            return np.nan_to_num(changes).reshape(len(x), -1) @ weights.ravel() / (2 * steps.sum(0))

        gradients = [grad_not_implemented(self, k, x) for k, x in enumerate(inputs)]
        if self.steps:
            gradients[0] = PythonOp(differences)(cotangents[0], *inputs[:-1], inputs[0])
        return gradients


@numba_funcify.register(PythonOp)  # type: ignore[untyped-decorator]
def _python_for_numba(op: PythonOp, node: Any, **_: Any) -> Any:
    result = types.Array(types.float64, node.outputs[0].ndim, "C")
    evaluate = op.evaluate

    def run(*inputs: Any) -> Any:
        with numba.objmode(out=result):
            out = evaluate(*inputs)
        return out

    return numba.njit(run)
