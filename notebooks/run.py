"""Run the notebooks and write their outputs into them.

python notebooks/run.py [--quick] [NOTEBOOK ...]

They call ArviZ 1, which needs Python 3.12 or later.
"""

import argparse
import base64
import io
import os
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image
from traitlets.config import Config

DEFAULT_SAMPLING = "sampling = {}"
QUICK_SAMPLING = 'sampling = {"draws": 100, "tune": 150, "chains": 2}'
# A notebook that forecasts many days, one after another, gives their number this name.
TEST_DAYS = re.compile(r"^test_days = \d+", re.MULTILINE)
QUICK_TEST_DAYS = "test_days = 150"


def with_palette(png: str) -> str:
    """A base64 PNG in 256 colours, which is all that a plot needs and a third of the size."""
    image = Image.open(io.BytesIO(base64.b64decode(png)))
    smaller = io.BytesIO()
    image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(
        smaller, "PNG", optimize=True
    )
    return base64.b64encode(smaller.getvalue()).decode()


def execute(notebook: nbformat.NotebookNode) -> None:
    """Run the cells. Local sockets, where there are any, keep the kernel off the network."""
    with tempfile.TemporaryDirectory() as sockets:
        local = {"transport": "ipc", "ip": os.path.join(sockets, "kernel")}
        config = Config({"KernelManager": local if os.name == "posix" else {}})
        client = NotebookClient(notebook, config=config, record_timing=False, coalesce_streams=True)
        client.execute()


def run(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    if quick:
        (cell,) = (cell for cell in notebook.cells if DEFAULT_SAMPLING in cell.source)
        cell.source = cell.source.replace(DEFAULT_SAMPLING, QUICK_SAMPLING)
        cell.source = TEST_DAYS.sub(QUICK_TEST_DAYS, cell.source)
    began = time.perf_counter()
    execute(notebook)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
    if quick:
        return
    for cell in notebook.cells:
        if cell.cell_type == "code":  # A finished progress bar leaves a blank output.
            cell.outputs = [out for out in cell.outputs if out.get("data") != {"text/plain": ""}]
            for data in (out.data for out in cell.outputs if "image/png" in out.get("data", ())):
                data["image/png"] = with_palette(data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--quick", action="store_true", help="few draws and days; write nothing")
    options = parser.parse_args()
    if version("arviz").startswith("0."):
        parser.error(
            f"the notebooks call ArviZ 1, and this is {version('arviz')}. Use Python 3.12 or later."
        )
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    # A quick run is mostly compiling, which takes one core.
    with ProcessPoolExecutor(2 if options.quick else 1) as pool:
        list(pool.map(partial(run, quick=options.quick), paths))
