"""Find folders for the disk caches, where the usual ones cannot be written or locked.

Importing this loads neither numba nor PyTensor, as PyTensor's folder must be settled first.
"""

import os
import re
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


def _nearest(folder: Path) -> Path:
    """A folder, or the closest of its parents that exists."""
    return next((each for each in (folder, *folder.parents) if os.path.exists(each)), folder)


def _writable(folder: Path) -> bool:
    """Whether a folder can be written to, or made."""
    nearest = _nearest(folder)
    return os.path.isdir(nearest) and os.access(nearest, os.R_OK | os.W_OK | os.X_OK)


def can_lock(folder: Path) -> bool:
    """Whether files can be locked in a folder. Some network file systems refuse every lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        with tempfile.TemporaryFile(dir=_nearest(folder)) as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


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


@cache
def cache_folder(chosen: str) -> Path:
    """The folder of our compiled code, given the setting of NUMBA_CACHE_DIR, which may be empty."""
    user = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
    folders = [Path(__file__).parent / "__pycache__", Path(os.path.expanduser(user))]
    if chosen:
        folders.insert(0, Path(chosen))
    for folder in folders:
        if _writable(folder / "posterisk"):
            return folder.absolute() / "posterisk"
    return _spare_folder() / "posterisk"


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
