"""Keep a fit in one NetCDF file, without pickle.

Format 1: the groups `posterior`, `sample_stats` and `observed_data`, as ArviZ expects, and
`constant_data` with every return and regressor seen. Its attribute `posterisk` holds the rest as
JSON. A change to any of this needs a new version, and a way to read the old ones.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.atomic import atomic_path
from ..data.errors import InputError
from ..models.observations import Observations
from .posterior import Posterior
from .result import Fit

FORMAT_VERSION = 1
_LIBRARIES = ("posterisk", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "scipy")
# The only classes that a file can name, and their modules in `models`.
_CLASSES = {
    "APARCH": "garch.aparch",
    "ARMA": "mean.arma",
    "CCC": "dcc.model",
    "Copula": "copula.model",
    "DCC": "dcc.model",
    "EGARCH": "garch.egarch",
    "FIEGARCH": "garch.fiegarch",
    "GARCH": "garch.gjr",
    "GJR": "garch.gjr",
    "MarkovSwitching": "markov.model",
    "Prior": "priors",
    "QuantileRegression": "quantile.model",
    "SV": "sv.model",
}


def encode(value: Any) -> Any:
    """Write a specification as plain JSON values."""
    if is_dataclass(value):
        options = {f.name: encode(getattr(value, f.name)) for f in fields(value) if f.init}
        return {"class": type(value).__name__, "options": options}
    if isinstance(value, Mapping):
        return {"items": {str(key): encode(item) for key, item in value.items()}}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {key: _decode(item) for key, item in value["items"].items()}
    module = import_module(f"..models.{_CLASSES[value['class']]}", __package__)
    return getattr(module, value["class"])(**_decode({"items": value["options"]}))


def _plain_dates(index: pd.Index) -> tuple[Any, dict[str, Any]]:
    """Dates without their time zone, which NetCDF cannot hold, and what restores them."""
    facts: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.DatetimeIndex):
        facts |= {"unit": index.unit, "zone": index.tz and str(index.tz)}
        index = index.tz_convert(None) if index.tz else index
    return index.to_numpy(), facts


def _restored_dates(values: Any, facts: dict[str, Any]) -> pd.Index:
    index = pd.Index(values, name=facts["name"])
    if "unit" in facts:
        index = index.as_unit(facts["unit"])
    return index.tz_localize("UTC").tz_convert(facts["zone"]) if facts.get("zone") else index


def save(fit: Fit, path: str | PathLike[str]) -> None:
    """Write a fit. An earlier file at the path stays whole until the new one is."""
    sample, posterior = fit.sample, fit.posterior
    dates, date_facts = _plain_dates(sample.returns.index)
    header = {
        "format_version": FORMAT_VERSION,
        "model": encode(fit.model),
        "seed": fit.seed,
        "fitted": sample.fitted,
        "series": sample.names,
        "regressors": list(sample.exog.columns),
        "dates": date_facts,
        "judged": posterior.judged,
        "problems": posterior.problems,
        "notes": posterior.notes,
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    try:
        known = _decode(json.loads(json.dumps(header["model"]))) == fit.model
    except KeyError:
        known = False
    if not known:
        raise InputError(f"{fit.model} is not one of posterisk's own models, and cannot be saved.")

    returns = xr.DataArray(sample.values, [("date", dates), ("series", sample.names)])
    data = xr.Dataset({"returns": returns}, attrs={"posterisk": json.dumps(header)})
    if header["regressors"]:
        data["exog"] = (("date", "regressor"), sample.regressors[: sample.days])
    observed = returns if fit.model.joint else returns.isel(series=0, drop=True)
    groups = {
        "posterior": posterior.draws,
        "sample_stats": posterior.stats,
        "observed_data": observed[: sample.fitted].to_dataset(name="returns"),
        "constant_data": data,
    }
    tree = xr.DataTree.from_dict({name: _writable(data) for name, data in groups.items() if data})
    tree.attrs["posterisk_format_version"] = FORMAT_VERSION
    with atomic_path(path) as temporary:
        # Checksums, so that damage in the middle of a file is found too.
        checked = {
            f"/{name}": {key: {"fletcher32": True} for key in group.data_vars}
            for name, group in tree.children.items()
        }
        tree.to_netcdf(temporary, engine="h5netcdf", encoding=checked)


def _writable(group: xr.Dataset) -> xr.Dataset:
    zoned = {
        dim: _plain_dates(index)[0]
        for dim, index in group.indexes.items()
        if getattr(index, "tz", None)
    }
    return group.drop_encoding().assign_coords(zoned)


def load(path: str | PathLike[str]) -> Fit:
    """Open a fit that `Fit.save` wrote, under this release or an earlier one.

    Raises
    ------
    InputError
        If the file is missing, cut off or damaged, not a fit, or from a newer release.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {os.fspath(path)!r}.")
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"{path.name} is not a posterisk fit: it is no NetCDF-4 file.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            found = tree.attrs.get("posterisk_format_version")
            if found is None:
                raise InputError(f"{path.name} is not a posterisk fit: Fit.save did not write it.")
            if found > FORMAT_VERSION:
                raise InputError(
                    f"{path.name} has format version {found}, from a newer posterisk; this one "
                    f"reads up to version {FORMAT_VERSION}. Upgrade posterisk."
                )
            return _read({name: node.to_dataset().load() for name, node in tree.children.items()})
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path.name} is cut off or damaged ({error}). Use another copy."
        ) from error


def _read(groups: dict[str, xr.Dataset]) -> Fit:
    data = groups["constant_data"]
    header = json.loads(data.attrs["posterisk"])
    dates = _restored_dates(data["date"].to_numpy(), header["dates"])
    exog = data["exog"].to_numpy() if header["regressors"] else np.empty((len(dates), 0))
    sample = Observations(
        pd.DataFrame(data["returns"].to_numpy(), dates, header["series"]),
        pd.DataFrame(exog, dates, header["regressors"]),
        header["fitted"],
    )
    draws = groups["posterior"]
    if "date" in draws.coords and header["dates"].get("zone"):
        draws = draws.assign_coords(
            date=_restored_dates(draws["date"].to_numpy(), header["dates"] | {"name": "date"})
        )
    remarks = (tuple(header[key]) for key in ("judged", "problems", "notes"))
    posterior = Posterior(draws, groups.get("sample_stats", xr.Dataset()), *remarks)
    return Fit(_decode(header["model"]), sample, posterior, header["seed"])
