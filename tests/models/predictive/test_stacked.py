"""Several days' laws at once give what each day's gives alone."""

import numpy as np
import pytest

from posterisk.backtesting.daily import Day, daily_figures
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.base import Law
from posterisk.models.predictive.location_scale import LocationScale
from posterisk.models.predictive.pooled import Pooled
from posterisk.models.predictive.stacked import Stack
from posterisk.models.predictive.zeros import WithZeros

DRAWS = 6
SHAPES = {
    "normal": {},
    "t": {"nu": 4},
    "laplace": {},
    "skewged": {"shape": 0.8, "skew": 0.9},
    "skewt": {"nu": 5, "skew": 0.8},
}


def days_of(name, spread=0.1):
    rng = np.random.default_rng(1)
    errors = Errors(name, {key: x * rng.uniform(1, 1.1, DRAWS) for key, x in SHAPES[name].items()})
    scales = np.arange(1, 6)[:, None] * rng.lognormal(0, spread, (5, DRAWS))
    return [LocationScale(rng.normal(0, spread, DRAWS), scale, errors) for scale in scales]


def pooled_days():
    owner = np.repeat([0, 1], DRAWS)
    return [Pooled(parts, owner) for parts in zip(days_of("t"), days_of("normal"), strict=True)]


@pytest.mark.parametrize("spread", [0.1, 3])
@pytest.mark.parametrize("name", SHAPES)
def test_newton_finds_the_quantile_that_bracketing_finds(name, spread):
    laws = days_of(name, spread)
    for p in (1e-4, 0.01, 0.5, 0.975):
        expected = [Law.predictive_quantile(law, p) for law in laws]
        close = pytest.approx(expected, rel=1e-6, abs=1e-7)
        assert Stack(laws).predictive_quantile(p) == close
        assert [law.predictive_quantile(p) for law in laws] == close


@pytest.mark.parametrize(
    "laws", [days_of("skewt"), [law.times(-2) for law in days_of("skewt")], pooled_days()]
)
def test_a_backtest_keeps_the_same_figures_of_stacked_days_as_of_single_ones(laws):
    def figures(laws):
        days = map(Day, laws, [0.3, np.nan, 0, -9, 2], [0.01] * 5)
        return daily_figures(days, (0.01, 0.05), np.random.default_rng(1))

    single = [WithZeros(law, np.zeros(law.size)) for law in laws]  # which never stack
    assert Stack(laws).smooth
    assert not Stack(single[:1]).smooth
    expected = figures(single)
    for name, values in figures(laws).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-7)
