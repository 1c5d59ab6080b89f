"""Run the notebooks and write their outputs into them.

python notebooks/run.py [--quick] [NOTEBOOK ...]
"""

import argparse
import os
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from traitlets.config import Config

DEFAULT_SAMPLING = "sampling = {}"
QUICK_SAMPLING = 'sampling = {"draws": 100, "tune": 150, "chains": 2}'


def run(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    if quick:
        (cell,) = (cell for cell in notebook.cells if DEFAULT_SAMPLING in cell.source)
        cell.source = cell.source.replace(DEFAULT_SAMPLING, QUICK_SAMPLING)
    # Local sockets, where there are any, keep the kernel off the network.
    config = Config({"KernelManager": {"transport": "ipc" if os.name == "posix" else "tcp"}})
    NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True).execute()
    if quick:
        return
    for cell in notebook.cells:
        if cell.cell_type == "code":  # A finished progress bar leaves a blank output.
            cell.outputs = [out for out in cell.outputs if out.get("data") != {"text/plain": ""}]
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--quick", action="store_true", help="use few draws, and write nothing")
    options = parser.parse_args()
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        began = time.perf_counter()
        run(path, options.quick)
        print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
