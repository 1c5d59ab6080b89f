"""Each position's contribution to a portfolio's expected shortfall."""

from typing import Any

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.elliptical import Elliptical
from ..models.predictive.simulated import SimulatedJoint
from ..models.predictive.zeros import JointWithZeros
from .tail import check_forecast, idle_notes, lower_quantile


def _elliptical_means(law: Elliptical, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Each series' tail mean, using that its mean given the portfolio's return is linear."""
    portfolio = law.portfolio(weights)
    slopes = law.matrix @ weights / portfolio.variance()[:, None]

    def means(quantile: Any) -> Floats:
        share = portfolio.cdf(quantile)
        excess = portfolio.partial_mean(quantile) - share * portfolio.mean()
        return (share[:, None] * law.location + excess[:, None] * slopes) / alpha

    predictive, each = lower_quantile(portfolio, alpha)
    return means(predictive).mean(axis=0), means(each)


def _simulated_means(law: SimulatedJoint, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Each series' tail mean, from paths whose share in the tail is seldom exactly alpha.

    As for the ES, the difference from alpha is counted at the quantile itself. It is divided
    among the series by their regression on the portfolio.
    """
    predictive, each = lower_quantile(law.portfolio(weights), alpha)
    sums, edges = np.empty((2, 2, law.size, law.dimension))  # at these two quantiles
    shares = np.empty((2, law.size, 1))
    for draw, paths in enumerate(law.returns):
        returns, centre = paths @ weights, paths.mean(axis=0, dtype=float)
        deviations = returns - returns.mean()
        slopes = deviations @ paths / (deviations @ deviations)
        for k, quantile in enumerate((predictive, each[draw])):
            tail = returns <= quantile
            sums[k, draw] = paths[tail].sum(axis=0, dtype=float) / len(paths)
            shares[k, draw] = tail.mean()
            edges[k, draw] = centre + slopes * (quantile - returns.mean())
    value = sums[0].mean(axis=0) + edges[0].mean(axis=0) * (alpha - shares[0].mean())
    return value / alpha, (sums[1] + edges[1] * (alpha - shares[1])) / alpha


def component_es(forecast: Forecast, alpha: float = 0.025, weights: Any = None) -> Estimate:
    """Split a portfolio's ES into ``weight × E[return | the portfolio is at or below its VaR]``.

    Parameters
    ----------
    forecast, alpha, weights
        As for `value_at_risk`. The forecast must be joint, and the weights are required.

    Returns
    -------
    Estimate
        By series. A loss is negative, and so a hedge is positive. The parts add up to
        `expected_shortfall`, in `value` and in every draw.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> pr.component_es(forecast, weights={"A": 0.5, "B": 0.5}).value.round(2).to_dict()
    {'A': -1.88, 'B': -3.22}
    """
    check_forecast(forecast)
    law, alpha = forecast.joint_law("component_es"), check_alpha(alpha)
    if weights is None:
        example = dict.fromkeys(forecast.names[:2], 0.5)
        raise InputError(f"component_es needs the portfolio's weights, as weights={example}.")
    vector = forecast.weights(weights)
    if isinstance(law, JointWithZeros) and not law.affects(vector):
        law = law.moving
    if isinstance(law, Elliptical):
        value, each = _elliptical_means(law, vector, alpha)
    else:
        # A copula's law, or one with atoms, gives the paths behind this portfolio's ES.
        paths = law.paths(vector) if hasattr(law, "paths") else law
        if not isinstance(paths, SimulatedJoint):
            raise InputError("component_es needs the forecast of a CCC, a DCC or a Copula.")
        value, each = _simulated_means(paths, vector, alpha)
    return Estimate.from_draws(
        f"{100 * alpha:g}% component ES",
        vector * each + 0.0,  # adding 0.0 turns -0.0 into 0.0
        forecast.provenance,
        {"series": forecast.names},
        vector * value + 0.0,
        notes=idle_notes(forecast, weights),
        volatility=forecast.period_volatility(),
    )
