"""A user's parameter values are lined up with the series by label."""

import numpy as np
import pandas as pd
import pytest

import posterisk as pr

COMMON = {"mu": 0, "alpha": 0.1, "beta": 0.8, "correlation": np.eye(2)}
MODEL = pr.CCC(errors="normal")


def omegas(columns, omega, stocks):
    panel = stocks.iloc[-100:, :2].set_axis(columns, axis=1)
    return MODEL.read(COMMON | {"omega": omega}, MODEL.checked_sample(panel))["omega"][0].tolist()


@pytest.mark.parametrize(
    ("columns", "omega"),
    [
        ([10107, 47896], pd.Series({47896: 2, 10107: 1})),
        ([10107, 47896], {47896: 2, 10107: 1}),
        ([10107, 47896], pd.Series({47896: 2, 5: 3, 10107: 1})),
        ([1, 0], pd.Series([2, 1])),
        (["A", "B"], pd.Series({"B": 2, "A": 1})),
        (["A", "B"], pd.Series([1, 2])),  # without labels, by position
        ([1, 2], pd.Series([1, 2])),
    ],
)
def test_labels_are_matched_whatever_their_type(columns, omega, stocks):
    assert omegas(columns, omega, stocks) == [1, 2]


def test_labels_that_match_in_part_are_refused(stocks):
    with pytest.raises(pr.InputError, match="numbers by series"):
        omegas([10107, 47896], pd.Series({47896: 2, 5: 1}), stocks)


def test_a_matrix_is_lined_up_along_both_axes(stocks):
    labels = [7, 3, 5]
    matrix = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]], labels, labels)
    sample = MODEL.checked_sample(stocks.iloc[-100:, :3].set_axis([3, 5, 7], axis=1))
    found = MODEL.read(COMMON | {"omega": 1, "correlation": matrix}, sample)["correlation"][0]
    np.testing.assert_array_equal(found, matrix.loc[[3, 5, 7], [3, 5, 7]])


def test_integer_labels_name_the_series_of_a_simulation():
    assert MODEL.series_in(COMMON | {"omega": pd.Series({47896: 2, 0: 1})}) == ["47896", "0"]
