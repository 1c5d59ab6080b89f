"""Specifications as plain JSON values, for saved fits and checkpoints."""

from collections.abc import Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from ...models.catalog import model_class
from ...models.definition import stated_fields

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
}
_OPTION_FORMATS = [
    ("in_mean", True, 4),
    ("corrected", True, 5),
    ("errors", "jsu", 5),
    ("errors", "skewnormal", 5),
    ("sampler", "nuts", 6),
]
VARIANCE_EXOG_FORMAT = 4


def encode(value: Any) -> Any:
    """Write a specification as plain JSON values."""
    if is_dataclass(value):
        kept = [f.name for f in stated_fields(value) if f.init and f.metadata.get("saved", True)]
        return {
            "class": type(value).__name__,
            "options": {k: encode(getattr(value, k)) for k in kept},
        }
    if isinstance(value, Mapping):
        return {"items": {str(key): encode(item) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def format_version(encoded: Any) -> int:
    """The earliest format that holds a specification. `storage` describes the formats."""
    if isinstance(encoded, list):
        return max(map(format_version, encoded), default=1)
    if not isinstance(encoded, dict):
        return 1
    versions = [_FIRST_FORMATS.get(str(encoded.get("class")), 1)]
    versions += [first for name, value, first in _OPTION_FORMATS if encoded.get(name) == value]
    lee_long = encoded.get("dynamic") and encoded.get("family", "t") not in ("gaussian", "t")
    prior_on_m = "leverage" in encoded and encoded.keys() & {"theta", "lambda_"}
    return max(*versions, 5 if lee_long or prior_on_m else 1, format_version([*encoded.values()]))


def decode(value: Any) -> Any:
    """Undo `encode`, of this release or an earlier one. Only the catalog's classes can be named."""
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {key: decode(item) for key, item in value["items"].items()}
    from ...models.priors import PriorExpression

    kinds: dict[str, Any] = {_PRIOR: PriorExpression, _FIRST_PRIOR: _first_format_prior}
    kind = kinds.get(value["class"]) or model_class(value["class"])
    return kind(**decode({"items": value["options"]}))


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
    from ...models.priors import PriorExpression, frozen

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
    """Whether two encoded specifications agree, though `found` may have the priors of format 1."""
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
