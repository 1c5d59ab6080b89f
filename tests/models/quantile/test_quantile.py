import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.samplers.density import Density

ALPHA = 0.1


@pytest.fixture(scope="module")
def data():
    rng, dates = np.random.default_rng(0), pd.bdate_range("2015-01-01", periods=1500)
    x = pd.DataFrame({"size": rng.uniform(0, 2, 1500), "firm": rng.normal(size=1500)}, dates)
    y = x.firm.clip(upper=0) + 0.2 * x.firm + (1 + x["size"]) * rng.normal(size=1500)
    return y.rename("y").mask(np.arange(1500) % 100 == 50), x


@pytest.fixture(scope="module")
def fit(data):
    return pr.fit(pr.QuantileRegression(ALPHA, "firm"), data[0], exog=data[1], seed=1)


def design(x):
    return np.column_stack([np.ones(len(x)), x["size"], x.firm.clip(0), x.firm.clip(upper=0)])


def test_slopes_agree_with_statsmodels_and_errors_with_the_true_sandwich(fit, data):
    from statsmodels.regression.quantile_regression import QuantReg

    y, summary = data[0].dropna(), fit.summary()
    x = design(data[1].loc[y.index])
    assert list(summary.index) == ["intercept", "coef[size]", "coef[firm]", "coef_negative[firm]"]
    peer = QuantReg(y.to_numpy(), x).fit(ALPHA).params
    assert (abs(summary["mean"] - peer) < 0.5 * summary["sd"]).all()
    density = stats.norm.pdf(stats.norm.ppf(ALPHA)) / (1 + x[:, 1])
    bread = np.linalg.inv(x.T * density @ x)
    errors = np.sqrt(ALPHA * (1 - ALPHA) * np.diag(bread @ x.T @ x @ bread))
    np.testing.assert_allclose(summary["sd"], errors, rtol=0.4)


def test_draws_have_the_covariance_of_yang_wang_and_he(fit, data):
    from statsmodels.regression.quantile_regression import QuantReg

    y, draws = data[0].dropna(), fit.draws()
    x, scale = design(data[1].loc[y.index]), fit.posterior.draws.attrs["working_scale"]
    assert scale == pytest.approx(QuantReg(y, x).fit(0.5).resid.abs().mean() / 2, rel=1e-3)
    raw = np.cov(draws["working"].T)
    corrected = np.column_stack([draws[name] for name in ("intercept", "coef", "coef_negative")])
    expected = ALPHA * (1 - ALPHA) * raw @ x.T @ x @ raw / scale**2
    np.testing.assert_allclose(np.cov(corrected.T), expected, rtol=1e-8)


def test_the_gradient_matches_finite_differences(fit):
    density = Density(fit.model, fit.sample)
    free = density.unit * np.random.default_rng(1).normal(0, 0.3, density.size)
    slopes = [(density(free + d)[0] - density(free - d)[0]) / 2e-6 for d in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(density(free)[1], slopes, rtol=1e-5, equal_nan=False)


def test_the_pymc_model_is_asymmetric_laplace(fit, data):
    import pymc as pm

    model, theta = fit.pymc_model, np.array([-1, -1.2, 0.3, 1.1])
    assert [rv.name for rv in model.free_RVs] == ["intercept", "coef", "coef_negative"]
    assert list(model.coords["split"]) == ["firm"]
    given = dict(zip(model.free_RVs, (theta[0], theta[1:3], theta[3:]), strict=True))
    terms = pm.logp(model["returns"], data[0].to_numpy()).eval(given, mode="FAST_COMPILE")
    scale = fit.posterior.draws.attrs["working_scale"] / np.sqrt(ALPHA * (1 - ALPHA))
    law = stats.laplace_asymmetric(np.sqrt(ALPHA / (1 - ALPHA)), design(data[1]) @ theta, scale)
    np.testing.assert_allclose(terms, np.nan_to_num(law.logpdf(data[0])))


def test_draws_of_the_pymc_model_get_the_same_correction(fit, data):
    working = fit.model.by_name(fit.posterior.draws["working"].to_numpy(), fit.sample)
    idata = fit.posterior.draws[list(working)].copy(data=working)
    other = pr.from_posterior(fit.model, data[0], idata, exog=data[1])
    np.testing.assert_allclose(other.draws()["coef"], fit.draws()["coef"])


def test_the_quantile_ahead_and_along_the_sample(fit, data):
    forecast = fit.forecast(exog={"size": 1, "firm": -1})
    var = pr.value_at_risk(forecast, ALPHA)
    assert var.value == pytest.approx(fit.summary()["mean"] @ np.array([1, 1, 0, -1]))
    lower, upper = var.interval(0.99)
    assert lower < -1.2 + 2 * stats.norm.ppf(ALPHA) < upper
    assert "0.1 quantile" in repr(forecast)
    path = pr.history(pr.value_at_risk, fit, alpha=ALPHA, every=50, draws=4000).value
    np.testing.assert_allclose(path, design(data[1][::50]) @ fit.summary()["mean"])


def test_without_regressors_it_is_the_sample_quantile(data):
    fit = pr.fit(pr.QuantileRegression(ALPHA), data[0], seed=1)
    later = pd.Series([1.0], data[0].index[-1:] + pd.Timedelta(days=1))
    var = pr.value_at_risk(fit.update(later).forecast(), ALPHA)
    assert var.value == pytest.approx(data[0].quantile(ALPHA), abs=0.5 * float(var.draws.std()))


def test_units_and_storage(fit, data, tmp_path):
    other = pr.fit(fit.model, data[0] / 100, exog=data[1] * 10, seed=1)
    np.testing.assert_allclose(1000 * other.draws()["coef"], fit.draws()["coef"], atol=1e-6)
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    first, second = (pr.value_at_risk(f.forecast(exog=[1, 1]), ALPHA) for f in (fit, loaded))
    assert first.draws.equals(second.draws)


def test_what_one_quantile_cannot_give_is_refused(fit):
    forecast = fit.forecast(exog=[1, 1])
    for call, words in [
        (lambda: pr.expected_shortfall(forecast, ALPHA), "no expected shortfall"),
        (lambda: pr.value_at_risk(forecast), "Pass alpha=0.1"),
        (lambda: pr.value_at_risk(forecast, ALPHA, tail="upper"), "0.9 quantile"),
        (lambda: fit.forecast(2, exog=[[1, 1], [1, 1]]), "longer horizon"),
        (lambda: pr.simulate(pr.QuantileRegression(), {"intercept": 0}, 10), "no simulation"),
        (lambda: pr.compare({"a": fit, "b": fit}), "no density"),
        (fit.simulate, "no simulation"),
        (forecast.sample, "no simulation"),
        (fit.volatility, "no volatility"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            call()


def test_bad_input_is_refused(data):
    y, x = data
    for options, exog, words in [
        ({"alpha": 0.95}, x, "did you mean 0.05"),
        ({"alpha": 0.001}, x, "needs 2000 returns"),
        ({"asymmetric": True}, x, "'size' never changes sign"),
        ({"asymmetric": True}, None, "Pass them in exog"),
        ({"asymmetric": ["firn"]}, x, "Did you mean 'firm'"),
        ({}, 2 * y.fillna(0), "fit it exactly"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            pr.fit(pr.QuantileRegression(**options), y, exog=exog)
