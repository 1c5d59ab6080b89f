"""How strongly series move together: Kendall's tau, and dependence in the tails."""

from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_choice
from ..inference.figures.estimate import Estimate
from ..inference.forecasting.forecast import Forecast
from ..models.predictive.base import TAIL_LEVEL, PairMeasure
from ..models.predictive.paths import counting_tails
from ..models.work import Work, counted
from .noise import simulation_notes
from .tail import Tail, check_forecast

Subject: TypeAlias = Literal["returns", "shocks"]


def _by_pair(
    name: str,
    measure: PairMeasure,
    forecast: Forecast,
    named: tuple[Any, Any],
    of: Subject,
) -> Estimate:
    check_choice("of", of, ("returns", "shocks"))
    check_forecast(forecast)
    names = forecast.names
    law = forecast.moving().joint_law(name)
    if of == "shocks":
        law = law.shock_law()
        name += " of the shocks"
    chosen = [forecast.position(series) for series in named if series is not None]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"Name two different series, not {named[0]!r} twice.")
    pairs = [pair for pair in combinations(range(len(names)), 2) if set(chosen) <= set(pair)]
    with Work("The dependence of each pair"), counting_tails() as tails:
        draws = np.column_stack([law.dependence(list(pair), measure) for pair in counted(pairs)])
    notes = simulation_notes(forecast, tails, draws.mean(axis=0), draws)
    if measure != "tau" and not law.has_copula:
        notes.append(
            f"This law has no formula for the limit, so the figure is simulated at each series' "
            f"{TAIL_LEVEL:.0%} tail. The limit is usually smaller, and may be zero."
        )
    labels = {"pair": [f"{names[i]} / {names[j]}" for i, j in pairs]}
    if len(chosen) == 2:
        name = f"{name} of {named[0]} and {named[1]}"
        draws = draws[:, 0]
        labels = {}
    return Estimate.from_draws(
        name, draws, forecast.provenance, labels, notes=tuple(notes), rises_with_risk=True
    )


def kendall_tau(
    forecast: Forecast,
    first: str | None = None,
    second: str | None = None,
    *,
    of: Subject = "returns",
) -> Estimate:
    """Kendall's rank correlation: the probability of concordance minus that of discordance.

    Parameters
    ----------
    forecast
        A joint forecast. The figure is exact for one period of a copula or an elliptical law, and
        is otherwise simulated.
    first, second
        Name two series for their pair, one for all of its pairs, or none for every pair.
    of
        A dynamic Archimedean copula joins shocks, which are then mixed into the returns. The
        figure of the "shocks" is exact, and usually far below that of the returns.

    Returns
    -------
    Estimate
        Its value is the posterior mean, labelled by pair as "JPM / BAC".

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> pr.kendall_tau(forecast).value.round(3).to_dict()
    {'market / bank': 0.333}
    """
    return _by_pair("Kendall's tau", "tau", forecast, (first, second), of)


def tail_dependence(
    forecast: Forecast,
    first: str | None = None,
    second: str | None = None,
    *,
    tail: Tail = "lower",
    of: Subject = "returns",
) -> Estimate:
    """The limiting probability that one series is far in its tail, given that the other is.

    It is zero under the normal and Laplace laws and under Frank's copula, however strong the
    dependence. `tail` is "lower" for joint losses and "upper" for joint gains. The other arguments
    and the result are as for `kendall_tau`. Where it is simulated, it is that probability at the 1%
    tails and not the limit, and a note says so.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}), df=4)
    >>> pr.tail_dependence(forecast).value.round(3).to_dict()
    {'A / B': 0.253}
    """
    check_choice("tail", tail, ("lower", "upper"))
    return _by_pair(f"{tail.capitalize()} tail dependence", tail, forecast, (first, second), of)
