"""Which series a report fits together, which alone, and which it must leave out."""

import warnings
from dataclasses import dataclass

import pandas as pd

from ..data.errors import DataWarning, InputError
from ..data.validation import check_choice
from ..models.base import Model
from ..models.joint import MAX_SERIES
from ..models.observations import Observations
from ..models.trading import Zeros
from .request import Request


@dataclass(frozen=True)
class Selection:
    """The series by how they are fitted, the reason for each that is not, and the portfolio."""

    together: list[str]
    alone: list[str]
    left_out: dict[str, str]
    weights: dict[str, float]


def _refusal(model: Model, returns: pd.DataFrame, zeros: Zeros) -> str:
    try:
        model.checked_sample(returns, zeros=zeros)
    except InputError as error:
        return str(error)
    return ""


def _unusable(returns: pd.DataFrame, model: Model, zeros: Zeros) -> dict[str, str]:
    ended = Observations(returns, returns[[]], len(returns)).absent(len(returns))
    reasons = {
        name: f"It {ended[name]}. To report on it, stop there with --end."
        if name in ended
        else "It has no returns in this period."
        if returns[name].isna().all()
        else _refusal(model, returns[[name]], zeros)
        for name in returns
    }
    return {name: reason for name, reason in reasons.items() if reason}


def _compatible(
    returns: pd.DataFrame, model: Model, wanted: list[str], needed: list[str], zeros: Zeros
) -> list[str]:
    """Those of the wanted series that the joint model takes beside the needed ones."""
    if len(wanted) > MAX_SERIES:
        raise InputError(
            f"A joint model takes at most {MAX_SERIES} series, and there are {len(wanted)}. "
            "Choose some with --columns."
        )
    if not _refusal(model, returns[wanted], zeros):
        return wanted
    if len(needed) > 1:
        model.checked_sample(returns[needed], zeros=zeros)
    kept = needed or wanted[:1]
    for name in [name for name in wanted if name not in kept]:
        if reason := _refusal(model, returns[[*kept, name]], zeros):
            warnings.warn(f"{name!r} is fitted on its own. {reason}", DataWarning, stacklevel=2)
        else:
            kept = [*kept, name]
    return [name for name in wanted if name in kept]


def select(returns: pd.DataFrame, request: Request) -> Selection:
    """Sort the series. One that the system or the portfolio needs cannot be left out."""
    names, system, models = list(returns.columns), request.system, request.models
    if system is not None:
        check_choice("--system", system, names)
    left_out = _unusable(returns, models.single, request.zeros)
    usable = [name for name in names if name not in left_out]
    if not usable:
        name, reason = next(iter(left_out.items()))
        raise InputError(f"No series can be modelled. {name!r}: {reason}")
    weights = request.portfolio(names, usable)
    needed = [name for name in names if name == system or name in weights]
    for name in needed:
        if name in left_out:
            role = "be the system" if name == system else "be in the portfolio"
            raise InputError(f"{name!r} cannot {role}. {left_out[name]}")

    together = usable if system is not None or models.always_joint else needed
    if len(together) > 1:
        together = _compatible(returns, models.joint, together, needed, request.zeros)
    if len(together) < 2:
        if system is not None or models.always_joint:
            asker = "--system" if system is not None else f"--model {request.model}"
            raise InputError(
                f"{asker} needs at least two series that can be modelled together, and there is "
                f"only {together[0]!r}. Name more files, or more --columns."
            )
        together = []
    return Selection(together, [name for name in usable if name not in together], left_out, weights)
