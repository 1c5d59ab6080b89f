import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import posterisk as pr
from posterisk.backtesting import window
from posterisk.cli import main
from posterisk.inference import fitting
from posterisk.inference.analysis import comparison
from posterisk.inference.composite.ensemble_fit import PooledPosterior
from posterisk.inference.composite.scoring import pool_weights, waic_scores
from posterisk.models.observations import Observations
from posterisk.reporting.report import analysis
from posterisk.reporting.report.model_words import parse_model

WHITE = pr.GARCH(1, 0, "normal", "zero")
TWO = {"calm": WHITE, "wild": pr.GJR(1, 0, "normal", "zero")}
PARAMS = {"calm": {"omega": 1, "alpha": 0}, "wild": {"omega": 4, "alpha": 0, "gamma": 0}}
RETURNS = pd.Series(np.random.default_rng(0).standard_normal(300), name="r")


def two(weights=(0.7, 0.3), returns=RETURNS):
    """The mixture of N(0, 1) and N(0, 4)."""
    return pr.fix(pr.Ensemble(TWO, weights), returns, PARAMS)


def quantile(p, weight=0.7, scales=(1, 2)):
    def excess(x):
        return np.dot([weight, 1 - weight], stats.norm.cdf(x, 0, scales)) - p

    return optimize.brentq(excess, -50, 50)


def test_the_forecast_is_the_mixture_and_the_interval_spans_the_members():
    forecast, q = two().forecast(), quantile(0.01)
    var = pr.value_at_risk(forecast)
    assert var.value == pytest.approx(q)
    assert var.interval() == pytest.approx(stats.norm.ppf(0.01, 0, [2, 1]))
    assert var.mcse == 0
    assert pr.value_at_risk(forecast.thin(10)).value == pytest.approx(q)
    assert pr.value_at_risk(forecast, tail="upper").value == pytest.approx(-q)
    es = -(0.7 * stats.norm.pdf(q) + 0.3 * 2 * stats.norm.pdf(q / 2)) / 0.01
    assert pr.expected_shortfall(forecast, 0.01).value == pytest.approx(es)
    assert forecast.pdf(1.0) == pytest.approx(np.dot([0.7, 0.3], stats.norm.pdf(1, 0, [1, 2])))
    assert forecast.covariance().iloc[0, 0] == pytest.approx(1.9)


def test_draws_can_be_taken_in_any_order():
    law = two().forecast().law.take(np.array([999, 0, 999, 5]))
    p = np.array([0.1, 0.2, 0.3, 0.4])
    np.testing.assert_allclose(law.quantile(p), stats.norm.ppf(p, 0, [2, 1, 2, 1]))


def test_what_runs_along_the_sample_or_beyond_it_is_mixed_too():
    fit = two(returns=RETURNS[:100]).update(RETURNS[100:110])
    assert fit.members["wild"].returns.index[-1] == 109
    np.testing.assert_allclose(pr.history(pr.value_at_risk, fit, start=105).value, quantile(0.01))
    np.testing.assert_allclose(fit.volatility().value, 1.3)
    pit = stats.norm.cdf(RETURNS[:110].to_numpy()[:, None], 0, [1, 2]) @ [0.7, 0.3]
    np.testing.assert_allclose(fit.residuals()["pit"], pit)
    # Four standard errors of a 5% quantile from 200,000 paths are under 2% of it.
    var = pr.value_at_risk(fit.forecast(4, draws=10, paths=20_000), 0.05)
    assert var.value == pytest.approx(2 * quantile(0.05), rel=0.02)
    lower, upper = pr.term_structure(fit, 2, draws=10).interval()
    assert (lower[2], upper[2]) == pytest.approx((1, 2), rel=0.02)
    assert len(fit.simulate(5, seed=1)) == 5


def test_the_fit_shows_each_member():
    fit = two({"wild": 1, "calm": 3})
    table = fit.by_member(pr.value_at_risk, alpha=0.05)
    assert table["weight"].to_dict() == {"calm": 0.75, "wild": 0.25}
    np.testing.assert_allclose(table["value"], stats.norm.ppf(0.05, 0, [1, 2]))
    assert repr(fit).splitlines()[-1].split()[:3] == ["wild", "0.25", "-4.653"]
    assert fit.summary().loc[("wild", "omega"), "mean"] == 4


def test_named_members_keep_their_weights_in_any_order_and_in_a_file(tmp_path):
    turned = dict(reversed(TWO.items()))
    assert pr.Ensemble(turned, [1, 3]) == pr.Ensemble(TWO, [3, 1]) != pr.Ensemble(turned, [3, 1])
    pr.fix(pr.Ensemble(turned, [0, 3]), RETURNS, PARAMS).save(tmp_path / "fit.nc")
    var = pr.value_at_risk(pr.load(tmp_path / "fit.nc").forecast())
    assert var.interval() == pytest.approx([stats.norm.ppf(0.01)] * 2)


def test_an_ensemble_of_a_halted_and_thin_series_gives_its_figures_and_keeps_them(tmp_path):
    returns = RETURNS.where(np.random.default_rng(1).random(300) > 0.3, 0.0)
    returns[99], returns[100:148], returns[148] = 1.0, 0.0, -7 * 1.5  # the last spans 49 days
    with pytest.warns(pr.DataWarning, match="from 100 to 147") as caught:
        fit = two(returns=returns)
    assert len(caught) == 1
    traded = returns.drop(range(100, 148)).replace(-7 * 1.5, -1.5)
    moving = (traded != 0).mean()

    def figures(fit):
        curve = pr.term_structure(fit, 2, draws=10, paths=20_000).value
        return pr.value_at_risk(fit.forecast()).value, fit.checks().table, curve

    var, table, curve = figures(fit)
    assert var == pytest.approx(quantile(0.01 / moving))
    pit = moving * stats.norm.cdf(traded[traded < 0].to_numpy()[:, None], 0, [1, 2])
    assert table.loc["tail days", "observed"] == pytest.approx((pit < 0.01).sum(0) @ [0.7, 0.3])
    found = fit.residuals()["pit"].dropna()
    assert found.index.equals(traded.index)
    np.testing.assert_allclose(found[traded < 0], pit @ [0.7, 0.3])
    assert curve[1] == pytest.approx(1.3 * np.sqrt(moving))
    assert curve[2] == pytest.approx(curve[1], rel=0.01)  # over four standard errors

    fit.save(tmp_path / "fit.nc")
    again = figures(pr.load(tmp_path / "fit.nc"))
    assert again[0] == var
    assert again[1].equals(table)
    assert again[2].equals(curve)

    kept = pr.fix(fit.model, returns, PARAMS, zeros="keep")
    assert pr.value_at_risk(kept.forecast()).value == pytest.approx(quantile(0.01))
    given = {name: own | {"zero_probability": 0.5} for name, own in PARAMS.items()}
    scored = pr.fix(pr.Ensemble(TWO, "score"), traded, given)
    weight = scored.weights["calm"]  # kept to one draw in 1000
    var = pr.value_at_risk(scored.forecast()).value
    assert quantile(0.02, weight - 0.001) < var < quantile(0.02, weight + 0.001)


def test_sampled_members_keep_their_draws_and_their_verdicts_in_a_file(gjr_fit, tmp_path):
    with pytest.warns(pr.ConvergenceWarning, match="GJR-t #1: .*GJR-t #2: "):
        fit = pr.fit(
            pr.Ensemble([pr.GJR(), pr.GJR()], "score"),
            gjr_fit.returns[-200:],
            **{"draws": 20, "tune": 60, "chains": 2, "seed": 1, "log_likelihood": True},
        )
    assert any("behind its weight" in line for line in fit.diagnostics.problems)
    fit.save(tmp_path / "fit.nc")
    var = pr.value_at_risk(fit.forecast())
    assert not var.converged
    for other in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert other.model == fit.model
        assert repr(other) == repr(fit)
        assert pr.value_at_risk(other.forecast()).draws.equals(var.draws)
        assert other.members["GJR-t #2"].idata.log_likelihood["returns"].shape == (2, 20, 200)

    pool = PooledPosterior({"a": gjr_fit.posterior, "b": gjr_fit.posterior}, np.array([0.5, 0.5]))
    twice = pr.EnsembleFit(pr.Ensemble({"a": pr.GJR(), "b": pr.GJR()}), gjr_fit.sample, pool, 1)
    alone, pooled = (pr.value_at_risk(each.forecast()) for each in (gjr_fit, twice))
    assert twice.diagnostics.ok
    assert pooled.value == pytest.approx(alone.value)
    assert pooled.interval() == pytest.approx(alone.interval(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::posterisk.ConvergenceWarning")  # 20 draws, to be quick
def test_members_are_the_same_on_workers_and_resume_from_a_checkpoint(sp500, tmp_path):
    model = pr.Ensemble({"a": pr.GJR(), "b": pr.GJR()}, "score")
    returns = sp500[-200:]
    options = {"draws": 20, "tune": 60, "chains": 2}
    here = pr.fit(model, returns, seed=1, **options)
    with ThreadPoolExecutor(2) as threads:
        spread = pr.fit(model, returns, seed=1, executor=threads, checkpoint=tmp_path, **options)
    (tmp_path / "series-0000001.npz").unlink()
    kept = {file: file.stat().st_mtime_ns for file in tmp_path.iterdir()}
    assert len(kept) == 4  # the header, a member, and the two fits behind the weights
    resumed = pr.fit(model, returns, checkpoint=tmp_path, **options)
    assert kept == {file: file.stat().st_mtime_ns for file in kept}
    for other in (spread, resumed):
        assert other.summary().equals(here.summary())
        assert other.weights.equals(here.weights)
        assert other.diagnostics.problems == here.diagnostics.problems
    assert here.unconverged == ["a", "b"]
    with pytest.raises(pr.InputError, match="differs in sampler"):
        pr.fit(model, returns, checkpoint=tmp_path, sampler="nuts", **options)


def test_a_member_that_fails_ends_the_fit_with_its_own_error(monkeypatch):
    def broken(*_):
        raise RuntimeError("no start")

    monkeypatch.setattr(fitting, "run_sampler", broken)
    with ThreadPoolExecutor(1) as threads:
        for executor in (None, threads):
            with pytest.raises(RuntimeError, match="no start"):
                pr.fit(pr.Ensemble(TWO), RETURNS, executor=executor)


def test_score_weights_find_the_true_mixture_and_forget_no_member():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(20_000) * rng.choice([1, 3], 20_000, p=[0.8, 0.2])
    assert pool_weights(stats.norm.logpdf(x[:, None], 0, [1, 3]))[0] == pytest.approx(0.8, abs=0.02)
    assert pool_weights(np.tile([0.0, -1e6], (98, 1))) == pytest.approx([0.99, 0.01], abs=1e-5)


@pytest.fixture
def fitted_to(monkeypatch):
    """Fit members at `PARAMS` in place of sampling, and list the days that each fit has seen."""
    seen = []
    real = fitting.fit_sample

    def fit_sample(model, sample, settings, stages=None, execution=None):
        if isinstance(model, pr.Ensemble):
            return real(model, sample, settings, stages, execution)
        seen.append(sample.days)
        return pr.fix(model, sample.returns, PARAMS["calm" if model == WHITE else "wild"])

    for module in (fitting, window, comparison):
        monkeypatch.setattr(module, "fit_sample", fit_sample)
    return seen


def best_weight(returns, prior_days=1):
    densities = stats.norm.pdf(returns.to_numpy()[:, None], 0, [1, 2])

    def loss(w):
        return -np.log(densities @ [w, 1 - w]).sum() - prior_days * np.log(w * (1 - w))

    return optimize.minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-8}).x


def test_score_weights_come_from_days_that_their_fits_have_not_seen(fitted_to):
    fit = pr.fit(pr.Ensemble(TWO, "score"), RETURNS)
    assert fitted_to == [200, 200, 300, 300]
    assert fit.weights["calm"] == pytest.approx(best_weight(RETURNS[200:]), abs=1e-5)
    assert fit.update(3 * RETURNS.to_numpy()).weights.equals(fit.weights)


def test_waic_weights_come_from_all_the_fitted_days_with_no_second_fit(fitted_to):
    fit = pr.fit(pr.Ensemble(TWO, "waic"), RETURNS)
    assert fitted_to == [300, 300]
    assert fit.weights["calm"] == pytest.approx(best_weight(RETURNS, 0.25), abs=1e-5)


def test_waic_scores_are_those_of_leaving_each_day_out():
    """Under a flat prior on its mean, a normal with a known variance has a closed form for that."""
    returns = RETURNS[:40]
    normals = stats.zscore(stats.norm.ppf((np.arange(12) + 0.5) / 12), ddof=1)
    means = returns.mean() + normals / np.sqrt(40)
    fit = pr.fix(pr.GARCH(1, 0, "normal"), returns, PARAMS["calm"] | {"mu": 0})
    draws = fit.posterior.draws.isel(draw=[0] * 12).assign_coords(draw=range(12))
    draws["mu"] = draws["mu"] + means
    scores = waic_scores(replace(fit, posterior=replace(fit.posterior, draws=draws)))
    exact = stats.norm.logpdf(returns, (returns.sum() - returns) / 39, np.sqrt(1 + 1 / 39))
    # The penalty is 0.013 on average, and the terms of third order are of the size z² / 40².
    np.testing.assert_allclose(scores, exact, atol=0.004)


def test_a_backtest_weighs_by_each_window_alone(fitted_to):
    returns = RETURNS[:170] * np.where(RETURNS.index[:170] < 150, 1, 3)
    result = pr.backtest(pr.Ensemble(TWO, "score"), returns, 150, 10, executor=1, progress=False)
    # The weights are kept to one draw in 800.
    for start, var in zip((150, 160), result.table()["var"].iloc[::10], strict=True):
        weight = best_weight(returns[start - 50 : start])
        assert quantile(0.01, weight - 1 / 800) < var < quantile(0.01, weight + 1 / 800)


@pytest.mark.parametrize("weights", [(0.7, 0.3), "score", "waic"])
def test_compare_scores_the_mixture_at_weights_known_before(weights):
    found = {"score": best_weight(RETURNS[160:240]), "waic": best_weight(RETURNS[:240], 0.25)}
    weight = found.get(weights, 0.7)
    densities = stats.norm.pdf(RETURNS[240:].to_numpy()[:, None], 0, [1, 2])
    table = pr.compare({"both": two(weights)}, days=60)
    assert table["elpd"].item() == pytest.approx(np.log(densities @ [weight, 1 - weight]).sum())


@pytest.fixture(scope="module")
def joint(stocks):
    """An elliptical member and a copula, both normal, at correlations of 0.2 and 0.8."""
    models = {"loose": pr.CCC(WHITE, "normal"), "tight": pr.Copula("gaussian", WHITE)}
    params = {
        name: PARAMS["calm"] | {"correlation": np.eye(3) * (1 - rho) + rho}
        for name, rho in (("loose", 0.2), ("tight", 0.8))
    }
    return pr.fix(pr.Ensemble(models, [3, 1]), stocks.iloc[-60:, :3], params)


@pytest.mark.parametrize("draws", [4, 1000])  # a copula simulates under 200 of its 250
def test_a_portfolio_keeps_the_weights_and_its_components_add_up(joint, draws):
    forecast, weights = joint.forecast().thin(draws), {"SP500": 1, "BAC": 1}
    expected = quantile(0.025, 0.75, np.sqrt([2.4, 3.6]))
    assert pr.value_at_risk(forecast, 0.025, weights).value == pytest.approx(expected, rel=1e-3)
    es, parts = (f(forecast, 0.025, weights) for f in (pr.expected_shortfall, pr.component_es))
    assert parts.value.sum() == pytest.approx(es.value)
    assert parts.value["BAC"] == pytest.approx(es.value / 2, rel=2e-3)
    np.testing.assert_allclose(parts.draws.sum("series"), es.draws, rtol=1e-6)


def test_a_portfolio_of_a_thin_series_mixes_the_members_and_the_atom(joint):
    returns = joint.returns
    returns.iloc[1::2, 0] = 0.0
    params = {
        name: PARAMS["calm"] | {"correlation": np.eye(3) * (1 - rho) + rho}
        for name, rho in (("loose", 0.2), ("tight", 0.8))
    }
    forecast, weights = pr.fix(joint.model, returns, params).forecast(draws=4), [1, 1, 0]
    # Four standard errors of the share of 100,000 paths that fall below the VaR are 0.002.
    var = pr.value_at_risk(forecast, 0.025, weights).value
    share = stats.norm.cdf(var, 0, np.sqrt([1, 2.4, 3.6])) @ [0.5, 0.375, 0.125]
    assert share == pytest.approx(0.025, abs=0.002)
    es, parts = (f(forecast, 0.025, weights) for f in (pr.expected_shortfall, pr.component_es))
    assert parts.value.sum() == pytest.approx(es.value)


def test_systemic_measures_are_weighted_means_of_the_members(joint):
    forecast, rho, z = joint.forecast(), np.array([0.2, 0.8]), stats.norm.ppf(0.05)
    mean = rho @ [0.75, 0.25]
    np.testing.assert_allclose(pr.delta_covar(forecast, "SP500").value, mean * z)
    mes = -mean * stats.norm.pdf(z) / 0.05
    np.testing.assert_allclose(pr.mes(forecast, "SP500").value, mes, rtol=1e-3)
    tau = 2 / np.pi * np.arcsin(rho) @ [0.75, 0.25]
    np.testing.assert_allclose(pr.kendall_tau(forecast).value, tau)
    np.testing.assert_allclose(joint.correlation("BAC", "GE").value, mean)
    assert pr.covar_network(forecast).value.loc["BAC", "GE"] == pytest.approx(mean * z)
    each = joint.by_member(pr.shapley, system="SP500")
    mixed = (each["weight"] * each["value"]).groupby(level=1).sum()
    np.testing.assert_allclose(pr.shapley(forecast, "SP500").value, mixed, rtol=1e-3)


def test_the_default_set_for_one_series():
    single = pr.Ensemble([pr.NGARCH(errors="dpm"), pr.GJR(errors="skewged", shifting=True)])
    default = pr.Ensemble().for_sample(Observations.empty(["A"]))
    assert default == single == parse_model("ensemble").single
    assert list(single.members) == ["NGARCH-dpm", "GJR-skewged-shifting"]
    listed = parse_model("garch, sv-normal, ensemble-score").single
    assert listed == pr.Ensemble([pr.GARCH(), pr.SV()], "score")


def test_the_report_shows_the_members(stocks, tmp_path, monkeypatch, capsys):
    shared = {"mu": 0, "omega": 1e-4, "alpha": 0, "beta": 0}
    params = {"GARCH-normal": shared, "GJR-normal": shared | {"omega": 4e-4, "gamma": 0}}
    monkeypatch.setattr(analysis, "fit_sample", lambda m, s, *_: pr.fix(m, s.returns, params))
    np.exp(stocks["SP500"].iloc[-100:].cumsum() / 100).to_csv(tmp_path / "prices.csv")
    flags = ["--model", "garch-normal,gjr-normal", "--json", str(tmp_path / "out.json")]
    assert main(["report", str(tmp_path / "prices.csv"), *flags]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert f"SP500 {np.expm1(quantile(0.01, 0.5) / 100):.2%}" in printed
    assert "GJR-normal 0.50 -4.55%" in printed
    members = pd.read_json(tmp_path / "out.json", typ="series")["members"]
    assert [row["member"] for row in members] == list(params)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.Ensemble([]), "1 to 20"),
        (lambda: pr.Ensemble(pr.GJR()), "list or a dict"),
        (lambda: pr.Ensemble([pr.GJR]), "Call it"),
        (lambda: pr.Ensemble([pr.Ensemble()]), "for a member"),
        (lambda: pr.Ensemble([pr.QuantileRegression()]), "whole law"),
        (lambda: pr.Ensemble([pr.GJR(), pr.DCC()]), "all joint"),
        (lambda: pr.Ensemble(weights=[1, 2, 3]), "name the models"),
        (lambda: pr.Ensemble(TWO, "scores"), "Did you mean"),
        (lambda: pr.Ensemble(TWO, [1]), "for each of"),
        (lambda: pr.Ensemble(TWO, [0, 0]), "not all 0"),
        (lambda: pr.Ensemble(TWO, [-1, 2]), "at least 0"),
        (lambda: pr.Ensemble(TWO, {"calm": 1, "mild": 1}), "Did you mean 'wild'"),
        (lambda: pr.fix(pr.Ensemble(TWO), RETURNS, PARAMS["calm"]), "for each of"),
        (lambda: pr.fit(pr.Ensemble(TWO, "score"), RETURNS[:40]), "first 27 periods"),
        (lambda: pr.fit(pr.Ensemble(TWO), RETURNS, stages=2), "for joint models"),
        (lambda: pr.Ensemble(TWO).build(RETURNS), "fit.members"),
        (
            lambda: pr.fit(pr.Copula("t", pr.Ensemble()), RETURNS.to_numpy().reshape(-1, 2)),
            "cannot be a margin",
        ),
        (lambda: two().idata, r"fit.parts\['calm'\]"),
        (lambda: parse_model("ensemble-t"), "between commas"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pr.InputError, match=message):
        call()
