"""A PyTensor graph as a numba function, whose operations are cached with our own kernels.

Models share most of their operations, so that a second model compiles in a third of the time.
PyTensor's own cache of them is shared with other programs, outlives an upgrade, and raises an
error on a damaged file or a full disk.
"""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import CellType, FunctionType
from typing import Any

import numba
import pytensor
from numba.core.dispatcher import Dispatcher
from numba.core.registry import cpu_target
from numba.extending import typeof_impl
from pytensor.graph import FunctionGraph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.dispatch import numba_funcify

from .._numba.cache_keys import digest, file_digest, global_names
from .._numba.compiled import Callee
from .._numba.disk_cache import FunctionKey
from .digest import library_digest

VERSION = file_digest(__file__)
# Compiled operations, by key and then by the types of their arguments, as they are on disk.
_LOADED: dict[str, dict[Any, Any]] = {}


@dataclass(eq=False)
class LazyGraph:
    """Stands for a graph in numba code. It is made only if that code is not in the cache.

    Nothing is read from disk or written to it unless `keep` is on.
    """

    rewritten: Callable[[], FunctionGraph]
    keep: bool = True

    @cached_property
    def function(self) -> Callee:
        """The graph as a function of its inputs, which returns the tuple of its outputs."""
        graph = self.rewritten()
        with pytensor.config.change_flags(numba__cache=self.keep and pytensor.config.numba__cache):
            made = numba_funcify(graph)
        return _adopted(made, {})


@typeof_impl.register(LazyGraph)  # type: ignore[untyped-decorator]
def _type_of_graph(graph: LazyGraph, _: object) -> Any:
    return numba.typeof(graph.function)


def _adopted(value: Any, done: dict[object, Any]) -> Any:
    """Give a `Callee` for a function that PyTensor has written, and put one for each under it."""
    if isinstance(value, Callee) or not isinstance(value, Dispatcher | FunctionType):
        return value
    if value in done:
        return done[value]
    done[value] = value
    function = value.py_func if isinstance(value, Dispatcher) else value
    for name in global_names(function):
        inner = _adopted(function.__globals__[name], done)
        if _is_generated(function):  # a library's own module is left as it is
            function.__globals__[name] = inner
    for cell in function.__closure__ or ():
        if cell != CellType():  # a variable that was never set has an empty cell
            cell.cell_contents = _adopted(cell.cell_contents, done)
    if not isinstance(value, Dispatcher):
        for implementation in _overloads(function):
            _adopted(implementation, done)
    elif function in CACHED_SRC_FUNCTIONS:
        done[value] = _operation(value)
    elif _is_generated(function):
        done[value] = _as_callee(value)
    return done[value]


def _overloads(function: FunctionType) -> list[FunctionType]:
    """The functions from which numba takes its own version of a Python function."""
    context = cpu_target.typing_context
    context.refresh()
    templates = getattr(context._lookup_global(function), "templates", ())
    return [each._overload_func for each in templates if hasattr(each, "_overload_func")]


def _is_generated(function: FunctionType) -> bool:
    module = sys.modules.get(function.__module__)
    return function.__globals__ is not getattr(module, "__dict__", None)


def _operation(keyed: Dispatcher) -> Callee:
    """Our form of an operation, which is kept in our cache under PyTensor's key."""
    function = keyed.py_func
    function.scope_key = digest(CACHED_SRC_FUNCTIONS[function], library_digest(), VERSION)
    key = FunctionKey(function, {})
    # PyTensor wraps an operation only to give it the key, and the wrapper need not be compiled.
    inner = function.__globals__.get("jitable_func")
    bare = isinstance(inner, Dispatcher) and inner.py_func.__module__ in sys.modules
    callee = _as_callee(inner if bare else keyed, key)
    if key.value:
        callee.overloads = _LOADED.setdefault(key.value, {})
    return callee


def _as_callee(made: Dispatcher, key: FunctionKey | None = None) -> Callee:
    # numba would copy the source of a function that is marked for inlining, and bypass the cache.
    options = {name: value for name, value in made.targetoptions.items() if name != "inline"}
    return Callee(made.py_func, options, key)
