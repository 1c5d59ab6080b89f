"""Test anyone's forecasts."""

import warnings
from numbers import Real
from typing import Any

import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import (
    as_table,
    check_alpha,
    check_count,
    format_date,
    is_labelled,
    refuse_prices,
)
from .capital import VAR_ALPHA
from .tails import Tail, as_lower, tail_sign
from .verdicts import Row, var_verdicts, was_run

_SURELY_A_LOSS = 0.25  # up to this alpha, a VaR that is mostly positive has the wrong sign
_OTHER_UNITS = 30  # a ten-day ES is about three one-day VaRs
_FEWEST_TO_JUDGE = 100  # returns, to tell whether they overlap


def evaluate(
    returns: Any,
    var: Any = None,
    alpha: float | None = None,
    es: Any = None,
    *,
    volatility: Any = None,
    seed: int = 0,
    tail: Tail | None = None,
    horizon: int | None = None,
    two_sided: bool = False,
) -> pd.DataFrame:
    """Test forecasts of the value at risk against the returns that followed.

    Parameters
    ----------
    returns
        A Series or an array; a day with NaN is left out. Or a `Backtest`, for its `tests`.
    var
        The forecast for each of those days, made the day before, or one number for all. It is a
        return, so a loss is negative.
    alpha
        The tail probability of the forecasts, by default 0.01.
    es
        The expected shortfall at the same alpha, for McNeil and Frey's test.
    volatility
        The forecast standard deviation, by which that test scales. By default it scales by the ES.
    seed
        For the p-values that are simulated.
    tail
        "lower" by default. Under "upper" the VaR and the ES are gains, and a breach lies above.
    horizon
        The days that each return and each forecast span, by default 1. There is still a row for
        every day, dated by the first of those it spans, and the tests allow for the overlap.
    two_sided
        Whether to add the row `mcneil_frey_two_sided`, which also rejects an ES that is too deep.
        It needs a horizon of 1.

    Returns
    -------
    pandas.DataFrame
        The rows `kupiec`, `independence`, `conditional_coverage`, `dynamic_quantile`,
        `mcneil_frey` and `traffic_light`, with a `statistic`, a `pvalue` and a `verdict` at the
        5% level. A small p-value rejects the forecasts. Where there is too little to test, the
        verdict begins "not tested" and the table prints NaN. It holds a statistic of 0 and a
        p-value of 1 there, so that a comparison with a level finds no rejection.

    Raises
    ------
    InputError
        For a VaR with the wrong sign, an ES above it, or dates that do not line up.

    Warns
    -----
    DataWarning
        If forecasts are missing after the first. The traffic light counts those days as breaches,
        and the other tests leave them out.

    Examples
    --------
    >>> returns = np.where(np.arange(1000) % 50 == 0, -3.0, 0.5)  # 20 breaches, where 10 are due
    >>> pr.evaluate(returns, -2.0, alpha=0.01)["pvalue"].round(4)["kupiec"]
    np.float64(0.0051)
    """
    if hasattr(type(returns), "tests"):
        if not (var is None and es is None and volatility is None):
            raise InputError("A Backtest has its own forecasts. Pass only it, and alpha=...")
        for name, given in (("tail", tail), ("horizon", horizon)):
            if given is not None and given != (own := getattr(returns, name)):
                raise InputError(f"This Backtest has {name}={own!r}. Run another for {given!r}.")
        return returns.tests(alpha, seed=seed, two_sided=two_sided)
    if var is None:
        raise InputError("evaluate needs the forecasts: evaluate(returns, var, alpha).")
    alpha = VAR_ALPHA if alpha is None else check_alpha(alpha)
    horizon = 1 if horizon is None else check_count("horizon", horizon, 1)
    tail = "lower" if tail is None else tail
    table = lined_up(returns, alpha, tail, horizon, var=var, es=es, volatility=volatility)
    table = table[table["var"].notna().cummax()]  # a rolling forecast needs some days to start
    missing = table.index[table["var"].isna() & table["return"].notna()]
    if len(missing):
        warnings.warn(
            f"var is missing on {len(missing)} days, first on {format_date(missing[0])}. The "
            "traffic light counts them as breaches, and the other tests leave them out.",
            DataWarning,
            stacklevel=2,
        )
    return tabulate(var_verdicts(table, alpha, seed, horizon, two_sided))


class Tests(pd.DataFrame):  # type: ignore[misc]
    """A table of tests, which prints no statistic or p-value for a test that was not run."""

    @property
    def _constructor(self) -> "type[Tests]":
        return Tests

    def _as_printed(self) -> Any:
        table = pd.DataFrame(self, copy=True)
        if list(table.columns).count("verdict") == 1:
            skipped = [not was_run(str(verdict)) for verdict in table["verdict"]]
            table.loc[skipped, table.columns.isin(["statistic", "pvalue"])] = float("nan")
        return table

    def __repr__(self) -> str:
        return repr(self._as_printed())

    def _repr_html_(self) -> str | None:
        return self._as_printed()._repr_html_()


def tabulate(rows: dict[str, Row]) -> pd.DataFrame:
    """Put the results of tests in a table, with a row for each."""
    index = pd.Index(list(rows), name="test")
    return Tests(list(rows.values()), index, ["statistic", "pvalue", "verdict"])


def lined_up(
    returns: Any, alpha: float, tail: Tail, horizon: int, **forecasts: Any
) -> pd.DataFrame:
    """Check returns and their `var`, `es` and `volatility`, and tabulate them as a lower tail."""
    given = {"returns": returns} | {k: v for k, v in forecasts.items() if v is not None}
    columns = {
        k: _column(v, k) for k, v in given.items() if k == "returns" or not isinstance(v, Real)
    }
    refuse_prices("returns", columns["returns"].iloc[::horizon].dropna().to_numpy())
    _check_overlap(columns["returns"], horizon)
    dated = [name for name in columns if is_labelled(given[name], columns[name])]
    for name in dated[1:]:
        _check_dates(dated[0], columns[dated[0]].index, name, columns[name].index)
    dates = columns[dated[0] if dated else "returns"].index
    table = pd.DataFrame(index=dates)
    for name, value in given.items():
        values = columns[name] if name in columns else _column([value] * len(dates), name)
        if len(values) != len(dates):
            lengths = ", ".join(f"{name} {len(column)}" for name, column in columns.items())
            raise InputError(f"The lengths differ ({lengths}). Give a forecast for each return.")
        table["return" if name == "returns" else name] = values.to_numpy()
    table = as_lower(table, tail)
    _check_signs(table, alpha, tail)
    return table


def _check_overlap(returns: pd.Series, horizon: int) -> None:
    """Check that returns overlap: neighbouring sums have a correlation of 1 - 1 / horizon."""
    if horizon == 1 or returns.count() < _FEWEST_TO_JUDGE or returns.nunique() < 3:
        return
    if returns.autocorr() < (1 - 1 / horizon) / 2:
        warnings.warn(
            f"The returns do not look like overlapping sums of {horizon} days. If they are daily, "
            f"pass returns.rolling({horizon}).sum().shift({1 - horizon}). If they lie {horizon} "
            "days apart, leave horizon out.",
            DataWarning,
            stacklevel=4,
        )


def ten_day_shortfall(es: Any, var: pd.Series) -> pd.Series:
    """Check an ES of ten days against the VaR of one, and give it the same dates."""
    column = _column(es, "es")
    if not is_labelled(es, column) and len(column) == len(var):
        column.index = var.index
    elif not is_labelled(es, column) or not column.index.isin(var.index).all():
        raise InputError("es must be dated by days that the backtest forecasts, and no others.")
    column = column.reindex(var.index)
    if not 1 < (column / var).median() < _OTHER_UNITS:
        raise InputError(
            "es must be a return in the units of the backtest, a few times the one-day VaR, and "
            f"is {(column / var).median():.3g} times it. Check its sign, units and horizon."
        )
    return column


def _column(values: Any, name: str) -> pd.Series:
    if hasattr(type(values), "interval"):
        raise InputError(f"{name} must be numbers by date. Of an Estimate, pass its `value`.")
    table = as_table(values, name)
    if table.shape[1] > 1:
        raise InputError(f"{name} has {table.shape[1]} columns. Choose one.")
    return table.iloc[:, 0]


def _check_dates(first: str, dates: pd.Index, second: str, others: pd.Index) -> None:
    if dates.equals(others):
        return
    own = set(dates)
    other = set(others)
    strays = [(date, first, second) for date in dates if date not in other]
    strays += [(date, second, first) for date in others if date not in own]
    for date, has, lacks in strays[:1]:
        raise InputError(
            f"The dates of {first} and {second} do not line up: {format_date(date)} is in the "
            f"index of {has} and not of {lacks}, as are {len(strays) - 1} more in one or the "
            "other. Date each forecast by the day that it is for, and pass the same days of both, "
            "as returns.loc[var.index]."
        )


def _check_signs(table: pd.DataFrame, alpha: float, tail: Tail) -> None:
    lower = tail_sign(tail) > 0
    for name in ("var", "es"):
        if name in table and alpha <= _SURELY_A_LOSS and (table[name].dropna() > 0).mean() > 0.5:
            raise InputError(
                f"{name} is mostly positive, so it has the wrong sign: here it is a return, and a "
                f'loss is negative. Pass -{name}, or tail="upper" if it is of that tail.'
                if lower
                else f'{name} is mostly negative, so it has the wrong sign for tail="upper": there '
                f"it is a gain, and positive. Pass -{name}, or leave tail out."
            )
    if "es" in table and (above := table["es"] > table["var"] + 1e-9 * table["var"].abs()).any():
        found, due = ("above", "below") if lower else ("below", "above")
        raise InputError(
            f"es is {found} var on {format_date(above.idxmax())}, but it is the mean return {due} "
            "the VaR. Check that they are not swapped, and that both are at the same alpha."
        )
    if "volatility" in table and (flat := table["volatility"] <= 0).any():
        raise InputError(
            f"volatility must be positive, and is not on {format_date(flat.idxmax())}."
        )
