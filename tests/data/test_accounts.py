import numpy as np
import pandas as pd
import pytest

import posterisk as pr

WEEKS = pd.date_range("2020-03-06", periods=30, freq="W-FRI")
QUARTERS = pd.to_datetime(["2019-12-31", "2020-03-31", "2020-06-30"])


@pytest.fixture
def books():
    market = pd.DataFrame({"A": 10 * 1.01 ** np.arange(30), "B": 20.0, "C": 5.0}, WEEKS)
    assets = pd.DataFrame({"A": [100.0, 120, 150], "B": 50.0, "C": 40.0}, QUARTERS)
    return market, assets, pd.DataFrame(10.0, QUARTERS, list("ABC"))


@pytest.mark.parametrize(("lag", "first"), [(60, "2020-06-05"), (59, "2020-05-29")])
def test_accounts_count_from_their_publication(books, lag, first):
    leverage = pr.market_assets(*books, lag=lag)["A"] / books[0]["A"]
    assert leverage.round(9).drop_duplicates().tolist() == [10, 12, 15]
    assert leverage.gt(11).idxmax() == pd.Timestamp(first)


def test_returns_hold_the_change_of_leverage(books):
    returns = pr.asset_returns(pr.market_assets(*books))["A"]
    assert returns.index[0] == WEEKS[1]
    assert returns["2020-05-29"] == pytest.approx(0.01)
    assert returns["2020-06-05"] == pytest.approx(1.01 * 1.2 - 1)


def test_failure_listing_and_negative_equity_are_named_and_spare_the_rest(books):
    market, assets, equity = books
    market.loc[WEEKS[20] :, "B"] = 0
    market.loc[: WEEKS[3], "C"] = np.nan
    equity.loc["2020-03-31", "C"] = -1
    with pytest.warns(pr.DataWarning) as caught:
        returns = pr.asset_returns(pr.market_assets(market, assets, equity))
    for words in ("B has failed on 10", "C is not yet listed on 4", "C has zero or negative book"):
        assert words in str(caught[0].message)
    assert returns["A"].notna().all()
    assert returns["B"].last_valid_index() == WEEKS[20]
    assert returns["B"].min() == -1
    assert returns.loc["2020-06-05":"2020-09-04", "C"].isna().all()
    assert returns["C"].iloc[-1] == 0


def test_leverage_that_explodes_is_a_gap(books):
    books[2].loc["2020-06-30", "A"] = 0.01
    with pytest.warns(pr.DataWarning, match="A has a leverage above 100"):
        assert np.isnan(pr.market_assets(*books)["A"].iloc[-1])
    assert pr.market_assets(*books, max_leverage=np.inf).notna().all(axis=None)


def test_the_system_leaves_out_the_firm_and_the_unseen_and_lags_its_weights():
    returns = pd.DataFrame({"A": [9, 1, 1], "B": [9, 2, np.nan], "C": [9, 4, 5]}, WEEKS[:3])
    weights = pd.DataFrame({"A": [1, 5, 99], "B": [1, 7, 0], "C": [3, 2, 99]}, WEEKS[:3])
    expected = [[np.nan] * 3, [14 / 4, 13 / 4, 3 / 2], [5, 15 / 7, 1]]
    np.testing.assert_allclose(pr.system_of_others(returns, weights), expected)


def test_bad_input_is_refused(books):
    market, assets, equity = books
    for call, words in [
        (lambda: pr.market_assets(market, assets[["A"]], equity), "no column for"),
        (lambda: pr.market_assets(market, equity, assets), "swapped"),
        (lambda: pr.market_assets(-market, assets, equity), "negative on 2020-03-06"),
        (lambda: pr.market_assets(market, assets, equity, lag=-1), "lag"),
        (lambda: pr.market_assets(market, assets, equity, lag=700), "No accounts are public"),
        (lambda: pr.system_of_others(market, market[:5]), "nothing between"),
        (lambda: pr.system_of_others(market, market.reset_index(drop=True)), "dated as"),
    ]:
        with pytest.raises(pr.InputError, match=words):
            call()
