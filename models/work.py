"""Show the progress of any long work, with no argument to pass down.

Work names itself by ``with Work(text)``, and a loop anywhere beneath it counts its steps by
`counted`. While a thread's outermost work is under way, another thread looks at it and at the work
inside it, and shows one line of them once they have run for a while. So short work shows nothing,
and work inside other work never has a bar of its own.
"""

import os
import threading
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, suppress
from contextvars import copy_context
from itertools import takewhile
from typing import Self, TypeVar

from ._displays import Display, Status, choose_display

_Item = TypeVar("_Item")
clock = time.monotonic
_TICK = 0.2  # seconds between looks at the work
_SETTLED = 1.0  # seconds for which inner work must last to be named, and any to be estimated
_ONE_DISPLAY = threading.Lock()  # where several of the user's threads do long work


class _Open(threading.local):
    """The work that is under way in a thread, the outermost first."""

    def __init__(self) -> None:
        self.nested: list[Work] = []


_open = _Open()


class Work:
    """A piece of work, which is under way inside its ``with`` block.

    Parameters
    ----------
    text
        What is being done.
    total
        Its number of steps, or 0 if that is not known.
    show
        If false, nothing is shown of it or of the work inside it.
    """

    def __init__(self, text: str = "", total: int = 0, *, show: bool = True) -> None:
        self.show = show
        self.watch: Watch | None = None
        self._begin(text, total)

    def _begin(self, text: str, total: int, seconds: float | None = None) -> None:
        self.done = 0
        self.total = total
        self.text = text
        self.seconds = seconds
        self.began = clock()
        self.compiling = 0.0  # seconds, which say nothing of the steps to come
        self._pace = 0.0  # seconds for a step

    def update(self, done: int) -> None:
        """Say how many steps are done."""
        if done > self.done:
            self._pace = self._spent() / done
        self.done = done

    def _spent(self) -> float:
        return clock() - self.began - self.compiling

    def seconds_left(self) -> float | None:
        """By the pace of the steps so far, or else by what was expected; None if neither tells."""
        spent = self._spent()
        done = self.done
        if 0 < done < self.total and spent >= _SETTLED:
            # A step that is overdue is taken to be about to end.
            return max(self._pace, spent / (done + 1)) * self.total - spent
        if self.seconds is not None and spent < self.seconds:
            return self.seconds - spent
        return None

    def __enter__(self) -> Self:
        self._among = _open.nested
        if self.show and not self._among and os.environ.get("POSTERISK_PROGRESS") != "0":
            self.watch = Watch(self._among)
        self._among.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(ValueError):  # a loop that was broken off is ended with the work around it
            del self._among[self._among.index(self) :]
        if self.watch:
            self.watch.close()
            self.watch = None


def counted(items: Collection[_Item], text: str = "") -> Iterator[_Item]:
    """Go through items, as the steps of the work that is under way, if there is any.

    It starts no display itself, since nothing closes a generator that an error has left behind.
    """
    if not _open.nested:
        yield from items
        return
    with Work(text, len(items)) as work:
        for done, item in enumerate(items, 1):
            yield item
            work.update(done)


def silence_this_thread() -> None:
    """Show nothing of the work of a thread in a pool: whoever waits for it does that."""
    Work(show=False).__enter__()


class Watch:
    """Looks at a thread's work from another thread, and keeps the display up to date."""

    def __init__(self, nested: list[Work]) -> None:
        self._nested = nested
        self._began = clock()
        self._looked = self._began
        self._display: Display | None = None
        self._showing = False
        self._ending = ExitStack()
        self._compilations = 0
        self._compiled = -_SETTLED
        self._listen_to_numba()
        self._closed = threading.Event()
        # A notebook tells from the context in which cell the output belongs.
        self._thread = threading.Thread(target=copy_context().run, args=(self._run,), daemon=True)
        self._thread.start()

    def _listen_to_numba(self) -> None:
        """numba reports nothing of the code that it loads from disk."""
        from numba.core import event

        watch = self

        class Listener(event.Listener):  # type: ignore[misc]
            def on_start(self, _: object) -> None:
                watch._compilations += 1

            def on_end(self, _: object) -> None:
                watch._compilations = max(watch._compilations - 1, 0)
                watch._compiled = clock() - watch._began

        self._ending.enter_context(event.install_listener("numba:compile", Listener()))

    def _run(self) -> None:
        with suppress(OSError, ValueError):  # a closed stream must not disturb the work
            while not self._closed.wait(_TICK):
                self.look()

    def look(self) -> None:
        """Show where the work stands, if it has run for long enough."""
        now = clock()
        elapsed = now - self._began
        nested = list(takewhile(lambda work: work.show, self._nested.copy()))
        # One compilation follows closely on another.
        compiling = self._compilations > 0 or elapsed < self._compiled + _SETTLED
        for work in nested if compiling else ():
            work.compiling += now - max(self._looked, work.began)
        self._looked = now
        self._display = self._display or choose_display()
        if not nested or elapsed < self._display.delay:
            return
        if not self._showing and _ONE_DISPLAY.acquire(blocking=False):
            self._showing = True
            self._ending.callback(_ONE_DISPLAY.release)
            self._ending.callback(self._display.clear)
        if self._showing:
            self._display.show(_status(nested, elapsed, compiling))

    def close(self) -> None:
        """Stop looking, and clear the display."""
        self._closed.set()
        with suppress(OSError, ValueError), self._ending:
            self._thread.join()


def _status(nested: list[Work], elapsed: float, compiling: bool) -> Status:
    """Name the work from the outermost down to the first that knows how long it has left."""
    texts: list[str] = []
    share = None
    left = None
    for work in nested:
        if work is not nested[0] and clock() - work.began < _SETTLED:
            break
        if work.text and work.text not in texts:
            texts.append(work.text)
        left = work.seconds_left()
        if left is not None:
            total = work.total
            share = min(work.done / total, 1) if total else None
            break
    return Status(": ".join(texts) or "Computing", elapsed, share, left, compiling)
