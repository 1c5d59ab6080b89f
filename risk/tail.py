"""Value at risk and expected shortfall."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import numpy as np

from ..data.errors import InputError
from ..data.validation import check_alpha, check_choice
from ..inference.figures.estimate import Estimate
from ..inference.forecasting import doubts
from ..inference.forecasting.forecast import Forecast
from ..models.arrays import Floats
from ..models.predictive.base import Law, mean_below
from ..models.predictive.paths import counting_tails
from ..models.work import Work, counted
from .noise import simulation_notes

Tail = Literal["lower", "upper"]


def check_forecast(forecast: Any) -> None:
    """Refuse anything but a forecast."""
    if not isinstance(forecast, Forecast):
        hint = " Pass fit.forecast()." if hasattr(forecast, "forecast") else ""
        raise InputError(f"A risk measure takes a Forecast, not {type(forecast).__name__}.{hint}")


def lower_quantile(law: Law, alpha: float) -> tuple[float, Floats]:
    """The alpha-quantile of the predictive law, and that of each draw."""
    return law.predictive_quantile(alpha), law.quantile(alpha)


def lower_shortfall(law: Law, alpha: float) -> tuple[float, Floats]:
    """The expected shortfall of the predictive law, and that of each draw."""
    predictive, each = lower_quantile(law, alpha)
    return float(mean_below(law, alpha, predictive).mean()), mean_below(law, alpha, each)


def idle_notes(forecast: Forecast, weights: Any) -> tuple[str, ...]:
    """Remarks on the series held that are not trading, and on the scenario, if there is one."""
    held = forecast.names
    if weights is not None:
        held = [held[i] for i in np.flatnonzero(forecast.weights(weights))]
    scenario = [] if forecast.scenario is None else [repr(forecast.scenario)]
    return (*forecast.idle_notes(set(held)), *scenario)


def _path_noise(forecast: Forecast, alpha: float, sign: int, es: bool) -> Floats | float:
    """The standard error that the few paths of a scenario or a book give a draw's figure.

    In an exponential tail of n paths, the VaR's standard error is the mean excess over √n. That
    of the ES is √2 times as large.
    """
    paths = np.inf if forecast.scenario is None else forecast.scenario.paths
    if forecast.revalued is not None:
        paths = min(paths, forecast.revalued.revaluation.effective_paths)
    if paths == np.inf:
        return 0.0
    excess = []
    for law in forecast.each_marginal():
        turned = law.times(sign)
        quantile = turned.quantile(alpha)
        excess.append(np.median(quantile - mean_below(turned, alpha, quantile)))
    return np.array(excess) / np.sqrt(alpha * paths / (2 if es else 1))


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
    volatility = forecast.period_volatility()
    sign = 1 if tail == "lower" else -1
    portfolio = forecast.provenance.portfolio
    if portfolio is not None and forecast.scenario is None:
        # Units are checked against the series held, as weights may be of any size.
        volatility = portfolio.volatility / np.sqrt(forecast.horizon)
    notes = idle_notes(forecast, weights)
    if weights is not None:
        with Work(name):
            forecast = forecast.portfolio(weights)
    with Work(name), counting_tails() as tails:
        laws = zip(counted(forecast.names), forecast.each_marginal(), strict=True)
        figures = [measure(law.times(sign), alpha) for _, law in laws]
    values, draws = zip(*figures, strict=True)
    value = sign * np.array(values)
    each = sign * np.column_stack(draws)
    doubted = doubts.figure_doubts(name, forecast.names, value, each, forecast.limits)
    if len(each) > 1:  # parameters that were given may be extreme on purpose
        doubts.warn(doubted, stacklevel=3)
    if forecast.revalued is not None:
        tails = [paths * forecast.revalued.revaluation.efficiency for paths in tails]
    error = partial(_path_noise, forecast, alpha, sign, es=name == "ES")
    noise = simulation_notes(forecast, tails, value, each, error)
    name = f"{100 * alpha:g}% {name}" if sign > 0 else f"{100 * alpha:g}% upper-tail {name}"
    labels = {"series": forecast.names}
    if isinstance(forecast.law, Law):
        name = f"{name} of {forecast.names[0]}"
        value = value[0]
        each = each[:, 0]
        labels = {}
    return Estimate.from_draws(
        name,
        each,
        forecast.provenance,
        labels,
        value,
        rises_with_risk=sign < 0,
        notes=(*notes, *doubted, *noise),
        volatility=volatility if forecast.revalued is None else None,  # money is no return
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
