"""How strongly series move together: Kendall's tau, and dependence in the tails."""

from collections.abc import Callable
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_choice
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.copula.base import Dependence
from ..models.copula.elliptical import EllipticalCopula
from ..models.copula.law import CopulaLaw
from ..models.copula.mgarch.law import MgarchLaw
from ..models.predictive.base import JointLaw
from ..models.predictive.elliptical import Elliptical
from ..models.predictive.nig import JointNig
from ..models.predictive.pooled import PooledJoint
from .tail import Tail, check_forecast

Subject: TypeAlias = Literal["returns", "shocks"]


def _copula(law: JointLaw, name: str, of: Subject) -> Dependence:
    if isinstance(law, MgarchLaw) and of == "shocks":
        return law.shocks.copula
    if of == "shocks":
        raise InputError(
            "of='shocks' is for a dynamic Archimedean copula alone. In any other model the copula "
            "is that of the returns: leave it out."
        )
    if isinstance(law, MgarchLaw):
        raise InputError(
            f"{name} of the returns has no closed form under a dynamic Archimedean copula, which "
            "joins the shocks behind them. Ask for that of the shocks with of='shocks', or "
            "estimate it from forecast.sample()."
        )
    if isinstance(law, CopulaLaw):
        return law.copula
    if isinstance(law, Elliptical):
        nu = law.errors.values.get("nu")
        nu = None if nu is None else np.broadcast_to(nu, law.size)
        return EllipticalCopula(law.correlation(), nu)
    if isinstance(law, JointNig):
        raise InputError(
            f"{name} has no closed form under errors='nig'. Estimate it from forecast.sample(), "
            "or fit a Copula."
        )
    raise InputError(
        f"{name} needs the forecast of a DCC, CCC or Copula over one period, whose copula is "
        "known. Use fit.forecast() without a horizon or a scenario. Of a model with regimes, "
        "take one: forecast.given(regime=k)."
    )


def _by_pair(
    name: str,
    measure: Callable[[Dependence], Floats],
    forecast: Forecast,
    named: tuple[Any, Any],
    of: Subject,
) -> Estimate:
    check_choice("of", of, ("returns", "shocks"))
    check_forecast(forecast)
    law, names = forecast.moving().joint_law(name), forecast.names
    chosen = [forecast.position(series) for series in named if series is not None]
    if len(set(chosen)) < len(chosen):
        raise InputError(f"Name two different series, not {named[0]!r} twice.")
    pairs = [pair for pair in combinations(range(len(names)), 2) if set(chosen) <= set(pair)]

    def figures(law: JointLaw) -> Floats:
        copula = _copula(law, name, of)
        return np.column_stack([measure(copula.select(list(pair))) for pair in pairs])

    draws = law.gather(figures) if isinstance(law, PooledJoint) else figures(law)
    labels = {"pair": [f"{names[i]} / {names[j]}" for i, j in pairs]}
    name += " of the shocks" * (of == "shocks")
    if len(chosen) == 2:
        name, draws, labels = f"{name} of {named[0]} and {named[1]}", draws[:, 0], {}
    return Estimate.from_draws(name, draws, forecast.provenance, labels, rises_with_risk=True)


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
        A one-period forecast of a `Copula`, `DCC` or `CCC`, or one from `Forecast.elliptical`.
    first, second
        Name two series for their pair, one for all of its pairs, or none for every pair.
    of
        A dynamic Archimedean copula joins shocks, which are then mixed into the returns. It gives
        only the figure of the "shocks", which is usually far below that of the returns.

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
    return _by_pair("Kendall's tau", lambda pair: pair.kendall_tau(), forecast, (first, second), of)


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
    and the result are as for `kendall_tau`.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}), df=4)
    >>> pr.tail_dependence(forecast).value.round(3).to_dict()
    {'A / B': 0.253}
    """
    check_choice("tail", tail, ("lower", "upper"))

    def measure(pair: Dependence) -> Floats:
        return pair.tail_dependence(upper=tail == "upper")

    return _by_pair(f"{tail.capitalize()} tail dependence", measure, forecast, (first, second), of)
