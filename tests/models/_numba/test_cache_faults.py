import errno
import importlib.util
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.caching import IndexDataCacheFile

from posterisk.models._numba import cache_faults

SOURCE = """
from posterisk.models._numba.compiled import kernel

@kernel
def twice(x):
    return 2 * x
"""
posix = pytest.mark.skipif(sys.platform != "linux", reason="it makes Linux's folders and files")


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Gives a kernel as a new process would have it: with nothing but what is on disk."""
    (tmp_path / "twice.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def imported():
        spec = importlib.util.spec_from_file_location("twice", tmp_path / "twice.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "twice", module)
        spec.loader.exec_module(module)
        return module.twice

    return imported


@pytest.mark.parametrize(("ending", "kept"), [("nbi", 0), ("nbi", 0.5), ("nbc", 0.5)])
def test_a_cut_off_file_is_compiled_again_and_mended(ending, kept, fresh, tmp_path):
    fresh()(1.0)
    (file,) = tmp_path.rglob(f"*.{ending}")
    os.truncate(file, int(kept * file.stat().st_size))
    for hits in (0, 1):
        twice = fresh()
        assert (twice(2.0), len(twice.stats.cache_hits)) == (4, hits)


def test_a_full_disk_warns_and_leaves_no_index_to_code_that_is_not_there(
    fresh, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(IndexDataCacheFile, "_save_data", full)
    cache_faults._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert fresh()(2.0) == 4
    assert not list(tmp_path.rglob("*.nbi"))


@posix
def test_nothing_but_the_temporary_folder_need_be_writable(fresh, tmp_path):
    # A file where a folder should be stops even the superuser.
    for name in ("home", "__pycache__"):
        (tmp_path / name).touch()
    unset = ("NUMBA_CACHE_DIR", "PYTENSOR_FLAGS", "PYTENSORRC", "XDG_CACHE_HOME")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = (
        "import os, posterisk, pytensor; del os.environ['XDG_CACHE_HOME']; import twice;"
        "print(twice.twice(21), pytensor.config.base_compiledir)"
    )
    run = [sys.executable, "-c", code]
    done = subprocess.run(run, cwd=tmp_path, env=env, capture_output=True, text=True, check=False)
    spare = tmp_path / f"posterisk-cache-{os.getuid()}"
    assert done.stdout.split() == ["42", str(spare / "pytensor")], done.stderr
    assert list(spare.rglob("twice*.nbc"))


@posix
def test_a_spare_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = cache_faults._spare_folder.__wrapped__()
    assert cache_faults._spare_folder.__wrapped__() == usual
    usual.chmod(0o777)
    assert cache_faults._spare_folder.__wrapped__() != usual


@posix
def test_only_cut_off_c_modules_are_dropped(tmp_path, monkeypatch):
    whole = Path(np.random.mtrand.__file__).read_bytes()
    for name, content in {"whole": whole, "half": whole[: len(whole) // 2], "none": b""}.items():
        (folder := tmp_path / "compiledir_x" / name).mkdir(parents=True)
        (folder / "m.so").write_bytes(content)
        os.utime(folder / "m.so", (0, 0))
    monkeypatch.setenv("PYTENSOR_FLAGS", f"floatX=float64,base_compiledir={tmp_path}")
    cache_faults._drop_cut_off_modules()
    assert [file.parent.name for file in tmp_path.rglob("*.so")] == ["whole"]
