"""From draws of a user's own PyMC model to risk figures, against closed forms and `fix`."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats
from scipy.special import logsumexp

import posterisk as pr
from posterisk.inference._compat import inference_data
from posterisk.inference.with_pymc import pymc_draws

SHAPE, NAMES = (4, 500), ["SP500", "BAC", "GE"]


def as_idata(coords=None, **arrays):
    """Independent draws, so that they pass the diagnostics."""
    dims = ("chain", "draw", *(coords or ()))
    found = xr.Dataset({name: (dims[: x.ndim], x) for name, x in arrays.items()}, coords)
    return inference_data({"posterior": found})


@pytest.fixture(scope="module")
def hierarchy():
    rng = np.random.default_rng(0)
    return as_idata(
        {"firm": NAMES[::-1]},
        alpha=rng.uniform(0.02, 0.1, (*SHAPE, 3)),
        beta=rng.uniform(0.8, 0.88, (*SHAPE, 3)),
        omega=rng.uniform(0.01, 0.1, (*SHAPE, 3)),
        tails=rng.uniform(5, 9, SHAPE),
    )


def test_a_fit_of_ones_own_draws_is_the_same_fit(gjr_fit, sp500, tmp_path):
    pr.from_posterior(pr.GJR(), sp500, gjr_fit.idata).save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert fit.summary().equals(gjr_fit.summary())
    assert pr.value_at_risk(fit.forecast()).draws.equals(pr.value_at_risk(gjr_fit.forecast()).draws)
    assert fit.diagnostics.sampler == "external"


@pytest.mark.parametrize("joint", [False, True])
def test_a_hierarchy_is_read_by_the_names_of_the_series(joint, hierarchy, stocks):
    given = {"nu": "tails", "mu": 0.1} | ({"correlation": np.eye(2)} if joint else {})
    model, returns = (pr.CCC(), stocks[["SP500", "GE"]]) if joint else (pr.GARCH(), stocks["GE"])
    forecast = pr.from_posterior(model, returns, hierarchy, params=given).forecast()
    var = pr.value_at_risk(forecast.series("GE") if joint else forecast)
    draw = hierarchy.posterior.isel(chain=2, draw=7).sel(firm="GE")
    params = {name: float(draw[name]) for name in ("alpha", "beta", "omega")}
    fixed = pr.fix(pr.GARCH(), stocks["GE"], params | {"mu": 0.1, "nu": float(draw["tails"])})
    assert float(var.draws[2, 7]) == pytest.approx(pr.value_at_risk(fixed.forecast()).value)


@pytest.mark.parametrize(
    ("column", "params", "message"),
    [
        ("GE", {"mu": 0}, "lacks 'nu'"),
        ("GE", {"mu": 0, "nu": "df"}, "params names 'df'"),
        ("GE", {"mu": 0, "nu": "omega"}, "nu must lie between 2"),
        ("XOM", {"mu": 0, "nu": "tails"}, "has the dims"),
    ],
)
def test_draws_that_do_not_suit_the_model_are_refused(column, params, message, hierarchy, stocks):
    with pytest.raises(pr.InputError, match=message):
        pr.from_posterior(pr.GARCH(), stocks[column], hierarchy, params=params)


def test_chains_that_disagree_mark_the_figures(sp500):
    omega = np.random.default_rng(0).uniform(1, 2, SHAPE) + np.arange(4)[:, None]
    with pytest.warns(pr.ConvergenceWarning):
        fit = pr.from_posterior(
            pr.GARCH(1, 0, "normal", "zero"), sp500, as_idata(omega=omega), params={"alpha": 0.2}
        )
    assert not pr.value_at_risk(fit.forecast()).converged


ARCH = pr.GARCH(1, 0, "normal", "zero")
CCC = pr.CCC(ARCH, "normal")


def constant(coords, **arrays):
    """A posterior of one draw, from each variable's dims and values."""
    variables = {
        name: (("chain", "draw", *dims), np.array(values, float)[None, None])
        for name, (dims, values) in arrays.items()
    }
    return xr.Dataset(variables, coords)


@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # of one draw
class TestLabels:
    def omegas(self, stocks, columns, dim, labels):
        returns = stocks.iloc[:, :2].set_axis(columns, axis=1)
        idata = constant({dim: labels}, omega=((dim,), np.arange(1, len(labels) + 1)))
        params = {"alpha": 0.1, "correlation": np.eye(2)}
        return pr.from_posterior(CCC, returns, idata, params=params).draws()["omega"][0].tolist()

    @pytest.mark.parametrize(
        ("columns", "dim", "labels", "expected"),
        [
            ([10107, 47896], "firm", [47896, 10107], [2, 1]),
            ([10107, 47896], "firm", [47896, 5, 10107], [3, 1]),
            ([1, 0], "firm", [0, 1], [2, 1]),
            ([1, 0], "omega_dim_0", [0, 1], [1, 2]),
            (["A", "B"], "firm", [0, 1], [1, 2]),
        ],
    )
    def test_numbers_are_labels_unless_they_only_count(
        self, columns, dim, labels, expected, stocks
    ):
        assert self.omegas(stocks, columns, dim, labels) == expected

    def test_numbers_that_are_not_the_series_are_named(self, stocks):
        with pytest.raises(pr.InputError, match="runs over"):
            self.omegas(stocks, [10107, 47896], "firm", [10107, 5])
        with pytest.warns(pr.DataWarning, match="matched by position"):
            self.omegas(stocks, ["A", "B"], "firm", [47896, 10107])

    @pytest.mark.parametrize("name", [0, 1])
    @pytest.mark.parametrize("lag", ["ar_dim_1", "order"])
    def test_a_series_named_by_a_number_is_not_taken_for_a_lag(self, name, lag, sp500):
        model = pr.GARCH(1, 0, "normal", pr.ARMA(2, 0))
        params = {"mu": 0, "omega": 1, "alpha": 0.1}
        returns = sp500.rename(name)
        alone = constant({lag: [0, 1]}, ar=((lag,), [0.3, -0.2]))
        fit = pr.from_posterior(model, returns, alone, params=params)
        assert fit.draws()["ar"].tolist() == [[0.3, -0.2]]
        ar = [[0.3, -0.2], [0.1, 0.4], [0, 0]]
        firms = constant({"firm": [name, 7, 8], lag: [0, 1]}, ar=(("firm", lag), ar))
        fit = pr.from_posterior(model, returns, firms, params=params)
        assert fit.draws()["ar"].tolist() == [[0.3, -0.2]]

    def test_a_dim_without_labels_is_taken_for_the_series_with_a_warning(self, sp500):
        idata = constant({"omega_dim_0": [0, 1]}, omega=(("omega_dim_0",), [2, 3]))
        with pytest.warns(pr.DataWarning, match="without labels"):
            fit = pr.from_posterior(ARCH, sp500.rename(1), idata, params={"alpha": 0.1})
        assert fit.draws()["omega"].tolist() == [3]


def own_fit(returns, omega):
    """Draws of a constant variance."""
    return pr.from_posterior(ARCH, returns, as_idata(omega=omega), params={"alpha": 0})


def test_ones_own_draws_are_never_refitted_or_shown_under_other_priors(sp500, tmp_path):
    fit = own_fit(sp500[:-5], np.random.default_rng(0).uniform(50, 60, SHAPE))
    fit.save(tmp_path / "fit.nc")
    for each in (fit, pr.load(tmp_path / "fit.nc"), fit.update(sp500[-5:])):
        with pytest.raises(pr.InputError, match="'mine' are your own, and have seen the days"):
            pr.compare({"mine": each}, days=50)
        with pytest.raises(pr.InputError, match="whose priors this fit does not know"):
            each.pymc_model  # noqa: B018
        assert not each.pymc_models


def test_ones_own_draws_are_scored_on_the_days_that_update_added(sp500):
    omega = np.random.default_rng(0).uniform(50, 60, SHAPE)
    fit = own_fit(sp500[:-5], omega).update(sp500[-5:])
    row = pr.compare({"mine": fit}, draws=2000).iloc[0]
    joint = stats.norm.pdf(sp500[-5:].to_numpy()[:, None], 0, np.sqrt(omega.ravel())).prod(axis=0)
    assert row["elpd"] == pytest.approx(np.log(joint.mean()), abs=1e-3)
    assert row["refits"] == 0


def test_ones_own_draws_that_cannot_be_reweighted_are_kept_with_a_warning(sp500):
    omega = np.random.default_rng(0).uniform(0.001, 0.002, SHAPE)
    fit = own_fit(sp500[:-5], omega).update(sp500[-5:])
    with pytest.warns(RuntimeWarning, match="On 4 day"):
        row = pr.compare({"mine": fit}, draws=2000).iloc[0]
    each = stats.norm.logpdf(sp500[-5:].to_numpy()[:, None], 0, np.sqrt(omega.ravel()))
    assert row["elpd"] == pytest.approx(logsumexp(each, axis=1, b=1 / omega.size).sum())


def test_draws_of_the_specifications_own_model_are_known_by_their_density(gjr_fit, sp500):
    same = pr.from_posterior(pr.GJR(), sp500, gjr_fit.idata)
    assert "returns" in same.pymc_model.named_vars
    tilted = gjr_fit.idata.copy()
    tilted.sample_stats["lp"] = tilted.sample_stats["lp"] - 0.1 * tilted.posterior["nu"]
    with pytest.raises(pr.InputError, match="whose priors this fit does not know"):
        pr.from_posterior(pr.GJR(), sp500, tilted).pymc_model  # noqa: B018


def test_a_fitted_variable_that_idata_lacks_is_not_drawn_from_its_prior():
    with pm.Model() as model:
        mu = pm.Normal("mu")
        sigma = pm.Deterministic("sigma", pm.math.exp(pm.Normal("log_sigma")))
        pm.Normal("past", mu, sigma, observed=[5.0, -5.0])
        pm.Normal("tomorrow", mu + pm.Normal("jump"), sigma)
    idata = as_idata(mu=np.zeros(SHAPE), sigma=np.full(SHAPE, 5.0))
    with pytest.raises(pr.InputError, match=r"depends on \['log_sigma'\], which the model fits"):
        pr.Forecast.from_pymc(idata, model, "tomorrow")
    assert pymc_draws.held_posterior(idata, model, "tomorrow", ["log_sigma"]).judged == ("mu",)


def test_the_draws_of_any_model_are_put_in_the_order_of_its_coords():
    with pm.Model(coords={"firm": [10107, 47896]}) as model:
        pm.Normal("tomorrow", 0, pm.HalfNormal("sigma", dims="firm"), dims="firm")
    idata = constant({"firm": [47896, 10107]}, sigma=(("firm",), [2, 1]))
    held = pymc_draws.held_posterior(idata, model, "tomorrow", [])
    assert held.flat["sigma"].tolist() == [[1, 2]]


@pytest.fixture(scope="module")
def factor_model():
    """Three returns with a common factor, whose scale is uncertain."""
    with pm.Model(coords={"firm": NAMES}) as model:
        scale = pm.HalfNormal("scale")
        pm.Normal("past", 0, scale, observed=[0.5, -1.0])
        factor = pm.Normal("factor", 0, scale)
        pm.Normal("returns", factor, scale, dims="firm")
    rng = np.random.default_rng(0)
    return as_idata(scale=rng.uniform(1, 2, SHAPE), factor=rng.normal(size=SHAPE)), model


def test_one_variable_of_any_model_gives_a_var_with_its_interval(factor_model):
    var = pr.value_at_risk(pr.Forecast.from_pymc(*factor_model, "factor"), 0.05)
    z, scales = stats.norm.ppf(0.05), factor_model[0].posterior["scale"].to_numpy().ravel()
    # The errors of a mean and of a quantile of 200 uniform scales.
    assert stats.norm.cdf(var.value / scales).mean() == pytest.approx(0.05, abs=4 * 0.03 / 200**0.5)
    assert var.interval() == pytest.approx([1.95 * z, 1.05 * z], abs=4 * -z * 0.22 / 200**0.5)
    assert var.converged


def test_a_vector_gives_the_systemic_measures(factor_model):
    idata, model = factor_model
    one = as_idata(scale=np.full((1, 20), 2.0), factor=np.zeros((1, 20)))
    forecast = pr.Forecast.from_pymc(one, model, "returns", resample=["factor"])
    exact = pr.Forecast.elliptical(4 * (np.eye(3) + 1))
    assert forecast.names == NAMES
    # Each return has an sd of 2.8, and 20,000 of the 400,000 paths lie in the system's tail.
    ours, theirs = pr.mes(forecast, "SP500").value, pr.mes(exact, "0").value
    np.testing.assert_allclose(ours, theirs, atol=4 * 2.8 / 20_000**0.5)
    held = pr.Forecast.from_pymc(idata, model, "returns", draws=20, paths=10_000, seed=1)
    for measure in (pr.delta_covar, pr.shapley, pr.mes):
        table = measure(held, "SP500", alpha=0.2).to_frame()
        assert list(table.index) == NAMES[1:]
        assert (table["lower"] < table["upper"]).all()


@pytest.mark.parametrize(
    ("name", "message"),
    [("other", "variable 'other'"), ("past", "one return"), ("scale", "depends on no")],
)
def test_a_variable_that_is_no_coming_return_is_refused(name, message, factor_model):
    with pytest.raises(pr.InputError, match=message):
        pr.Forecast.from_pymc(*factor_model, name)


def test_a_variable_may_hold_data_a_mixture_and_a_recursion():
    with pm.Model(coords={"firm": NAMES}) as model:
        scale, size = pm.HalfNormal("scale"), pm.Data("size", [1.0, 2.0, 3.0], dims="firm")
        jump = pm.NormalMixture("jump", [0.5, 0.5], [-1, 1], scale)
        days = pm.AR("days", [0.5], scale, init_dist=pm.Normal.dist(0, scale), steps=1)
        pm.Deterministic("returns", size * (jump + days[-1]), dims="firm")
    paths = pymc_draws.simulate_variable(model, "returns", {"scale": np.full(4, 2.0)}, 1000, 0)
    variances = np.array([1, 4, 9]) * (1 + 4 + 4 * 1.25)
    np.testing.assert_allclose(paths.var(axis=(0, 1)), variances, rtol=4 * (2 / 4000) ** 0.5)
    assert len(np.unique(paths[..., 0])) == 4000
