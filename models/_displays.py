"""Where progress is shown: a terminal, a notebook or a log. None of them writes to stdout."""

import html
import sys
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

if TYPE_CHECKING:
    from rich.console import Console

_DELAY = 2.0  # seconds of work before a bar appears
_LOG_DELAY = 10.0  # before a log's first line, and at least between two
_LONGEST_SILENCE = 300.0  # between two lines of a log


class Status(NamedTuple):
    """Where work stands: the `share` of its steps that is done, and the seconds gone and `left`."""

    text: str
    elapsed: float
    share: float | None
    left: float | None
    compiling: bool

    @property
    def line(self) -> str:
        """The status in words."""
        parts = [" ".join(self.text.split())]
        if self.compiling:
            parts.append("compiling (on first use only)")
        elif self.share is not None:
            parts.append(f"{int(100 * self.share)}% done")
        if self.left is None or self.compiling:
            parts.append(f"{_duration(self.elapsed)} so far")
        else:
            parts.append(f"about {_duration(self.left)} left")
        return ", ".join(parts)


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Display(Protocol):
    """Shows a status, once the work has run for `delay` seconds."""

    delay: float

    def show(self, status: Status) -> None:
        """Put this in the place of the last."""

    def clear(self) -> None:
        """Leave nothing behind, where that can be done."""


def choose_display() -> Display:
    """The display that suits where stderr goes."""
    from rich.console import Console

    console = Console(stderr=True)
    if console.is_jupyter:
        return _Notebook()
    return _Terminal(console) if console.is_interactive else _Log(console)


class _Terminal:
    """One line that is drawn anew."""

    delay = _DELAY

    def __init__(self, console: "Console") -> None:
        from rich.live import Live

        self._live = Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False
        )

    def show(self, status: Status) -> None:
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        total = None if status.share is None else 1  # without one, the bar pulses
        row = Table.grid(padding=(0, 1))
        row.add_row(ProgressBar(total, status.share or 0, width=20), Text(status.line))
        self._live.start()
        self._live.update(row, refresh=True)

    def clear(self) -> None:
        self._live.stop()


class _Notebook:
    """One output of the running cell, which is replaced. It needs no widgets."""

    delay = _DELAY

    def __init__(self) -> None:
        self._output: Any = None
        self._line = ""

    def show(self, status: Status) -> None:
        if status.line == self._line:
            return
        self._line = status.line
        value = "" if status.share is None else f' value="{status.share:.3f}"'
        markup = f"<progress{value}></progress> {html.escape(status.line)}"
        forms = {"text/html": markup, "text/plain": status.line}
        if self._output is None:
            self._output = sys.modules["IPython.display"].display(forms, raw=True, display_id=True)
        else:
            self._output.update(forms, raw=True)

    def clear(self) -> None:
        if self._output is not None:
            self._output.update({"text/plain": ""}, raw=True)


class _Log:
    """Plain lines: one when the stage has changed, and else one whenever the time has doubled."""

    delay = _LOG_DELAY

    def __init__(self, console: "Console") -> None:
        self._console = console
        self._last = Status("", 0, None, None, compiling=False)

    def show(self, status: Status) -> None:
        last = self._last
        # The first estimate of the time left is news too.
        changed = status.text != last.text or (last.left is None and status.left is not None)
        pause = _LOG_DELAY if changed else min(last.elapsed, _LONGEST_SILENCE)
        if status.elapsed >= last.elapsed + pause:
            self._last = status
            self._console.file.write(f"progress: {status.line}\n")
            self._console.file.flush()

    def clear(self) -> None:
        pass
