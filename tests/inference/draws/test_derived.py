import numpy as np
import pytest

import posterisk as pr
from posterisk.inference.draws.derived import add_derived, completed
from posterisk.inference.draws.posterior import Posterior, Settings, dataset
from posterisk.inference.samplers.convergence import until_converged

MODEL = pr.GARCH(errors="normal", mean="zero")


def stuck_in_their_sum(seed=0):
    """alpha and beta mix well, but their sum, the persistence, hardly moves within a chain."""
    rng = np.random.default_rng(seed)
    alpha = rng.uniform(0.05, 0.25, (4, 1000))
    persistence = 0.9 + 1e-5 * rng.normal(size=(4, 1000)).cumsum(axis=1)
    draws = {"alpha": alpha, "beta": persistence - alpha, "omega": rng.uniform(1, 2, (4, 1000))}
    return Posterior(dataset({name: ((), x) for name, x in draws.items()}), judged=tuple(draws))


def test_a_derived_quantity_counts_in_the_verdict(sp500):
    posterior = stuck_in_their_sum()
    assert posterior.diagnostics().ok
    sample = MODEL.checked_sample(sp500)
    fit = pr.Fit(MODEL, sample, completed(MODEL, sample, posterior, 0), 0)
    assert not fit.diagnostics.ok
    assert any("persistence" in line or "half_life" in line for line in fit.diagnostics.problems)
    assert not pr.value_at_risk(fit.forecast()).converged


def test_the_chains_go_on_for_a_derived_quantity(sp500):
    sample, calls = MODEL.checked_sample(sp500), []

    def further(remedy):
        calls.append((remedy.longer, remedy.diverged))
        return stuck_in_their_sum(1)

    settings = Settings(0, derive=lambda posterior: add_derived(MODEL, sample, posterior))
    until_converged(stuck_in_their_sum(), further, settings, 1)
    assert calls == [(True, False)]


def test_the_verdict_covers_every_row_of_the_summary(gjr_fit, tmp_path):
    summary, table = gjr_fit.summary(), gjr_fit.diagnostics.table
    assert list(table.index) == list(summary.index)
    assert table.loc["persistence", "ess_tail"] == pytest.approx(
        summary.loc["persistence", "ess_tail"]
    )
    gjr_fit.save(tmp_path / "fit.nc")
    assert list(pr.load(tmp_path / "fit.nc").diagnostics.table.index) == list(table.index)
