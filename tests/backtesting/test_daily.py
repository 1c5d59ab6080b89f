import numpy as np

from posterisk.backtesting.daily import Day, daily_figures
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.location_scale import LocationScale


def test_a_later_zero_changes_no_digit_of_the_earlier_days():
    rng = np.random.default_rng(0)
    law = LocationScale(np.zeros(4), rng.uniform(0.9, 1.1, 4), Errors("t", {"nu": np.full(4, 6)}))
    earlier = [Day(law, x, 0.01) for x in rng.standard_normal(200)]
    moved, still = (
        daily_figures([*earlier, Day(law, last, 0.01)], (0.05,), np.random.default_rng(1))
        for last in (1.0, 0.0)
    )
    for name in moved:
        np.testing.assert_array_equal(moved[name][:-1], still[name][:-1])
