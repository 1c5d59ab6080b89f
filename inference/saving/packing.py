"""A posterior as plain facts and one vector of numbers, since hundreds of groups save slowly."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...models.arrays import Floats
from ..draws.posterior import Posterior

_GROUPS = ("draws", "stats")
_REMARKS = ("judged", "problems", "notes")
_COLUMNS = ["r_hat", "ess_bulk", "ess_tail"]


def packed(posterior: Posterior) -> tuple[dict[str, Any], Floats]:
    """The facts, as JSON values, and the numbers. The convergence table is kept, as it is slow."""
    table = posterior.convergence
    facts: dict[str, Any] = {key: getattr(posterior, key) for key in _REMARKS}
    facts["entries"] = list(table.index)
    parts = [table.to_numpy(float).ravel()]
    for key in _GROUPS:
        group = getattr(posterior, key)
        labelled = [dim for dim in group.coords if dim not in ("chain", "draw", "date")]
        facts[key] = {
            "arrays": [[name, x.dims, x.shape, x.dtype.name] for name, x in group.items()],
            "coords": {dim: group[dim].to_numpy().tolist() for dim in labelled},
            "attrs": {name: np.asarray(value).tolist() for name, value in group.attrs.items()},
        }
        parts += [x.to_numpy().ravel() for x in group.values()]
    values = np.concatenate(parts, dtype=float)
    return facts | {"size": len(values)}, values


def unpacked(facts: dict[str, Any], values: Floats, dates: pd.Index) -> Posterior:
    """Undo `packed`. `dates` are those fitted, along which latent states run."""
    at = 0

    def read(shape: list[int], dtype: str = "float64") -> Any:
        nonlocal at
        first = at
        at += int(np.prod(shape))
        return values[first:at].reshape(shape).astype(dtype, copy=False)

    table = pd.DataFrame(read([len(facts["entries"]), len(_COLUMNS)]), facts["entries"], _COLUMNS)
    groups = []
    for own in (facts[key] for key in _GROUPS):
        arrays = {name: (dims, read(shape, dtype)) for name, dims, shape, dtype in own["arrays"]}
        group = xr.Dataset(arrays, own["coords"], own["attrs"])
        coords = {dim: np.arange(n) for dim, n in group.sizes.items() if dim in ("chain", "draw")}
        dated = {"date": dates.rename("date")} if "date" in group.dims else {}
        groups.append(group.assign_coords({**coords, **dated}))
    judged, problems, notes = (tuple(facts[key]) for key in _REMARKS)
    posterior = Posterior(groups[0], groups[1], judged, problems, notes)
    posterior.convergence = table
    return posterior
