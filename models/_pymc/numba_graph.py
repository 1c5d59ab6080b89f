"""A PyTensor graph as a numba function, whose operations are cached with our own kernels.

Models share most of their operations, so that a second model compiles in a third of the time.
PyTensor's own cache of them is shared with other programs, outlives an upgrade, and raises an
error on a damaged file or a full disk.
"""

from types import FunctionType

import pytensor
from numba.core.dispatcher import Dispatcher
from pytensor.graph import FunctionGraph
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.dispatch import numba_funcify

from .._numba.cache_keys import digest, named_values
from .._numba.disk_cache import DiskCache
from .digest import library_digest


def numba_graph(graph: FunctionGraph, keep: bool = True) -> Dispatcher:
    """Turn a rewritten graph into a function that numba code can call.

    Nothing is read from disk or written to it unless `keep` is on.
    """
    with pytensor.config.change_flags(numba__cache=keep and pytensor.config.numba__cache):
        function = numba_funcify(graph)
    _adopt(function, set())
    return function


def _adopt(value: object, seen: set[FunctionType]) -> None:
    """Give our cache to each function under this one that PyTensor has made and given a key."""
    function = value.py_func if isinstance(value, Dispatcher) else value
    if not isinstance(function, FunctionType) or function in seen:
        return
    seen.add(function)
    if isinstance(value, Dispatcher) and function in CACHED_SRC_FUNCTIONS:
        key = digest(CACHED_SRC_FUNCTIONS[function], library_digest())
        function.scope_key = key  # type: ignore[attr-defined]
        value._cache = DiskCache(function, {})
    for inner in named_values(function):
        _adopt(inner, seen)
