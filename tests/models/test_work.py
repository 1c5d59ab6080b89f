"""The progress of long work, by a clock that the tests move."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest
import rich.console

import posterisk as pr
from posterisk.inference.running.execution import run_tasks
from posterisk.inference.running.progress import Progress
from posterisk.models import work
from posterisk.models.parallel import in_threads
from posterisk.models.work import Work, counted


class Clock:
    """Time passes only in `wait`, after which the display looks at the work."""

    now = 0.0

    def wait(self, seconds):
        self.now += seconds
        for each in work._open.nested[:1]:
            if each.watch:
                each.watch.look()


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.delenv("POSTERISK_PROGRESS")
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(work, "clock", lambda: clock.now)
    monkeypatch.setattr(work, "_TICK", 3600)
    return clock


@pytest.fixture
def logged(capsys):
    def lines():
        out, err = capsys.readouterr()
        assert not out
        return [line.removeprefix("progress: ") for line in err.splitlines()]

    return lines


@pytest.fixture
def slow_steps(clock, monkeypatch):
    """Each counted step takes 20 seconds."""

    counts = Work.update

    def update(self, done):
        clock.now += 20
        counts(self, done)
        clock.wait(0)

    monkeypatch.setattr(Work, "update", update)


def test_a_log_gets_nothing_of_short_work_and_ever_fewer_lines_of_long(clock, logged):
    with Work("Short"):
        clock.wait(9)
    assert not logged()
    with Work("Long", 1000) as long:
        for done in range(1, 1000):
            clock.now += 1
            long.update(done)
            clock.wait(0)
    lines = logged()
    assert lines[0] == "Long, 1% done, about 16 min left"
    assert [int(line.split()[1][:-1]) for line in lines] == [1, 2, 4, 8, 16, 32, 62, 92]
    assert lines[-1].endswith("about 80 s left")


def test_inner_work_is_shown_only_until_the_outer_has_an_estimate(clock, logged):
    with Work("Backtesting"):
        for _ in counted(range(4)):
            with Progress(True) as inner:
                inner.stage("Sampling", 10)
                clock.now += 30
                inner.update(5)
                clock.wait(0)
                clock.now += 30
    assert logged()[:2] == [
        "Backtesting: Sampling, 50% done, about 30 s left",
        "Backtesting, 25% done, about 2 min left",
    ]


def test_the_time_left_runs_down_between_steps_until_one_is_overdue(clock):
    stepping = Work("Long", 4)
    clock.now += 10
    stepping.update(1)
    left = []
    for _ in range(3):
        left.append(stepping.seconds_left())
        clock.now += 10
    assert left == [30, 20, 30]


def test_a_stage_without_steps_gives_the_time_expected_and_then_the_time_gone(clock, logged):
    with Progress(True) as bar:
        bar.subject = "JPM: "
        bar.stage("Sampling further", seconds=45)
        clock.wait(15)
        clock.wait(45)
    expected = ["about 30 s left", "60 s so far"]
    assert logged() == [f"JPM: Sampling further, {each}" for each in expected]


def test_compiling_is_named_and_is_no_part_of_the_pace(clock, logged):
    with Work("Fitting", 3) as fitting:
        numba.njit(lambda: 1)()
        clock.now += 30
        numba.njit(lambda: 2)()
        clock.wait(0)
        clock.now += 40
        fitting.update(1)
        clock.wait(0)
    assert logged() == [
        "Fitting, compiling (on first use only), 30 s so far",
        "Fitting, 33% done, about 80 s left",
    ]


def test_silence_reaches_inner_work_threads_and_workers(clock, logged, monkeypatch):
    def long(_=None):
        with Work("Long"):
            clock.wait(60)
        return SimpleNamespace(error="")

    with Progress(False):
        long()
        in_threads(long, [1])
    with ThreadPoolExecutor(1) as pool:
        run_tasks(long, [1], pool, lambda task, outcome: None)
        assert not logged()
        pool.submit(long).result()  # a user's own thread is no worker
    assert logged() == ["Long, 60 s so far"]
    monkeypatch.setenv("POSTERISK_PROGRESS", "0")
    long()
    assert not logged()


def test_an_interrupt_leaves_no_thread_and_no_work_behind(clock, logged):
    before = threading.active_count()
    steps = counted(range(5), "Inner")

    def interrupted():
        with Work("First"):
            next(steps)
            clock.wait(20)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert threading.active_count() == before
    with Work("Second"):
        steps.close()
        clock.wait(20)
    assert logged() == ["First: Inner, 20 s so far", "Second, 20 s so far"]


def test_a_terminal_gets_a_bar_that_is_erased(clock, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with Work("[bold] Plc", 4) as shown:
        clock.wait(1)
        assert not capsys.readouterr().err
        clock.now += 2
        shown.update(1)
        clock.wait(0)
        print("a result")
    out, err = capsys.readouterr()
    assert out == "a result\n"
    assert "[bold] Plc, 25% done, about 9 s left" in err
    assert "\x1b[?25h" in err  # the cursor is back
    assert err.endswith("\x1b[2K")


def test_a_notebook_gets_one_output_that_is_replaced(clock, logged, monkeypatch):
    outputs = []

    def display(forms, raw, display_id):
        assert not outputs
        outputs.append(forms)
        return SimpleNamespace(update=lambda forms, raw: outputs.append(forms))

    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "IPython.display", SimpleNamespace(display=display))
    with Work("A<B"):
        for _ in counted(range(2)):
            clock.wait(3)
    assert [each["text/plain"] for each in outputs[::2]] == ["A<B, 3 s so far", ""]
    assert outputs[1]["text/html"].startswith('<progress value="0.500"></progress> A&lt;B, 50%')
    assert not logged()


def test_measures_name_themselves_and_count_their_steps(slow_steps, logged):
    names = ["index", "a", "b", "c"]
    forecast = pr.Forecast.elliptical(pd.DataFrame(0.5 + 0.5 * np.eye(4), names, names))
    pr.covar_network(forecast)
    assert logged()[0] == "The CoVaR network, 25% done, about 60 s left"
    pr.value_at_risk(forecast)
    assert logged()[0] == "VaR, 25% done, about 60 s left"


def test_history_shows_one_line_for_all_its_measures_unless_told_not_to(slow_steps, logged, sp500):
    fit = pr.fit(pr.HistoricalSimulation(), sp500.iloc[:300], progress=False)
    pr.history(pr.value_at_risk, fit, every=60, progress=False)
    assert not logged()
    pr.history(pr.value_at_risk, fit, every=60)
    lines = logged()
    assert lines
    assert all(line.startswith("Along the sample") for line in lines)
