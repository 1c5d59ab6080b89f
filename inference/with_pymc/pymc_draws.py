"""Read draws that were sampled elsewhere, and simulate a PyMC variable under each."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import DataWarning, InputError
from ...models.arrays import Floats
from ...models.base import Model
from ...models.observations import Observations
from ...models.variables import Variables
from ..draws.posterior import Posterior, labelled
from .pymc_models import EXTERNAL


def read_groups(idata: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """The posterior and the sampler's statistics, from either generation of ArviZ."""
    groups = [getattr(idata, name, xr.Dataset()) for name in ("posterior", "sample_stats")]
    posterior, stats = (g.to_dataset() if isinstance(g, xr.DataTree) else g for g in groups)
    posterior = idata if isinstance(idata, xr.Dataset) else posterior
    if not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(
            f"idata must be what pm.sample returns, with a posterior by chain and draw, and this "
            f"{type(idata).__name__} has none."
        )
    plain = [name for name, x in stats.items() if x.dims == ("chain", "draw") and x.dtype != object]
    return posterior.transpose("chain", "draw", ...), stats[plain].drop_attrs()


def read_posterior(
    idata: Any, model: Model, sample: Observations, params: Mapping[str, Any]
) -> Posterior:
    """The draws of a model's parameters. `params` renames some, or gives their fixed values."""
    posterior, stats = read_groups(idata)
    variables = model.variables(sample)
    sources = {name: name for name in variables.dims if name in posterior} | dict(params)
    variables.check_names(sources, "idata, with params,")
    sampled = {name: sources[name] for name in variables.dims if isinstance(sources[name], str)}
    for source in sampled.values():
        if source not in posterior:
            raise InputError(f"params names {source!r}, but the posterior has {list(posterior)}.")
    if not model.joint:
        posterior = _of_series(posterior, sample.names[0], variables, sampled)
    chains = posterior.sizes["chain"]
    size = chains * posterior.sizes["draw"]

    draws = {}
    for name, shape in variables.shapes.items():
        if name in sampled:
            coords = {dim: variables.coords[dim] for dim in variables.dims[name]}
            values = _lined_up(posterior[sampled[name]], coords)
            draws[name] = np.array(values, float).reshape(size, *shape)
        else:
            value = variables.read_value(name, sources[name])
            draws[name] = np.broadcast_to(value, (size, *shape)).copy()
    model.check_values(draws, sample)
    flat = Posterior(posterior).flat
    renamed = {name: flat[source] for name, source in sampled.items()}
    draws = model.from_pymc(draws, flat | renamed, sample)
    found = Posterior(labelled(variables, draws, chains, sample), stats, tuple(sampled))
    found.draws.attrs.update(sampler=EXTERNAL, stages=1)
    return found


def _labels(data: xr.Dataset | xr.DataArray, dim: Any) -> list[str]:
    """The labels along a dim, as text. There are none where ArviZ has only counted the entries."""
    if dim not in data.indexes:
        return []
    index = data.indexes[dim]
    if re.search(r"_dim_\d+$", str(dim)) and list(index) == list(range(len(index))):
        return []
    return [str(label) for label in index]


def _of_series(
    posterior: xr.Dataset, name: str, variables: Variables, sources: Mapping[str, str]
) -> xr.Dataset:
    """Select one series of a hierarchy, along each dim that has the series' name for a label.

    A number may as well count lags or regimes. So a dim of numbers is taken for the series only
    where a parameter has more dims than the model gives it, and that dim is the one to spare.
    """
    for dim, index in posterior.indexes.items():
        labels = _labels(posterior, dim)
        if name in labels and index.dtype.kind not in "iuf" and dim not in variables.coords:
            posterior = posterior.isel({dim: labels.index(name)}, drop=True)
    for parameter, source in sources.items():
        sizes = dict(posterior[source][0, 0].sizes)
        spare = [
            dim
            for dim in sizes
            if dim not in variables.coords
            and not str(dim).endswith(("lag", "regime"))
            and name in map(str, posterior[dim].to_numpy())
            and tuple(n for other, n in sizes.items() if other != dim)
            == variables.shapes[parameter]
        ]
        spare = [dim for dim in spare if _labels(posterior, dim)] or spare
        if len(spare) != 1:
            continue
        dim = spare[0]
        position = list(map(str, posterior[dim].to_numpy())).index(name)
        if not _labels(posterior, dim) and sizes[dim] > 1:
            warnings.warn(
                f"{source!r} has a dim without labels, whose entry {position} is taken for the "
                f"series {name!r}. Check that it counts series, and give it coords.",
                DataWarning,
                stacklevel=4,
            )
        posterior = posterior.isel({dim: position}, drop=True)
    return posterior


def _lined_up(array: xr.DataArray, coords: Mapping[str, list[Any]]) -> Any:
    """A variable's draws in the order of the model's labels; one without dims serves them all."""
    shape = (*array.shape[:2], *map(len, coords.values()))
    if array.ndim == 2:
        return np.broadcast_to(array.to_numpy().reshape(*shape[:2], *[1] * len(coords)), shape)
    if set(array.dims[2:]) == set(coords):
        array = array.transpose("chain", "draw", *coords)
    for dim, labels in zip(array.dims[2:], coords.values(), strict=False):
        array = _in_order(array, dim, labels)
    if array.shape != shape:
        raise InputError(
            f"{array.name!r} has the dims {dict(array[0, 0].sizes)}, and the model needs the shape "
            f"{shape[2:]}. Name the returns as the hierarchy labels them, or select with idata.sel."
        )
    return array


def _in_order(array: xr.DataArray, dim: Any, labels: Sequence[Any]) -> xr.DataArray:
    """Put a dim in the order of these labels, or leave it where its entries are only counted."""
    wanted = [str(label) for label in labels]
    found = _labels(array, dim)
    named = isinstance(labels[0], str)  # as series are, while lags and regimes are numbered
    if set(wanted) == set(found) or (named and set(wanted) < set(found)):
        return array.isel({dim: [found.index(label) for label in wanted]})
    counted = any(found == [str(first + k) for k in range(len(found))] for first in (0, 1))
    if named and not counted:
        mismatch = f"{array.name!r} runs over {found}, and the model needs {wanted}."
        if array[dim].dtype.kind not in "iuf" or any(label.isdigit() for label in wanted):
            raise InputError(mismatch)
        warnings.warn(f"{mismatch} They are matched by position.", DataWarning, stacklevel=5)
    return array


def series_of(model: Any, name: str) -> list[str]:
    """The names of the series that a variable of a PyMC model holds."""
    if name not in getattr(model, "named_vars", ()):
        known = list(getattr(model, "named_vars", ()))
        raise InputError(f"pymc_model must be a pm.Model with a variable {name!r}. It has {known}.")
    if not model[name].ndim:
        return [name]
    dims = model.named_vars_to_dims.get(name, (None,))
    if model[name].ndim > 1 or model.coords.get(dims[0]) is None:
        raise InputError(
            f"{name!r} must be one return, or a vector with a dim whose coords name the series. "
            "For several periods, sum them in a pm.Deterministic."
        )
    return [str(label) for label in model.coords[dims[0]]]


def held_posterior(idata: Any, model: Any, name: str, resample: Iterable[str]) -> Posterior:
    """The draws of the variables that stay at their sampled values while `name` is simulated."""
    from pytensor.graph import ancestors

    posterior, stats = read_groups(idata)
    fresh = {name, *resample}
    for unknown in fresh - set(model.named_vars):
        raise InputError(f"resample names {unknown!r}, which is no variable of the model.")
    simulated = {model[key] for key in fresh}
    sampled = [
        rv for rv in model.free_RVs if rv.name in posterior and not simulated & set(ancestors([rv]))
    ]
    needed = set(
        ancestors([model[name]], blockers=[*sampled, *set(model.observed_RVs) - simulated])
    )
    fitted = set(ancestors([*model.observed_RVs, *model.potentials]))
    lacking = [
        rv.name
        for rv in model.free_RVs
        if rv in needed & fitted and rv not in sampled and not simulated & set(ancestors([rv]))
    ]
    if lacking:
        raise InputError(
            f"{name!r} depends on {lacking}, which the model fits to its data, but the posterior "
            f"has only {list(posterior)}. Keep those draws in idata, or name the variables in "
            "resample to draw them from their priors."
        )
    held = [rv.name for rv in sampled if rv in needed]
    if not held:
        raise InputError(
            f"{name!r} depends on no variable of the posterior, which has {list(posterior)}. "
            "Check that idata was sampled from this model."
        )
    draws = posterior[held]
    for dim in draws.dims:
        labels = [str(label) for label in model.coords.get(dim) or ()]
        if labels and sorted(labels) == sorted(found := _labels(draws, dim)):
            draws = draws.isel({dim: [found.index(label) for label in labels]})
    return Posterior(draws, stats, tuple(held))


def simulate_variable(
    model: Any, name: str, draws: dict[str, Floats], paths: int, seed: Any
) -> Floats:
    """Simulate a variable given each draw, by draw, path and series."""
    import pytensor
    from pymc.pytensorf import collect_default_updates, find_rng_nodes
    from pytensor.graph import clone_replace

    from ...models._numba.compiled import kernel
    from ...models._pymc.compat import numba_mode
    from ...models._pymc.numba_graph import LazyGraph

    inputs = {model[key]: model[key].type() for key in draws}
    data = {
        rv: rv.type.filter_variable(model.rvs_to_values[rv])
        for rv in model.observed_RVs
        if rv.name != name
    }
    variable = clone_replace(model[name], inputs | data)
    if not (generators := find_rng_nodes([variable])):
        raise InputError(
            f"{name!r} has one value under each draw, so it is no coming return. Name a random "
            "variable, or list those behind it that are to be simulated in resample."
        )

    own = [generator.type() for generator in generators]
    path = clone_replace(variable, dict(zip(generators, own, strict=True)))
    updates = collect_default_updates([path], inputs=own, must_be_shared=False)
    function = pytensor.function(
        [*inputs.values(), *(pytensor.In(generator, mutable=True) for generator in own)],
        [path.astype("float64").ravel(), *(updates[generator] for generator in own)],
        mode=numba_mode(),
    )
    one_path = LazyGraph(lambda: function.maker.fgraph)
    shared = tuple(np.asarray(x.get_value()) for x in function.get_shared())

    # A loop over paths is right for any graph, which batching is not. It is numba's, since under
    # PyTensor 2 a scan copies the generators at every step, which takes far longer than the draw.
    @kernel
    def fill(out: Floats, values: Any, states: Any, shared: Any) -> None:
        for k in range(len(out)):
            found = one_path(*(values + states + shared))  # type: ignore[operator]
            out[k] = found[0]
            states = found[1:]

    rng = np.random.default_rng(seed)
    size = len(next(iter(draws.values())))
    returns = np.empty((size, paths, len(series_of(model, name))))
    for k, out in enumerate(returns):
        values = tuple(np.array(draws[x.name][k], x.dtype) for x in inputs)
        fill(out, values, tuple(rng.spawn(len(own))), shared)
    if not np.isfinite(returns).all():
        raise InputError(f"Some simulated values of {name!r} are not finite. Check its scale.")
    return returns
