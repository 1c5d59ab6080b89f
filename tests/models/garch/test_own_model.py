"""A user's variance model: what it may be written with, what is refused, and where it may go."""

import inspect
import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models._pymc.graphs import interpreted

PARAMS = {"mu": 0.05, "nu": 6, "omega": 0.03, "theta": 0.8, "alpha": 0.08, "beta": 0.8}


class Mine(pr.VarianceModel):
    """NGARCH, as a user would write it."""

    def priors(self, prior, scale, errors):
        prior("omega", pm.LogNormal.dist(pt.log(0.05 * scale**2), 1.5))
        theta = prior("theta", pm.Normal.dist(0, 1))
        alpha = prior("alpha", pm.Beta.dist(1, 3), upper=1 / (1 + theta**2))
        prior("beta", pm.Beta.dist(3, 1), upper=1 - alpha * (1 + theta**2))

    def step(self, variance, shock, p):
        return p.omega + p.alpha * (shock - p.theta * pt.sqrt(variance)) ** 2 + p.beta * variance


def with_step(step):
    return type("Changed", (Mine,), {"step": step})()


@pytest.fixture(scope="module")
def returns(sp500):
    return sp500.iloc[-200:]


def test_it_has_the_priors_and_the_likelihood_of_ours(returns):
    ours = pr.NGARCH()
    assert Mine().describe_priors(returns).to_dict() == ours.describe_priors(returns).to_dict()
    found, expected = (pr.fix(x, returns, PARAMS).log_likelihood() for x in (Mine(), ours))
    np.testing.assert_allclose(found, expected)


def test_priors_is_both_the_method_and_the_users_choice(returns):
    class Wider(Mine):
        def priors(self, prior, scale, errors):
            super().priors(prior, scale, errors)
            prior("unused", pm.Exponential.dist(10))

    model = Wider(priors={"theta": pm.Normal.dist(1, 0.5)})
    assert list(model.priors) == ["theta"]
    described = model.describe_priors(returns)
    assert described[["theta", "unused"]].tolist() == ["Normal(1, 0.5)", "Exponential(10)"]


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (lambda scale: pm.Gamma.dist(2, 10 / scale), lambda scale: stats.gamma(2, 0, scale / 10)),
        (lambda scale: pm.HalfNormal.dist(scale), lambda scale: stats.halfnorm(0, scale)),
        (lambda scale: pm.Uniform.dist(0, scale), lambda scale: stats.uniform(0, scale)),
        (lambda scale: pm.InverseGamma.dist(3, scale), lambda scale: stats.invgamma(3, 0, scale)),
        (lambda _: 0.1 + pm.Exponential.dist(2), lambda _: stats.expon(0.1, 0.5)),
    ],
    ids=["gamma", "halfnormal", "uniform", "inverse gamma", "shifted"],
)
def test_a_prior_is_the_distribution_that_was_written(make, reference, returns):
    class Constant(pr.VarianceModel):
        def priors(self, prior, scale, errors):
            prior("omega", make(scale))

        def step(self, variance, shock, p):
            return p.omega

    omega = Constant().build(returns)["omega"]
    found = [interpreted([], pm.logp(omega, x))() for x in (-0.1, 0.2, 0.7)]
    np.testing.assert_allclose(found, reference(returns.std(ddof=0)).logpdf([-0.1, 0.2, 0.7]))


@pytest.mark.parametrize("decorate", [lambda kind: kind, dataclass(frozen=True, repr=False)])
def test_an_annotated_attribute_is_an_option(decorate):
    @decorate
    class Scaled(Mine):
        factor: float = 1.0

    assert repr(Scaled(factor=2.0)).endswith("factor=2.0)")
    assert Scaled(factor=2.0) == Scaled(factor=2.0) != Scaled()


def test_a_step_is_read_again_when_a_value_outside_it_has_changed(returns):
    level = [1.0]
    model = with_step(lambda self, variance, shock, p: level[0] + 0 * variance)
    assert pr.fix(model, returns, PARAMS).volatility().value.iloc[-1] == pytest.approx(1)
    level[0] = 4.0
    assert pr.fix(model, returns, PARAMS).volatility().value.iloc[-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda self, v, e, p: pt.j0(e) * v, "uses the operation j0"),
        (lambda self, v, e, p: pt.stack([v, e**2]).sum(), "uses the operation MakeVector"),
        (lambda self, v, e, p: v * pytensor.shared(0.9), "neither an argument nor a single number"),
        (lambda self, v, e, p: v if e > 0 else 2 * v, "pt.switch"),
        (lambda self, v, e, p: p.omega + p.gamma * v, "p.gamma, but p has only omega, theta"),
        (lambda self, v, e, p: (v, v), "one number for each of its 1 states"),
        (lambda self, v, e, p: None, "must return the next state"),
    ],
)
def test_a_step_that_cannot_be_compiled_is_refused(step, message, returns):
    with pytest.raises(pr.InputError, match=message):
        pr.fit(with_step(step), returns)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda prior: prior("nu", pm.Gamma.dist(2, 1)), "declares 'nu'"),
        (lambda prior: prior("omega", 0.1), "must be a PyMC distribution"),
        (lambda prior: [prior("a", pm.Normal.dist()) for _ in "ab"], "declared twice"),
    ],
)
def test_a_wrong_declaration_is_refused(declare, message, returns):
    kind = type("Changed", (Mine,), {"priors": lambda self, prior, scale, errors: declare(prior)})
    with pytest.raises(pr.InputError, match=message):
        pr.fit(kind(), returns)


def test_an_approximate_expectation_is_noted(returns):
    curved = with_step(lambda self, v, e, p: p.omega + p.alpha * pt.log1p(e**2) + p.beta * v)
    for model, noted in ((curved, True), (Mine(), False)):
        fit = pr.fix(model, returns, PARAMS)
        notes = model.notes(fit.draws(), fit.sample)
        assert any("expected_step" in note for note in notes) == noted


def test_a_step_that_reads_the_error_law_says_so():
    assert with_step(lambda self, v, e, p: v + e**2 / p.nu).depends_on_errors
    assert pr.EGARCH().depends_on_errors
    assert not Mine().depends_on_errors


@pytest.mark.parametrize(
    "make",
    [
        lambda margins: pr.DCC(margins),
        lambda margins: pr.CCC(margins),
        pytest.param(lambda margins: pr.SwitchingDCC(margins=margins), marks=pytest.mark.slow),
        lambda margins: pr.Copula("t", margins, dynamic=True),
    ],
    ids=["DCC", "CCC", "SwitchingDCC", "Copula"],
)
def test_it_is_a_margin_of_every_joint_model_among_others(make, stocks):
    panel = stocks.iloc[-200:, :3]
    own, ours = (make([margin, pr.GJR(), margin]) for margin in (Mine(), pr.NGARCH()))
    variables = ours.variables(ours.checked_sample(panel))
    starts = {p.variable: p.start[..., 0] if p.one_lag else p.start for p in variables.parameters}
    params = variables.from_pymc(starts)
    found, expected = (pr.fix(model, panel, params) for model in (own, ours))
    np.testing.assert_allclose(found.log_likelihood(), expected.log_likelihood())
    found, expected = (fit.forecast(5, seed=1, paths=500) for fit in (found, expected))
    np.testing.assert_allclose(found.covariance(), expected.covariance())


def test_parameters_that_vary_by_date_match_a_plain_loop(returns):
    """The returns come with a gap, and with an empty date at their start."""
    given = returns.copy()
    given.iloc[[0, 50]] = np.nan
    trend = np.linspace(0, 1, len(given))

    def dated(c):
        return {"mu": c * trend, "omega": 0.03 + c * trend, "nu": 5 + 10 * c * trend}

    def plain(c):
        days = pd.DataFrame(dated(c), given.index).assign(r=given).iloc[1:]
        variance = ((days.r - days.mu) ** 2).mean()
        square = variance
        total = 0
        for day in days.itertuples():
            variance = day.omega + 0.1 * square + 0.8 * variance
            square = variance if np.isnan(day.r) else (day.r - day.mu) ** 2
            law = stats.t(day.nu, day.mu, np.sqrt(variance * (day.nu - 2) / day.nu))
            total += np.nan_to_num(law.logpdf(day.r))
        return total

    with pm.Model() as built:
        pr.GARCH().observe("r", given, dated(pm.Flat("c")) | {"alpha": 0.1, "beta": 0.8})
    logp = built.logp()
    value, slope = interpreted(built.value_vars, [logp, pt.grad(logp, built.value_vars[0])])(0.2)
    assert value == pytest.approx(plain(0.2))
    assert slope == pytest.approx((plain(0.2 + 1e-6) - plain(0.2 - 1e-6)) / 2e-6, rel=1e-5)


def test_replicas_follow_parameters_that_vary_by_date(sp500):
    sd = np.tile([1.0, 5.0], 1000)
    mu = np.linspace(-20, 20, 2000)
    params = {"mu": mu, "omega": sd**2, "alpha": 0, "beta": 0, "nu": np.full(2000, 1000)}
    with pm.Model():
        replica = pm.draw(
            pr.GARCH().observe("r", sp500, params), random_seed=1, mode="FAST_COMPILE"
        )
    z = (replica - mu) / sd
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=4 / np.sqrt(2000))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"omega": np.ones(199)}, r"\(200,\) for a value on each date"),
        ({"omega": pd.Series(np.ones(200))}, "dates of the returns"),
        ({"ar": np.zeros(200)}, "mu, nu, alpha, beta, omega may vary by date"),
    ],
)
def test_a_parameter_on_other_dates_is_refused(change, message, returns):
    params = {"mu": 0, "ar": 0, "nu": 6, "omega": 0.03, "alpha": 0.1, "beta": 0.8} | change
    with pm.Model(), pytest.raises(pr.InputError, match=message):
        pr.GARCH(mean=pr.ARMA(1, 0)).observe("r", returns, params)


JOURNEY = """
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import posterisk as pr

{source}

if __name__ == "__main__":
    returns = 100 * pr.load_dataset("markets")["SP500"].iloc[-530:]
    fit = pr.fit(pr.Ensemble([Mine(), pr.GJR()]), returns, seed=1, progress=False)
    fit.save("fit.nc")
    again = pr.load("fit.nc", models=[Mine])
    before, after = (pr.value_at_risk(x.forecast(10, seed=1)).value for x in (fit, again))
    assert before == after < 0

    options = dict(window=500, refit_every=15, seed=1, progress=False)
    here, there = (pr.backtest(Mine(), returns, executor=n, **options) for n in (1, 2))
    assert here.scores.equals(there.scores)

    panel = 100 * pr.load_dataset("us_stocks").iloc[-500:, :2]
    joint = pr.fit(pr.DCC([Mine(), pr.GJR()]), panel, seed=1, progress=False)
    assert joint.diagnostics.ok
"""


@pytest.mark.slow
def test_a_model_in_a_script_is_fitted_saved_and_backtested_on_workers(tmp_path):
    """A class of `__main__`, as that of a notebook's cell is, goes to the workers by value."""
    script = JOURNEY.format(source=inspect.getsource(Mine))
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
