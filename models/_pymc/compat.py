"""What differs between the PyTensor of PyMC 5 and that of PyMC 6."""

from typing import Any

from pytensor.compile import get_mode
from pytensor.graph.op import Op

DifferentiableOp: Any = Op
if not hasattr(Op, "pullback"):  # PyTensor 2 knows it as L_op
    DifferentiableOp = type("Op", (Op,), {"L_op": lambda self, *args: self.pullback(*args)})


def numba_mode() -> Any:
    """PyTensor's numba backend, less a rewrite for sparse matrices that warns of a missing BLAS."""
    return get_mode("NUMBA").excluding("local_usmm")
