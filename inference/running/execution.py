"""Run tasks here, in local processes, or on the user's executor, and outlive lost workers."""

import os
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import partial
from numbers import Integral
from typing import Any, Protocol

from ...data.errors import InputError
from ...data.validation import check_count
from ...models.parallel import available_cores, one_blas_thread
from ...models.work import Work


class Outcome(Protocol):
    """What a task gives."""

    @property
    def error(self) -> str:
        """Why it failed; empty if it did not."""


class Task(Protocol):
    """All that a worker needs for one piece of work, such as a backtest's window."""

    def failed(self, error: BaseException, attempts: int) -> Outcome:
        """The outcome where no worker lived to give one."""


# ``run(task, cores=1)`` gives the outcome, that of a failure too. Workers import it by name.
Run = Callable[..., Outcome]
Finish = Callable[[Any, Any], None]

_SUBMISSIONS = 3  # of a task whose worker is lost
_WORTH_A_POOL = 15.0  # seconds of work left; a new process takes a few to import the libraries


def checked_executor(executor: Any) -> Any:
    """Refuse anything but an executor, a Dask client, a number of processes or None."""
    if executor is None or isinstance(executor, Integral):
        return executor if executor is None else check_count("executor", executor, 1, 1024)
    if not isinstance(executor, type) and (_is_dask(executor) or hasattr(executor, "submit")):
        return executor
    raise InputError(
        "executor must be a concurrent.futures.Executor, a distributed.Client or a number of "
        f"processes (1 for this one alone), not {executor!r}."
    )


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor")


def run_tasks(run: Run, tasks: Sequence[Task], executor: Any, finish: Finish) -> None:
    """Hand the outcome of every task to `finish`, as they come.

    Tasks go one at a time until one has succeeded, which leaves the compiled kernels in the
    disk cache for all the workers that share it.
    """
    queue = deque(tasks)
    with one_blas_thread():  # for workers that are threads, whose own limits would undo each other
        if executor is None or isinstance(executor, int):
            _run_locally(run, queue, executor, finish)
        elif _is_dask(executor):
            cluster = executor.get_executor(pure=False)
            _run_on(
                run, lambda broken: cluster, queue, None, finish, lambda: _check_client(executor)
            )
        else:
            _run_on(run, lambda broken: executor, queue, None, finish)


def _check_client(client: Any) -> None:
    """A client that has given up reconnecting leaves its futures pending for ever."""
    if client.status in ("closing", "closed"):
        raise ConnectionError(
            "The Dask scheduler is lost, or its client was closed. With checkpoint=, the finished "
            "work is kept, and the same call with a new client resumes."
        )


def _run_locally(run: Run, queue: deque[Task], processes: int | None, finish: Finish) -> None:
    workers = processes or available_cores()
    while queue:
        task = queue.popleft()
        began = time.monotonic()
        outcome = run(task, processes)
        finish(task, outcome)
        worth_it = processes or (time.monotonic() - began) * len(queue) > _WORTH_A_POOL
        if worth_it and not outcome.error and min(workers, len(queue)) > 1:
            pool = Pool(min(workers, len(queue)))
            try:
                _run_on(run, pool.get, queue, pool.workers, finish)
                pool.close(kill=False)
            finally:
                pool.close()


class Pool:
    """Local processes, replaced when one dies.

    They are loky's, which neither fork a process that has threads nor run the user's script
    again, so they need no ``if __name__ == "__main__"``.
    """

    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._executor: Any = None

    def get(self, broken: Executor | None) -> Executor:
        """The executor, or a new one if it is the one that broke."""
        from joblib.externals.loky import ProcessPoolExecutor

        if self._executor is broken or self._executor is None:
            self.close()
            self._executor = ProcessPoolExecutor(
                self.workers, initializer=_start_worker, initargs=(os.getpid(),)
            )
        return self._executor

    def close(self, kill: bool = True) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=kill)
            self._executor = None


def _start_worker(parent: int) -> None:
    from joblib.externals.loky import process_executor

    # loky replaces a worker that has grown by 300 MB, and warns. Compiling a model takes more.
    process_executor._MAX_MEMORY_LEAK_SIZE = 2_000_000_000
    _end_with(parent)


def _end_with(parent: int) -> None:
    """End this worker if its parent is killed: it would otherwise wait for work for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    if os.name == "posix":  # elsewhere an orphan keeps its parent's id
        threading.Thread(target=watch, daemon=True).start()


def _run_on(
    run: Run,
    executor: Callable[[Executor | None], Executor],
    queue: deque[Task],
    workers: int | None,
    finish: Finish,
    check: Callable[[], None] = lambda: None,
) -> None:
    """Empty the queue. With `workers` known, the kernels are compiled, and no more are sent."""
    running: dict[Future[Outcome], tuple[Task, Executor]] = {}
    losses: Counter[Task] = Counter()
    broken = None
    at_once = workers or 1
    try:
        while queue or running:
            check()
            while queue and len(running) < at_once:
                # A last attempt runs alone, so that it is not blamed for what kills a neighbour.
                suspects = (queue[0], *(task for task, _ in running.values()))
                if (
                    workers
                    and running
                    and max(map(losses.__getitem__, suspects)) == _SUBMISSIONS - 1
                ):
                    break
                task = queue.popleft()
                current = executor(broken)
                running[_submit(current, run, task)] = task, current
            # With a timeout, as `wait` can overlook a future that was cancelled from outside.
            wait(running, 1.0, FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                task, current = running.pop(future)
                try:
                    outcome = future.result()
                except Exception as error:
                    broken = current if isinstance(error, BrokenExecutor) else broken
                    losses[task] += 1
                    if losses[task] < _SUBMISSIONS:
                        queue.appendleft(task)
                        continue
                    outcome = task.failed(error, _SUBMISSIONS)
                finish(task, outcome)
                if not (workers or outcome.error):
                    at_once = len(queue) + len(running)
    finally:
        for future in running:
            future.cancel()


def _silently(run: Run, task: Task) -> Outcome:
    """A worker shows no progress: whoever waits for it does."""
    with Work(show=False):
        return run(task)


def _submit(executor: Executor, run: Run, task: Task) -> Future[Outcome]:
    try:
        return executor.submit(partial(_silently, run), task)
    except Exception as error:  # it is broken or shut down: what is finished must not go with it
        refused: Future[Outcome] = Future()
        refused.set_exception(error)
        return refused
