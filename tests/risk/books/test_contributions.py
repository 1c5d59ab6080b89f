"""Contributions and changes, against closed forms and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.models.errors.laws import Errors
from posterisk.models.factor.law import FactorLaw
from posterisk.models.factor.tables import ErrorTables
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.normal_mixture import NormalMixture

NAMES = ["A", "B", "C"]
COVARIANCE = np.array([[4, 3, -1], [3, 9, 1], [-1, 1, 2]]) / 1000
SCALES = np.linspace(0.8, 1.2, 10)
FORECAST = pr.Forecast(
    NormalMixture.elliptical(np.zeros((10, 3)), SCALES[:, None, None] ** 2 * COVARIANCE), NAMES
)
WEIGHTS = np.array([3.0, -1.0, 2.0])
LINEAR = {name: {"sensitivity": weight} for name, weight in zip(NAMES, WEIGHTS, strict=True)}


def mixed(a=1e6, b=-5e5, c=8e5, put=1.0):
    return {
        "A": {"amount": a, "desk": "stocks"},
        "B": {"amount": b, "desk": "stocks"},
        "C": {"amount": c, "desk": "funds"},
        "put": {"function": lambda r: 4e5 * np.maximum(-r["A"] - 0.02, 0), "quantity": put},
    }


@pytest.mark.parametrize(
    ("measure", "factor"),
    [("es", -stats.norm.pdf(stats.norm.ppf(0.025)) / 0.025), ("var", stats.norm.ppf(0.01))],
)
def test_a_linear_book_in_every_draw(measure, factor):
    parts = pr.contributions(FORECAST.revalue(LINEAR, paths=5000), measure=measure)
    slopes = factor * COVARIANCE @ WEIGHTS / np.sqrt(WEIGHTS @ COVARIANCE @ WEIGHTS)
    alone = factor * np.abs(WEIGHTS) * np.sqrt(np.diag(COVARIANCE))
    # The edges of a band fall between paths, which the control variate misses by one path in 50.
    np.testing.assert_allclose(parts.marginal.draws[0], np.outer(SCALES, slopes), atol=1e-3)
    np.testing.assert_allclose(parts.draws[0], np.outer(SCALES, WEIGHTS * slopes), atol=2e-3)
    np.testing.assert_allclose(parts.standalone.draws[0], np.outer(SCALES, alone), rtol=1e-3)
    if measure == "es":
        exact = pr.component_es(FORECAST, weights=WEIGHTS)
        np.testing.assert_allclose(parts.value, exact.value, atol=2e-3)


@pytest.mark.parametrize("measure", ["es", "var"])
@pytest.mark.parametrize("by", [None, "desk", "Series"])
def test_the_parts_add_up_in_every_draw(measure, by):
    parts = pr.contributions(FORECAST.revalue(mixed(), "decimal", paths=2000), None, measure, by)
    np.testing.assert_allclose(parts.sum().draws, parts.total.draws, rtol=1e-12)
    assert parts.value.sum() == pytest.approx(parts.total.value, rel=1e-12)
    assert not (parts.sum() - parts.total).notes


@pytest.mark.parametrize(
    ("measure", "function", "step", "error"),
    [("es", pr.expected_shortfall, 0.01, 0.002), ("var", pr.value_at_risk, 0.1, 0.03)],
)
def test_against_finite_differences(measure, function, step, error):
    # Plain paths, so that the difference owes nothing to the control variates. The VaR's band has
    # 3000 paths, on which a part has a standard error of under 0.7% of the total.
    paths = FORECAST.law.sample(np.random.default_rng(0), 30_000)
    forecast = pr.Forecast(SimulatedJoint(paths), NAMES)
    parts = pr.contributions(forecast, mixed(), measure, units="decimal")
    for name, (key, size) in zip(
        parts.value.index, {"a": 1e6, "b": -5e5, "c": 8e5, "put": 1.0}.items(), strict=True
    ):
        up, down = (
            function(forecast.revalue(mixed(**{key: size * (1 + change)}), "decimal")).value
            for change in (step, -step)
        )
        slope = (up - down) / (2 * step)
        assert parts.value[name] == pytest.approx(slope, abs=error * -parts.total.value)
        assert parts.marginal.value[name] == pytest.approx(parts.value[name] / size)
    matched = pr.contributions(FORECAST.revalue(mixed(), "decimal", paths=10_000), measure=measure)
    np.testing.assert_allclose(matched.value, parts.value, atol=0.03 * -parts.total.value)


def test_groups():
    book = pr.Book(mixed())
    parts = pr.contributions(FORECAST.revalue(book, "decimal", paths=10_000), by="desk")
    each = parts.by(None)
    assert list(parts.value.index) == ["stocks", "funds", "(none)"]
    assert parts.value["stocks"] == pytest.approx(each.value[["A", "B"]].sum())
    assert parts.marginal.value["stocks"] == pytest.approx(parts.value["stocks"] / 5e5)
    for desk, own in book.groups("desk").items():
        alone = pr.expected_shortfall(FORECAST.revalue(own, "decimal", paths=10_000)).value
        assert parts.standalone.value[desk] == pytest.approx(alone, rel=5e-3, abs=1e-6)
    assert parts.table()["share"].sum() == pytest.approx(1)
    with pytest.raises(pr.InputError, match=r"Unknown label 'dsk'.*Did you mean 'desk'"):
        parts.by("dsk")
    with pytest.raises(pr.InputError, match="needs a book"):
        pr.contributions(FORECAST)


def test_what_is_not_held_has_a_marginal_figure():
    parts = pr.contributions(FORECAST.revalue({"A": 1e6, "C": 0}, "decimal", paths=2000))
    assert parts.value["C"] == 0
    assert parts.marginal.value["C"] > 0  # it hedges A


def test_a_change_is_split_by_the_mean_of_the_two_orders():
    def var(variances, weights):
        return stats.norm.ppf(0.01) * np.sqrt(np.dot(variances, np.square(weights)))

    def profit(variances, weights):
        forecast = pr.Forecast.elliptical(pd.DataFrame(np.diag(variances), columns=["A", "B"]))
        book = {"A": {"sensitivity": weights[0]}, "B": {"sensitivity": weights[1]}}
        return forecast.revalue(book, paths=5000)

    then, now, held, holds = [1, 4], [9, 3], [1, 2], [3, -1]
    change = pr.explain_change(profit(then, held), profit(now, holds), "var").value
    positions = (var(then, holds) - var(then, held) + var(now, holds) - var(now, held)) / 2
    total = var(now, holds) - var(then, held)
    np.testing.assert_allclose(change, [positions, total - positions, total], rtol=1e-3)
    assert pr.explain_change(profit(then, held), profit(now, held)).value["positions"] == 0
    with pytest.raises(pr.InputError, match="before must be the result of"):
        pr.explain_change(FORECAST, FORECAST)


def factor_forecast():
    errors = ErrorTables([Errors("normal")] * 4, 1)
    loadings = np.array([[[1.0], [0.5], [-0.3]]])
    scales = np.full((1, 1), 0.05), np.full((1, 3), 0.02)
    return pr.Forecast(
        FactorLaw(np.zeros((1, 3)), loadings, *scales, np.zeros(1), errors, ("market",)), NAMES
    )


@pytest.mark.parametrize(("measure", "factor"), [("es", -2.3378), ("var", -2.3263)])
def test_by_factor_under_a_normal_law(measure, factor):
    forecast = factor_forecast()
    parts = pr.contributions(forecast.revalue(LINEAR, paths=5000), measure=measure, by="factor")
    variances = np.array([(0.05 * WEIGHTS @ [1, 0.5, -0.3]) ** 2, 0.02**2 * WEIGHTS @ WEIGHTS, 0])
    assert list(parts.value.index) == ["market", "residual", "nonlinear"]
    expected = factor * variances / np.sqrt(variances.sum())
    np.testing.assert_allclose(parts.value, expected, atol=2e-4)
    np.testing.assert_allclose(parts.draws[0, 0], expected, atol=2e-4)
    with pytest.raises(pr.InputError, match="has no factors"):
        pr.contributions(FORECAST.revalue(LINEAR, paths=200), by="factor")
