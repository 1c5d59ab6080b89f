"""Keep the finished parts of a run in a folder, so that it can resume.

There is no pickle: one JSON file says what is being run, and each part is an `.npz` file of arrays
and plain facts, with a digest of that header.
"""

import hashlib
import io
import json
import os
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from ...data.atomic import atomic_path
from ...data.errors import InputError
from ...models.trading import Rules, RulesWithoutTicks
from .encoding import FORMAT_VERSION, same_specification

_Part = TypeVar("_Part")


def digest(frame: pd.DataFrame) -> str:
    """Tell tables apart by their names, dates and values, whatever the resolution of the dates."""
    labels = json.dumps([list(frame.columns), [str(date) for date in frame.index]])
    values = np.nan_to_num(frame.to_numpy(float), nan=np.inf).astype("<f8") + 0.0
    return hashlib.sha256(labels.encode() + values.tobytes()).hexdigest()


class CheckpointFolder:
    """The folder of one run. A subclass names the `kind` of run, and what a `part` of it is.

    Parameters
    ----------
    path
        It is made if it is not there.
    run
        All that the result depends on, as JSON values. A folder of another run is refused.
    seed, seed_given
        A seed that the user did not give yields to the one in the folder.
    version
        The earliest format that holds the run.
    """

    kind: ClassVar[str]
    part: ClassVar[str]

    def __init__(
        self, path: Any, run: dict[str, Any], seed: int, seed_given: bool, version: int
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {path!r}.")
        self._folder = Path(path).expanduser().resolve()
        self._name = repr(os.fspath(path))
        file = self._folder / f"{self.kind}.json"
        header = json.loads(
            json.dumps({"format_version": version, **run, "ticks": True, "seed": seed})
        )
        if file.exists():
            header = self._matching(file, header | {"model": run["model"]}, seed_given)
        else:
            self._create(file, header)
        self.header: dict[str, Any] = header
        self.seed: int = header["seed"]
        self._digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode()).hexdigest()

    def _create(self, file: Path, header: dict[str, Any]) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(file) as temporary:
                temporary.write_text(json.dumps(header, indent=1), "utf-8")
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {self._name}: {error.strerror}. Name a folder that "
                "can be written to."
            ) from error

    def _matching(self, file: Path, header: dict[str, Any], seed_given: bool) -> dict[str, Any]:
        try:
            found = json.loads(file.read_text("utf-8"))
            version = found["format_version"]
            seed = found["seed"]
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._name} holds a {file.name} that is damaged, or no checkpoint of "
                "posterisk's. Name another folder."
            ) from error
        if version not in range(1, FORMAT_VERSION + 1):
            raise InputError(
                f"The checkpoint {self._name} has format version {version}, and this posterisk "
                f"reads up to {FORMAT_VERSION}. Use the release that wrote it, or another folder."
            )
        header = header | {"format_version": version} | ({} if seed_given else {"seed": seed})
        if "zeros" not in found:  # of a release that took every return at face value
            header = {k: v for k, v in header.items() if k not in ("zeros", "reopening")}
        if "ticks" not in found:  # of a release that gave the zeros of a coarse tick an atom
            del header["ticks"]
        if same_specification(found.get("model"), header["model"]):
            header["model"] = found["model"]  # as it is written there, so that the digest holds
        if different := [key for key in header | found if found.get(key) != header.get(key)]:
            raise InputError(
                f"The checkpoint {self._name} belongs to another {self.kind}: it differs in "
                f"{', '.join(different)}. Run that one again, or name another folder."
            )
        return header

    def rules(self, rules: Rules) -> Rules:
        """The rules for halts and zeros as they were understood when the run began."""
        return rules if "ticks" in self.header else RulesWithoutTicks(**asdict(rules))

    def _file(self, number: int) -> Path:
        return self._folder / f"{self.part}-{number:07d}.npz"

    def keep(self, number: int, facts: dict[str, Any], arrays: Mapping[str, Any]) -> None:
        """Write a part. If the disk refuses, the run goes on from memory."""
        text = json.dumps({"run": self._digest, "row": number, **facts})
        content = io.BytesIO()  # as NumPy 2.0 leaves its archive open when a write fails
        np.savez(content, facts=text, **arrays)
        try:
            with atomic_path(self._file(number)) as temporary:
                temporary.write_bytes(content.getvalue())
        except (InputError, OSError) as error:
            message = f"A {self.part} could not be kept in the checkpoint {self._name}: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def kept(self, number: int, restore: Callable[[Any, Any], _Part], **same: Any) -> _Part | None:
        """``restore(facts, arrays)`` of a part, unless it is damaged or of another run.

        It is of another run too if it differs in the facts that are named in `same`.
        """
        if not (path := self._file(number)).exists():
            return None
        same |= {"run": self._digest, "row": number}
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                facts = json.loads(str(arrays["facts"]))
                if all(facts[name] == value for name, value in same.items()):
                    return restore(facts, arrays)
            reason = "is of another run"
        except (EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile):
            reason = "is damaged"
        message = f"{path.name} in the checkpoint {self._name} {reason}, so it is computed again."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return None
