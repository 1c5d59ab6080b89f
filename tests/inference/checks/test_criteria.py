"""AIC and BIC: against closed forms, arch, statsmodels, rugarch and rmgarch."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import minimize

import posterisk as pr
from posterisk.inference.checks import criteria

GARCH = {"mu": 0.0, "omega": 0.05, "alpha": 0.1, "beta": 0.85}
GJR = GARCH | {"gamma": 0.02, "nu": 8}
NORMAL = pr.GARCH(errors="normal")


def test_a_fit_agrees_with_rugarch_and_arch(gjr_fit, sp500):
    from arch import arch_model

    found = gjr_fit.information_criteria()
    # rugarch 1.5-4 starts its recursion a step later. The maximum is on the bound alpha = 0.
    assert found["log_likelihood"] == pytest.approx(-2238.0361, abs=0.1)
    theirs = arch_model(sp500, o=1, dist="t").fit(disp="off", backcast=sp500.var(ddof=0))
    expected = [theirs.loglikelihood, theirs.num_params, theirs.nobs, theirs.aic, theirs.bic]
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.02)
    assert found["log_likelihood"] > gjr_fit.log_likelihood().sum("date").max()


def test_neither_priors_nor_given_values_nor_later_days_nor_units_matter(gjr_fit, sp500):
    expected = gjr_fit.information_criteria()
    narrow = pr.GJR(priors={"nu": pm.Uniform.dist(20, 30)})
    for fit in (pr.fix(narrow, sp500, GJR), pr.fix(pr.GJR(), sp500.to_numpy(), GJR).update([3.0])):
        np.testing.assert_allclose(fit.information_criteria(), expected, rtol=0, atol=0.005)
    decimal = pr.fix(pr.GJR(), sp500 / 100, GJR | {"omega": 5e-6}).information_criteria()
    assert decimal["aic"] == pytest.approx(expected["aic"] - 4000 * np.log(100), abs=0.005)


def test_gaps_halts_and_the_atom_are_counted(sp500):
    returns, rng = sp500.iloc[:600].copy(), np.random.default_rng(0)
    returns.iloc[rng.choice(np.arange(10, 590, 2), 60, replace=False)] = 0.0
    returns.iloc[300:320] = np.nan

    def fixed(params):
        return pr.fix(pr.GJR(), returns, params, reopening="span")

    found, sample = fixed(GJR).information_criteria(), fixed(GJR).sample
    assert (found["parameters"], found["observations"]) == (7, 580)
    height, peak, _ = criteria.maximum_likelihood(pr.GJR(), sample, fixed(GJR).draws())
    assert found["log_likelihood"] == pytest.approx(float(fixed(peak).log_likelihood().sum()))
    zeros = int((returns == 0).sum())
    atom = stats.bernoulli.logpmf(returns.dropna() == 0, zeros / 580).sum()
    assert found["log_likelihood"] == pytest.approx(height + atom - np.log(21) / 2)


def test_a_search_that_has_not_settled_warns(sp500, monkeypatch):
    monkeypatch.setattr(criteria, "_MOST_STEPS", 1)
    monkeypatch.setattr(criteria, "_MOST_SEARCHES", 1)
    with pytest.warns(pr.ConvergenceWarning, match="still rising"):
        pr.fix(pr.GJR(), sp500, GJR).information_criteria()


SV = {"mu": 0.0, "level": 0.0, "phi": 0.95, "sigma": 0.2}
DYNAMICS = {"a": 0.02, "b": 0.9, "correlation": np.eye(2)}


@pytest.mark.parametrize(
    ("model", "params", "message"),
    [
        (pr.SV(), SV, "SV has no AIC"),
        (pr.Ensemble({"a": NORMAL, "b": NORMAL}), {"a": GARCH, "b": GARCH}, "fit.members"),
        (pr.QuantileRegression(), {"intercept": -2.0}, "QuantileRegression has no AIC"),
        (pr.Copula("clayton", pr.SV()), SV | {"theta": 1}, "stochastic volatility"),
        (pr.DCC(NORMAL, "normal", composite=True), GARCH | DYNAMICS, "one of pairs"),
    ],
)
def test_what_has_no_likelihood_is_refused_by_name(stocks, model, params, message):
    fit = pr.fix(model, stocks.iloc[:100, : 1 + model.joint], params)
    with pytest.raises(pr.InputError, match=message):
        fit.information_criteria()


@pytest.mark.slow
def test_own_tails_are_maximised_in_two_steps(stocks):
    from arch import arch_model

    pair = stocks.iloc[:, :2]
    params = GJR | {"joint_nu": 8, "correlation": np.eye(2)}
    found = pr.fix(pr.CCC(pr.GJR(), own_tails=True), pair, params).information_criteria()

    margins = [
        arch_model(pair[name], o=1, dist="t").fit(disp="off", backcast=pair[name].var(ddof=0))
        for name in pair
    ]
    z = np.column_stack([margin.std_resid for margin in margins])
    jacobian = -sum(np.log(margin.conditional_volatility).sum() for margin in margins)

    def loss(x):
        rho, nu = x
        shape = np.array([[1, rho], [rho, 1]]) * (nu - 2) / nu
        return -stats.multivariate_t(shape=shape, df=nu).logpdf(z).sum()

    height = jacobian - minimize(loss, [0.5, 8], bounds=[(-0.99, 0.99), (2.1, 100)]).fun
    count = 2 * 6 + 2
    expected = [height, count, 1500, 2 * count - 2 * height, count * np.log(1500) - 2 * height, 2]
    # Unlike a maximum, it moves in proportion to any difference between the margins' estimates.
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.1)
    assert (found.name, found.index[-1]) == ("two-step", "stages")


def test_stages_that_are_not_possible_are_refused(stocks, sp500):
    params = GARCH | {"correlation": np.eye(2)}
    apart = pr.fix(pr.CCC(NORMAL, "normal", own_tails=True), stocks.iloc[:100, :2], params)
    with pytest.raises(pr.InputError, match="stages=1 is not possible: with own_tails"):
        apart.information_criteria(stages=1)
    with pytest.raises(pr.InputError, match="stages"):
        apart.information_criteria(stages=3)
    with pytest.raises(pr.InputError, match="stages=2 is for joint models"):
        pr.fix(pr.GJR(), sp500, GJR).information_criteria(stages=2)


@pytest.mark.slow
def test_two_steps_count_a_shared_parameter_once(stocks):
    pair = stocks.iloc[:, :2]
    params = GJR | {"correlation": np.eye(2)}
    shared = pr.fix(pr.CCC(pr.GJR()), pair, params).information_criteria(stages=2)
    apart = pr.fix(pr.CCC(pr.GJR(), own_tails=True), pair, params | {"joint_nu": 8})
    expected = apart.information_criteria()["log_likelihood"]
    assert shared["log_likelihood"] == pytest.approx(expected, abs=0.02)
    assert shared["parameters"] == 2 * 5 + 2


@pytest.mark.slow
def test_a_copula_on_markov_margins_is_maximised_in_two_steps(stocks):
    pair = stocks.iloc[:500, :2]
    params = {"mu": [0, 0], "sigma": [0.5, 2], "transition": [[0.9, 0.1], [0.1, 0.9]]}
    alone = [pr.fix(pr.MarkovSwitching(), pair[name], params) for name in pair]
    margins = sum(fit.information_criteria() for fit in alone)
    model = pr.Copula("gaussian", pr.MarkovSwitching(), exchangeable=True)
    found = pr.fix(model, pair, params | {"copula_rho": 0}).information_criteria()
    assert found["parameters"] == margins["parameters"] + 1

    peaks = [criteria.maximum_likelihood(fit.model, fit.sample, fit.draws())[1] for fit in alone]
    scores = np.column_stack(
        [
            model.innovations(fit.model, {name: x[None] for name, x in peak.items()}, fit.sample)[0]
            for fit, peak in zip(alone, peaks, strict=True)
        ]
    )

    def loss(x):
        joint = stats.multivariate_normal(cov=[[1, x[0]], [x[0], 1]])
        return stats.norm.logpdf(scores).sum() - joint.logpdf(scores).sum()

    gain = -minimize(loss, [0.5], bounds=[(-0.99, 0.99)]).fun
    assert found["log_likelihood"] == pytest.approx(margins["log_likelihood"] + gain, abs=0.02)


@pytest.mark.slow
def test_markov_switching_agrees_with_statsmodels(sp500):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    theirs = MarkovRegression(sp500.to_numpy(), 2, switching_variance=True).fit()
    params = {"mu": 0, "sigma": [0.5, 2], "transition": [[0.9, 0.1], [0.1, 0.9]]}
    found = pr.fix(pr.MarkovSwitching(), sp500, params).information_criteria()
    np.testing.assert_allclose(found[["aic", "bic"]], [theirs.aic, theirs.bic], rtol=0, atol=0.01)


@pytest.mark.slow
def test_a_dcc_is_at_its_joint_maximum_above_rmgarchs_two_steps(stocks):
    model, params = pr.DCC(errors="normal"), GARCH | {"a": 0.02, "b": 0.9}
    fit = pr.fix(model, stocks, params | {"correlation": stocks.corr()})
    found = fit.information_criteria()
    assert (found["parameters"], found["observations"]) == (5 * 4 + 2 + 10, 1500)
    assert found["log_likelihood"] > -9667.8821  # rmgarch 1.4-2

    # A search that knows nothing of PyMC or its gradients cannot improve on it.
    peak = criteria.maximum_likelihood(model, fit.sample, fit.draws())[1]
    names = [name for name in peak if name != "correlation"]

    def loss(x):
        draw = peak | {name: peak[name] * (1 + k / 1000) for name, k in zip(names, x, strict=True)}
        return -fit.pointwise({name: value[None] for name, value in draw.items()}).sum()

    best = minimize(loss, np.zeros(len(names)), options={"maxiter": 5})
    assert -best.fun == pytest.approx(found["log_likelihood"], abs=0.005)


@pytest.mark.slow
def test_a_gaussian_copula_on_normal_margins_scores_as_the_ccc(stocks):
    params = GARCH | {"correlation": stocks.corr()}
    models = pr.Copula("gaussian", NORMAL), pr.CCC(errors="normal")
    copula, ccc = (pr.fix(model, stocks, params).information_criteria() for model in models)
    np.testing.assert_allclose(copula, ccc, rtol=0, atol=0.01)
