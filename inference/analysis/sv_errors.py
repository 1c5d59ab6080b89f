"""The density and the moments of the errors of a stochastic-volatility fit."""

from typing import Any, Literal

import numpy as np
from scipy.special import digamma, logsumexp

from ...data.errors import InputError
from ...data.validation import check_choice
from ...models.arrays import Floats
from ...models.errors.laws import Errors
from ...models.sv.mixture import clusters
from ...models.sv.model import SV
from ..figures.estimate import Estimate
from ..result import Fit

_DRAWS = 1000
_MOST_POINTS = 10_000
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
    points = _GRIDS[of] if grid is None else _checked(grid)
    draws = fit.draws(_DRAWS)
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


def error_moments(fit: Fit) -> Estimate:
    """The variance and the kurtosis of the errors of ``SV("dpm")``, with credible intervals.

    They are the moments of each draw's mixture, without the component for zero returns, and on two
    scales. "log_square" is xi, the error of ``log(r² + c) = h + xi``. "return" is ``±exp(xi / 2)``,
    which exp(h / 2) multiplies; its variance is in squared units of the returns, and includes c.
    Under normal errors the kurtosis of "return" is 3, and "log_square" has 4.93 and 7.

    Returns
    -------
    Estimate
        By scale and moment. `value` is the posterior median, since a light cluster far out makes a
        rare draw's moments huge.

    Examples
    --------
    >>> params = {"phi": 0.98, "sigma": 0.15, "W": 0.01, "sigma_z2": 8}
    >>> params |= {"weights": [0.7, 0.3], "atoms": [-9, -12]}
    >>> fit = pr.fix(pr.SV("dpm"), pr.load_dataset("markets")["SP500"], params)
    >>> pr.error_moments(fit).value.loc["log_square"].round(2).to_dict()
    {'variance': 2.29, 'kurtosis': 2.16}
    """
    if not (isinstance(fit, Fit) and isinstance(fit.model, SV) and fit.model.errors == "dpm"):
        given = fit.model if isinstance(fit, Fit) else type(fit).__name__
        raise InputError(f"error_moments takes a fit of SV(errors='dpm'), not {given}.")
    law = clusters(fit.draws(), fit.model.kappa)
    weights = law.weights
    within = law.deviations**2
    distances = law.means - (weights * law.means).sum(axis=0)
    second = (weights * (distances**2 + within)).sum(axis=0)
    fourth = (weights * (distances**4 + 6 * distances**2 * within + 3 * within**2)).sum(axis=0)
    square, quartic = (logsumexp(k * law.means + k**2 * within / 2, 0, weights) for k in (1, 2))
    moments = [[np.exp(square), np.exp(quartic - 2 * square)], [second, fourth / second**2]]
    draws = np.moveaxis(np.array(moments), -1, 0)
    labels = {"scale": ["return", "log_square"], "moment": ["variance", "kurtosis"]}
    median = np.median(draws, axis=0)
    return Estimate.from_draws("Moments of the errors", draws, fit.provenance(), labels, median)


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
