"""Engle and Sheppard's test of constant correlation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ...data.errors import InputError
from ...data.validation import MIN_OBSERVATIONS, check_count
from ...models.arrays import Draws, Floats
from ...models.base import Model
from ...models.dcc.model import CCC, Margins
from ...models.joint import JointModel
from ...models.observations import Observations
from ..result import Fit
from ..samplers.density import Density
from ..samplers.geometry import maximise

_MOST_LAGS = 50
_DRAWS = 20
_LEVEL = 0.05


def _at_modes(returns: Any, margins: Margins | None) -> Iterator[tuple[Model, Draws, Observations]]:
    model = CCC() if margins is None else CCC(margins)
    sample = model.checked_sample(returns)
    for i, margin in enumerate(model.margin_models(sample)):
        column = sample.column(i)
        density = Density(margin, column)
        yield margin, density.constrain(maximise(density, density.centre)[1][None]), column


def _residuals(margin: Model, draws: Draws, column: Observations) -> Floats:
    days = zip(column.values[:, 0], margin.predict(draws, column, 0), strict=False)
    return np.array([np.mean((r - law.mean()) / np.sqrt(law.variance())) for r, law in days])


def _whitened(z: Floats) -> Floats:
    """Multiply each day by the inverse square root of the correlation of the series seen."""
    z = (z - np.nanmean(z, axis=0)) / np.nanstd(z, axis=0)
    correlation = np.nan_to_num(pd.DataFrame(z).corr().to_numpy())
    white = z.copy()
    patterns, which = np.unique(~np.isnan(z), axis=0, return_inverse=True)
    for k, seen in enumerate(patterns):
        values, vectors = np.linalg.eigh(correlation[np.ix_(seen, seen)])
        # Correlations that come from different days need not be positive definite together.
        root = vectors / np.sqrt(np.maximum(np.abs(values), 1e-10)) @ vectors.T
        days = np.ix_(which.ravel() == k, seen)
        white[days] = z[days] @ root
    return white


def engle_sheppard(z: Floats, lags: int) -> float:
    """The statistic, from standardised residuals by day and series with NaN at gaps."""
    white = _whitened(z)
    moments = np.zeros((lags + 2, lags + 2))
    count = 0
    for i in range(1, white.shape[1] if len(z) > lags else 0):
        products = white[:, [i]] * white[:, :i]
        rows = np.lib.stride_tricks.sliding_window_view(products, lags + 1, axis=0)
        rows = np.insert(rows.reshape(-1, lags + 1), 0, 1.0, axis=1)  # 1, the lags, the product
        rows = rows[~np.isnan(rows).any(axis=1)]
        moments = moments + rows.T @ rows
        count = count + len(rows)
    if count < MIN_OBSERVATIONS / 2 + lags:
        raise InputError(
            f"Too few runs of {lags + 1} periods have two series without a gap. Lower lags."
        )
    explained = moments[-1, :-1] @ np.linalg.solve(moments[:-1, :-1], moments[:-1, -1])
    return float(explained * (count - lags - 1) / (moments[-1, -1] - explained))


def constant_correlation_test(
    returns: Any, lags: int = 5, *, margins: Margins | None = None
) -> pd.Series:
    """Test whether the correlations are constant, against their following a DCC.

    The products of pairs of whitened residuals are regressed on their own lags, as by Engle and
    Sheppard (2001). The test is conservative.

    Parameters
    ----------
    returns
        The returns of several series, or a `Fit` of a joint model, whose margins are then used.
    lags
        How many lags the regression has, up to 50.
    margins
        As for `CCC`; by default ``GARCH()``. They are taken at their modes under t errors.

    Returns
    -------
    pandas.Series
        `statistic`, its degrees of freedom `df`, `pvalue`, and the `verdict` at 5% in words.

    References
    ----------
    Engle and Sheppard (2001), Theoretical and empirical properties of dynamic conditional
    correlation multivariate GARCH, NBER Working Paper 8554.

    Examples
    --------
    >>> pr.constant_correlation_test(pr.load_dataset("us_stocks")[["SP500", "JPM"]])["verdict"]
    'constant correlation rejected: the correlations move'
    """
    lags = check_count("lags", lags, 1, _MOST_LAGS)
    if not isinstance(returns, Fit):
        parts = _at_modes(returns, margins)
    elif not isinstance(returns.model, JointModel):
        raise InputError("The test needs the returns of several series, or a fit of a joint model.")
    elif margins is not None:
        raise InputError("A fit has its margins already. Leave margins out, or pass the returns.")
    else:
        parts = returns.model.split(returns.draws(_DRAWS), returns.sample)
    statistic = engle_sheppard(np.column_stack([_residuals(*part) for part in parts]), lags)
    pvalue = float(chdtrc(lags + 1, statistic))
    verdict = "rejected: the correlations move" if pvalue < _LEVEL else "not rejected"
    result = {"statistic": statistic, "df": lags + 1, "pvalue": pvalue}
    return pd.Series(result | {"verdict": f"constant correlation {verdict}"}, name="Engle-Sheppard")
