"""Stale prices, thin trading and the return that ends a halt, from `fix` to a saved fit."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import posterisk as pr
from posterisk.models._pymc.graphs import interpreted
from posterisk.models.trading import shortest_stale_run

MODEL = pr.GARCH(errors="normal", mean="zero")
PARAMS = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
WHITE = {"omega": 1, "alpha": 0, "beta": 0}  # independent standard normals
PAIR = WHITE | {"correlation": [[1, 0.6], [0.6, 1]]}


def noise(days=400, zeros=0.0, seed=1):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random(days) < zeros, 0, rng.normal(size=days))
    return pd.Series(values, pd.bdate_range("2015-01-05", periods=days), name="x")


def filled(returns, rows, value):
    returns = returns.copy()
    returns.iloc[rows] = value
    return returns


def var(fit):
    return pr.value_at_risk(fit.forecast()).value


@pytest.mark.parametrize("share", [0.01, 0.1, 0.6, 0.9])
def test_scattered_zeros_seldom_make_a_stale_run(share):
    flagged = 0
    for seed in range(100):
        x = noise(1000, share, seed).to_numpy()
        longest = max(map(len, "".join(np.where(x == 0, "0", " ")).split(" ")))
        flagged += longest >= shortest_stale_run(x)
    assert flagged <= stats.binom.ppf(0.999, 100, 0.01)


def test_a_run_from_the_years_of_wide_ticks_is_no_halt():
    assert not pr.GJR().checked_sample(pr.load_dataset("us_stocks")["JPM"]).trading.matters


def test_halts_do_not_excuse_one_another():
    returns = filled(noise(), np.arange(400) % 40 >= 30, 0)
    assert shortest_stale_run(returns.to_numpy()) == 5


@pytest.mark.parametrize("rows", [slice(350, 390), slice(360, 400)], ids=["inside", "at the end"])
def test_a_stale_run_is_a_gap_with_a_warning_unless_it_is_kept(rows):
    stale = filled(noise(), rows, 0)
    first, last = stale.index[rows][[0, -1]].date
    with pytest.warns(pr.DataWarning, match=f"from {first} to {last}.*keep") as caught:
        fit = pr.fix(MODEL, stale, PARAMS)
    assert [each.filename for each in caught] == [__file__]
    assert var(fit) == var(pr.fix(MODEL, filled(stale, rows, np.nan), PARAMS))

    variance = np.mean(stale**2)
    for square in [variance, *stale**2]:
        variance = 0.05 + 0.1 * square + 0.85 * variance
    kept = pr.fix(MODEL, stale, PARAMS, zeros="keep")
    assert var(kept) == pytest.approx(stats.norm.ppf(0.01) * variance**0.5)


def test_update_knows_a_halt_only_once_it_has_lasted():
    returns = filled(noise(), slice(350, 390), 0)
    fit = pr.fix(MODEL, returns.iloc[:300], PARAMS)
    early = fit.update(returns.iloc[300:354])
    with pytest.warns(pr.DataWarning, match=str(returns.index[350].date())):
        whole = early.update(returns.iloc[354:])
    pd.testing.assert_series_equal(whole.returns["x"], returns, check_freq=False)
    assert pr.value_at_risk(whole.forecast(at=returns.index[354])).value == var(early)
    gaps = fit.update(filled(returns, slice(354, 390), np.nan).iloc[300:390])
    assert pr.value_at_risk(whole.forecast(at=returns.index[390])).value == var(gaps)
    assert whole.forecast(at=returns.index[390]).stretch == {"x": pytest.approx(41**0.5)}


def test_update_warns_when_trading_dries_up():
    returns = filled(noise(), slice(301, 400, 2), 0)
    with pytest.warns(pr.DataWarning, match="fit again"):
        pr.fix(MODEL, returns.iloc[:300], PARAMS).update(returns.iloc[300:])


def test_an_atom_gives_the_figures_of_the_true_law():
    returns = noise(1500, 0.6)
    fit = pr.fix(MODEL, returns, WHITE | {"zero_probability": 0.6})
    forecast, z = fit.forecast(), stats.norm.ppf(0.025)
    assert var(fit) == pytest.approx(z)
    assert pr.value_at_risk(forecast, tail="upper").value == pytest.approx(-z)
    assert pr.expected_shortfall(forecast, 0.01).value == pytest.approx(-stats.norm.pdf(z) / 0.025)
    assert pr.value_at_risk(forecast, 0.3).value == 0
    assert pr.expected_shortfall(forecast, 0.3).value == pytest.approx(-0.4 * 0.39894228 / 0.3)
    assert forecast.covariance().iloc[0, 0] == pytest.approx(0.4)
    terms = np.where(returns == 0, np.log(0.6), np.log(0.4) + stats.norm.logpdf(returns))
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], terms)
    assert "zero_probability" in " ".join(fit.diagnostics.notes)

    two_days = fit.forecast(2, paths=40_000).law.returns
    simulated = pr.simulate(MODEL, WHITE | {"zero_probability": 0.6}, 40_000, seed=1)
    for values, share in ((two_days, 0.36), (simulated, 0.6), (fit.simulate(40_000, 1), 0.6)):
        assert np.mean(values == 0) == pytest.approx(share, abs=4 * 0.5 / 200)


def test_the_atom_has_its_beta_posterior_in_a_fit_and_in_the_pymc_model():
    returns = noise(1500, 0.6)
    zeros = int((returns == 0).sum())
    exact = stats.beta(1 + zeros, 1 + 1500 - zeros)
    fit = pr.fit(pr.GJR(), returns, seed=1, progress=False)
    assert stats.kstest(fit.draws()["zero_probability"], exact.cdf).pvalue > 0.001
    lower, upper = pr.value_at_risk(fit.forecast()).interval(0.999)
    assert lower < stats.norm.ppf(0.025) < upper
    assert "zero_probability" in fit.summary().index

    model = remove_value_transforms(fit.pymc_model)
    share = model["zero_probability"]
    logp = interpreted([model.rvs_to_values[share]], [model.logp([share, model["zeros"]])])
    assert logp(0.5)[0] - logp(0.6)[0] == pytest.approx(exact.logpdf(0.5) - exact.logpdf(0.6))
    observed = model.rvs_to_values[model["returns"]].eval()
    np.testing.assert_array_equal(observed, returns.where(returns != 0))


def test_a_joint_forecast_has_an_atom_for_each_thin_series(tmp_path):
    returns = pd.DataFrame({"thin": noise(zeros=0.5), "liquid": noise(seed=2)})
    model = pr.CCC(MODEL, errors="normal")
    fit = pr.fix(model, returns, PAIR | {"zero_probability": 0.5})
    forecast, weights = fit.forecast(), {"thin": 1, "liquid": 1}
    np.testing.assert_allclose(forecast.covariance(), [[0.5, 0.3], [0.3, 1]])
    np.testing.assert_allclose(pr.value_at_risk(forecast).value, stats.norm.ppf([0.02, 0.01]))
    point = pr.value_at_risk(forecast, weights=weights).value
    below = stats.norm.cdf(point / np.sqrt([1, 3.2])).mean()
    assert below == pytest.approx(0.01, abs=4 * (0.01 / 2**18) ** 0.5)
    shortfall = pr.expected_shortfall(forecast, weights=weights).value
    assert pr.component_es(forecast, weights=weights).value.sum() == pytest.approx(shortfall)

    each = [np.log(forecast.pdf(row)) for row in returns.to_numpy()[:20]]
    np.testing.assert_allclose(fit.log_likelihood()[0, 0, :20], each)
    covar = pr.delta_covar(forecast, "liquid")
    assert covar.value["thin"] == pytest.approx(0.6 * stats.norm.ppf(0.05))
    assert "all of them do" in covar.notes[0]
    assert model.build(returns).coords["thin_series"] == ("thin",)
    fit.save(tmp_path / "fit.nc")
    assert pr.load(tmp_path / "fit.nc").forecast().covariance().equals(forecast.covariance())


def test_models_that_are_right_under_zeros_get_no_atom():
    returns = pd.DataFrame({"a": noise(zeros=0.3), "b": noise(zeros=0.3, seed=2)})
    assert not pr.QuantileRegression().checked_sample(returns["a"]).trading.matters
    sample = pr.Copula("gaussian", [pr.SV("dpm"), pr.SV()]).checked_sample(returns)
    assert sample.trading.thin_names == ["b"]


def test_compare_scores_the_atom_against_face_value():
    returns = noise(zeros=0.5)
    fits = {zeros: pr.fix(MODEL, returns, WHITE, zeros=zeros) for zeros in ("auto", "keep")}
    later, share = returns.iloc[300:], np.mean(returns == 0)
    tiny = 2 * stats.norm.cdf(returns.iloc[:300].abs().replace(0, np.nan).min() / 2) - 1
    gains = np.where(later == 0, np.log(share / tiny + 1 - share), np.log(1 - share))
    assert pr.compare(fits, days=100).loc["keep", "elpd_diff"] == pytest.approx(-gains.sum())


@pytest.mark.parametrize(
    ("reopening", "jump", "scale"),
    [("span", 0.5, 4), ("single", -9, 1), ("auto", -9, 4), ("auto", 0.5, 1)],
)
def test_the_return_that_ends_a_halt_spans_it(reopening, jump, scale):
    returns = filled(filled(noise(), slice(380, 395), np.nan), 395, jump)
    white = pr.fix(MODEL, returns, WHITE, reopening=reopening)
    assert white.log_likelihood()[0, 0, 395] == pytest.approx(stats.norm.logpdf(jump, 0, scale))
    shrunk = pr.fix(MODEL, filled(returns, 395, jump / scale), PARAMS, reopening="single")
    assert var(pr.fix(MODEL, returns, PARAMS, reopening=reopening)) == var(shrunk)


def test_a_saved_fit_keeps_its_treatment_and_an_earlier_one_its_zeros(tmp_path):
    returns, path = filled(noise(zeros=0.2), slice(300, 340), 0), tmp_path / "fit.nc"
    with pytest.warns(pr.DataWarning):
        fit = pr.fix(MODEL, returns.iloc[:380], PARAMS, reopening="span")
    fit.save(path)
    later, reopened = (each.update(returns.iloc[380:]) for each in (fit, pr.load(path)))
    assert var(reopened) == var(later)
    np.testing.assert_array_equal(reopened.returns, later.returns)
    np.testing.assert_array_equal(reopened.log_likelihood(), later.log_likelihood())

    kept = pr.fix(MODEL, returns, PARAMS, zeros="keep", reopening="single")
    kept.save(path)
    with h5py.File(path, "r+") as file:  # as an earlier release wrote it
        assert file.attrs["posterisk_format_version"] == 1
        header = json.loads(file["constant_data"].attrs["posterisk"])
        del header["trading"]
        file["constant_data"].attrs["posterisk"] = json.dumps(header)
    np.testing.assert_array_equal(pr.load(path).sample.values[:, 0], returns)
    assert var(pr.load(path)) == var(kept)


def test_a_quantile_system_takes_a_stale_run_as_a_gap():
    returns = pd.DataFrame({"a": filled(noise(), slice(100, 140), 0), "b": noise(seed=2)})
    with pytest.warns(pr.DataWarning, match="'a' is exactly zero"):
        system = pr.quantile_system(returns, draws=2, seed=1, progress=False)
    assert system.sample.returns["a"].isna().sum() == 40


@pytest.mark.parametrize(
    ("returns", "params", "options", "words"),
    [
        (noise(), PARAMS, {"zeros": "drop"}, "Unknown zeros"),
        (noise(), PARAMS, {"reopening": True}, "Unknown reopening"),
        (noise(), PARAMS | {"zero_probability": 0.1}, {}, "too few zeros"),
        (noise(zeros=0.5), PARAMS | {"zero_probability": 1}, {}, "below 1"),
        (filled(noise(), slice(5, 400), 0), PARAMS, {}, "hardly trades"),
        ((noise(zeros=0.3) != 0) * (1e-15 * noise() - 1), PARAMS, {}, "every return is -1"),
        ((noise(zeros=0.7) != 0) * -1.0, PARAMS, {"zeros": "keep"}, "every return is -1"),
    ],
)
def test_bad_input_is_named(returns, params, options, words):
    with pytest.raises(pr.InputError, match=words):
        pr.fix(MODEL, returns, params, **options)
