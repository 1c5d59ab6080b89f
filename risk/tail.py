"""Value at risk and expected shortfall."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha, check_choice
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import Law

Tail = Literal["lower", "upper"]


def check_forecast(forecast: Any) -> None:
    """Refuse anything but a forecast."""
    if not isinstance(forecast, Forecast):
        hint = " Pass fit.forecast()." if hasattr(forecast, "forecast") else ""
        raise InputError(f"A risk measure takes a Forecast, not {type(forecast).__name__}.{hint}")


def lower_quantile(law: Law, alpha: float) -> tuple[float, Floats]:
    """The alpha-quantile of the predictive law, and that of each draw."""
    return law.predictive_quantile(alpha), law.quantile(alpha)


def mean_below(law: Law, alpha: float, quantile: Any) -> Floats:
    """The mean of the worst share alpha, given where it ends. Right at an atom too."""
    return (law.partial_mean(quantile) + quantile * (alpha - law.cdf(quantile))) / alpha


def lower_shortfall(law: Law, alpha: float) -> tuple[float, Floats]:
    """The expected shortfall of the predictive law, and that of each draw."""
    predictive, each = lower_quantile(law, alpha)
    return float(mean_below(law, alpha, predictive).mean()), mean_below(law, alpha, each)


def _estimate(
    name: str,
    measure: Callable[[Law, float], tuple[float, Floats]],
    forecast: Forecast,
    alpha: float,
    weights: Any,
    tail: Tail,
) -> Estimate:
    check_forecast(forecast)
    alpha = check_alpha(alpha)
    check_choice("tail", tail, ("lower", "upper"))
    volatility, sign = forecast.period_volatility(), 1 if tail == "lower" else -1
    notes = tuple(
        f"{series} {reason}: its figure is the model's expectation."
        for series, reason in forecast.absent.items()
        if weights is None or forecast.weights(weights)[forecast.position(series)]
    )
    if weights is not None:
        forecast = forecast.portfolio(weights)
    values, draws = zip(
        *(measure(law.times(sign), alpha) for law in forecast.marginals()), strict=True
    )
    value, each = sign * np.array(values), sign * np.column_stack(draws)
    name = f"{100 * alpha:g}% {'upper-tail ' * (sign < 0)}{name}"
    labels = {"series": forecast.names}
    if isinstance(forecast.law, Law):
        name, value, each, labels = f"{name} of {forecast.names[0]}", value[0], each[:, 0], {}
    return Estimate.from_draws(
        name,
        each,
        forecast.provenance,
        labels,
        value,
        rises_with_risk=sign < 0,
        notes=notes,
        volatility=volatility,
    )


def value_at_risk(
    forecast: Forecast, alpha: float = 0.01, weights: Any = None, tail: Tail = "lower"
) -> Estimate:
    """The return that is undercut with probability `alpha`. A loss is negative.

    Parameters
    ----------
    forecast
        Of one series or several, over any horizon.
    alpha
        The tail probability: 0.01 for the 99% VaR.
    weights
        A portfolio, by name. They are used as given, and an omitted name is 0. Without them, a
        joint forecast gives one figure for each series.
    tail
        "upper" gives the value at reward, which is exceeded with probability `alpha`.

    Returns
    -------
    Estimate
        Its value is the quantile of the posterior predictive law. Its draws are the quantile
        under each posterior draw, and give the interval.
    """
    return _estimate("VaR", lower_quantile, forecast, alpha, weights, tail)


def expected_shortfall(
    forecast: Forecast, alpha: float = 0.025, weights: Any = None, tail: Tail = "lower"
) -> Estimate:
    """The mean return beyond the value at risk. A loss is negative.

    Parameters
    ----------
    forecast, alpha, weights, tail
        As for `value_at_risk`.

    Returns
    -------
    Estimate
        Its value is that of the posterior predictive law, and its draws give the interval.
    """
    return _estimate("ES", lower_shortfall, forecast, alpha, weights, tail)
