"""Make a `Fit` of draws that were sampled elsewhere."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..data.errors import InputError
from ..models.base import Model
from ..models.trading import Reopening, Zeros
from .fitting import as_seed, check_model, checked_for_convergence, completed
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
    variance_exog: Any = None,
    seed: int | None = 0,
    zeros: Zeros = "auto",
    reopening: Reopening = "auto",
) -> Fit:
    """Make a `Fit` of draws from your own sampler, or your own model around `model.observe`.

    Parameters
    ----------
    model, returns, exog, variance_exog, zeros, reopening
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
    sample = model.checked_sample(returns, exog, zeros, reopening, variance_exog)
    sample.warn_of_zeros()
    posterior, stats = read_groups(idata)
    variables, sources = model.variables(sample), dict(params or {})
    if not model.joint:
        posterior = _of_series(posterior, sample.names[0], variables.coords)
    found_names = {*sources, *(name for name in variables.dims if name in posterior)}
    variables.check_names(found_names, "idata, with params,")
    chains, size = posterior.sizes["chain"], posterior.sizes["chain"] * posterior.sizes["draw"]

    draws, sampled = {}, []
    for name, shape in variables.shapes.items():
        source = sources.get(name, name)
        if not isinstance(source, str):
            draws[name] = np.broadcast_to(variables.read_value(name, source), (size, *shape)).copy()
            continue
        if source not in posterior:
            raise InputError(f"params names {source!r}, but the posterior has {list(posterior)}.")
        coords = [variables.coords[dim] for dim in variables.dims[name]]
        draws[name] = np.array(_lined_up(posterior[source], coords), float).reshape(size, *shape)
        sampled.append(name)
    model.check_values(draws, sample)
    flat = Posterior(posterior).flat
    renamed = {name: flat[x] for name, x in sources.items() if isinstance(x, str)}
    draws = model.from_pymc(draws, flat | renamed, sample)
    found = Posterior(labelled(variables, draws, chains, sample), stats, tuple(sampled))
    found.draws.attrs.update(sampler="external", stages=1)
    return checked_for_convergence(completed(model, sample, found, as_seed(seed)))


def _of_series(posterior: xr.Dataset, name: str, own: Mapping[str, Any]) -> xr.Dataset:
    """Select one series along each dim that has its name, other than the model's `own` dims."""
    for dim, index in posterior.indexes.items():
        labels = list(map(str, index))
        if name in labels and dim not in ("chain", "draw", *own):
            posterior = posterior.isel({dim: labels.index(name)}, drop=True)
    return posterior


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
