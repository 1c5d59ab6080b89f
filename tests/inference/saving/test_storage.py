import gc
import json
import pickle
import sys
from contextlib import contextmanager
from unittest import mock

import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import posterisk as pr
from posterisk.backtesting.checkpoint import Checkpoint
from posterisk.inference.saving.encoding import decode, encode, format_version

PARAMS = {"mu": 0.05, "omega": 0.03, "alpha": 0.03, "gamma": 0.2, "beta": 0.85, "nu": 6}


def test_a_loaded_fit_is_the_same_fit_and_arviz_opens_it(gjr_fit, tmp_path):
    import arviz as az

    fit = gjr_fit.update(pd.Series([-2.0], [pd.Timestamp("2019-01-02")]))
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.seed, repr(loaded)) == (fit.model, fit.seed, repr(fit))
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    for options in ({}, {"horizon": 3, "paths": 200}):
        ours, theirs = (pr.value_at_risk(f.forecast(**options)) for f in (fit, loaded))
        assert ours.draws.equals(theirs.draws)
    loaded.save(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(idata.posterior["nu"], fit.idata.posterior["nu"])
    assert "numba" in json.loads(idata.constant_data.attrs["posterisk"])["versions"]


@pytest.mark.parametrize(
    "dates",
    [pd.RangeIndex(5, 65), pd.date_range("2020-03-01 09:30", periods=60, tz="America/New_York")],
    ids=["numbers", "zoned"],
)
def test_priors_regressors_gaps_names_and_dates_survive(dates, sp500, tmp_path):
    returns = pd.Series(sp500.to_numpy()[:60].copy(), dates, name="بانک/ملت")
    returns.iloc[9] = np.nan
    exog = pd.DataFrame({"a/b": np.sin(np.arange(60))}, dates)
    model = pr.GJR(mean=pr.ARMA(2, 0), priors={"ar": pm.Normal.dist([0.1, 0], 0.2)})
    fit = pr.fix(model, returns, PARAMS | {"ar": [0.1, 0.2], "coef": [0.5]}, exog=exog)
    fit.save(tmp_path / "fit.nc")
    loaded = pr.load(tmp_path / "fit.nc")
    assert loaded.model == model
    pd.testing.assert_frame_equal(loaded.returns, fit.returns, check_freq=False)
    assert loaded.forecast(exog=[1]).mean().equals(fit.forecast(exog=[1]).mean())


@pytest.fixture
def file(sp500, tmp_path):
    pr.fix(pr.GJR(), sp500, PARAMS).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@contextmanager
def full_disk(room):
    """Make the system refuse to write beyond so many bytes of any file."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        # An import would otherwise leave its bytecode cut off, for every later process.
        with mock.patch.object(sys, "dont_write_bytecode", True):
            yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("room", [0, 10_000, 100_000])
def test_a_full_disk_raises_and_leaves_the_old_file(room, file, gjr_fit):
    before = file.read_bytes()
    with full_disk(room), pytest.raises(OSError, match="too large"):
        gjr_fit.save(file)
    gc.collect()  # HDF5 used to crash here, on closing the file that had failed
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]
    gjr_fit.save(file)
    assert pr.load(file).seed == gjr_fit.seed


def test_a_full_disk_leaves_a_checkpoint_whole_and_the_run_alive(tmp_path):
    folder = Checkpoint(tmp_path, {"model": encode(pr.GJR())}, 1, True)
    folder.keep(0, {}, {"values": np.arange(3)})
    with pytest.warns(RuntimeWarning, match="could not be kept"), full_disk(1000):
        folder.keep(0, {}, {"values": np.zeros(1000)})
    assert folder.kept(0, lambda _, arrays: arrays["values"].tolist()) == [0, 1, 2]
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_cut_off_file_is_named(file, share):
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(pr.InputError, match="cut off or damaged"):
        pr.load(file)


def test_a_changed_return_is_found(file, sp500):
    file.write_bytes(file.read_bytes().replace(sp500.iloc[7].tobytes(), np.float64(9).tobytes()))
    with pytest.raises(pr.InputError, match="cut off or damaged"):
        pr.load(file)


def test_foreign_newer_and_missing_files_are_named(file):
    with h5py.File(file, "r+") as content:
        content.attrs["posterisk_format_version"] = 7
    with pytest.raises(pr.InputError, match="version 7, from a newer posterisk"):
        pr.load(file)
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(file, engine="h5netcdf")
    with pytest.raises(pr.InputError, match="not a posterisk fit"):
        pr.load(file)
    file.write_text("date,price")
    with pytest.raises(pr.InputError, match="not a posterisk fit"):
        pr.load(file)
    with pytest.raises(pr.InputError, match="no file"):
        pr.load(file.with_name("other.nc"))


def test_only_a_fit_with_priors_needs_the_second_format(sp500, tmp_path):
    for priors, version in ((None, 1), ({"beta": pm.Beta.dist(20, 2)}, 2)):
        pr.fix(pr.GJR(priors=priors), sp500, PARAMS).save(tmp_path / "fit.nc")
        with h5py.File(tmp_path / "fit.nc") as content:
            assert content.attrs["posterisk_format_version"] == version


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (pr.DCC(), 1),
        (pr.Copula("t", dynamic=True), 1),
        (pr.Copula("clayton"), 1),
        (pr.SV("dpm"), 1),
        (pr.DCC(corrected=True), 5),
        (pr.SwitchingDCC(), 5),
        (pr.Copula("clayton", dynamic=True), 5),
        (pr.Copula("t", pr.GJR(errors="jsu")), 5),
        (pr.Ensemble([pr.GJR(), pr.GJR(errors="skewnormal")]), 5),
        (pr.SV("dpm", theta=3), 5),
        (pr.NGARCH(), 6),
        (pr.GJR(errors="dpm"), 6),
        (pr.DCC(pr.GJR(shifting=True)), 6),
        (pr.DCC(pr.GAS()), 6),
    ],
    ids=str,
)
def test_only_what_an_earlier_release_lacks_needs_a_later_format(model, version):
    assert format_version(encode(model)) == version
    assert decode(json.loads(json.dumps(encode(model)))) == model


def test_a_fit_pickles_after_its_pymc_model_has_been_used(gjr_fit):
    assert gjr_fit.pymc_model["returns"].ndim == gjr_fit.idata.observed_data["returns"].ndim
    copy = pickle.loads(pickle.dumps(gjr_fit))
    assert pr.value_at_risk(copy.forecast()).value == pr.value_at_risk(gjr_fit.forecast()).value


def test_the_stored_log_likelihood_serves_loo_and_is_saved(sp500, tmp_path):
    import arviz as az

    returns = sp500.iloc[-600:-350].copy()
    returns.iloc[5] = np.nan
    fit = pr.fit(pr.GJR(), returns, seed=1, log_likelihood=True)
    terms = fit.log_likelihood().drop_isel(date=5)
    fit.save(tmp_path / "fit.nc")
    for idata in (fit.idata, pr.load(tmp_path / "fit.nc").idata):
        np.testing.assert_array_equal(idata.log_likelihood["returns"], terms)
    loo = az.loo(fit.idata)
    # Plain importance sampling gives the harmonic mean of each day's densities.
    plain = -float(np.log(np.exp(-terms).mean(["chain", "draw"])).sum())
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(plain, abs=0.3)
