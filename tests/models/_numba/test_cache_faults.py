import os
import subprocess
import sys
import tempfile

import pytest

from posterisk.models._numba import cache_faults

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="they make Linux's folders")


def test_nothing_but_the_temporary_folder_need_be_writable(tmp_path):
    (tmp_path / "home").touch()  # a file where a folder should be stops even the superuser
    unset = ("NUMBA_CACHE_DIR", "PYTENSOR_FLAGS", "PYTENSORRC", "XDG_CACHE_HOME")
    env = {name: value for name, value in os.environ.items() if name not in unset}
    env |= {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path)}
    code = (
        "import os, posterisk, pytensor; del os.environ['XDG_CACHE_HOME']\n"
        "from posterisk.models._numba import cache_faults, compiled\n"
        "cache_faults.__file__ = os.path.expanduser('~/installed.py')\n"
        "twice = compiled.kernel(lambda x: 2 * x)\n"
        "print(twice(21), pytensor.config.base_compiledir)"
    )
    run = [sys.executable, "-c", code]
    done = subprocess.run(run, cwd=tmp_path, env=env, capture_output=True, text=True, check=False)
    spare = tmp_path / f"posterisk-cache-{os.getuid()}"
    assert done.stdout.split() == ["42", str(spare / "pytensor")], done.stderr
    assert list(spare.rglob("*.nbc"))


def test_a_spare_folder_that_others_can_write_to_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = cache_faults._spare_folder.__wrapped__()
    assert cache_faults._spare_folder.__wrapped__() == usual
    usual.chmod(0o777)
    assert cache_faults._spare_folder.__wrapped__() != usual
