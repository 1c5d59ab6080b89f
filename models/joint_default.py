"""The members that `Ensemble()` takes for several series."""

from dataclasses import replace

from .base import Model
from .catalog import model_class
from .observations import Observations

# The variance and the errors of each member's margins. docs/evidence.md says how they were chosen.
_MARGINS = {"GJR": "skewged", "EGARCH": "skewt", "ComponentGARCH": "skewt"}


def joint_default(
    sample: Observations,
    *,
    system: str | None = None,
    stationary: bool = True,
    own_tails: bool = True,
) -> list[Model]:
    """Choose the members for several series."""
    margins = [
        model_class(name)(errors=law, stationary=stationary) for name, law in _MARGINS.items()
    ]
    if not own_tails:
        margins = [replace(margin, errors="t") for margin in margins]
    return [model_class("DCC")(margin, "nig", own_tails=own_tails) for margin in margins]
