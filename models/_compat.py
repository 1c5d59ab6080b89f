"""What differs between the PyTensor of PyMC 5 and that of PyMC 6."""

from typing import Any

from pytensor.graph.op import Op

DifferentiableOp: Any = Op
if not hasattr(Op, "pullback"):  # PyTensor 2 knows it as L_op
    DifferentiableOp = type("Op", (Op,), {"L_op": lambda self, *args: self.pullback(*args)})
