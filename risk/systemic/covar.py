"""CoVaR: the system's value at risk, given the state of an institution or a group."""

from dataclasses import replace
from typing import Any

from ...data.errors import InputError
from ...data.validation import check_alpha, check_choice
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Condition, Distress, Groups, JointLaw, State
from ..institutions import Institutions, check_number


def check_width(width: Any, distress: Distress, has_normal_state: bool) -> float:
    """Check a user's `normal_width`, and refuse one that would change nothing."""
    hint = "a number of standard deviations between 0.001 and 100"
    width = check_number("normal_width", width, 0.001, 100, hint)
    if width != 1 and not has_normal_state:
        raise InputError("normal_width is for the normal state, which this figure does not use.")
    if width != 1 and distress == "at":
        raise InputError(
            'normal_width is for distress="below". Under "at", as in a quantile regression, the '
            "normal state is the median, which has no width."
        )
    return width


def width_words(width: float) -> str:
    """What a figure's name says of a normal state that is not the usual one."""
    return "" if width == 1 else f" (normal state within {width:g} sd)"


def group_covar(
    law: JointLaw,
    system: int,
    groups: Groups,
    alpha: float,
    distress: Distress,
    delta: bool,
    width: float = 1.0,
) -> Floats:
    """The CoVaR by draw and group, or with `delta` the ΔCoVaR."""
    normal: Floats | float = 0.0
    if delta:  # first, since a law may refuse it for large groups
        normal = law.system_quantiles(system, groups, Condition(alpha, distress, "normal", width))
    return law.system_quantiles(system, groups, Condition(alpha, distress, "distress")) - normal


def _covar_of_each(
    firms: Institutions, alpha: float, distress: Distress, delta: bool, width: float = 1.0
) -> Estimate:
    alpha = check_alpha(alpha)
    check_choice("distress", distress, ("at", "below"))
    width = check_width(width, distress, delta)
    groups = [(member,) for member in firms.members]
    name = f"{100 * alpha:g}% {'ΔCoVaR' if delta else 'CoVaR'} of {firms.system_name}"
    estimate = firms.measure(
        f"{name}, given each institution {distress} its VaR{width_words(width)}",
        lambda law: group_covar(law, firms.system, groups, alpha, distress, delta, width),
    )
    return replace(estimate, kind="difference" if delta else "lower")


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

    References
    ----------
    Adrian and Brunnermeier (2016). CoVaR. American Economic Review.
    Girardi and Ergün (2013). Systemic risk measurement: multivariate GARCH estimation of CoVaR.
        Journal of Banking & Finance.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> pr.covar(forecast, system="market").value.round(2).to_dict()
    {'bank': -4.49}
    """
    firms = Institutions.of("CoVaR", forecast, system, institutions, draws)
    return _covar_of_each(firms, alpha, distress, delta=False)


def delta_covar(
    forecast: Forecast,
    system: Any,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    institutions: Any = None,
    draws: int | None = None,
    normal_width: float = 1.0,
) -> Estimate:
    """CoVaR with an institution in distress, minus CoVaR with it in its normal state.

    The arguments and the result are as for `covar`. The normal state is the institution's median if
    `distress` is "at", and under "below" within `normal_width` standard deviations of its mean.
    The most negative figure marks the largest contribution to systemic risk.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> pr.delta_covar(forecast, system="market").value.round(2).to_dict()
    {'bank': -1.64}
    """
    firms = Institutions.of("ΔCoVaR", forecast, system, institutions, draws)
    return _covar_of_each(firms, alpha, distress, delta=True, width=normal_width)


def multi_covar(
    forecast: Forecast,
    system: Any,
    group: Any,
    alpha: float = 0.05,
    state: State = "distress",
    *,
    draws: int | None = None,
    normal_width: float = 1.0,
) -> Estimate:
    """The system's VaR, given the state of every member of a group at once.

    Parameters
    ----------
    forecast, system, alpha, draws
        As for `covar`.
    group
        The names of the members. One that has failed or is not yet listed is left out, with a
        line in `notes`.
    state
        "distress": each is at or below its VaR. "normal": each is near its mean. A quantile
        regression puts each at its VaR, or at its median.
    normal_width
        How near, in standard deviations on either side.

    References
    ----------
    Cao (2013). Multi-CoVaR and Shapley value: a systemic risk measure. Working paper.

    Examples
    --------
    >>> cov = pd.DataFrame({"market": [4, 3, 1], "A": [3, 9, 2], "B": [1, 2, 4]})
    >>> round(pr.multi_covar(pr.Forecast.elliptical(cov), "market", ["A", "B"]).value, 1)
    -5.3
    """
    firms = Institutions.of("Multi-CoVaR", forecast, system, group, draws)
    firms.check_joint("Multi-CoVaR")
    alpha = check_alpha(alpha)
    check_choice("state", state, ("distress", "normal"))
    distress = firms.law.group_distress
    width = check_width(normal_width, distress, state == "normal")
    condition = Condition(alpha, distress, state, width)
    groups = [tuple(sorted(firms.members))]
    given = f"{', '.join(firms.trading)} in {state if state == 'distress' else 'a normal state'}"
    name = f"{100 * alpha:g}% Multi-CoVaR of {firms.system_name}, given {given}{width_words(width)}"
    estimate = firms.measure(
        name, lambda law: law.system_quantiles(firms.system, groups, condition)[:, 0]
    )
    return replace(estimate, kind="lower")
