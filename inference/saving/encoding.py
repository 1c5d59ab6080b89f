"""Specifications as plain JSON values, for saved fits and checkpoints.

A class is written by its name. One that is a user's own also has a fingerprint, and whoever reads
it must hand the class over.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import is_dataclass
from typing import Any, cast

import numpy as np

from ...data.errors import InputError
from ...models.catalog import MODELS, model_class
from ...models.definition import stated_fields
from ...models.garch.base import VarianceModel
from ...models.priors import PriorExpression, frozen
from .fingerprint import difference, fingerprint

FORMAT_VERSION = 6  # the latest, of saved fits and of checkpoints
_PRIOR = "PriorExpression"
_FIRST_PRIOR = "Prior"  # in format 1
# The first format that holds a class, or an option at a value.
_FIRST_FORMATS = {
    _PRIOR: 2,
    "Ensemble": 3,
    "ComponentGARCH": 4,
    "SwitchingDCC": 5,
    "Pairwise": 5,
    "NGARCH": 6,
    "GAS": 6,
    "FactorModel": 6,
    "RealizedGARCH": 6,
    "RealizedGJR": 6,
    "FilteredHistoricalSimulation": 6,
}
_OPTION_FORMATS = [
    ("in_mean", True, 4),
    ("corrected", True, 5),
    ("errors", "jsu", 5),
    ("errors", "skewnormal", 5),
    ("sampler", "nuts", 6),
    ("weights", "waic", 6),
    ("shifting", True, 6),
    ("composite", True, 6),
    ("lagged_means", True, 6),
    ("exchangeable", True, 6),
]
VARIANCE_EXOG_FORMAT = 4
_OWN_MODEL_FORMAT = 6


class _OwnModel(dict[str, Any]):
    """A user's model as JSON values. Until they are written, they also keep the model itself."""

    def __init__(self, encoded: dict[str, Any], model: VarianceModel) -> None:
        super().__init__(encoded, fingerprint=fingerprint(model))
        self.model = model


def _is_own(value: object) -> bool:
    """Whether it is a variance model of the user's, though its name may be one of ours."""
    name = type(value).__name__
    listed = name in MODELS and model_class(name) is type(value)
    return isinstance(value, VarianceModel) and not listed


def encode(value: Any) -> Any:
    """Write a specification as plain JSON values."""
    if is_dataclass(value):
        kept = [f.name for f in stated_fields(value) if f.init and f.metadata.get("saved", True)]
        options = {name: encode(getattr(value, name)) for name in kept}
        encoded = {"class": type(value).__name__, "options": options}
        return _OwnModel(encoded, cast(VarianceModel, value)) if _is_own(value) else encoded
    if isinstance(value, Mapping):
        return {"items": {str(key): encode(item) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def own_classes(encoded: Any) -> Iterator[type]:
    """The user's own classes in what `encode` has just given."""
    if isinstance(encoded, _OwnModel):
        yield type(encoded.model)
    if isinstance(encoded, dict | list):
        for item in encoded.values() if isinstance(encoded, dict) else encoded:
            yield from own_classes(item)


def format_version(encoded: Any) -> int:
    """The earliest format that holds a specification. `storage` describes the formats."""
    if isinstance(encoded, list):
        return max(map(format_version, encoded), default=1)
    if not isinstance(encoded, dict):
        return 1
    if encoded.keys() >= {"class", "fingerprint"}:
        return _OWN_MODEL_FORMAT
    versions = [_FIRST_FORMATS.get(str(encoded.get("class")), 1)]
    versions += [first for name, value, first in _OPTION_FORMATS if encoded.get(name) == value]
    if encoded.get("errors") == "dpm" and "stationary" in encoded:  # SV has always had it
        versions.append(6)
    lee_long = encoded.get("dynamic") and encoded.get("family", "t") not in ("gaussian", "t")
    prior_on_m = "leverage" in encoded and encoded.keys() & {"theta", "lambda_"}
    return max(*versions, 5 if lee_long or prior_on_m else 1, format_version([*encoded.values()]))


def decode(value: Any, own: Sequence[type] = ()) -> Any:
    """Undo `encode`, of this release or an earlier one.

    Only the catalog's classes can be named, and those that the user hands over in `own`.
    """
    if isinstance(value, list):
        return tuple(decode(item, own) for item in value)
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {key: decode(item, own) for key, item in value["items"].items()}
    options = decode({"items": value["options"]}, own)
    if "fingerprint" in value:
        return _own_model(value, options, own)
    kinds: dict[str, Any] = {_PRIOR: PriorExpression, _FIRST_PRIOR: _first_format_prior}
    kind = kinds.get(value["class"]) or model_class(value["class"])
    return kind(**options)


def _own_model(saved: dict[str, Any], options: dict[str, Any], own: Sequence[type]) -> Any:
    """Make a user's model anew, from the class of its name that still computes what it did."""
    name = saved["class"]
    classes = [kind for kind in own if kind.__name__ == name]
    if not classes:
        raise InputError(
            f"The fit uses a model of your own, {name}, and a file holds no code. Define or import "
            f"that class, and hand it over: load(path, models=[{name}])."
        )
    for kind in classes:
        try:
            model = kind(**options)
            reason = difference(model, saved["fingerprint"])
        except Exception as error:  # of the user's code, which `load` must not blame on the file
            reason = f"under the saved options it raises {type(error).__name__}: {error}"
        if not reason:
            return model
    raise InputError(
        f"The class {name} is not the one that was saved: {reason}. Hand over the class as it was "
        "then, or fit it again."
    )


def _first_format_prior(
    family: str,
    args: Any,
    shift: float,
    scale: float,
    power: float,
    lower: Any,
    upper: Any,
    **_: Any,
) -> Any:
    """Format 1 has the law of ``shift + scale * y**power``, cut, where a power of 0 means exp."""
    if family == "Gamma":  # which it gives by its rate
        args = args[0], frozen(1 / np.array(args[1]))
    prior = PriorExpression(family, tuple(args))
    steps = [("Pow", power, 1) if power else ("Exp", None, 1), ("Mul", scale, 1), ("Add", shift, 0)]
    for name, number, neutral in steps:
        if number != neutral:
            prior = PriorExpression(name, (prior,) if number is None else (prior, number))
    uncut = np.isinf(lower).all() and np.isinf(upper).all()
    return prior if uncut else PriorExpression("Cut", (prior, lower, upper))


def same_specification(found: Any, wanted: Any) -> bool:
    """Whether two encoded specifications agree, though `found` may be of an earlier format.

    `wanted` comes straight from `encode`.
    """
    if isinstance(wanted, _OwnModel) and isinstance(found, dict):
        return _same_own_model(found, wanted)
    if isinstance(found, list) and isinstance(wanted, list):
        return len(found) == len(wanted) and all(map(same_specification, found, wanted))
    if not (isinstance(found, dict) and isinstance(wanted, dict)):
        return bool(found == wanted)
    if (found.get("class"), wanted.get("class")) == (_FIRST_PRIOR, _PRIOR):
        return decode(found).has_density_of(decode(wanted))
    if found.get("name") == wanted.get("name") == "Unlisted":
        # Earlier releases wrote only the first part of such a prior's label.
        *parts, label = found["arguments"]
        *wanted_parts, wanted_label = wanted["arguments"]
        return bool(parts == wanted_parts and wanted_label.startswith(label))
    return found.keys() == wanted.keys() and all(
        same_specification(found[k], wanted[k]) for k in found
    )


def _same_own_model(found: dict[str, Any], wanted: _OwnModel) -> bool:
    if not all(same_specification(found.get(key), wanted[key]) for key in ("class", "options")):
        return False
    if "fingerprint" not in found:  # it was one of our classes, or an earlier release wrote it
        return wanted["class"] not in MODELS
    return not difference(wanted.model, found["fingerprint"])
