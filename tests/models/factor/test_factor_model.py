"""The factor model at given values, against plain loops and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.factor.common import CommonShock, Readings, Tally

MARKET = pr.FactorModel(observed=["M"], latent=0)
GJR = {"mu": 0.03, "nu": 7, "omega": 0.02, "alpha": 0.02, "gamma": 0.14, "beta": 0.89}
GARCH = {"mu": 0.01, "nu": 5, "omega": 0.03, "alpha": 0.05, "beta": 0.92}
MOTION = {"discount": 0.97, "shrinkage": 0.4}
COMMON = {"common_persistence": 0.9, "common_level": 0.3, "common_shock": 0.4}
PARAMS = {f"factor_{name}": value for name, value in GJR.items()} | GARCH | MOTION
PARAMS |= {"factor_skew": 1}
TWO_FIRMS = PARAMS | {"loadings": {"A": [1.3], "B": [0.7]}}


@pytest.fixture(scope="module")
def market():
    returns = pr.simulate(MARKET, TWO_FIRMS, 300, seed=1)
    returns.iloc[:40, 1] = np.nan  # a late listing
    returns.iloc[100, 0] = np.nan  # a day without the factor
    returns.iloc[150, 2] = 14  # a surprise that is cut
    return returns


@pytest.fixture(scope="module")
def panel():
    """Twelve series from two latent factors, with a common shock and gaps."""
    loadings = np.column_stack([np.linspace(0.7, 1.3, 12), np.resize([0.8, -0.8], 12)])
    params = PARAMS | COMMON | {"loadings": loadings}
    returns = pr.simulate(pr.FactorModel(latent=2), params, 400, seed=2)
    returns.iloc[:120, 3] = np.nan
    returns.iloc[[200, 370], 5] = np.nan
    return returns


def at_rough_loadings(model, returns, unit=1.0, **more):
    loadings = model.design(model.checked_sample(returns)).rough_loadings
    params = PARAMS | {"loadings": loadings} | more
    for name, power in {"mu": 1, "omega": 2, "factor_mu": 1, "factor_omega": 2}.items():
        params[name] *= unit**power
    return pr.fix(model, returns, params)


def at_constant_variances(returns, latent="auto"):
    model = pr.FactorModel(latent=latent, moving=False, factors=pr.GJR())
    design = model.design(model.checked_sample(returns))
    params = {"loadings": design.rough_loadings, "omega": design.residuals.scale**2}
    params |= {"factor_omega": design.parts.scale**2, "nu": 8, "factor_nu": 8}
    for name in ("mu", "alpha", "beta", "factor_mu", "factor_alpha", "factor_gamma", "factor_beta"):
        params[name] = 0
    return pr.fix(model, returns, params)


def plain_loadings(returns, factors, usual, limit):
    """Each day's loadings, as a weighted ridge regression on all the days before."""
    discount, shrinkage = MOTION.values()
    known = ~np.isnan(factors).any(axis=1)
    spread = factors[known].T @ factors[known] / known.sum()
    moods = [1.0]
    for f, seen in zip(factors, known, strict=True):
        square = np.mean(f**2 / np.diag(spread)) if seen else 1
        moods.append(0.02 + 0.92 * moods[-1] + 0.06 * square)
    size = np.sqrt(moods[1:])
    x = np.where(known[:, None], factors, 0) / size[:, None]
    y = np.nan_to_num(np.clip((returns - factors @ usual) / size, -limit, limit))
    found = []
    for day in range(len(returns) + 1):
        weights = (1 - shrinkage) * (1 - discount) * discount ** np.arange(day)[::-1]
        ridge = (shrinkage + (1 - shrinkage) * discount**day) * spread
        weighted = x[:day].T * weights
        found.append(usual + np.linalg.solve(ridge + weighted @ x[:day], weighted @ y[:day]))
    return np.array(found)


@pytest.mark.parametrize("observed", [["SP500"], ["SP500", "BAC", "GE", "XOM", "KO"]])
def test_the_loadings_are_a_discounted_ridge_regression(observed):
    returns = 100 * pr.load_dataset("us_stocks").loc["2008", [*observed, "JPM"]]
    returns.iloc[50, 0] = returns.iloc[70, -1] = np.nan
    model = pr.FactorModel(observed, latent=0)
    fit = at_rough_loadings(model, returns)
    design = model.design(fit.sample)
    arguments = returns["JPM"].to_numpy(), returns[observed].to_numpy(), design.rough_loadings[0]
    expected = plain_loadings(*arguments, design.limits[0])
    np.testing.assert_allclose(fit.loadings("JPM").value, expected[:-1], atol=1e-10)

    # Tomorrow's regression on the observed factors has those slopes, however they correlate.
    covariance = fit.forecast().covariance()
    slopes = np.linalg.solve(covariance.loc[observed, observed], covariance.loc[observed, "JPM"])
    np.testing.assert_allclose(slopes, expected[-1], atol=1e-10)


def test_a_beta_scales_with_the_volatility_of_the_asset_over_that_of_the_market(market):
    returns = market.iloc[101:]
    variances = [np.ones(3)]
    for squares in (returns**2 / np.mean(returns**2, axis=0)).to_numpy():
        news = np.minimum(squares, 9 * variances[-1])
        variances.append(0.005 + 0.96 * variances[-1] + 0.035 * news)
    volatilities = np.sqrt(variances)
    ratios = volatilities[:, 1:] / volatilities[:, :1]
    expected = [1.3, 0.7] * (0.4 + 0.6 * ratios / ratios[:-1].mean(axis=0))
    fit = pr.fix(MARKET, returns, TWO_FIRMS | {"shrinkage": 1, "scaling": 0.6})
    np.testing.assert_allclose(fit.loadings().value, expected[:-1])
    covariance = fit.forecast().covariance()["M"]
    np.testing.assert_allclose(covariance[["A", "B"]] / covariance["M"], expected[-1])


def test_the_market_model_is_its_parts(market):
    fit = pr.fix(MARKET, market, TWO_FIRMS | {"scaling": 0.5})
    residuals = market[["A", "B"]] - fit.loadings().value.mul(market["M"], axis=0)
    parts = {"M": pr.fix(pr.GJR(), market["M"], GJR)}
    parts |= {name: pr.fix(pr.GARCH(), residuals[name], GARCH) for name in "AB"}
    # Late enough for the start of the late series to be forgotten, which differs by its gaps.
    terms = sum(part.log_likelihood()[0, 0].to_series() for part in parts.values())
    np.testing.assert_allclose(fit.log_likelihood()[0, 0, 220:], terms[220:], atol=1e-4)

    variances = {name: part.volatility().value.iloc[-1] ** 2 for name, part in parts.items()}
    a, b = fit.loadings().value.iloc[-1]
    expected = np.outer([1, a, b], [1, a, b]) * variances["M"]
    expected += np.diag([0, variances["A"], variances["B"]])
    np.testing.assert_allclose(fit.forecast(at=299).covariance(), expected, rtol=1e-6)
    correlation = expected[1, 2] / np.sqrt(expected[1, 1] * expected[2, 2])
    assert fit.correlation("A", "B").value.iloc[-1] == pytest.approx(correlation)


def test_full_shrinkage_is_constant_loadings(market):
    still = {name: value for name, value in TWO_FIRMS.items() if name not in MOTION}
    constant = pr.fix(replace(MARKET, moving=False), market, still)
    shrunk = pr.fix(MARKET, market, TWO_FIRMS | {"shrinkage": 1})
    assert (constant.loadings("A", "M").value == 1.3).all()
    pd.testing.assert_frame_equal(constant.forecast().covariance(), shrunk.forecast().covariance())


def test_the_filter_undoes_the_simulation():
    """Residuals of almost no variance leave returns that the filtered loadings explain."""
    returns = pr.simulate(MARKET, TWO_FIRMS, 200, seed=3)
    quiet = TWO_FIRMS | {"mu": 0, "omega": 1e-16, "alpha": 0, "beta": 0, "scaling": 0.5}
    fit = pr.fix(MARKET, returns, quiet)
    path = fit.simulate(30, seed=1).set_axis(range(200, 230))
    loadings = replace(fit, sample=fit.update(path).sample).loadings().value.iloc[200:]
    assert loadings["A"].std() > 1e-3
    np.testing.assert_allclose(loadings.mul(path["M"], axis=0), path[["A", "B"]], atol=1e-6)


@pytest.mark.parametrize("options", [{"latent": 3}, {"observed": ["0"]}])
def test_simulated_paths_have_the_moments_of_the_law(panel, options):
    more = {"scaling": 0.8} if "observed" in options else {}
    fit = at_rough_loadings(pr.FactorModel(**options), panel, **more, **COMMON, nu=30, factor_nu=30)
    law = next(fit.predict(fit.draws(), fit.sample, 380))
    paths = fit.simulator(fit.draws(), fit.sample, 380)(0, 40_000, 1, np.random.default_rng(0))
    root = np.linalg.cholesky(law.covariance()[0])
    z = np.linalg.solve(root, (paths[:, 0] - law.mean()).T)
    assert np.abs(z.mean(axis=1)).max() < 4.5 / 200
    assert np.abs(np.cov(z) - np.eye(12)).max() < 4.5 * np.sqrt(3) / 200


def test_no_forecast_looks_ahead(panel):
    fit = at_rough_loadings(pr.FactorModel(), panel.iloc[:350], **COMMON)
    later = fit.update(panel.iloc[350:])
    daily = dict(later.forecasts(350))
    for day, known in ((350, fit), (380, fit.update(panel.iloc[350:380]))):
        for forecast in (later.forecast(at=day), daily[day]):
            np.testing.assert_allclose(forecast.covariance(), known.forecast().covariance())


def test_any_units_give_the_same():
    panel = 100 * pr.load_dataset("us_stocks").iloc[-300:]  # enough series for every kind of factor
    model = pr.FactorModel()
    percent, decimal = (at_rough_loadings(model, panel * x, x, **COMMON) for x in (1.0, 0.01))
    covariances = [fit.forecast().covariance() for fit in (percent, decimal)]
    np.testing.assert_allclose(covariances[0], covariances[1] * 1e4, rtol=1e-7)


def test_latent_factors_leave_no_bias_in_a_small_panel():
    """Uncorrected, portfolios of eight series would hide a quarter of the residual variance."""
    rng = np.random.default_rng(0)
    days = 20_000
    loadings = np.column_stack([np.linspace(0.6, 1.2, 8), np.resize([0.7, -0.7], 8)])
    returns = pd.DataFrame(rng.normal(size=(days, 2)) @ loadings.T + rng.normal(size=(days, 8)))
    fit = at_constant_variances(returns)
    assert fit.model.design(fit.sample).factor_names == ["factor 1", "factor 2"]
    covariance = fit.forecast().covariance()
    root = np.linalg.cholesky(loadings @ loadings.T + np.eye(8))
    ratios = np.linalg.eigvalsh(np.linalg.solve(root, np.linalg.solve(root, covariance).T))
    assert np.abs(ratios - 1).max() < 3 * np.sqrt(8 / days)  # 1.5 times a sample covariance's


def test_a_latent_factors_portfolio_keeps_its_variance_under_heavy_tails():
    """Robust loadings ignore some of an asset's own news, which must not be taken off twice."""
    rng = np.random.default_rng(0)
    days = 20_000
    returns = pd.DataFrame(rng.normal(size=(days, 1)) + rng.standard_t(4, size=(days, 6)))
    fit = at_constant_variances(returns, latent=1)
    weights = fit.model.design(fit.sample).portfolios.weights[:, 0]
    variance = weights @ fit.forecast().covariance() @ weights
    assert variance == pytest.approx(np.var(returns @ weights), rel=3 * np.sqrt(2 / days))


def test_latent_factors_learn_their_variance_from_each_other():
    rng = np.random.default_rng(0)
    loadings = np.column_stack([np.ones(40), np.kron(np.eye(4), np.ones((10, 1)))[:, :3]])
    returns = pd.DataFrame(rng.normal(size=(1500, 4)) @ loadings.T + rng.normal(size=(1500, 40)))
    returns.iloc[1000:] *= 1.2
    fit = at_constant_variances(returns.iloc[:1000], latent=4).update(returns.iloc[1000:])
    design = fit.model.design(fit.sample)
    parts = design.parts
    squares = pd.DataFrame(np.minimum((parts.values / parts.scale) ** 2, 16))
    excess = (squares / squares.iloc[:1000].mean() - 1).ewm(alpha=0.03).mean().iloc[-1]
    expected = [1, *(1 + excess[others].sum() / 3 for others in ([2, 3], [1, 3], [1, 2]))]
    scale = fit.forecast().law.factor_scale[0]
    np.testing.assert_allclose((scale / parts.scale / design.signal) ** 2, expected)
    assert min(expected[1:]) > 1


def test_auto_finds_the_market_and_no_more():
    params = PARAMS | {"loadings": np.linspace(0.6, 1.4, 6)[:, None], "shrinkage": 1}
    returns = pr.simulate(MARKET, params, 1000, seed=1).iloc[:, ::-1]
    model = pr.FactorModel("auto")
    assert model.design(model.checked_sample(returns)).factor_names == ["M"]
    returns[["0", "1", "2"]] += np.random.default_rng(0).normal(size=(1000, 1)) * 0.7
    assert model.design(model.checked_sample(returns)).factor_names == ["M", "factor 1"]


def test_a_latent_factor_does_not_hide_that_a_whole_sector_has_a_new_beta():
    rng = np.random.default_rng(0)
    index, sector = rng.normal(size=(2, 1200, 1))
    betas = np.where(np.arange(1200) < 600, 1, 2)[:, None]
    returns = pd.DataFrame(betas * index + sector + rng.normal(size=(1200, 6))).assign(M=index)
    slopes = []
    for latent in (0, 1):
        fit = at_rough_loadings(pr.FactorModel(["M"], latent), returns.iloc[:600], discount=0.99)
        covariance = fit.update(returns.iloc[600:]).forecast().covariance()["M"]
        slopes.append(covariance.drop("M").mean() / covariance["M"])
    assert slopes[0] > 1.4  # 1.6 is expected, at a shrinkage of 0.4
    assert slopes[1] == pytest.approx(slopes[0], abs=0.15)


def test_histories_that_hardly_overlap_still_give_factors():
    returns = pr.load_dataset("us_stocks").iloc[-600:].copy()
    for k in range(8):
        returns.iloc[: 560 - 20 * k, k] = np.nan
        returns.iloc[100 + 20 * k :, -1 - k] = np.nan
    model = pr.FactorModel()
    design = model.design(model.checked_sample(returns))
    enough = design.sample.returns.count(axis=1) > design.latent
    np.testing.assert_array_equal(np.isfinite(design.factor_returns).all(axis=1), enough)
    assert enough.iloc[-100:].all()
    assert f"On {(~enough).sum()} days" in design.notes()[0]
    assert (design.portfolios.inflation >= 1).all()


def test_the_common_shock_has_the_density_of_its_covariance():
    rng = np.random.default_rng(0)
    values = rng.normal(size=40)
    noise = rng.uniform(0.1, 0.5, 40)
    lags = np.abs(np.subtract.outer(range(40), range(40)))
    covariance = 0.3**2 * 0.9**lags + np.diag(0.4**2 + noise)
    terms = CommonShock(0.9, 0.3, 0.4).logp(Readings(values[None], noise[None]))
    assert terms.sum() == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(values))


def test_the_readings_measure_the_common_shock_whatever_the_tails():
    rng = np.random.default_rng(0)
    days = 4000
    multipliers = CommonShock(0.9, 0.3, 0.4).simulate(0, 0.09, (1, days), rng)
    tally = Tally(1, days, days)
    for nu in np.resize([3, 5, 30], 30):
        z = rng.standard_t(nu, (1, days)) * np.sqrt(multipliers * (nu - 2) / nu)
        tally.add(z, np.ones((1, days)), np.ones((1, days)))
    values, noise = (x[0] for x in tally.readings())
    slope, intercept = np.polyfit(np.log(multipliers[0]), values, 1)
    errors = values - intercept - slope * np.log(multipliers[0])
    assert slope == pytest.approx(1, abs=4 * errors.std() / 0.5 / np.sqrt(days))
    assert errors.var() == pytest.approx(noise.mean(), rel=4 * np.sqrt(2 / days))


def test_loadings_are_labelled_and_saved(panel, tmp_path, monkeypatch):
    fit = at_rough_loadings(pr.FactorModel(), panel, **COMMON)
    assert list(fit.loadings().value)[:2] == ["0 / factor 1", "0 / factor 2"]
    assert list(fit.loadings("3").value) == ["factor 1", "factor 2"]
    assert list(fit.loadings(factor="factor 2").value) == list(panel)
    fit.save(tmp_path / "fit.nc")
    later = panel.iloc[[5]].set_axis([400])
    expected = fit.update(later).forecast().covariance()
    monkeypatch.delattr("posterisk.models.factor.model.find_portfolios")  # the file has them
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.update(later).forecast().covariance(), expected)
    with pytest.raises(pr.InputError, match="Unknown factor 'M'"):
        fit.loadings(factor="M")


@pytest.mark.parametrize(
    ("model", "more"),
    [
        (pr.GJR(errors="skewt"), {"skew": 0.9}),
        (pr.GJR(mean=pr.ARMA(1, 0)), {"ar": 0.2}),
        (pr.GJR(p=2), {"alpha": [0.01, 0.01], "gamma": [0.1, 0.04]}),
    ],
)
def test_other_specifications_serve_for_both(market, model, more):
    """With no loadings, each series follows that specification alone."""
    values = GJR | more
    params = values | {f"factor_{name}": x for name, x in values.items()}
    params["loadings"] = {"A": [0], "B": [0]}
    joint = pr.FactorModel(["M"], 0, False, model, model)
    returns = market.iloc[101:]
    expected = [pr.value_at_risk(pr.fix(model, returns[x], values).forecast()).value for x in "MAB"]
    found = pr.value_at_risk(pr.fix(joint, returns, params).forecast()).value
    np.testing.assert_allclose(found, expected, rtol=1e-3)
    assert np.isfinite(pr.simulate(joint, params, 50, seed=0)).all(axis=None)


def test_priors_reach_each_part(market):
    priors = {"factor_nu": pm.Uniform.dist(4, 9), "nu": pm.Uniform.dist(3, 5)}
    listed = replace(MARKET, priors=priors).describe_priors(market)
    assert listed["factor_nu[M]"] == "Uniform(4, 9)"
    assert listed["nu[B]"] == "Uniform(3, 5)"
    assert listed["loadings[A]"] != listed["loadings[B]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"latent": 0}, "There is no factor"),
        ({"latent": -1}, "whole number from 0 to 30"),
        ({"observed": ["M", "M"]}, "twice"),
        ({"observed": None}, "must list names"),
        ({"factors": pr.SV()}, "GARCH family"),
        ({"residuals": pr.GJR}, "Call it"),
        ({"residuals": pr.RealizedGARCH()}, "no realised measure"),
        ({"observed": "N"}, "Unknown observed factor 'N'"),
        ({"observed": ["M", "A", "B"]}, "Every column"),
        ({"latent": 2}, "at least 4 series"),
        ({"priors": {"gamma": pm.Normal.dist()}}, "priors names 'gamma'"),
        ({"observed": "M", "priors": {"mu": pm.Normal.dist([0, 1])}}, "does not fit mu"),
    ],
)
def test_bad_options_are_refused(market, options, message):
    with pytest.raises(pr.InputError, match=message):
        pr.fit(pr.FactorModel(**options), market)


def test_bad_input_is_refused(market):
    with pytest.raises(pr.InputError, match="'C' is a weighted sum"):
        pr.fit(pr.FactorModel(["M", "B"]), market.assign(C=market["M"] - 2 * market["B"]))
    apart = market.assign(M=market["M"].iloc[:60])
    with pytest.raises(pr.InputError, match="'A' shares 20 dates"):
        pr.fit(MARKET, apart)
    with pytest.raises(pr.InputError, match="stages=1 is not possible"):
        pr.fit(MARKET, market, stages=1)
    with pytest.raises(pr.InputError, match="a simulation has none"):
        pr.simulate(pr.FactorModel(["M"]), TWO_FIRMS, 10)
    with pytest.raises(pr.InputError, match="A common shock needs"):
        pr.fix(MARKET, market, TWO_FIRMS | COMMON)
    with pytest.raises(pr.InputError, match="For the residual of 'B', beta must lie"):
        pr.fix(MARKET, market, TWO_FIRMS | {"beta": [0.9, 0.99]})
    with pytest.raises(pr.InputError, match="shrinkage must lie"):
        pr.fix(MARKET, market, TWO_FIRMS | {"shrinkage": 2})
    with pytest.raises(pr.InputError, match="no AIC"):
        pr.fix(MARKET, market, TWO_FIRMS).information_criteria()
