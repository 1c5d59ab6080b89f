"""Series that stand still on the same days."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.draws.derived import completed
from posterisk.inference.draws.posterior import Posterior
from posterisk.models.standstills import Standstills, fitted_standstills

MODEL = pr.CCC(pr.GARCH(errors="normal", mean="zero"), errors="normal")
CORRELATION = [[1, 0.98], [0.98, 1]]
PARAMS = {"omega": 1, "alpha": 0, "beta": 0, "correlation": CORRELATION}
HEDGE = {"A": 1, "B": -1}


def hedged_pair(days, together, seed=0):
    rng = np.random.default_rng(seed)
    moves = rng.multivariate_normal([0, 0], CORRELATION, days)
    still = rng.random((days, 1 if together else 2)) < 0.2
    return pd.DataFrame(np.where(still, 0, moves), columns=["A", "B"])


def with_draws(fit, size=200):
    """The same parameters in every draw, beside the posterior of the atoms."""
    bare = fit.posterior.draws.drop_vars("zero_probability")
    draws = bare.isel(draw=np.zeros(size, int)).assign_coords(draw=np.arange(size))
    return replace(fit, posterior=completed(fit.model, fit.sample, Posterior(draws), seed=1))


@pytest.mark.parametrize("horizon", [1, 10])
@pytest.mark.parametrize("together", [True, False], ids=["same days", "independent"])
def test_a_hedge_has_its_true_var(together, horizon):
    fit = with_draws(pr.fix(MODEL, hedged_pair(750, together), PARAMS))
    assert fit.sample.trading.standstills.dependent == together
    days = hedged_pair(1_000_000, together, seed=1).to_numpy() @ [1, -1]
    true = np.quantile(days.reshape(-1, horizon).sum(axis=1), 0.01)
    var = pr.value_at_risk(fit.forecast(horizon, draws=50, paths=2000), weights=HEDGE)
    assert var.value == pytest.approx(true, rel=0.15)


def test_dependent_probabilities_keep_their_beta_posteriors():
    returns = hedged_pair(750, together=True)
    returns.iloc[:100, 1] = np.nan
    draws = with_draws(pr.fix(MODEL, returns, PARAMS), 2000).draws()["zero_probability"]
    for own, (_, series) in zip(draws.T, returns.items(), strict=True):
        zeros = (series == 0).sum()
        assert stats.kstest(own, stats.beta(1 + zeros, 1 + series.count() - zeros).cdf)[1] > 0.001


def test_the_density_and_the_covariance_count_a_common_zero_once():
    returns = hedged_pair(750, together=True)
    fit = pr.fix(MODEL, returns, PARAMS | {"zero_probability": 0.3})
    np.testing.assert_allclose(fit.forecast().covariance(), 0.7 * np.array(CORRELATION), rtol=2e-3)
    moving = stats.multivariate_normal([0, 0], CORRELATION).logpdf(returns)
    terms = np.where(returns["A"] == 0, np.log(0.3), np.log(0.7) + moving)
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], terms, atol=0.01)
    each = np.log(fit.forecast().pdf(returns.iloc[:20]))
    np.testing.assert_allclose(fit.log_likelihood()[0, 0, :20], each)


def test_every_pair_is_matched_among_several_calendars_with_gaps():
    rng = np.random.default_rng(0)
    holidays = rng.random((3000, 3)) < 0.15
    own = rng.random((3000, 9)) < [0.02, 0.02, 0.02, 0, 0, 0, 0, 0.2, 0]
    still = own | np.column_stack([holidays[:, [0, 0, 0, 1, 1, 2, 2]], np.zeros((3000, 2), bool)])
    seen = rng.random(still.shape) < 0.8
    seen[:1500, 4] = False
    law = fitted_standstills(still & seen, ~still & seen)
    assert law.group.tolist() == [0, 0, 0, 1, 1, 2, 2, 3, 4]
    moved = 1.0 - still
    np.testing.assert_allclose(law.both_move()[0], moved.T @ moved / 3000, atol=0.015)


def test_the_operations_agree_with_a_list_of_all_patterns():
    rng = np.random.default_rng(1)
    weights = rng.dirichlet([3, 3, 3], (1, 2))
    fitted = Standstills(weights, rng.random((1, 3, 4)), np.array([0, 1, 0, 1]))
    shares = np.array([[0.1, 0.5, 0.9, 0.0], [0.4, 0.3, 0.2, 0.6]])
    law = fitted.at_shares(shares)
    patterns = np.array(list(product([False, True], repeat=4)))
    each = np.exp(law.log_probability(patterns, ~patterns))
    np.testing.assert_allclose(each @ patterns, shares, atol=1e-12)
    np.testing.assert_allclose(
        np.einsum("dp,pi,pj->dij", each, ~patterns, ~patterns), law.both_move()
    )

    still = np.array([True, False, False, False])
    moved = np.array([False, True, False, False])
    case = each * (patterns[:, 0] & ~patterns[:, 1])
    np.testing.assert_allclose(np.exp(law.log_probability(still, moved)), case.sum(axis=1))
    given = case @ patterns / case.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(law.given(still, moved).shares, given, atol=1e-12)

    zeros = law.impose(np.ones((2, 40_000, 4)), rng) == 0
    seen = (zeros[:, :, None] == patterns).all(axis=3).mean(axis=1)
    np.testing.assert_allclose(seen, each, atol=4 * 0.5 / 200)
