"""What a VaR backtest keeps of each day's law: VaR and ES, simulated breaches, and scores."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ..inference.forecasting.doubts import volatility
from ..models.arrays import Floats
from ..models.predictive.base import Law, Simulated, mean_below
from ..models.predictive.quantile import OneQuantile
from ..models.predictive.stacked import Stack, stack_up
from ..risk.tail import lower_quantile
from .capital import ES_ALPHA, VAR_ALPHA
from .horizon import without_noise
from .result import score_columns
from .window import NOT_FINITE

TAIL_DRAWS = 8  # simulated breaches a day, for the Acerbi-Székely test
_INTERVAL = (0.05, 0.95)
_NUMBERS_AT_ONCE = 20_000  # days × draws


class Day(NamedTuple):
    """A day's forecast, and what followed.

    Attributes
    ----------
    law, realised
        The law of the return over the horizon, and that return.
    zero_width
        The half-width that censors a zero.
    alone
        If the horizon is above 1, the law of the first day's own return.
    """

    law: Law
    realised: float
    zero_width: float
    alone: Law | None = None


class _Tail(NamedTuple):
    """By day: the VaR, the ES, and each draw's probability of a breach."""

    var: Floats
    es: Floats
    masses: Floats


def daily_figures(
    days: Iterable[Day], alphas: tuple[float, ...], rng: np.random.Generator
) -> dict[str, Floats]:
    """The "levels", "tails" and "scores" that `VarWindow` describes."""
    by_run = [_figures(run, alphas, rng) for run in _runs(days)]
    levels, tails, scores = map(np.concatenate, zip(*by_run, strict=True))
    return {"levels": levels, "tails": tails, "scores": scores}


def _runs(days: Iterable[Day]) -> Iterator[list[Day]]:
    """Gather the days whose laws stack up. Any other is handed on at once, as it may be large."""
    run: list[Day] = []
    for day in days:
        if run and not stack_up(run[0].law, day.law):
            yield run
            run = []
        run.append(day)
        if not stack_up(day.law, day.law) or len(run) * day.law.size >= _NUMBERS_AT_ONCE:
            yield run
            run = []
    if run:
        yield run


def _figures(
    run: list[Day], alphas: tuple[float, ...], rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """The levels, tails and scores of a run of days."""
    if isinstance(run[0].law, OneQuantile):
        return _quantile_figures(run[0].law)
    stack = Stack([day.law for day in run])
    summed = run[0].alone is not None
    tails = {alpha: _tail(stack, alpha) for alpha in alphas}
    levels = np.stack([_levels(stack, alpha, tails[alpha], summed) for alpha in alphas], axis=1)
    if not np.isfinite(levels).all():
        raise FloatingPointError(NOT_FINITE)
    if ES_ALPHA in alphas:
        basel_es = tails[ES_ALPHA].es
    elif VAR_ALPHA in alphas or summed:
        basel_es = _tail(stack, ES_ALPHA).es
    else:
        basel_es = np.full(len(run), np.nan)
    # A day's random numbers lie together, so they do not depend on how the days are gathered.
    uniforms = rng.random((len(run), 1 + 2 * len(alphas) * TAIL_DRAWS))
    scores = [[volatility(day.law) for day in run], *_scores(run, stack, uniforms[:, 0]), basel_es]
    if summed:
        scores.append([day.alone.predictive_quantile(VAR_ALPHA) for day in run if day.alone])
    masses = np.stack([tails[alpha].masses for alpha in alphas], axis=1)
    breaches = list(map(_breaches, stack.laws, masses, uniforms[:, 1:]))
    return levels, np.array(breaches), np.column_stack(scores)


def _quantile_figures(law: OneQuantile) -> tuple[Floats, Floats, Floats]:
    """The figures of one day of a quantile regression, which has no law beyond its VaR."""
    var, each = lower_quantile(law, law.alpha)
    levels = np.array([[[var, np.nan, *np.quantile(each, _INTERVAL)]]])
    return levels, np.full((1, 1, TAIL_DRAWS), np.nan), np.full((1, len(score_columns(1))), np.nan)


def _tail(stack: Stack, alpha: float) -> _Tail:
    var = stack.predictive_quantile(alpha)
    masses = stack.cdf(var)
    es = mean_below(stack.law, alpha, var[:, None], masses).mean(axis=1)
    return _Tail(var, es, masses)


def _levels(stack: Stack, alpha: float, tail: _Tail, summed: bool) -> Floats:
    """A row of `LEVEL_COLUMNS` for each day."""
    each = stack.quantile(alpha)
    if summed and isinstance(law := stack.laws[0], Simulated):
        each = without_noise(each, law, alpha)
    return np.column_stack([tail.var, tail.es, *np.quantile(each, _INTERVAL, axis=1)])


def _breaches(law: Law, masses: Floats, uniforms: Floats) -> Floats:
    """Simulate returns below each VaR: pick a draw by its tail mass, then invert its cdf."""
    picks, jitter = uniforms.reshape(2, len(masses), TAIL_DRAWS)
    masses = np.maximum(masses, 1e-300)
    totals = masses.cumsum(axis=1)
    draws = (totals[:, None, :-1] <= (picks * totals[:, -1:])[..., None]).sum(axis=2)
    depths = (np.arange(1, TAIL_DRAWS + 1) - jitter) / TAIL_DRAWS
    shares = depths * np.take_along_axis(masses, draws, axis=1)
    return law.take(draws.ravel()).quantile(shares.ravel()).reshape(draws.shape)


def _scores(run: list[Day], stack: Stack, uniforms: Floats) -> Floats:
    """A row of probability integral transforms, randomised at an atom, and one of log scores."""
    realised = np.array([day.realised for day in run])
    gaps = np.isnan(realised)
    scores = np.full((2, len(run)), np.nan)
    if gaps.all():
        return scores
    x = np.where(gaps, realised[~gaps][0], realised)  # any return may stand in for a gap
    widths = np.array([day.zero_width for day in run])
    above = stack.cdf(np.where(x == 0, widths, x)).mean(axis=1)
    below = above
    if not (stack.smooth and x.all()):
        # A smooth law keeps x itself, so that a later zero changes no digit of an earlier day.
        just_below = x if stack.smooth else np.nextafter(x, -np.inf)
        below = stack.cdf(np.where(x == 0, -widths, just_below)).mean(axis=1)
    if isinstance(law := stack.laws[0], Simulated):
        # A finite set of returns: the new one takes a rank among them.
        count = law.returns.size
        scores[0] = (count * below + uniforms * (count * (above - below) + 1)) / (count + 1)
        scores[1] = _smoothed_score(law, x[0], widths[0], above[0] - below[0])
    else:
        each = [day.law.log_score(own, day.zero_width) for day, own in zip(run, x, strict=True)]
        scores[0] = below + uniforms * (above - below)
        scores[1] = logsumexp(each, axis=1) - np.log(law.size)
    return np.where(gaps, np.nan, scores)


def _smoothed_score(law: Simulated, x: float, zero_width: float, share: float) -> float:
    """The log score under a smoothed density. A zero has at least the `share` that is censored."""
    with np.errstate(divide="ignore", invalid="ignore"):  # no width where most returns are equal
        score = logsumexp(law.logpdf(x)) - np.log(law.size)
    return float(score if x else np.log(np.fmax(share, 2 * zero_width * np.exp(score))))
