"""The error density of a stochastic-volatility fit."""

from typing import Any, Literal

import numpy as np
from scipy.special import digamma

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.arrays import Floats
from ...models.errors.laws import Errors
from ...models.sv.mixture import clusters
from ...models.sv.model import SV
from ..estimate import Estimate
from ..result import Fit

_DRAWS, _MOST_POINTS = 1000, 10_000
# The first leaves out zero, where the density of a signed log-normal dips to nothing.
_GRIDS = {"z": np.linspace(-5.975, 5.975, 240), "log_square": np.linspace(-12, 6, 181)}


def error_density(fit: Fit, *, of: Literal["z", "log_square"] = "z", grid: Any = None) -> Estimate:
    """The density of the errors of an `SV` fit, with a credible band, beside the normal's.

    Parameters
    ----------
    fit
        A fit of `SV`. Under "dpm" the density leaves out the component for zero returns.
    of
        "z" is the standardised error. "log_square" is log z², shifted to the mean that it has under
        normal errors, which shows the mixture as it is fitted.
    grid
        The points at which to evaluate the density, if not the default ones.

    Returns
    -------
    Estimate
        By point, with the columns "fitted" and "normal".

    Examples
    --------
    >>> params = {"mu": 0, "level": -9, "phi": 0.98, "sigma": 0.15, "nu": 5}
    >>> fit = pr.fix(pr.SV("t"), pr.load_dataset("markets")["SP500"], params)
    >>> pr.error_density(fit, grid=[-4]).value.loc[-4].round(4).to_dict()
    {'fitted': 0.0019, 'normal': 0.0001}
    """
    if not isinstance(fit, Fit) or not isinstance(fit.model, SV):
        given = fit.model if isinstance(fit, Fit) else type(fit).__name__
        raise InputError(f"error_density takes a fit of SV, not {given}.")
    check_choice("of", of, _GRIDS)
    points, draws = _GRIDS[of] if grid is None else _checked(grid), fit.draws(_DRAWS)
    # Both come from the density of log z², which is divided by |z| to give that of z.
    sizes = np.maximum(np.abs(points), 1e-50)
    logs, slopes = (2 * np.log(sizes), 1 / sizes) if of == "z" else (points, np.ones(len(points)))
    if fit.model.errors == "dpm":
        law = clusters(draws, fit.model.kappa)
        shift = draws["level"]
        if of == "z":
            shift = np.log((law.weights * np.exp(law.means + law.deviations**2 / 2)).sum(axis=0))
        fitted = np.exp([law.logpdf(y + shift) for y in logs])
    else:
        shift = np.zeros(len(draws["phi"]))
        if of != "z" and "nu" in draws:
            shift = np.log(draws["nu"] / 2 - 1) - digamma(draws["nu"] / 2)
        fitted = _log_square_density(Errors(fit.model.errors, draws), logs[:, None] + shift)
    normal = _log_square_density(Errors("normal"), logs[:, None])
    both = np.stack(np.broadcast_arrays(fitted.T, normal.T), axis=-1) * slopes[:, None]
    labels = {of: points, "law": ["fitted", "normal"]}
    return Estimate.from_draws("Error density", both, fit.provenance(), labels)


def _log_square_density(errors: Errors, y: Floats) -> Floats:
    y = np.minimum(y, 600)
    return np.exp(errors.logpdf(np.exp(y / 2)) + y / 2)


def _checked(grid: Any) -> Floats:
    try:
        points = np.array(grid, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim > 1 or not 0 < len(points) <= _MOST_POINTS or not np.isfinite(points).all():
        raise InputError(f"grid must be a list of finite numbers, {_MOST_POINTS:,} at most.")
    return points
