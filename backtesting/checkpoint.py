"""Keep finished windows in a folder, so that a run can resume.

There is no pickle: `backtest.json` says what is being run, and each `window-<row>.npz` holds an
`Outcome` with a digest of that header. Formats 1 and 2 differ only in how they write a user's
priors, and 3 and 4 mark what an earlier release cannot run, as in a saved fit. A change to either
file needs a new version.
"""

import hashlib
import json
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.atomic import atomic_path
from ..data.errors import InputError
from ..inference.encoding import VARIANCE_EXOG_FORMAT, format_version, same_specification
from .window import Outcome

FORMAT_VERSION = 4
_ARRAYS = ("levels", "tails", "scores")


def digest(frame: pd.DataFrame) -> str:
    """Tell tables apart by their names, dates and values, whatever the resolution of the dates."""
    labels = json.dumps([list(frame.columns), [str(date) for date in frame.index]])
    values = np.nan_to_num(frame.to_numpy(float), nan=np.inf).astype("<f8") + 0.0
    return hashlib.sha256(labels.encode() + values.tobytes()).hexdigest()


class Checkpoint:
    """The folder of one backtest.

    Parameters
    ----------
    path
        It is made if it is not there.
    run
        All that the result depends on, as JSON values. A folder of another run is refused.
    seed, seed_given
        A seed that the user did not give yields to the one in the folder.
    """

    def __init__(self, path: Any, run: dict[str, Any], seed: int, seed_given: bool) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {path!r}.")
        self._folder = Path(path).expanduser().resolve()
        self._name, file = repr(os.fspath(path)), self._folder / "backtest.json"
        version = VARIANCE_EXOG_FORMAT if "variance_exog" in run else format_version(run)
        header = json.loads(json.dumps({"format_version": version, **run, "seed": seed}))
        if file.exists():
            header = self._matching(file, header, seed_given)
        else:
            self._create(file, header)
        self.seed: int = header["seed"]
        self.at_face_value = "zeros" not in header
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
            version, seed = found["format_version"], found["seed"]
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise InputError(
                f"{self._name} holds a backtest.json that is damaged, or no checkpoint of "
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
        if same_specification(found.get("model"), header["model"]):
            header["model"] = found["model"]  # as it is written there, so that the digest holds
        if different := [key for key in header | found if found.get(key) != header.get(key)]:
            raise InputError(
                f"The checkpoint {self._name} belongs to another backtest: it differs in "
                f"{', '.join(different)}. Run that one again, or name another folder."
            )
        return header

    def _file(self, row: int) -> Path:
        return self._folder / f"window-{row:07d}.npz"

    def write(self, row: int, outcome: Outcome) -> None:
        """Keep a window. If the disk refuses, the run goes on from memory."""
        facts = json.dumps({"run": self._digest, "row": row, "refit": outcome.refit})
        try:
            with atomic_path(self._file(row)) as temporary, temporary.open("wb") as file:
                np.savez(file, facts=facts, **{name: getattr(outcome, name) for name in _ARRAYS})
        except (InputError, OSError) as error:
            message = f"A window could not be kept in the checkpoint {self._name}: {error}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def read(self, row: int) -> Outcome | None:
        """A window that was kept, unless its file is damaged or of another run."""
        if not (path := self._file(row)).exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                facts = json.loads(str(arrays["facts"]))
                if (facts["run"], facts["row"]) == (self._digest, row):
                    levels, tails, scores = (arrays[name] for name in _ARRAYS)
                    return Outcome(levels, tails, scores, facts["refit"])
            reason = "is of another run"
        except (EOFError, KeyError, OSError, TypeError, ValueError, zipfile.BadZipFile):
            reason = "is damaged"
        message = f"{path.name} in the checkpoint {self._name} {reason}, so it is computed again."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
