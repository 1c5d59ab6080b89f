"""Specifications from words, such as "gjr-skewt" or "clayton-sv"."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.base import Model
from ...models.catalog import ERROR_FAMILIES, JOINT_ERRORS, model_class, words
from ...models.copula.families import FAMILIES
from ...models.copula.model import Copula
from ...models.ensemble import Ensemble, default_model
from ...models.factor.model import FactorModel
from ...models.observations import Observations
from ...models.pairwise import Pairwise

_REALIZED = {"realized": "RealizedGARCH"}
_JOINT_OPTIONS = {"lagged": "lagged_means", "composite": "composite"}


@dataclass(frozen=True)
class Models:
    """The model of a series on its own and that of several, each with its name.

    Attributes
    ----------
    always_joint
        Whether a dependence was named, and so is fitted even if no figure needs it.
    margin
        What backtests one series of the joint model, where that is not `single`.
    default
        Where the words leave the choice to the library: what makes it for a sample. `single` and
        `joint` are then its choices for one series and for two, without a range.
    large
        What makes the model of more series than `joint` takes, if the words allow another.
    """

    single: Model
    joint: Model
    single_name: str
    joint_name: str
    always_joint: bool
    margin: Model | None = None
    margin_name: str = ""
    default: Callable[[Observations], Model] | None = None
    large: Callable[[], Model] | None = None

    def settled(
        self, names: Sequence[str], measured: Sequence[str] = (), lagged: bool = False
    ) -> Model:
        """The model of some series, of which those that are `measured` have a range.

        `lagged` is whether one follows another's previous period, which a default then allows for.
        """
        if self.default is None:
            return self.joint if len(names) > 1 else self.single
        realized = pd.DataFrame(columns=[name for name in names if name in measured], dtype=float)
        model = self.default(replace(Observations.empty(list(names)), realized=realized))
        return _with_lagged_means(model) if lagged else model

    def name(self, model: object) -> str:
        """The name of one of them."""
        if model == self.margin:
            return self.margin_name
        if isinstance(model, Pairwise):
            return f"{self.joint_name} for each series with {model.system}"
        if isinstance(model, Ensemble):
            lagged = model.models_lags and self.default is not None
            return (
                f"Ensemble of {', '.join(model.members)}{', with lagged means' if lagged else ''}"
            )
        if isinstance(model, FactorModel):
            return "Factor model"
        return self.joint_name if isinstance(model, Model) and model.joint else self.single_name


def _with_lagged_means(model: Model) -> Model:
    """Give the members of an ensemble lagged means, and leave out those that cannot have them."""
    option: dict[str, Any] = {"lagged_means": True}
    members = model.members.values() if isinstance(model, Ensemble) else []
    able = [replace(member, **option) for member in members if hasattr(member, "lagged_means")]
    return replace(model, models=able) if isinstance(model, Ensemble) and able else model


def parse_model(
    text: str, *, stationary: bool = True, stages: int | None = None, system: str | None = None
) -> Models:
    """Read "auto", one model, or an ensemble: "ensemble", or its members between commas.

    "ensemble-score", alone or as one more item, weighs the members by their predictive scores.
    """
    if text.strip().lower() == "auto":
        text = "ensemble"
    items = [re.sub(r"[-+ ]+", "-", item.strip().lower()) for item in text.split(",")]
    listed = [item for item in items if item not in ("ensemble", "ensemble-score")]
    if any("ensemble" in item for item in listed):
        raise InputError(
            "An ensemble is --model ensemble or ensemble-score, or its members between commas, as "
            "--model gjr-skewt,sv."
        )
    if len(items) == len(listed) == 1:
        return _one_model(text, stationary, system)
    weights = "score" if "ensemble-score" in items else "auto"
    if not listed:
        # Margins with their own tails have no joint posterior, which one stage asks for.
        return _defaults(weights, stationary, stages != 1, system)
    each = [_one_model(item, stationary, system) for item in listed]
    single = Ensemble(list(dict.fromkeys(models.single for models in each)), weights)
    joint = Ensemble(list(dict.fromkeys(models.joint for models in each)), weights)
    return Models(single, joint, "", "", any(models.always_joint for models in each))


def _defaults(weights: str, stationary: bool, own_tails: bool, system: str | None) -> Models:
    """What `Ensemble()` stands for."""
    default = partial(
        default_model, weights=weights, system=system, stationary=stationary, own_tails=own_tails
    )
    single = default(Observations.empty(["returns"]))
    joint = default(Observations.empty([system or "first", f"beside {system}"]))
    margin = model_class("GJR")(errors="skewt" if own_tails else "t", stationary=stationary)
    return Models(single, joint, "", "", False, margin, f"GJR-{margin.errors}", default)


def _factor_model(margin: Model | None, system: str | None) -> Model:
    """The system, if there is one, is an observed factor. Without a `margin` it has its own."""
    parts: dict[str, Any] = {} if margin is None else {"factors": margin, "residuals": margin}
    if margin is not None and margin.uses_realized:  # which a residual has not
        del parts["residuals"]
    return FactorModel(observed=() if system is None else [system], **parts)


def _one_model(text: str, stationary: bool, system: str | None) -> Models:
    """Read words in any order: the variance, the errors, the dependence and its options."""
    chosen: dict[str, str] = {}
    garch = words("garch") | _REALIZED
    variances = words("garch", "one series") | _REALIZED
    correlations = {word: name for word, name in words("joint").items() if name != "Copula"}
    correlations["adcc"] = "DCC"
    parts = {
        "variance": [*variances],
        "errors": [*ERROR_FAMILIES],
        "dependence": [
            *correlations,
            "copula",
            "factor",
            *(name for name in FAMILIES if name != "t"),
        ],
        "shifting": ["shifting"],
        "lagged": ["lagged"],
        "composite": ["composite"],
    }
    for word in re.split(r"[-+ ]+", text.strip().lower().replace("survival-", "survival_")):
        check_choice("word in --model", word, [w for known in parts.values() for w in known])
        part = next(part for part, known in parts.items() if word in known)
        if chosen.setdefault(part, word) != word:
            raise InputError(f"--model names the {part} twice: {chosen[part]!r} and {word!r}.")
    errors = chosen.get("errors", "t")
    variance = chosen.get(
        "variance", "sv" if errors == "dpm" and "shifting" not in chosen else "gjr"
    )
    joint_law = variance in garch and errors in JOINT_ERRORS
    dependence = chosen.get("dependence", "dcc" if joint_law else "copula")
    if dependence in correlations and not joint_law:
        raise InputError(
            f"{dependence} takes a GARCH-family variance with t, normal, laplace or nig errors. "
            f"Try --model copula-{variance}-{errors}."
        )
    for_garch = {
        "factor": dependence == "factor",
        "shifting": "shifting" in chosen,
        "--nonstationary": not stationary,
    }
    for word in filter(for_garch.get, () if variance in garch else for_garch):
        raise InputError(f"{word} is for the GARCH family, not for {variance}.")

    kind = model_class(variances[variance])
    options = {} if stationary else {"stationary": False}
    if "shifting" in chosen:
        options["shifting"] = True
    single = kind(errors=errors, **options)
    stem = "Markov" if variance == "markov" else variances[variance]
    if "shifting" in chosen:
        stem += "-shifting"
    if dependence in correlations:
        asymmetry = {"asymmetric": True} if dependence == "adcc" else {}
        joint = model_class(correlations[dependence])(kind(**options), errors=errors, **asymmetry)
        name = f"{'ADCC' if asymmetry else type(joint).__name__}-{stem}-{errors}"
    elif dependence == "factor":
        joint = _factor_model(single if len(chosen) > 1 or not stationary else None, system)
        name = "Factor model"
    elif dependence == "copula":
        joint = Copula("t", single, dynamic=True)
        name = f"{stem}-{errors} with a dynamic t copula"
    else:
        family = dependence.title().replace("Survival_", "survival ")
        joint = Copula(dependence, single)
        name = f"{stem}-{errors} with a {family} copula"
    extras = [word for word in _JOINT_OPTIONS if word in chosen]
    for word in extras:
        if not hasattr(joint, _JOINT_OPTIONS[word]):
            raise InputError(f"{name} cannot be {word}. Try --model dcc-{word}.")
        option: dict[str, Any] = {_JOINT_OPTIONS[word]: True}
        joint = replace(joint, **option)
        name += f", {word}"
    large = None
    if "dependence" not in chosen and variance in garch and not extras:
        large = partial(_factor_model, single, system)
    return Models(single, joint, f"{stem}-{errors}", name, "dependence" in chosen, large=large)
