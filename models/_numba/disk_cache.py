"""Keep the machine code of our own functions on disk, and have it round as it did when it was new.

Each function has one file for each signature, named by its key and moved into place when whole.
There is no index to keep in step, and so no lock. Other users of numba are not affected.
"""

import os
import pickle
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite.binding import Linkage
from numba import types
from numba.core import caching, codegen, compiler, serialize, sigutils
from numba.core.registry import cpu_target

from .cache_faults import cache_folder
from .cache_keys import digest, file_digest, function_key

_VERSION = file_digest(__file__)


class _SelfContainedLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Machine code that calls its own copies of other functions.

    numba copies each callee into its caller and optimises it again there, which may reorder its
    sums. It marks the copy as weak, so the callee's first version runs instead if the process has
    it. A process that compiled the caller has it, and one that loaded the caller does not: one
    seed would then give two results.
    """

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # kept for callers, in which the copies may still be merged
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal
        super()._finalize_final_module()


class SelfContainedCompiler(compiler.Compiler):  # type: ignore[misc]
    """numba's compiler, writing into a library that no other code in the process can alter."""

    def compile_extra(self, function: FunctionType) -> Any:
        generator = self.state.targetctx.codegen()
        self.state.library = _SelfContainedLibrary(generator, function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


class DiskCache(caching.NullCache):  # type: ignore[misc]
    """One function's cache. What it cannot load is compiled, and what it cannot save still runs."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        self._function = function
        self._options = dict(options)

    @cached_property
    def key(self) -> str | None:
        """The function's key. It is taken on first use, when all that the function names exists."""
        key = function_key(self._function, self._options)
        # The name goes into the machine code, where two functions must not share it.
        self._function.__qualname__ = f"{self._function.__name__}_{key}"
        return key

    def file(self, signature: Any) -> Path | None:
        """Where the code for a signature is kept, or None if it must not be kept."""
        arguments, result = sigutils.normalize_signature(signature)
        if self.key is None or any(isinstance(kind, types.Callable) for kind in arguments):
            return None
        processor = cpu_target.target_context.codegen().magic_tuple()
        settings = numba.config.BOUNDSCHECK, repr(numba.config.OPT)
        kinds = [_type_name(kind) for kind in (*arguments, result)]
        name = digest(self.key, kinds, processor, settings, _VERSION)
        label = self._function.__name__.strip("<>")[:40]
        return cache_folder(numba.config.CACHE_DIR) / f"{label}-{name}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        file = self.file(signature)
        if file is None:
            return None
        try:
            compiled = compiler.CompileResult._rebuild(context, *pickle.loads(file.read_bytes()))
        except Exception:  # the file is missing, or is a damaged pickle, which can raise anything
            return None
        arguments, _ = sigutils.normalize_signature(signature)
        return compiled if compiled.signature.args == tuple(arguments) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self.key != function_key(self._function, self._options):
            self.key = None  # a global has changed since the key was taken
        file = self.file(signature)
        if file is None or compiled.lifted or compiled.library.has_dynamic_globals:
            return
        unfinished = file.with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            unfinished.write_bytes(serialize.dumps(compiled._reduce()))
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
