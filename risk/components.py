"""Each position's contribution to a portfolio's expected shortfall."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha, check_choice
from ..inference.figures.estimate import Estimate
from ..inference.figures.money import Portfolio
from ..inference.forecasting.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import NO_FACTORS, JointLaw
from ..models.predictive.paths import counting_tails
from ..models.work import Work
from .institutions import MOVING
from .noise import simulation_notes
from .tail import check_forecast, idle_notes, lower_quantile


def _tail_means(law: JointLaw, weights: Floats, alpha: float, by: str) -> tuple[Floats, Floats]:
    """Each series' or factor's tail mean under the predictive law, and under each draw.

    The share of simulated paths in the tail is seldom exactly alpha. As for the ES, the difference
    is counted at the quantile itself.
    """
    law = law.for_portfolio(weights)
    quantiles = np.stack(np.broadcast_arrays(*lower_quantile(law.portfolio(weights), alpha)))
    tails = law.portfolio_tails if by == "series" else law.factor_tails
    sums, edges, shares = tails(weights, quantiles)
    value = sums[0].mean(axis=0) + edges[0].mean(axis=0) * (alpha - shares[0].mean())
    return value / alpha, (sums[1] + edges[1] * (alpha - shares[1])) / alpha


def component_es(
    forecast: Forecast,
    alpha: float = 0.025,
    weights: Any = None,
    *,
    by: Literal["series", "factor"] = "series",
) -> Estimate:
    """Split a portfolio's ES into ``weight × E[return | the portfolio is at or below its VaR]``.

    Parameters
    ----------
    forecast, alpha, weights
        As for `value_at_risk`. The forecast must be joint, and the weights are required.
    by
        "factor" is for one period of a `FactorModel`. A factor's part is the portfolio's loading
        on it times its surprise. The last part, "residual", has the series' own news and the means.

    Returns
    -------
    Estimate
        By series or factor. A loss is negative, and so a hedge is positive. The parts add up to
        `expected_shortfall`, in `value` and in every draw.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> pr.component_es(forecast, weights={"A": 0.5, "B": 0.5}).value.round(2).to_dict()
    {'A': -1.88, 'B': -3.22}
    """
    check_forecast(forecast)
    law = forecast.joint_law("component_es")
    alpha = check_alpha(alpha)
    check_choice("by", by, ("series", "factor"))
    notes: tuple[str, ...] = ()
    if by == "factor":
        moving = law.without_zeros()
        if not moving.factor_names:
            raise InputError(NO_FACTORS)
        notes = () if moving is law else (MOVING,)
        law = moving
    if weights is None:
        example = dict.fromkeys(forecast.names[:2], 0.5)
        raise InputError(f"component_es needs the portfolio's weights, as weights={example}.")
    vector = forecast.weights(weights)
    with Work("Component ES"), counting_tails() as tails:
        means, draws = _tail_means(law, vector, alpha, by)
    sizes = vector if by == "series" else 1.0
    labels = forecast.names if by == "series" else [*law.factor_names, "residual"]
    value = sizes * means + 0.0  # adding 0.0 turns -0.0 into 0.0
    each = sizes * draws + 0.0
    notes += (*idle_notes(forecast, weights), *simulation_notes(forecast, tails, value, each))
    return Estimate.from_draws(
        f"{100 * alpha:g}% component ES",
        each,
        replace(forecast.provenance, portfolio=Portfolio.of(vector, law)),
        {by: labels},
        value,
        notes=notes,
        volatility=forecast.period_volatility(),
        kind="parts",
    )
