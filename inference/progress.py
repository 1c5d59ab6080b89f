"""One progress bar, for a terminal or a notebook."""

import html
import sys
import time
from types import TracebackType
from typing import Any

from rich import progress as bars
from rich.console import Console


class Progress:
    """Shows the stage that work is in, and clears itself at the end. Elsewhere it is silent."""

    def __init__(self, show: bool = False) -> None:
        console = Console(stderr=True)
        self._text, self._total, self._began, self._shown = "", 0, 0.0, 0.0
        self._cell: Any = None
        self._in_notebook = show and console.is_jupyter
        self._bar = bars.Progress(
            bars.SpinnerColumn(),
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TimeRemainingColumn(),
            console=console,
            transient=True,
            redirect_stdout=False,
        )
        self._in_terminal = show and console.is_terminal and not console.is_jupyter

    def __enter__(self) -> "Progress":
        if self._in_terminal:
            self._bar.start()
        elif self._in_notebook:
            display = sys.modules["IPython.display"].display
            self._cell = display({"text/plain": ""}, raw=True, display_id=True)
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        if self._in_terminal:
            self._bar.stop()
        elif self._cell is not None:
            self._cell.update({"text/plain": ""}, raw=True)

    def stage(self, text: str, total: int = 0) -> None:
        """Begin a stage of so many steps, or of unknown length."""
        self._text, self._total, self._began, self._shown = text, total, time.monotonic(), 0.0
        if self._in_terminal:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(text, total=total or None)
        self.update(0)

    def update(self, done: int) -> None:
        """Say how many steps of the stage are done."""
        now = time.monotonic()
        if self._in_terminal:
            self._bar.update(self._bar.task_ids[0], completed=done)
        elif self._cell is not None and now > self._shown + 0.25:
            self._shown = now
            value = f' max="{self._total}" value="{done}"' if self._total else ""
            left = f", {(now - self._began) * (self._total / done - 1):.0f} s left" if done else ""
            markup = f"<progress{value}></progress> {html.escape(self._text)}{left}"
            self._cell.update({"text/html": markup, "text/plain": self._text}, raw=True)
