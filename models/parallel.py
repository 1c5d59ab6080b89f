"""Threads for kernels, which do not hold the interpreter lock."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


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


def in_threads(
    function: Callable[[_Item], _Result],
    items: Iterable[_Item],
    *,
    cores: int | None = None,
    stop: threading.Event | None = None,
    tick: Callable[[], None] = lambda: None,
) -> list[_Result]:
    """Map a function over items, in order.

    `tick` is called ten times a second. On an error or Ctrl-C, items not yet begun are dropped
    and `stop` is set: a function that runs for long should watch it.
    """
    with ThreadPoolExecutor(cores or available_cores()) as pool:
        try:
            futures = [pool.submit(function, item) for item in items]
            while (state := wait(futures, 0.1, "FIRST_EXCEPTION")).not_done:
                for future in state.done:
                    future.result()
                tick()
            return [future.result() for future in futures]
        except BaseException:
            if stop:
                stop.set()
            pool.shutdown(wait=False, cancel_futures=True)
            raise
