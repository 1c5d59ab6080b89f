"""Keep finished windows in a folder, so that a run can resume.

There is no pickle: `backtest.json` says what is being run, and each `window-<row>.npz` holds an
`Outcome` with a digest of that header. Formats 1 and 2 differ only in how they write a user's
priors, and 3 to 5 mark what an earlier release cannot run, as in a saved fit. The upper tail, a
horizon and weights by date take 5, and a book 6. A change to either file needs a new version. The
header of a systemic backtest or of `rolling` names a "system", so that any release refuses it for a
VaR's.

A window says whether it carried returns over closures. One that did not, and should have, is from a
release that dropped those returns, and is computed again.
"""

from typing import Any

from ..inference.saving.checkpoint import CheckpointFolder
from ..inference.saving.encoding import VARIANCE_EXOG_FORMAT, format_version
from .window import Outcome, Window

_OF_EVERY_PART = ("run", "row", "refit")  # the facts that are not the outcome's own


def _version(run: dict[str, Any]) -> int:
    """The earliest format that holds a run."""
    if "book" in run:
        return 6
    if "tail" in run or "horizon" in run or isinstance(run.get("weights"), str):
        return max(format_version(run), 5)
    return max(format_version(run), VARIANCE_EXOG_FORMAT if "variance_exog" in run else 1)


class Checkpoint(CheckpointFolder):
    """The folder of one backtest, or of one run of `rolling`."""

    kind = "backtest"
    part = "window"

    def __init__(self, path: Any, run: dict[str, Any], seed: int, seed_given: bool) -> None:
        super().__init__(path, run, seed, seed_given, _version(run))
        self.at_face_value = "zeros" not in self.header
        self.outdated = 0  # how many of the windows that were read lack the returns of closures

    def write(self, window: Window, outcome: Outcome) -> None:
        """Keep a window's outcome."""
        self.keep(window.row, {"refit": outcome.refit, **outcome.facts}, outcome.arrays)

    def read(self, window: Window) -> Outcome | None:
        """The outcome that was kept, unless its file is damaged, outdated or of another run."""

        def restore(facts: Any, arrays: Any) -> Outcome | None:
            own = {name: fact for name, fact in facts.items() if name not in _OF_EVERY_PART}
            found = {name: arrays[name] for name in arrays if name != "facts"}
            outcome = Outcome(found, facts["refit"], own)
            if window.outdates(outcome):
                self.outdated += 1
                return None
            return outcome

        return self.kept(window.row, restore)
