from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import posterisk as pr
from posterisk.models.copula.clayton import Clayton
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.frank import Frank
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.mixing import mixing_of
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.pooled import PooledJoint
from posterisk.models.predictive.zeros import JointWithZeros
from posterisk.models.standstills import Standstills

NAMES, WEIGHTS = ["A", "B", "C"], np.array([0.5, 1.0, -0.4])
MEAN = np.array([0.1, -0.2, 0.3])
COVARIANCE = np.array([[1, 0.9, 0.4], [0.9, 2.25, 0.6], [0.4, 0.6, 1.5]])
FRAME = pd.DataFrame(COVARIANCE, NAMES, NAMES)
PATHS = 2**16


def elliptical(errors="t", size=1.0):
    return NormalMixture.elliptical(MEAN[None], size * COVARIANCE[None], errors, np.array([5.0]))


def copula(dependence):
    return CopulaLaw(tuple(map(elliptical().marginal, range(dependence.dimension))), dependence)


ONE, CORRELATION = np.ones(1), elliptical().correlation()
CRISIS = NormalMixture.elliptical(-MEAN[None], 4 * (0.8 + 0.2 * np.eye(3))[None])
DRIFT = np.array([[-0.5, -0.3, 0.4]])
LAWS = {
    "normal": elliptical("normal"),
    "t": elliptical(),
    "laplace": elliptical("laplace"),
    "nig": NormalMixture(MEAN - DRIFT, DRIFT, COVARIANCE[None], mixing_of("nig", 1, 1.5)),
    "t copula": copula(EllipticalCopula(CORRELATION, 3 * ONE)),
    "clayton": copula(Clayton(1.5 * ONE, 3)),
    "mixture": JointMixture(np.array([[0.85, 0.15]]), [elliptical(size=0.5), CRISIS]),
    "zeros": JointWithZeros(elliptical(), Standstills.independent(np.array([[0.3, 0.2, 0.25]]))),
}
SCENARIOS = {
    "value": {"A": -1.5},
    "ranges": {"A": (None, -1.0), "C": (-1.5, 0.5)},
    "both": {"A": -1.2, "C": (0.2, None)},
}


def rejection(law, scenario, count=600_000, half=0.06):
    """The simulated returns that meet a scenario, or are within `half` of its values."""
    paths = law.sample(np.random.default_rng(1), count).reshape(-1, law.dimension)
    kept, beyond = np.ones((2, len(paths)), bool)
    for name, given in scenario.items():
        x = paths[:, NAMES.index(name)]
        if isinstance(given, tuple):
            low, high = given
            inside = (x >= (-np.inf if low is None else low)) & (
                x <= (np.inf if high is None else high)
            )
            kept, beyond = kept & inside, beyond & inside
        else:
            kept &= np.abs(x - given) <= half * (given != 0)
            beyond &= x <= given
    paths = paths[kept]
    for name, given in scenario.items():
        if not isinstance(given, tuple):
            paths[:, NAMES.index(name)] = given
    return paths, beyond


def assert_matches_rejection(law, scenario, paths=PATHS, **options):
    names, weights = NAMES[: law.dimension], WEIGHTS[: law.dimension]
    given = pr.Forecast(law, names).given(scenario, paths=paths)
    kept, beyond = rejection(law, scenario, **options)
    count = 1 / (1 / len(kept) + 1 / (given.scenario.paths * law.size))
    for vector in (weights, np.eye(len(names))[1]):
        for alpha in (0.02, 0.2, 0.5):
            var = pr.value_at_risk(given, alpha, vector).value
            room, sums = 4 * np.sqrt(alpha * (1 - alpha) / count), kept @ vector
            assert np.mean(sums < var) - room < alpha < np.mean(sums <= var) + room
    error = 4 * kept.std(axis=0) / np.sqrt(count) + 1e-9
    assert np.all(np.abs(given.mean() - kept.mean(axis=0)) < error)
    share = beyond.mean()
    assert abs(given.scenario.probability.value - share) < 4 * np.sqrt(share / len(beyond))
    parts, whole = (f(given, 0.05, weights) for f in (pr.component_es, pr.expected_shortfall))
    np.testing.assert_allclose(parts.draws.sum("series"), whole.draws, rtol=1e-6)
    assert parts.value.sum() == pytest.approx(whole.value, rel=1e-6)


@pytest.mark.parametrize("df", [None, 5])
def test_values_give_the_closed_form(df):
    forecast, x = pr.Forecast.elliptical(FRAME, MEAN, df), np.array([-4.0, 2.0])
    given, known = forecast.given({"C": 2.0, "A": -4.0}), [0, 2]
    shape = COVARIANCE * (1 if df is None else (df - 2) / df)
    inverse, residual = np.linalg.inv(shape[np.ix_(known, known)]), x - MEAN[known]
    mean = MEAN[1] + shape[1, known] @ inverse @ residual
    square = shape[1, 1] - shape[1, known] @ inverse @ shape[known, 1]
    law = stats.norm(mean, np.sqrt(square))
    if df is not None:
        law = stats.t(
            df + 2, mean, np.sqrt(square * (df + residual @ inverse @ residual) / (df + 2))
        )
    np.testing.assert_allclose(pr.value_at_risk(given).value, [-4, law.ppf(0.01), 2])
    shortfall = law.expect(ub=law.ppf(0.025), conditional=True)
    np.testing.assert_allclose(pr.component_es(given, weights=WEIGHTS).value, [-2, shortfall, -0.8])
    upper = pr.value_at_risk(given, weights=WEIGHTS, tail="upper").value
    assert upper == pytest.approx(law.ppf(0.99) - 2.8)
    np.testing.assert_allclose(given.covariance(), np.diag([0, law.var(), 0]))
    assert given.pdf([-4, 1, 2]) == pytest.approx(law.pdf(1))
    assert (given.sample(5, seed=0)[["A", "C"]] == x).all(axis=None)


@pytest.mark.parametrize("kind", ["laplace", "nig", "mixture"])
def test_the_density_given_a_value_is_the_ratio_of_the_joint_to_the_margin(kind):
    forecast = pr.Forecast(LAWS[kind], NAMES)
    given = forecast.given({"A": -5.0})
    for x in ([-5, -4, -2], [-5, -9, 1]):
        assert given.pdf(x) == pytest.approx(forecast.pdf(x) / forecast.pdf({"A": -5}), rel=1e-5)
    sample = given.sample(40_000, seed=0)[["B", "C"]]
    deviations = sample - given.mean()[["B", "C"]]
    for i, j in ("BB", "BC"):
        products = deviations[i] * deviations[j]
        assert abs(products.mean() - given.covariance().loc[i, j]) < 4 * products.sem()


@pytest.mark.parametrize(("df", "limit"), [(None, -12.0), (4, -30.0)])
def test_a_remote_range_has_the_closed_form_mean_and_probability(df, limit):
    forecast = pr.Forecast.elliptical(FRAME, df=df)
    given = forecast.given({"A": (None, limit)}, paths=PATHS)
    own = forecast.series("A").law
    fall = (own.partial_mean(limit) / own.cdf(limit))[0]
    assert given.scenario.probability.value == pytest.approx(own.cdf(limit)[0], rel=1e-5)
    error = 4 * np.sqrt(np.diag(given.covariance()) / PATHS)
    assert np.all(np.abs(given.mean() - fall * COVARIANCE[0]) < error)


def test_franks_copula_may_be_negative():
    assert_matches_rejection(copula(Frank(-4 * ONE, 2)), {"A": -1.5})


def test_a_value_of_zero_is_the_atom():
    assert_matches_rejection(LAWS["zeros"], {"A": 0.0, "C": (None, -1.0)})


def test_a_series_that_stands_still_or_moves_says_the_same_of_its_hedge():
    chances = np.array([[[1.0, 1.0, 0.0], [0.0, 0.0, 0.0]]])
    together = Standstills(np.array([[[0.3, 0.7]]]), chances, np.zeros(3, int))
    forecast = pr.Forecast(JointWithZeros(elliptical(), together), NAMES)
    assert not forecast.given({"A": 0}).sample(500, seed=0)["B"].any()
    assert forecast.given({"A": -2}).sample(500, seed=0)["B"].all()


def test_an_ensembles_members_are_reweighted():
    pool = PooledJoint([elliptical(size=0.7), LAWS["clayton"], CRISIS], np.arange(3))
    assert_matches_rejection(pool, SCENARIOS["ranges"], paths=1024, count=100_000)


def test_draws_are_reweighted_by_the_density_of_the_scenario():
    sizes = np.array([1.0, 2.0])
    law = NormalMixture.elliptical(np.zeros((2, 3)), sizes[:, None, None] * COVARIANCE)
    given = pr.Forecast(law, NAMES).given({"A": -3.0})
    weights = stats.norm.pdf(-3, scale=np.sqrt(sizes))
    each = stats.norm.cdf(-6, -2.7, np.sqrt(1.44 * sizes))
    assert given.series("B").cdf(-6) == pytest.approx(np.average(each, weights=weights), rel=1e-3)
    chances = given.scenario.probability.draws.to_numpy().ravel()
    np.testing.assert_allclose(chances, stats.norm.cdf(-3 / np.sqrt(sizes)))
    assert given.scenario.draws == pytest.approx(weights.sum() ** 2 / (weights @ weights))


@pytest.mark.parametrize("distress", ["at", "below"])
@pytest.mark.parametrize(
    "kind", ["normal", "t", "laplace", "nig", "t copula", "clayton", "mixture"]
)
def test_a_firm_at_its_var_reproduces_covar(kind, distress):
    forecast = pr.Forecast(LAWS[kind], NAMES)
    var = pr.value_at_risk(forecast, 0.05).value["B"]
    given = forecast.given({"B": var if distress == "at" else (None, var)}, paths=PATHS)
    covar = pr.covar(forecast, "A", 0.05, distress).value["B"]
    room = 1e-6 + 4 * np.sqrt(0.05 / given.scenario.paths)
    assert given.series("A").cdf(covar) == pytest.approx(0.05, abs=room)
    assert given.scenario.probability.value == pytest.approx(0.05, rel=1e-3)


@pytest.fixture(scope="module")
def fit():
    params = {"mu": 0.03, "omega": 0.05, "alpha": 0.08, "beta": 0.88, "nu": 6, "a": 0.04, "b": 0.9}
    params["correlation"] = pd.DataFrame(CORRELATION[0], NAMES, NAMES)
    return pr.fix(pr.DCC(), pr.simulate(pr.DCC(), params, 200, seed=1), params)


def test_ten_days_match_rejection_from_other_paths_and_covar(fit):
    forecast, other = (fit.forecast(10, seed=seed, paths=200_000) for seed in (1, 2))
    var, paths = pr.value_at_risk(forecast, 0.05).value["A"], other.law.returns[0]
    for scenario, kept in [
        ({"A": var}, np.abs(paths[:, 0] - var) < 0.2),
        ({"A": (None, var), "C": (None, 0)}, (paths[:, 0] <= var) & (paths[:, 2] <= 0)),
    ]:
        given = forecast.given(scenario)
        for alpha in (0.05, 0.5):
            share = np.mean(paths[kept, 1] <= pr.value_at_risk(given, alpha).value["B"])
            room = 4 * np.sqrt(alpha * (1 - alpha) * (1 / kept.sum() + 1 / given.scenario.paths))
            assert abs(share - alpha) < room
    at = pr.value_at_risk(forecast.given({"A": var}), 0.05).value["B"]
    assert at == pytest.approx(pr.covar(forecast, "B").value["A"], rel=1e-3)
    assert "density" in given.plot(Figure().add_subplot(), series="B").get_ylabel()
    with pytest.raises(pr.InputError, match=r"Too few simulated paths.*paths=\d+"):
        forecast.given({"A": (None, 4 * var)})
    with pytest.raises(pr.InputError, match="Too few simulated paths"):
        forecast.given({"A": 15 * var})
    with pytest.raises(pr.InputError, match="one period"):
        forecast.given(regime=0)


def test_noise_that_widens_an_interval_is_noted():
    rng, spread = np.random.default_rng(0), np.linspace(0.8, 1.2, 20)[:, None, None]
    paths = spread * rng.multivariate_normal(MEAN, COVARIANCE, (20, 20_000))
    forecast = pr.Forecast(SimulatedJoint(paths), NAMES)
    for limit, noisy in ((1.0, False), (-2.0, True)):
        notes = pr.value_at_risk(forecast.given({"A": (None, limit)}), weights={"C": 1}).notes
        assert any("noise" in note for note in notes) == noisy


def test_every_simulated_figure_is_judged_by_the_paths_in_its_tail(fit):
    ten = fit.forecast(10, paths=4000)
    stressed = ten.given({"A": (None, -3)})
    calls = [
        (lambda alpha: pr.value_at_risk(ten.series("A"), alpha, tail="upper"), 1e-3),
        (lambda alpha: pr.expected_shortfall(stressed, alpha, WEIGHTS), 1e-2),
        (lambda alpha: pr.component_es(ten, alpha, WEIGHTS), 1e-3),
        (lambda alpha: pr.covar(ten, "A", alpha), 0.05),
        (lambda alpha: pr.covar_network(ten, alpha, "below", of="level"), 0.05),
        (lambda alpha: pr.shapley(ten, "A", alpha, institutions="B"), 0.05),
        (lambda alpha: pr.mes(ten, "A", alpha), 0.004),
    ]
    for measure, rare in calls:
        assert any("Too few paths" in note for note in measure(rare).notes)
        assert not any("Too few paths" in note for note in measure(0.2).notes)
    assert not pr.expected_shortfall(fit.forecast(), 1e-4, WEIGHTS).notes  # a closed form


def test_a_value_outside_its_own_interval_is_noted():
    sizes = np.append(np.linspace(1, 1.1, 99), 9)[:, None, None]
    forecast = pr.Forecast(NormalMixture.elliptical(np.zeros((100, 3)), sizes * COVARIANCE), NAMES)
    for alpha, outside in [(0.2, False), (0.001, True)]:
        var = pr.value_at_risk(forecast, alpha, WEIGHTS)
        assert (var.value < var.interval()[0]) == outside
        assert any("outside its own" in note for note in var.notes) == outside


def test_a_regime_alone_and_with_a_scenario():
    forecast, crisis = pr.Forecast(LAWS["mixture"], NAMES), pr.Forecast(CRISIS, NAMES)
    one = forecast.given(regime=1)
    assert one.scenario.probability.value == pytest.approx(0.15)
    np.testing.assert_allclose(pr.value_at_risk(one).value, pr.value_at_risk(crisis).value)
    expected = pr.value_at_risk(crisis.given({"A": -3})).value
    for both in (forecast.given({"A": -3}, regime=1), one.given({"A": -3})):
        np.testing.assert_allclose(pr.value_at_risk(both).value, expected)
        chance = 0.15 * crisis.series("A").cdf(-3)
        assert both.scenario.probability.value == pytest.approx(chance)
    with pytest.raises(pr.InputError, match="from 0 to 1"):
        forecast.given(regime=2)
    with pytest.raises(pr.InputError, match="already"):
        one.given(regime=0)


def test_the_regimes_of_one_series_are_numbered_as_their_probabilities(sp500):
    params = {"mu": 0, "sigma": [0.7, 2.0], "transition": [[0.99, 0.01], [0.04, 0.96]]}
    fit = pr.fix(pr.MarkovSwitching(), sp500, params)
    chances = pr.regime_probabilities(fit, "predicted").value.iloc[-1]
    forecast = fit.forecast(at=sp500.index[-1])
    for regime, sigma in enumerate(params["sigma"]):
        given = forecast.given(regime=regime)
        assert pr.value_at_risk(given).value == pytest.approx(stats.norm.ppf(0.01, scale=sigma))
        assert given.scenario.probability.value == pytest.approx(chances[regime])


@pytest.mark.parametrize("kind", ["nig", "clayton", "mixture"])
def test_the_same_seed_gives_the_same_result(kind):
    forecast = pr.Forecast(LAWS[kind], NAMES)
    first, again, other = (
        forecast.given(SCENARIOS["both"], paths=1024, seed=seed).mean() for seed in (0, 0, 1)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_any_units_give_the_same_answer():
    means = [
        pr.Forecast.elliptical(FRAME * unit**2, df=4)
        .given({"A": -3 * unit, "B": (None, -4 * unit)}, paths=1024)
        .mean()
        / unit
        for unit in (1, 1e-4)
    ]
    np.testing.assert_allclose(*means, rtol=1e-5)


def test_figures_name_the_scenario_and_leave_out_what_it_fixes():
    given = pr.Forecast.elliptical(FRAME, df=5).given({"A": -3})
    var = pr.value_at_risk(given, weights=WEIGHTS)
    assert "given A at -3" in repr(var)
    assert "probability of A at or below -3 was 0.00586" in repr(var)
    assert pr.expected_shortfall(given, weights={"A": -2}).value == pytest.approx(6)
    rest = pr.Forecast(given.law.rest, ["B", "C"])
    for measure in (pr.covar, pr.mes):
        found = measure(given, "C").value
        assert np.isnan(found["A"])
        assert found["B"] == measure(rest, "C").value["B"]
    with pytest.raises(pr.InputError, match="fixed by the scenario"):
        given.plot(series="A")


def test_a_scenario_that_few_draws_speak_for_is_refused():
    sizes = np.random.default_rng(0).lognormal(0, 0.2, 400)[:, None, None]
    law = NormalMixture.elliptical(np.zeros((400, 3)), sizes * COVARIANCE)
    assert pr.Forecast(law, NAMES).given({"A": -3}).scenario.draws > 200
    with pytest.raises(pr.InputError, match="Too few posterior draws"):
        pr.Forecast(law, NAMES).given({"A": -12})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "by name"),
        ({"scenario": {}}, "by name"),
        ({"scenario": {"D": -1}}, "Unknown series"),
        ({"scenario": {"A": np.nan}}, "a return, or a range"),
        ({"scenario": {"A": "-7%"}}, "a return, or a range"),
        ({"scenario": {"A": (None, None)}}, "a return, or a range"),
        ({"scenario": {"A": (-1, -2)}}, "lower end first"),
        ({"scenario": {"A": -700}}, "units"),
        ({"scenario": dict.fromkeys(NAMES, -1)}, "leaves none"),
        ({"scenario": {"A": -1}, "paths": 3}, "paths"),
        ({"scenario": {"A": (None, -1)}, "paths": 160_000_000}, "paths may be 16,666,666 at most"),
        ({"regime": 0}, "no regimes"),
    ],
)
def test_bad_input_is_named(fit, arguments, words):
    with pytest.raises(pr.InputError, match=words):
        fit.forecast().given(**arguments)


def test_a_scenario_needs_series_that_trade_together(fit):
    with pytest.raises(pr.InputError, match="joint forecast"):
        fit.forecast().series("A").given({"A": -1})
    with pytest.raises(pr.InputError, match="has ended"):
        replace(fit.forecast(), absent={"A": "has ended"}).given({"A": -1})
