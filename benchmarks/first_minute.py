"""What a new user waits for: the README's two examples, cold and warm, beside an earlier commit.

python benchmarks/first_minute.py [COMMIT] [--warm RUNS]

A new process runs the first example, with its start and its imports, and then the second. It does
so once with empty caches, and then again with what it left there. CPU seconds include those of any
process that helps to compile. The two versions take turns. The libraries' own start, which no
version can beat, is timed too.
"""

import argparse
import compileall
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from release import ROOT, installed

# It writes the time of day, and the CPU seconds so far, at the end of each example.
RUNNER = """
import json, os, sys, time
names = {}
marks = []
for example in json.loads(sys.argv[1]):
    exec(example, names)
    marks.append([time.time(), sum(os.times()[:4])])
print(json.dumps({"marks": marks, "package": names["pr"].__file__}))
"""

# What any fit by nutpie waits for. Collecting garbage, and tidying up at the end, are left out.
LIBRARIES = """
import gc, os
gc.disable()
import arviz, pymc, nutpie, numba, pytensor.link.numba.dispatch
numba.njit(lambda: 0)()
os._exit(0)
"""


def examples():
    return re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.S)[:2]


def new_process(settings, cache):
    """The seconds of each example, by the clock and of CPU, and the package that ran them."""
    folders = {"NUMBA_CACHE_DIR": str(cache), "PYTENSOR_FLAGS": f"base_compiledir={cache}"}
    command = [sys.executable, "-P", "-c", RUNNER, json.dumps(examples())]
    began = time.time()
    output = subprocess.check_output(command, env={**settings, **folders})
    found = json.loads(output.splitlines()[-1])
    return np.diff([[began, 0], *found["marks"]], axis=0), found["package"]


def compare(state, runs, environments, caches):
    seconds = [[], []]
    for _ in range(runs):
        packages = set()
        for own, settings, cache in zip(seconds, environments, caches, strict=True):
            spent, package = new_process(settings, cache)
            own.append(spent)
            packages.add(package)
        assert len(packages) == 2, f"Both sides imported {packages}."
    medians = np.median(seconds, axis=1)
    for name, then, now in zip(("first", "second"), *medians, strict=True):
        cells = [f"{a:.1f} | {b:.1f} | {b / a:.2f}" for a, b in zip(then, now, strict=True)]
        print(f"| {name}, {state} | {' | '.join(cells)} |", flush=True)


def seconds_of(*arguments):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?", default="1e9bd28")
    parser.add_argument("--warm", type=int, default=3, help="runs, of which the median is given")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        environments = installed(options.commit, folder), os.environ
        compileall.compile_dir(folder / "posterisk", quiet=1)  # as an installer does
        caches = folder / "cache-then", folder / "cache-now"
        print(f"Seconds at {options.commit} (then) and of this checkout (now)\n")
        print("| example | clock, then | now | ratio | CPU, then | now | ratio |")
        print("|---|---|---|---|---|---|---|", flush=True)
        compare("cold", 1, environments, caches)
        compare("warm", options.warm, environments, caches)
    floor = np.median([seconds_of("-c", LIBRARIES) for _ in range(5)])
    print(f"\nThe libraries alone: {floor:.1f} s")
    slowest = max(seconds_of("-m", "posterisk", "--help") for _ in range(5))
    print(f"--help: {slowest:.2f} s at most")


if __name__ == "__main__":
    main()
