"""The members that `Ensemble()` takes for several series. docs/evidence.md says why."""

from .base import Model
from .catalog import model_class
from .joint import MAX_SERIES
from .measured_default import measured_margins
from .observations import Observations


def joint_default(
    sample: Observations,
    *,
    system: str | None = None,
    stationary: bool = True,
    own_tails: bool = True,
) -> list[Model]:
    """Choose two DCCs and a factor model, or that alone if there are too many series for a DCC.

    Parameters
    ----------
    sample
        Only its columns count, as a backtest chooses once for all its windows.
    system
        The series that stands for the market, if it is known.
    stationary
        As for the GARCH family.
    own_tails
        As for `DCC`. Without them the members must allow one stage, which a factor model does not.
    """

    def variance(name: str, errors: str) -> Model:
        return model_class(name)(errors=errors, stationary=stationary)

    too_many = len(sample.names) > MAX_SERIES
    # A few series need not hold a latent factor, so the most central one stands in for the market.
    unknown_market = () if too_many else "auto"
    factor_model = model_class("FactorModel")(
        observed=unknown_market if system is None else [system],
        factors=variance("GJR", "skewt"),
        residuals=variance("GARCH", "t"),
    )
    if too_many:
        return [factor_model]
    margins = [variance(name, "skewt" if own_tails else "t") for name in ("GJR", "EGARCH")]
    measured = [measured_margins(margin, sample) for margin in margins]
    dccs = [model_class("DCC")(margin, "nig", own_tails=own_tails) for margin in measured]
    return [*dccs, factor_model] if own_tails else dccs
