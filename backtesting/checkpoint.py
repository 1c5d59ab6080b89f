"""Keep finished windows in a folder, so that a run can resume.

There is no pickle: `backtest.json` says what is being run, and each `window-<row>.npz` holds an
`Outcome` with a digest of that header. Formats 1 and 2 differ only in how they write a user's
priors, and 3 to 5 mark what an earlier release cannot run, as in a saved fit. The upper tail, a
horizon and weights by date take 5. A change to either file needs a new version.
"""

from typing import Any

from ..inference.saving.checkpoint import CheckpointFolder
from ..inference.saving.encoding import VARIANCE_EXOG_FORMAT, format_version
from .window import Outcome

_ARRAYS = ("levels", "tails", "scores")


def _version(run: dict[str, Any]) -> int:
    """The earliest format that holds a run."""
    if "tail" in run or "horizon" in run or isinstance(run.get("weights"), str):
        return 5
    return max(format_version(run), VARIANCE_EXOG_FORMAT if "variance_exog" in run else 1)


class Checkpoint(CheckpointFolder):
    """The folder of one backtest."""

    kind, part = "backtest", "window"

    def __init__(self, path: Any, run: dict[str, Any], seed: int, seed_given: bool) -> None:
        super().__init__(path, run, seed, seed_given, _version(run))
        self.at_face_value = "zeros" not in self.header

    def write(self, row: int, outcome: Outcome) -> None:
        """Keep a window."""
        self.keep(row, {"refit": outcome.refit}, {name: getattr(outcome, name) for name in _ARRAYS})

    def read(self, row: int) -> Outcome | None:
        """A window that was kept, unless its file is damaged or of another run."""

        def restore(facts: Any, arrays: Any) -> Outcome:
            levels, tails, scores = (arrays[name] for name in _ARRAYS)
            return Outcome(levels, tails, scores, facts["refit"])

        return self.kept(row, restore)
