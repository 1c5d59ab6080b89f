import subprocess
import sys

KERNEL = """
from posterisk.models._numba.compiled import kernel
from .part import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""
RUN = "from own.whole import scaled; print(scaled(1.0), len(scaled.stats.cache_hits))"


def test_a_cached_kernel_is_compiled_again_when_a_file_that_it_imports_changes(tmp_path):
    (tmp_path / "own").mkdir()
    (tmp_path / "own/whole.py").write_text(KERNEL)

    def run(factor):
        (tmp_path / "own/part.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-B", "-c", RUN]
        return subprocess.check_output(command, cwd=tmp_path, text=True).split()

    assert [run(2), run(2), run(3)] == [["2.0", "0"], ["2.0", "1"], ["3.0", "0"]]
