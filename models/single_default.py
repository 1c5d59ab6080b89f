"""The members that `Ensemble()` takes for one series."""

from .base import Model
from .catalog import model_class
from .measured_default import measured_members
from .observations import Observations


def single_default(sample: Observations, *, stationary: bool = True) -> list[Model]:
    """Choose the members for a sample of one series.

    The choice may depend on which columns the sample has, but not on their values, as a backtest
    makes it once for all its windows. The sample may have no days.
    """
    if sample.measured:
        return measured_members(stationary=stationary)
    # One frees the shape of the errors, and one the level. docs/evidence.md has the choice.
    return [
        model_class("NGARCH")(errors="dpm", stationary=stationary),
        model_class("GJR")(errors="skewged", stationary=stationary, shifting=True),
    ]
