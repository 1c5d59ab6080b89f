import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr


def verdicts(returns):
    return pr.describe(returns).filter(like="_verdict", axis=0).mode(axis=1)[0].tolist()


def test_figures_match_their_formulas(sp500):
    r = sp500.to_numpy()[:500]
    n, e = len(r), r - r.mean()
    skewness, excess = np.mean(e**3) / e.std() ** 3, np.mean(e**4) / e.var() ** 2 - 3

    def ljung_box(x):
        x = x - x.mean()
        return n * (n + 2) * sum((x[k:] @ x[:-k] / (x @ x)) ** 2 / (n - k) for k in range(1, 5))

    squares = np.lib.stride_tricks.sliding_window_view(e**2, 5)
    lagged = np.column_stack([np.ones(n - 4), squares[:, :4]])
    unexplained = np.linalg.lstsq(lagged, squares[:, 4])[1][0] / (n - 4) / squares[:, 4].var()
    expected = {
        "mean": r.mean(),
        "std": np.sqrt(e @ e / (n - 1)),
        "skewness": skewness,
        "excess_kurtosis": excess,
        "jarque_bera": n * (skewness**2 + excess**2 / 4) / 6,
        "ljung_box": ljung_box(r),
        "ljung_box_pvalue": stats.chi2.sf(ljung_box(r), 4),
        "ljung_box_squares": ljung_box(e**2),
        "arch_lm": (n - 4) * (1 - unexplained),
    }
    assert pr.describe(r, lags=4)["returns"][list(expected)].to_dict() == pytest.approx(expected)


def test_verdicts_tell_series_apart(sp500):
    # Any one series gets a wrong verdict one time in twenty, so take the usual one of nine.
    noise = np.random.default_rng(0).normal(size=(300, 9))
    assert verdicts(noise) == [
        "may be normal",
        "stationary",
        "stationary",
        "no autocorrelation found",
        "no clustering found",
        "no ARCH effects found",
    ]
    walks = noise.cumsum(axis=0) - noise.cumsum(axis=0).mean(axis=0)
    assert verdicts(walks)[1:4] == ["may have a unit root"] * 2 + ["autocorrelated"]
    market = verdicts(sp500)
    assert [market[0], *market[4:]] == ["not normal", "volatility clusters", "ARCH effects"]


def test_gaps_and_zeros_are_counted_and_never_filled():
    frame = pd.DataFrame(np.random.default_rng(1).normal(size=(120, 2)), columns=["A", "B"])
    frame.iloc[[*range(20), *range(50, 60)], 1] = np.nan  # a late listing, then a halt
    frame.iloc[70:79, 1] = 0
    table = pr.describe(frame)
    assert table.loc[["observations", "gap_share", "zero_share"], "B"].tolist() == [90, 0.1, 0.1]
    assert table.loc["ljung_box", "B"] == pr.describe(frame["B"].dropna()).loc["ljung_box", "B"]
    assert table.loc["correlation_A", "B"] == pytest.approx(np.corrcoef(frame.dropna().T)[0, 1])


def test_a_test_that_cannot_be_run_says_so():
    assert verdicts([0.01, -0.01] * 20)[4:] == ["not testable"] * 2


@pytest.mark.parametrize("lags", [0, 1.5, 501])
def test_bad_lags_are_refused(sp500, lags):
    with pytest.raises(pr.InputError, match="lags"):
        pr.describe(sp500, lags=lags)
