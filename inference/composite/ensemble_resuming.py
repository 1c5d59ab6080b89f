"""Resume a checkpoint that `Ensemble()` began when it stood for other members."""

import json
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TypeVar

from ...models.catalog import model_class
from ...models.ensemble import Ensemble
from ..saving.encoding import encode, same_specification

_Specification = TypeVar("_Specification")

_HEADERS = ("fit.json", "backtest.json")
# The variance and the errors of each default member, or of its margins, up to format 5.
_EARLIER_MEMBERS = {"GJR": "skewged", "EGARCH": "skewt", "ComponentGARCH": "skewt"}


def as_begun(model: _Specification, checkpoint: object) -> _Specification | Ensemble:
    """The earlier default ensemble, if it began this checkpoint and `model` asks for the default.

    Any other model is given back as it is. Whoever opens the checkpoint refuses one that is damaged
    or of another run.
    """
    if not isinstance(model, Ensemble) or model.models is not None:
        return model
    if not isinstance(checkpoint, str | PathLike):
        return model
    singles = [model_class(name)(errors=law) for name, law in _EARLIER_MEMBERS.items()]
    joints = [model_class("DCC")(margin, "nig", own_tails=True) for margin in singles]
    for name in _HEADERS:
        with suppress(KeyError, OSError, TypeError, ValueError):
            header = json.loads((Path(checkpoint).expanduser() / name).read_text("utf-8"))
            for members in (singles, joints):
                earlier = Ensemble(members, model.weights)
                if same_specification(header["model"], encode(earlier)):
                    return earlier
    return model
