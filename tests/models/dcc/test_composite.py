"""The composite likelihood of a DCC, its target, and the note on pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.dcc.composite import Pairs, chosen_pairs
from posterisk.models.dcc.pair_density import TERM, pair_terms, pairs_density
from posterisk.models.dcc.targeting import draw_correlations, target_correlation

PLAIN = pr.DCC(pr.GARCH(1, 0, mean="zero"))
TRUTH = {"omega": 1, "alpha": 0, "nu": 7, "a": 0.04, "b": 0.93}
RHO = np.array([[1, 0.7, 0.4], [0.7, 1, -0.2], [0.4, -0.2, 1]])


@pytest.fixture(scope="module")
def z():
    return pr.simulate(PLAIN, TRUTH | {"correlation": RHO}, 1500, seed=1).to_numpy()


def by_loop(pair, rho, a, b, nu):
    long_run = np.array([[1, rho], [rho, 1]])
    q = long_run
    terms = np.zeros(len(pair))
    for day, x in enumerate(pair):
        if np.isnan(x).any():
            continue
        correlation = q / np.sqrt(np.outer(np.diag(q), np.diag(q)))
        if np.isinf(nu):
            terms[day] = stats.multivariate_normal.logpdf(x, cov=correlation)
        else:
            terms[day] = stats.multivariate_t.logpdf(x, shape=correlation * (1 - 2 / nu), df=nu)
        q = (1 - a - b) * long_run + a * np.outer(x, x) + b * q
    return terms


@pytest.mark.parametrize("nu", [5.0, np.inf])
def test_the_density_is_the_sum_of_the_pairs_own(z, nu):
    gappy = np.where(np.random.default_rng(0).random((60, 3)) < 0.1, np.nan, z[:60])
    pairs = chosen_pairs(RHO)
    found = pairs_density(0.05, 0.9, [nu] if np.isfinite(nu) else [], gappy, pairs)
    each = [
        by_loop(gappy[:, [i, j]], RHO[i, j], 0.05, 0.9, nu) for i, j in [(0, 1), (0, 2), (1, 2)]
    ]
    np.testing.assert_allclose(found, sum(each), rtol=1e-10)


def test_each_day_has_its_own_slopes(z):
    x, y = z[:80, :2].T.copy()
    x[[5, 6, 40]] = np.nan
    at = np.array([0.05, 0.9, 6.0])
    slopes = pair_terms(x, y, 0.7, *at)[1:]
    for slope, step in zip(slopes, 1e-6 * np.eye(3), strict=True):
        rise = pair_terms(x, y, 0.7, *at + step) - pair_terms(x, y, 0.7, *at - step)
        np.testing.assert_allclose(slope, rise[TERM] / 2e-6, atol=1e-6)


def test_the_pymc_model_has_the_gradient_of_its_density(z, interpreted):
    built = pr.DCC(composite=True).build_dependence(z[:200])
    assert [rv.name for rv in built.free_RVs] == ["nu", "a", "b"]
    density = interpreted(built)
    steps = 1e-5 * np.eye(3)
    rises = [density.value(density.centre + h) - density.value(density.centre - h) for h in steps]
    np.testing.assert_allclose(density(density.centre)[1], np.array(rises) / 2e-5, rtol=1e-5)


@pytest.mark.parametrize("count", [2, 3, 8, 9, 10, 21, 60])
def test_every_series_is_in_as_many_pairs_whatever_their_order(count):
    rng = np.random.default_rng(count)
    target = np.corrcoef(rng.normal(size=(count, 200)) + rng.normal(size=200))
    pairs = chosen_pairs(target)
    uses = np.bincount(pairs[:, :2].astype(int).ravel())
    assert uses.tolist() == [count - 1 if count <= 9 else 8 - (count % 2 == 0)] * count
    order = rng.permutation(count)
    np.testing.assert_allclose(
        np.sort(chosen_pairs(target[np.ix_(order, order)])[:, 2]), np.sort(pairs[:, 2])
    )


def test_evidence_that_is_counted_twice_is_worth_half(z):
    pairs = Pairs(z[:, :2], normal=False)
    assert pairs.worth == pytest.approx((1, 1))
    twice = Pairs(z[:, :2], normal=False)
    vars(twice)["pairs"] = np.vstack([pairs.pairs, pairs.pairs])
    assert twice.worth == pytest.approx((0.5, 0.5))


def test_the_target_sees_through_gaps_and_wild_days():
    rng = np.random.default_rng(0)
    z = rng.multivariate_normal(np.zeros(3), RHO, 4000)
    z[rng.random(z.shape) < 0.3] = np.nan
    z[:2] = [[-60, 60, 0], [0, 50, 50]]
    np.testing.assert_allclose(target_correlation(z), RHO, atol=4 / np.sqrt(4000 * 0.7**2))


def test_correlations_scatter_as_the_days_of_their_series_warrant():
    rng = np.random.default_rng(0)
    z = rng.uniform(-1, 1, (2000, 3))
    z[:1600, 0] = np.nan
    a = np.repeat([0, 0.03], 2000)
    target = np.array([[1, 0, 0], [0, 1, 0.6], [0, 0.6, 1]])
    draws = draw_correlations(target, z, a, np.full(4000, 0.94), rng).reshape(2, 2000, 3, 3)
    days = np.array([[1, 400, 400], [400, 1, 2000], [400, 2000, 1]])
    for matrices, factor in zip(draws, (1, (1 - 0.94) / (1 - 0.97)), strict=True):
        expected = factor * (1 - target**2) / np.sqrt(days)
        np.testing.assert_allclose(matrices.std(axis=0), expected, rtol=4 / np.sqrt(2 * 2000))
        np.testing.assert_allclose(np.median(matrices, axis=0), target, atol=0.01)
    assert np.linalg.eigvalsh(draws).min() > 0


@pytest.mark.parametrize(("a", "b", "noted"), [(0.04, 0.93, False), (0.004, 0.98, True)])
def test_a_fit_notes_weights_that_its_pairs_contradict(z, a, b, noted):
    fit = pr.fix(PLAIN, z, TRUTH | {"a": a, "b": b, "correlation": RHO})
    notes = PLAIN.notes(fit.draws(), fit.sample)
    assert any("composite=True" in note for note in notes) == noted


def test_what_it_cannot_do_is_refused(z):
    for options in ({"asymmetric": True}, {"corrected": True}, {"errors": "nig"}):
        with pytest.raises(pr.InputError, match="composite=True cannot be combined"):
            pr.DCC(composite=True, **options)
    with pytest.raises(pr.InputError, match="stages=1 is not possible: with composite"):
        pr.fit(pr.DCC(composite=True), z, stages=1)
    with pytest.raises(pr.InputError, match="no single PyMC model: with composite"):
        pr.DCC(composite=True).build(z)


@pytest.mark.slow
def test_a_fit_finds_the_truth_and_saves_updates_and_backtests(tmp_path):
    model = pr.DCC(pr.GJR(), composite=True)
    truth = TRUTH | {"mu": 0, "omega": 0.05, "alpha": 0.03, "gamma": 0.1, "beta": 0.87}
    returns = pr.simulate(model, truth | {"correlation": RHO}, 1010, seed=1)
    returns.index = pd.bdate_range("2020-01-01", periods=1010)
    returns.iloc[:200, 2] = returns.iloc[500:503, 0] = np.nan
    fit = pr.fit(model, returns.iloc[:1000], seed=1, cores=1)
    draws = fit.draws()
    for name, value in {"a": 0.04, "b": 0.93, "nu": 7, "correlation": RHO}.items():
        assert np.all(np.abs(draws[name].mean(axis=0) - value) <= 3.5 * draws[name].std(axis=0))
    assert [rv.name for rv in fit.pymc_models["dependence"].free_RVs] == ["nu", "a", "b"]

    fit.save(tmp_path / "fit.nc")
    later = pr.load(tmp_path / "fit.nc").update(returns.iloc[1000:-1])
    assert later.model == model
    var = pr.value_at_risk(later.forecast(), weights=[1, 1, 1])
    options = {
        "window": 1000,
        "refit_every": 10,
        "weights": [1, 1, 1],
        "seed": 1,
        "fit_options": {"cores": 1},
    }
    table = pr.backtest(model, returns, **options).table()
    lower, upper = var.interval(0.5)
    assert lower < table["var"].iloc[-1] < upper
