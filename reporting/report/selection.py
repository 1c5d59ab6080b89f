"""Which series a report fits together, which alone, and which it must leave out."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

from ...data.errors import DataWarning, InputError
from ...data.validation import check_choice
from ...models.base import Model
from ...models.clocks import lags
from ...models.factor.model import FactorModel
from ...models.joint import MAX_SERIES, JointModel
from ...models.observations import Observations
from ...models.pairwise import Pairwise
from ...models.trading import Rules
from .market import Market
from .request import Request


@dataclass(frozen=True)
class Selection:
    """The series by how they are fitted, the reason for each that is not, and the portfolio."""

    together: list[str]
    alone: list[str]
    left_out: dict[str, str]
    weights: dict[str, float]


def model_of(names: Sequence[str], market: Market, request: Request) -> Model | Pairwise:
    """The model of some series. Where they are too many for the usual one, it is another kind."""
    models = request.models
    if len(names) <= MAX_SERIES or (models.default is not None and request.stages != 1):
        lagged = 1 < len(names) <= MAX_SERIES and bool(lags(market.returns[list(names)]))
        return models.settled(names, list(market.realized), lagged)
    flags = {
        "--weights": request.weights,
        "--book": request.book,
        "--stress": request.moves,
        "--shapley": request.shapley,
    }
    needs_joint_law = request.system is None or any(flags.values())
    if request.stages != 1:
        if isinstance(models.joint, FactorModel):
            return models.joint
        if isinstance(models.joint, JointModel) and request.system and not needs_joint_law:
            return Pairwise(models.joint, request.system)
        if models.large is not None:
            return models.large()
    cause = "--stages 1" if request.stages == 1 else f"--model {request.model}"
    raise InputError(
        f"{len(names)} series are too many for a joint model, and need the factor model. That "
        f"rules out {cause}: leave it out, or choose at most {MAX_SERIES} series with --columns."
    )


def _check(names: list[str], market: Market, request: Request) -> None:
    """Refuse series that their model cannot take."""
    model = model_of(names, market, request)
    if isinstance(model, Model):  # pairs are judged one by one, as they are fitted
        model.checked_sample(market.inputs(model, names, Rules(request.zeros, request.reopening)))


def _refusal(names: list[str], market: Market, request: Request) -> str:
    try:
        _check(names, market, request)
    except InputError as error:
        return str(error)
    return ""


def ended(market: Market) -> dict[str, str]:
    """The series that no longer trade at the end of the period, each with the reason."""
    returns = market.returns
    found = Observations(returns, returns[[]], len(returns)).absent(len(returns))
    reasons = {
        name: f"It {why}. To report on it, stop there with --end." for name, why in found.items()
    }
    empty = returns.columns[returns.isna().all()]
    return dict.fromkeys(empty, "It has no returns in this period.") | reasons


def _unusable(market: Market, request: Request) -> dict[str, str]:
    gone = ended(market)
    reasons = {name: gone.get(name) or _refusal([name], market, request) for name in market.returns}
    return {name: reason for name, reason in reasons.items() if reason}


def _compatible(
    wanted: list[str], needed: list[str], market: Market, request: Request
) -> list[str]:
    """Those of the wanted series that the joint model takes beside the needed ones."""
    if len(wanted) > MAX_SERIES or len(wanted) == len(needed):
        _check(wanted, market, request)
        return wanted
    if not _refusal(wanted, market, request):
        return wanted
    if len(needed) > 1:
        _check(needed, market, request)
    kept = needed or wanted[:1]
    for name in [name for name in wanted if name not in kept]:
        if reason := _refusal([*kept, name], market, request):
            warnings.warn(f"{name!r} is fitted on its own. {reason}", DataWarning, stacklevel=2)
        else:
            kept = [*kept, name]
    return [name for name in wanted if name in kept]


def for_book(needed: list[str], optional: list[str], market: Market, request: Request) -> list[str]:
    """The series to fit for a book: those that it needs, and those others that can be added."""
    left_out = _unusable(market, request)
    for name in needed:
        if name in left_out:
            raise InputError(f"{name!r} cannot be in the book. {left_out[name]}")
    wanted = [name for name in market.returns if name in needed + optional and name not in left_out]
    return wanted if len(wanted) == len(needed) or not _refusal(wanted, market, request) else needed


def select(market: Market, request: Request) -> Selection:
    """Sort the series. One that the system, portfolio or scenario needs cannot be left out."""
    names = list(market.returns.columns)
    system = request.system
    models = request.models
    if system is not None:
        check_choice("--system", system, names)
    for name in request.moves:
        check_choice("series in --stress", name, names)
    left_out = _unusable(market, request)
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

    asker = "--system" if system is not None else "--stress" if request.moves else ""
    if not asker and models.always_joint:
        asker = f"--model {request.model}"
    together = usable if asker else needed
    if len(together) > 1:
        together = _compatible(together, needed, market, request)
    if len(together) < 2:
        if asker:
            raise InputError(
                f"{asker} needs at least two series that can be modelled together, and there is "
                f"only {together[0]!r}. Name more files, or more --columns."
            )
        together = []
    return Selection(together, [name for name in usable if name not in together], left_out, weights)
