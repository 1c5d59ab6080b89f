"""What `Ensemble()` takes for a series with a realised measure. docs/evidence.md says why."""

from .base import Model
from .catalog import model_class
from .observations import Observations


def measured_members(*, stationary: bool = True) -> list[Model]:
    """Choose the members for one series. The last ignores the measure, in case that goes wrong."""
    names = ("RealizedGARCH", "RealizedGJR", "GJR")
    return [model_class(name)(errors="skewt", stationary=stationary) for name in names]


def measured_margins(margin: Model, sample: Observations) -> Model | dict[str, Model]:
    """Put a GARCH-family margin's realized counterpart in its place, for each series that can."""
    if not sample.measured:
        return margin
    name = "RealizedGARCH" if getattr(margin, "logarithmic", False) else "RealizedGJR"
    options = {option: getattr(margin, option) for option in ("errors", "mean", "stationary")}
    counterpart = model_class(name)(**options)
    if sample.measured == sample.names:
        return counterpart
    return {series: counterpart if series in sample.measured else margin for series in sample.names}
