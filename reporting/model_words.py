"""Specifications from words, such as "gjr-skewt" or "clayton-sv"."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from ..data.errors import InputError
from ..data.validation import check_choice
from ..models.base import Model
from ..models.copula.model import Copula
from ..models.dcc.model import CCC, DCC
from ..models.garch.aparch import APARCH
from ..models.garch.egarch import EGARCH
from ..models.garch.fiegarch import FIEGARCH
from ..models.garch.gjr import GARCH, GJR
from ..models.markov.model import MarkovSwitching
from ..models.sv.model import SV

_GARCH_FAMILY: dict[str, Callable[..., Any]] = {
    "gjr": GJR,
    "garch": GARCH,
    "egarch": EGARCH,
    "aparch": APARCH,
    "fiegarch": FIEGARCH,
}
_OTHERS = {"sv": SV, "markov": MarkovSwitching}
_ERRORS = ("t", "normal", "skewt", "ged", "skewged", "gat", "dpm", "laplace")
_CORRELATIONS: dict[str, Callable[..., Model]] = {
    "dcc": DCC,
    "adcc": partial(DCC, asymmetric=True),
    "ccc": CCC,
}
_COPULAS = ("gaussian", "clayton", "gumbel", "frank", "survival_clayton", "survival_gumbel")
_PARTS = {
    "variance": (*_GARCH_FAMILY, *_OTHERS),
    "errors": _ERRORS,
    "dependence": (*_CORRELATIONS, "copula", *_COPULAS),
}


@dataclass(frozen=True)
class Models:
    """The model of a series on its own and that of several, each with its name.

    `always_joint` says that a dependence was named, and so is fitted even if no figure needs it.
    """

    single: Model
    joint: Model
    single_name: str
    joint_name: str
    always_joint: bool

    def name(self, model: Any) -> str:
        """The name of one of the two."""
        return self.joint_name if model.joint else self.single_name


def parse_model(text: str, *, stationary: bool = True) -> Models:
    """Read up to three words, in any order: the variance, the errors and the dependence."""
    chosen: dict[str, str] = {}
    for word in re.split(r"[-+ ]+", text.strip().lower().replace("survival-", "survival_")):
        check_choice("word in --model", word, [w for words in _PARTS.values() for w in words])
        part = next(part for part, words in _PARTS.items() if word in words)
        if chosen.setdefault(part, word) != word:
            raise InputError(f"--model names the {part} twice: {chosen[part]!r} and {word!r}.")
    errors = chosen.get("errors", "t")
    variance = chosen.get("variance", "sv" if errors == "dpm" else "gjr")
    elliptical = variance in _GARCH_FAMILY and errors in ("t", "normal", "laplace")
    dependence = chosen.get("dependence", "dcc" if elliptical else "copula")
    if dependence in _CORRELATIONS and not elliptical:
        raise InputError(
            f"{dependence} takes a GARCH-family variance with t, normal or laplace errors. Try "
            f"--model copula-{variance}-{errors}."
        )
    if errors == "laplace" and chosen.get("dependence") not in _CORRELATIONS:
        raise InputError("laplace is a joint law. Try --model dcc-laplace, or ged for one series.")
    if not stationary and variance in _OTHERS:
        raise InputError(f"--nonstationary is for the GARCH family, not for {variance}.")

    own = "ged" if errors == "laplace" else errors  # of which the Laplace law is a case
    single: Any = (
        _OTHERS[variance](errors=own)
        if variance in _OTHERS
        else _GARCH_FAMILY[variance](errors=own, stationary=stationary)
    )
    stem = "Markov" if variance == "markov" else variance.upper()
    if dependence in _CORRELATIONS:
        margin = _GARCH_FAMILY[variance](stationary=stationary)
        joint = _CORRELATIONS[dependence](margin, errors)
        name = f"{dependence.upper()}-{stem}-{errors}"
    elif dependence == "copula":
        joint, name = Copula("t", single, dynamic=True), f"{stem}-{own} with a dynamic t copula"
    else:
        family = dependence.title().replace("Survival_", "survival ")
        joint, name = Copula(dependence, single), f"{stem}-{own} with a {family} copula"
    return Models(single, joint, f"{stem}-{own}", name, "dependence" in chosen)
