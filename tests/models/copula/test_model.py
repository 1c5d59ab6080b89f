from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from statsmodels.distributions.copula import api as peer

import posterisk as pr
from posterisk.models.copula.margins import Margin
from posterisk.models.observations import Observations
from posterisk.models.parameters import given

NAMES = ["A", "B", "C"]
CORRELATION = np.array([[1, 0.6, 0.3], [0.6, 1, -0.1], [0.3, -0.1, 1]])
VARIANCE = {"mu": pd.Series([0.05, 0, -0.02], NAMES), "omega": 0.05, "alpha": 0.08, "beta": 0.88}
DEPENDENCE = {
    ("gaussian", False): {"correlation": CORRELATION},
    ("gaussian", True): {"correlation": CORRELATION, "a": 0.05, "b": 0.9},
    ("t", False): {"correlation": CORRELATION, "copula_nu": 5.0},
    ("t", True): {"correlation": CORRELATION, "copula_nu": 5.0, "a": 0.05, "b": 0.9},
    ("clayton", False): {"theta": 1.2},
    ("gumbel", False): {"theta": 1.6},
    ("frank", False): {"theta": 4.0},
    ("survival_clayton", False): {"theta": 0.8},
    ("survival_gumbel", False): {"theta": 1.5},
}
MIXED = [pr.GARCH(errors="skewt"), pr.GARCH(errors="normal"), pr.GARCH(errors="skewged")]
MIXED_LAWS = {"nu": [6.0], "shape": [1.3], "skew": [0.85, 1.2]}


@pytest.fixture(scope="module")
def returns():
    params = VARIANCE | {"nu": 7.0} | DEPENDENCE["t", False]
    frame = pr.simulate(pr.Copula("t"), params, 200, seed=1)
    frame.iloc[:20, 0] = frame.iloc[50:55, 1] = frame.iloc[53:60, 2] = frame.iloc[100] = np.nan
    frame.iloc[120, 1] = 0.0
    return frame


def fixed(family, dynamic, returns):
    model = pr.Copula(family, MIXED, dynamic)
    return pr.fix(
        model, returns, VARIANCE | MIXED_LAWS | DEPENDENCE[family, dynamic], reopening="single"
    )


def terms(fit):
    return fit.log_likelihood().to_numpy().ravel()


@pytest.mark.parametrize(
    ("family", "theirs"),
    [
        ("gaussian", lambda seen: peer.GaussianCopula(CORRELATION[seen][:, seen], seen.sum())),
        ("t", lambda seen: peer.StudentTCopula(CORRELATION[seen][:, seen], 5, seen.sum())),
        ("clayton", lambda seen: peer.ClaytonCopula(1.2, seen.sum())),
        ("survival_gumbel", lambda seen: peer.GumbelCopula(1.5, seen.sum())),
    ],
)
def test_the_likelihood_is_that_of_the_series_seen(returns, family, theirs):
    params = VARIANCE | {"nu": 7.0} | DEPENDENCE[family, False]
    fit = pr.fix(pr.Copula(family), returns, params)
    scales = fit.volatility().value.to_numpy() * np.sqrt(5 / 7)
    for day in (5, 51, 54, 100, 101, 120):
        x, law = returns.iloc[day], stats.t(7, VARIANCE["mu"], scales[day])
        seen, u = x.notna().to_numpy(), law.sf(x) if "survival" in family else law.cdf(x)
        expected = np.nansum(law.logpdf(x)) + (
            theirs(seen).logpdf(u[seen]) if seen.sum() > 1 else 0
        )
        assert terms(fit)[day] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("family", "dynamic"), DEPENDENCE)
def test_the_joint_kernel_the_stages_and_the_forecasts_agree(returns, family, dynamic):
    fit = fixed(family, dynamic, returns)
    (joint,) = fit.model.at_each_draw(fit.draws(), fit.sample)
    assert joint.logp(fit.sample.values) == pytest.approx(terms(fit), abs=1e-9)
    predicted = [f.law.logpdf(returns.loc[day].to_numpy())[0] for day, f in fit.forecasts(45)]
    assert predicted == pytest.approx(terms(fit)[45:], abs=1e-6)


def test_the_joint_gradient(returns, interpreted):
    fit = fixed("t", True, returns)
    density, values = (
        interpreted(fit.pymc_model),
        fit.model.variables(fit.sample).to_pymc(fit.draws()),
    )
    free = density.unconstrain({name: x[0] for name, x in values.items()})
    steps = 1e-5 * np.eye(len(free))
    slopes = [(density.value(free + step) - density.value(free - step)) / 2e-5 for step in steps]
    assert density(free)[1] == pytest.approx(slopes, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize(("family", "dynamic"), DEPENDENCE)
def test_the_gradient_of_the_dependence_in_its_parameters_and_the_scores(returns, family, dynamic):
    fit = fixed(family, dynamic, returns.iloc[40:105])
    model, sample, draws = fit.model, fit.sample, fit.draws()
    scores = np.column_stack([model.innovations(*part)[0] for part in model.split(draws, sample)])
    second, data = model.second_stage(), model.dependence_data(sample)

    def total(values):
        return second.define(given(values), data).logp(model.observed(values["scores"])).sum()

    point = {name: np.array(x) for name, x in DEPENDENCE[family, dynamic].items()}
    point["scores"] = scores
    inputs = {name: pt.as_tensor(x).astype("float64").type() for name, x in point.items()}
    outputs = pt.grad(total(inputs), list(inputs.values()))
    gradients = pytensor.function(list(inputs.values()), outputs, mode="FAST_COMPILE")
    for (name, x), gradient in zip(point.items(), gradients(*point.values()), strict=True):
        steps = 1e-5 * np.eye(x.size).reshape(-1, *x.shape)
        slopes = [total(point | {name: x + h}) - total(point | {name: x - h}) for h in steps]
        assert gradient.ravel() == pytest.approx(np.array(slopes) / 2e-5, rel=1e-5, abs=1e-4)


@pytest.mark.parametrize(
    ("errors", "law"),
    [
        ("normal", {}),
        ("t", {"nu": 2.3}),
        ("ged", {"shape": 0.5}),
        ("gat", {"shape": 1.7, "nu": 3.0, "skew": 0.8}),
    ],
)
def test_compiled_scores_are_those_of_the_predicted_laws(errors, law):
    x = np.random.default_rng(0).standard_t(4, 100)
    x[[10, 30, 50, 60, 90]] = [14, -14, 0, np.nan, 5000]
    model = pr.GARCH(errors=errors, mean="zero")
    column = replace(Observations.of(x), fitted=80)
    draws = model.read({"omega": 0.1, "alpha": 0.01, "beta": 0.9} | law, column)
    margin = Margin(model, draws, column)
    assert margin.scores() == pytest.approx(margin._predicted_scores(), abs=1e-7, nan_ok=True)


@pytest.mark.parametrize(("family", "errors"), [("gaussian", "normal"), ("t", "t")])
def test_with_matching_margins_it_is_dcc(returns, family, errors):
    wild = returns.copy()
    wild.iloc[150] = [14.0, 12.0, -11.0]
    params = VARIANCE | DEPENDENCE["gaussian", True] | ({"nu": 5.0} if errors == "t" else {})
    dcc = pr.fix(pr.DCC(errors=errors), wild, params)
    model = pr.Copula(family, pr.GARCH(errors=errors), dynamic=True)
    copula = pr.fix(model, wild, params | DEPENDENCE[family, True])
    assert terms(copula) == pytest.approx(terms(dcc), abs=1e-6)
    assert copula.correlation().value.to_numpy() == pytest.approx(dcc.correlation().value, abs=1e-7)
    ours, theirs = copula.forecast(), dcc.forecast()
    assert ours.covariance().to_numpy() == pytest.approx(theirs.covariance(), rel=0.01, abs=0.02)
    for measure in (pr.value_at_risk, pr.expected_shortfall):
        for weights in ({"A": 0.5, "B": 0.3, "C": 0.2}, {"A": -1, "B": 1}, {"C": 2}):
            expected = measure(theirs, weights=weights).value
            assert measure(ours, weights=weights).value == pytest.approx(expected, rel=0.001)
    ours, theirs = (fit.forecast(5, paths=100_000) for fit in (copula, dcc))
    expected = pr.value_at_risk(theirs, 0.05, [1, 1, -1]).value
    assert pr.value_at_risk(ours, 0.05, [1, 1, -1]).value == pytest.approx(expected, rel=0.025)


def test_without_news_the_dynamic_copula_is_the_constant_one(returns):
    params = VARIANCE | MIXED_LAWS | DEPENDENCE["t", False] | {"a": 0, "b": 0}
    still = pr.fix(pr.Copula("t", MIXED, dynamic=True), returns, params, reopening="single")
    assert terms(still) == pytest.approx(terms(fixed("t", False, returns)))


@pytest.mark.parametrize(("family", "dynamic"), [("t", True), ("survival_gumbel", False)])
def test_a_simulated_day_follows_the_forecast(returns, family, dynamic):
    fit = fixed(family, dynamic, returns)
    simulator = fit.model.simulator(fit.draws(), fit.sample, fit.sample.days)
    day, forecast = simulator(0, 50_000, 2, np.random.default_rng(0))[:, 0], fit.forecast()
    for i, law in enumerate(forecast.marginals()):
        assert stats.kstest(law.cdf(day[:, [i]]).ravel(), "uniform").statistic < 0.009
    tau = stats.kendalltau(day[:, 0], day[:, 1]).statistic
    assert tau == pytest.approx(pr.kendall_tau(forecast, "A", "B").value, abs=0.01)
    var = pr.value_at_risk(forecast, 0.05, [1, -0.5, 1]).value
    assert np.mean(day @ [1, -0.5, 1] < var) == pytest.approx(0.05, abs=0.004)


@pytest.mark.parametrize(("family", "dynamic"), [("t", True), ("clayton", False)])
def test_a_forecast_does_not_look_ahead(returns, family, dynamic):
    early = fixed(family, dynamic, returns.iloc[:150])
    later = early.update(returns.iloc[150:]).forecast(at=150)
    weights = [1, 1, 1]
    expected = pr.value_at_risk(early.forecast(), weights=weights).value
    assert pr.value_at_risk(later, weights=weights).value == pytest.approx(expected, rel=1e-6)


def test_units_do_not_matter(returns):
    params = VARIANCE | MIXED_LAWS | {"theta": 1.6, "mu": VARIANCE["mu"] / 100, "omega": 0.05e-4}
    small = pr.fix(pr.Copula("gumbel", MIXED), returns / 100, params)
    large, weights = fixed("gumbel", False, returns), [1, 2, -1]
    expected = pr.expected_shortfall(large.forecast(), weights=weights).value / 100
    assert pr.expected_shortfall(small.forecast(), weights=weights).value == pytest.approx(expected)


def test_an_archimedean_correlation_has_the_same_tau(returns):
    value = fixed("gumbel", False, returns).correlation("A", "C").value
    assert value.to_numpy() == pytest.approx(np.sin(np.pi / 2 * (1 - 1 / 1.6)))


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_theta_of_ngarch_is_kept_apart_from_the_copulas(returns, dynamic):
    params = VARIANCE | {"nu": 7.0} | (DEPENDENCE["gaussian", True] if dynamic else {})
    plain = pr.fix(pr.Copula("clayton", dynamic=dynamic), returns, params | {"theta": 1.2})
    model = pr.Copula("clayton", pr.NGARCH(), dynamic)
    unshifted = pr.fix(model, returns, params | {"theta": 0.0, "copula_theta": 1.2})
    assert terms(unshifted) == pytest.approx(terms(plain))


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_theta_of_a_users_margin_is_kept_apart_from_the_copulas(returns, dynamic):
    class Own(pr.VarianceModel):
        def priors(self, prior, scale, errors):
            prior("theta", pm.HalfNormal.dist(1))

        def step(self, variance, shock, p):
            return p.theta + 0.08 * shock**2 + 0.88 * variance

    shared = {"mu": VARIANCE["mu"], "nu": 7.0} | (DEPENDENCE["gaussian", True] if dynamic else {})
    plain = pr.Copula("clayton", dynamic=dynamic)
    expected = pr.fix(plain, returns, VARIANCE | shared | {"theta": 1.2})
    model = pr.Copula("clayton", Own(), dynamic)
    found = pr.fix(model, returns, shared | {"theta": 0.05, "copula_theta": 1.2})
    assert terms(found) == pytest.approx(terms(expected))


def test_a_margin_of_ones_own_cannot_take_another_name_of_the_copulas(returns):
    class Own(pr.VarianceModel):
        def priors(self, prior, scale, errors):
            prior("a", pm.HalfNormal.dist(1))

        def step(self, variance, shock, p):
            return p.a + variance / 2

    with pytest.raises(pr.InputError, match="both have a parameter 'a'"):
        pr.Copula("t", Own(), dynamic=True).describe_priors(returns)


def test_negative_dependence_is_noted(returns):
    fit = fixed("clayton", False, returns * [1, -1, 1])
    assert "A and B move against each other" in fit.model.notes(fit.draws(), fit.sample)[-1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda _: pr.Copula("gumble"), "Did you mean 'gumbel'"),
        (lambda _: pr.Copula(pr.GJR(), "t"), "Unknown copula family"),
        (lambda _: pr.Copula("frank", pr.SV(), dynamic=True), "SV is not one"),
        (lambda _: pr.Copula("t", pr.DCC()), "for a margin"),
        (lambda r: pr.fit(pr.Copula("t"), r["A"]), "at least two series"),
        (lambda r: pr.fit(pr.Copula("t", pr.SV()), r, stages=1), "GARCH family.*stages=2"),
        (lambda r: pr.fix(pr.Copula("frank"), r, VARIANCE | {"nu": 5, "theta": -1}), "between 0"),
        (lambda r: pr.fix(pr.Copula("gumbel"), r, VARIANCE | {"nu": 5, "theta": 0.5}), "between 1"),
    ],
)
def test_refusals(returns, make, message):
    with pytest.raises(pr.InputError, match=message):
        make(returns)
