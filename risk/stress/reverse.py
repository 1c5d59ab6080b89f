"""Reverse stress: from a portfolio's loss to the returns behind it."""

from typing import Any

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_count
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.doubts import RANGES
from ...inference.forecasting.forecast import Forecast
from ...models.predictive.paths import counting_tails
from ...models.work import Work
from ..institutions import MOVING, check_number
from ..noise import simulation_notes
from ..tail import check_forecast, idle_notes

_SEARCHED_DRAWS = 200
_MEANS = "A simulated forecast has no density, so these are the mean returns at that loss."
_FACTOR_MEANS = "Under a factor model these are the mean returns at that loss."


def reverse_stress(
    forecast: Forecast, weights: Any, loss: float, *, draws: int | None = None
) -> Estimate:
    """The likeliest returns at which a portfolio loses just so much.

    Under an elliptical law they are ``mean - (loss + w'mean) * Σw / (w'Σw)``. Under the normal
    inverse Gaussian law they lie on a line through that point, and are found exactly. Under others
    the density's peak is searched for. A simulated forecast and a factor model give the mean
    returns at that loss.

    Parameters
    ----------
    forecast, weights
        A joint forecast, and the portfolio's weights by name. Series not held get a figure too.
    loss
        A positive number, in the units of the returns: 0.05 or 5 for a loss of 5%.
    draws
        How many posterior draws to use. By default those of the portfolio's VaR, or 200 where it
        must search.

    Returns
    -------
    Estimate
        The posterior mean by series. Its weighted sum is ``-loss``, as is that of every draw. A
        note gives the probability of a loss at least as large.

    References
    ----------
    Glasserman, Kang and Kang (2015). Stress scenario selection by empirical likelihood.
        Quantitative Finance.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
    >>> pr.reverse_stress(forecast, {"A": 0.5, "B": 0.5}, loss=5).value.round(2).to_dict()
    {'A': -3.68, 'B': -6.32}
    """
    check_forecast(forecast)
    forecast.joint_law("reverse_stress")
    loss = check_number("loss", loss, 0, hint="a positive number, such as minus a VaR")
    vector = forecast.weights(weights)
    portfolio = forecast.portfolio(weights)
    if loss > portfolio.limits.get("portfolio", np.inf):
        raise InputError(
            f"A loss of {loss:.4g} is over {RANGES} times the range of the portfolio's returns. "
            "Give it in the units of the weighted returns."
        )
    moving = forecast.moving()
    law = moving.joint_law("reverse_stress")
    if draws is None:
        draws = _SEARCHED_DRAWS if law.searches_for_mode else law.for_portfolio(vector).size
    with Work("Searching for the likeliest returns"), counting_tails() as tails:
        returns = law.thin(check_count("draws", draws, 1)).likeliest(vector, -loss)

    chances = portfolio.marginals()[0].cdf(-loss)
    lower, upper = np.quantile(chances, [0.05, 0.95])
    notes = [
        *idle_notes(forecast, weights),
        f"The probability of a loss of {loss:.4g} or more is {chances.mean():.3g} (90% credible "
        f"interval {lower:.3g} to {upper:.3g}).",
        *simulation_notes(forecast, tails, returns.mean(axis=0), returns),
    ]
    if law.likeliest_is_mean:
        notes.append(_MEANS if law.own_paths else _FACTOR_MEANS)
    if moving is not forecast:
        notes.append(MOVING)
    return Estimate.from_draws(
        f"Likeliest returns behind a loss of {loss:.4g}",
        returns,
        forecast.provenance,
        {"series": forecast.names},
        notes=tuple(notes),
        volatility=forecast.period_volatility(),
    )
