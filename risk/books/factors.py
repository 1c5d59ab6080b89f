"""A book's ES or VaR by factor."""

import numpy as np

from ...data.errors import InputError
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.revaluation import Revaluation
from ...models.predictive.base import NO_FACTORS, JointLaw
from ..tail import lower_quantile
from .measures import Measure


def by_factor(revaluation: Revaluation, measure: Measure, total: Estimate) -> Estimate:
    """Split the figure of the book's linear part exactly. The rest of the total is "nonlinear"."""
    law = revaluation.law
    if not isinstance(law, JointLaw) or not (law := law.without_zeros()).factor_names:
        raise InputError(NO_FACTORS)
    labels = [*law.factor_names, "residual", "nonlinear"]
    weights = revaluation.exposures @ revaluation.valuation.sizes
    parts = np.zeros((2, law.size, len(labels) - 1))  # at the predictive quantile, and at each own
    if weights.any():
        quantiles = np.broadcast_arrays(*lower_quantile(law.portfolio(weights), measure.alpha))
        sums, edges, _ = law.factor_tails(weights, np.stack(quantiles))
        parts = sums / measure.alpha if measure.name == "ES" else edges
    value = parts[0].mean(axis=0)
    rest = total.draws.to_numpy().ravel() - parts[1].sum(axis=1)
    return Estimate.from_draws(
        f"Contribution to the {measure.title}",
        np.column_stack([parts[1], rest]),
        total.provenance,
        {"factor": labels},
        np.append(value, total.value - value.sum()),
        notes=total.notes,
    )
