"""Which series a report fits together, which alone, and which it must leave out."""

import warnings
from dataclasses import dataclass

import pandas as pd

from ...data.errors import DataWarning, InputError
from ...data.validation import check_choice
from ...models.base import Model
from ...models.joint import MAX_SERIES, JointModel
from ...models.observations import Observations
from ...models.pairwise import Pairwise
from ...models.trading import Zeros
from .request import Request


@dataclass(frozen=True)
class Selection:
    """The series by how they are fitted, the reason for each that is not, and the portfolio."""

    together: list[str]
    alone: list[str]
    left_out: dict[str, str]
    weights: dict[str, float]
    pairwise: Pairwise | None = None  # the model of `together`, if they are too many for one law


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
            "Choose some with --columns, or rank them all beside a --system."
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


def _pairwise(request: Request, system: str, count: int) -> Pairwise:
    """Each series beside the system, unless a flag needs their joint law."""
    model = request.models.joint
    why = f"{count} series are too many for a joint model"
    flags = {
        "--weights": request.weights,
        "--stress": request.moves,
        "--shapley": request.shapley,
        "--stages 1": request.stages == 1,
    }
    needing = [flag for flag, given in flags.items() if given]
    if needing or not isinstance(model, JointModel):
        raise InputError(
            f"{why}, so each is joined to the system alone. That rules out "
            f"{needing[0] if needing else 'an ensemble'}: leave it out, or choose at most "
            f"{MAX_SERIES} series with --columns."
        )
    return Pairwise(model, system)


def select(returns: pd.DataFrame, request: Request) -> Selection:
    """Sort the series. One that the system, portfolio or scenario needs cannot be left out."""
    names = list(returns.columns)
    system = request.system
    models = request.models
    if system is not None:
        check_choice("--system", system, names)
    for name in request.moves:
        check_choice("series in --stress", name, names)
    left_out = _unusable(returns, models.single, request.zeros)
    usable = [name for name in names if name not in left_out]
    if not usable:
        name, reason = next(iter(left_out.items()))
        raise InputError(f"No series can be modelled. {name!r}: {reason}")
    weights = request.portfolio(names, usable)
    needed = [name for name in names if name in (system, *weights, *request.moves)]
    for name in needed:
        if name in left_out:
            role = "be in the portfolio" if name in weights else "be in the scenario"
            role = "be the system" if name == system else role
            raise InputError(f"{name!r} cannot {role}. {left_out[name]}")

    if system is not None and len(usable) > MAX_SERIES:
        return Selection(usable, [], left_out, weights, _pairwise(request, system, len(usable)))
    asker = "--system" if system is not None else "--stress" if request.moves else ""
    if not asker and models.always_joint:
        asker = f"--model {request.model}"
    together = usable if asker else needed
    if len(together) > 1:
        together = _compatible(returns, models.joint, together, needed, request.zeros)
    if len(together) < 2:
        if asker:
            raise InputError(
                f"{asker} needs at least two series that can be modelled together, and there is "
                f"only {together[0]!r}. Name more files, or more --columns."
            )
        together = []
    return Selection(together, [name for name in usable if name not in together], left_out, weights)
