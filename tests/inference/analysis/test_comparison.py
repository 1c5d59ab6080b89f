import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import posterisk as pr
from posterisk.inference._compat import smoothed_log_weights
from posterisk.inference.analysis.comparison import pareto_limit, stacking_weights

TRUTH = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
NORMAL, T = pr.GARCH(errors="normal", mean="zero"), pr.GARCH(mean="zero")


@pytest.fixture(scope="module")
def returns():
    return pr.simulate(T, TRUTH | {"nu": 4}, 1600, seed=1)


def test_it_picks_the_error_law(returns):
    fits = {name: pr.fit(m, returns, seed=1) for name, m in (("normal", NORMAL), ("t", T))}
    table = pr.compare(fits, fit_options={"chains": 4})
    assert list(table.index) == ["t", "normal"]
    assert table.loc["normal", "elpd_diff"] < -2 * table.loc["normal", "dse"]
    assert table.loc["t", "weight"] > 0.8
    assert (table["pareto_k"] <= 2 / 3).all()


def test_importance_sampling_matches_refitting_every_day(returns):
    returns = returns.iloc[:52].copy()
    returns.iloc[42] = -5  # which the weights must learn from
    # The outlier's density rests on a few draws, so both routes need many. With `draws` set, the
    # sampler does not shorten its steps by itself, and so long a run needs short ones.
    exact, many = 0, {"draws": 10_000, "target_accept": 0.95}
    for day in range(40, 52):
        forecast = pr.fit(T, returns.iloc[:day], seed=1, **many if day == 42 else {}).forecast()
        exact += np.log(forecast.pdf(returns.iloc[day]))
    fits = {"t": pr.fit(T, returns, seed=1)}
    table = pr.compare(fits, days=12, draws=40_000, fit_options={"chains": 4} | many)
    assert table["elpd"].iloc[0] == pytest.approx(exact, abs=0.35)
    in_sample = logsumexp(fits["t"].log_likelihood()[..., 40:], axis=(0, 1), b=1 / 4000).sum()
    assert in_sample > exact + 1


def test_zeros_score_as_intervals_and_gaps_not_at_all(returns):
    returns = returns.iloc[:60].copy()
    returns.iloc[[55, 57]] = 0, np.nan
    fit = pr.fix(NORMAL, returns, TRUTH)
    law = stats.norm(0, fit.volatility().value.iloc[50:])
    scores, width = law.logpdf(returns.iloc[50:]), returns.iloc[:50].abs().min() / 2
    scores[5] = np.log(law.cdf(width) - law.cdf(-width))[5]
    row = pr.compare({"fixed": fit}, days=10).iloc[0]
    assert (row["days"], row["refits"]) == (9, 0)
    assert row["elpd"] == pytest.approx(np.nansum(scores))
    assert row["se"] == pytest.approx(np.nanstd(scores, ddof=1) * 3)


def test_fewer_draws_bear_a_lighter_tail():
    limits = [pareto_limit(draws) for draws in (100, 1000, 2000, 4000)]
    assert limits == pytest.approx([0.5, 2 / 3, 0.69706, 0.7], abs=1e-5)


@pytest.mark.parametrize("tied", [4, 60, 93, 200, 999])
def test_tied_weights_are_smoothed_or_ask_for_a_refit(tied):
    ratios = np.sort(np.random.default_rng(0).normal(0, 0.5, 1000))
    for log_ratios in np.minimum(ratios, ratios[-tied]), np.maximum(ratios, ratios[tied]):
        weights, k = smoothed_log_weights(log_ratios)
        assert logsumexp(weights) == pytest.approx(0, abs=1e-9)
        assert np.abs(np.exp(weights) - softmax(log_ratios)).sum() < 0.05
        assert not np.isnan(k)
    assert smoothed_log_weights(np.repeat([0.0, 1.0], 500))[1] == np.inf


def test_stacking_weights_match_a_grid_search():
    x = np.random.default_rng(0).standard_t(5, 500)
    scores = np.column_stack([stats.norm.logpdf(x, 0, 1), stats.norm.logpdf(x, 0, 2.5)])
    grid = np.linspace(0.001, 0.999, 999)
    best = grid[np.log(np.exp(scores) @ [grid, 1 - grid]).sum(axis=0).argmax()]
    np.testing.assert_allclose(stacking_weights(scores), [best, 1 - best], atol=0.001)


def test_fits_of_other_returns_are_refused(returns):
    fits = {"a": pr.fix(NORMAL, returns, TRUTH), "b": pr.fix(NORMAL, 2 * returns, TRUTH)}
    with pytest.raises(pr.InputError, match="different returns"):
        pr.compare(fits)
