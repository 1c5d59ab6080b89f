import numpy as np
import pytest
from scipy import linalg, stats

import posterisk as pr
from posterisk.inference.analysis.constant_correlation import (
    constant_correlation_test,
    engle_sheppard,
)

RHO = 0.5 + 0.5 * np.eye(3)
PARAMS = {"mu": 0, "alpha": 0.08, "beta": 0.9, "omega": 0.02, "nu": 8, "correlation": RHO}


def test_the_statistic_matches_a_plain_regression():
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), RHO, 200)
    white = stats.zscore(z) @ linalg.inv(linalg.sqrtm(np.corrcoef(z.T)))
    products = [white[:, i] * white[:, j] for i, j in ((0, 1), (0, 2), (1, 2))]
    x = np.array([[1, y[t - 1], y[t - 2]] for y in products for t in range(2, 200)])
    delta, (squares,), *_ = np.linalg.lstsq(x, np.concatenate([y[2:] for y in products]))
    expected = delta @ x.T @ x @ delta / (squares / (len(x) - 3))
    assert engle_sheppard(z, 2) == pytest.approx(expected)


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_size_is_at_most_seven_percent(gaps):
    rng = np.random.default_rng(0)
    samples = stats.multivariate_t(shape=RHO, df=8).rvs((600, 500), random_state=rng)
    samples[rng.random(samples.shape) < gaps] = np.nan
    share = np.mean([engle_sheppard(z, 5) > stats.chi2.isf(0.05, 6) for z in samples])
    assert 0.01 < share <= 0.07


def test_it_has_power_under_dcc():
    params = PARAMS | {"a": 0.05, "b": 0.93}
    for seed in range(3):
        returns = pr.simulate(pr.DCC(), params, 1500, seed)
        result = constant_correlation_test(returns)
        assert result["pvalue"] < 0.05
    assert result["verdict"].endswith("the correlations move")
    fitted = constant_correlation_test(pr.fix(pr.DCC(), returns, params))
    assert fitted["statistic"] == pytest.approx(result["statistic"], rel=0.2)


def test_bad_input_is_refused(stocks):
    with pytest.raises(pr.InputError, match="two series"):
        constant_correlation_test(stocks["GE"])
    with pytest.raises(pr.InputError, match="lags"):
        constant_correlation_test(stocks, 0)
    with pytest.raises(pr.InputError, match="Lower lags"):
        constant_correlation_test(stocks.iloc[:40, :2], 45)
