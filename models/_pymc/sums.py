"""Sums and running sums over a matrix as kernels, for the graphs that the samplers compile.

PyTensor's own serve any layout in memory, for which they compile a sort or a transpose: five
seconds of a first fit, each.
"""

from typing import Any

import numpy as np
from pytensor.compile import optdb
from pytensor.graph import node_rewriter
from pytensor.graph.rewriting.basic import in2out
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum

from .._numba.cache_keys import file_digest
from .._numba.compiled import summing_kernel
from ..arrays import Matrix, Vector
from .ops import Operation, with_shape

REWRITE = "posterisk_matrix_sums"
VERSION = file_digest(__file__)


@Operation
@summing_kernel
def matrix_sums(x: Matrix, axis: int) -> Vector:
    """Sum along an axis."""
    sums = np.zeros(x.shape[1 - axis])
    for i in range(len(x)):
        if axis:
            total = 0.0
            for j in range(x.shape[1]):
                total += x[i, j]
            sums[i] = total
        else:
            for j in range(x.shape[1]):
                sums[j] += x[i, j]
    return sums


@Operation
@summing_kernel
def running_sums(x: Matrix) -> Matrix:
    """The cumulative sum along each row."""
    sums = np.empty(x.shape)
    for i in range(len(x)):
        total = 0.0
        for j in range(x.shape[1]):
            total += x[i, j]
            sums[i, j] = total
    return sums


ROUTINES = matrix_sums, running_sums


@node_rewriter([CumOp])  # type: ignore[untyped-decorator]
def _running_by_kernel(_: Any, node: Any) -> Any:
    (x,) = node.inputs
    (old,) = node.outputs
    if (node.op.mode, x.ndim, x.dtype) != ("add", 2, "float64") or node.op.axis not in (1, -1):
        return None
    return [with_shape(running_sums(x), old.type.shape)]


@node_rewriter([Sum])  # type: ignore[untyped-decorator]
def _by_kernel(_: Any, node: Any) -> Any:
    (x,) = node.inputs
    (old,) = node.outputs
    if x.ndim != 2 or old.ndim > 1 or {x.dtype, old.dtype} != {"float64"}:
        return None
    if old.ndim == 0:
        return [matrix_sums(x, 1).sum()]
    return [with_shape(matrix_sums(x, node.op.axis[0]), old.type.shape)]


# After the rewrites that simplify sums. No mode has it unless it asks by name.
optdb.register(REWRITE, in2out(_by_kernel, _running_by_kernel), position=2.5)
