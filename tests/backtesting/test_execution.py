import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting import window as windows

RETURNS = pd.Series(np.random.default_rng(0).standard_t(6, 260))
OPTIONS = {"window": 200, "refit_every": 10, "alpha": [0.01, 0.05], "seed": 1}
QUICK = {"draws": 50, "tune": 100}


def sampled(**options):
    with pytest.warns(pr.ConvergenceWarning, match="6 of 6 refits"):
        return pr.backtest(pr.GARCH(), RETURNS, fit_options=QUICK, **OPTIONS | options)


def baseline(model=None, returns=RETURNS, **options):
    return pr.backtest(model or pr.EWMA(), returns, **OPTIONS | options)


def assert_same(first, second):
    for part in (lambda b: b.table(0.05), lambda b: b.scores, lambda b: b.tests(0.05)):
        pd.testing.assert_frame_equal(part(first), part(second), check_exact=True)


@pytest.fixture(scope="module")
def serial():
    return sampled(executor=1)


class Counting(Executor):
    """Runs each window at once, but loses those of the rows listed, once for each mention."""

    def __init__(self, lose=()):
        self.rows, self.lose = [], list(lose)

    def submit(self, function, window):
        future = Future()
        self.rows.append(window.row)
        if window.row in self.lose:
            self.lose.remove(window.row)
            future.set_exception(ConnectionError("the worker is gone"))
        else:
            future.set_result(function(window))
        return future


def test_threads_give_the_same_and_another_seed_does_not(serial):
    with ThreadPoolExecutor(3) as threads:
        assert_same(sampled(executor=threads), serial)
    with pytest.warns(pr.ConvergenceWarning):
        other = baseline(pr.GARCH(), RETURNS[:220], fit_options=QUICK, executor=1, seed=2)
    assert (other.table()["var"] != serial.table()["var"].iloc[:20]).all()


@pytest.mark.skipif(os.name != "posix", reason="it looks for processes by their ids")
@pytest.mark.slow
def test_a_pool_in_a_script_without_a_guard_is_killed_and_resumed(serial, tmp_path):
    RETURNS.to_pickle(tmp_path / "returns")
    (tmp_path / "script.py").write_text(f"""
import multiprocessing, os, signal
import pandas as pd, posterisk as pr
from posterisk.backtesting.checkpoint import Checkpoint

multiprocessing.set_start_method("spawn")
write, written = Checkpoint.write, []

def write_and_die(*arguments):
    written.append(write(*arguments))
    if len(written) == 4:
        print(*[child.pid for child in multiprocessing.active_children()], flush=True)
        os.kill(os.getpid(), signal.SIGKILL)

Checkpoint.write = write_and_die
returns = pd.read_pickle("returns")
pr.backtest(pr.GARCH(), returns, fit_options={QUICK}, executor=2, checkpoint="run", **{OPTIONS})
""")
    # The workers hold its output open, so this returns only if they end with it.
    run = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, timeout=600
    )
    assert (run.returncode, len(run.stdout.split())) == (-9, 2), run.stderr
    rest = Counting()
    resumed = sampled(executor=rest, checkpoint=tmp_path / "run", seed=None)
    assert len(rest.rows) == 2
    assert_same(resumed, serial)
    pd.testing.assert_frame_equal(resumed.refits, serial.refits)


def fatal(kind, flag):
    """A model whose first worker to reach the window of day 230 dies on the spot."""
    first = RETURNS.iloc[229]

    def die_once(values):
        if values[-1] == first and not flag.exists():
            flag.touch()
            os._exit(1)

    class FatalGARCH(pr.GARCH):
        def check(self, sample):
            die_once(sample.values[:, 0])

    class FatalEWMA(pr.EWMA):
        def law(self, past, window):
            die_once(past)
            return super().law(past, window)

    return {"GARCH": FatalGARCH, "EWMA": FatalEWMA}[kind]()


@pytest.mark.slow
def test_the_pool_outlives_a_worker(tmp_path):
    result = baseline(fatal("EWMA", tmp_path / "died"), executor=2)
    assert (tmp_path / "died").exists()
    assert_same(result, baseline())


@pytest.mark.slow
def test_dask_gives_the_same_even_if_it_loses_a_worker(serial, dask_client, tmp_path):
    with dask_client(workers=2) as client:
        assert_same(sampled(executor=client), serial)
        model = fatal("GARCH", tmp_path / "died")
        with pytest.warns(pr.ConvergenceWarning):
            result = pr.backtest(model, RETURNS, fit_options=QUICK, executor=client, **OPTIONS)
        deadline = time.monotonic() + 120
        while len(client.nthreads()) < 2 and time.monotonic() < deadline:
            time.sleep(0.1)  # a cluster does not close cleanly while a worker restarts
    assert (tmp_path / "died").exists()
    assert_same(result, serial)


@pytest.mark.slow
def test_a_pool_ends_without_psutil_or_pgrep(tmp_path):
    code = f"""
import sys
sys.modules["psutil"] = None
import numpy as np, posterisk as pr
returns = np.random.default_rng(0).normal(size=260)
print(len(pr.backtest(pr.EWMA(), returns, executor=2, **{OPTIONS}).table()))
"""
    env = os.environ | {"PATH": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, timeout=120)
    assert (run.stdout.strip(), run.stderr) == (b"60", b"")


@pytest.mark.skipif(os.name != "posix", reason="it ends a process by a signal")
@pytest.mark.slow
def test_a_lost_scheduler_stops_the_run_with_its_checkpoint_whole(tmp_path):
    pytest.importorskip("distributed")
    RETURNS.to_pickle(tmp_path / "returns")
    code = f"""
import subprocess, sys
import distributed, pandas as pd, posterisk as pr
from posterisk.backtesting.checkpoint import Checkpoint

def start(role, *flags):
    flags = [*flags, "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", role, "--scheduler-file=address", *flags]
    return subprocess.Popen(command)

scheduler, worker = start("scheduler", "--port=0"), start("worker", "--no-nanny", "--nthreads=1")
returns, write = pd.read_pickle("returns"), Checkpoint.write
Checkpoint.write = lambda *given: (write(*given), scheduler.kill(), scheduler.wait())
try:
    client = distributed.Client(scheduler_file="address", timeout=10)
    pr.backtest(pr.EWMA(), returns, executor=client, checkpoint="run", **{OPTIONS})
except ConnectionError as error:
    print(error)
finally:
    scheduler.kill(), worker.kill()
"""
    command = [sys.executable, "-c", code]
    output = {"stdout": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen(command, cwd=tmp_path, **output) as run:
        try:
            assert b"Dask scheduler" in run.communicate(timeout=120)[0]
        except subprocess.TimeoutExpired:
            os.killpg(run.pid, signal.SIGKILL)
            raise
    rest = Counting()
    assert_same(baseline(executor=rest, checkpoint=tmp_path / "run"), baseline())
    assert rest.rows == [210, 220, 230, 240, 250]


def test_a_lost_window_is_sent_again_and_then_reported(tmp_path):
    assert_same(baseline(executor=Counting(lose=[200, 220, 220])), baseline())
    with pytest.warns(RuntimeWarning, match="1 of 6 windows failed.* from 220.*worker is gone"):
        result = baseline(executor=Counting(lose=[220] * 3), checkpoint=tmp_path)
    assert result.table().index[result.table()["var"].isna()].tolist() == list(range(220, 230))
    again = Counting()
    assert_same(baseline(executor=again, checkpoint=tmp_path), baseline())
    assert again.rows == [220]


def test_a_fit_that_fails_is_retried_first_with_its_seed(monkeypatch, serial):
    real, seeds = windows.fit_sample, []

    def flaky(model, sample, settings, stages):
        seeds.append(settings.seed)
        if len(seeds) in (1, 3, 4):
            raise MemoryError
        return real(model, sample, settings, stages)

    monkeypatch.setattr(windows, "fit_sample", flaky)
    result = sampled(executor=1)
    assert result.refits["attempts"].tolist() == [2, 3, 1, 1, 1, 1]
    same = result.table()["var"] == serial.table()["var"]
    assert same.tolist() == [True] * 10 + [False] * 10 + [True] * 40


def test_an_executor_that_takes_nothing_is_an_error():
    closed = ThreadPoolExecutor(1)
    closed.shutdown()
    with pytest.raises(pr.InputError, match=r"Every window failed.*shutdown"):
        baseline(executor=closed)


def test_an_interrupt_keeps_what_is_done(tmp_path):
    @dataclass(frozen=True)
    class Interrupted(pr.EWMA):
        def law(self, past, window):
            if len(past) == 235:
                raise KeyboardInterrupt
            return super().law(past, window)

    with pytest.raises(KeyboardInterrupt):
        baseline(Interrupted(), checkpoint=tmp_path)
    assert len(list(tmp_path.glob("window-*.npz"))) == 3


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"model": pr.EWMA(0.9)}, "model"),
        ({"returns": RETURNS.mask(RETURNS.index == 259, 0.5)}, "returns"),
        ({"returns": RETURNS.set_axis(RETURNS.index + 1)}, "returns"),
        ({"weights": [2]}, "returns"),
        ({"window": 100, "alpha": 0.01}, "window, alpha"),
        ({"seed": 2}, "seed"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused(tmp_path, change, named):
    baseline(checkpoint=tmp_path)
    with pytest.raises(pr.InputError, match=f"another backtest: it differs in {named}\\."):
        baseline(checkpoint=tmp_path, **change)


def test_damaged_or_foreign_windows_are_computed_again(tmp_path):
    whole, again = baseline(checkpoint=tmp_path / "a"), Counting()
    baseline(pr.EWMA(0.5), checkpoint=tmp_path / "b")
    cut, foreign = sorted((tmp_path / "a").glob("*.npz"))[:2]
    cut.write_bytes(cut.read_bytes()[:900])
    (tmp_path / "b" / foreign.name).replace(foreign)
    with pytest.warns(RuntimeWarning, match="computed again") as caught:
        assert_same(baseline(checkpoint=tmp_path / "a", executor=again), whole)
    assert (len(caught), again.rows) == (2, [200, 210])


def test_unusable_checkpoints(tmp_path):
    header = tmp_path / "backtest.json"
    for text, message in [
        (json.dumps({"format_version": 99, "seed": 1}), "format version 99"),
        ("[", "damaged"),
    ]:
        header.write_text(text)
        with pytest.raises(pr.InputError, match=message):
            baseline(checkpoint=tmp_path)
    with pytest.raises(pr.InputError, match="Name a folder"):
        baseline(checkpoint=header)


def test_a_checkpoint_of_format_1_resumes(tmp_path):
    """It holds the first of two windows. Never write it anew."""
    folder = shutil.copytree(Path(__file__).with_name("checkpoint-v1"), tmp_path / "kept")
    returns, executor = pd.Series((np.arange(60) * 7 % 11 - 5) / 4), Counting()
    resumed = pr.backtest(pr.EWMA(), returns, 40, 10, checkpoint=folder, executor=executor)
    assert executor.rows == [50]
    pd.testing.assert_frame_equal(resumed.table(), pr.backtest(pr.EWMA(), returns, 40).table())


PAIR = pd.DataFrame({"A": RETURNS, "B": RETURNS[::-1].to_numpy()})
DATED = pd.DataFrame(np.random.default_rng(1).random((260, 2)), columns=["A", "B"])


@pytest.mark.parametrize(
    ("new", "other", "named"),
    [
        ({"tail": "upper"}, {"tail": "lower"}, "tail"),
        ({"horizon": 3}, {"horizon": 2}, "horizon"),
        ({"horizon": 3}, {"horizon": 1}, "horizon"),
        ({"returns": PAIR, "weights": DATED}, {"weights": DATED.mask(DATED > 0.9, 1)}, "weights"),
    ],
)
def test_new_options_take_format_5_resume_and_are_told_apart(tmp_path, new, other, named):
    whole, again = baseline(checkpoint=tmp_path, **new), Counting()
    assert json.loads((tmp_path / "backtest.json").read_text())["format_version"] == 5
    (tmp_path / "window-0000230.npz").unlink()
    assert_same(baseline(checkpoint=tmp_path, executor=again, **new), whole)
    assert again.rows == [230]
    with pytest.raises(pr.InputError, match=f"differs in .*{named}"):
        baseline(checkpoint=tmp_path, **new | other)


def test_a_run_without_them_keeps_format_1(tmp_path):
    baseline(checkpoint=tmp_path, tail="lower", horizon=1)
    header = json.loads((tmp_path / "backtest.json").read_text())
    assert (header["format_version"], {"tail", "horizon", "paths"} & set(header)) == (1, set())


@pytest.mark.slow
def test_executors_agree_under_the_new_options():
    options = {"returns": PAIR, "weights": DATED, "tail": "upper", "horizon": 3, "paths": 100}
    options |= {"model": pr.GARCH(), "fit_options": QUICK, "draws": 10}
    with ThreadPoolExecutor(2) as threads, pytest.warns(pr.ConvergenceWarning):
        first, *others = [baseline(executor=each, **options) for each in (1, 2, threads)]
    for other in others:
        assert_same(first, other)
