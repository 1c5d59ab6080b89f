"""The table of moments and tests with which a study of returns opens."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .errors import InputError
from .validation import as_returns, check_count

LEVEL = 0.05

# What each test's result means: where it rejects, and where it does not.
_VERDICTS = {
    "jarque_bera": ("not normal", "may be normal"),
    "adf": ("stationary", "may have a unit root"),
    "phillips_perron": ("stationary", "may have a unit root"),
    "ljung_box": ("autocorrelated", "no autocorrelation found"),
    "ljung_box_squares": ("volatility clusters", "no clustering found"),
    "arch_lm": ("ARCH effects", "no ARCH effects found"),
}


def describe(returns: Any, *, lags: int | None = None) -> pd.DataFrame:
    """Describe returns by their moments, the usual tests and their correlations.

    Parameters
    ----------
    returns : Series, DataFrame or array
        One column a series. Gaps are counted, and then closed up for the tests.
    lags : int, optional
        Lags of the Ljung-Box and ARCH-LM tests: 10, or a fifth of a shorter series.

    Returns
    -------
    DataFrame
        One column a series. The rows are `observations`, `gap_share`, `zero_share`, `mean`,
        `std`, `min`, `median`, `max`, `skewness`, `excess_kurtosis` and `lags`; then the tests
        `jarque_bera`, `adf`, `phillips_perron`, `ljung_box`, `ljung_box_squares` and `arch_lm`,
        each followed by `<test>_pvalue` and by `<test>_verdict` at the 5% level; then, for
        several series, `correlation_<name>` over the dates that each pair shares.

    Examples
    --------
    >>> pr.describe(pr.load_dataset("markets")["SP500"]).loc["observations", "SP500"]
    5030
    """
    frame = as_returns(returns, describing=True)
    if lags is not None:
        lags = check_count("lags", lags, 1)
        shortest = frame.count().idxmin()
        if lags > (most := frame[shortest].count() // 4):
            raise InputError(f"{shortest!r} is too short for lags={lags}. Pass at most {most}.")
    columns = {name: _describe_one(series, lags) for name, series in frame.items()}
    table = pd.DataFrame({name: pd.Series(rows, dtype=object) for name, rows in columns.items()})
    if frame.shape[1] == 1:
        return table
    correlations = frame.corr(min_periods=3).add_prefix("correlation_", axis=0)
    return pd.concat([table, correlations.astype(object)])


def _describe_one(series: pd.Series, lags: int | None) -> dict[str, object]:
    from scipy import stats

    seen = series.dropna().to_numpy()
    listed = series.loc[series.first_valid_index() : series.last_valid_index()]
    lags = lags or min(10, len(seen) // 5)
    rows: dict[str, object] = {
        "observations": len(seen),
        "gap_share": float(listed.isna().mean()),
        "zero_share": float(np.mean(seen == 0)),
        "mean": float(seen.mean()),
        "std": float(seen.std(ddof=1)),
        "min": float(seen.min()),
        "median": float(np.median(seen)),
        "max": float(seen.max()),
        "skewness": float(stats.skew(seen)),
        "excess_kurtosis": float(stats.kurtosis(seen)),
        "lags": lags,
    }
    # No test depends on the units, but their regressions are best conditioned at unit variance.
    standard = (seen - seen.mean()) / seen.std()
    for test, (rejected, kept) in _VERDICTS.items():
        statistic, pvalue = _run(test, standard, lags)
        verdict = "not testable" if np.isnan(pvalue) else rejected if pvalue < LEVEL else kept
        rows |= {test: float(statistic), f"{test}_pvalue": float(pvalue)}
        rows[f"{test}_verdict"] = verdict
    return rows


def _run(test: str, values: NDArray[np.float64], lags: int) -> tuple[float, float]:
    """A test's statistic and p-value, or NaN where the series varies too little for it."""
    from arch.unitroot import ADF, PhillipsPerron
    from arch.utility.exceptions import InfeasibleTestException
    from scipy import stats
    from statsmodels.stats.diagnostic import acorr_ljungbox, acorr_lm

    if test == "jarque_bera":
        return tuple(stats.jarque_bera(values))
    if test in ("adf", "phillips_perron"):
        if not _can_regress(values, 1):
            return np.nan, np.nan
        try:
            unit_root = ADF(values) if test == "adf" else PhillipsPerron(values)
            return unit_root.stat, unit_root.pvalue
        except InfeasibleTestException:
            return np.nan, np.nan
    tested = values if test == "ljung_box" else values**2
    if test == "arch_lm" and _can_regress(tested, lags):
        engle = acorr_lm(tested, nlags=lags, result_object=True)
        return engle.lm, engle.lmpval
    if test != "arch_lm" and np.ptp(tested) > 1e-9:
        return tuple(acorr_ljungbox(tested, lags=[lags]).iloc[0])
    return np.nan, np.nan


def _can_regress(values: NDArray[np.float64], lags: int) -> bool:
    """Whether neither the series nor any of its lags is an exact function of the others."""
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    return bool(np.linalg.matrix_rank(windows - windows.mean(axis=0), tol=1e-8) > lags)
