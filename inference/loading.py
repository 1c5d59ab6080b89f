"""Open a saved fit. `storage` describes the file."""

import json
import os
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import InputError
from ..models.observations import Observations
from ..models.trading import Rules, Trading
from .composite.ensemble_fit import EnsembleFit
from .composite.pairwise_fit import PairwiseFit
from .pooled_posterior import PooledPosterior
from .posterior import Posterior
from .result import Fit
from .saving.encoding import decode
from .saving.packing import unpacked
from .saving.storage import FORMAT_VERSION, SAMPLED_GROUPS
from .saving.zones import in_zone


def _restored_dates(values: Any, facts: dict[str, Any]) -> pd.Index:
    index = pd.Index(values, name=facts["name"])
    if "unit" in facts:
        index = index.as_unit(facts["unit"])
    return in_zone(index, facts["zone"]) if facts.get("zone") else index


def load(path: str | PathLike[str]) -> Fit | PairwiseFit:
    """Open a fit that `Fit.save` wrote, under this release or an earlier one.

    Returns
    -------
    Fit
        Or a `PairwiseFit`, if that was saved.

    Raises
    ------
    InputError
        If the file is missing, cut off or damaged, not a fit, or from a newer release.

    Examples
    --------
    >>> model = pr.GARCH(1, 0, "normal", "zero")
    >>> pr.fix(model, [1.0, -2.0] * 20, {"omega": 1, "alpha": 0.5}).save("fit.nc")
    >>> pr.load("fit.nc").model == model
    True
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


def _read(groups: dict[str, xr.Dataset]) -> Fit | PairwiseFit:
    data = groups["constant_data"]
    header = json.loads(data.attrs["posterisk"])
    dates = _restored_dates(data["date"].to_numpy(), header["dates"])

    def regressors(what: str, names: list[str]) -> pd.DataFrame:
        values = data[what].to_numpy() if names else np.empty((len(dates), 0))
        return pd.DataFrame(values, dates, names)

    sample = Observations(
        pd.DataFrame(data["returns"].to_numpy(), dates, header["series"]),
        regressors("exog", header["regressors"]),
        header["fitted"],
        variance_exog=regressors("variance_exog", header.get("variance_regressors", [])),
    )
    if found := header.get("trading"):  # an earlier release took every return at face value
        rules = Rules(**found.pop("rules"))
        sample = sample.under(Trading(sample.returns, sample.fitted, rules, **found))
    model = decode(header["model"])
    if "pairs" in header:
        posteriors = {model.system: _posterior(groups, "", header, dates)}
        ends = np.cumsum([facts["size"] for facts in header["pairs"].values()])
        each = np.split(groups["pairs"]["numbers"].to_numpy(), ends[:-1])
        for (firm, facts), values in zip(header["pairs"].items(), each, strict=True):
            posteriors[firm] = unpacked(facts, values, dates[: sample.fitted])
        firms, failures = header["firms"], header["failures"]
        return PairwiseFit(model, sample, posteriors, firms, failures, header["seed"])
    if "members" not in header:
        return Fit(model, sample, _posterior(groups, "", header, dates), header["seed"])
    parts = {
        name: _posterior(groups, f"member{k}_", header["members"][k], dates)
        for k, name in enumerate(model.members)
    }
    pooled = PooledPosterior(parts, np.array(header["weights"]))
    return EnsembleFit(model, sample, pooled, header["seed"])


def _posterior(
    groups: dict[str, xr.Dataset], prefix: str, remarks: dict[str, Any], dates: pd.Index
) -> Posterior:
    draws, stats, terms = (groups.get(prefix + name, xr.Dataset()) for name in SAMPLED_GROUPS)
    for group in (draws, terms):
        if "date" in group.coords and getattr(dates, "tz", None):
            utc = pd.DatetimeIndex(group["date"].to_numpy(), name="date", tz="UTC")
            group["date"] = utc.as_unit(dates.unit).tz_convert(dates.tz)
    judged, problems, notes = (tuple(remarks[key]) for key in ("judged", "problems", "notes"))
    return Posterior(draws, stats, judged, problems, notes, terms)
