"""Regressors in the variance and volatility in the mean, wherever a model goes."""

import json
import pickle

import h5netcdf
import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.backtesting import window as windows
from posterisk.backtesting.checkpoint import Checkpoint
from posterisk.inference.fitting import _fix_sample
from posterisk.inference.saving.encoding import encode

MODEL = pr.GJR(errors="normal", in_mean=True)
PLAIN = {"mu": 0.0, "omega": 0.03, "alpha": 0.03, "gamma": 0.15, "beta": 0.8}
PARAMS = PLAIN | {"lambda": 0.1, "variance_coef": 0.06}


@pytest.fixture(scope="module")
def returns(stocks):
    return stocks["JPM"].iloc[-200:]


@pytest.fixture(scope="module")
def x(stocks):
    """It begins before the returns, so that it must be lined up by date."""
    return (stocks["SP500"] ** 2).shift().rename("index").iloc[-250:]


@pytest.fixture(scope="module")
def fit(returns, x):
    return pr.fix(MODEL, returns, PARAMS, variance_exog=x)


def var(fit, **options):
    return pr.value_at_risk(fit.forecast(**options), 0.01).value


def version_of(path):
    with h5netcdf.File(path) as content:
        return content.attrs["posterisk_format_version"]


def test_a_forecast_of_a_past_date_takes_that_dates_row(returns, x):
    early = pr.fix(MODEL, returns[:-5], PARAMS, variance_exog=x)
    later, date = early.update(returns[-5:], variance_exog=x), returns.index[-5]
    assert var(later, at=date) == var(early, variance_exog={"index": x[date]})
    assert var(later, at=date) > var(early, variance_exog=x[date] + 1)


@pytest.mark.parametrize(
    "model", [pr.CCC(MODEL, "normal"), pr.Copula("gaussian", MODEL)], ids=["CCC", "Copula"]
)
def test_margins_are_what_they_are_alone(model, fit, stocks, x):
    both = stocks[["JPM", "GE"]].iloc[-200:]
    params = PARAMS | {"lambda": [0.1, -0.2], "variance_coef": [[0.06], [0.2]]}
    joint = pr.fix(model, both, params | {"correlation": np.eye(2)}, variance_exog=x)
    other = PARAMS | {"lambda": -0.2, "variance_coef": 0.2}
    second = pr.fix(MODEL, both["GE"], other, variance_exog=x)
    expected = fit.log_likelihood() + second.log_likelihood()
    np.testing.assert_allclose(joint.log_likelihood(), expected, atol=1e-7)
    alone = [var(each, variance_exog=3.0) for each in (fit, second)]
    np.testing.assert_allclose(var(joint, variance_exog=3.0), alone)


def test_an_ensemble_gives_them_to_each_member(fit, returns, x, tmp_path):
    model = pr.Ensemble({"a": MODEL, "b": MODEL}, "score")
    pooled = pr.fix(model, returns, {"a": PARAMS, "b": PARAMS}, variance_exog=x)
    pooled.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert var(loaded, variance_exog=2.0) == pytest.approx(var(fit, variance_exog=2.0))
    assert "last period" in repr(loaded)
    assert "variance_coef" in model.describe_priors(returns, variance_exog=x)["b"]


def test_compare_scores_with_them(fit, returns):
    plain = pr.fix(pr.GJR(errors="normal"), returns, PLAIN)
    table = pr.compare({"with": fit, "without": plain}, days=50, progress=False)
    assert table.loc["with", "elpd"] > 1 + table.loc["without", "elpd"]


def test_a_stale_end_is_trimmed_from_them_too(fit, returns, x):
    halted = returns.where(returns.index < returns.index[-12], 0)
    with pytest.warns(pr.DataWarning, match="exactly zero"):
        trimmed = pr.fix(MODEL, halted, PARAMS, variance_exog=x)
    shorter = pr.fix(MODEL, returns[:-12], PARAMS, variance_exog=x)
    assert var(trimmed, variance_exog=9.0) == var(shorter, variance_exog=9.0)


def test_saving_and_pickling_keep_them(fit, returns, x, tmp_path):
    for each in (fit, pr.fix(MODEL, returns[:-5], PARAMS, variance_exog=x)):
        each = each if each is fit else each.update(returns[-5:], variance_exog=x)
        each.save(tmp_path / "fit.nc")
        for copy in (pr.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(each))):
            assert copy.model == MODEL
            assert "variance_coef[index]" in copy.summary().index
            assert var(copy, variance_exog=2.0) == var(each, variance_exog=2.0)


@pytest.mark.parametrize("in_mean", [False, True])
@pytest.mark.parametrize("regressors", [False, True])
def test_only_a_fit_that_needs_format_4_has_it(in_mean, regressors, returns, x, tmp_path):
    model = pr.GJR(errors="normal", in_mean=in_mean)
    params = PLAIN | {"lambda": 0.1} if in_mean else PLAIN
    params = params | {"variance_coef": 0.1} if regressors else params
    pr.fix(model, returns, params, variance_exog=x if regressors else None).save(tmp_path / "a.nc")
    assert version_of(tmp_path / "a.nc") == (4 if in_mean or regressors else 1)
    assert ("in_mean" in encode(model)["options"]) == ("in_mean" in repr(model)) == in_mean


@pytest.fixture
def unsampled(monkeypatch):
    """A backtest's refits are at fixed parameters."""

    def fit_sample(model, sample, *_):
        names = model.variables(sample).dims
        return _fix_sample(model, sample, {name: PARAMS[name] for name in names})

    monkeypatch.setattr(windows, "fit_sample", fit_sample)


@pytest.mark.usefixtures("unsampled")
def test_a_backtest_uses_each_days_row_and_its_checkpoint_knows_them(returns, x, tmp_path):
    model = pr.GJR(errors="normal")

    def run(regressors, folder="with"):
        options = {"executor": 1, "checkpoint": tmp_path / folder, "progress": False}
        return pr.backtest(model, returns, 150, 25, variance_exog=regressors, **options).table()

    table, params = run(x), PLAIN | {"variance_coef": 0.06}
    last = pr.fix(model, returns[25:175], params, variance_exog=x)
    last = last.update(returns[175:-1], variance_exog=x)
    assert table["var"].iloc[-1] == pytest.approx(var(last, variance_exog=x.iloc[-1]))
    pd.testing.assert_frame_equal(run(x), table)
    run(None, "without")
    for regressors, folder in ((2 * x, "with"), (None, "with"), (x, "without")):
        with pytest.raises(pr.InputError, match="differs in variance_exog"):
            run(regressors, folder)
    headers = [
        json.loads((tmp_path / f / "backtest.json").read_text()) for f in ("with", "without")
    ]
    assert [header["format_version"] for header in headers] == [4, 1]


def test_an_ensembles_checkpoint_resumes(tmp_path):
    run = {"model": encode(pr.Ensemble([pr.GJR()])), "zeros": "auto"}
    Checkpoint(tmp_path, run, 7, seed_given=True)
    assert Checkpoint(tmp_path, run, 8, seed_given=False).seed == 7


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (pr.SV(), "SV"),
        (pr.MarkovSwitching(), "MarkovSwitching"),
        (pr.QuantileRegression(), "QuantileRegression"),
        (pr.Ensemble([pr.GJR(), pr.SV()]), "SV"),
        (pr.Copula("t", [pr.GJR(), pr.MarkovSwitching()]), "MarkovSwitching"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_other_models_refuse_them_by_name(model, name, stocks, returns, x):
    data = stocks[["JPM", "GE"]].iloc[-200:] if model.joint else returns
    weights = {"weights": [1, 1]} if model.joint else {}
    for call in (
        lambda: pr.fit(model, data, variance_exog=x),
        lambda: pr.backtest(model, data, 150, variance_exog=x, **weights),
        lambda: pr.simulate(model, {"correlation": np.eye(2)}, 250, variance_exog=x),
    ):
        with pytest.raises(pr.InputError, match=f"^{name} takes no regressors in the variance"):
            call()


def test_bad_regressors_are_refused(fit, returns, x):
    early, negative = pr.fix(MODEL, returns[:-5], PARAMS, variance_exog=x), x.copy()
    negative.iloc[-2] = -1
    plain, sign = pr.fix(pr.GJR(errors="normal"), returns, PLAIN), "-1 for 'index' on 2008-09-11"
    for call, message in [
        (lambda: pr.fit(MODEL, returns, variance_exog=negative), sign),
        (lambda: early.update(returns[-5:], variance_exog=negative), sign),
        (lambda: pr.simulate(MODEL, PARAMS, 250, variance_exog=negative), sign),
        (lambda: fit.forecast(2, variance_exog=[1, -1]), "-1 for 'index' on period 2"),
        (lambda: pr.fit(MODEL, returns, variance_exog=x[:-1]), "variance_exog has no value"),
        (lambda: pr.fit(MODEL, returns, variance_exog=0 * x + 1), "constant or collinear"),
        (lambda: fit.forecast(), "pass variance_exog, with 1 row"),
        (lambda: fit.simulate(3, variance_exog=[1, 2]), "variance_exog must have 3 full"),
        (lambda: fit.simulate(variance_exog=x), "give days"),
        (lambda: early.update(returns[-5:]), "variance_exog must hold"),
        (lambda: plain.forecast(variance_exog=1.0), "the model has none"),
        (lambda: pr.backtest(pr.EWMA(), returns, 150, variance_exog=x), "Leave variance_exog out"),
        (lambda: pr.GJR(in_mean="yes"), "in_mean"),
        (
            lambda: pr.fix(MODEL, returns, PARAMS | {"variance_coef": -0.1}, variance_exog=x),
            "variance_coef must lie between 0",
        ),
    ]:
        with pytest.raises(pr.InputError, match=message):
            call()
