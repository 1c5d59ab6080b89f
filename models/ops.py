"""A PyTensor `Op` over compiled kernels."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import numba_funcify

from ._compat import DifferentiableOp
from .arrays import Floats

Shape = tuple[int | None, ...]


class KernelOp(DifferentiableOp):  # type: ignore[misc]
    """An operation from two float arrays to one.

    Parameters
    ----------
    name
        How it prints.
    shape
        That of its result.
    forward
        Gives the result from the two inputs.
    backward
        Given the inputs and the result's gradient, gives that of the first input, and of the
        second if `both`. Without it, the operation has no gradient.
    """

    def __init__(
        self,
        name: str,
        shape: Shape,
        forward: Callable[..., Any],
        backward: Callable[..., Sequence[Floats]] | None = None,
        both: bool = True,
    ) -> None:
        self.name, self.shape, self.forward, self.backward = name, shape, forward, backward
        self.both = both

    def __str__(self) -> str:
        return self.name

    def make_node(self, *inputs: Any) -> Any:
        floats = [pt.as_tensor(value).astype("float64") for value in inputs]
        return Apply(self, floats, [pt.tensor(dtype="float64", shape=self.shape)])

    def evaluate(self, *inputs: Any) -> Floats:
        """Run the kernel, on copies that it is free to spoil."""
        return np.array(self.forward(*(np.array(x, order="C") for x in inputs)), dtype=float)

    def perform(self, node: Any, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        outputs[0][0] = self.evaluate(*inputs)

    def pullback(self, inputs: Sequence[Any], outputs: Any, cotangents: Sequence[Any]) -> list[Any]:
        def part(k: int) -> Any:
            backward = self.backward
            if backward is None or (k and not self.both):
                return grad_not_implemented(self, k, inputs[k])
            op = KernelOp(f"{self}_gradient", inputs[k].type.shape, lambda *x: backward(*x)[k])
            return op(*inputs, cotangents[0])

        return [part(0), part(1)]


@numba_funcify.register(KernelOp)  # type: ignore[untyped-decorator]
def _for_numba(op: KernelOp, **_: Any) -> Any:
    """Call out to the kernels as they stand, which is far quicker than compiling them in."""
    result, evaluate = numba.types.Array(numba.float64, len(op.shape), "C"), op.evaluate

    def run(*inputs: Any) -> Any:
        with numba.objmode(out=result):
            out = evaluate(*inputs)
        return out

    return numba.njit(run)
