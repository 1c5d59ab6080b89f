import os
import signal
from pathlib import Path

import pytest

# The test run has a worker for each core already.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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
