"""Keep a fit in one NetCDF file, without pickle.

The groups are `posterior`, `sample_stats`, `observed_data` and perhaps `log_likelihood`, as ArviZ
expects, and `constant_data` with every return and regressor seen. Its attribute `posterisk` holds
the rest as JSON. Formats 1 and 2 differ only in how they write a user's priors. Format 3 holds two
things that an earlier release would misread, and is written only where one is needed: an ensemble,
whose member k has the groups `member<k>_posterior` and so on, and a sample whose halts or zeros are
treated. Format 4 is likewise for regressors in the variance, volatility in the mean and component
GARCH, and format 5 for the specifications that `encoding.format_version` lists. Among them is
`Pairwise`: its `posterior` is the system's, and the group `pairs` holds each pair's as `packing`
writes it. A change to any of this needs a new version, and a way to read the old ones.
"""

import json
from dataclasses import asdict
from importlib.metadata import version
from os import PathLike
from typing import Any

import pandas as pd
import xarray as xr

from ...data.atomic import atomic_path
from ...data.errors import InputError
from ...models.base import Model
from ...models.observations import Observations
from ...models.pairwise import Pairwise
from ..pooled_posterior import PooledPosterior
from ..posterior import Posterior
from .encoding import VARIANCE_EXOG_FORMAT, decode, encode, format_version
from .zones import zone_name

FORMAT_VERSION = 5
SAMPLED_GROUPS = ("posterior", "sample_stats", "log_likelihood")
_LIBRARIES = ("posterisk", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "scipy")


def _plain_dates(index: pd.Index) -> tuple[Any, dict[str, Any]]:
    """Dates without their time zone, which NetCDF cannot hold, and what restores them."""
    facts: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.DatetimeIndex):
        facts |= {"unit": index.unit, "zone": index.tz and zone_name(index)}
        index = index.tz_convert(None) if index.tz else index
    return index.to_numpy(), facts


def save(
    model: Model | Pairwise,
    sample: Observations,
    posterior: Posterior,
    seed: int,
    path: str | PathLike[str],
    more_facts: dict[str, Any] | None = None,
    more_groups: dict[str, xr.Dataset] | None = None,
) -> None:
    """Write a fit. An earlier file at the path stays whole until the new one is."""
    dates, date_facts = _plain_dates(sample.returns.index)
    header = {
        "format_version": format_version(encode(model)),
        "model": encode(model),
        "seed": seed,
        "fitted": sample.fitted,
        "series": sample.names,
        "regressors": list(sample.exog.columns),
        "dates": date_facts,
        **_remarks(posterior),
        **(more_facts or {}),
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    if trading := sample.trading:
        header["trading"] = {"rules": asdict(trading.rules)} | {
            name: list(getattr(trading, name))
            for name in ("own_zeros", "stale_from", "thin", "spanning")
        }
        if trading.matters:
            header["format_version"] = max(3, format_version(header["model"]))
    if variance_regressors := list(sample.variance_exog.columns):
        header["variance_regressors"] = variance_regressors
        header["format_version"] = max(VARIANCE_EXOG_FORMAT, format_version(header["model"]))
    parts = {"": posterior}
    if isinstance(posterior, PooledPosterior):
        members = list(posterior.parts.values())
        header |= {"weights": posterior.weights.tolist(), "members": list(map(_remarks, members))}
        parts |= {f"member{k}_": part for k, part in enumerate(members)}
    try:
        known = decode(json.loads(json.dumps(header["model"]))) == model
    except KeyError:
        known = False
    if not known:
        raise InputError(f"{model} is not one of posterisk's own models, and cannot be saved.")

    returns = xr.DataArray(
        sample.given.to_numpy(float), [("date", dates), ("series", sample.names)]
    )
    data = xr.Dataset({"returns": returns}, attrs={"posterisk": json.dumps(header)})
    if header["regressors"]:
        data["exog"] = (("date", "regressor"), sample.regressors[: sample.days])
    if variance_regressors:
        rows = sample.variance_exog.to_numpy(float)[: sample.days]
        data["variance_exog"] = (("date", "variance_regressor"), rows)
    observed = returns.copy(data=sample.values)
    observed = observed if model.joint else observed.isel(series=0, drop=True)
    groups = {
        "observed_data": observed[: sample.fitted].to_dataset(name="returns"),
        "constant_data": data,
        **(more_groups or {}),
    }
    for prefix, part in parts.items():
        own = part.draws, part.stats, part.log_likelihood
        groups |= {prefix + name: group for name, group in zip(SAMPLED_GROUPS, own, strict=True)}
    tree = xr.DataTree.from_dict({name: _writable(data) for name, data in groups.items() if data})
    tree.attrs["posterisk_format_version"] = header["format_version"]
    with atomic_path(path) as temporary:
        # Checksums, so that damage in the middle of a file is found too.
        checked = {
            f"/{name}": {key: {"fletcher32": True} for key in group.data_vars}
            for name, group in tree.children.items()
        }
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=checked)


def _remarks(posterior: Posterior) -> dict[str, Any]:
    return {"judged": posterior.judged, "problems": posterior.problems, "notes": posterior.notes}


def _writable(group: xr.Dataset) -> xr.Dataset:
    zoned = {
        dim: index.tz_convert(None).to_numpy()
        for dim, index in group.indexes.items()
        if getattr(index, "tz", None)
    }
    return group.drop_encoding().assign_coords(zoned)
