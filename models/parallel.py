"""Threads for kernels, which do not hold the interpreter lock."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from .work import Work, silence_this_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_STOP: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


def available_cores() -> int:
    """The cores that this process may use, by its affinity and its container's quota."""
    from joblib import cpu_count

    return int(cpu_count())


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # which brings a BLAS of its own
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep linear algebra from rounding differently by the number of cores: chains amplify that."""
    return _libraries().limit(limits=1, user_api="blas")


def stop_if_cancelled() -> None:
    """End a function that `in_threads` is running, if its caller has had Ctrl-C or an error."""
    stop = _STOP.get()
    if stop is not None and stop.is_set():
        raise CancelledError


def _start_thread(stop: threading.Event) -> None:
    _STOP.set(stop)
    silence_this_thread()


def in_threads(
    function: Callable[[_Item], _Result],
    items: Iterable[_Item],
    *,
    text: str = "",
    cores: int | None = None,
    stop: threading.Event | None = None,
    tick: Callable[[], None] = lambda: None,
) -> list[_Result]:
    """Map a function over items, in order, as `Work` with this `text`.

    `tick` is called ten times a second. On an error or Ctrl-C, items not yet begun are dropped
    and `stop` is set: a function that runs for long should watch it, or call `stop_if_cancelled`
    between its steps.
    """
    stop = stop or threading.Event()
    threads = cores or available_cores()
    items = list(items)
    pool = ThreadPoolExecutor(threads, initializer=_start_thread, initargs=(stop,))
    with Work(text, len(items)) as work, pool:
        try:
            futures = [pool.submit(function, item) for item in items]
            while (state := wait(futures, 0.1, "FIRST_EXCEPTION")).not_done:
                for future in state.done:
                    future.result()
                stop_if_cancelled()
                work.update(len(state.done))
                tick()
            return [future.result() for future in futures]
        except BaseException:
            stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            raise
