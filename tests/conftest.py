import os
import signal
from contextlib import contextmanager
from pathlib import Path

import pytest

# The test run has a worker for each core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# How long work takes must not change what a test reads from stderr.
os.environ["POSTERISK_PROGRESS"] = "0"
# A shell's background job ignores Ctrl-C, and the tests that send one would then never end.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data beside the checkout, which is never committed."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the third-party data in ../shared is not here")
    return folder


@pytest.fixture(scope="session")
def sp500():
    """Percent log returns of the S&P 500, the 2000 days to 2018-12-31."""
    import posterisk as pr

    return 100 * pr.load_dataset("markets")["SP500"].dropna().iloc[-2000:]


@pytest.fixture(scope="session")
def stocks():
    """Percent log returns of the index and four stocks, the 1500 days to 2008-09-12."""
    import posterisk as pr

    names = ["SP500", "BAC", "GE", "JPM", "XOM"]
    return 100 * pr.load_dataset("us_stocks").loc[:"2008-09-12", names].iloc[-1500:]


@pytest.fixture(scope="session")
def gjr_fit(sp500):
    """GJR-t on `sp500`, at default settings."""
    import posterisk as pr

    return pr.fit(pr.GJR(), sp500, seed=1)


@pytest.fixture
def dask_client(tmp_path):
    """Open a client of a local Dask cluster, as ``with dask_client(workers=2) as client``."""

    @contextmanager
    def opened(workers):
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=str(tmp_path),
        )
        with cluster, distributed.Client(cluster) as client:
            yield client

    return opened
