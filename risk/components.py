"""Each position's part in a portfolio's expected shortfall."""

from typing import Any

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.elliptical import Elliptical
from ..models.predictive.simulated import SimulatedJoint
from .tail import check_forecast, lower_quantile


def _elliptical_means(law: Elliptical, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Each series' mean given the portfolio is a line in the portfolio, under any of these laws."""
    portfolio = law.portfolio(weights)
    slopes = law.matrix @ weights / portfolio.variance()[:, None]

    def means(quantile: Any) -> Floats:
        share = portfolio.cdf(quantile)
        excess = portfolio.partial_mean(quantile) - share * portfolio.mean()
        return (share[:, None] * law.location + excess[:, None] * slopes) / alpha

    predictive, each = lower_quantile(portfolio, alpha)
    return means(predictive).mean(axis=0), means(each)


def _simulated_means(law: SimulatedJoint, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The paths at or below a quantile seldom make up exactly alpha.

    As for the ES, what is missing or too much is counted at the quantile itself. It is shared out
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
    forecast
        A joint one, over any horizon.
    alpha
        The tail probability.
    weights
        The portfolio, by name. They are used as given, and an omitted name is 0.

    Returns
    -------
    Estimate
        By series. A loss is negative, and so a hedge is positive. The parts add up to
        `expected_shortfall`, in `value` and in every draw.
    """
    check_forecast(forecast)
    law, alpha = forecast.joint_law("component_es"), check_alpha(alpha)
    if weights is None:
        example = dict.fromkeys(forecast.names[:2], 0.5)
        raise InputError(f"component_es needs the portfolio's weights, as weights={example}.")
    vector = forecast.weights(weights)
    if isinstance(law, Elliptical):
        value, each = _elliptical_means(law, vector, alpha)
    else:
        # A copula's law gives the very paths from which it makes this portfolio.
        paths = law.paths(vector) if hasattr(law, "paths") else law
        if not isinstance(paths, SimulatedJoint):
            raise InputError("component_es needs the forecast of a CCC, a DCC or a Copula.")
        value, each = _simulated_means(paths, vector, alpha)
    return Estimate.from_draws(
        f"{100 * alpha:g}% component ES",
        vector * each + 0.0,  # which turns -0 into 0
        forecast.provenance,
        {"series": forecast.names},
        vector * value + 0.0,
        notes=tuple(
            f"{name} {reason}: its figure is the model's expectation."
            for name, reason in forecast.absent.items()
            if vector[forecast.position(name)]
        ),
        volatility=forecast.period_volatility(),
    )
