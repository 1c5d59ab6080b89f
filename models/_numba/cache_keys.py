"""Digests of all that goes into a compiled function, or None where that cannot be told.

numba compiles in the constants and the functions that a kernel names, wherever they were defined,
but checks its cache against the kernel's own file alone. The digests here are of the objects in
memory, so they are right for a notebook's cell, and after the files on disk have been replaced.
"""

import dis
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import NoReturn, TypeAlias

import llvmlite
import numba
import numpy as np

# What these define is known by its name, so every digest includes the versions that it rests on.
_LIBRARIES = {"builtins", "cmath", "math", "operator", "_operator", "numba", "numpy"}
_LIBRARIES |= {"pymc", "pytensor"}
_VERSIONS = sys.version, numba.__version__, llvmlite.__version__, np.__version__
_LITERALS = (type(None), type(Ellipsis), bool, int, float, complex, str, bytes)
_LOAD_GLOBAL = dis.opmap["LOAD_GLOBAL"]

Describer: TypeAlias = Callable[[object], str]


class Uncertain(Exception):
    """A value might change what is computed, in a way that its description would not show."""


def refuse(value: object) -> NoReturn:
    """Give up on a value of an unknown kind."""
    raise Uncertain(type(value).__name__)


def digest(*parts: object) -> str:
    """Hash some texts and numbers."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def file_digest(file: str) -> str:
    """Hash a source file. Call this while the file is imported, since it may be replaced later."""
    try:
        return digest(Path(file).read_bytes())
    except OSError:  # in an archive or a frozen application, which are replaced as a whole
        return digest(sys.modules["posterisk"].__version__)


def is_from_library(value: object) -> bool:
    """Whether a class or a function is the one that a known library has under that name."""
    module = getattr(value, "__module__", None) or ""
    if module.partition(".")[0] not in _LIBRARIES:
        return False
    return getattr(sys.modules.get(module), getattr(value, "__name__", ""), None) is value


def describe(value: object, otherwise: Describer = refuse) -> str:
    """Write a value so that no other reads the same. `otherwise` takes the unknown kinds."""
    if type(value) in _LITERALS:
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = hashlib.sha256(value.tobytes()).hexdigest()
        return f"{type(value).__name__}({value.dtype}, {value.shape}, {content})"
    if isinstance(value, tuple | list):
        items = [describe(item, otherwise) for item in value]
        return f"{describe(type(value), otherwise)}({', '.join(items)})"
    if isinstance(value, set | frozenset):
        return f"set({', '.join(sorted(describe(item, otherwise) for item in value))})"
    if isinstance(value, Mapping):
        return f"dict({describe(list(value.items()), otherwise)})"
    if isinstance(value, slice):
        return f"slice({describe((value.start, value.stop, value.step), otherwise)})"
    if isinstance(value, CodeType):
        arguments = value.co_argcount, value.co_kwonlyargcount, value.co_flags, value.co_varnames
        body = value.co_code, value.co_exceptiontable, value.co_names, value.co_freevars
        return digest(arguments, body, describe(value.co_consts))
    if isinstance(value, ModuleType):
        return value.__name__ if _is_library(value) else otherwise(value)
    if isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        defaults = describe(getattr(value, "_field_defaults", {}), otherwise)
        return f"{value.__module__}.{value.__name__}{value._fields}{defaults}"
    if isinstance(value, np.dtype | numba.types.Number):
        return f"{type(value).__name__}({value})"
    name = getattr(value, "__name__", "")
    if isinstance(value, np.ufunc) and getattr(np, name, None) is value:
        return f"numpy.{name}"
    if hasattr(value, "posterisk_key"):  # a kernel, a routine or a primitive
        return value.posterisk_key or otherwise(value)
    if callable(value) and is_from_library(value):
        return f"{value.__module__}.{name}"
    return otherwise(value)


def global_names(function: FunctionType) -> list[str]:
    """The names of the globals that a function reads, without the builtins."""
    names = {name for code in _codes(function.__code__) for name in _global_names(code)}
    return sorted(name for name in names if name in function.__globals__)


def named_values(function: FunctionType) -> list[object]:
    """The present values of the globals that a function reads, and of those that it closes over."""
    values = [function.__globals__[name] for name in global_names(function)]
    return values + [cell.cell_contents for cell in function.__closure__ or ()]


def describe_function(function: FunctionType, otherwise: Describer = refuse) -> str:
    """Write a function's code, with the present value of everything outside that it names."""
    attributes = sorted({name for code in _codes(function.__code__) for name in code.co_names})
    named = [_opened(value, attributes) for value in named_values(function)]
    parts = function.__code__, function.__defaults__, function.__kwdefaults__, named
    return f"{function.__module__}.{function.__name__} {describe(parts, otherwise)}"


def function_key(function: FunctionType, options: Mapping[str, object]) -> str | None:
    """The key of a function that numba compiles with these options, if it can be certain.

    Generated code has a `scope_key`, by which its maker vouches for what cannot be described.
    """
    vouched = getattr(function, "scope_key", "")
    if vouched is None:
        return None

    def otherwise(value: object) -> str:
        return vouched if vouched and not hasattr(value, "posterisk_key") else refuse(value)

    try:
        return digest(describe_function(function, otherwise), describe(options), vouched, _VERSIONS)
    except (Uncertain, RecursionError):
        return None


def _is_library(module: ModuleType) -> bool:
    return module.__name__.partition(".")[0] in _LIBRARIES


def _codes(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _global_names(code: CodeType) -> Iterator[str]:
    """The globals that code reads. `dis.get_instructions` would slow every start."""
    high_bits = 0
    for operation, argument in zip(code.co_code[::2], code.co_code[1::2], strict=True):
        if operation == _LOAD_GLOBAL:
            yield code.co_names[(high_bits | argument) >> 1]
        high_bits = (high_bits | argument) << 8 if operation == dis.EXTENDED_ARG else 0


def _opened(value: object, attributes: list[str]) -> object:
    """Replace a module that is no library's by those of its attributes that the code names."""
    if not isinstance(value, ModuleType) or _is_library(value):
        return value
    return {
        name: _opened(getattr(value, name), [other for other in attributes if other != name])
        for name in attributes
        if hasattr(value, name)
    }
