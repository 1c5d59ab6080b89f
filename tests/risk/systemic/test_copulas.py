import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import posterisk as pr
from posterisk.models.copula.clayton import Clayton
from posterisk.models.copula.elliptical import EllipticalCopula
from posterisk.models.copula.frank import Frank
from posterisk.models.copula.gumbel import Gumbel
from posterisk.models.copula.law import CopulaLaw
from posterisk.models.errors.laws import Errors
from posterisk.models.predictive.base import SimulatedJoint
from posterisk.models.predictive.location_scale import LocationScale

NAMES = ["A", "SYS", "B"]
CORRELATION = np.array([[[1, 0.7, 0.4], [0.7, 1, 0.5], [0.4, 0.5, 1]]])


def margin(location, scale, law, **values):
    errors = Errors(law, {name: [value] for name, value in values.items()})
    return LocationScale(np.array([location]), np.array([scale]), errors)


MARGINS = (
    margin(0.1, 3.0, "skewt", nu=6, skew=0.8),
    margin(0.05, 1.5, "t", nu=7),
    margin(0, 2.0, "skewged", shape=1.3, skew=1.2),
)


def test_a_t_copula_of_t_margins_is_the_t_law():
    nu, scales = np.array([4.0, 9.0]), np.array([[3, 1.5, 2], [1, 2, 4]])
    margins = tuple(LocationScale(np.zeros(2), s, Errors("t", {"nu": nu})) for s in scales.T)
    copula = pr.Forecast(
        CopulaLaw(margins, EllipticalCopula(np.tile(CORRELATION, (2, 1, 1)), nu)), NAMES
    )
    for d in range(2):
        covariance = pd.DataFrame(CORRELATION[0] * np.outer(scales[d], scales[d]), NAMES, NAMES)
        joint = pr.Forecast.elliptical(covariance, df=nu[d])
        for measure in (pr.delta_covar, pr.shapley, pr.mes):
            found = measure(copula, "SYS").draws[0, d].to_numpy()
            assert found == pytest.approx(measure(joint, "SYS").value.to_numpy(), rel=1e-3)


def test_frank_may_be_negative():
    law = CopulaLaw(MARGINS[:2], Frank(np.array([-4.0])))
    forecast = pr.Forecast(law, NAMES[:2])
    paths = pr.Forecast(SimulatedJoint(law.sample(np.random.default_rng(0), 10**6)), NAMES[:2])
    for measure in (pr.shapley, pr.mes):
        expected = measure(paths, "SYS", 0.1).value["A"]
        assert 0 < measure(forecast, "SYS", 0.1).value["A"] == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("family", "thetas"),
    [(Clayton, [0, 0.2, 1, 8]), (Gumbel, [1, 1.1, 2, 6]), (Frank, [0, 1, 5, 20])],
)
@pytest.mark.parametrize("survival", [False, True])
def test_the_frailty_integral_matches_the_sum_over_corners(family, thetas, survival):
    boxes = [(np.linspace(0.1, 0.17, 8), np.linspace(0.9, 0.85, 8))]
    boxes += [(np.zeros(3), np.full(3, 0.01))] * survival
    for lower, upper in boxes:
        for theta in thetas:
            copula = family(np.array([theta], float), 9, survival)
            ends = np.array([[lower], [upper]])
            group = tuple(range(len(lower)))

            def excess(rank, copula=copula, lower=lower, upper=upper):
                return (
                    copula.box([*lower, 0], [*upper, rank])[0] / copula.box(lower, upper)[0] - 0.01
                )

            exact = optimize.brentq(excess, 1e-12, 0.99)
            found = copula.ranks_by_frailty(ends, [group], 0.01)[0, 0]
            assert special.ndtri(found) == pytest.approx(special.ndtri(exact), rel=0.003)


def test_twenty_institutions_under_clayton_have_the_closed_form():
    names = [str(i) for i in range(21)]
    law = CopulaLaw((margin(0, 1.0, "normal"),) * 21, Clayton(np.array([0.7]), 21))
    forecast, total = pr.Forecast(law, names), 1 + 20 * (0.05**-0.7 - 1)
    rank = (1 + total * (0.05**-0.7 - 1)) ** (-1 / 0.7)
    assert pr.multi_covar(forecast, "0", names[1:]).value == pytest.approx(special.ndtri(rank))
    parts = pr.shapley(forecast, "0").value
    assert list(parts) == pytest.approx([parts.mean()] * 20)
