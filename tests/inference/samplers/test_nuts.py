"""How NUTS goes on after a run that fails its diagnostics."""

import numpy as np

import posterisk as pr
from posterisk.inference.samplers.nuts import sampler


def test_smaller_steps_are_tried_when_only_the_longest_run_diverges(sp500, monkeypatch):
    runs, sound = [], sampler.run_chains

    def faulty(density, whitening, starts, phase, settings, rng):
        free, stats = sound(density, whitening, starts, phase, settings, rng)
        if phase.name == "Warming up":
            return free, stats
        runs.append((phase.draws, phase.target_accept))
        stats["diverging"] = np.full_like(stats["diverging"], len(runs) == 3)
        # The first two runs are in order of one coordinate, as if they had not mixed.
        order = np.argsort(free[..., :1], axis=1)
        return np.take_along_axis(free, order, axis=1) if len(runs) < 3 else free, stats

    monkeypatch.setattr(sampler, "run_chains", faulty)
    fit = pr.fit(pr.GJR(), sp500.iloc[-1000:], chains=2, seed=1)
    assert runs == [(1000, 0.86), (2000, 0.86), (4000, 0.86), (4000, 0.99)]
    assert fit.diagnostics.ok
    assert "earlier draws dropped, as there were divergences" in fit.diagnostics.notes[0]
    assert "persistence" in fit.diagnostics.table.index
