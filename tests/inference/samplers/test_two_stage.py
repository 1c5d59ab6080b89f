import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.distributions.copula.api import ClaytonCopula

import posterisk as pr
from posterisk.inference._compat import arviz
from posterisk.inference.fitting import checked_settings, fit_sample
from posterisk.inference.samplers.density import Density
from posterisk.inference.samplers.geometry import find_modes, maximise
from posterisk.inference.samplers.hamiltonian import HamiltonianChain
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


def figures(draws, sample):
    """The dependence's parameters and a portfolio's VaR, each by chain and draw."""
    law = next(MODEL.predict(draws, sample, sample.days))
    found = {name: draws[name] for name in ("a", "b", "nu")}
    found["correlation"] = draws["correlation"][:, 0, 1]
    found["VaR"] = law.portfolio(np.ones(2)).quantile(0.01)
    return {name: values.reshape(4, -1) for name, values in found.items()}


def monte_carlo_error(values):
    return np.asarray(arviz().mcse(values)).item()


@pytest.fixture(scope="module")
def cut_posterior(staged):
    """Some of the fit's draws, and the same with the dependence sampled anew at each one's margins.

    Those nested chains draw from the cut posterior itself, which the linear response stands for.
    """
    sample, rng = staged.sample, np.random.default_rng(0)
    draws = staged.draws(800)
    parts = MODEL.split(draws, sample)
    innovations = np.stack([MODEL.innovations(*part) for part in parts], axis=2)
    density_at = two_stage._reused_density(MODEL, sample)
    density = density_at(innovations.mean(axis=0))
    shape = find_modes(density, [density.centre])[0].whitening
    chain = HamiltonianChain(density, shape, shape.centre, rng, 0.9)
    chain.thin = 6
    free = []
    for z in innovations:
        density_at(z)
        free.append(chain.draw(1)[0]["free"][0])
    exact = draws | density.constrain(np.array(free))
    return figures(draws, sample), figures(exact, sample)


@pytest.mark.parametrize("name", ["VaR", "a", "b", "nu", "correlation"])
def test_it_draws_from_the_cut_posterior(cut_posterior, name):
    """At 4000 draws the response was 0.01 deviations off for the VaR, and 0.09 for a parameter."""
    ours, exact = (each[name] for each in cut_posterior)
    approximation = 0.01 if name == "VaR" else 0.1
    shift = (ours - exact) / exact.std()
    assert abs(shift.mean()) < approximation + 4 * monte_carlo_error(shift)
    assert monte_carlo_error(shift) < 0.08, "too few draws for the test to have power"
    widening = ((ours - ours.mean()) ** 2 - (exact - exact.mean()) ** 2) / exact.var()
    assert abs(widening.mean()) < approximation + 4 * monte_carlo_error(widening)


def test_it_agrees_with_the_joint_posterior(returns, staged):
    """The two are different estimators, so a gap remains however long the chains.

    On this sample it is 0.08 posterior deviations for the VaR and up to 0.24 for a parameter, and
    two stages are up to 8% wider. On other samples the VaR's gap is typically half a deviation, so
    these bounds hold for this sample alone.
    """
    joint = pr.fit(MODEL, returns, stages=1, seed=1)
    assert (joint.stages, staged.stages) == (1, 2)
    others = figures(staged.draws(), staged.sample)
    for name, first in figures(joint.draws(), joint.sample).items():
        both = [(draws - first.mean()) / first.std() for draws in (first, others[name])]
        gap = 0.1 if name == "VaR" else 0.25
        assert abs(both[1].mean()) < gap + 4 * np.hypot(*map(monte_carlo_error, both)), name
        squares = [(draws - draws.mean()) ** 2 for draws in both]
        error = np.hypot(*map(monte_carlo_error, squares)) / 2  # of a ratio of deviations
        assert abs(both[1].std() - 1) < 0.1 + 4 * error, name


def test_what_the_stages_were_given_is_found_again(returns, monkeypatch):
    given, sound = {}, two_stage._sample_dependence

    def watched(density, *arguments):
        given["innovations"] = density.data["returns"].copy()
        return sound(density, *arguments)

    monkeypatch.setattr(two_stage, "_sample_dependence", watched)
    sample = MODEL.checked_sample(returns)
    fit = fit_sample(MODEL, sample, checked_settings(1, draws=50, tune=100, chains=2), 2)
    held, innovations = two_stage.stage_inputs(MODEL, sample, fit.draws())
    assert [list(each) for each in held] == [["nu"], ["nu"]]
    # Of so few draws, both means are over all.
    np.testing.assert_allclose(innovations, given["innovations"], atol=1e-12)


def test_the_margins_errors_move_together(staged):
    assert np.corrcoef(staged.draws()["mu"].T)[0, 1] > 0.45


def test_the_dependence_follows_its_margins_as_a_refit_would(staged):
    sample, draws = staged.sample, staged.draws()
    parts = MODEL.split({name: values[::4] for name, values in draws.items()}, sample)
    innovations = np.stack([MODEL.innovations(*part) for part in parts], axis=2)

    def density_at(z):
        return Density(MODEL.second_stage(), sample, returns=z)

    density = density_at(innovations.mean(axis=0))
    shape = find_modes(density, [density.centre])[0].whitening
    moves = two_stage._responses(density_at, density, shape, innovations, checked_settings(0))
    some = innovations[::10]
    refits = np.array([maximise(density_at(z), shape.centre)[1] for z in some]) - shape.centre
    assert ((moves[::10] - refits).std(axis=0) < 0.25 * refits.std(axis=0)).all()

    line = stats.linregress(density.constrain(shape.centre + moves)["nu"], draws["nu"][::4])
    assert line.slope == pytest.approx(1, abs=3.5 * line.stderr)
    assert 3.5 * line.stderr < 0.6, "too few draws to tell a response from none"


def test_the_prior_does_not_pull_many_correlations_down():
    n = 40
    law = stats.multivariate_t(shape=0.75 * (0.5 + 0.5 * np.eye(n)), df=8)
    innovations = law.rvs(600, random_state=0)
    density = Density(MODEL.second_stage(), MODEL.checked_sample(innovations))
    mode = density.constrain(maximise(density, density.centre)[1])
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


def pymc_density(built):
    """The log density of a PyMC model and its gradient, at a flat vector of its free values."""
    options, start = {"mode": "FAST_COMPILE"}, built.initial_point()
    logp = built.logp()
    slopes = pt.concatenate([slope.ravel() for slope in pt.grad(logp, built.value_vars)])
    function = built.compile_fn([logp, slopes], **options)
    splits = np.cumsum([x.size for x in start.values()])[:-1]

    def density(x):
        parts = zip(start.items(), np.split(x, splits), strict=True)
        return function({name: part.reshape(like.shape) for (name, like), part in parts})

    return density


OWN_PRIORS = {
    "nu": pm.Weibull.dist(8, 12),
    "a": pm.Uniform.dist(0.02, 0.03),
    "correlation": pm.LKJCorr.dist(n=8, eta=20),
}


@pytest.mark.parametrize("priors", [None, OWN_PRIORS], ids=["default", "own"])
@pytest.mark.slow
def test_split_hmc_samples_the_pymc_model_of_the_second_stage(priors):
    """Under the law that is sampled, E[g] = 0 and E[g * (x - E[x])] = -1 for its score g."""
    model, rho = pr.DCC(priors=priors), 0.5 + 0.5 * np.eye(8)
    shocks = stats.multivariate_t(shape=0.75 * np.eye(8), df=8).rvs((400,), random_state=0)
    truth = {"a": np.array([0.04]), "b": np.array([0.85]), "correlation": rho[None]}
    z = model.dynamics.start(truth).simulate(0, shocks.T[:, None])[:, 0].T.copy()
    z[100:110, 2] = np.nan
    density = Density(model.second_stage(), model.checked_sample(z))
    settings, rng = checked_settings(0, draws=1000), np.random.default_rng(0)
    posterior, free, _ = two_stage._sample_dependence(density, settings, rng)
    assert posterior.draws.attrs["sampler"] == "split HMC"

    theirs = pymc_density(model.build_dependence(z))
    for x, value in zip(free[:, -1], posterior.stats["lp"].values[:, -1], strict=True):
        assert theirs(x)[0] == pytest.approx(value, abs=1e-6)
        assert theirs(x)[1] == pytest.approx(density(x)[1], abs=1e-6)
    slopes = np.apply_along_axis(lambda x: density(x)[1], 2, free)
    for terms in (slopes, 1 + slopes * (free - free.mean(axis=(0, 1)))):
        batches = terms.reshape(40, -1, density.size).mean(axis=1)
        assert stats.ttest_1samp(batches, 0).pvalue.min() > 1e-4 / density.size


def test_the_second_stage_of_a_copula_is_its_pymc_model():
    model = pr.Copula("clayton", priors={"theta": pm.Gamma.dist(20, 40)})
    scores = np.random.default_rng(0).multivariate_normal([0, 0], RHO, 60)
    density = Density(
        model.second_stage(), model.checked_sample(scores), returns=model.observed(scores)
    )
    theirs = pymc_density(model.build_dependence(scores))
    for x in np.array([[-6.0], [-4.5]]):
        theta = float(density.constrain(x)["theta"])
        step = np.diff([density.constrain(x + h)["theta"] for h in (-1e-6, 1e-6)])[0] / 2e-6
        expected = ClaytonCopula(theta).logpdf(stats.norm.cdf(scores)).sum() + np.log(step)
        expected += stats.gamma(20, scale=1 / 40).logpdf(theta)
        assert [theirs(x)[0], density(x)[0]] == pytest.approx([expected] * 2)


@pytest.mark.slow
def test_many_series_get_the_split_sampler():
    truth = PARAMS | {"a": 0.03, "correlation": 0.5 + 0.5 * np.eye(8)}
    fit = pr.fit(MODEL, pr.simulate(MODEL, truth, 400, seed=0), seed=1)
    assert fit.posterior.draws.attrs["sampler"].endswith("split HMC for the dependence")
    summary = fit.summary()
    for name in ("a", "b", "nu"):
        assert abs(summary.loc[name, "mean"] - truth[name]) < 4 * summary.loc[name, "sd"]


@pytest.mark.slow
def test_tehran_banks_converge_with_their_halts(shared):
    daily = pr.read_returns(shared / "data/tse_banks_logret.csv", kind="values")
    weekly = daily.loc["2009-06-17":"2019-05-07"].iloc[:, :6].resample("W-WED").sum(min_count=1)
    assert weekly.shape == (517, 6)
    with pytest.warns(pr.DataWarning, match="exactly zero"):
        assert pr.fit(pr.DCC(pr.GJR()), weekly, stages=1, seed=1).diagnostics.ok
