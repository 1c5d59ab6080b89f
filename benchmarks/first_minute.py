"""What a new user waits for: the help, and the steps from import to a figure, cold and warm.

python benchmarks/first_minute.py
"""

import os
import subprocess
import sys
import tempfile
import time

STEPS = {
    "import and load": 'import posterisk as pr; r = pr.load_dataset("markets")["SP500"][-2000:]',
    "fit GJR-t": "fit = pr.fit(pr.GJR(), r, seed=1)",
    "VaR": "str(pr.value_at_risk(fit.forecast()))",
    "plot": "fit.volatility().plot().figure.canvas.draw()",
}


def steps():
    names, first = {}, time.perf_counter()
    for label, code in STEPS.items():
        began = time.perf_counter()
        exec(code, names)
        print(f"  {label}: {time.perf_counter() - began:.1f} s", flush=True)
    print(f"  in all: {time.perf_counter() - first:.1f} s", flush=True)


def libraries():
    """What any script pays that samples with PyMC and nutpie, before it does anything."""
    began = time.perf_counter()
    exec("import pymc, nutpie, arviz, pytensor.link.numba.dispatch")
    print(f"  another process, importing the libraries alone: {time.perf_counter() - began:.1f} s")


def seconds(*arguments, **options):
    began = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, **options)
    return time.perf_counter() - began


def main():
    helps = [seconds("-m", "posterisk", "--help", capture_output=True) for _ in range(5)]
    print(f"--help: {max(helps):.2f} s at most; Python alone {seconds('-c', ''):.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"NUMBA_CACHE_DIR": cache, "MPLBACKEND": "agg"}
        # PyTensor keeps the compiled log density in a folder of its own.
        settings["PYTENSOR_FLAGS"] = f"base_compiledir={cache}"
        for state in ("cold", "warm", "warm", "warm"):
            print(f"A new process with a {state} cache", flush=True)
            seconds(__file__, "steps", env=settings)
            seconds(__file__, "libraries", env=settings)


if __name__ == "__main__":
    {"steps": steps, "libraries": libraries}[sys.argv[1]]() if sys.argv[1:] else main()
