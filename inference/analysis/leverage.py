"""Whether bad news raises volatility more than good news."""

from typing import Any

import numpy as np

from ...data.errors import InputError
from ...models.garch.base import VarianceModel
from ..figures.estimate import Estimate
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
    _check_is_fit(fit, "news_impact")
    if not isinstance(fit.model, VarianceModel):
        raise InputError(f"A news-impact curve needs a GARCH-family model, not {fit.model}.")
    shocks = fit.sample.scale[0] * np.linspace(-5, 5, 81) if shocks is None else shocks
    shocks = np.array(shocks, dtype=float, ndmin=1)
    if shocks.ndim > 1 or not np.isfinite(shocks).all():
        raise InputError("shocks must be a list of finite returns.")
    curves = fit.model.news_impact(fit.draws(), fit.sample, shocks)
    return Estimate.from_draws("Next volatility", curves, fit.provenance(), {"shock": shocks})


def leverage_probability(fit: Fit) -> float:
    """The posterior probability that a fall raises volatility more than a rise of the same size.

    That is gamma > 0 under GJR, APARCH, component GARCH and GAS, theta > 0 under NGARCH, gamma < 0
    under EGARCH and FIEGARCH, and rho < 0 under SV with leverage. With several lags it concerns
    the first. Any `VarianceModel` is judged by its news impact at one standard deviation.

    Examples
    --------
    >>> params = {"mu": 0, "omega": 2e-6, "alpha": 0.02, "gamma": 0.15, "beta": 0.88, "nu": 7}
    >>> pr.leverage_probability(pr.fix(pr.GJR(), pr.load_dataset("markets")["SP500"], params))
    1.0
    """
    _check_is_fit(fit, "leverage_probability")
    draws = fit.draws()
    if isinstance(fit.model, VarianceModel):
        fall, rise = news_impact(fit, fit.sample.scale[0] * np.array([-1, 1])).draws.to_numpy().T
        if "gamma" in draws or "theta" in draws or not np.allclose(fall, rise, rtol=1e-12, atol=0):
            return float((fall > rise).mean())
    elif "rho" in draws and not fit.model.joint:
        return float(np.mean(draws["rho"] < 0))
    raise InputError(f"{fit.model} has no leverage effect of one series. Fit GJR() to it.")


def _check_is_fit(fit: object, function: str) -> None:
    if not isinstance(fit, Fit):
        raise InputError(
            f"{function} takes the Fit of one series, not {type(fit).__name__}. Fit GJR() to the "
            "series. Of pairs, fit.system is such a fit."
        )
