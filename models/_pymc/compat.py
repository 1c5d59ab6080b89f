"""What differs between PyMC 5 and 6, and between their PyTensors."""

from typing import Any

import pymc as pm
from pymc.util import treelist
from pytensor.compile import get_mode
from pytensor.graph.op import Op

DifferentiableOp: Any = Op
if not hasattr(Op, "pullback"):  # PyTensor 2 knows it as L_op
    DifferentiableOp = type("Op", (Op,), {"L_op": lambda self, *args: self.pullback(*args)})


def numba_mode() -> Any:
    """PyTensor's numba backend, less a rewrite for sparse matrices that warns of a missing BLAS."""
    return get_mode("NUMBA").excluding("local_usmm")


class _UnchangedByAdding(treelist):  # type: ignore[misc]
    def __iadd__(self, others: Any) -> Any:
        return list(dict.fromkeys([*self, *others]))


def protect_observed(model: Any) -> None:
    """Keep PyMC 5's posterior predictive from listing the model's observed variables twice.

    It adds them to the model's own list, after which the log density of any model raises.
    """
    if pm.__version__.startswith("5."):
        model.root.observed_RVs.__class__ = _UnchangedByAdding
