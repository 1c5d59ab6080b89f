"""A SIMD vector of eight floats, for kernels that process eight days or paths at once.

The compiler does not vectorise the short triangular loops of a Cholesky factorisation, and would
keep no sum in a register if it did. `Lanes` add, subtract, multiply and divide with one another
and with numbers, in whatever vector instructions the processor has. Positions count floats from
the start of a contiguous array, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from ..arrays import Floats
from .compiled import FLOAT, INTEGER, SUMMING, Kernel, kernel, primitive

WIDTH = 8
Lanes: TypeAlias = Any
_Function = TypeVar("_Function", bound=Callable[..., Any])
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


def inner(*, inline: bool = False, summing: bool = False) -> Callable[[_Function], _Function]:
    """Compile a function that only kernels call, and that neither allocates nor returns an array.

    Reference counting is off, because in a loop over days it costs more than the arithmetic.
    """
    options = {
        "_nrt": False,
        "forceinline": inline,
        "fastmath": SUMMING if summing else {"contract"},
    }
    return lambda function: Kernel(function, options)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
    return vector


def _parts(builder: Any, vector: Any) -> list[Any]:
    return [builder.extract_element(vector, ir.IntType(32)(lane)) for lane in range(WIDTH)]


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        return _LANES if _LANES in (left, right) else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            x
            if kind == _LANES
            else _vector(builder, [context.cast(builder, x, kind, FLOAT)] * WIDTH)
            for x, kind in zip(values, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*operands, flags=("contract",))

    type_callable(operation)(lambda _: typer)
    for kinds in ((_LANES, _LANES), (_LANES, types.Number), (types.Number, _LANES)):
        lower_builtin(operation, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(array.data, [values[1]])


def _strided(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    first = _pointer(context, builder, signature, values)
    stride = values[2]
    return [builder.gep(first, [builder.mul(stride, stride.type(k))]) for k in range(WIDTH)]


@primitive
def load(_: Any, array: Any, at: Any) -> Any:
    """Read eight consecutive floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _pointer(context, builder, signature, values)
        return builder.load(builder.bitcast(first, _VECTOR.as_pointer()), align=8)

    return _LANES(array, INTEGER), emit


@primitive
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write eight consecutive floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        first = _pointer(context, builder, signature, values)
        builder.store(values[2], builder.bitcast(first, _VECTOR.as_pointer()), align=8)

    return types.none(array, INTEGER, _LANES), emit


@primitive
def gather(_: Any, array: Any, at: Any, stride: Any) -> Any:
    """Read floats that lie `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _strided(context, builder, signature, values)
        return _vector(builder, [builder.load(place) for place in places])

    return _LANES(array, INTEGER, INTEGER), emit


@primitive
def scatter(_: Any, array: Any, at: Any, stride: Any, lanes: Any) -> Any:
    """Write floats `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        places = _strided(context, builder, signature, values)
        for part, place in zip(_parts(builder, values[3]), places, strict=True):
            builder.store(part, place)

    return types.none(array, INTEGER, INTEGER, _LANES), emit


@primitive
def spread(_: Any, number: Any) -> Any:
    """Put one number in every lane."""
    return _LANES(FLOAT), lambda _c, builder, _s, values: _vector(builder, [values[0]] * WIDTH)


@primitive
def repeat(_: Any, array: Any, at: Any) -> Any:
    """Read one float into every lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(_pointer(context, builder, signature, values))
        return _vector(builder, [value] * WIDTH)

    return _LANES(array, INTEGER), emit


@primitive
def total(_: Any, lanes: Any) -> Any:
    """Sum the lanes pairwise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = _parts(builder, values[0])
        while half := len(parts) // 2:
            parts = [builder.fadd(parts[k], parts[half + k]) for k in range(half)]
        return parts[0]

    return FLOAT(_LANES), emit


@primitive
def root(_: Any, lanes: Any) -> Any:
    """Take the square root of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        name = f"llvm.sqrt.v{WIDTH}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)

    return _LANES(_LANES), emit


@primitive
def negative_part(_: Any, lanes: Any) -> Any:
    """Take min(x, 0) of each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zero = ir.Constant(_VECTOR, [0.0] * WIDTH)
        return builder.select(builder.fcmp_ordered("<", values[0], zero), values[0], zero)

    return _LANES(_LANES), emit


@inner(inline=True)
def padded(count: int) -> int:
    """Round up to a multiple of `WIDTH`."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@kernel
def uninitialised(size: int) -> Floats:
    """Allocate floats that start on a cache line, so that no `load` straddles two."""
    array = np.empty(size + WIDTH)
    skip = -(np.int64(array.ctypes.data) // 8) % WIDTH
    return array[skip : skip + size]


@kernel
def aligned(size: int) -> Floats:
    """Allocate zeros in the same way."""
    array = uninitialised(size)
    for k in range(size):
        array[k] = 0.0
    return array
