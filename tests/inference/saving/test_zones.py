from datetime import timedelta, timezone

import pandas as pd
import pytest
from dateutil import tz

import posterisk as pr
from posterisk.inference.saving import storage

TEHRAN = timezone(timedelta(hours=3.5), "IRST")
DATEUTIL = ["dateutil/Europe/London", tz.tzutc(), tz.tzoffset("BRT", -10800), tz.tzoffset(None, 60)]


def saved(zone, path, first="2020-03-01"):
    dates = pd.date_range(first, periods=40, tz=zone)
    model, params = pr.GARCH(1, 0, "normal", "zero"), {"omega": 1, "alpha": 0.5}
    pr.fix(model, pd.Series([1.0, -2.0] * 20, dates), params).save(path / "fit.nc")
    return dates


def written(dates):
    return [date.isoformat() for date in dates]


@pytest.mark.parametrize(
    "zone", [*DATEUTIL, TEHRAN, tz.tzlocal(), timezone(timedelta(hours=1), "CET")], ids=str
)
def test_what_is_saved_loads_with_the_same_clock(zone, tmp_path):
    dates = saved(zone, tmp_path)
    assert written(pr.load(tmp_path / "fit.nc").returns.index) == written(dates)


@pytest.fixture
def earlier_release(monkeypatch):
    monkeypatch.setattr(storage, "zone_name", lambda dates: str(dates.tz))


@pytest.mark.parametrize("zone", DATEUTIL, ids=str)
def test_earlier_files_in_a_dateutil_zone_open(zone, tmp_path, earlier_release):
    dates = saved(zone, tmp_path)
    assert written(pr.load(tmp_path / "fit.nc").returns.index) == written(dates)


@pytest.mark.parametrize("zone", [TEHRAN, timezone(timedelta(hours=-5), "Eastern")], ids=str)
def test_earlier_files_in_a_named_fixed_zone_open(zone, tmp_path, earlier_release):
    dates = saved(zone, tmp_path)
    with pytest.warns(pr.DataWarning, match="not known here"):
        assert written(pr.load(tmp_path / "fit.nc").returns.index) == written(dates)
    dates = saved(zone, tmp_path, "2020-03-01 12:20")
    with pytest.warns(pr.DataWarning, match="same moments, in UTC\\."):
        assert list(pr.load(tmp_path / "fit.nc").returns.index) == list(dates)
