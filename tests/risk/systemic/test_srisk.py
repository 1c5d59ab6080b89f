from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.mixing import mixing_of

NAMES = ["SYS", "A", "B"]
SD, RHO = np.array([0.06, 0.15, 0.09]), np.array([0.8, -0.3])
CORRELATION = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]])
COVARIANCE = pd.DataFrame(CORRELATION * np.outer(SD, SD), NAMES, NAMES)
MEAN = np.array([0.01, 0.02, -0.01])
MONTH = pr.Forecast.elliptical(COVARIANCE, MEAN)
DEBT, EQUITY = {"A": 900, "B": 400}, {"A": 50, "B": 100}


def test_normal_mes_has_its_closed_form():
    for options, z in [({}, stats.norm.ppf(0.05)), ({"threshold": -0.11}, -2)]:
        expected = MEAN[1:] - RHO * SD[1:] * stats.norm.pdf(z) / stats.norm.cdf(z)
        assert list(pr.mes(MONTH, "SYS", **options).value) == pytest.approx(expected)


@pytest.mark.parametrize("threshold", [-0.001, -0.1, -0.3])
def test_normal_lrmes_has_its_closed_form(threshold):
    z = (np.log1p(threshold) - MEAN[0]) / SD[0]
    gross = np.exp(MEAN + SD**2 / 2)[1:] * stats.norm.cdf(z - RHO * SD[1:]) / stats.norm.cdf(z)
    assert list(pr.lrmes(MONTH, "SYS", threshold).value) == pytest.approx(1 - gross, rel=1e-3)


@pytest.mark.parametrize("errors", ["t", "laplace"])
def test_lrmes_matches_brute_force_under_heavy_tails(errors):
    law = replace(MONTH.law, mixing=mixing_of(errors, 1, 5.0))
    returns = law.sample(np.random.default_rng(0), 2_000_000)
    arithmetic = np.expm1(returns[0])
    expected = -np.minimum(arithmetic[arithmetic[:, 0] < -0.1, 1:], 1).mean(axis=0)
    exact, paths = (pr.lrmes(pr.Forecast(x, NAMES), "SYS") for x in (law, SimulatedJoint(returns)))
    assert list(paths.value) == pytest.approx(expected)
    assert list(exact.value) == pytest.approx(expected, abs=0.002)


def test_units_do_not_change_lrmes_and_false_ones_are_refused():
    percent = pr.Forecast.elliptical(1e4 * COVARIANCE, 100 * MEAN)
    expected = list(pr.lrmes(MONTH, "SYS").value)
    assert list(pr.lrmes(percent, "SYS", units="percent").value) == pytest.approx(expected)
    with pytest.raises(pr.InputError, match="Did you mean units='percent'"):
        pr.lrmes(percent, "SYS")


def test_simple_returns_are_not_compounded():
    expected = -pr.mes(MONTH, "SYS", threshold=-0.1).value
    assert list(pr.lrmes(MONTH, "SYS", log=False).value) == pytest.approx(list(expected), rel=1e-3)


def test_a_figure_that_rests_on_the_cap_says_so():
    wild = pr.Forecast.elliptical(COVARIANCE * np.outer([1, 1, 20], [1, 1, 20]), df=4)
    assert pr.lrmes(wild, "SYS").notes == ("B is so volatile that its figure depends on gain_cap.",)
    assert pr.lrmes(wild, "SYS", gain_cap=5).value["B"] < pr.lrmes(wild, "SYS").value["B"]


def test_srisk_and_ses_follow_their_definitions():
    debt, equity = pd.Series(DEBT), pd.Series(EQUITY)
    expected = 0.055 * debt - 0.945 * equity * (1 - pr.lrmes(MONTH, "SYS").value)
    estimate = pr.srisk(MONTH, "SYS", DEBT, equity[::-1], k=0.055)
    assert estimate.value.to_dict() == pytest.approx(expected.to_dict())
    assert estimate.ranks().loc["A", 1] == 1
    assert expected["B"] < 0
    total = pr.srisk(MONTH, "SYS", DEBT, EQUITY, k=0.055, total=True)
    assert total.value == pytest.approx(expected["A"])

    ses = pr.ses(MONTH, "SYS", DEBT, EQUITY, mes_weight=3, leverage_weight=0.04, intercept=-0.1)
    expected = -0.1 - 3 * pr.mes(MONTH, "SYS").value + 0.04 * np.array([19, 5])
    assert list(ses.value) == pytest.approx(list(expected))


@pytest.mark.parametrize(
    ("equity", "reason"),
    [
        ({"A": 50}, "no figure for equity"),
        ({"A": 50, "B": np.nan}, "no figure for equity"),
        ({"A": 50, "B": 0}, "no market value"),
        ({"A": 50, "B": -5}, "book value"),
    ],
)
def test_a_firm_without_usable_equity_is_named_and_spares_the_rest(equity, reason):
    estimate = pr.srisk(MONTH, "SYS", DEBT, equity)
    assert estimate.value["A"] == pytest.approx(pr.srisk(MONTH, "SYS", DEBT, EQUITY).value["A"])
    assert np.isnan(estimate.value["B"])
    assert estimate.notes[0].startswith("B is left out")
    assert reason in estimate.notes[0]


def test_a_dated_table_is_read_no_later_than_the_origin():
    forecast = replace(MONTH, provenance=Provenance(origin=pd.Timestamp("2020-05-15"), horizon=1))
    dates = ["2019-12-31", "2020-03-31", "2020-06-30"]
    debt = pd.DataFrame({"A": [1, 900, 2], "B": [400, np.nan, 3], "other": 7}, dates)
    expected = pr.srisk(MONTH, "SYS", DEBT, EQUITY).value
    assert pr.srisk(forecast, "SYS", debt, EQUITY).value.equals(expected)
    arrow = pa.table({"date": dates, "A": [1, 900, 2], "B": [400, None, 3]})
    assert pr.srisk(forecast, "SYS", arrow, EQUITY).value.equals(expected)
    with pytest.raises(pr.InputError, match="like the forecast's origin"):
        pr.srisk(MONTH, "SYS", debt, EQUITY)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pr.lrmes(MONTH, "SYS", -10), "such as -0.10"),
        (lambda: pr.lrmes(MONTH, "SYS", 0.1), "such as -0.10"),
        (lambda: pr.lrmes(MONTH, "SYS", -0.9), "all but never falls"),
        (lambda: pr.mes(MONTH, "SYS", threshold=np.nan), "finite number"),
        (lambda: pr.srisk(MONTH, "SYS", DEBT, EQUITY, k=8), "such as 0.08"),
        (lambda: pr.srisk(MONTH, "SYS", {"A": 1, "BB": 2}, EQUITY), "Did you mean 'B'"),
        (lambda: pr.srisk(MONTH, "SYS", [1, 2], EQUITY), "amounts by institution"),
        (lambda: pr.srisk(MONTH, "SYS", {"A": "x", "B": 1}, EQUITY), "one number for each"),
        (lambda: pr.srisk(MONTH, "SYS", DEBT, {"A": 0, "B": 0}), "No institution has usable"),
        (
            lambda: pr.lrmes(pr.Forecast(SimulatedJoint(0.01 * np.eye(3)[None]), NAMES), "SYS"),
            "Too few simulated paths",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(pr.InputError, match=message):
        call()


@pytest.mark.parametrize("measure", [pr.srisk, partial(pr.ses, mes_weight=1, leverage_weight=1)])
def test_accounts_are_dated_and_doubted_if_old_or_in_unlike_units(measure):
    forecast = replace(MONTH, provenance=Provenance(origin=pd.Timestamp("2020-05-15"), horizon=1))
    debt = pd.DataFrame({"A": [800, 900], "B": [400, np.nan]}, ["2019-12-31", "2020-03-31"])
    equity = pd.DataFrame(EQUITY, ["2020-05-14"])
    assert measure(forecast, "SYS", debt, equity).notes[-2:] == (
        "The debt is as of 2019-12-31 (B) to 2020-03-31.",
        "The equity is as of 2020-05-14.",
    )
    with pytest.warns(pr.DataWarning, match="for A, B: debt has none after 2008-06-30"):
        measure(forecast, "SYS", pd.DataFrame(DEBT, ["2008-06-30"]), equity)
    with pytest.warns(pr.DataWarning, match="equity has none after 2020-03-31"):
        measure(forecast, "SYS", debt, pd.DataFrame(EQUITY, ["2020-03-31"]))
    with pytest.warns(pr.DataWarning, match="in different units"):
        measure(forecast, "SYS", 1000 * debt, equity)
    with pr.trust("units"):
        measure(forecast, "SYS", 1000 * debt, equity)
