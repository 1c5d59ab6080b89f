"""Arithmetic on estimates, against the same arithmetic on their draws."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance

NAMES = ["A", "B", "C"]
DATES = pd.bdate_range("2020-01-01", periods=2)
COMMON = np.random.default_rng(0).normal(size=(4000, 1))
DRAWS = COMMON + [-3, -3.1, -5] + 0.1 * np.random.default_rng(1).normal(size=(4000, 3))
FIT = Provenance(4, origin=DATES[0], horizon=1).for_draws(4000)


def estimate(draws=DRAWS, provenance=FIT, labels=None, **others):
    return pr.Estimate.from_draws("MES", draws, provenance, labels or {"series": NAMES}, **others)


def flat(found):
    return found.draws.to_numpy().reshape(-1, *found.draws.shape[2:])


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 2 * x + 1,
        lambda x: np.float64(3) - x / 4,
        lambda x: 1 / (x - 10),
        lambda x: -(x**2),
        lambda x: x * x - x,
    ],
)
def test_a_formula_acts_on_the_value_and_within_each_draw(formula):
    found = formula(estimate())
    np.testing.assert_allclose(flat(found), formula(DRAWS))
    np.testing.assert_allclose(found.value, formula(DRAWS.mean(axis=0)))
    assert found.draws.sizes["chain"] == 4


def test_numbers_are_matched_by_name_on_either_side():
    sizes = pd.Series({"C": 3.0, "other": 9.0, "A": 1.0, "B": 2.0})
    for found in (estimate() * sizes, sizes * estimate(), estimate() * sizes.to_dict()):
        assert list(found.value.index) == NAMES
        np.testing.assert_allclose(flat(found), DRAWS * [1, 2, 3])
    np.testing.assert_allclose(flat(estimate()["A"] * sizes), DRAWS[:, :1] * sizes.to_numpy())


def test_a_path_takes_numbers_by_date_by_name_or_by_both():
    draws = np.stack([DRAWS, 2 * DRAWS], axis=1)
    path = estimate(draws, labels={"date": DATES, "series": NAMES})
    table = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], DATES, NAMES)
    np.testing.assert_allclose(flat(path * table.iloc[::-1, ::-1]), draws * table.to_numpy())
    np.testing.assert_allclose(flat(table["B"] * path), draws * [[2], [5]])
    np.testing.assert_allclose(flat(estimate() - path), DRAWS[:, None] - draws)
    np.testing.assert_allclose(flat(path.sum()), draws.sum(axis=2))
    np.testing.assert_allclose(flat(path["B"][DATES[1]]), 2 * DRAWS[:, 1])
    np.testing.assert_allclose(flat(path["2020-01-02"]), 2 * DRAWS)


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (lambda x: x * {"A": 1, "B": 2}, "Nothing is given for C"),
        (lambda x: x * pd.Series([1, 2, 3, 4], ["A", "A", "B", "C"]), "A is given twice"),
        (lambda x: x * [1, 2, 3], "not with list"),
        (lambda x: x * dict.fromkeys(NAMES, "much"), "text"),
        (lambda x: x["D"], "no figure for D"),
        (lambda x: x.sum(by={"A": "banks"}), "Nothing is given for B, C"),
        (lambda x: x[["A"]] + x[["B"]], "no series in common"),
        (lambda x: bool(x["A"] < 0), "a probability"),
        (lambda x: (2 * x).amount(1, "percent"), "figures that are returns"),
    ],
)
def test_what_cannot_be_computed_names_its_cause(wrong, cause):
    with pytest.raises(pr.InputError, match=cause):
        wrong(estimate(volatility=1.0))


def test_a_comparison_is_a_probability_that_respects_the_common_draws():
    found = estimate()["B"] < estimate()["A"]
    expected = stats.norm.cdf(0.1 / np.sqrt(0.02))
    assert found.value == pytest.approx(expected, abs=4 * np.sqrt(0.25 / 4000))
    assert not found.notes
    assert "interval" not in repr(found)
    np.testing.assert_allclose((estimate() >= -4).value, (DRAWS >= -4).mean(axis=0))


def test_estimates_of_different_fits_are_independent_and_say_so():
    other = estimate(provenance=Provenance(4, ("R-hat is 1.2.",), DATES[0], 1))
    difference = estimate()["A"] - other["A"]
    assert flat(difference).std() == pytest.approx(np.sqrt(2.02), rel=4 / np.sqrt(8000))
    assert "taken as independent" in difference.notes[0]
    assert not difference.converged


def test_estimates_of_fewer_draws_pair_with_the_same_draws():
    assert not flat(estimate() - estimate(DRAWS[::20])).any()
    both = estimate(DRAWS[::4]) - estimate(DRAWS[::10])
    assert flat(both).shape == (200, 3)
    assert not flat(both).any()
    with pytest.raises(pr.InputError, match="share only"):
        estimate(DRAWS[:401]) - estimate(DRAWS[:97])


def test_sums_by_group_skip_a_firm_without_a_figure():
    sectors = {"A": "banks", "B": "insurers", "C": "banks"}
    found = estimate().sum(by=sectors)
    np.testing.assert_allclose(flat(found), DRAWS @ [[1, 0], [0, 1], [1, 0]])
    assert found.ranks().loc["banks", 1] > 0.99
    gap = estimate(DRAWS * [np.nan, np.nan, 1]).sum(by=sectors)
    np.testing.assert_allclose(gap.value, [DRAWS[:, 2].mean(), np.nan])
    assert "A, B has no figure" in gap.notes[0]


def test_the_riskiest_stays_first_when_the_sign_turns():
    for turned in (-estimate(), estimate() * dict.fromkeys(NAMES, -2), 1 - estimate()):
        assert turned.ranks().loc["C", 1] == 1


def test_a_label_that_one_figure_lacks_is_left_out_with_a_note():
    found = estimate() / estimate()[["C", "A"]]
    assert found.value.to_dict() == {"A": 1, "C": 1}
    assert "has B, which is left out" in found.notes[0]


@pytest.mark.parametrize("mixed", [False, True])
def test_the_measures_of_one_fit_pair_under_any_thinning(sp500, tmp_path, mixed):
    model = pr.Ensemble({"a": pr.GJR(), "b": pr.GJR(errors="skewt")}) if mixed else pr.GJR()
    with pytest.warns(pr.ConvergenceWarning):
        fit = pr.fit(model, sp500.iloc[-500:], draws=100, chains=2, seed=1)
    fit.save(tmp_path / "fit.nc")
    var = pr.value_at_risk(fit.forecast())
    for forecast in (fit.forecast(draws=70), pr.load(tmp_path / "fit.nc").forecast().thin(50)):
        difference = var - pr.value_at_risk(forecast)
        assert not difference.notes
        assert np.abs(flat(difference)).max() < 1e-9
