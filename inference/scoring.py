"""Log scores that models with and without an atom at zero can share."""

import numpy as np

from ..models.arrays import Floats
from ..models.predictive.base import Law
from ..models.predictive.zeros import WithZeros
from ..models.sv.laws import LatentVolatilityLaw
from .result import Fit


def terms_and_scores(fit: Fit, most: int, start: int, zero_width: Floats) -> tuple[Floats, Floats]:
    """Each day's log-likelihood by draw, and the same with exact zeros scored as intervals."""
    draws, sample = fit.draws(most), fit.sample
    terms = np.nan_to_num(fit.pointwise(draws), nan=-1e100, neginf=-1e100)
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
