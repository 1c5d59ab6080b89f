"""What the laws' contract leaves open of the factor model's: precision, rare events and size."""

import numpy as np
import pytest
from scipy import integrate, stats

import posterisk as pr
from posterisk.models.errors.laws import Errors
from posterisk.models.factor import law as law_module
from posterisk.models.factor import paths, tables
from posterisk.models.factor.law import FactorLaw
from posterisk.models.factor.paths import FactorPaths
from posterisk.models.factor.tables import ErrorTables
from posterisk.models.predictive.base import Condition
from posterisk.models.predictive.days import of_days
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.pooled import PooledJoint


def made_up(series, factors, errors, shock=0.0, draws=1):
    """A law whose draws are alike. The first series is the first factor."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.3, (series, factors))
    loadings[:, 0] = rng.uniform(0.5, 1.5, series)
    loadings[0] = np.eye(factors)[0]
    own = np.append(0, rng.uniform(0.8, 1.6, series - 1))
    arrays = rng.normal(0, 0.1, series), loadings, np.linspace(1.2, 0.8, factors), own, shock
    laws = ErrorTables([errors] * (factors + series), draws)
    names = tuple(f"F{k}" for k in range(factors))
    return FactorLaw(*(np.array([x] * draws) for x in arrays), laws, names)


def forecast_of(law):
    return pr.Forecast(law, [f"S{i}" for i in range(law.dimension)])


@pytest.fixture(scope="module")
def normal():
    """A law with normal errors and no common shock, and the same as a dense normal law."""
    law = made_up(30, 4, Errors("normal"))
    return forecast_of(law), forecast_of(NormalMixture.elliptical(law.mean(), law.covariance()))


def test_weighted_sums_of_normal_terms_are_normal(normal):
    weights = np.random.default_rng(1).normal(size=30) * (np.arange(30) % 5 > 0)
    weights[1] = 1e-7
    for figure in (
        lambda forecast: pr.value_at_risk(forecast, 0.001, weights),
        lambda forecast: pr.expected_shortfall(forecast, 0.01, tail="upper"),
        lambda forecast: pr.component_es(forecast, 0.025, weights),
        lambda forecast: pr.mes(forecast, "S3"),
        lambda forecast: pr.reverse_stress(forecast, weights, 15),
        lambda forecast: pr.value_at_risk(forecast.given({"S0": -4}), 0.01, weights),
    ):
        found, expected = (figure(forecast).value for forecast in normal)
        np.testing.assert_allclose(found, expected, rtol=3e-4, atol=1e-4)
    np.testing.assert_allclose(normal[0].covariance(), normal[1].covariance())


def test_conditional_figures_of_normal_terms_are_normal(normal):
    for figure in (
        lambda forecast: pr.covar(forecast, "S0", 0.01),
        lambda forecast: pr.covar(forecast, "S1", 0.05),
        lambda forecast: pr.multi_covar(forecast, "S0", forecast.names[1:25]),
        lambda forecast: pr.mes(forecast, "S0", threshold=-7.5),
        lambda forecast: pr.lrmes(forecast, "S0", -0.05, "percent"),
    ):
        found, expected = (figure(forecast).value for forecast in normal)
        np.testing.assert_allclose(found, expected, rtol=0.015)


def test_the_density_integrates_out_factors_and_gaps(normal):
    law, dense = (forecast.law for forecast in normal)
    points = law.sample(np.random.default_rng(2), 4)[0]
    points[1, 0] = points[2, 5:] = points[3, ::2] = np.nan
    found = law.take(np.zeros(4, int)).logpdf(points)
    np.testing.assert_allclose(found, [dense.logpdf(x)[0] for x in points], atol=0.05)


@pytest.mark.parametrize("x", [-40.0, -9.0, -1.0, 3.0])
def test_heavy_tails_and_the_common_shock_against_quadrature(x):
    law = made_up(2, 1, Errors("t", {"nu": 4.0}), shock=0.6)
    t = stats.t(4, scale=np.sqrt(0.5))
    scores, chances = np.polynomial.hermite_e.hermegauss(30)
    scales = law.residual_scale[0, 1] * np.exp(0.3 * scores - 0.09)
    beta = law.exposures[0, 1, 0]
    f = np.sinh(np.linspace(-8, 8, 6001))
    below = t.cdf((x - law.location[0, 1] - beta * f[:, None]) / scales) @ chances / chances.sum()
    chance = integrate.simpson(below * t.pdf(f), x=f)
    assert law.marginal(1).cdf(x)[0] == pytest.approx(chance, rel=1e-3)
    market = law.location[0, 0] + 1.2 * integrate.simpson(f * below * t.pdf(f), x=f) / chance
    # The rarest fall has a probability of 2e-6, near the limit of the tables' precision.
    room = 0.03 if x == -40 else 1e-3
    assert law.tail_means(1, [0], np.array([x]))[0, 0] == pytest.approx(market, rel=room)


def test_the_density_of_a_sum_holds_far_beyond_its_tables(normal):
    law = made_up(2, 1, Errors("t", {"nu": 4.0}))
    t = stats.t(4, scale=np.sqrt(0.5))
    f = np.linspace(-3000, 3000, 300_001)
    for x in (-5, -30, -80, -1000):
        miss = (x - law.location[0, 1] - law.exposures[0, 1, 0] * f) / law.residual_scale[0, 1]
        density = integrate.simpson(t.pdf(f) * t.pdf(miss), x=f) / law.residual_scale[0, 1]
        assert law.marginal(1).logpdf(x)[0] == pytest.approx(np.log(density), abs=0.02)
    x = np.arange(-40.0, 0)[:, None]
    found, expected = (forecast.law.marginal(1).logpdf(x) for forecast in normal)
    np.testing.assert_allclose(found, expected, atol=0.05)


def test_the_density_of_many_series():
    law = made_up(120, 6, Errors("normal"))
    x = law.sample(np.random.default_rng(0), 1)[0, 0]
    expected = stats.multivariate_normal(law.mean()[0], law.covariance()[0]).logpdf(x)
    assert law.logpdf(x)[0] == pytest.approx(expected, abs=0.1)


def test_a_crash_of_one_series_is_its_own_news_or_the_market():
    law = made_up(2, 1, Errors("t", {"nu": 4.0}))
    t = stats.t(4, scale=np.sqrt(0.5))
    f = np.linspace(-60, 60, 24_001)
    miss = -20 - law.location[0, 1] - law.exposures[0, 1, 0] * f
    density = t.pdf(f) * t.pdf(miss / law.residual_scale[0, 1])
    crash = density[law.location[0, 0] + 1.2 * f < -10].sum() / density.sum()
    assert 0.01 < crash < 0.99
    given = forecast_of(law).given({"S1": -20}, paths=2**14)
    error = np.sqrt(crash * (1 - crash) / given.scenario.paths)
    assert given.series("S0").cdf(-10) == pytest.approx(crash, abs=4 * error)


def test_contributions_by_factor():
    law = made_up(6, 2, Errors("skewt", {"nu": 6.0, "skew": 0.85}), shock=0.4, draws=2)
    forecast = forecast_of(law)
    weights = np.array([0.3, 1, -0.5, 0, 0.8, 0.4])
    parts = pr.component_es(forecast, 0.05, weights, by="factor").value
    assert parts.index.tolist() == ["F0", "F1", "residual"]
    assert parts.sum() == pytest.approx(pr.expected_shortfall(forecast, 0.05, weights).value)
    returns, factors = map(np.concatenate, law.sample_factors(np.random.default_rng(0), 100_000))
    sums = returns @ weights
    tail = factors[sums <= np.quantile(sums, 0.05)] * (weights @ law.loadings[0])
    np.testing.assert_array_less(np.abs(parts[:2] - tail.mean(axis=0)), 4 * stats.sem(tail))
    for other in (pr.Forecast.elliptical(np.eye(6)), forecast.given({"S0": -1})):
        with pytest.raises(pr.InputError, match="has no factors"):
            pr.component_es(other, 0.05, weights, by="factor")


def test_the_noise_of_covar_is_small():
    law = made_up(8, 3, Errors("t", {"nu": 5.0}), shock=0.3, draws=64)
    for distress in ("at", "below"):
        condition = Condition(0.05, distress, "distress")
        found = law.system_quantiles(0, [(i,) for i in range(1, 8)], condition)
        np.testing.assert_array_less(found.std(axis=0), -0.02 * found.mean(axis=0))


def test_days_are_joined_within_a_pool():
    law = made_up(3, 1, Errors("t", {"nu": np.array([4.0, 9.0])}), shock=0.3, draws=2)
    later = FactorLaw(
        *(2 * x for x in (law.location, law.loadings)),
        law.factor_scale,
        law.residual_scale,
        law.shock,
        law.errors,
    )
    dense = NormalMixture.elliptical(law.mean(), law.covariance())
    days = [PooledJoint([own, dense], np.array([0, 0, 1, 1])) for own in (law, later)]
    expected = np.concatenate([day.shortfalls(0, [1, 2], 0.05) for day in days])
    np.testing.assert_allclose(of_days(days).shortfalls(0, [1, 2], 0.05), expected)
    assert of_days([law, made_up(3, 1, Errors("normal"), draws=2)]) is None


def test_many_series_keep_fewer_draws_for_a_portfolio(monkeypatch):
    nu = np.linspace(4, 9, 400)
    expected = (
        made_up(6, 1, Errors("t", {"nu": nu}), draws=400).portfolio(np.ones(6)).quantile(0.01)
    )
    for module in (tables, law_module):
        monkeypatch.setattr(module, "MOST_TABLES", 7 * 100)
    law = made_up(6, 1, Errors("t", {"nu": nu}), draws=400)
    np.testing.assert_allclose(law.portfolio(np.ones(6)).quantile(0.01), expected[::4])


def test_a_scenario_of_many_series_keeps_fewer_residuals(normal, monkeypatch):
    monkeypatch.setattr(paths, "_MOST_RESIDUALS", 30 * 4096)
    scenario = {"S1": -4.0, "S2": (None, -2.0)}
    few, dense = (forecast.given(scenario, paths=2**15) for forecast in normal)
    law = few.law.rest
    assert isinstance(law, FactorPaths)
    assert law.residuals.shape[1] < law.own_paths / 7
    whole = forecast_of(law.written_out())
    weights = np.linspace(0, 1, 29)
    for figure in (
        lambda forecast: pr.component_es(forecast, 0.05, weights).value,
        lambda forecast: pr.covar(forecast, "S0", distress="below").value,
        lambda forecast: pr.mes(forecast, "S0").value,
        lambda forecast: pr.reverse_stress(forecast, weights, 50).value,
        lambda forecast: forecast.given({"S0": (None, -2.5)}).mean(),
        lambda forecast: forecast.covariance(),
    ):
        np.testing.assert_allclose(figure(forecast_of(law)), figure(whole), rtol=1e-3, atol=1e-3)
    deviations = np.sqrt(np.diag(dense.covariance()))
    np.testing.assert_array_less(np.abs(few.mean() - dense.mean()), 4 * deviations / 64 + 1e-9)
    np.testing.assert_allclose(
        few.law.variance()[0], deviations**2, rtol=4 * np.sqrt(2) / 64, atol=1e-9
    )
    assert law.as_paths(None, law.own_paths)[..., 1].max() <= -2


def test_several_days_of_many_series_keep_fewer_residuals(monkeypatch):
    returns = 100 * pr.load_dataset("us_stocks")[["SP500", "JPM", "BAC"]].iloc[-300:]
    garch = {"mu": 0, "nu": 8, "omega": 0.03, "alpha": 0.05, "beta": 0.92}
    params = garch | {f"factor_{name}": x for name, x in garch.items()} | {"factor_gamma": 0.02}
    params |= {"factor_skew": 1}
    params |= {"loadings": {"JPM": [1.2], "BAC": [1.4]}, "discount": 0.99, "shrinkage": 0.6}
    fit = pr.fix(pr.FactorModel(observed=["SP500"], latent=0), returns, params)
    whole = fit.forecast(5, paths=40_000)
    monkeypatch.setattr(paths, "_MOST_RESIDUALS", 3 * 10_000)
    few = fit.forecast(5, paths=40_000)
    assert few.law.residuals.shape == (1, 10_000, 3)
    assert few.fan.shape == whole.fan.shape
    # A variance of 10,000 paths with a kurtosis of 4 has a standard error of 1.7%.
    np.testing.assert_allclose(few.covariance(), whole.covariance(), rtol=0.07)
