"""This checkout's speed and sampled figures beside those of an earlier commit, in one run.

python benchmarks/release.py COMMIT [gjr] [egarch] [ensemble] [markov] [dcc] [backtest] [first]

The two take turns, so that a busy machine slows both alike.
"""

import io
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
SEEDS = {"gjr": 7, "egarch": 7, "ensemble": 4, "markov": 3, "dcc": 4, "backtest": 2}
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
    """For each seed that is read, print the work done per CPU second and a VaR."""
    import posterisk as pr

    index = 100 * pr.load_dataset("markets")["SP500"].iloc[-2000:]
    stocks = 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12"].iloc[-1500:]
    model, returns = {
        "gjr": (pr.GJR(), index),
        "egarch": (pr.EGARCH(), index),
        "ensemble": (pr.Ensemble(), index),
        "backtest": (pr.GJR(), index),
        "markov": (pr.MarkovSwitching(errors="t", variance="garch"), index),
        "dcc": (pr.DCC(pr.GJR()), stocks[["SP500", "BAC", "GE", "JPM", "XOM", "MSFT"]]),
    }[case]
    weights = dict.fromkeys(returns, 1 / 6) if case == "dcc" else None

    def work(seed):
        began = time.process_time()
        if case == "backtest":
            table = pr.backtest(model, returns, 1000, 20, executor=1, seed=seed).table()
            return len(table) / (time.process_time() - began), table["var"].mean()
        fit = pr.fit(model, returns, seed=seed)
        rate = fit.diagnostics.table["ess_bulk"].min() / (time.process_time() - began)
        return rate, pr.value_at_risk(fit.forecast(), weights=weights).value

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pr.ConvergenceWarning)  # 20 draws are there to compile
        pr.fit(model, returns.iloc[:200], draws=20, seed=0).forecast()
    print("ready", flush=True)
    for seed in sys.stdin:
        print(json.dumps(work(int(seed))), flush=True)


def compare(case, environments):
    command = [sys.executable, __file__, "--measure", case]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen(command, env=each, **pipes) for each in environments]
    assert all(worker.stdout.readline() == "ready\n" for worker in workers)
    rates = [[], []]
    figures = [[], []]
    for seed in range(1, SEEDS[case] + 1):
        for k, worker in enumerate(workers):
            print(seed, file=worker.stdin, flush=True)
            rate, figure = json.loads(worker.stdout.readline())
            rates[k].append(rate)
            figures[k].append(figure)
    for worker in workers:
        worker.communicate()
    then, now = map(statistics.mean, rates)
    unit = "days forecast" if case == "backtest" else "effective draws"
    print(f"{case}: {now:.0f} {unit} per CPU second, {now / then:.2f} of {then:.0f}")
    print("  by seed, then and now:", *([round(x) for x in own] for own in rates))
    then, now = map(statistics.mean, figures)
    error = (sum(map(statistics.variance, figures)) / SEEDS[case]) ** 0.5
    print(f"  the VaR was {then:.4f} and is {now:.4f}; the difference has an error of {error:.4f}")


def new_process(settings):
    """The seconds, by the clock and of CPU, in which a new process gets its first VaR."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", FIRST_FIGURE], env=settings, check=True)
    clock = time.perf_counter() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return clock, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_figure(environments):
    times = {(state, k): [] for state in ("cold", "warm") for k in range(2)}
    for _ in range(3):
        for k, settings in enumerate(environments):
            with tempfile.TemporaryDirectory() as cache:
                folders = {"NUMBA_CACHE_DIR": cache, "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
                for state in ("cold", "warm"):
                    times[state, k].append(new_process({**settings, **folders}))
    for (state, k), runs in times.items():
        clock, cpu = map(statistics.median, zip(*runs, strict=True))
        print(f"first, {state}, {('then', 'now')[k]}: {clock:.1f} s by the clock, {cpu:.1f} of CPU")


def main(commit, *cases):
    with tempfile.TemporaryDirectory() as folder:
        environments = installed(commit, Path(folder)), os.environ
        for case in cases or [*SEEDS, "first"]:
            if case == "first":
                first_figure(environments)
            else:
                compare(case, environments)


if __name__ == "__main__":
    measure(sys.argv[2]) if sys.argv[1] == "--measure" else main(*sys.argv[1:])
