"""Keep a fit in one NetCDF file, without pickle.

The groups are `posterior`, `sample_stats`, `observed_data` and perhaps `log_likelihood`, as ArviZ
expects, and `constant_data` with every return, regressor and measure. Its attribute `posterisk`
holds the rest as JSON. A fit made of fits keeps a few parts in the groups `member<k>_posterior`
and so on, and many in the one group `pairs`, as `packing` writes them.

A file takes the earliest format that holds it, so that no release misreads one. Formats 1 and 2
differ only in how they write a user's priors. A sample whose halts or zeros are treated needs
format 3, and regressors in the variance format 4. `encoding.format_version` gives the format of a
specification. A change to any of this needs a new version, and a way to read the old ones.
"""

import io
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.atomic import atomic_path
from ...data.errors import InputError
from ...models.baselines import PointModel
from ...models.ensemble import Ensemble
from ...models.factor.model import FactorModel
from ...models.factor.portfolios import Portfolios
from ...models.observations import Observations
from ...models.trading import Rules, Trading
from ..draws.posterior import Posterior
from .encoding import (
    FORMAT_VERSION,
    VARIANCE_EXOG_FORMAT,
    decode,
    encode,
    format_version,
    own_classes,
)
from .packing import packed, unpacked
from .zones import in_zone, zone_name

_SAMPLED_GROUPS = ("posterior", "sample_stats", "log_likelihood")
_REMARKS = ("judged", "problems", "notes")
_TREATED_ZEROS_FORMAT = 3
_BASELINE_FORMAT = 6
_LIBRARIES = ("posterisk", "pymc", "pytensor", "arviz", "nutpie", "numba", "numpy", "scipy")


@dataclass(frozen=True, eq=False)
class Contents:
    """What the file of a fit holds.

    Attributes
    ----------
    posterior
        The one that ArviZ finds.
    members
        The posteriors of a few parts, each in groups of its own.
    packed
        The posteriors of parts that may number hundreds, by name, all in one group.
    facts
        Whatever else the fit needs, as JSON values. Once read, it is the whole header.
    """

    model: Any
    sample: Observations
    seed: int
    posterior: Posterior
    members: list[Posterior] = field(default_factory=list)
    packed: dict[str, Posterior] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)


def _plain_dates(index: pd.Index) -> tuple[Any, dict[str, Any]]:
    """Dates without their time zone, which NetCDF cannot hold, and what restores them."""
    facts: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.DatetimeIndex):
        facts |= {"unit": index.unit, "zone": index.tz and zone_name(index)}
        index = index.tz_convert(None) if index.tz else index
    return index.to_numpy(), facts


def write(contents: Contents, path: str | PathLike[str]) -> None:
    """Write a fit. An earlier file at the path stays whole until the new one is."""
    dates, date_facts = _plain_dates(contents.sample.returns.index)
    header = _header(contents) | {"dates": date_facts}
    groups = _data_groups(contents, dates) | _sampled_groups(contents.posterior, "")
    if contents.members:
        header["members"] = [_remarks(member) for member in contents.members]
        for k, member in enumerate(contents.members):
            groups |= _sampled_groups(member, f"member{k}_")
    if contents.packed:
        facts, values = zip(*map(packed, contents.packed.values()), strict=True)
        header["pairs"] = dict(zip(contents.packed, facts, strict=True))
        groups["pairs"] = xr.Dataset({"numbers": ("number", np.concatenate(values))})
    groups["constant_data"].attrs["posterisk"] = json.dumps(header)

    tree = xr.DataTree.from_dict({name: _writable(data) for name, data in groups.items() if data})
    tree.attrs["posterisk_format_version"] = header["format_version"]
    # Checksums, so that damage in the middle of a file is found too.
    checked = {
        f"/{name}": {key: {"fletcher32": True} for key in group.data_vars}
        for name, group in tree.children.items()
    }
    with atomic_path(path) as temporary:
        # In memory first: HDF5 does not survive a write that fails, and takes the process with it.
        image = io.BytesIO()
        tree.to_netcdf(image, engine="h5netcdf", encoding=checked)
        temporary.write_bytes(image.getbuffer())


def _header(contents: Contents) -> dict[str, Any]:
    sample = contents.sample
    encoded = encode(contents.model)
    try:
        reread = decode(json.loads(json.dumps(encoded)), list(own_classes(encoded)))
    except (InputError, KeyError, TypeError):
        reread = None
    if reread != contents.model:
        raise InputError(
            f"{contents.model} cannot be saved. A file holds posterisk's own models, and "
            "subclasses of VarianceModel whose options are numbers, text or tuples of those."
        )
    header = {
        "model": encoded,
        "seed": contents.seed,
        "fitted": sample.fitted,
        "series": sample.names,
        "regressors": list(sample.exog.columns),
        **_remarks(contents.posterior),
        **contents.facts,
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    needed = [format_version(encoded)]
    if isinstance(contents.model, PointModel):  # which earlier releases had in checkpoints alone
        needed.append(_BASELINE_FORMAT)
    if trading := sample.trading:
        header["trading"] = {"rules": asdict(trading.rules)} | {
            name: list(getattr(trading, name))
            for name in ("own_zeros", "stale_from", "thin", "spanning")
        }
        if trading.matters:
            needed.append(_TREATED_ZEROS_FORMAT)
    if variance_regressors := list(sample.variance_exog.columns):
        header["variance_regressors"] = variance_regressors
        needed.append(VARIANCE_EXOG_FORMAT)
    if sample.measured:  # only models of format 6 read one
        header["measured"] = sample.measured
    if factor_models := _factor_models(contents.model):
        header["portfolios"] = [each.design(sample).portfolios.facts() for each in factor_models]
    return {"format_version": max(needed), **header}


def _factor_models(model: object) -> list[FactorModel]:
    members = model.members.values() if isinstance(model, Ensemble) else [model]
    return [member for member in members if isinstance(member, FactorModel)]


def _data_groups(contents: Contents, dates: Any) -> dict[str, xr.Dataset]:
    sample = contents.sample
    returns = xr.DataArray(
        sample.given.to_numpy(float), [("date", dates), ("series", sample.names)]
    )
    data = xr.Dataset({"returns": returns})
    if sample.exog.shape[1]:
        data["exog"] = (("date", "regressor"), sample.regressors[: sample.days])
    if sample.variance_exog.shape[1]:
        rows = sample.variance_exog.to_numpy(float)[: sample.days]
        data["variance_exog"] = (("date", "variance_regressor"), rows)
    if sample.measured:
        data["realized"] = (("date", "measured"), sample.tables["realized"].to_numpy(float))
    observed = returns.copy(data=sample.values)[: sample.fitted]
    if not contents.model.joint:
        observed = observed.isel(series=0, drop=True)
    return {"observed_data": observed.to_dataset(name="returns"), "constant_data": data}


def _sampled_groups(posterior: Posterior, prefix: str) -> dict[str, xr.Dataset]:
    groups = posterior.draws, posterior.stats, posterior.log_likelihood
    found = {prefix + name: group for name, group in zip(_SAMPLED_GROUPS, groups, strict=True)}
    # Judging again takes seconds, and thinned draws cannot be. Earlier releases skip the group.
    if posterior.judged:
        found[prefix + "convergence"] = xr.Dataset(posterior.convergence.rename_axis("entry"))
    return found


def _remarks(posterior: Posterior) -> dict[str, Any]:
    return {key: getattr(posterior, key) for key in _REMARKS}


def _writable(group: xr.Dataset) -> xr.Dataset:
    zoned = {
        dim: index.tz_convert(None).to_numpy()
        for dim, index in group.indexes.items()
        if getattr(index, "tz", None)
    }
    return group.drop_encoding().assign_coords(zoned)


def read(path: str | PathLike[str], own: Sequence[type] = ()) -> Contents:
    """Read what `write` wrote, under this release or an earlier one.

    `own` holds the classes of any models of the user's own.
    """
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {os.fspath(path)!r}.")
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            raise InputError(f"{path.name} is not a posterisk fit: it is no NetCDF-4 file.")
    try:
        # From an open file, which HDF5 does not try to lock: some file systems cannot.
        with (
            path.open("rb") as file,
            xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree,
        ):
            found = tree.attrs.get("posterisk_format_version")
            if found is None:
                raise InputError(f"{path.name} is not a posterisk fit: Fit.save did not write it.")
            if found > FORMAT_VERSION:
                raise InputError(
                    f"{path.name} has format version {found}, from a newer posterisk; this one "
                    f"reads up to version {FORMAT_VERSION}. Upgrade posterisk."
                )
            groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
        return _contents(groups, own)
    except InputError:
        raise
    except (KeyError, OSError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(
            f"{path.name} is cut off or damaged ({error}). Use another copy."
        ) from error


def _restored_dates(values: Any, facts: dict[str, Any]) -> pd.Index:
    index = pd.Index(values, name=facts["name"])
    if "unit" in facts:
        index = index.as_unit(facts["unit"])
    return in_zone(index, facts["zone"]) if facts.get("zone") else index


def _contents(groups: dict[str, xr.Dataset], own: Sequence[type]) -> Contents:
    data = groups["constant_data"]
    header = json.loads(data.attrs["posterisk"])
    dates = _restored_dates(data["date"].to_numpy(), header["dates"])

    def table(what: str, names: list[str]) -> pd.DataFrame:
        values = data[what].to_numpy() if names else np.empty((len(dates), 0))
        return pd.DataFrame(values, dates, names)

    sample = Observations(
        pd.DataFrame(data["returns"].to_numpy(), dates, header["series"]),
        table("exog", header["regressors"]),
        header["fitted"],
        variance_exog=table("variance_exog", header.get("variance_regressors", [])),
        realized=table("realized", header.get("measured", [])),
    )
    if found := header.get("trading"):  # an earlier release took every return at face value
        rules = Rules(**found.pop("rules"))
        sample = sample.under(Trading(sample.returns, sample.fitted, rules, **found))
    members = [
        _posterior(groups, f"member{k}_", remarks, dates)
        for k, remarks in enumerate(header.get("members", []))
    ]
    parts = {}
    end = 0
    for name, facts in header.get("pairs", {}).items():
        start = end
        end += facts["size"]
        values = groups["pairs"]["numbers"].to_numpy()[start:end]
        parts[name] = unpacked(facts, values, dates[: sample.fitted])
    posterior = _posterior(groups, "", header, dates)
    model = decode(header["model"], own)
    for each, facts in zip(_factor_models(model), header.get("portfolios", []), strict=False):
        each.restore(sample, Portfolios.from_facts(facts))
    return Contents(model, sample, header["seed"], posterior, members, parts, header)


def _posterior(
    groups: dict[str, xr.Dataset], prefix: str, remarks: dict[str, Any], dates: pd.Index
) -> Posterior:
    draws, stats, terms = (groups.get(prefix + name, xr.Dataset()) for name in _SAMPLED_GROUPS)
    for group in (draws, terms):
        if "date" in group.coords and getattr(dates, "tz", None):
            utc = pd.DatetimeIndex(group["date"].to_numpy(), name="date", tz="UTC")
            group["date"] = utc.as_unit(dates.unit).tz_convert(dates.tz)
    judged, problems, notes = (tuple(remarks[key]) for key in _REMARKS)
    posterior = Posterior(draws, stats, judged, problems, notes, terms)
    if prefix + "convergence" in groups:
        posterior.convergence = groups[prefix + "convergence"].to_dataframe().rename_axis(None)
    return posterior
