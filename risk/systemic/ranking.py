"""Rank institutions by several measures at once."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.validation import check_count
from ...inference.figures.estimate import Estimate
from ...models.arrays import Floats, Integers
from ...models.predictive.base import thinned

_SUMMARY = ("mean_rank", "in_top", "probability", "converged")


def _ranks(figures: Floats, estimate: Estimate) -> Integers:
    """Rank along the last axis, 1 for the riskiest. Ties share the best rank that they span."""
    risk = figures if estimate.rises_with_risk else -figures
    return 1 + (risk[..., None, :] > risk[..., :, None]).sum(axis=-1)


def joint_ranking(measures: Mapping[str, Estimate], top: int = 5) -> pd.DataFrame:
    """Find the institutions that are among the riskiest by every measure.

    Parameters
    ----------
    measures
        Estimates by institution, each under a name, as ``{"exposure": ..., "MES": ...}``. Those
        from one forecast are compared draw by draw. Those from different fits count as independent.
    top
        How many ranks count as the top.

    Returns
    -------
    pandas.DataFrame
        A row for each institution, the likeliest first: its rank by each measure (1 is the
        riskiest), `mean_rank`, whether it is `in_top` by all of them, and the posterior
        `probability` of that. One that lacks a figure in some measure has no ranks, and is last.

    Examples
    --------
    >>> cov = pd.DataFrame({"market": [4, 3, 1], "A": [3, 9, 2], "B": [1, 2, 4]})
    >>> forecast = pr.Forecast.elliptical(cov)
    >>> exposure, mes = pr.exposure_covar(forecast, "market"), pr.mes(forecast, "market")
    >>> pr.joint_ranking({"exposure": exposure, "MES": mes}, top=1)["in_top"].to_dict()
    {'A': True, 'B': False}
    """
    if not isinstance(measures, Mapping) or not measures:
        raise InputError('measures must be estimates by name, as {"ΔCoVaR": ..., "MES": ...}.')
    top = check_count("top", top, 1)
    for name, estimate in measures.items():
        dims = estimate.draws.dims if isinstance(estimate, Estimate) else ()
        if len(dims) != 3 or "date" in dims:
            raise InputError(f"{name!r} must be an Estimate with one figure for each institution.")
        if name in _SUMMARY:
            raise InputError(f"{name!r} is a column of the result. Give that measure another name.")
    values = pd.concat({name: estimate.value for name, estimate in measures.items()}, axis=1)
    ranked = values.dropna().index
    if ranked.empty:
        raise InputError("No institution has a figure in every measure. Check their names.")

    draws = {
        name: estimate.draws.loc[:, :, list(ranked)].to_numpy().reshape(-1, len(ranked))
        for name, estimate in measures.items()
    }
    # Thinning to the smallest count selects the same draws that a thinned measure used.
    count = min((len(each) for each in draws.values() if len(each) > 1), default=1)
    table = pd.DataFrame(index=ranked)
    always = np.ones((count, len(ranked)), bool)
    for name, estimate in measures.items():
        table[name] = _ranks(estimate.value[ranked].to_numpy(), estimate)
        always &= _ranks(draws[name][thinned(len(draws[name]), count)], estimate) <= top
    summary = {
        "mean_rank": table.mean(axis=1),
        "in_top": (table <= top).all(axis=1).reindex(values.index, fill_value=False),
        "probability": pd.Series(always.mean(axis=0), ranked),
    }
    table = table.astype("Int64").reindex(values.index).assign(**summary)
    table = table.sort_values(["probability", "mean_rank"], ascending=[False, True], kind="stable")
    converged = all(estimate.converged for estimate in measures.values())
    return table if converged else table.assign(converged=False)
