"""The default members for one series, sampled on returns that have what each is there for."""

import numpy as np
import pytest
from scipy import optimize, stats

import posterisk as pr
from posterisk.models.observations import Observations

pytestmark = pytest.mark.slow
SHAPE, LEVEL = pr.Ensemble().for_sample(Observations.empty(["A"])).members.values()


def garch(errors):
    """Returns with these errors, and the next day's volatility."""
    variance = 1.0
    returns = np.empty(len(errors))
    for t, z in enumerate(errors):
        returns[t] = np.sqrt(variance) * z
        variance = 0.1 + 0.08 * returns[t] ** 2 + 0.82 * variance
    return returns, np.sqrt(variance)


@pytest.fixture(scope="module")
def doubled():
    returns, _ = garch(np.random.default_rng(0).standard_normal(1000))
    returns[-375:] *= 2
    return returns


def test_the_mixture_converges_and_finds_the_var_under_crashes():
    rng = np.random.default_rng(0)
    errors = np.where(rng.random(2000) < 0.03, rng.normal(-3, 2, 2000), rng.normal(size=2000))
    spread = np.sqrt(0.97 + 0.03 * 13 - 0.09**2)
    returns, volatility = garch((errors + 0.09) / spread)
    quantile = optimize.brentq(
        lambda x: 0.97 * stats.norm.cdf(x) + 0.03 * stats.norm.cdf(x, -3, 2) - 0.01, -10, 0
    )
    fit = pr.fit(SHAPE, returns, seed=1, cores=1, progress=False)
    assert fit.diagnostics.ok
    draws = np.ravel(pr.value_at_risk(fit.forecast(), 0.01).draws)
    assert abs(draws.mean() - volatility * (quantile + 0.09) / spread) < 3 * draws.std()
    assert fit.summary().loc["offset3", "upper"] < 0


def test_the_level_finds_a_doubling_and_is_scored_from_earlier_days_alone(doubled):
    fit = pr.fit(LEVEL, doubled, seed=1, cores=1, progress=False)
    changes = fit.draws()["level_change"]
    assert changes.mean(axis=0).argmax() == 2  # the span from 500 to 250 days ago
    rise = changes.sum(axis=1)
    assert abs(rise.mean() - np.log(2)) < 3 * rise.std()

    # The scores of an updated fit must be those of the refit that `compare` makes by itself.
    earlier = pr.fit(LEVEL, doubled[:-20], seed=2, cores=1, progress=False)
    fits = {"whole": fit, "updated": earlier.update(doubled[-20:])}
    table = pr.compare(fits, days=20, fit_options={"cores": 1}, progress=False)
    assert table["refits"].to_dict() == {"whole": 1, "updated": 0}
    assert table["elpd_diff"].abs().max() < 0.1  # a thousand draws leave an error of about 0.02


def test_a_backtest_of_the_level_does_not_look_ahead(doubled):
    def forecasts(returns):
        options = {"executor": 1, "seed": 1, "progress": False}
        return pr.backtest(LEVEL, returns, 300, 50, 0.01, **options).table()["var"].to_numpy()

    returns = doubled[-400:]
    changed = np.append(returns[:-25], 3 * returns[-25:])
    before = forecasts(returns)
    after = forecasts(changed)
    np.testing.assert_array_equal(before[:-24], after[:-24])
    assert (before[-24:] != after[-24:]).all()
