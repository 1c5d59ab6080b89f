"""A fit's `pymc_models` have the log densities that its samplers used."""

import numpy as np
import pytensor
import pytest
from pytensor.compile import Mode

import posterisk as pr
from posterisk.inference.samplers.density import Density
from posterisk.models.joint import SecondStage

pytestmark = pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # short chains

# So few draws that the mean innovations are taken over all of them, and are found again exactly.
SHORT = {"draws": 20, "tune": 60, "chains": 2, "seed": 1}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks[["SP500", "JPM"]].tail(150)


@pytest.fixture
def densities(monkeypatch):
    """Every density that a sampler makes, with its sample."""
    made = []
    make = Density.__init__

    def record(density, definition, sample, *arguments, **changes):
        make(density, definition, sample, *arguments, **changes)
        made.append((density, sample))

    monkeypatch.setattr(Density, "__init__", record)
    return made


def log_density(model, density):
    """PyMC's own log density, interpreted, as a function of a sampler's flat point."""
    with pytensor.config.change_flags(mode=Mode("py", "merge"), cxx=""):
        logp = model.compile_logp()
        start = model.initial_point()
    names = [model.rvs_to_values[model[p.variable]].name for p in density.variables.parameters]
    assert set(names) == set(start)

    def at(point):
        parts = zip(names, np.split(point, density.offsets[1:]), strict=True)
        return logp({name: part.reshape(start[name].shape) for name, part in parts})

    return at


def assert_same_density(model, density):
    logp = log_density(model, density)
    for shift in np.random.default_rng(0).normal(0, 0.1, (3, density.size)):
        point = density.centre + shift * density.unit
        assert logp(point) == pytest.approx(density(point)[0], rel=1e-9)


def of_series(densities, name):
    """The first density of this series alone, which is that of the returns in their own units."""
    return next(density for density, sample in densities if sample.names == [name])


def of_dependence(densities):
    return next(density for density, _ in densities if isinstance(density.definition, SecondStage))


def assert_recorded_density(fit, model, draws):
    """The sampler's record of each draw is the model's log density, up to the returns' units."""
    density = Density(fit.model, fit.sample.head(fit.sample.fitted))
    logp = log_density(model, density)
    points = [density.unconstrain({k: x[row] for k, x in draws.items()}) for row in range(5)]
    recorded = fit.idata.sample_stats["lp"].to_numpy()[0, :5]
    assert np.ptp(recorded) > 0.1
    assert np.ptp(recorded - [logp(point) for point in points]) < 1e-4


def test_one_stage_is_the_model_of_the_fitted_days(gjr_fit, tmp_path):
    gjr_fit.update(gjr_fit.returns["SP500"].tail(1).shift(2, "D")).save(tmp_path / "fit.nc")
    fit = pr.load(tmp_path / "fit.nc")
    assert list(fit.pymc_models) == ["model"]
    assert_recorded_density(fit, fit.pymc_models["model"], fit.draws())


def test_a_quantile_regression_gives_its_working_model(returns):
    fit = pr.fit(pr.QuantileRegression(0.25), returns["JPM"], **SHORT)
    working = {"intercept": fit.draws()["working"][:, 0]}
    assert_recorded_density(fit, fit.pymc_models["model"], working)


def test_two_stages_give_each_margin_and_the_dependence(returns, densities):
    models = pr.fit(pr.DCC(pr.GJR()), returns, **SHORT).pymc_models
    assert list(models) == ["SP500", "JPM", "dependence"]
    for name in returns:
        assert_same_density(models[name], of_series(densities, name))
    assert_same_density(models["dependence"], of_dependence(densities))
    assert "nu" not in [rv.name for rv in models["JPM"].free_RVs]  # the margins hold it fixed


def test_pairs_give_the_system_once_and_with_its_own_tails(returns, densities):
    fit = pr.fit(pr.Pairwise(pr.DCC(pr.GJR()), "SP500"), returns, executor=1, **SHORT)
    assert list(fit.pymc_models) == ["SP500", "JPM", "JPM / dependence"]
    for name in returns:
        assert_same_density(fit.pymc_models[name], of_series(densities, name))
    assert_same_density(fit.pair("JPM").pymc_models["SP500"], of_series(densities, "SP500"))
    assert_same_density(fit.pymc_models["JPM / dependence"], of_dependence(densities))


def test_an_ensemble_gives_those_of_its_members(returns):
    model = pr.Ensemble({"gjr": pr.GJR(), "garch": pr.GARCH()})
    fit = pr.fit(model, returns["JPM"], sampler="nuts", **SHORT)
    assert list(fit.pymc_models) == ["gjr", "garch"]
    for name, member in fit.members.items():
        assert_recorded_density(member, fit.pymc_models[name], member.draws())
    joint = pr.fit(pr.Ensemble({"dcc": pr.DCC(pr.GJR())}), returns, **SHORT)
    assert list(joint.pymc_models) == ["dcc / SP500", "dcc / JPM", "dcc / dependence"]


@pytest.mark.slow
def test_regimes_are_left_unordered_as_they_were_sampled(returns, densities):
    fit = pr.fit(pr.MarkovSwitching(), returns["JPM"], **SHORT)
    assert_same_density(fit.pymc_models["model"], of_series(densities, "JPM"))


def test_fixed_values_have_none(returns):
    arch = pr.GARCH(1, 0, "normal", "zero")
    params = {"omega": 1, "alpha": 0.5}
    assert not pr.fix(arch, returns["JPM"], params).pymc_models
    assert not pr.fix(pr.Ensemble({"arch": arch}), returns["JPM"], {"arch": params}).pymc_models


@pytest.mark.parametrize(
    "model", [pr.Ensemble(), pr.DCC(pr.GJR(errors="skewt"), errors="nig", own_tails=True)], ids=str
)
def test_what_has_no_single_model_points_to_them(model, returns):
    with pytest.raises(pr.InputError, match=r"fit\.pymc_models"):
        model.build(returns)


def test_an_unknown_sampler_is_refused(returns):
    with pytest.raises(pr.InputError, match="sampler"):
        pr.fit(pr.GJR(), returns["JPM"], sampler="gibbs")
