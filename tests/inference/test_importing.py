"""From draws of a user's own PyMC model to risk figures, against closed forms and `fix`."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import posterisk as pr
from posterisk.inference import pymc_draws
from posterisk.inference._compat import inference_data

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
