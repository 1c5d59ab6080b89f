"""The table of diagnostics has the figures of ArviZ's own functions."""

import numpy as np
import pytest
from scipy.signal import lfilter

from posterisk.inference._compat import arviz
from posterisk.inference.draws.diagnostics import convergence_table
from posterisk.inference.draws.posterior import dataset


def awkward_draws(chains, length):
    """More entries than one batch holds, some with ties, heavy tails, or chains that disagree."""
    rng = np.random.default_rng(1)
    x = lfilter([1], [1, -0.7], rng.standard_normal((chains, length, 19)), axis=1)
    x[..., 0] = x[..., 0].round()
    x[..., 1] = np.exp(5 * x[..., 1])
    x[0, :, 2] += 2
    x[0, :, 3] *= 3
    x[..., 4] += np.linspace(0, 5, length)
    x[..., 17] = np.repeat(x[:, ::3, 17], 3, axis=1)[:, :length]
    return x


@pytest.mark.parametrize(("chains", "length"), [(4, 100), (2, 101), (1, 200)])
def test_the_figures_are_those_of_arviz(chains, length):
    az = arviz()
    x = awkward_draws(chains, length)
    table = convergence_table(dataset({"x": (("k",), x)}))
    expected = [
        [
            az.rhat(each if chains > 1 else each.reshape(2, -1)),
            az.ess(each, method="bulk"),
            az.ess(each, method="tail", prob=(0.05, 0.95)),
        ]
        for each in np.moveaxis(x, 2, 0)
    ]
    np.testing.assert_allclose(table, np.array(expected, float), rtol=1e-9)


def test_a_constant_has_no_row_and_a_missing_draw_spoils_only_its_own():
    x = awkward_draws(2, 50)
    whole = convergence_table(dataset({"x": (("k",), x)}))
    x[..., 5] = 1
    x[0, 3, 6] = np.nan
    table = convergence_table(dataset({"x": (("k",), x)}))
    assert "x[5]" not in table.index
    assert table.loc["x[6]"].isna().all()
    assert table.drop("x[6]").equals(whole.drop(["x[5]", "x[6]"]))
