"""What differs between the ArviZ and nutpie of PyMC 5 and those of PyMC 6."""

import warnings
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from ..models.arrays import Floats


@cache
def arviz() -> Any:
    """Import ArviZ, without the daily notice by which 0.23 announces 1.0: we support both."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major", FutureWarning)
        import arviz

    return arviz


def plain_rhat(chains: Floats) -> Floats:
    """ArviZ's R-hat of each row, by row, chain and draw. The chains are taken as they are."""
    if arviz().__version__.startswith("0."):
        return np.array([arviz().rhat(row, method="identity") for row in chains])
    from arviz_stats.base import array_stats

    return np.asarray(array_stats.rhat(chains, method="identity"))


def plain_ess(chains: Floats) -> Floats:
    """ArviZ's effective sample size of each row, with the chains as for `plain_rhat`."""
    if arviz().__version__.startswith("0."):
        return np.array([arviz().ess(row, method="identity") for row in chains])
    from arviz_stats.base import array_stats

    return np.asarray(array_stats.ess(chains, method="identity"))


def smoothed_log_weights(log_ratios: Floats) -> tuple[Floats, float]:
    """Pareto-smoothed importance weights, whose exponentials sum to 1, and the tail shape k.

    Where ties leave no tail to fit, k is infinite and the weights are not smoothed.
    """
    # The Pareto fit gives hopeless candidates a weight of 1 / inf, and divides by a tie's zero.
    with np.errstate(all="ignore"):
        if arviz().__version__.startswith("0."):
            weights, k = arviz().psislw(log_ratios)
        else:
            from arviz_stats.base import array_stats

            try:
                weights, k = array_stats.psislw(-log_ratios)  # it takes terms to leave out
            except ValueError:  # "All tail values are the same"
                weights = log_ratios
                k = np.inf
    if not (np.isfinite(k) and np.isfinite(logsumexp(weights))):
        return log_ratios - logsumexp(log_ratios), np.inf
    return weights, float(k)


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    """Gather groups as the installed ArviZ likes them: InferenceData before 1.0, then DataTree."""
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def nutpie_model(size: int, logp: Any, expand: Any, data: Any, start: Callable[[int], Any]) -> Any:
    """Wrap C callbacks for `nutpie.sample`, which then runs them without the interpreter lock."""
    from nutpie.compile_pymc import CompiledPyMCModel

    values = {
        "compiled_logp_func": logp,
        "compiled_expand_func": expand,
        "initial_point_func": start,
        "user_data": data,
        "n_expanded": size,
        "shape_info": (["x"], [slice(0, size)], [(size,)]),
        "_n_dim": size,
    }
    # The fields differ by version, and sampling reads none of the others.
    return CompiledPyMCModel(**{f.name: values.get(f.name) for f in fields(CompiledPyMCModel)})
