"""AIC and BIC, at the maximum of the likelihood of a model's PyMC definition.

A joint model may instead be maximised in two steps, as by Engle (2002): each margin alone, and then
the dependence given the margins. The criteria take the model's own likelihood at that point.
"""

import math
import warnings
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from ...data.errors import InputError
from ...data.validation import check_count
from ...models import atom
from ...models.arrays import Draws, Floats
from ...models.base import Model
from ...models.baselines import PointModel
from ...models.dcc.model import DCC
from ...models.ensemble import Ensemble
from ...models.factor.model import FactorModel
from ...models.joint import JointModel
from ...models.observations import Observations
from ...models.parallel import one_blas_thread
from ...models.quantile.model import QuantileRegression
from ...models.work import Work, counted
from ..draws.diagnostics import ConvergenceWarning
from ..samplers.density import Density
from ..samplers.geometry import find_modes
from ..samplers.whitening import Whitening

_SETTLED = 1e-3  # a search has ended when a fresh one gains less log likelihood than this
_MOST_SEARCHES = 12
_MOST_STEPS = 400


def information_criteria(
    model: Model, sample: Observations, draws: Draws, stages: int | None = None
) -> pd.Series:
    """The criteria of the fitted days. The search also starts from each of `draws`."""
    if reason := _obstacle(model):
        raise InputError(f"{type(model).__name__} has no AIC or BIC: {reason}")
    sample = sample.head(sample.fitted)
    two_step = _is_two_step(model, sample, stages)
    with Work("Maximising the likelihood"), one_blas_thread():
        if two_step:
            height, peak, count = two_step_maximum(cast(JointModel, model), sample, draws)
        else:
            height, peak, count = maximum_likelihood(model, sample, draws)
    # An atom's probability has its maximum at the share seen, whatever the other parameters.
    terms = np.zeros((1, sample.days))
    height += atom.pointwise(terms, _as_draw(peak), sample).sum()
    count += len(sample.trading.thin_names) if sample.trading else 0
    days = sample.traded.notna().any(axis=1).sum()
    figures = {
        "log_likelihood": height,
        "parameters": count,
        "observations": days,
        "aic": 2 * count - 2 * height,
        "bic": count * math.log(days) - 2 * height,
    }
    if two_step:  # the entry survives in a table of several fits, where the name does not
        return pd.Series(figures | {"stages": 2}, dtype=float, name="two-step")
    return pd.Series(figures, dtype=float)


def _is_two_step(model: Model, sample: Observations, stages: int | None) -> bool:
    """Whether to maximise in two steps, which by default is only where one is not possible."""
    if stages is not None:
        stages = check_count("stages", stages, 1, 2)
    if not isinstance(model, JointModel):
        if stages == 2:
            raise InputError(f"stages=2 is for joint models, not for {type(model).__name__}.")
        return False
    obstacle = model.obstacle_to_one_stage(sample)
    if obstacle and stages == 1:
        raise InputError(f"stages=1 is not possible: {obstacle} Use stages=2.")
    return stages == 2 or bool(obstacle)


def _obstacle(model: Model) -> str:
    """Why there is no likelihood to maximise, and what to do instead; empty where there is one."""
    if isinstance(model, Ensemble):
        return "its members are fitted apart. Ask each of fit.members, or use compare()."
    if isinstance(model, FactorModel):
        return "its likelihood is one of parts, and not the density of the returns. Use compare()."
    if isinstance(model, QuantileRegression):
        return "its likelihood is only a working one. Rank its VaR forecasts with rank()."
    if isinstance(model, PointModel):
        return "it is a baseline, without a likelihood. Rank its forecasts with rank()."
    if model.uses_realized:
        return "its likelihood is of the realised measure too. Use compare()."
    if model.hidden:
        return (
            "under stochastic volatility (SV) the likelihood is an integral over hidden states, "
            "which is only estimated. Use compare()."
        )
    if isinstance(model, DCC) and model.composite:
        return "with composite=True its likelihood is one of pairs. Use compare()."
    for margin in model.given_margins() if isinstance(model, JointModel) else ():
        if reason := _obstacle(margin):
            return f"its margin {type(margin).__name__} has none, since {reason}"
    return ""


def _without_priors(model: Model, sample: Observations) -> Model:
    """The model under its default priors, since a user's may leave the maximum out."""
    model = replace(model, priors=None)
    if isinstance(model, JointModel) and any(each.priors for each in model.given_margins()):
        margins = [replace(each, priors=None) for each in model.margin_models(sample)]
        return replace(model, margins=margins)  # type: ignore[call-arg]
    return model


def maximum_likelihood(
    model: Model, sample: Observations, draws: Draws
) -> tuple[float, Draws, int]:
    """The highest log likelihood found, the parameters there, and how many of them are free."""
    model = _without_priors(model, sample)
    model = getattr(model, "unordered", lambda: model)()  # an order of regimes is only in the way
    return _maximum(Density(model, sample), Density(model, sample, returns=None), draws, model)


def two_step_maximum(
    model: JointModel, sample: Observations, draws: Draws
) -> tuple[float, Draws, int]:
    """As `maximum_likelihood`, with each margin at its own maximum and the dependence given them.

    Where the dependence estimates a parameter of the margins again, as it does a joint law's `nu`,
    only that estimate is kept and counted.
    """
    model = cast(JointModel, _without_priors(model, sample))
    margins = []
    innovations = []
    count = 0
    stage = model.second_stage()
    again = stage.variables(sample).dims
    for margin, own, column in counted(list(model.split(draws, sample)), "the margins"):
        _, peak, size = maximum_likelihood(margin, column, own)
        count += size - sum(np.size(peak[name]) for name in peak if name in again)
        margins.append(_as_draw(peak))
        innovations.append(model.innovations(margin, margins[-1], column)[0])

    posterior = Density(stage, sample, **stage.observing(np.column_stack(innovations)))
    _, peak, size = _maximum(posterior, Density(stage, sample, returns=None), draws, model)
    dependence = _as_draw(peak)
    draw = model.join(margins, dependence, sample) | dependence
    height = float(model.pointwise(draw, sample).sum())
    return height, {name: values[0] for name, values in draw.items()}, count + size


def _as_draw(values: Draws) -> Draws:
    return {name: x[None] for name, x in values.items()}


def _maximum(
    posterior: Density, prior: Density, draws: Draws, model: Model
) -> tuple[float, Draws, int]:
    """Maximise the ratio of two densities, in which the Jacobians of PyMC's transforms cancel."""
    guesses = posterior.definition.starts(posterior.variables, np.random.default_rng(0))
    values = posterior.variables.to_pymc(draws)
    each = [dict(zip(values, draw, strict=True)) for draw in zip(*values.values(), strict=True)]
    drawn = [posterior.unconstrain(draw) for draw in each]
    modes = find_modes(posterior, [*map(posterior.unconstrain, guesses), drawn[0]])
    starts = [mode.whitening for mode in modes] + [
        replace(modes[0].whitening, centre=x) for x in drawn
    ]
    height, peak = max((_climb(posterior, prior, start) for start in starts), key=lambda x: x[0])
    for _ in range(_MOST_SEARCHES):
        before = height
        (height, peak) = _climb(posterior, prior, replace(starts[0], centre=peak))
        if height < before + _SETTLED:
            break
    else:
        warnings.warn(
            f"The likelihood of {model} was still rising when the search ended, so its AIC and "
            "BIC are too high. It may have no maximum: simplify the model, or use compare().",
            ConvergenceWarning,
            stacklevel=5,
        )
    return height, posterior.constrain(peak), posterior.size


def _climb(posterior: Density, prior: Density, start: Whitening) -> tuple[float, Floats]:
    """The height and the place of the likelihood's peak, searched in whitened coordinates."""
    first = posterior(start.centre)[0] - prior(start.centre)[0]
    if not math.isfinite(first):
        return -math.inf, start.centre

    def loss(move: Floats) -> tuple[float, Floats]:
        point = start.to_free(move)
        (whole, slope) = posterior(point)
        (part, prior_slope) = prior(point)
        # Where the log prior is huge, the difference has lost its digits.
        if math.isfinite(whole + slope.sum()) and min(part, whole - part - first) > -1e6:
            return first - (whole - part), start.factor @ (prior_slope - slope)
        return 1e6, np.zeros(len(move))  # finite, so that the line search steps back

    options = {"maxiter": _MOST_STEPS, "maxcor": 30, "ftol": 1e-8}
    result = minimize(loss, 0 * start.centre, jac=True, method="L-BFGS-B", options=options)
    return first - result.fun, start.to_free(result.x)
