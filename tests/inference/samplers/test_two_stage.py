import numpy as np
import pytest
from scipy import special, stats

import posterisk as pr
from posterisk.inference.fitting import checked_settings, fit_sample
from posterisk.inference.posterior import Posterior, dataset
from posterisk.inference.samplers.geometry import find_modes, maximise
from posterisk.inference.samplers.hamiltonian import sample_rotating
from posterisk.inference.samplers.nuts.chains import Whitening
from posterisk.inference.samplers.two_stage import sampler as two_stage
from posterisk.inference.samplers.two_stage.pairing import matched_orders

MODEL, RHO = pr.DCC(), 0.8 + 0.2 * np.eye(2)
PARAMS = {"mu": 0, "alpha": 0.1, "beta": 0.85, "omega": 0.05, "nu": 7, "a": 0.06, "b": 0.88}


@pytest.fixture(scope="module")
def returns():
    returns = pr.simulate(MODEL, PARAMS | {"correlation": RHO}, 1000, seed=0)
    returns.iloc[300:320, 0] = np.nan
    return returns


@pytest.fixture(scope="module")
def staged(returns):
    return pr.fit(MODEL, returns, stages=2, seed=1)


def test_it_agrees_with_the_joint_posterior(returns, staged):
    joint = pr.fit(MODEL, returns, seed=1)
    assert (joint.stages, staged.stages) == (1, 2)
    rows = ["a", "b", "nu", "correlation[0, 1]"]
    first, second = joint.summary().loc[rows], staged.summary().loc[rows]
    assert ((second["mean"] - first["mean"]).abs() < first["sd"]).all()
    assert (second["sd"] / first["sd"]).between(0.8, 1.4).all()
    first, second = (pr.value_at_risk(f.forecast(), weights=[1, 1]).draws for f in (joint, staged))
    assert abs(second.mean() - first.mean()) < 2 * first.std()
    assert 0.8 < second.std() / first.std() < 1.5


def test_the_margins_errors_move_together(staged):
    assert np.corrcoef(staged.draws()["mu"].T)[0, 1] > 0.45


def test_the_dependence_follows_its_margins_as_a_refit_would(staged):
    sample, draws = staged.sample, staged.draws()
    layout = MODEL.dependence_layout(sample)
    parts = MODEL.split({name: values[::40] for name, values in draws.items()}, sample)
    innovations = np.stack([MODEL.innovations(*part) for part in parts], axis=2)

    def density_at(z):
        return layout.posterior(MODEL.dependence_likelihood(z, sample))

    density = density_at(innovations.mean(axis=0))
    shape = find_modes(density, [layout.unconstrain(layout.start())])[0].whitening
    moves = two_stage._responses(density_at, density, shape, innovations, checked_settings(0))
    refits = (
        np.array([maximise(density_at(z), shape.centre)[1] for z in innovations]) - shape.centre
    )
    assert ((moves - refits).std(axis=0) < 0.25 * refits.std(axis=0)).all()

    nu = layout.unpack(layout.constrain(shape.centre + refits))["nu"]
    assert stats.linregress(nu, draws["nu"][::40]).slope == pytest.approx(1, abs=0.6)


def test_the_prior_does_not_pull_many_correlations_down():
    n, model = 40, pr.CCC()
    law = stats.multivariate_t(shape=0.75 * (0.5 + 0.5 * np.eye(n)), df=8)
    innovations = law.rvs(600, random_state=0)
    sample = model.checked_sample(innovations)
    layout = model.dependence_layout(sample)
    density = layout.posterior(model.dependence_likelihood(innovations, sample))
    mode = layout.unpack(layout.constrain(maximise(density, layout.unconstrain(layout.start()))[1]))
    assert mode["correlation"][np.tril_indices(n, -1)].mean() == pytest.approx(0.5, abs=0.04)
    assert mode["nu"] == pytest.approx(8, abs=1)


def test_it_survives_saving(staged, tmp_path):
    staged.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.stages == 2
    assert loaded.posterior.draws.equals(staged.posterior.draws)


def test_short_chains_name_their_stage_and_repeat_on_any_cores(returns):
    sample = MODEL.checked_sample(returns.iloc[:200].assign(third=returns["1"].to_numpy()[-200:]))
    one, three = (
        fit_sample(MODEL, sample, checked_settings(1, draws=30, tune=30, chains=2, cores=cores), 2)
        for cores in (1, 3)
    )
    assert one.posterior.draws.equals(three.posterior.draws)
    stages = {line.split(":")[0] for line in one.diagnostics.problems}
    assert stages >= {"0", "1", "third", "The dependence"}


@pytest.mark.parametrize(("rho", "size"), [(0.8, 2), (0.3, 5), (0.6, 8)])
def test_pairing_only_reorders_and_recovers_the_correlation(rho, size):
    rng = np.random.default_rng(0)
    common, *own = rng.normal(size=(3, 5000, size))
    scores = [np.sqrt(rho) * common + np.sqrt(1 - rho) * each for each in own]
    coordinates = list(rng.normal(size=(2, 2000, size)))
    orders = matched_orders(coordinates, scores, chains=2)
    for order in orders:
        assert np.array_equal(np.sort(order.reshape(4, -1)).ravel(), np.arange(2000))
    first, second = (x[order] for x, order in zip(coordinates, orders, strict=True))
    np.testing.assert_allclose(first.T @ second / 2000, rho * np.eye(size), atol=0.08)


def test_split_hmc_samples_a_skewed_law_from_a_wrong_approximation():
    shapes = np.array([2.0, 5.0, 20.0])

    def log_gamma(x):
        return shapes @ x - np.exp(x).sum(), shapes - np.exp(x)

    def finish(free, statistics):
        return Posterior(dataset({"x": (("k",), free)}), statistics, ("x",))

    rough, rng = Whitening(np.log(shapes) + 0.3, 0.5 * np.eye(3)), np.random.default_rng(0)
    starts = rough.to_free(rng.normal(size=(4, 3)))
    posterior = sample_rotating(log_gamma, rough, starts, checked_settings(0, 2500), rng, finish)
    x, variance = posterior.flat["x"], special.polygamma(1, shapes)
    assert posterior.diagnostics().ok
    assert (np.abs(x.mean(axis=0) - special.digamma(shapes)) < 0.06 * np.sqrt(variance)).all()
    np.testing.assert_allclose(x.var(axis=0), variance, rtol=0.1)


def test_tehran_banks_converge_with_their_halts(shared):
    daily = pr.read_returns(shared / "data/tse_banks_logret.csv", kind="values")
    weekly = daily.loc["2009-06-17":"2019-05-07"].iloc[:, :6].resample("W-WED").sum(min_count=1)
    assert weekly.shape == (517, 6)
    assert pr.fit(pr.DCC(pr.GJR()), weekly, seed=1).diagnostics.ok
