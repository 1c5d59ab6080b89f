"""Keep numba's disk cache from serving a kernel whose parts have changed.

numba checks a cached function against its own file only, though it compiles in the functions and
constants that the file imports. After an edit or an upgrade it would run the old ones.
"""

import hashlib
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

_Function = TypeVar("_Function", bound=Callable[..., Any])


@cache
def _imported(file: Path) -> list[Path]:
    """The files that a file imports relatively, but for the PyTensor side of a kernel."""
    lines = re.findall(r"^from (\.+)([\w.]*) import ([\w, ]*)", file.read_text("utf-8"), re.M)
    files = [
        file.parents[len(dots) - 1].joinpath(*f"{module}.{name}".split(".")).with_suffix(".py")
        for dots, module, names in lines
        for name in ["", *re.findall(r"\w+", names)]
    ]
    return [each for each in files if each.is_file() and each.parent.name != "_pymc"]


@cache
def _digest(file: Path) -> str:
    files = [file]
    for each in files:
        files += [other for other in dict.fromkeys(_imported(each)) if other not in files]
    return hashlib.sha256(b"".join(each.read_bytes() for each in files)).hexdigest()[:8]


def with_source_digest(function: _Function) -> _Function:
    """Put a digest of all that a function may compile in into the name under which it is cached."""
    file = Path(function.__code__.co_filename)
    if file.suffix == ".py" and file.is_file():  # not a notebook's cell
        function.__qualname__ += f"_{_digest(file)}"
    return function
