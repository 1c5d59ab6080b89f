"""Each position's contribution to a portfolio's expected shortfall."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from ..data.errors import InputError
from ..data.validation import check_alpha
from ..inference.estimate import Estimate
from ..inference.forecast import Forecast
from ..inference.money import Portfolio
from ..models.arrays import Floats
from ..models.predictive.base import JointLaw
from ..models.predictive.elliptical import Elliptical
from ..models.predictive.joint_mixture import JointMixture
from ..models.predictive.nig import JointNig
from ..models.predictive.pinned import Pinned
from ..models.predictive.pooled import PooledJoint, in_order
from ..models.predictive.simulated import SimulatedJoint
from ..models.predictive.zeros import JointWithZeros
from .tail import check_forecast, idle_notes, lower_quantile


def _elliptical_tails(law: Elliptical, weights: Floats, quantiles: Floats) -> Floats:
    """As `_tails`, using that a series' mean given the portfolio's return is linear."""
    portfolio = law.portfolio(weights)
    slopes = law.matrix @ weights / portfolio.variance()[:, None]
    shares = portfolio.cdf(quantiles)
    excess = portfolio.partial_mean(quantiles) - shares * portfolio.mean()
    sums = shares[..., None] * law.location + excess[..., None] * slopes
    edges = law.location + slopes * (quantiles - portfolio.mean())[..., None]
    return np.stack(np.broadcast_arrays(sums, edges, shares[..., None]))


def _simulated_tails(law: SimulatedJoint, weights: Floats, quantiles: Floats) -> Floats:
    """As `_tails`, with the edges from each series' regression on the portfolio."""
    sums, edges, shares = out = np.empty((3, *quantiles.shape, law.dimension))
    for draw, paths in enumerate(law.returns):
        returns, centre = paths @ weights, paths.mean(axis=0, dtype=float)
        deviations = returns - returns.mean()
        slopes = deviations @ paths / (deviations @ deviations)
        for k, quantile in enumerate(quantiles[:, draw]):
            tail = returns <= quantile
            sums[k, draw] = paths[tail].sum(axis=0, dtype=float) / len(paths)
            shares[k, draw] = tail.mean()
            edges[k, draw] = centre + slopes * (quantile - returns.mean())
    return out


def _mixture_tails(law: JointMixture, weights: Floats, quantiles: Floats) -> Floats:
    """As `_tails`. At the quantile itself, each component counts by its density there."""
    laws = law.portfolio(weights).components
    densities = np.stack([each.logpdf(quantiles) for each in laws], axis=-1)
    with np.errstate(divide="ignore"):  # a zero weight
        there = softmax(np.log(law.weights) + densities, axis=-1)
    out = np.zeros((3, *quantiles.shape, law.dimension))
    for k, component in enumerate(law.components):
        shares = np.stack(np.broadcast_arrays(law.weights[:, k], there[..., k], law.weights[:, k]))
        out += shares[..., None] * _tails(component, weights, quantiles)
    return out


def _tails(law: JointLaw, weights: Floats, quantiles: Floats) -> Floats:
    """Three arrays by quantile, draw and series, for the tail of the portfolio up to a quantile.

    They are E[r; the tail], E[r | the portfolio is at the quantile], and the tail's probability.
    """
    if isinstance(law, PooledJoint):
        parts = zip(law.parts, law.rows, strict=True)
        return in_order(law.owner, (_tails(p, weights, quantiles[:, i]) for p, i in parts), axis=2)
    if isinstance(law, JointMixture):
        return _mixture_tails(law, weights, quantiles)
    if isinstance(law, Elliptical):
        return _elliptical_tails(law, weights, quantiles)
    if isinstance(law, JointNig):
        shares = law.portfolio(weights).cdf(quantiles)[..., None]
        return np.stack(np.broadcast_arrays(*law.means_given(weights, quantiles), shares))
    if isinstance(law, SimulatedJoint):
        return _simulated_tails(law, weights, quantiles)
    raise InputError("component_es needs the forecast of a CCC, a DCC or a Copula.")


def _tail_means(law: JointLaw, weights: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Each series' tail mean under the predictive law, and under each draw.

    The share of simulated paths in the tail is seldom exactly alpha. As for the ES, the difference
    is counted at the quantile itself.
    """
    if isinstance(law, Pinned):
        parts = np.zeros(len(law.free)), np.zeros((law.size, len(law.free)))
        if weights[law.free].any():
            parts = _tail_means(law.rest, weights[law.free], alpha)
        return law.filled(parts[0]), law.filled(parts[1])
    if isinstance(law, JointWithZeros) and not law.affects(weights):
        law = law.moving
    # A copula's law, or one with atoms, gives the paths behind this portfolio's ES.
    law = law.paths(weights) if hasattr(law, "paths") else law
    quantiles = np.stack(np.broadcast_arrays(*lower_quantile(law.portfolio(weights), alpha)))
    sums, edges, shares = _tails(law, weights, quantiles)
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
    value, each = _tail_means(law, vector, alpha)
    return Estimate.from_draws(
        f"{100 * alpha:g}% component ES",
        vector * each + 0.0,  # adding 0.0 turns -0.0 into 0.0
        replace(forecast.provenance, portfolio=Portfolio.of(vector, law)),
        {"series": forecast.names},
        vector * value + 0.0,
        notes=idle_notes(forecast, weights),
        volatility=forecast.period_volatility(),
        kind="parts",
    )
