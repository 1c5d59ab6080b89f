"""Go on where the disk caches of numba and PyTensor cannot be written, or are cut off.

Importing this loads neither library, as their folders must be settled first.
"""

import os
import re
import shutil
import struct
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

_STILL_LINKING = 60  # seconds for which another process may be writing a module


def _writable(folder: Path) -> bool:
    """Whether a folder can be written to, or made."""
    nearest = next((each for each in (folder, *folder.parents) if os.path.exists(each)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.R_OK | os.W_OK | os.X_OK)


@cache
def _spare_folder() -> Path:
    """A temporary folder that later processes find again. It holds code, so it must be private."""
    user = os.getuid() if os.name == "posix" else 0  # Windows has a temporary folder for each
    folder = Path(tempfile.gettempdir(), f"posterisk-cache-{user}")
    with suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if os.name != "posix" or (found.st_uid, found.st_mode) == (user, 0o40700):
            return folder
    return Path(tempfile.mkdtemp(prefix="posterisk-cache-"))


def _pytensor_folder() -> Path | None:
    """Where PyTensor will keep its cache, unless its own settings decide that in another way."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    if chosen := re.findall(r"base_compiledir\s*=\s*['\"]?([^,'\"]+)", flags):
        return Path(os.path.expanduser(chosen[-1].strip()))
    for file in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            flags += Path(os.path.expanduser(file)).read_text("utf-8", "replace")
    if re.search(r"compiledir\s*[=:]", flags):
        return None
    if sys.platform == "win32" and "LOCALAPPDATA" in os.environ:
        return Path(os.environ["LOCALAPPDATA"], "PyTensor")
    return Path(os.path.expanduser("~/.pytensor"))


def avoid_unwritable_folders() -> None:
    """Send elsewhere the caches without which PyTensor and ArviZ cannot even be imported."""
    base = _pytensor_folder()
    if base and not (_writable(base) and all(map(_writable, base.glob("compiledir_*/")))):
        flags = os.environ.get("PYTENSOR_FLAGS", "")
        spare = (_spare_folder() / "pytensor").as_posix()
        os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir='{spare}'".lstrip(",")
    user = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if sys.platform == "linux" and not _writable(Path(user)):
        os.environ["XDG_CACHE_HOME"] = str(_spare_folder())


def _is_cut_off(module: Path) -> bool:
    """Whether a shared library ends before its table of sections, which comes last in ELF."""
    with module.open("rb") as file:
        head = file.read(64)
    if len(head) < 64:
        return True
    if not head.startswith(b"\x7fELF\x02\x01"):
        return False
    start, size, count = struct.unpack_from("<Q10xHH", head, 40)
    return bool(module.stat().st_size < start + size * count)


def _drop_cut_off_modules() -> None:
    """PyTensor would load such a C module, which ends the process, and not compile it again."""
    base = _pytensor_folder()
    for module in base.glob("compiledir_*/*/*.so") if base else ():
        with suppress(OSError):
            if _is_cut_off(module) and time.time() - module.stat().st_mtime > _STILL_LINKING:
                shutil.rmtree(module.parent)


def _forget(entry: Any) -> None:
    """Remove a function's files. An index that outlived a failed write could name old code."""
    index = Path(entry._cache_file._index_path)
    for file in [index, *index.parent.glob(f"{index.stem}.*.nbc")]:
        with suppress(OSError):
            file.unlink()


@cache
def _warn_once(reason: str | None) -> None:
    warnings.warn(
        f"Compiled code cannot be kept on disk ({reason}), so the next process will compile it "
        "again. NUMBA_CACHE_DIR and PYTENSOR_FLAGS=base_compiledir=... name other folders.",
        RuntimeWarning,
        stacklevel=2,
    )


@cache
def outlive_cache_faults() -> None:
    """Make numba compile what it cannot load, and run what it cannot save.

    This is done to numba's own class, because PyTensor's functions are cached by it too.
    """
    from filelock import FileLock
    from numba.core import caching

    load, save = caching.Cache.load_overload, caching.Cache.save_overload

    def load_overload(entry: Any, signature: Any, context: Any) -> Any:
        try:
            return load(entry, signature, context)
        except Exception:  # a damaged pickle can raise anything
            _forget(entry)
            return None

    def save_overload(entry: Any, signature: Any, compiled: Any) -> None:
        try:
            # Two processes that save at once can file one signature's code under another's name.
            with FileLock(Path(entry.cache_path, "saving.lock"), timeout=_STILL_LINKING):
                save(entry, signature, compiled)
        except Exception as error:
            _forget(entry)
            _warn_once(error.strerror if isinstance(error, OSError) else type(error).__name__)

    class SpareLocator(caching.UserWideCacheLocator):  # type: ignore[misc]
        def get_cache_path(self) -> str:
            return str(_spare_folder() / "numba" / self.get_suitable_cache_subpath(self._py_file))

    caching.Cache.load_overload, caching.Cache.save_overload = load_overload, save_overload
    caching.CacheImpl._locator_classes.append(SpareLocator)
    _drop_cut_off_modules()
