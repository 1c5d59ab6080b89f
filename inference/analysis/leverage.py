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
        A fit of one series. Earlier variances are held at the sample variance.
    shocks
        Today's residuals, in the units of the returns; by default, 81 points within ±5 sd.

    Returns
    -------
    Estimate
        By shock, in the units of the returns.

    References
    ----------
    Engle and Ng (1993). Measuring and testing the impact of news on volatility. Journal of Finance.

    Examples
    --------
    >>> params = {"mu": 0, "omega": 2e-6, "alpha": 0.02, "gamma": 0.15, "beta": 0.88, "nu": 7}
    >>> fit = pr.fix(pr.GJR(), pr.load_dataset("markets")["SP500"], params)
    >>> pr.news_impact(fit, shocks=[-0.03, 0.03]).value.round(4).to_dict()
    {-0.03: 0.0168, 0.03: 0.0121}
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

    That is gamma > 0 under GJR, APARCH and component GARCH, gamma < 0 under EGARCH and FIEGARCH,
    and rho < 0 under SV with leverage. With several lags it concerns the first.

    Examples
    --------
    >>> params = {"mu": 0, "omega": 2e-6, "alpha": 0.02, "gamma": 0.15, "beta": 0.88, "nu": 7}
    >>> pr.leverage_probability(pr.fix(pr.GJR(), pr.load_dataset("markets")["SP500"], params))
    1.0
    """
    draws = fit.draws()
    if "rho" in draws and not fit.model.joint and not isinstance(fit.model, GarchModel):
        return float(np.mean(draws["rho"] < 0))
    if "gamma" not in draws or fit.model.joint:
        raise InputError(f"{fit.model} has no leverage effect of one series. Fit GJR() to it.")
    fall, rise = news_impact(fit, fit.sample.scale[0] * np.array([-1, 1])).draws.T
    return float((fall > rise).mean())
