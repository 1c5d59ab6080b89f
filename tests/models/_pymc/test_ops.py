import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph import ancestors, vectorize_graph
from pytensor.tensor.blockwise import Blockwise

from posterisk.models._pymc.graphs import interpreted
from posterisk.models.errors.laws import ERROR_LAWS, StandardErrors

SKEW_T = ERROR_LAWS["skewt"]


def loops_over_draws(outputs):
    return any(isinstance(x.owner.op, Blockwise) for x in ancestors(outputs) if x.owner)


@pytest.mark.parametrize("series", [(), (3,)])
@pytest.mark.parametrize("power_varies", [False, True])
def test_half_moments_over_draws_are_those_of_each_draw(series, power_varies):
    rng = np.random.default_rng(0)
    nu = rng.uniform(4, 12, (5, *series))
    skew = rng.uniform(0.7, 1.3, nu.shape)
    power = rng.uniform(1, 2.5, nu.shape) if power_varies else np.full(nu.shape, 2.0)

    one = [pt.tensor(shape=series) for _ in range(3)]
    many = [pt.tensor(shape=(None, *series)) for _ in one]
    moments = StandardErrors(SKEW_T, one[:2]).half_moments(one[2] if power_varies else 2.0)
    over_draws = vectorize_graph(list(moments), dict(zip(one, many, strict=True)))
    found = interpreted(many, over_draws)(nu, skew, power)

    assert loops_over_draws(over_draws) == power_varies
    for draw in range(len(nu)):
        expected = StandardErrors(SKEW_T, [nu[draw], skew[draw]]).half_moments(power[draw])
        np.testing.assert_array_equal([side[draw] for side in found], expected)
