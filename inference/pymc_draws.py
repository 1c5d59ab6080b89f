"""Read draws that were sampled elsewhere, and simulate a PyMC variable under each."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from ..data.errors import InputError
from ..models.arrays import Floats
from .posterior import Posterior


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

    (posterior, stats), fresh = read_groups(idata), {name, *resample}
    for unknown in fresh - set(model.named_vars):
        raise InputError(f"resample names {unknown!r}, which is no variable of the model.")
    simulated = {model[key] for key in fresh}
    sampled = [
        rv for rv in model.free_RVs if rv.name in posterior and not simulated & set(ancestors([rv]))
    ]
    needed = set(
        ancestors([model[name]], blockers=[*sampled, *set(model.observed_RVs) - simulated])
    )
    held = [rv.name for rv in sampled if rv in needed]
    if not held:
        raise InputError(
            f"{name!r} depends on no variable of the posterior, which has {list(posterior)}. "
            "Check that idata was sampled from this model."
        )
    return Posterior(posterior[held], stats, tuple(held))


def simulate_variable(
    model: Any, name: str, draws: dict[str, Floats], paths: int, seed: Any
) -> Floats:
    """Simulate a variable given each draw, by draw, path and series."""
    import numba
    import pytensor
    from pymc.pytensorf import collect_default_updates, find_rng_nodes
    from pytensor.graph import clone_replace
    from pytensor.link.numba.dispatch import numba_funcify

    from ..models._pymc.compat import numba_mode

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
    one_path = numba_funcify(function.maker.fgraph)
    shared = tuple(np.asarray(x.get_value()) for x in function.get_shared())

    # A loop over paths is right for any graph, which batching is not. It is numba's, since under
    # PyTensor 2 a scan copies the generators at every step, which takes far longer than the draw.
    @numba.njit  # type: ignore[untyped-decorator]
    def fill(out: Floats, values: Any, states: Any, shared: Any) -> None:
        for k in range(len(out)):
            found = one_path(*(values + states + shared))
            out[k], states = found[0], found[1:]

    rng, size = np.random.default_rng(seed), len(next(iter(draws.values())))
    returns = np.empty((size, paths, len(series_of(model, name))))
    for k, out in enumerate(returns):
        values = tuple(np.array(draws[x.name][k], x.dtype) for x in inputs)
        fill(out, values, tuple(rng.spawn(len(own))), shared)
    if not np.isfinite(returns).all():
        raise InputError(f"Some simulated values of {name!r} are not finite. Check its scale.")
    return returns
