"""Volatility day by day, out to a horizon."""

from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from ...data.errors import InputError
from ...data.validation import check_choice, check_count
from ...models.arrays import Floats
from ...models.parallel import in_threads, stop_if_cancelled
from ..extending import day_of, with_future_regressors
from ..figures.estimate import Estimate
from ..forecasting.simulation import MAX_HORIZON, default_size
from ..result import Fit

_BLOCK_NUMBERS = 2_000_000  # simulated at a time
_NOISY = 0.4  # noise of this share of the draws' spread widens a band by a tenth


def term_structure(
    fit: Fit,
    horizon: int = 22,
    kind: Literal["daily", "average"] = "daily",
    *,
    at: Any = None,
    exog: Any = None,
    variance_exog: Any = None,
    seed: int | None = None,
    draws: int | None = None,
    paths: int | None = None,
) -> Estimate:
    """The volatility of each coming period, given what is known now.

    Parameters
    ----------
    fit
        A fit of any model that can simulate, of one series or several.
    horizon
        How many periods ahead, up to 2500.
    kind
        "daily": the standard deviation of the return h periods ahead. "average": that of the sum
        of the first h returns, over the root of h, which is how implied volatility is quoted.
    at, exog, variance_exog, seed, draws, paths
        As for `Fit.forecast`. The first period is exact, and the later ones are simulated.

    Returns
    -------
    Estimate
        By period ahead, and for a joint model by series, in the units of one period's return.
        `value` is the posterior mean, or under stochastic volatility the median.

    Examples
    --------
    >>> fit = pr.fix(pr.GARCH(1, 0, "normal", "zero"), [1.0, -4.0] * 20, {"omega": 1, "alpha": 0.2})
    >>> pr.term_structure(fit, horizon=3).value.round(1).to_dict()
    {1: 2.0, 2: 1.4, 3: 1.2}
    """
    if not isinstance(fit, Fit):
        raise InputError(f"term_structure takes a Fit, not {type(fit).__name__}.")
    horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
    names = fit.sample.names
    check_choice("kind", kind, ("daily", "average"))
    day = fit.sample.days if at is None else day_of(fit.sample, at)
    sample = with_future_regressors(fit.model, fit.sample, day + horizon, exog, variance_exog)
    total = fit.posterior.chains * fit.posterior.draws.sizes["draw"]
    kept = fit.draws(default_size(len(names), total)[0] if draws is None else draws)
    count = len(next(iter(kept.values())))
    each = default_size(len(names), count)[1] if paths is None else check_count("paths", paths, 100)
    entropy = fit.seed if seed is None else check_count("seed", seed, 0)
    first = next(fit.predict(kept, sample, day)).variance().reshape(count, 1, -1)
    simulator = fit.simulator(kept, sample, day)

    def run(draw: int) -> list[Floats]:
        rng = np.random.default_rng([entropy, draw])
        shape = (each // 2, horizon, len(names))
        return [_variances(simulator, draw, shape, kind == "average", rng) for _ in range(2)]

    # By draw, half of the paths, day and series.
    halves = np.array(in_threads(run, range(count), text="Simulating the term structure"))
    halves[:, :, 0] = first
    if not np.isfinite(halves).all():
        raise InputError(
            f"Simulated returns overflow within {horizon} periods: the variance is explosive. "
            "Use a shorter horizon, or stationary=True."
        )
    curves = np.sqrt(halves.mean(axis=1))
    labels = dict[str, Any](ahead=range(1, horizon + 1))
    notes = [
        f"{name} {reason}: its figure is the model's expectation."
        for name, reason in sample.absent(day).items()
    ]
    noise = np.diff(np.sqrt(halves), axis=1)[:, 0] / 2
    if count > 1 and np.any((noise**2).mean(axis=(0, 1)) > _NOISY**2 * curves.var(axis=0).mean(0)):
        notes.append("Simulation noise widens a band by more than a tenth. Raise paths.")
    if fit.model.joint:
        labels["series"] = names
    else:
        curves = curves[..., 0]
    name = "Volatility of each period" if kind == "daily" else "Average volatility to each period"
    value = np.median(curves, axis=0) if fit.model.hidden else None
    provenance = fit.provenance(day, horizon, kept)
    return Estimate.from_draws(name, curves, provenance, labels, value, notes=tuple(notes))


def _variances(
    simulator: Callable[..., Floats],
    draw: int,
    shape: tuple[int, int, int],
    average: bool,
    rng: np.random.Generator,
) -> Floats:
    """The variance by day and series, over paths that are simulated a block at a time."""
    paths, horizon, series = shape
    block = max(1, _BLOCK_NUMBERS // (horizon * series))
    (sums, squares) = np.zeros((2, *shape[1:]))
    with np.errstate(over="ignore", invalid="ignore"):  # the caller refuses what has overflowed
        for done in range(0, paths, block):
            stop_if_cancelled()
            returns = simulator(draw, min(block, paths - done), horizon, rng)
            if average:
                returns = returns.cumsum(axis=1) / np.sqrt(np.arange(1, horizon + 1))[:, None]
            sums += returns.sum(axis=0)
            squares += np.einsum("pdn,pdn->dn", returns, returns)
        return (squares - sums**2 / paths) / (paths - 1)
