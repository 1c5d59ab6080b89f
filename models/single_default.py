"""The members that `Ensemble()` takes for one series."""

from .base import Model
from .catalog import model_class
from .observations import Observations

# Each member's variance and errors. docs/evidence.md says how they were chosen.
_MEMBERS = {"GJR": "skewged", "EGARCH": "skewt", "ComponentGARCH": "skewt"}


def single_default(sample: Observations, *, stationary: bool = True) -> list[Model]:
    """Choose the members for a sample of one series.

    The choice may depend on which columns the sample has, but not on their values, as a backtest
    makes it once for all its windows. The sample may have no days.
    """
    return [model_class(name)(errors=law, stationary=stationary) for name, law in _MEMBERS.items()]
