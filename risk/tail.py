"""Value at risk and expected shortfall."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha, check_choice
from ..inference import doubts
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import Law
from .conditional import pinned  # noqa: F401 (it registers a law for the systemic measures)

_NOISY = 0.4  # noise of this share of the draws' spread widens an interval by a tenth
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
    """The mean of the lower alpha tail, given its quantile. It allows for an atom there."""
    return (law.partial_mean(quantile) + quantile * (alpha - law.cdf(quantile))) / alpha


def lower_shortfall(law: Law, alpha: float) -> tuple[float, Floats]:
    """The expected shortfall of the predictive law, and that of each draw."""
    predictive, each = lower_quantile(law, alpha)
    return float(mean_below(law, alpha, predictive).mean()), mean_below(law, alpha, each)


def idle_notes(forecast: Forecast, weights: Any) -> tuple[str, ...]:
    """Remarks on the series held that are not trading, and on the scenario, if there is one."""
    scenario = forecast.scenario
    notes = [
        (name, f"{name} {reason}: its figure is the model's expectation.")
        for name, reason in forecast.absent.items()
        if scenario is None or name not in scenario.pinned
    ] + [
        (
            name,
            f"{name} is halted. The return that ends the halt spans it too, and is wider than "
            "this forecast by the factor in forecast.stretch.",
        )
        for name in forecast.stretch
    ]
    held = np.ones(len(forecast.names)) if weights is None else forecast.weights(weights)
    return tuple(
        note for name, note in notes if name in forecast.names and held[forecast.position(name)]
    ) + (() if scenario is None else (repr(scenario),))


def _noise_notes(forecast: Forecast, alpha: float, sign: int, each: Floats, es: bool) -> list[str]:
    """A note if a scenario leaves so few paths that their noise widens an interval.

    In an exponential tail of n paths, the VaR's standard error is the mean excess over √n. That
    of the ES is √2 times as large.
    """
    if forecast.scenario is None or np.isinf(forecast.scenario.paths) or len(each) == 1:
        return []
    in_tail = alpha * forecast.scenario.paths / (2 if es else 1)
    for law, draws in zip(forecast.marginals(), each.T, strict=True):
        turned = law.times(sign)
        quantile = turned.quantile(alpha)
        excess = np.median(quantile - mean_below(turned, alpha, quantile))
        if excess / np.sqrt(in_tail) > _NOISY * draws.std() + 1e-9 * abs(draws[0]):
            cure = "pass more paths to given()"
            if forecast.horizon > 1:
                cure = "forecast with more paths"
            return [
                f"Simulation noise may widen an interval by more than a tenth: the scenario has "
                f"{forecast.scenario.paths:,.0f} paths under a typical draw. For tighter ones, "
                f"{cure}."
            ]
    return []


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
    portfolio = forecast.provenance.portfolio
    if portfolio is not None and forecast.scenario is None:
        # Units are checked against the series held, as weights may be of any size.
        volatility = portfolio.volatility / np.sqrt(forecast.horizon)
    notes = idle_notes(forecast, weights)
    if weights is not None:
        forecast = forecast.portfolio(weights)
    values, draws = zip(
        *(measure(law.times(sign), alpha) for law in forecast.marginals()), strict=True
    )
    value, each = sign * np.array(values), sign * np.column_stack(draws)
    doubted = doubts.figure_doubts(name, forecast.names, value, each, forecast.limits)
    if len(each) > 1:  # parameters that were given may be extreme on purpose
        doubts.warn(doubted, stacklevel=3)
    noise = _noise_notes(forecast, alpha, sign, each, es=name == "ES")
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
        notes=(*notes, *doubted, *noise),
        volatility=volatility,
        kind=tail,
    )


def value_at_risk(
    forecast: Forecast, alpha: float = 0.01, weights: Any = None, tail: Tail = "lower"
) -> Estimate:
    """The value at risk: the `alpha`-quantile of the coming return. A loss is negative.

    Parameters
    ----------
    forecast
        A forecast of one series or several, over any horizon.
    alpha
        The tail probability: 0.01 for the 99% VaR.
    weights
        Portfolio weights by name. They are not normalised, and an omitted one is 0. Without them, a
        joint forecast gives one figure for each series.
    tail
        "upper" gives the value at reward, which is exceeded with probability `alpha`.

    Returns
    -------
    Estimate
        Its value is the quantile of the posterior predictive law. Its draws are the quantile
        under each posterior draw, and give the interval.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"bank": [4]}), df=5)
    >>> round(pr.value_at_risk(forecast, alpha=0.01).value, 2)
    -5.21
    """
    return _estimate("VaR", lower_quantile, forecast, alpha, weights, tail)


def expected_shortfall(
    forecast: Forecast, alpha: float = 0.025, weights: Any = None, tail: Tail = "lower"
) -> Estimate:
    """The mean return beyond the value at risk. A loss is negative.

    The arguments are those of `value_at_risk`. The value is the ES of the posterior predictive law,
    and the ES under each draw gives the interval.

    References
    ----------
    Acerbi and Tasche (2002). On the coherence of expected shortfall. Journal of Banking & Finance.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"bank": [4]}), df=5)
    >>> round(pr.expected_shortfall(forecast, alpha=0.025).value, 2)
    -5.46
    """
    return _estimate("ES", lower_shortfall, forecast, alpha, weights, tail)
