"""Make a `Fit` of draws that were sampled elsewhere."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..data.errors import InputError
from ..models.base import Model
from .diagnostics import ConvergenceWarning
from .fitting import as_seed, check_model, completed
from .posterior import Posterior, labelled
from .pymc_draws import read_groups
from .result import Fit


def from_posterior(
    model: Model,
    returns: Any,
    idata: Any,
    *,
    params: Mapping[str, Any] | None = None,
    exog: Any = None,
    seed: int | None = 0,
) -> Fit:
    """Make a `Fit` of draws from your own sampler, or your own model around `model.observe`.

    Parameters
    ----------
    model, returns, exog
        As for `fit`.
    idata
        What `pm.sample` returned. Each parameter is read from the variable of its name. In a
        hierarchy, a dim whose labels hold the name of the series is read at that name.
    params
        For a parameter that is not there: the name of its variable, or the value that it had.
    seed
        For the fit's simulated forecasts.

    Warns
    -----
    ConvergenceWarning
        If those variables fail the diagnostics of `fit`.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"]["2015":]
    >>> idata = pr.fit(pr.GJR(), returns, seed=1).idata
    >>> pr.from_posterior(pr.GJR(), returns, idata).diagnostics.sampler
    'external'
    """
    check_model(model)
    sample, (posterior, stats) = model.checked_sample(returns, exog), read_groups(idata)
    variables, sources = model.variables(sample), dict(params or {})
    for dim, labels in posterior.indexes.items():
        if not model.joint and sample.names[0] in (names := list(map(str, labels))):
            keep = [
                x for x in posterior if dim in posterior[x].dims and dim not in variables.coords
            ]
            posterior = posterior.assign(
                posterior[keep].isel(
                    {dim: names.index(sample.names[0])}, drop=True, missing_dims="ignore"
                )
            )
    variables.check_names(
        {*sources, *(set(variables.dims) & set(posterior))}, "idata, with params,"
    )
    chains, size = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]

    draws, sampled = {}, []
    for name, shape in variables.shapes.items():
        source = sources.get(name, name)
        if not isinstance(source, str):
            draws[name] = np.broadcast_to(variables.read_value(name, source), (size, *shape)).copy()
            continue
        if source not in posterior:
            raise InputError(f"params names {source!r}, but the posterior has {list(posterior)}.")
        array = _lined_up(
            posterior[source], [variables.coords[dim] for dim in variables.dims[name]]
        )
        draws[name] = np.array(array, dtype=float).reshape(size, *shape)
        sampled.append(name)
    model.check_values(draws, sample)
    flat = Posterior(posterior).flat
    draws = model.from_pymc(
        draws, flat | {k: flat[x] for k, x in sources.items() if isinstance(x, str)}, sample
    )
    found = Posterior(labelled(variables, draws, chains, sample), stats, tuple(sampled))
    found.draws.attrs.update(sampler="external", stages=1)
    fit = completed(model, sample, found, as_seed(seed))
    if not fit.diagnostics.ok:
        problems = " ".join(fit.diagnostics.problems)
        warnings.warn(
            f"These draws have not converged. {problems}", ConvergenceWarning, stacklevel=2
        )
    return fit


def _lined_up(array: xr.DataArray, coords: list[list[Any]]) -> Any:
    """A variable's draws in the order of the model's labels; one without dims serves them all."""
    shape = (*array.shape[:2], *map(len, coords))
    if array.ndim == 2:
        return np.broadcast_to(array.to_numpy().reshape(*shape[:2], *[1] * len(coords)), shape)
    for dim, labels in zip(array.dims[2:], coords, strict=False):
        if isinstance(labels[0], str) and array[dim].dtype.kind in "OUT":
            found = list(map(str, array[dim].to_numpy()))
            if not set(labels) <= set(found):
                raise InputError(f"{array.name!r} runs over {found}, and the model needs {labels}.")
            array = array.isel({dim: list(map(found.index, labels))})
    if array.shape != shape:
        raise InputError(
            f"{array.name!r} has the dims {dict(array[0, 0].sizes)}, and the model needs the shape "
            f"{shape[2:]}. Name the returns as the hierarchy labels them, or select with idata.sel."
        )
    return array
