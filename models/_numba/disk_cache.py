"""Keep the compiled code of our own functions on disk.

Each function has one file for each signature, named by its key and moved into place when whole.
There is no index to keep in step, and so no lock. Other users of numba are not affected.
"""

import os
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba import types
from numba.core import caching, sigutils
from numba.core.registry import cpu_target

from . import compilers
from .cache_faults import cache_folder
from .cache_keys import digest, file_digest, function_key

_VERSION = file_digest(__file__), compilers.VERSION


class FunctionKey:
    """A function's key. It is taken on first use, when all that the function names exists."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        self.function = function
        self._options = dict(options)

    @cached_property
    def value(self) -> str | None:
        """The digest, or None if the function must not be kept."""
        key = function_key(self.function, self._options)
        # The name goes into the machine code, where two functions must not share it.
        self.function.__qualname__ = f"{self.function.__name__}_{key}"
        return key

    def confirm(self) -> None:
        """Give the key up if a global has changed since it was taken."""
        if self.value != function_key(self.function, self._options):
            self.value = None


class DiskCache(caching.NullCache):  # type: ignore[misc]
    """One function's cache. What it cannot load is compiled, and what it cannot save still runs."""

    def __init__(self, key: FunctionKey, compiler: type[compilers.SelfContainedCompiler]) -> None:
        self.key = key
        self._compiler = compiler

    def file(self, signature: Any) -> Path | None:
        """Where the code for a signature is kept, or None if it must not be kept."""
        arguments, result = sigutils.normalize_signature(signature)
        if self.key.value is None or any(isinstance(kind, types.Callable) for kind in arguments):
            return None
        processor = cpu_target.target_context.codegen().magic_tuple()
        settings = numba.config.BOUNDSCHECK, repr(numba.config.OPT), self._compiler.__name__
        kinds = [_type_name(kind) for kind in (*arguments, result)]
        name = digest(self.key.value, kinds, processor, settings, _VERSION)
        label = self.key.function.__name__.strip("<>")[:40]
        return cache_folder(numba.config.CACHE_DIR) / f"{label}-{name}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self.file(signature)
        if file is None:
            return None
        try:
            compiled = self._compiler.from_bytes(file.read_bytes(), context)
        except Exception:  # the file is missing, or is a damaged pickle, which can raise anything
            return None
        arguments, _ = sigutils.normalize_signature(signature)
        return compiled if compiled.signature.args == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        self.key.confirm()
        file = self.file(signature)
        if file is None or compiled.lifted or compiled.library.has_dynamic_globals:
            return
        unfinished = file.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(self._compiler.to_bytes(compiled))
            os.replace(unfinished, file)
        except OSError as error:
            if not os.path.exists(file):  # on Windows, another process may be reading its own
                _warn_once(error.strerror)
        finally:
            with suppress(OSError):
                unfinished.unlink()


def _type_name(kind: Any) -> str:
    """numba's name for a type, with the fields of named tuples, which that name leaves out."""
    if not isinstance(kind, types.BaseTuple):
        return str(kind)
    return f"{kind}{getattr(kind, 'fields', '')}{[_type_name(member) for member in kind]}"


@cache
def _warn_once(reason: str | None) -> None:
    warnings.warn(
        f"Compiled code cannot be kept on disk ({reason}), so the next process will compile it "
        "again. NUMBA_CACHE_DIR names another folder.",
        RuntimeWarning,
        stacklevel=2,
    )
