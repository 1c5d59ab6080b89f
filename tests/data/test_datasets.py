import numpy as np
import pytest

import posterisk as pr
from posterisk.data import datasets


def test_markets_follow_the_exchange_s_days():
    from arch.data import sp500, wti

    markets = pr.load_dataset("markets")
    assert (list(markets), markets.index.name) == (["SP500", "NASDAQ", "WTI"], "date")
    np.testing.assert_allclose(markets["SP500"], np.diff(np.log(sp500.load()["Adj Close"])))
    oil = wti.load()["DCOILWTICO"]
    assert list(markets["WTI"].isna()) == list(oil[markets.index].isna())
    # No move is lost in a gap.
    assert markets["WTI"].sum() == pytest.approx(np.log(oil["2018-12-28"] / oil["1999-01-04"]))


def test_us_stocks_begin_with_the_index():
    stocks = pr.load_dataset("us_stocks")
    assert (stocks.shape, stocks.columns[0]) == ((8312, 21), "SP500")
    assert stocks.notna().all(axis=None)
    assert stocks.loc["2008-09-15", "SP500"] == pytest.approx(np.log(1192.70 / 1251.70))


def test_errors_name_the_cure(monkeypatch):
    with pytest.raises(pr.InputError, match="us_stocks"):
        pr.load_dataset("stocks")
    monkeypatch.setattr(datasets, "find_spec", lambda name: None)
    with pytest.raises(pr.InputError, match=r"posterisk\[examples\]"):
        pr.load_dataset("us_stocks")
