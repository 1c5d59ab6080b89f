import numpy as np
import pytest

from posterisk.models.predictive.base import Condition, SimulatedJoint
from posterisk.models.predictive.days import daily_means, daily_quantiles, of_days
from posterisk.models.predictive.joint_mixture import JointMixture
from posterisk.models.predictive.normal_mixture import NormalMixture
from posterisk.models.predictive.pooled import PooledJoint


def elliptical(rng, name="t", draws=4):
    scales = rng.uniform(0.5, 2, (draws, 1, 1))
    covariance = scales * np.array([[1, 0.6], [0.6, 2]])
    return NormalMixture.elliptical(rng.normal(0, 0.1, (draws, 2)), covariance, name, 6.0)


def pooled(rng):
    return PooledJoint(
        [elliptical(rng), elliptical(rng, "normal", 2)], np.array([0, 1, 0, 0, 1, 0])
    )


def regimes(rng):
    return JointMixture(rng.dirichlet([2, 2], 4), [elliptical(rng), elliptical(rng)])


@pytest.mark.parametrize("make", [elliptical, pooled, regimes])
def test_the_law_of_several_days_gives_the_figures_of_each(make):
    rng = np.random.default_rng(0)
    laws = [make(rng) for _ in range(20)]
    joined = of_days(laws)
    var = [law.marginal(1).predictive_quantile(0.05) for law in laws]
    np.testing.assert_allclose(daily_quantiles(joined.marginal(1), 20, 0.05), var, rtol=1e-6)
    mes = [law.shortfalls(0, [1], 0.05).mean(axis=0) for law in laws]
    np.testing.assert_allclose(daily_means(joined.shortfalls(0, [1], 0.05), 20), mes, rtol=1e-6)
    asked = 0, [(1,)], Condition(0.05, "below", "distress")
    covar = [law.system_quantiles(*asked).mean(axis=0) for law in laws]
    # The quasi-random points differ.
    np.testing.assert_allclose(daily_means(joined.system_quantiles(*asked), 20), covar, rtol=5e-3)


def test_other_laws_are_not_joined():
    paths = SimulatedJoint(np.zeros((1, 10, 2)))
    assert of_days([paths, paths]) is None
    assert of_days([PooledJoint([paths], np.zeros(1, int))] * 2) is None
