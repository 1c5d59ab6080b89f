"""This checkout's speed beside that of an earlier commit, in one run. The two take turns.

python benchmarks/release.py COMMIT [gjr] [markov] [dcc] [backtest] [first]
"""

import io
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
SEEDS = {"gjr": 7, "markov": 3, "dcc": 3, "backtest": 3}
FIRST_FIGURE = """
import posterisk as pr
returns = pr.load_dataset("markets")["SP500"][-2000:]
str(pr.value_at_risk(pr.fit(pr.GJR(), returns, seed=1).forecast()))
"""


def installed(commit, folder):
    """Lay a commit's source out as it installs, and give the environment that imports it."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder / "source", filter="data")
    shutil.move(folder / "source/api", folder / "posterisk")
    for name in ("data", "models", "inference", "risk", "backtesting", "reporting"):
        shutil.move(folder / "source" / name, folder / "posterisk")
    return os.environ | {"PYTHONPATH": str(folder)}


def measure(case):
    """Print the speed per CPU second under each seed, once everything has been compiled."""
    import warnings

    import posterisk as pr

    index = 100 * pr.load_dataset("markets")["SP500"].iloc[-2000:]
    stocks = 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12"].iloc[-1500:]
    model, returns = {
        "gjr": (pr.GJR(), index),
        "backtest": (pr.GJR(), index),
        "markov": (pr.MarkovSwitching(errors="t", variance="garch"), index),
        "dcc": (pr.DCC(pr.GJR()), stocks[["SP500", "BAC", "GE", "JPM", "XOM", "MSFT"]]),
    }[case]
    options = {"stages": 1} if case == "dcc" else {}

    def work(seed):
        if case == "backtest":
            return len(pr.backtest(model, returns, 1000, 20, executor=1, seed=seed).table())
        return pr.fit(model, returns, seed=seed, **options).diagnostics.table["ess_bulk"].min()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # 20 draws are there to compile
        pr.fit(model, returns.iloc[:200], draws=20, seed=0, **options).forecast()
    print("ready", flush=True)
    for seed in sys.stdin:
        began = time.process_time()
        print(work(int(seed)) / (time.process_time() - began), flush=True)


def compare(case, environments):
    command = [sys.executable, __file__, "--measure", case]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen(command, env=each, **pipes) for each in environments]
    assert all(worker.stdout.readline() == "ready\n" for worker in workers)
    rates = [[], []]
    for seed in range(1, SEEDS[case] + 1):
        for worker, own in zip(workers, rates, strict=True):
            print(seed, file=worker.stdin, flush=True)
            own.append(float(worker.stdout.readline()))
    for worker in workers:
        worker.communicate()
    then, now = map(statistics.mean, rates)
    unit = "days forecast" if case == "backtest" else "effective draws"
    print(f"{case}: {now:.0f} {unit} per CPU second, {now / then:.2f} of {then:.0f}")
    print("  by seed, then and now:", *([round(x) for x in own] for own in rates), flush=True)


def first_figure(environments):
    seconds = [[], []]
    for _ in range(6):
        for settings, own in zip(environments, seconds, strict=True):
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", FIRST_FIGURE], env=settings, check=True)
            own.append(time.perf_counter() - began)
    then, now = (statistics.median(own[1:]) for own in seconds)  # the first fills the caches
    print(f"first: a new process has its VaR in {now:.1f} s by the clock, and had it in {then:.1f}")


def main(commit, *cases):
    with tempfile.TemporaryDirectory() as folder:
        environments = installed(commit, Path(folder)), os.environ
        for case in cases or [*SEEDS, "first"]:
            first_figure(environments) if case == "first" else compare(case, environments)


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1] == "--measure" else main(*sys.argv[1:])
