"""Specifications from words, such as "gjr-skewt" or "clayton-sv"."""

import re
from dataclasses import dataclass, replace
from typing import Any

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.base import Model
from ...models.catalog import ERROR_FAMILIES, JOINT_ERRORS, model_class, words
from ...models.copula.families import FAMILIES
from ...models.copula.model import Copula
from ...models.ensemble import Ensemble, default_members
from ...models.pairwise import Pairwise


@dataclass(frozen=True)
class Models:
    """The model of a series on its own and that of several, each with its name.

    `always_joint` says that a dependence was named, and so is fitted even if no figure needs it.
    `margin` is a series' own part of the joint model, where that differs from `single`.
    """

    single: Model
    joint: Model
    single_name: str
    joint_name: str
    always_joint: bool
    margin: Model | None = None
    margin_name: str = ""

    def name(self, model: Any) -> str:
        """The name of one of them."""
        if model == self.margin:
            return self.margin_name
        if isinstance(model, Pairwise):
            return f"{self.joint_name} for each series with {model.system}"
        return self.joint_name if model.joint else self.single_name


def parse_model(text: str, *, stationary: bool = True, stages: int | None = None) -> Models:
    """Read "auto", one model, or an ensemble: "ensemble", or its members between commas.

    "ensemble-score", alone or as one more item, weighs the members by their predictive scores.
    """
    # Margins with their own tails have no joint posterior, which one stage asks for.
    own_tails = stages != 1
    if text.strip().lower() == "auto":
        return _defaults(stationary, own_tails)
    items = [re.sub(r"[-+ ]+", "-", item.strip().lower()) for item in text.split(",")]
    listed = [item for item in items if item not in ("ensemble", "ensemble-score")]
    if any("ensemble" in item for item in listed):
        raise InputError(
            "An ensemble is --model ensemble or ensemble-score, or its members between commas, as "
            "--model gjr-skewt,sv."
        )
    if len(items) == len(listed) == 1:
        return _one_model(text, stationary)
    weights = "score" if "ensemble-score" in items else "equal"
    each = [_one_model(item, stationary) for item in listed]
    singles = [models.single for models in each]
    joints = [models.joint for models in each]
    if not listed:
        singles = default_members(False, stationary=stationary)
        joints = default_members(True, stationary=stationary, own_tails=own_tails)
    single, joint = (Ensemble(list(dict.fromkeys(models)), weights) for models in (singles, joints))
    single_name, joint_name = (f"Ensemble of {', '.join(e.members)}" for e in (single, joint))
    return Models(single, joint, single_name, joint_name, any(m.always_joint for m in each))


def _defaults(stationary: bool, own_tails: bool) -> Models:
    """The ensemble for a series alone, and one skewed DCC for several.

    The joint ensemble forecasts barely better, and takes three times as long (docs/evidence.md).
    """
    margin = model_class("GJR")(errors="skewt" if own_tails else "t", stationary=stationary)
    joint = model_class("DCC")(margin, "nig", own_tails=own_tails)
    alone = parse_model("ensemble", stationary=stationary)
    name = "DCC-GJR-nig with own tails" if own_tails else "DCC-GJR-nig"
    alone = replace(alone, joint=joint, joint_name=name)
    return replace(alone, margin=margin, margin_name=f"GJR-{margin.errors}")


def _one_model(text: str, stationary: bool) -> Models:
    """Read up to three words, in any order: the variance, the errors and the dependence."""
    chosen: dict[str, str] = {}
    garch = words("garch")
    variances = words("garch", "one series")
    correlations = {word: name for word, name in words("joint").items() if name != "Copula"}
    correlations["adcc"] = "DCC"
    parts = {
        "variance": [*variances],
        "errors": [*ERROR_FAMILIES],
        "dependence": [*correlations, "copula", *(name for name in FAMILIES if name != "t")],
    }
    for word in re.split(r"[-+ ]+", text.strip().lower().replace("survival-", "survival_")):
        check_choice("word in --model", word, [w for known in parts.values() for w in known])
        part = next(part for part, known in parts.items() if word in known)
        if chosen.setdefault(part, word) != word:
            raise InputError(f"--model names the {part} twice: {chosen[part]!r} and {word!r}.")
    errors = chosen.get("errors", "t")
    variance = chosen.get("variance", "sv" if errors == "dpm" else "gjr")
    joint_law = variance in garch and errors in JOINT_ERRORS
    dependence = chosen.get("dependence", "dcc" if joint_law else "copula")
    if dependence in correlations and not joint_law:
        raise InputError(
            f"{dependence} takes a GARCH-family variance with t, normal, laplace or nig errors. "
            f"Try --model copula-{variance}-{errors}."
        )
    if not stationary and variance not in garch:
        raise InputError(f"--nonstationary is for the GARCH family, not for {variance}.")

    kind = model_class(variances[variance])
    options = {} if stationary else {"stationary": False}
    single = kind(errors=errors, **options)
    stem = "Markov" if variance == "markov" else variances[variance]
    if dependence in correlations:
        asymmetry = {"asymmetric": True} if dependence == "adcc" else {}
        joint = model_class(correlations[dependence])(kind(**options), errors=errors, **asymmetry)
        name = f"{'ADCC' if asymmetry else type(joint).__name__}-{stem}-{errors}"
    elif dependence == "copula":
        joint = Copula("t", single, dynamic=True)
        name = f"{stem}-{errors} with a dynamic t copula"
    else:
        family = dependence.title().replace("Survival_", "survival ")
        joint = Copula(dependence, single)
        name = f"{stem}-{errors} with a {family} copula"
    return Models(single, joint, f"{stem}-{errors}", name, "dependence" in chosen)
