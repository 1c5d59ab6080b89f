"""One progress bar, for a terminal or a notebook."""

import html
import sys
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from types import TracebackType
from typing import Any, cast

from rich import progress as bars
from rich.console import Console

_COMPILING = "Compiling, on first use only: up to a minute"


def _on_compiling(tell: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call `tell` whenever numba compiles. It reports nothing of code that it loads from disk."""
    from numba.core import event

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            tell()

        def on_end(self, _: Any) -> None:
            pass

    return cast(AbstractContextManager[Any], event.install_listener("numba:compile", Listener()))


class Progress:
    """Shows the stage that work is in, and clears itself at the end. Elsewhere it is silent.

    While anything is being compiled it says so instead, since that is the one wait that will not
    come again.
    """

    def __init__(self, show: bool = False) -> None:
        console = Console(stderr=True)
        self._text = ""
        self._total = 0
        self._began = 0.0
        self._shown = 0.0
        self._cell: Any = None
        self._listening = ExitStack()
        self._compiling = False
        self._done = 0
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
        if self._in_terminal or self._in_notebook:
            self._listening.enter_context(_on_compiling(self._say_compiling))
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._listening.close()
        if self._in_terminal:
            self._bar.stop()
        elif self._cell is not None:
            self._cell.update({"text/plain": ""}, raw=True)

    def stage(self, text: str, total: int = 0, seconds: float | None = None) -> None:
        """Begin a stage of so many steps, or of unknown length. It may take so many `seconds`."""
        text += "" if seconds is None else f", about {seconds:.0f} s"
        self._text = text
        self._total = total
        self._began = time.monotonic()
        self._shown = 0.0
        self._compiling = False
        if self._in_terminal:
            for task in self._bar.task_ids:
                self._bar.remove_task(task)
            self._bar.add_task(text, total=total or None)
        self.update(0)

    def update(self, done: int) -> None:
        """Say how many steps of the stage are done."""
        self._compiling &= done == self._done  # a step forward shows that the wait is over
        self._done = done
        self._show()

    def _say_compiling(self) -> None:
        if not self._compiling:
            self._compiling = True
            self._shown = 0.0
            self._show(new=True)

    def _show(self, new: bool = False) -> None:
        now = time.monotonic()
        done = self._done
        text = _COMPILING if self._compiling else self._text
        if self._in_terminal:
            for task in self._bar.task_ids:
                self._bar.update(task, completed=done, description=text, refresh=new)
        elif self._cell is not None and now > self._shown + 0.25:
            self._shown = now
            value = f' max="{self._total}" value="{done}"' if self._total else ""
            left = f", {(now - self._began) * (self._total / done - 1):.0f} s left" if done else ""
            markup = f"<progress{value}></progress> {html.escape(text)}{left}"
            self._cell.update({"text/html": markup, "text/plain": text}, raw=True)
