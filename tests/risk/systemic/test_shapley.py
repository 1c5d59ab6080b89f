from dataclasses import replace
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import posterisk as pr
from posterisk.inference.figures.estimate import Provenance
from posterisk.models.predictive.normal_mixture import NormalMixture

# Naseri, Jabal Ameli and Barkhordary (2020), tables 10 and 11. Coalitions are by size, then in
# the order of the banks.
BANKS = {"en": -0.00952, "pars": -0.01411, "mel": -0.01137, "sad": -0.00826, "tej": -0.00939}
WORTHS = """
-0.04306 -0.04975 -0.04409 -0.04064 -0.04102
-0.05239 -0.04868 -0.04712 -0.04629 -0.05746 -0.04839 -0.05238 -0.04790 -0.04973 -0.04637
-0.05709 -0.05331 -0.05314 -0.05132 -0.05325 -0.04742 -0.05444 -0.05557 -0.05364 -0.04881
-0.05323 -0.05472 -0.05425 -0.05343 -0.05584
-0.05265
"""


def coalitions(players):
    return [frozenset(c) for k in range(len(players)) for c in combinations(players, k + 1)]


def posterior(n, draws, seed=0):
    rng = np.random.default_rng(seed)
    loadings = np.linspace(0.85, 0.3, n + 1) + rng.uniform(-0.1, 0.1, (draws, n + 1))
    matrix = loadings[:, :, None] * loadings[:, None, :]
    matrix[:, range(n + 1), range(n + 1)] = 1
    nu = rng.uniform(4, 9, draws)
    names = ["SYS", *(f"F{i}" for i in range(n))]
    return pr.Forecast(NormalMixture.elliptical(np.zeros((draws, n + 1)), matrix, "t", nu), names)


def test_the_published_table_is_allocated_as_published():
    worths = dict(zip(coalitions(BANKS), map(float, WORTHS.split()), strict=True))
    assert pr.shapley_values(worths).to_dict() == pytest.approx(BANKS, abs=1e-5)


@st.composite
def games(draw):
    players = "abcde"[: draw(st.integers(2, 5))]
    return players, *(
        {c: draw(st.floats(-100, 100)) for c in coalitions(players)} for _ in range(2)
    )


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(games())
def test_the_axioms_hold(game):
    players, v, w = game
    values = pr.shapley_values(v)
    assert values.sum() == pytest.approx(v[frozenset(players)], abs=1e-9)

    both = pr.shapley_values({c: v[c] + 2 * w[c] for c in v})
    assert list(both) == pytest.approx(list(values + 2 * pr.shapley_values(w)), abs=1e-9)

    with_null = pr.shapley_values({c: v.get(c - {"z"}, 0) for c in coalitions(players + "z")})
    assert with_null.to_dict() == pytest.approx(values.to_dict() | {"z": 0}, abs=1e-9)

    swap = {"a": "b", "b": "a"}
    alike = pr.shapley_values({c: v[c] + v[frozenset(swap.get(p, p) for p in c)] for c in v})
    assert alike["a"] == pytest.approx(alike["b"], abs=1e-9)

    orders = list(permutations(players))
    before = [frozenset(order[: order.index("a")]) for order in orders]
    gains = [v[c | {"a"}] - v.get(c, 0) for c in before]
    assert values["a"] == pytest.approx(np.mean(gains), abs=1e-9)


def test_coalitions_may_be_tuples_or_lone_names():
    assert pr.shapley_values({(): 0, "x": 1, ("y",): 3, ("y", "x"): 6}).to_dict() == {
        "x": 2,
        "y": 4,
    }


@pytest.mark.parametrize(
    ("worths", "message"),
    [
        ({"a": 1, ("a", "b"): 2}, r"lacks \['b'\]"),
        ({tuple(range(60)): 1}, "lacks"),
        ({"a": 1, ("a",): 2}, "twice"),
        ({"a": np.nan}, "finite"),
        ({(): 1, "a": 2}, "empty coalition"),
        ({}, "no coalition"),
        ([1, 2], "must map"),
    ],
)
def test_a_bad_table_is_refused(worths, message):
    with pytest.raises(pr.InputError, match=message):
        pr.shapley_values(worths)


@pytest.mark.parametrize(("n", "orders"), [(4, None), (5, 40), (13, 2)])
def test_the_parts_sum_to_the_whole_in_every_draw(n, orders, monkeypatch):
    monkeypatch.setattr("posterisk.models.predictive.boxes._POINTS_IN_ALL", 1)  # for speed
    forecast = posterior(n, 8)
    distress, calm = (
        pr.multi_covar(forecast, "SYS", forecast.names[:0:-1], state=state).draws.to_numpy()
        for state in ("distress", "normal")
    )
    for of, whole in [("level", distress), ("delta", distress - calm)]:
        parts = pr.shapley(forecast, "SYS", of=of, permutations=orders)
        assert parts.draws.sum("series").to_numpy() == pytest.approx(whole, rel=1e-12)


def test_the_table_of_worths_gives_the_values_again():
    forecast = posterior(3, 128)
    result = pr.shapley(forecast, "SYS", of="level")
    pd.testing.assert_series_equal(
        pr.shapley_values(result.worths), result.value, check_names=False
    )
    pair = pr.multi_covar(forecast, "SYS", ["F0", "F2"]).to_frame().iloc[0]
    assert list(result.coalitions.to_frame().loc["F0 + F2"]) == pytest.approx(list(pair))
    assert not result.monte_carlo_error.any()
    assert result.ranks()[1].idxmax() == "F0"


def test_the_monte_carlo_error_is_honest_and_apart():
    forecast = posterior(6, 1)
    exact = pr.shapley(forecast, "SYS", of="level")
    table = np.array(list(exact.worths.values()))
    rows = {frozenset(forecast.position(n) for n in c): i for i, c in enumerate(exact.worths)}

    class Known(pr.JointLaw):
        size = 2
        dimension = 7
        sample = logpdf = None

        def system_quantiles(self, system, groups, condition):
            return np.tile(table[[rows[frozenset(group)] for group in groups]], (2, 1))

        def variance(self):
            return np.ones((2, 7))

    known = replace(forecast, law=Known())
    runs = [pr.shapley(known, "SYS", of="level", permutations=240, seed=s) for s in range(60)]
    scores = np.array([(run.value - exact.value) / run.monte_carlo_error for run in runs])
    assert 0.85 < np.sqrt(np.mean(scores**2)) < 1.3  # a t law with 19 degrees of freedom: 1.06
    frame = runs[0].to_frame()
    assert (frame["monte_carlo_error"] > 0).all()
    assert frame["lower"].equals(frame["upper"])


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(pr.InputError, match="40 institutions at most"):
        pr.shapley(posterior(41, 1), "SYS")
    with pytest.raises(pr.InputError, match="Lower draws"):
        pr.shapley(posterior(20, 300), "SYS", permutations=20_000, draws=300)


def test_the_joint_ranking_compares_measures_draw_by_draw():
    def estimate(draws, names, **options):
        return pr.Estimate.from_draws(
            "", np.array(draws), Provenance(), {"series": names}, **options
        )

    covar = estimate([[-3, -2, -1, np.nan], [-3, -1, -2.1, np.nan]], list("abcd"))
    srisk = estimate(
        [[1, 5, 9, 0], [1, 5, 9, 0], [7, 1, 4, 0], [7, 1, 4, 0.0]],
        list("cbad"),
        rises_with_risk=True,
    )
    table = pr.joint_ranking({"CoVaR": covar, "SRISK": srisk}, top=2)
    assert table["probability"].iloc[:3].to_dict() == {"a": 1, "b": 0.5, "c": 0.5}
    assert table["CoVaR"].iloc[:3].to_dict() == {"a": 1, "c": 2, "b": 3}
    assert table["in_top"].to_dict() == {"a": True, "c": True, "b": False, "d": False}
    assert table.loc["d", ["CoVaR", "probability"]].isna().all()
    with pytest.raises(pr.InputError, match="one figure for each institution"):
        pr.joint_ranking({"VaR": pr.value_at_risk(posterior(1, 2).series("SYS"))})


COVARIANCE = pd.DataFrame([[4, 3, 1], [3, 9, 2], [1, 2, 4]], list("ABC"), list("ABC")) / 10_000
SIZES = pd.Series({"A": 100.0, "B": 50.0, "C": 300.0})


def test_the_shares_of_a_normal_shortfall_match_the_closed_form():
    found = pr.shapley(pr.Forecast.elliptical(COVARIANCE), of="es", sizes=SIZES, log=False)
    factor = stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    worths = {}
    for group in map(sorted, found.worths):
        variance = SIZES[group] @ COVARIANCE.loc[group, group] @ SIZES[group]
        worths[frozenset(group)] = factor * np.sqrt(variance)
    # On 500,000 paths, the standard error of an ES at 5% is 0.17% of it.
    assert found.worths == pytest.approx(worths, rel=0.007)
    total = worths[frozenset("ABC")]
    np.testing.assert_allclose(found.value, pr.shapley_values(worths), atol=0.007 * total)
    assert found.value.sum() == pytest.approx(found.worths[frozenset("ABC")])
    assert found.ranks().loc["C", 1] == 1


def test_log_returns_are_revalued_in_any_units():
    month = pr.Forecast.elliptical(22 * 10_000 * COVARIANCE)
    found = pr.shapley(month, "A", of="es", sizes=SIZES, institutions="B", units="percent")
    sd = np.sqrt(22 * COVARIANCE.at["B", "B"])
    kept = np.exp(sd**2 / 2) * stats.norm.cdf(stats.norm.ppf(0.05) - sd) / 0.05
    assert found.value["B"] == pytest.approx(SIZES["B"] * (1 - kept), rel=0.007)


def test_sizes_are_those_known_at_the_origin():
    day = pr.Forecast.elliptical(COVARIANCE)
    day = replace(day, provenance=replace(day.provenance, origin=pd.Timestamp("2008-09-12")))
    table = pd.DataFrame([SIZES, 9 * SIZES], pd.to_datetime(["2008-06-30", "2008-09-30"]))
    found = pr.shapley(day, of="es", sizes=table[["A", "B"]])
    same = pr.shapley(day, "C", of="es", sizes=SIZES)
    np.testing.assert_allclose(found.value, [*same.value, np.nan])
    assert found.notes == ("C is left out: it has no size.", "The size is as of 2008-06-30.")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"of": "es"}, "needs sizes"),
        ({"of": "es", "sizes": -SIZES}, "negative"),
        ({"of": "es", "sizes": {"D": 1}}, "series in size"),
        ({"system": "A", "sizes": SIZES}, "ignores size"),
        ({}, "Name it"),
    ],
)
def test_a_game_that_lacks_its_input_says_so(options, cause):
    with pytest.raises(pr.InputError, match=cause):
        pr.shapley(pr.Forecast.elliptical(COVARIANCE), **options)


@pytest.mark.parametrize("of", ["delta", "level", "es"])
def test_groups_are_players_whose_coalitions_hold_all_their_members(of):
    forecast = posterior(5, 2)
    sectors = pd.Series({"F0": "banks", "F1": "brokers", "F2": "banks", "F3": "insurers", "X": "x"})
    options = {"sizes": dict.fromkeys(forecast.names, 10), "units": "percent"} if of == "es" else {}
    found = pr.shapley(forecast, "SYS", of=of, groups=sectors, **options)
    each = pr.shapley(forecast, "SYS", of=of, institutions=sectors.index[:4], **options).worths
    worths = {
        coalition: each[frozenset(sectors.index[sectors.isin(coalition)])]
        for coalition in coalitions(["banks", "brokers", "insurers"])
    }
    assert found.value.to_dict() == pytest.approx(pr.shapley_values(worths).to_dict(), rel=1e-4)
    assert "F4 is left out: it has no group." in found.notes
    assert found.coalitions.value.index[-1] == "banks + brokers + insurers"


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["F0", "F1"], "each institution's group by name"),
        ({"banks": ["F0", "F1"]}, "each institution's group by name"),
        (pd.Series(["a", "b"], ["F0", "F0"]), "twice"),
        ({"f0": "banks", "F1": None}, "No institution that is trading has a group"),
    ],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(pr.InputError, match=message):
        pr.shapley(posterior(2, 1), "SYS", groups=groups)
