import builtins
import io
import os
import sys

import pytest

from posterisk.models.parallel import available_cores


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize(("quota", "cores"), [("250000", 3), ("50000", 1), ("max", 64)])
def test_a_containers_quota_limits_the_cores(quota, cores, monkeypatch):
    file, exists, opened = "/sys/fs/cgroup/cpu.max", os.path.exists, open

    def fake(path, *args, **options):
        return io.StringIO(f"{quota} 100000") if path == file else opened(path, *args, **options)

    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)))
    monkeypatch.setattr(os.path, "exists", lambda path: path == file or exists(path))
    monkeypatch.setattr(builtins, "open", fake)
    assert available_cores() == cores
