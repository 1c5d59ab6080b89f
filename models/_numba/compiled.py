"""How kernels are compiled, and how they reach one another and their data.

A kernel that another one chooses at run time (an error law, a recursion, a whole likelihood) is
called by address and finds its data in a `Table`. Any combination of parts therefore runs
without compiling, without the interpreter lock, and from numba's disk cache.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from ..arrays import Floats, Integers
from .cache_keys import stamped

_Function = TypeVar("_Function", bound=Callable[..., Any])

# The types of a `Routine`'s arguments. `call` checks none, so callers must pass exactly these.
FLOAT = types.float64
INTEGER = types.int64
VECTOR = types.float64[::1]
MATRIX = types.float64[:, ::1]
TABLE = types.int64[::1]

# Not "nnan" or "ninf": NaN marks a gap and -inf an impossible point.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    # Unset, it is inherited from the first caller, and under `lanes.inner` no array is returned.
    "_nrt": True,
}
_SUMMING = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, cached on disk and free of the interpreter lock."""
    return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(stamped(function)))


def summing_kernel(function: _Function) -> _Function:
    """Compile as `kernel`, and let sums be reordered so that they vectorise."""
    return cast(_Function, numba.njit(nogil=True, **_SUMMING)(stamped(function)))


def inlined(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can vectorise."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(stamped(function)))


class Routine:
    """A kernel that returns a float and is called by address. It compiles on first use."""

    def __init__(self, function: Callable[..., float], arguments: Any, summing: bool) -> None:
        options = _SUMMING if summing else _OPTIONS
        function = stamped(function)
        self._compiled = cache(lambda: numba.cfunc(FLOAT(*arguments), **options)(function))

    @property
    def address(self) -> int:
        """What `call` takes."""
        return int(self._compiled().address)


def routine(*arguments: Any, summing: bool = False) -> Callable[[Callable[..., float]], Routine]:
    """Make a `Routine` with these argument types. It cannot raise: return NaN or -inf."""
    return lambda function: Routine(function, arguments, summing)


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by the LLVM instructions that it emits."""
    return cast(Callable[..., Any], intrinsic(definition))


@primitive
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call the `Routine` at an address with a tuple of arguments."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], i) for i in range(len(arguments))]
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in unpacked])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), unpacked)

    return FLOAT(INTEGER, arguments), emit


@primitive
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(INTEGER), emit


class Table:
    """The inputs of a kernel: integers, routines, arrays of up to two axes and other tables.

    The kernel gets `cells` and reads entry k with `integer_at`, `vector_at`, `matrix_at` or
    `integers_at`. The cells hold addresses, so keep the `Table` itself for as long as they are in
    use, and make it anew in each process. Chains share it: kernels must not write to it.
    """

    def __init__(self, *entries: "int | Routine | NDArray[Any] | Table") -> None:
        self._kept: list[object] = list(entries)
        self.cells: Integers = np.array([self._describe(e) for e in entries], np.int64).ravel()

    def _describe(self, entry: "int | Routine | NDArray[Any] | Table") -> tuple[int, int, int]:
        if isinstance(entry, Routine):
            return entry.address, 0, 0
        if isinstance(entry, Table):
            entry = entry.cells
        if not isinstance(entry, np.ndarray):
            return int(entry), 0, 0
        array = np.ascontiguousarray(entry, np.float64 if entry.dtype.kind == "f" else np.int64)
        self._kept.append(array)
        return array.ctypes.data, len(array), array.shape[1] if array.ndim == 2 else 1

    def __reduce__(self) -> str:
        raise TypeError("A Table holds addresses in this process, and cannot be pickled.")


@inlined
def integer_at(table: Integers, k: int) -> int:
    """Read an integer, or the address of a routine."""
    return table[3 * k]


@inlined
def vector_at(table: Integers, k: int) -> Floats:
    """Read an array of floats, flat."""
    size = table[3 * k + 1] * table[3 * k + 2]
    return numba.carray(_pointer(table[3 * k]), size, np.float64)


@inlined
def matrix_at(table: Integers, k: int) -> Floats:
    """Read a matrix of floats."""
    shape = (table[3 * k + 1], table[3 * k + 2])
    return numba.carray(_pointer(table[3 * k]), shape, np.float64)


@inlined
def integers_at(table: Integers, k: int) -> Integers:
    """Read an array of integers, flat, or the cells of a nested table."""
    size = table[3 * k + 1] * table[3 * k + 2]
    return numba.carray(_pointer(table[3 * k]), size, np.int64)
