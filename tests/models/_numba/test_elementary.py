import numpy as np

from posterisk.models._numba import elementary


def test_elementary_functions_match_numpy():
    from scipy.special import digamma

    x = np.exp(np.linspace(-600, 600, 2001)) * 1.2345
    np.testing.assert_allclose([elementary.log(v) for v in x], np.log(x), rtol=1e-15)
    np.testing.assert_allclose(
        [elementary.exp(v) for v in np.log(x)], np.exp(np.log(x)), rtol=2e-15
    )
    y = np.geomspace(1e-3, 1e4, 50)
    np.testing.assert_allclose([elementary.digamma(v) for v in y], digamma(y), atol=1e-12)
    assert np.isnan([elementary.log(-1.0), elementary.log(np.nan), elementary.exp(np.nan)]).all()
