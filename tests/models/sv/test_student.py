"""The interpolated tails of t errors, against SciPy's."""

import numpy as np
import pytest
from scipy import integrate, stats

from posterisk.models.sv.student import student_tails

NU = np.array([2.05, 2.5, 4.0, 9.0, 60.0, 5000.0])
WEIGHTS = np.outer([0.2, 0.8], np.ones(len(NU)))
SCALES = np.outer([0.3, 2.0], np.ones(len(NU)))
UNIT = np.sqrt((NU - 2) / NU)


@pytest.mark.parametrize("y", [-30.0, -4.0, 0.0, 2.0, 4.5])
def test_the_chance_of_a_larger_size(y):
    expected = (WEIGHTS * 2 * stats.t.sf(np.sqrt(np.exp(y) * SCALES) / UNIT, NU)).sum(axis=0)
    found = student_tails(NU).beyond(np.array(y), WEIGHTS, SCALES)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_the_mean_size_beyond_a_point():
    def part(k, edge):
        law = stats.t(NU[k], scale=UNIT[k])
        return integrate.quad(lambda z: z * law.pdf(z), edge, np.inf, epsrel=1e-10)[0]

    edges = np.sqrt(np.e * SCALES)
    expected = [
        sum(WEIGHTS[j, k] * part(k, edges[j, k]) for j in (0, 1)) / part(k, 0)
        for k in range(len(NU))
    ]
    found = student_tails(NU).beyond(np.array(1.0), WEIGHTS, SCALES, sizes=True)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def test_some_draws_keep_their_own_tails():
    tails, some = student_tails(NU), np.array([4, 1])
    whole = tails.beyond(np.array(1.0), WEIGHTS, SCALES)
    part = tails.take(some).beyond(np.array(1.0), WEIGHTS[:, some], SCALES[:, some])
    np.testing.assert_allclose(part, whole[some], rtol=1e-13)
