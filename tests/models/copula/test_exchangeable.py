"""The Gaussian and t copulas with one correlation for all pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import posterisk as pr
from posterisk.inference.saving.encoding import encode, format_version

NORMAL = pr.GARCH(errors="normal")
GAUSSIAN = pr.Copula("gaussian", NORMAL, exchangeable=True)
# These margins are standard normal, so that the returns are their own scores.
STANDARD = {"mu": pd.Series(0.0, list("ABCD")), "omega": 1.0, "alpha": 0.0, "beta": 0.0}


def closed_form(scores, rho):
    """The log density of the exchangeable Gaussian copula, by day."""
    n = scores.shape[1]
    largest = 1 + (n - 1) * rho  # of the eigenvalues, of which the others are 1 - rho
    squares = (scores**2).sum(axis=1)
    distance = (squares - rho / largest * scores.sum(axis=1) ** 2) / (1 - rho)
    return (squares - distance - np.log(largest) - (n - 1) * np.log(1 - rho)) / 2


@pytest.fixture(scope="module")
def returns():
    return pr.simulate(GAUSSIAN, STANDARD | {"copula_rho": 0.4}, 500, seed=1)


@pytest.mark.parametrize("rho", [-0.3, 0.0, 0.7])
def test_the_likelihood_and_the_forecast_have_their_closed_forms(returns, rho):
    fit = pr.fix(GAUSSIAN, returns, STANDARD | {"copula_rho": rho})
    expected = closed_form(returns.to_numpy(), rho) + stats.norm.logpdf(returns).sum(axis=1)
    np.testing.assert_allclose(fit.log_likelihood().to_numpy().ravel(), expected, atol=1e-7)
    var = pr.value_at_risk(fit.forecast(), weights=dict.fromkeys(returns, 1.0))
    assert var.value == pytest.approx(stats.norm.ppf(0.01) * np.sqrt(4 + 12 * rho), rel=0.005)


def test_the_t_copula_is_the_general_one_at_equal_correlations(returns):
    gappy = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    params = STANDARD | {"copula_nu": 5.0}
    one = pr.fix(pr.Copula("t", NORMAL, exchangeable=True), gappy, params | {"copula_rho": 0.3})
    full = pr.fix(pr.Copula("t", NORMAL), gappy, params | {"correlation": 0.3 + 0.7 * np.eye(4)})
    np.testing.assert_allclose(one.log_likelihood(), full.log_likelihood())
    tau = pr.kendall_tau(one.forecast(), "A", "D").value
    assert tau == pytest.approx(2 / np.pi * np.arcsin(0.3))
    np.testing.assert_allclose(one.correlation().value, 0.3)


def test_the_posterior_of_the_correlation_has_its_closed_form(returns, interpreted):
    density = interpreted(GAUSSIAN.build_dependence(returns))
    scores = returns.to_numpy()

    def expected(rho):
        """Under a uniform prior, with the Jacobian of the map from the real line."""
        return closed_form(scores, rho).sum() + np.log((rho + 1 / 3) * (1 - rho))

    values = [-0.2, 0.1, 0.8]
    found = [density(density.unconstrain({"copula_rho": np.array(x)}))[0] for x in values]
    np.testing.assert_allclose(np.diff(found), np.diff([expected(x) for x in values]), atol=1e-3)
    peak = minimize_scalar(lambda x: -expected(x), bounds=(0, 0.9), options={"xatol": 1e-9}).x
    assert abs(density(density.unconstrain({"copula_rho": np.array(peak)}))[1][0]) < 0.01


def test_it_is_saved_only_where_it_is_set(returns, tmp_path):
    fit = pr.fix(GAUSSIAN, returns, STANDARD | {"copula_rho": 0.4})
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == GAUSSIAN
    np.testing.assert_array_equal(loaded.log_likelihood(), fit.log_likelihood())
    assert format_version(encode(GAUSSIAN)) == 6
    assert "exchangeable" not in encode(pr.Copula("gaussian"))["options"]


def test_a_pair_that_moves_apart_is_noted(returns):
    fit = pr.fix(GAUSSIAN, returns * [1, 1, 1, -1], STANDARD | {"copula_rho": 0.05})
    assert "move against each other" in fit.model.notes(fit.draws(), fit.sample)[-1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: pr.Copula("clayton", exchangeable=True), "one theta already serves"),
        (lambda _: pr.Copula("t", dynamic=True, exchangeable=True), "Leave one out"),
        (lambda _: pr.Copula("t", exchangeable="yes"), "exchangeable"),
        (lambda r: pr.fix(GAUSSIAN, r, STANDARD | {"copula_rho": -0.34}), "positive definite"),
        (lambda r: pr.fix(GAUSSIAN, r, STANDARD | {"copula_rho": 1}), "positive definite"),
    ],
)
def test_refusals(returns, make, message):
    with pytest.raises(pr.InputError, match=message):
        make(returns)
