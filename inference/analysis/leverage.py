"""Whether bad news raises volatility more than good news."""

from typing import Any

import numpy as np

from ...data.errors import InputError
from ...models.garch.base import GarchModel
from ..estimate import Estimate
from ..result import Fit


def news_impact(fit: Fit, shocks: Any = None) -> Estimate:
    """Tomorrow's volatility as a function of today's shock, under a GARCH-family model.

    Parameters
    ----------
    fit
        Of one series. The days before today are taken at the sample's variance.
    shocks
        Today's residuals, in the units of the returns; by default, 81 within ±5 standard
        deviations.

    Returns
    -------
    Estimate
        By shock, in the units of the returns.
    """
    if not isinstance(fit.model, GarchModel):
        raise InputError(f"A news-impact curve needs a GARCH-family model, not {fit.model}.")
    shocks = fit.sample.scale[0] * np.linspace(-5, 5, 81) if shocks is None else shocks
    shocks = np.array(shocks, dtype=float, ndmin=1)
    if shocks.ndim > 1 or not np.isfinite(shocks).all():
        raise InputError("shocks must be a list of finite returns.")
    curves = fit.model.news_impact(fit.draws(), fit.sample, shocks)
    return Estimate.from_draws("Next volatility", curves, fit.provenance(), {"shock": shocks})


def leverage_probability(fit: Fit) -> float:
    """The posterior probability that a fall raises volatility more than a rise of the same size.

    That is gamma > 0 under GJR and APARCH, gamma < 0 under EGARCH and FIEGARCH, and rho < 0
    under SV with leverage. With several lags it concerns the first.
    """
    draws = fit.draws()
    if "rho" in draws and not fit.model.joint:
        return float(np.mean(draws["rho"] < 0))
    if "gamma" not in draws or fit.model.joint:
        raise InputError(f"{fit.model} has no leverage effect of one series. Fit GJR() to it.")
    fall, rise = news_impact(fit, fit.sample.scale[0] * np.array([-1, 1])).draws.T
    return float((fall > rise).mean())
