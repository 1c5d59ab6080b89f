"""How kernels are compiled, and how one calls another that is chosen at run time.

numba compiles a function into each of its callers again. A large kernel, or one of many (an error
law, a copula), is therefore a `Routine`: it is compiled once, and called by its address.
"""

import ctypes
import pickle
import sys
import uuid
from collections.abc import Callable, Mapping
from functools import cache, cached_property
from importlib import import_module
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin, get_type_hints

import cloudpickle
import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from .cache_keys import digest, file_digest
from .compilers import CalleeCompiler, SelfContainedCompiler
from .disk_cache import DiskCache, FunctionKey

_Function = TypeVar("_Function", bound=Callable[..., Any])
FLOAT = types.float64
INTEGER = types.int64

# An option that is left unset is inherited from whichever caller happens to be compiled first.
_OPTIONS: dict[str, object] = {
    "nopython": True,
    "error_model": "numpy",
    "fastmath": {"contract"},  # not "nnan" or "ninf": NaN marks a gap and -inf an impossible point
    "forceinline": False,
    "_nrt": True,
}
SUMMING = {"contract", "reassoc", "nsz"}
_SLOTS: dict[str, ctypes.c_void_p] = {}


class Callee(CPUDispatcher):  # type: ignore[misc]
    """A function that only compiled code can call. It is kept on disk if it has a key."""

    def __init__(
        self, function: Any, options: Mapping[str, object], key: FunctionKey | None = None
    ) -> None:
        super().__init__(function, {}, dict(options), CalleeCompiler)
        if key:
            self._cache = DiskCache(key, CalleeCompiler)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that numba compiles on first use. It is kept on disk."""

    def __init__(self, function: Any, options: Mapping[str, object]) -> None:
        settings = _OPTIONS | dict(options)
        super().__init__(function, {}, settings, SelfContainedCompiler)
        self._made_from = function, options
        self.disk = DiskCache(FunctionKey(function, settings), SelfContainedCompiler)
        self._cache = self.disk

    @cached_property
    def callee(self) -> Callee:
        """The form in which other kernels call it."""
        return Callee(self.py_func, self.targetoptions, self.disk.key)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)

    @property
    def posterisk_key(self) -> str | None:
        """A digest of all that is compiled into it, or None if that cannot be told."""
        return self.disk.key.value

    def __reduce__(self) -> Any:
        return _by_name(self, self.__name__) or _by_value(Kernel, self._made_from)


def kernel(function: _Function) -> _Function:
    """Compile a function on first use, cached on disk and free of the interpreter lock."""
    return cast(_Function, Kernel(function, {"nogil": True}))


def summing_kernel(function: _Function) -> _Function:
    """Compile as `kernel` does, and let sums be reordered so that they vectorise."""
    return cast(_Function, Kernel(function, {"nogil": True, "fastmath": SUMMING}))


def inlined(function: _Function) -> _Function:
    """Compile a small function into its callers, so that their loops can vectorise."""
    return cast(_Function, Kernel(function, {"forceinline": True}))


def callback(function: Any, signature: Any) -> Any:
    """Compile a C function now, or load it from disk. The result has its `address`."""
    compiled = CFunc(
        function, (signature.args, signature.return_type), {}, {}, SelfContainedCompiler
    )
    compiled._cache = DiskCache(FunctionKey(function, {"callback": True}), SelfContainedCompiler)
    compiled.compile()
    return compiled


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
        self.symbol = symbol
        self._address = address

    @property
    def posterisk_key(self) -> str | None:
        """What stands for it in the keys of its callers, or None if they must not be cached."""
        return self.symbol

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
        self.compiled = compiled
        self.name = function.__name__
        self.__module__ = function.__module__

    @cached_property
    def symbol(self) -> str:  # type: ignore[override]
        """The name of its slot, which it shares only with routines that compute the same."""
        key = getattr(self.compiled, "posterisk_key", None) or uuid.uuid4().hex
        return f"posterisk.{self.name}.{digest(key, str(self.signature))}"

    @property
    def posterisk_key(self) -> str | None:
        return self.symbol if getattr(self.compiled, "posterisk_key", None) else None

    @cached_property
    def _wrapper(self) -> Any:
        self.compiled.compile(self.signature)
        return types.CompileResultWAP(self.compiled.get_compile_result(self.signature))

    def __index__(self) -> int:
        return int(self._wrapper.__wrapper_address__())

    def is_cached(self) -> bool:
        """Whether it has been compiled, here or by an earlier process."""
        if self.signature.args in self.compiled.overloads:
            return True
        file = self.compiled.disk.file(self.signature)
        return file is not None and file.exists()

    def __reduce__(self) -> Any:
        if found := _by_name(self, self.name):
            return found
        return type(self), (self.compiled,), {"backward": getattr(self, "backward", None)}


def _by_name(value: object, name: str) -> Any:
    """How to pickle what a module has under its own name. Other processes lack our __main__."""
    module = value.__module__
    if module != "__main__" and getattr(sys.modules.get(module), name, None) is value:
        return _find, (module, name)
    return None


def _find(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def _by_value(kind: type, arguments: tuple[object, ...]) -> Any:
    """How to pickle a call whose arguments include code, which plain pickle cannot take."""
    return _remake, (kind, cloudpickle.dumps(arguments))


def _remake(kind: type, arguments: bytes) -> Any:
    return kind(*pickle.loads(arguments))


def primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation by the LLVM instructions that it emits."""
    defined = intrinsic(definition)
    if definition.__module__.startswith("posterisk."):  # ours rest on their own file alone
        source = file_digest(definition.__code__.co_filename)
        defined.posterisk_key = digest(definition.__qualname__, source)
    return cast(Callable[..., Any], defined)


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
