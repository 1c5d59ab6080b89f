"""How kernels are compiled, and how one calls another that is chosen at run time.

numba compiles a function into each of its callers again. A large kernel, or one of many (an error
law, a copula), is therefore a `Routine`: it is compiled once, and called by its address.
"""

import ctypes
import hashlib
import sys
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .cache_faults import outlive_cache_faults
from .cache_keys import with_source_digest

outlive_cache_faults()

_Function = TypeVar("_Function", bound=Callable[..., Any])
FLOAT, INTEGER = types.float64, types.int64

# Not "nnan" or "ninf": NaN marks a gap and -inf an impossible point.
_OPTIONS: dict[str, Any] = {
    "cache": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    # Unset, it is inherited from the first caller, and under `lanes.inner` no array is returned.
    "_nrt": True,
}
_SUMMING = _OPTIONS | {"fastmath": {"contract", "reassoc", "nsz"}}
_SLOTS: dict[str, ctypes.c_void_p] = {}


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, cached on disk and free of the interpreter lock."""
    return cast(_Function, numba.njit(nogil=True, **_OPTIONS)(with_source_digest(function)))


def summing_kernel(function: _Function) -> _Function:
    """Compile as `kernel` does, and let sums be reordered so that they vectorise."""
    return cast(_Function, numba.njit(nogil=True, **_SUMMING)(with_source_digest(function)))


def inlined(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can vectorise."""
    return cast(_Function, numba.njit(forceinline=True, **_OPTIONS)(with_source_digest(function)))


@cache
def members(annotation: Any) -> tuple[Any, ...]:
    """The annotations of a tuple's or a named tuple's members; none for anything else."""
    if hasattr(annotation, "_fields"):
        return tuple(get_type_hints(annotation, include_extras=True).values())
    return get_args(annotation) if get_origin(annotation) is tuple else ()


def numba_type(annotation: Any) -> Any:
    """The type that an annotation stands for: a number, a C array, or a tuple of those."""
    if parts := [numba_type(member) for member in members(annotation)]:
        named = annotation if hasattr(annotation, "_fields") else None
        return types.BaseTuple.from_types(parts, named)
    if get_origin(annotation) is Annotated:
        return types.Array(FLOAT, get_args(annotation)[1], "C")
    return {float: FLOAT, int: INTEGER, type(None): types.none}.get(annotation, INTEGER[::1])


class External:
    """A compiled function at an address, which cached code reads from a slot that it finds by name.

    A caller can thus be compiled before the function is, or at the same time in another process.
    """

    def __init__(self, symbol: str, address: int = 0) -> None:
        self.symbol, self._address = symbol, address

    def __index__(self) -> int:
        return self._address

    def declare(self) -> str:
        """Make the slot known to numba's compiler, and give its name. It may still be empty."""
        slot = _SLOTS.setdefault(self.symbol, ctypes.c_void_p())
        binding.add_symbol(self.symbol, ctypes.addressof(slot))
        return self.symbol

    def link(self) -> None:
        """Fill the slot, so that the callers can run."""
        _SLOTS[self.declare()].value = int(self)

    def emit_address(self, builder: Any) -> Any:
        """Read the slot, in the code that an LLVM builder is writing."""
        slot = builder.module.globals.get(self.symbol)
        return builder.load(slot or ir.GlobalVariable(builder.module, ir.IntType(64), self.symbol))

    def __repr__(self) -> str:
        return self.symbol


class Routine(External):
    """A kernel whose annotations fix its types, so that it can be called by address.

    Such a call cannot raise an exception, so a routine returns NaN or -inf instead.
    """

    def __init__(self, compiled: Any) -> None:
        function = compiled.py_func
        *self.arguments, self.result = get_type_hints(function, include_extras=True).values()
        self.signature = numba_type(self.result)(*map(numba_type, self.arguments))
        self.compiled, self.name, self.__module__ = compiled, function.__name__, function.__module__
        code = hashlib.sha256(function.__code__.co_code + str(self.signature).encode())
        super().__init__(f"{self.__module__}.{self.name}.{code.hexdigest()[:16]}")

    @cached_property
    def _wrapper(self) -> Any:
        self.compiled.compile(self.signature)
        return types.CompileResultWAP(self.compiled.get_compile_result(self.signature))

    def __index__(self) -> int:
        return int(self._wrapper.__wrapper_address__())

    def is_cached(self) -> bool:
        """Whether it has been compiled, here or by an earlier process."""
        python = "py{}{}".format(*sys.version_info)
        files = f"*.{self.compiled.py_func.__qualname__}-*.{python}*.nbc"
        return bool(self.compiled.signatures) or any(
            Path(self.compiled.stats.cache_path).glob(files)
        )

    def __reduce__(self) -> Any:
        return _find, (self.__module__, self.name)


def _find(module: str, name: str) -> Any:
    __import__(module)
    return getattr(sys.modules[module], name)


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by the LLVM instructions that it emits."""
    return cast(Callable[..., Any], intrinsic(definition))


@primitive
def call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a routine that returns a float. Nothing checks that the arguments have its types."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = cgutils.unpack_tuple(builder, values[1], len(arguments))
        function = ir.FunctionType(ir.DoubleType(), [value.type for value in unpacked])
        return builder.call(builder.inttoptr(values[0], function.as_pointer()), unpacked)

    return FLOAT(INTEGER, arguments), emit


@primitive
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(INTEGER), emit


@kernel
def floats_at(address: int, shape: Any) -> Any:
    """The array of floats that begins at an address."""
    return numba.carray(_pointer(address), shape, np.float64)


@inlined
def integers_at(address: int, length: int) -> Any:
    """The vector of integers that begins at an address."""
    return numba.carray(_pointer(address), length, np.int64)


@inlined
def row(array: Any, k: int) -> Any:
    """Entry k along the first axis, where an axis of length 1 serves every k."""
    return array[k % len(array)]
