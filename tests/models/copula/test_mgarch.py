import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import linalg, stats
from statsmodels.distributions.copula import api as peer

import posterisk as pr
from posterisk.inference.samplers.geometry import find_modes
from posterisk.models.copula.families import FAMILIES
from posterisk.models.copula.mgarch.roots import times_root
from posterisk.models.copula.mgarch.shocks import Shocks
from posterisk.models.dcc import weights as layout

NAMES = ["A", "B", "C"]
CORRELATION = pd.DataFrame([[1, 0.6, 0.3], [0.6, 1, -0.1], [0.3, -0.1, 1]], NAMES, NAMES)
MU, NU = pd.Series([0.05, 0, -0.02], NAMES), pd.Series([5.0, 8.0, 12.0], NAMES)
PARAMS = {"mu": MU, "omega": pd.Series([0.05, 0.2, 0.02], NAMES), "alpha": 0.08, "beta": 0.88}
PARAMS |= {"a": 0.05, "b": 0.9, "correlation": CORRELATION}
THETAS = {"clayton": 1.2, "gumbel": 1.6, "frank": 4, "survival_clayton": 0.8, "survival_gumbel": 2}
PEERS = {"clayton": peer.ClaytonCopula, "gumbel": peer.GumbelCopula, "frank": peer.FrankCopula}
MIXED = {"A": pr.GARCH(errors="skewt"), "B": pr.GARCH(errors="normal"), "C": pr.GARCH(errors="ged")}
MIXED_LAWS = {"nu": 6.0, "skew": 0.85, "shape": 1.3}


def model_and_params(family):
    return pr.Copula(family, dynamic=True), PARAMS | {"nu": NU, "theta": THETAS[family]}


@pytest.fixture(scope="module")
def returns():
    frame = pr.simulate(*model_and_params("clayton"), 150, seed=1)
    frame.iloc[110:115, 1] = frame.iloc[113:120, 2] = frame.iloc[130] = np.nan
    return frame


def fixed(family, returns):
    model, params = model_and_params(family)
    return pr.fix(model, returns, params, reopening="single")


def mixed(returns):
    model, params = pr.Copula("gumbel", MIXED, True), PARAMS | MIXED_LAWS | {"theta": 1.4}
    return pr.fix(model, returns, params, reopening="single")


def terms(fit):
    return fit.log_likelihood().to_numpy().ravel()


def hoeffding(copula, first, second):
    """The covariance, as the integral of C(F, G) - FG."""
    t, step = np.linspace(-1, 1, 401, retstep=True)
    x, widths = np.sinh(7 * t), 7 * np.cosh(7 * t) * step
    u, v = np.meshgrid(*(np.clip(cdf(x), 1e-15, 1 - 1e-15) for cdf in (first, second)))
    joint = copula(np.column_stack([u.ravel(), v.ravel()])).reshape(u.shape)
    return widths @ (joint - u * v) @ widths


@pytest.mark.parametrize("family", THETAS)
def test_the_likelihood_is_that_of_plain_numpy(returns, family):
    fit, theta, kind = fixed(family, returns), THETAS[family], PEERS[family.split("_")[-1]]
    laws = [stats.t(nu, scale=np.sqrt(1 - 2 / nu)) for nu in NU]
    v = np.eye(3)  # the laws are symmetric, so a survival copula has the same
    for i, j in ((0, 1), (0, 2), (1, 2)):
        v[i, j] = v[j, i] = hoeffding(kind(theta).cdf, laws[i].cdf, laws[j].cdf)
    scale = fit.volatility().value.to_numpy()
    z, q, expected = (returns - MU).to_numpy() / scale, CORRELATION.to_numpy(), []
    at_gaps = pr.fix(pr.DCC(), returns, PARAMS | {"nu": 5}, reopening="single").correlation().value
    for day, own in enumerate(z):
        r, seen = q / np.sqrt(np.outer(*[np.diag(q)] * 2)), np.flatnonzero(~np.isnan(own))
        q = 0.05 * CORRELATION.to_numpy() + 0.05 * np.outer(own, own) + 0.9 * q
        if np.isnan(r).any():
            r = np.eye(3)
            r[np.triu_indices(3, 1)] = r[np.tril_indices(3, -1)] = at_gaps.iloc[day]
        if not len(seen):
            expected.append(0.0)
            continue
        part = np.ix_(seen, seen)
        mixing = scale[day, seen, None] * linalg.sqrtm(r[part]) @ linalg.inv(linalg.sqrtm(v[part]))
        shocks = linalg.solve(mixing, (own * scale[day])[seen])
        pairs = [(laws[i], x) for i, x in zip(seen, shocks, strict=True)]
        u = np.array([law.sf(x) if "survival" in family else law.cdf(x) for law, x in pairs])
        value = sum(law.logpdf(x) for law, x in pairs) - np.log(linalg.det(mixing))
        expected.append(value + (kind(theta, len(seen)).logpdf(u) if len(seen) > 1 else 0))
    assert terms(fit) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("family", "theta"),
    [("clayton", 0.02), ("clayton", 8), ("survival_gumbel", 1.3), ("gumbel", 1), ("frank", -5)],
)
def test_the_covariance_of_skewed_shocks_is_hoeffdings(family, theta):
    laws = [("skewt", {"nu": [4.0], "skew": [0.8]}), ("skewged", {"shape": [1.0], "skew": [1.2]})]
    shocks = Shocks.of(laws, FAMILIES[family].copula({"theta": np.array([float(theta)])}, 2))
    first, second = (law.cdf for law in shocks.law.margins)
    expected = hoeffding(lambda u: shocks.copula.cdf(u.T[..., None]), first, second)
    assert shocks.covariance[0, 0, 1] == pytest.approx(expected, abs=3e-5)


@pytest.mark.parametrize("n", [2, 9, 20])
@pytest.mark.parametrize("rho", [0, 0.5, 0.9999])
def test_the_root_is_lapacks_even_where_eigenvalues_coincide(n, rho):
    rng, row_at = np.random.default_rng(0), layout.row_at.py_func
    x, noise = rng.normal(size=(11, n)), [np.corrcoef(rng.normal(size=(n, 40))) for _ in range(10)]
    matrices, packed = rho + (1 - rho) * np.array([np.eye(n), *noise]), np.zeros((11, row_at(n)))
    for i in range(n):
        packed[:, row_at(i) : row_at(i) + i + 1] = matrices[:, i, : i + 1]
    y, determinants = times_root(packed, x, 1)[:2]
    expected = [linalg.solve(linalg.sqrtm(r), own) for r, own in zip(matrices, x, strict=True)]
    assert y == pytest.approx(np.array(expected), rel=1e-7, abs=1e-7)
    assert determinants == pytest.approx(-np.linalg.slogdet(matrices)[1] / 2, abs=1e-8)


def test_the_joint_gradient(returns, interpreted):
    fit = mixed(returns.iloc[60:141])
    density = interpreted(fit.pymc_model)
    values = fit.model.variables(fit.sample).to_pymc(fit.draws())
    free = density.unconstrain({name: x[0] for name, x in values.items()})
    steps = 1e-5 * np.eye(len(free))
    slopes = [(density.value(free + step) - density.value(free - step)) / 2e-5 for step in steps]
    assert density(free)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-4)


def test_the_forecasts_have_the_density_of_the_likelihood(returns):
    fit = mixed(returns)
    predicted = [f.law.logpdf(returns.loc[day].to_numpy())[0] for day, f in fit.forecasts(105)]
    assert predicted == pytest.approx(terms(fit)[105:], abs=1e-7)


@pytest.mark.parametrize(("family", "theta"), [("clayton", 1), ("gumbel", 1.5), ("frank", -4)])
def test_the_density_has_mass_one_the_covariance_h_and_the_margins(returns, family, theta):
    params = {"mu": MU[:2], "omega": 0.1, "alpha": 0.08, "beta": 0.88, "a": 0.05, "b": 0.9}
    params |= {"nu": NU[:2] + 2, "skew": 0.8, "correlation": CORRELATION.iloc[:2, :2]}
    model = pr.Copula(family, pr.GARCH(errors="skewt"), dynamic=True)
    law = pr.fix(model, returns.iloc[:100, :2], params | {"theta": theta}).forecast().law
    t, step = np.linspace(-4.5, 4.5, 121, retstep=True)
    x = np.stack(np.meshgrid(np.sinh(t), np.sinh(t), indexing="ij"), axis=-1).reshape(-1, 2)
    many = law.take(np.zeros(len(x), int))  # a draw for each point, moved so that 0 is that point
    vars(many.shocks)["covariance"] = law.shocks.covariance.repeat(len(x), axis=0)
    many.location[:] -= x
    mass = np.exp(many.logpdf(np.zeros(2))) * np.hypot(1, x).prod(axis=1) * step**2
    centred = x - law.mean()
    assert mass.sum() == pytest.approx(1, abs=1e-4)
    assert mass @ centred == pytest.approx([0, 0], abs=1e-3)
    assert mass * centred.T @ centred == pytest.approx(law.covariance()[0], rel=2e-3)
    below = np.cumsum(mass.reshape(len(t), -1).sum(axis=1))
    ends = np.sinh(t + step / 2)[:, None]
    assert law.marginal(0).cdf(ends)[:, 0] == pytest.approx(below, abs=1e-3)


def test_a_margin_is_a_law_with_tails(returns):
    law = mixed(returns).forecast().law.marginal(0)
    levels = np.array([[1e-12], [1e-6], [0.01], [0.4], [0.999999]])
    x = law.quantile(levels)
    assert law.cdf(x) == pytest.approx(levels)
    assert np.exp(law.logpdf(x[:4])) == pytest.approx((law.cdf(x + 1e-6) - levels)[:4] / 1e-6, 1e-4)
    shares = (np.arange(200_000)[:, None] + 0.5) / 200_000
    for level, end in zip(levels[2:4], x[2:4], strict=True):
        assert law.partial_mean(end) == pytest.approx(
            level * law.quantile(level * shares).mean(), 1e-4
        )
    assert law.quantile(shares).var() == pytest.approx(law.variance()[0], rel=0.01)


def test_neither_the_order_nor_the_units_of_the_columns_matter(returns):
    fit, order, units = mixed(returns), ["C", "A", "B"], pd.Series([0.01, 1, 30], NAMES)
    params = PARAMS | MIXED_LAWS | {"theta": 1.4, "mu": MU * units}
    params["omega"] = PARAMS["omega"] * units**2
    with pr.trust("units"):
        other = pr.fix(fit.model, (returns * units)[order], params, reopening="single")
    jacobian = (returns.notna() * np.log(units)).sum(axis=1).to_numpy()
    assert terms(other) + jacobian == pytest.approx(terms(fit), abs=1e-8)


def test_simulated_days_follow_the_forecasts(returns):
    fit, weights = mixed(returns), np.array([1, -0.5, 1])
    simulator = fit.model.simulator(fit.draws(), fit.sample, fit.sample.days)
    day, forecast = simulator(0, 100_003, 2, np.random.default_rng(0))[:, 0], fit.forecast()
    assert np.corrcoef(day.T) == pytest.approx(forecast.law.correlation()[0], abs=0.012)
    for i, law in enumerate(forecast.marginals()):
        assert stats.kstest(law.cdf(day[:, [i]]).ravel(), "uniform").pvalue > 0.001
    var = pr.value_at_risk(forecast, 0.05, weights).value
    for paths in (day, forecast.sample(100_000, seed=0).to_numpy()):
        assert np.mean(paths @ weights < var) == pytest.approx(0.05, abs=0.0025)
    parts = pr.component_es(forecast, 0.05, weights).value
    assert parts.sum() == pytest.approx(pr.expected_shortfall(forecast, 0.05, weights).value)
    tail = day[day @ weights < var] * weights
    assert np.all(abs(parts - tail.mean(axis=0)) < 4 * stats.sem(tail))


def test_a_simulated_path_unmixes_into_its_shocks():
    model, params = model_and_params("survival_gumbel")
    fit = pr.fix(model, pr.simulate(model, params, 100, seed=0), params)
    path = fit.simulator(fit.draws(), fit.sample, 100)(0, 9, 30, np.random.default_rng(1))
    drawn = fit.forecast().law.shocks.uncorrelated(0, np.random.default_rng(1), 270)
    for k in (3, 8):  # in a full set of lanes, and left over
        later = fit.update(pd.DataFrame(path[k], range(100, 130), NAMES))
        for day, (_, forecast) in enumerate(later.forecasts(100)):
            law = forecast.law
            z = (path[k, day] - law.mean()[0]) / law.scale[0]
            assert linalg.sqrtm(law.matrix[0]) @ drawn[:, 30 * k + day] == pytest.approx(z)


def test_a_forecast_does_not_look_ahead_and_survives_saving(returns, tmp_path):
    early, weights = fixed("clayton", returns.iloc[:100]), [1, 1, 1]
    expected = pr.value_at_risk(early.forecast(), weights=weights).value
    early.update(returns.iloc[100:]).save(tmp_path / "fit.nc")
    later = pr.load(tmp_path / "fit.nc")
    *_, (_, shared) = (
        (pr.value_at_risk(f, weights=[day, 1, 0]), f)
        for day, (_, f) in zip(range(3), later.forecasts(98), strict=False)
    )
    for forecast in (later.forecast(at=100), shared, pickle.loads(pickle.dumps(shared))):
        assert pr.value_at_risk(forecast, weights=weights).value == pytest.approx(expected, 1e-6)


def test_a_volatility_that_depends_on_the_error_law_needs_one_stage(returns):
    model = pr.Copula("clayton", pr.EGARCH(), dynamic=True)
    assert model.sampler(model.checked_sample(returns), None) == "nuts"
    with pytest.raises(pr.InputError, match="volatility of EGARCH depends"):
        pr.fit(model, returns, stages=2)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["frank", "survival_gumbel"])
def test_the_second_stage_finds_the_dependence_and_the_error_laws(family, interpreted):
    model, params = model_and_params(family)
    fit = pr.fix(model, pr.simulate(model, params, 3000, seed=0), params)
    z = np.column_stack([model.innovations(*x)[0] for x in model.split(fit.draws(), fit.sample)])
    density = interpreted(model.build_dependence(z))
    mode = find_modes(density, [density.centre])[0].whitening
    errors = mode.from_free(density.unconstrain({k: x[0] for k, x in fit.draws().items()})[None])
    assert errors.size == 9
    assert (errors**2).sum() < stats.chi2(errors.size).isf(0.001)
    assert np.diag(mode.factor).max() < 0.5


def test_the_second_stage_keeps_the_margins_priors(returns):
    margins = MIXED | {"A": pr.GARCH(errors="skewt", priors={"nu": pm.Uniform.dist(4, 5)})}
    model = pr.Copula("frank", margins, True, priors={"shape": pm.Uniform.dist(1, 1.1)})
    declared = model.second_stage().variables(model.checked_sample(returns)).parameters
    chosen = {p.name: p.describe() for p in declared if p.chosen}
    assert chosen == {"nu": "Uniform(4, 5)", "shape": "Uniform(1, 1.1)"}


@pytest.mark.slow
def test_a_fit_in_two_stages_recovers_the_model():
    model, params = model_and_params("clayton")
    fit = pr.fit(model, pr.simulate(model, params, 1500, seed=2), chains=2, cores=1, seed=0)
    assert fit.diagnostics.ok
    truth, draws = model.read(params, fit.sample), fit.draws()
    for name in ("theta", "a", "b", "nu", "alpha", "beta", "mu", "correlation"):
        assert np.all(abs(draws[name].mean(axis=0) - truth[name]) <= 4 * draws[name].std(axis=0))
    assert draws["theta"].std() < 0.3
    assert pr.value_at_risk(fit.forecast(5, draws=8, paths=1000), 0.05, [1, 1, 1]).value < 0
