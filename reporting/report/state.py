"""The folder in which one run leaves its prices, fits and figures for the next.

`state.json` names the other files, and none of those is ever changed. A run writes new files, then
replaces `state.json` in one step, and only then removes what it no longer names. So a run that is
killed at any point leaves a whole state. A lock, which ends with its process, lets one run in at a
time. There is no pickle. A change to any of this needs a new format version.
"""

import json
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from ...data.atomic import atomic_path
from ...data.errors import InputError
from ...inference.loading import load
from ...inference.result import BaseFit

Scores = dict[str, dict[str, float]]  # by date and series

FORMAT_VERSION = 1
_INDEX = "state.json"
_LOCK = "state.lock"
_OWN_FILES = re.compile(r"(fit|prices)-[0-9a-f]{16}\.(nc|parquet)")
_UNFINISHED = re.compile(r"\.[0-9a-f]{16}\.partial")


@dataclass(frozen=True)
class SavedFit:
    """What is known of a fit without opening it.

    Attributes
    ----------
    file
        Its name in the folder.
    series, settings
        What was fitted, and the flags that it depends on.
    date, reason
        The last date of the run that made it, and why that run did.
    checks
        The rows of its model checks, which are too dear to repeat every day.
    scores
        The normal scores of the returns since, by which it is checked each day.
    """

    file: str
    series: list[str]
    settings: dict[str, Any]
    date: str
    reason: str
    checks: list[dict[str, Any]] = field(default_factory=list)
    scores: Scores = field(default_factory=dict)


@dataclass(frozen=True)
class Saved:
    """The content of `state.json`.

    Attributes
    ----------
    date, previous
        The last date of the latest run, and that of the latest run before that day.
    reading, prices
        The flags that say what the prices mean, and the file that holds all the prices seen.
    rates
        The series that a book has had read as rates.
    revisions
        What the runs of the latest day found revised, so that each of them can name it.
    books
        By date, the positions of those two runs.
    record
        For each day that had a run on a book: its figures, and what the book before it made.
    """

    date: str | None = None
    previous: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    prices: str | None = None
    rates: list[str] = field(default_factory=list)
    revisions: list[dict[str, Any]] = field(default_factory=list)
    fits: list[SavedFit] = field(default_factory=list)
    books: dict[str, str] = field(default_factory=dict)
    record: list[dict[str, Any]] = field(default_factory=list)

    @property
    def files(self) -> set[str]:
        """The files that belong to it."""
        return {fit.file for fit in self.fits} | ({self.prices} if self.prices else set())


class Folder:
    """A state folder, while this run holds its lock. `saved` is what it held at the start."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._name = name
        self.saved = self._read()

    def _damaged(self, file: str) -> InputError:
        return InputError(
            f"The {file} in --state {self._name!r} is missing or damaged. Restore the folder, or "
            "name another one and give the whole history of prices."
        )

    def _read(self) -> Saved:
        if not (self._path / _INDEX).exists():
            return Saved()
        try:
            content = json.loads((self._path / _INDEX).read_text("utf-8"))
            version = content.pop("format_version")
            if version == FORMAT_VERSION:
                saved = Saved(**content)
                saved = replace(saved, fits=[SavedFit(**fit) for fit in content["fits"]])
                if all(map(_OWN_FILES.fullmatch, saved.files)):
                    return saved
                raise self._damaged(_INDEX)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise self._damaged(_INDEX) from error
        raise InputError(
            f"--state {self._name!r} has format version {version}, and this posterisk reads "
            f"{FORMAT_VERSION}. Use the release that wrote it, or another folder."
        )

    def prices(self) -> pd.DataFrame | None:
        """All the prices that earlier runs have seen."""
        if self.saved.prices is None:
            return None
        try:
            return pd.read_parquet(self._path / self.saved.prices, page_checksum_verification=True)
        except (OSError, ValueError) as error:
            raise self._damaged(self.saved.prices) from error

    def fit(self, saved: SavedFit) -> BaseFit:
        """Open a fit. It has seen the days that it was fitted to, and no later ones."""
        return load(self._path / saved.file)

    def add_prices(self, prices: pd.DataFrame) -> str:
        """Write prices under a new name, which counts once `commit` is given it."""
        name = f"prices-{secrets.token_hex(8)}.parquet"
        with atomic_path(self._path / name) as temporary:
            prices.to_parquet(temporary, write_page_checksum=True)
        return name

    def add_fit(self, fit: BaseFit) -> str:
        """Write a fit under a new name, which counts once `commit` is given it."""
        name = f"fit-{secrets.token_hex(8)}.nc"
        fit.save(self._path / name)
        return name

    def commit(self, saved: Saved) -> None:
        """Make this the state, and remove what earlier or killed runs have left."""
        content = {"format_version": FORMAT_VERSION} | asdict(saved)
        with atomic_path(self._path / _INDEX) as temporary:
            temporary.write_text(json.dumps(content, indent=1), "utf-8")
        for file in list(self._path.iterdir()):
            ours = _OWN_FILES.fullmatch(file.name) or _UNFINISHED.fullmatch(file.name)
            if ours and file.name not in saved.files:
                file.unlink(missing_ok=True)


def is_state_file(path: Path, folder: str) -> bool:
    """Whether writing to a resolved path would harm the state in this folder."""
    own = path.name in (_INDEX, _LOCK) or _OWN_FILES.fullmatch(path.name)
    return bool(own) and path.parent == Path(folder).expanduser().resolve()


@contextmanager
def opened(name: str, say: Callable[[str], None]) -> Iterator[Folder]:
    """Hold the folder for one run. If another run has it, `say` so and wait."""
    path = Path(name).expanduser().resolve()
    lock = FileLock(path / _LOCK)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        say(f"Another run is using {name!r}. Waiting for it to end.")
        lock.acquire()
    except OSError as error:
        raise InputError(
            f"Cannot keep a state in {name!r}: {error.strerror}. Name a folder that can be "
            "written to."
        ) from error
    try:
        yield Folder(path, name)
    finally:
        lock.release()
