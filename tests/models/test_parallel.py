import builtins
import io
import os
import sys
import threading
import time

import pytest

from posterisk.models.parallel import available_cores, in_threads, stop_if_cancelled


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


@pytest.mark.parametrize("nested", [False, True])
def test_ctrl_c_ends_the_work_that_has_begun(nested):
    begun = threading.Event()
    finished = []

    def work(item):
        begun.set()
        for _ in range(3000):
            stop_if_cancelled()
            time.sleep(0.01)
        finished.append(item)

    def interrupt():
        if begun.is_set():
            raise KeyboardInterrupt

    function = (lambda item: in_threads(work, [item])) if nested else work
    with pytest.raises(KeyboardInterrupt):
        in_threads(function, range(4), cores=2, tick=interrupt)
    assert not finished
