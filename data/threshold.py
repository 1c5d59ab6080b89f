"""Tests of a linear autoregression against one that changes at a threshold."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .description import LEVEL
from .errors import InputError
from .second_threshold import MOST_TRIM, second_threshold
from .validation import as_returns, check_count

Floats = NDArray[np.float64]

_MOST_LAGS = 20
_MOST_THRESHOLDS = 300


def threshold_tests(
    returns: Any,
    *,
    order: int = 1,
    delay: int = 1,
    trim: float = 0.15,
    replications: int = 1000,
    seed: int | None = 0,
    regimes: int = 2,
) -> pd.DataFrame:
    """Test whether an autoregression changes when an earlier return passes a threshold.

    Tsay's (1989) F test of an arranged autoregression assumes a constant variance, and rejects
    too often where volatility clusters. Hansen's (1996) sup-LM test, in its form that is robust
    to heteroskedasticity, does not.

    Parameters
    ----------
    returns : Series, DataFrame or array
        One column a series. A date is used if its return and the lags it needs were all seen.
    order : int
        Lags of the autoregression, up to 20.
    delay : int
        The lag of the return that is compared with the threshold, up to 20.
    trim : float
        The least share of the dates on each side of Hansen's threshold.
    replications : int
        Simulations for Hansen's p-value, up to 20,000.
    seed : int, optional
        Of those simulations. It is fixed by default, so that a table can be reproduced.
    regimes : int
        With 3, Hansen's (1999) bootstrap test of two regimes against three is added. Read it only
        where there is a first threshold.

    Returns
    -------
    DataFrame
        Rows by `series` and `test` ("tsay", "hansen"), with the columns `statistic`, `pvalue`,
        `threshold` (where Hansen's statistic peaks), `observations` and `verdict`, at 5%.
        With three regimes there is also the row "hansen_second", whose thresholds are `threshold`
        and, above it, `second_threshold`.

    Notes
    -----
    Tsay's test sorts the dates by the delayed return, and predicts each from a regression on those
    before it, of which the first has a tenth of them. An F test asks whether the lags explain the
    standardised errors. Hansen's statistic is the largest score statistic at up to 300 thresholds,
    and its p-value is simulated by multiplying each date's score by a standard normal draw.

    The statistic for a second threshold is ``n * (S2 - S3) / S3``, of the least residual sums of
    squares with two and with three regimes. The thresholds are estimated in turn on a grid of 100,
    and `trim` may be at most 0.25. Its p-value is from a wild bootstrap of the model of two
    regimes, and so allows for volatility clustering.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"]["2018"]
    >>> pr.threshold_tests(returns).loc["SP500", "statistic"].round(2).to_dict()
    {'tsay': 3.94, 'hansen': 8.13}
    """
    order = check_count("order", order, 1, _MOST_LAGS)
    delay = check_count("delay", delay, 1, _MOST_LAGS)
    replications = check_count("replications", replications, 99, 20_000)
    if seed is not None:
        check_count("seed", seed, 0)
    if not isinstance(trim, float) or not 0.05 <= trim <= 0.45:
        raise InputError(f"trim must be a share from 0.05 to 0.45, not {trim!r}.")
    regimes = check_count("regimes", regimes, 2, 3)
    if regimes == 3 and trim > MOST_TRIM:
        raise InputError(f"trim may be {MOST_TRIM} at most with regimes=3, not {trim!r}.")
    rows = {}
    for name, series in as_returns(returns, describing=True).items():
        y, x, by = _arranged(series, order, delay)
        rng = np.random.default_rng(seed)
        found = {
            "tsay": (*_tsay(y, x), np.nan, np.nan),
            "hansen": (*_hansen(y, x, by, trim, replications, rng), np.nan),
        }
        if regimes == 3:
            found["hansen_second"] = second_threshold(y, x, by, trim, replications, rng)
        for test, (statistic, pvalue, *thresholds) in found.items():
            effect = "second threshold" if test == "hansen_second" else "threshold effect"
            verdict = effect if pvalue < LEVEL else f"no {effect} found"
            verdict = "not testable" if np.isnan(pvalue) else verdict
            rows[name, test] = (statistic, pvalue, *thresholds, len(y), verdict)
    table = pd.DataFrame(
        list(rows.values()),
        pd.MultiIndex.from_tuples(rows, names=["series", "test"]),
        ["statistic", "pvalue", "threshold", "second_threshold", "observations", "verdict"],
    )
    return table if regimes == 3 else table.drop(columns="second_threshold")


def _arranged(series: pd.Series, order: int, delay: int) -> tuple[Floats, Floats, Floats]:
    """The standardised autoregression's two sides, sorted by the threshold variable, and it."""
    lagged = np.column_stack([series.shift(lag) for lag in (*range(order + 1), delay)])
    lagged = lagged[~np.isnan(lagged).any(axis=1)]
    if len(lagged) < (needed := 10 * (order + 1)):
        raise InputError(
            f"{series.name!r} has {len(lagged)} dates with all their lags, and order={order} "
            f"takes {needed}. Lower order= or delay=, or use a longer sample."
        )
    lagged = lagged[np.argsort(lagged[:, -1], kind="stable")]
    standard = (lagged[:, :-1] - series.mean()) / series.std()
    x = np.column_stack([np.ones(len(lagged)), standard[:, 1:]])
    if np.linalg.matrix_rank(np.column_stack([x, standard[:, 0]])) < order + 2:
        raise InputError(f"{series.name!r} varies too little to be regressed on its own lags.")
    return standard[:, 0], x, lagged[:, -1]


def _outer_sums(x: Floats) -> Floats:
    """X'X of the first row, of the first two rows, and so on."""
    return np.cumsum(x[:, :, None] * x[:, None, :], axis=0)


def _residuals(y: Floats, x: Floats) -> Floats:
    return y - x @ np.linalg.lstsq(x, y)[0]


def _tsay(y: Floats, x: Floats) -> tuple[float, float]:
    """Without a threshold, each case's predictive residual is unrelated to its regressors."""
    from scipy import stats

    count, width = x.shape
    xx = _outer_sums(x)
    xy = np.cumsum(x * y[:, None], axis=0)
    # Tsay starts from a tenth of the cases plus the order; tied returns may call for more.
    start = count // 10 + width - 1
    while start < count and np.linalg.cond(xx[start - 1]) > 1e10:
        start += 1
    later = x[start:]
    freedom = count - start - width
    if freedom < width or np.linalg.matrix_rank(later) < width:
        return np.nan, np.nan
    gains = np.linalg.solve(xx[start - 1 : -1], later[:, :, None])[:, :, 0]
    errors = y[start:] - (gains * xy[start - 1 : -1]).sum(axis=1)
    predictive = errors / np.sqrt(1 + (gains * later).sum(axis=1))
    unexplained = (_residuals(predictive, later) ** 2).sum()
    if unexplained < 1e-12:
        return np.nan, np.nan
    statistic = ((predictive**2).sum() - unexplained) / width / (unexplained / freedom)
    return statistic, stats.f.sf(statistic, width, freedom)


def _hansen(
    y: Floats, x: Floats, by: Floats, trim: float, replications: int, rng: np.random.Generator
) -> tuple[float, float, float]:
    """The largest robust score statistic over thresholds, its p-value, and where it lies."""
    count, width = x.shape
    sizes = np.flatnonzero(np.diff(by) > 0) + 1  # of the lower regime; ties stay together
    sizes = sizes[np.minimum(sizes, count - sizes) >= max(trim * count, width + 1)]
    if not sizes.size:
        return np.nan, np.nan, np.nan
    picks = np.linspace(0, len(sizes) - 1, min(len(sizes), _MOST_THRESHOLDS))
    sizes = sizes[picks.round().astype(int)]

    scores = x * _residuals(y, x)[:, None]
    xx = _outer_sums(x)
    ss = _outer_sums(scores)
    # The lower regime's score, less its projection on the linear model, weighs the cases below
    # the threshold by (I - share) and those above by -share.
    share = xx[sizes - 1] @ np.linalg.inv(xx[-1])
    rest = np.eye(width) - share
    below = ss[sizes - 1]
    variance = rest @ below @ rest.mT + share @ (ss[-1] - below) @ share.mT
    precision = np.linalg.pinv(variance, rcond=1e-10, hermitian=True)

    def statistics(sums: Floats) -> Floats:
        """From the scores summed between thresholds, by threshold and replication."""
        running = np.cumsum(sums, axis=0)
        centred = running[:-1] - running[-1] @ share.mT
        return ((centred @ precision) * centred).sum(axis=-1)

    stretches = [scores[start:stop] for start, stop in pairwise([0, *sizes, count])]
    observed = statistics(np.array([[part.sum(axis=0)] for part in stretches]))[:, 0]
    # The null's law: every score times a standard normal. A stretch's sum of those is normal
    # with covariance R'R, for the R of its QR factors, so few draws stand for many.
    roots = [np.linalg.qr(part, mode="r") for part in stretches]
    exceeded = 0
    for done in range(0, replications, 500):
        batch = min(500, replications - done)
        sums = np.array([rng.standard_normal((batch, len(root))) @ root for root in roots])
        exceeded += int((statistics(sums).max(axis=0) >= observed.max()).sum())
    return observed.max(), (exceeded + 1) / (replications + 1), by[sizes[observed.argmax()] - 1]
