"""The transforms of runs of days are those of each day's own law."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import posterisk as pr
from posterisk.inference.checks.residuals import default_draws, residuals_of
from posterisk.models.errors.laws import Errors
from posterisk.models.factor.law import FactorLaw
from posterisk.models.factor.tables import ErrorTables
from posterisk.models.observations import Observations
from posterisk.models.predictive.zeros import JointWithZeros
from posterisk.models.standstills import Standstills

DRAWS = 150  # so that a run has four days


def sample_of(returns):
    return replace(Observations.empty([]), returns=pd.DataFrame(returns).add_prefix("s"), fitted=6)


@pytest.mark.parametrize("thin", [False, True])
def test_a_factor_models_days_with_gaps_and_zeros(thin):
    rng = np.random.default_rng(1)
    errors = ErrorTables([Errors("t", {"nu": rng.uniform(4, 9, DRAWS)})] * 3, DRAWS)
    shapes = (DRAWS, 2), (DRAWS, 2, 1), (DRAWS, 1), (DRAWS, 2), (DRAWS,)
    laws = [FactorLaw(*(rng.uniform(0.3, 1, shape) for shape in shapes), errors) for _ in range(6)]
    if thin:
        zeros = Standstills.independent(rng.uniform(0.1, 0.3, (DRAWS, 2)))
        laws = [JointWithZeros(law, zeros) for law in laws]
    returns = rng.normal(size=(6, 2))
    returns[1, 0] = 0
    returns[[2, 4, 5], 1] = np.nan
    sample = sample_of(returns)
    standardised, transforms = residuals_of(pr.FactorModel(), iter(laws), sample, 1)
    for (day, i), x in np.ndenumerate(returns):
        law = laws[day].marginal(i)
        deviation = np.sqrt(law.variance().mean() + law.mean().var())
        np.testing.assert_allclose(standardised[day, i], (x - law.mean().mean()) / deviation)
        found = transforms[:, day, i]
        if x == 0:
            width = sample.zero_width[i]
            assert np.all((law.cdf(-width) < found) & (found < law.cdf(width)))
        else:
            np.testing.assert_allclose(found, np.nan if np.isnan(x) else law.cdf(x))


def test_only_a_large_factor_model_is_checked_under_fewer_draws():
    large = sample_of(np.ones((1250, 500)))
    assert default_draws(pr.FactorModel(), large) == 4
    assert default_draws(pr.FactorModel(), sample_of(np.ones((500, 5)))) == 200
    assert default_draws(pr.DCC(), large) == 200


def test_a_member_with_a_hidden_state_keeps_all_the_draws():
    large = sample_of(np.ones((2500, 60)))
    assert default_draws(pr.Ensemble([pr.FactorModel(), pr.Copula("t")]), large) == 8
    assert default_draws(pr.Ensemble([pr.FactorModel(), pr.Copula("t", pr.SV())]), large) == 200
