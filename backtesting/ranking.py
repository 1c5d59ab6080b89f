"""Rank backtests by their losses."""

import warnings
from collections.abc import Mapping
from typing import Any, cast, get_args

import numpy as np
import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.frames import as_pandas
from ..data.validation import Units, check_alpha, check_choice, check_count, format_date, unit_size
from ..models.work import Work
from . import losses, overlap, superiority
from .capital import VAR_ALPHA
from .coverage import Floats
from .evaluation import lined_up
from .overlap import Rows
from .result import Backtest
from .systemic_ranking import Measure, rank_systemic
from .systemic_result import SystemicBacktest
from .tails import Tail, as_lower
from .verdicts import LEVEL

_CONSISTENT = ("pinball", "fz0", "log_score")
_FEWEST_DAYS = 20
_CONFIDENCE_SET = 0.1
_UNCONVERGED = "; some refits failed or have not converged"
_AT_THE_VAR = "; its CoVaR is for a firm at its VaR, which is milder than the distress scored"


def rank(
    backtests: Mapping[str, Any],
    alpha: float | None = None,
    *,
    by: str | None = None,
    units: Units | None = None,
    seed: int = 0,
    benchmark: str | None = None,
    tail: Tail | None = None,
    horizon: int | None = None,
    firm: str | None = None,
) -> pd.DataFrame:
    """Rank forecasts of the same returns, on the days that they have in common.

    Parameters
    ----------
    backtests
        By name, a `Backtest`, or any table with the columns `return`, `var` and optionally `es`.
        Or else backtests of a system, all of them.
    alpha
        The tail probability. By default it is the backtests' only one, or else 0.01, and for
        a system 0.05.
    by
        The loss to rank by: "pinball", the default, "fz0", "log_score", "penalty", "lopez" or
        "blanco_ihle". The tests use that loss if it is one of the first three, and otherwise the
        pinball loss. Backtests of a system are ranked by "covar", the default, or by "mes".
    units
        "decimal" or "percent", which the penalty needs. By default the volatility decides.
    seed
        The seed of the bootstraps.
    benchmark
        The name of one of them. Diebold and Mariano's test is then against it and not against the
        best, and the verdicts say who beats it. Its `reality_check_pvalue` tests that none does.
    tail, horizon
        As for `evaluate`, of tables of your own. Backtests have theirs, which must all agree.
    firm
        For backtests of a system: one firm to rank on. By default all are pooled.

    Returns
    -------
    pandas.DataFrame
        A row for each model, the best first: its `rank`, the `days` and its `breaches`; the daily
        means of `pinball`, `fz0`, `log_score` (where higher is better), `lopez`, `blanco_ihle`
        and `blanco_ihle_benchmark`; the `penalty`, its `penalty_ratio`, `penalty_rank`,
        the sign test's `penalty_days` and `penalty_pvalue`, and its standardised form `penalty_z`
        with `penalty_z_pvalue`; `dm_statistic` and `dm_pvalue` against the best or the benchmark;
        `reality_check_pvalue`; `mcs_pvalue`, `in_mcs` at 90%; and a `verdict`. A small p-value
        counts against the model of its row, unless with a negative `dm_statistic`.

        For a system: the `rank`; the `days` and the `distress_days`; the mean `var_loss` of the VaR
        that defines distress, and the `loss` of the measure; Fissler and Hoga's `statistic` and
        `pvalue` against the first or the benchmark; the `var_pvalue` of the VaRs alone; and a
        `verdict`. Models whose VaR is clearly worse than the best come last.

    References
    ----------
    Diebold and Mariano (1995). Comparing predictive accuracy. Journal of Business & Economic
        Statistics.
    Fissler and Hoga (2024). Backtesting systemic risk forecasts using multi-objective
        elicitability. Journal of Business & Economic Statistics.
    Hansen, Lunde and Nason (2011). The model confidence set. Econometrica.
    Şener, Baronyan and Mengütürk (2012). Ranking the predictive performances of value-at-risk
        estimation methods. International Journal of Forecasting.
    White (2000). A reality check for data snooping. Econometrica.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"].tail(750)
    >>> runs = {f"EWMA {d}": pr.backtest(pr.EWMA(d), returns, window=250) for d in (0.8, 0.97)}
    >>> pr.rank(runs)["rank"].to_dict()
    {'EWMA 0.8': 1, 'EWMA 0.97': 2}
    """
    seed = check_count("seed", seed, 0)
    if not isinstance(backtests, Mapping) or not backtests:
        raise InputError(
            "rank takes a dict of backtests by name, as {'GJR': first, 'EWMA': second}."
        )
    if benchmark is not None:
        check_choice("benchmark", benchmark, list(backtests))
    if any(isinstance(each, SystemicBacktest) for each in backtests.values()):
        if units is not None or tail not in (None, "lower") or horizon not in (None, 1):
            raise InputError("units, tail and horizon are not for a system. Leave them out.")
        return _rank_systems(backtests, alpha, "covar" if by is None else by, benchmark, firm)
    if firm is not None or by in get_args(Measure):
        raise InputError(
            'firm, by="covar" and by="mes" are for backtests of a system: backtest(system=...).'
        )
    by = "pinball" if by is None else by
    check_choice("by", by, (*_CONSISTENT, "penalty", "lopez", "blanco_ihle"))
    tail = _agreed("tail", backtests, tail, "lower")
    horizon = check_count("horizon", _agreed("horizon", backtests, horizon, 1), 1)
    own = [each.level(alpha) for each in backtests.values() if isinstance(each, Backtest)]
    alpha = own[0] if own else VAR_ALPHA if alpha is None else check_alpha(alpha)
    named = {name: _table(name, each, alpha, tail, horizon) for name, each in backtests.items()}
    tables = _common_days(named, horizon)
    parts = overlap.subsamples(tables[0]["day"].to_numpy(), horizon)
    returns = tables[0]["return"].to_numpy()
    size = _unit_size(units, float(returns.std() / np.sqrt(horizon)))

    daily = [_daily_losses(table, alpha) for table in tables]
    penalties = [
        losses.mean_penalty(returns / size, t["var"].to_numpy() / size, alpha, parts)
        for t in tables
    ]
    result = pd.DataFrame([each.mean(skipna=False) for each in daily])
    result.insert(0, "days", len(returns))
    result.insert(1, "breaches", [np.sum(returns < table["var"]) for table in tables])
    result = result.join(_penalty_columns(penalties, parts)).set_axis(
        pd.Index(backtests, name="model")
    )
    if len(lacking := result.index[~np.isfinite(result[by])]):
        raise InputError(f"{lacking[0]!r} has no finite {by} to rank by. Use by='pinball'.")
    result.insert(0, "rank", result[by].rank(method="min").astype(int))
    result["log_score"] *= -1

    tested = by if by in _CONSISTENT else "pinball"
    against = None if benchmark is None else list(backtests).index(benchmark)
    by_day = np.column_stack([each[tested] for each in daily])
    with Work("Testing the models against each other"):
        result = result.assign(**_tests(by_day, against, horizon, seed))
    result["verdict"] = [
        _verdict(kept, penalty, tested, each)
        for kept, penalty, each in zip(result["in_mcs"], penalties, backtests.values(), strict=True)
    ]
    if benchmark is not None:
        result["verdict"] += [_against(benchmark, name, row) for name, row in result.iterrows()]
    result.attrs.update(alpha=alpha, by=by, units="percent" if size > 1 else "decimal")
    result.attrs.update(benchmark=benchmark, tail=tail, horizon=horizon)
    return result.sort_values("rank", kind="stable")


def _rank_systems(
    backtests: Mapping[str, Any],
    alpha: float | None,
    by: str,
    benchmark: str | None,
    firm: str | None,
) -> pd.DataFrame:
    check_choice("by", by, get_args(Measure))
    for name, each in backtests.items():
        if not isinstance(each, SystemicBacktest):
            raise InputError(f"{name!r} is not a backtest of a system, as the others are.")
    alpha = next(iter(backtests.values())).level(alpha)
    assert alpha is not None
    tables = {
        name: each.tables(alpha) if firm is None else {firm: each.table(firm, alpha)}
        for name, each in backtests.items()
    }
    result = rank_systemic(tables, alpha, cast(Measure, by), benchmark)
    for name, each in backtests.items():
        if each.distress == "at":
            result.loc[name, "verdict"] += _AT_THE_VAR
        if not each.converged:
            result.loc[name, "verdict"] += _UNCONVERGED
    result.attrs.update(alpha=alpha, by=by, benchmark=benchmark, firm=firm)
    return result


def _agreed(option: str, backtests: Mapping[str, Any], given: Any, default: Any) -> Any:
    """Find the tail or the horizon of the forecasts. All that state one must agree."""
    stated = {} if given is None else {"the call": given}
    for name, each in backtests.items():
        if isinstance(each, Backtest):
            stated[repr(name)] = getattr(each, option)
        elif isinstance(each, pd.DataFrame) and option in each.attrs:
            stated[repr(name)] = each.attrs[option]
    first, value = next(iter(stated.items()), ("", default))
    for name, other in stated.items():
        if other != value:
            raise InputError(
                f"{first} has {option}={value!r} and {name} has {option}={other!r}. Rank forecasts "
                f"of the same {option}."
            )
    return value


def _table(name: str, given: Any, alpha: float, tail: Tail, horizon: int) -> pd.DataFrame:
    given = as_pandas(given, name)
    if isinstance(given, Backtest):
        table = as_lower(given.table(alpha), tail).join(given.scores["log_score"])
    elif isinstance(given, pd.DataFrame) and {"return", "var"} <= set(given):
        table = lined_up(
            given["return"], alpha, tail, horizon, var=given["var"], es=given.get("es")
        )
    else:
        raise InputError(
            f"{name!r} must be a Backtest, or a DataFrame with the columns 'return' and 'var', "
            f"not {type(given).__name__}. Fits are ranked by compare."
        )
    table = table.reindex(columns=["return", "var", "es", "log_score"])
    table = table.assign(day=np.arange(len(table))).dropna(subset="return")
    if missing := (table["var"].isna() & table["var"].notna().cummax()).sum():
        message = f"{name!r} has no forecast on {missing} days, which are left out for all."
        warnings.warn(message, DataWarning, stacklevel=3)
    return table.dropna(subset="var")


def _common_days(tables: dict[str, pd.DataFrame], horizon: int) -> list[pd.DataFrame]:
    (first, reference), *_ = tables.items()
    shared = set.intersection(*(set(table.index) for table in tables.values()))
    if len(shared) < (needed := _FEWEST_DAYS * horizon):
        raise InputError(
            f"The backtests have {len(shared)} dates in common, and ranking needs {needed}. "
            "Run them over the same days."
        )
    dates = reference.index[[date in shared for date in reference.index]]
    returns = reference.loc[dates, "return"]
    for name, table in tables.items():
        differs = (table.loc[dates, "return"] - returns).abs() > 1e-5 * returns.abs().mean()
        if differs.any():
            raise InputError(
                f"{first!r} and {name!r} have different returns on "
                f"{format_date(differs.idxmax())}. Rank backtests of the same series or "
                "portfolio, in the same units."
            )
    return [table.loc[dates] for table in tables.values()]


def _unit_size(units: Units | None, volatility: float) -> float:
    if units is None:
        units = "percent" if volatility > 0.15 else "decimal"
        if 0.05 <= volatility <= 0.3:
            warnings.warn(
                f"Returns with a volatility of {volatility:.3g} may be decimal or in percent. The "
                f"penalty takes units={units!r}: give units to be sure.",
                DataWarning,
                stacklevel=3,
            )
    return unit_size(units, volatility)


def _daily_losses(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    returns, var, es = (table[name].to_numpy() for name in ("return", "var", "es"))
    return pd.DataFrame(
        {
            "pinball": losses.pinball(returns, var, alpha),
            "fz0": losses.fz0(returns, var, es, alpha),
            "log_score": -table["log_score"].to_numpy(),
            "lopez": losses.lopez(returns, var),
            "blanco_ihle": losses.blanco_ihle(returns, var),
            "blanco_ihle_benchmark": losses.blanco_ihle(returns, var, es),
        }
    )


def _penalty_columns(penalties: list[losses.Penalty], parts: list[Rows]) -> pd.DataFrame:
    totals = pd.Series([each.total for each in penalties])
    signs = superiority.sign_tests(np.column_stack([each.daily for each in penalties]), parts)
    return pd.DataFrame(
        {
            "penalty": totals,
            "penalty_ratio": totals / totals.sum() if totals.any() else 1 / len(totals),
            "penalty_rank": totals.rank(method="min").astype(int),
            **{f"penalty_{name}": column for name, column in signs._asdict().items()},
        }
    )


def _tests(daily: Floats, benchmark: int | None, horizon: int, seed: int) -> dict[str, Any]:
    other = daily[:, daily.mean(axis=0).argmin() if benchmark is None else benchmark]
    pairs = [superiority.diebold_mariano(loss, other, horizon) for loss in daily.T]
    leaving = superiority.confidence_set(daily, seed, horizon)
    return {
        "dm_statistic": [test.statistic for test in pairs],
        "dm_pvalue": [test.pvalue for test in pairs],
        "reality_check_pvalue": superiority.reality_check(daily, seed, horizon),
        "mcs_pvalue": leaving,
        "in_mcs": leaving > _CONFIDENCE_SET,
    }


def _verdict(kept: bool, penalty: losses.Penalty, tested: str, given: Any) -> str:
    words = f"{'among' if kept else 'worse than'} the best by {tested}"
    if penalty.clusters == 1:
        words += "; its breaches form one cluster, which the penalty does not see, however bad"
    if isinstance(given, Backtest) and not given.converged:
        words += _UNCONVERGED
    return words


def _against(benchmark: str, name: Any, row: pd.Series) -> str:
    """What the verdict adds where there is a benchmark."""
    if name == benchmark:
        beaten = "some model beats" if row["reality_check_pvalue"] < LEVEL else "none clearly beats"
        return f"; the benchmark, which {beaten} by the reality check"
    if row["dm_pvalue"] >= LEVEL:
        return f"; not told apart from {benchmark}"
    return f"; {'better' if row['dm_statistic'] < 0 else 'worse'} than {benchmark}"
