"""What a user of the command line waits for, by the clock.

python benchmarks/report.py [--backtest]

It runs the demo with an empty cache, again with that cache, and then with its page. With
--backtest, a last run backtests the figures too.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time


def timed(label, folder, *flags):
    command = [sys.executable, "-m", "posterisk", "demo", *flags]
    caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
    cpu = sum(os.times()[:4])
    clock = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=os.environ | caches)
    clock = time.perf_counter() - clock
    cpu = sum(os.times()[:4]) - cpu
    print(f"{label}: {clock:.1f} s, {cpu:.1f} CPU s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backtest", action="store_true")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        page = f"{folder}/report.html"
        timed("cold", folder)
        timed("warm", folder)
        timed("warm, with the page", folder, "--out", page)
        if asked.backtest:
            timed("with backtests", folder, "--backtest")
