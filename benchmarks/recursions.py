"""CPU time of the generated loops beside another checkout's, on the S&P 500's 2000 days to 2018.

python benchmarks/recursions.py [cold] [command that runs the other checkout's Python ...]

The two processes take turns, so that both meet the same load, and each figure is the least of its
rounds. "cold" times the first density of a process with empty caches instead.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import posterisk as pr
from posterisk.inference.samplers.density import Density, _evaluate

RETURNS = 100 * pr.load_dataset("markets")["SP500"].iloc[-2000:]
STOCKS = 100 * pr.load_dataset("us_stocks").iloc[-2000:, :6]
ROUNDS = 7
DRAWS = 300


def own_ngarch():
    class NGARCH(pr.VarianceModel):
        def priors(self, prior, scale, errors):
            prior("omega", pm.LogNormal.dist(pt.log(0.05 * scale**2), 1.5))
            theta = prior("theta", pm.Normal.dist(0, 1))
            alpha = prior("alpha", pm.Beta.dist(1, 3), upper=1 / (1 + theta**2))
            prior("beta", pm.Beta.dist(3, 1), upper=1 - alpha * (1 + theta**2))

        def step(self, variance, shock, p):
            news = (shock - p.theta * pt.sqrt(variance)) ** 2
            return p.omega + p.alpha * news + p.beta * variance

    return NGARCH()


MODELS = {
    "GJR-t": pr.GJR,
    "EGARCH-t": pr.EGARCH,
    "GJR-skewged": partial(pr.GJR, errors="skewged"),  # these three are the default ensemble
    "EGARCH-skewt": partial(pr.EGARCH, errors="skewt"),
    "component-skewt": partial(pr.ComponentGARCH, errors="skewt"),
    "DCC-GJR-t": lambda: pr.DCC(pr.GJR()),
    "APARCH-t": pr.APARCH,
    "FIEGARCH-t": pr.FIEGARCH,
}
if "NGARCH" in pr.__all__:
    MODELS |= {"NGARCH-t": pr.NGARCH, "a user's NGARCH-t": own_ngarch}
if chosen := os.environ.get("MODELS"):
    MODELS = {name: make for name, make in MODELS.items() if name in chosen.split(",")}


def tasks_of(model):
    """What to time, each with the number of calls in a round."""
    sample = model.checked_sample(STOCKS if model.joint else RETURNS)
    density = Density(model, sample)
    noise = np.random.default_rng(0).normal(0, 0.05, (DRAWS, density.size))
    draws = density.constrain(density.centre + density.unit * noise)
    gradient = np.zeros(density.size)

    def simulate():
        simulator = model.simulator({k: x[:20] for k, x in draws.items()}, sample, sample.days)
        for draw in range(20):
            simulator(draw, 2000, 10, np.random.default_rng(draw))

    return {
        "density": (
            lambda: _evaluate(density.address, density.centre, density.arrays, gradient),
            300,
        ),
        "filter": (lambda: model.volatility(draws, sample), 1),
        "simulation": (simulate, 1),
    }


def serve():
    """Time one round of the model that each line of input names."""
    tasks = {}
    for line in sys.stdin:
        name = line.strip()
        seconds = {}
        if name in MODELS and name not in tasks:
            tasks[name] = tasks_of(MODELS[name]())
        for task, (function, calls) in tasks.get(name, {}).items():
            function()
            began = time.process_time()
            for _ in range(calls):
                function()
            seconds[task] = (time.process_time() - began) / calls
        print(json.dumps(seconds), flush=True)


def warm(pythons):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    servers = {k: subprocess.Popen([*x, __file__, "serve"], **pipes) for k, x in pythons.items()}
    rows = []
    for name in MODELS:
        for _ in range(ROUNDS):
            for side, server in servers.items():
                print(name, file=server.stdin)
                seconds = json.loads(server.stdout.readline())
                rows += [(name, task, side, 1e6 * x) for task, x in seconds.items()]
    for server in servers.values():
        server.communicate()
    table = pd.DataFrame(rows, columns=["model", "task", "side", "µs"])
    return table.pivot_table("µs", ["model", "task"], "side", aggfunc="min", sort=False)


def first_density(name):
    model = MODELS[name]()
    Density(model, model.checked_sample(RETURNS))
    print(sum(os.times()[:4]))  # with the second process that compiles meanwhile


def cold(pythons):
    seconds = {side: {} for side in pythons}
    for name in [name for name in MODELS if name in ("GJR-t", "EGARCH-t")]:
        for side, python in pythons.items():
            with tempfile.TemporaryDirectory() as folder:
                caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
                command = [*python, __file__, "first", name]
                seconds[side][name] = float(
                    subprocess.check_output(command, env=os.environ | caches)
                )
    return pd.DataFrame(seconds)


if __name__ == "__main__":
    arguments = sys.argv[1:]
    if arguments == ["serve"]:
        serve()
    elif arguments[:1] == ["first"]:
        first_density(arguments[1])
    else:
        other = [x for x in arguments if x != "cold"]
        pythons = {"this": [sys.executable]} | ({"other": other} if other else {})
        table = cold(pythons) if "cold" in arguments else warm(pythons)
        if other:
            table["rate"] = table["other"] / table["this"]
        print(table.round(2).to_string())
