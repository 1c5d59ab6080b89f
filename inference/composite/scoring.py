"""Score fits on days that they have not seen, and weigh them by those scores.

Models with and without an atom at zero get scores that can be compared.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from ...models import atom
from ...models.arrays import Draws, Floats
from ...models.observations import Observations
from ...models.predictive.base import Law
from ...models.predictive.zeros import WithZeros
from ...models.sv.laws import LatentVolatilityLaw
from ..result import Fit

_SCORING_DRAWS = 400
_WAIC_DRAWS = 12  # a factor model's density is dear, and their noise averages out over the days
# A whole day keeps enough weight on the wrong kind of dependence to widen an interval by a half.
WAIC_PRIOR_DAYS = 0.25


def _terms(fit: Fit, draws: Draws) -> Floats:
    return np.nan_to_num(fit.pointwise(draws), nan=-1e100, neginf=-1e100)


def terms_and_scores(fit: Fit, most: int, start: int, zero_width: Floats) -> tuple[Floats, Floats]:
    """Each day's log-likelihood by draw, and the same with exact zeros scored as intervals."""
    draws = fit.draws(most)
    sample = fit.sample
    terms = _terms(fit, draws)
    zeros = sample.traded.to_numpy() == 0
    if not zeros[start:].any():
        return terms, terms
    scores = terms.copy()
    for day, law in zip(range(start, sample.days), fit.predict(draws, sample, start), strict=False):
        for series in np.flatnonzero(zeros[day]).tolist():
            if isinstance(law, Law):
                scores[:, day] = law.log_score(0.0, zero_width[0])
            elif isinstance(margin := law.marginal(series), WithZeros):
                scores[:, day] += margin.log_score(0.0, zero_width[series]) - np.log(margin.share)
            elif not isinstance(margin, LatentVolatilityLaw):
                # Keep the dependence at r = 0, and censor the margin. SV's is censored already.
                scores[:, day] += margin.log_score(0.0, zero_width[series]) - margin.logpdf(0.0)
    return terms, scores


def scored_weights(fits: Mapping[str, Fit], sample: Observations, start: int) -> Floats:
    """Weigh fits by their log predictive densities on the days from `start` on."""
    sample = sample.fitted_to(start)
    columns = []
    for fit in fits.values():
        # The atom is the same for all, and these days may have it on other series than the fit.
        draws = fit.posterior.draws.drop_vars(atom.NAME, errors="ignore")
        later = replace(fit, sample=sample, posterior=replace(fit.posterior, draws=draws))
        scores = terms_and_scores(later, _SCORING_DRAWS, start, sample.zero_width)[1][:, start:]
        columns.append(logsumexp(scores, axis=0) - np.log(len(scores)))
    return pool_weights(np.column_stack(columns))


def waic_scores(fit: Fit, *, censored: bool = False) -> Floats:
    """Estimate the log score that each fitted day would have had if it had not been fitted.

    It is Watanabe's (2010) score to second order: the mean of the day's log density over the draws,
    less half its variance. In that form a few draws give it without bias. A day's density is given
    the days before it, so no second fit is needed.
    `censored` scores an exact zero as an interval, which takes far longer.
    """
    if censored:
        scores = terms_and_scores(fit, _WAIC_DRAWS, 0, fit.sample.zero_width)[1]
    else:
        scores = _terms(fit, fit.draws(_WAIC_DRAWS))
    variance = scores.var(axis=0, ddof=1) if len(scores) > 1 else 0.0
    return scores.mean(axis=0) - variance / 2


def pool_weights(scores: Floats, prior_days: float = 1.0) -> Floats:
    """The mixture that scores best under a Dirichlet prior, from log scores by day and model.

    Plain stacking gives all the weight to one of several models that score alike, and the
    interval would then forget the others. The prior counts as so many days that each model won.
    """
    densities = softmax(scores, axis=1)

    def loss(logs: Floats) -> tuple[float, Floats]:
        weights = softmax(logs)
        mixed = densities @ weights
        wins = weights * (densities / mixed[:, None]).sum(axis=0) + prior_days
        value = np.log(mixed).sum() + prior_days * np.log(weights).sum()
        return -value, weights * wins.sum() - wins

    found = minimize(loss, np.zeros(scores.shape[1]), jac=True, tol=1e-9).x
    weights = np.round(softmax(found), 6)  # so that rounding in other units moves no draw
    return weights / weights.sum()
