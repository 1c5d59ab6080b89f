"""CoVaR: the system's value at risk, given the state of an institution or a group."""

from typing import Any

from ...data.validation import check_alpha, check_choice
from ...inference.estimate import Estimate
from ...inference.forecast import Forecast
from ...models.arrays import Floats
from ..conditional import copula, elliptical, simulated  # noqa: F401 (they register their laws)
from ..conditional.base import Condition, Distress, Groups, State, group_distress, system_quantiles
from ..institutions import Institutions


def worths(
    law: Any, system: int, groups: Groups, alpha: float, distress: Distress, delta: bool
) -> Floats:
    """Each group's CoVaR in distress by draw; with `delta`, less that in its normal state."""
    level = system_quantiles(law, system, groups, Condition(alpha, distress, "distress"))
    if not delta:
        return level
    return level - system_quantiles(law, system, groups, Condition(alpha, distress, "normal"))


def _of_each(firms: Institutions, alpha: float, distress: Distress, delta: bool) -> Estimate:
    alpha = check_alpha(alpha)
    check_choice("distress", distress, ("at", "below"))
    groups = [(member,) for member in firms.members]
    name = f"{100 * alpha:g}% {'Δ' * delta}CoVaR of {firms.system_name}"
    return firms.measure(
        f"{name}, given each institution {distress} its VaR",
        lambda law: worths(law, firms.system, groups, alpha, distress, delta),
    )


def covar(
    forecast: Forecast,
    system: Any,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """The system's VaR, given that an institution is in distress. A loss is negative.

    Parameters
    ----------
    forecast
        A joint forecast of the system and the institutions.
    system
        The name of the series that stands for the system.
    alpha
        The tail probability, of the institution's VaR and of the system's.
    distress
        "at": the institution is at its VaR (Adrian and Brunnermeier). "below": it is at or below
        its VaR (Girardi and Ergün).
    institutions
        Their names; by default, every other series. One that has failed or is not yet listed
        gets NaN, and a line in `notes`.
    draws
        How many posterior draws to use; by default, all.

    Returns
    -------
    Estimate
        The posterior mean for each institution.
    """
    return _of_each(
        Institutions.of("CoVaR", forecast, system, institutions, draws), alpha, distress, False
    )


def delta_covar(
    forecast: Forecast,
    system: Any,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    institutions: Any = None,
    draws: int | None = None,
) -> Estimate:
    """CoVaR with an institution in distress, less CoVaR with it in its normal state.

    Parameters
    ----------
    forecast, system, alpha, institutions, draws
        As for `covar`.
    distress
        "at" compares the institution at its VaR with it at its median. "below" compares it at or
        below its VaR with it within one standard deviation of its mean.

    Returns
    -------
    Estimate
        The posterior mean for each institution. The most negative matters most.
    """
    return _of_each(
        Institutions.of("ΔCoVaR", forecast, system, institutions, draws), alpha, distress, True
    )


def multi_covar(
    forecast: Forecast,
    system: Any,
    group: Any,
    alpha: float = 0.05,
    state: State = "distress",
    *,
    draws: int | None = None,
) -> Estimate:
    """The system's VaR, given the state of every member of a group at once (Cao).

    Parameters
    ----------
    forecast, system, alpha, draws
        As for `covar`.
    group
        The names of the members. One that has failed or is not yet listed is left out, with a
        line in `notes`.
    state
        "distress": each is at or below its VaR. "normal": each is within one standard deviation
        of its mean. A quantile regression puts each at its VaR, or at its median.

    Returns
    -------
    Estimate
        One figure, the posterior mean.
    """
    firms = Institutions.of("Multi-CoVaR", forecast, system, group, draws)
    alpha = check_alpha(alpha)
    check_choice("state", state, ("distress", "normal"))
    condition = Condition(alpha, group_distress(forecast.law), state)
    groups = [tuple(sorted(firms.members))]
    given = (
        f"{', '.join(firms.trading)} in {'distress' if state == 'distress' else 'a normal state'}"
    )
    name = f"{100 * alpha:g}% Multi-CoVaR of {firms.system_name}, given {given}"
    return firms.measure(
        name, lambda law: system_quantiles(law, firms.system, groups, condition)[:, 0]
    )
