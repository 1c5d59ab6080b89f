"""Each institution's share of the risk that all of them together bring to the system."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import Units, check_alpha, check_choice, check_count
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Groups
from ..institutions import Institutions, NothingToMeasure, check_number
from .games import CovarGame, Game, ShortfallGame

MOST_EXACT = 12
MOST_INSTITUTIONS = 40
_PERMUTATIONS = 480
_FEWEST_CIRCLES = 4
_MOST_WORTHS = 50_000_000  # coalitions × draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Shapley(Estimate):
    """An `Estimate` of Shapley values, with the coalitions' worths behind them.

    Attributes
    ----------
    coalitions
        The worth of each coalition that was evaluated, as an `Estimate` labelled "A + B".
    worths
        Their posterior means by frozenset of names, as `shapley_values` takes them.
    monte_carlo_error
        The standard error that sampling permutations adds to each value; 0 where all coalitions
        were evaluated. It is not included in the credible interval or in `mcse`.

    Examples
    --------
    >>> cov = pd.DataFrame({"market": [4, 3, 1], "A": [3, 9, 2], "B": [1, 2, 4]})
    >>> pr.shapley(pr.Forecast.elliptical(cov), "market").coalitions.value.round(1).to_dict()
    {'A': -2.0, 'B': -1.0, 'A + B': -2.4}
    """

    coalitions: Estimate
    worths: dict[frozenset[str], float]
    monte_carlo_error: pd.Series

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate like any `Estimate`, with `monte_carlo_error` where there is one."""
        frame = super().to_frame(prob)
        error = self.monte_carlo_error
        return frame.assign(monte_carlo_error=error) if (error > 0).any() else frame


def _all_coalitions(n: int) -> tuple[Groups, Floats]:
    """Every coalition but the empty one, and the weight of its worth in each player's value."""
    groups = [group for size in range(1, n + 1) for group in combinations(range(n), size)]
    weights = np.zeros((len(groups), n))
    for row, group in zip(weights, groups, strict=True):
        if len(group) < n:
            row[:] = -1 / (n * math.comb(n - 1, len(group)))
        row[list(group)] = 1 / (n * math.comb(n - 1, len(group) - 1))
    return groups, weights


def _sampled_coalitions(n: int, circles: int, seed: int) -> tuple[Groups, list[tuple[Any, Any]]]:
    """The coalitions of the sampled permutations, and for each circle its rows and weights.

    The players are seated round a circle at random. Starting at each seat and going either way
    gives 2n orders in antithetic pairs, in which every player comes at every position twice. Their
    coalitions are the arcs of the circle, which the two directions share.
    """
    rng = np.random.default_rng(seed)
    rows = dict[tuple[int, ...], int]()
    parts = []
    for _ in range(circles):
        seats = np.tile(rng.permutation(n), 3).tolist()
        arcs = list[int]()
        weights = np.zeros((n * n, n))
        for start in range(n, 2 * n):
            for end in range(start + 1, start + n + 1):
                row = weights[len(arcs)]
                np.add.at(row, [seats[start], seats[end - 1]], 1)  # the arc's two ends
                if end - start < n:
                    np.add.at(row, [seats[start - 1], seats[end]], -1)  # its two neighbours
                arcs.append(rows.setdefault(tuple(sorted(seats[start:end])), len(rows)))
        parts.append((arcs, weights / (2 * n)))
    return list(rows), parts


def _players(game: Game, groups: Any) -> tuple[Game, dict[str, tuple[int, ...]]]:
    """The game without institutions that have no group, and each player's trading members."""
    firms = game.firms
    if groups is None:
        return game, {name: (i,) for i, name in enumerate(firms.trading)}
    if not isinstance(groups, Mapping | pd.Series) or not all(
        np.isscalar(group) or pd.isna(group) is True for _, group in groups.items()
    ):
        example = {firms.names[0]: "banks"}
        raise InputError(f"groups must give each institution's group by name, as {example}.")
    if len({str(name) for name, _ in groups.items()}) < len(groups):
        raise InputError("groups names an institution twice.")
    group_of = {str(name): str(group) for name, group in groups.items() if not pd.isna(group)}
    lacking = {name: "has no group" for name in firms.names if name not in group_of}
    firms = replace(firms, absent=lacking | firms.absent)
    if not firms.trading:
        raise NothingToMeasure(f"No institution that is trading has a group. {firms.notes[0]}")
    players: dict[str, tuple[int, ...]] = {}
    for i, name in enumerate(firms.trading):
        players[group_of[name]] = (*players.get(group_of[name], ()), i)
    return replace(game, firms=firms), players


def shapley(
    forecast: Forecast,
    system: Any = None,
    alpha: float = 0.05,
    of: Literal["delta", "level", "es"] = "delta",
    *,
    institutions: Any = None,
    groups: Any = None,
    draws: int | None = None,
    permutations: int | None = None,
    seed: int = 0,
    normal_width: float = 1.0,
    sizes: Any = None,
    units: Units = "decimal",
    log: bool = True,
) -> Shapley:
    """Share the risk of all the institutions together among them, by the Shapley value.

    In every draw, the values sum to the worth of the coalition of all the institutions.

    Parameters
    ----------
    forecast, system, alpha, institutions
        As for `covar`. There may be 40 institutions at most. ``of="es"`` needs no system.
    groups
        Each institution's group, such as its sector, as a dict or a Series by name. The groups are
        then the players, and there may be 40 of them, of any size. A coalition holds all their
        members. An institution without a group is left out.
    of
        What a coalition is worth. "es" is the expected shortfall of its members' summed losses, in
        money and positive for a loss. "level" is its Multi-CoVaR in distress, and "delta" is that
        minus its Multi-CoVaR in the normal state. These two ignore size, and favour the
        institution that is most independent of the rest.
    draws
        How many posterior draws to use. By default 1000, and 200 beyond six institutions. For
        "es", 200 and 100.
    permutations
        How many orders to sample, rounded up to a multiple of twice the institutions. By default
        the values are exact up to twelve institutions, and about 480 orders are sampled beyond.
    seed
        The seed for sampling the orders, and the paths of "es".
    normal_width
        As for `multi_covar`.
    sizes
        For "es": each institution's market value, by name. Of a table by date, the last figures up
        to the forecast's origin are read. An institution without one is left out.
    units, log
        For "es": whether the returns are "decimal" or "percent", and whether they are log returns.

    Examples
    --------
    >>> cov = pd.DataFrame({"market": [4, 3, 1], "A": [3, 9, 2], "B": [1, 2, 4]})
    >>> forecast = pr.Forecast.elliptical(cov)
    >>> pr.shapley(forecast, "market").value.round(1).to_dict()
    {'A': -1.7, 'B': -0.7}
    >>> sizes = {"A": 100, "B": 300}
    >>> pr.shapley(forecast, of="es", sizes=sizes, units="percent").value.round().to_dict()
    {'market': nan, 'A': 5.0, 'B': 11.0}
    >>> pr.shapley(forecast, "market", groups={"A": "banks", "B": "banks"}).value.round(1).to_dict()
    {'banks': -2.4}
    """
    alpha = check_alpha(alpha)
    seed = check_count("seed", seed, 0)
    check_choice("of", of, ("delta", "level", "es"))
    game: Game
    if of == "es":
        game = ShortfallGame.of(forecast, system, institutions, alpha, sizes, units, log, seed)
    elif sizes is not None:
        raise InputError(f'sizes are for of="es". Multi-CoVaR (of={of!r}) ignores size.')
    elif system is None:
        raise InputError('Multi-CoVaR is of a system. Name it, or use of="es" with sizes.')
    else:
        beside = Institutions.of("The Shapley value", forecast, system, institutions, None)
        game = CovarGame.of(beside, alpha, of == "delta", normal_width)
    game, players = _players(game, groups)
    n = len(players)
    if n > MOST_INSTITUTIONS:
        cure = "Choose some with institutions=, such as the largest by ΔCoVaR, or give groups=."
        raise InputError(
            f"The Shapley value takes {MOST_INSTITUTIONS} "
            f"{'institutions' if groups is None else 'groups'} at most, not {n}. "
            f"{cure if groups is None else 'Merge some.'}"
        )
    game = game.thin(draws)
    firms = game.firms
    law = firms.law
    exact = permutations is None and n <= MOST_EXACT
    wanted = _PERMUTATIONS if permutations is None else permutations
    wanted = check_count("permutations", wanted, 2, 20_000)
    circles = max(_FEWEST_CIRCLES, math.ceil(wanted / (2 * n)))
    if min(2**n, 2**n if exact else circles * n * n) * law.size > _MOST_WORTHS:
        raise InputError(
            f"Coalitions × draws may be {_MOST_WORTHS:,} at most. Lower draws or permutations."
        )
    if exact:
        coalitions, weights = _all_coalitions(n)
        parts: list[tuple[Any, Any]] = [(slice(None), weights)]
    else:
        coalitions, parts = _sampled_coalitions(n, circles, seed)

    def shares(table: Floats) -> Floats:
        """The values by circle, draw and institution."""
        return np.array([table[:, rows] @ weights for rows, weights in parts])

    table, notes = game.worths(
        list(players.values()), coalitions, lambda table: shares(table).mean(axis=0)
    )
    each = shares(table)
    error = np.zeros(n)
    if not exact:
        error = each.mean(axis=1).std(axis=0, ddof=1) / math.sqrt(circles)
        sampled = "The orders of the institutions are sampled: see shapley's monte_carlo_error."
        notes.insert(0, sampled)

    worth = game.name
    name = f"Shapley value of the {worth}"
    estimate = firms.estimate(
        name,
        each.mean(axis=0),
        *notes,
        is_return=game.is_return,
        groups=None if groups is None else list(players),
    )
    names = list(players)
    named = [[names[i] for i in coalition] for coalition in coalitions]
    labels = {"coalition": [" + ".join(coalition) for coalition in named]}
    return Shapley(
        **vars(replace(estimate, volatility=None)),  # a share is not a return, so no amount()
        coalitions=Estimate.from_draws(
            worth,
            table,
            estimate.provenance,
            labels,
            notes=firms.notes,
            rises_with_risk=not game.is_return,
        ),
        worths=dict(zip(map(frozenset, named), table.mean(axis=0).tolist(), strict=True)),
        monte_carlo_error=pd.Series(error, names).reindex(estimate.value.index),
    )


def shapley_values(worths: Mapping[Any, float] | pd.Series) -> pd.Series:
    """Each player's Shapley value, from the worth of every coalition.

    `worths` maps each coalition (a frozenset or tuple of players, or one player) to its worth. The
    empty coalition is worth 0 and may be left out. The values sum to the worth of all the players.

    References
    ----------
    Shapley (1953). A value for n-person games. Contributions to the Theory of Games II.

    Examples
    --------
    >>> pr.shapley_values({"A": 1, "B": 2, ("A", "B"): 5}).to_dict()
    {'A': 2.0, 'B': 3.0}
    """
    if not isinstance(worths, Mapping | pd.Series):
        raise InputError("worths must map each coalition, a frozenset of names, to a number.")
    table: dict[frozenset[Hashable], float] = {}
    players: dict[Hashable, None] = {}
    for key, worth in worths.items():
        several = isinstance(key, Collection) and not isinstance(key, str)
        members = sorted(key, key=str) if several else [key]
        if frozenset(members) in table:
            raise InputError(f"The coalition {members} is given twice.")
        table[frozenset(members)] = check_number(f"The worth of {members}", worth)
        players |= dict.fromkeys(members)
    if table.pop(frozenset(), 0) != 0:
        raise InputError("The empty coalition is worth 0. Subtract its worth from every other.")
    if not players:
        raise InputError("worths holds no coalition.")
    if len(table) < 2 ** len(players) - 1:
        every = (c for size in range(len(players)) for c in combinations(players, size + 1))
        lacking = next(list(c) for c in every if frozenset(c) not in table)
        raise InputError(
            f"worths has {len(table)} of the {2 ** len(players) - 1} coalitions of "
            f"{list(players)}. It lacks {lacking}, for one."
        )
    order = list(players)
    (groups, weights) = _all_coalitions(len(players))
    known = np.array([table[frozenset(order[i] for i in group)] for group in groups])
    return pd.Series(known @ weights, order, name="shapley")
