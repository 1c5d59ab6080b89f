"""Chains that go on keep their draws, or say why they do not."""

from dataclasses import replace

import numpy as np
import pytest

import posterisk as pr
from posterisk.inference.draws.posterior import Posterior, Settings, dataset
from posterisk.inference.running.progress import Progress
from posterisk.inference.samplers import run_sampler
from posterisk.inference.samplers.chains import draw_until_converged
from posterisk.inference.samplers.convergence import remedy_for
from posterisk.inference.samplers.independence import sample_independent
from posterisk.inference.samplers.sv import sampler as sv_sampler
from posterisk.inference.samplers.whitening import Whitening


class Stages(Progress):
    """Keeps the name and the length of each further run."""

    def __init__(self):
        super().__init__()
        self.further = []

    def stage(self, text, total=0, **_):
        if ", as " in text:
            self.further.append((text.split(",")[0], total))


def posterior_of(x, diverging=False):
    stats = dataset({"diverging": ((), np.broadcast_to(diverging, x.shape))})
    return Posterior(dataset({"x": ((), x)}), stats, ("x",))


@pytest.mark.parametrize(
    ("draws", "shift", "diverging", "adapts", "keep", "new"),
    [
        (1000, 0.5, False, True, True, 1000),
        (1000, 2.0, False, True, False, 2000),
        (1000, 2.0, False, False, True, 1000),
        (1000, 0.0, True, False, False, 1000),
        (1000, 0.5, True, False, False, 2000),
    ],
)
def test_draws_go_only_if_they_diverged_or_are_far_off(draws, shift, diverging, adapts, keep, new):
    x = np.random.default_rng(0).normal(size=(4, draws))
    x[0] += shift
    remedy = remedy_for(posterior_of(x, diverging), adapts)
    assert remedy.keep == keep
    assert remedy.new_draws(draws) == new


class Counter:
    """A chain that counts its moves, and so never converges."""

    chunk = 1000

    def __init__(self, diverges):
        self.thin = 1
        self.moves = 0
        self.diverges = diverges

    def draw(self, count):
        x = self.moves + self.thin * np.arange(1.0, count + 1)
        self.moves = x[-1]
        return {"x": x}, {"diverging": np.full(count, self.diverges)}

    def shorten_steps(self):
        self.diverges = False


@pytest.mark.parametrize(
    ("thinning", "diverges", "expected"),
    [
        (False, False, range(1, 81)),
        (True, False, range(4, 81, 4)),
        (False, True, range(21, 101)),
        (True, True, range(24, 101, 4)),
    ],
)
def test_our_own_chains_go_on_from_where_they_were(thinning, diverges, expected):
    def finish(draws, stats):
        return posterior_of(draws["x"], stats["diverging"])

    chains = [Counter(diverges), Counter(diverges)]
    found = draw_until_converged(chains, 20, finish, Settings(0, chains=2), 2, thinning)
    np.testing.assert_array_equal(found.draws["x"], [expected, expected])
    assert ("dropped, as there were divergences" in found.notes[0]) == diverges


def test_nuts_keeps_its_draws_and_the_same_seed_gives_the_same(sp500):
    model = pr.GJR()
    sample = model.checked_sample(sp500.iloc[-500:])
    settings = Settings(1, chains=2, cores=1, first_draws=150)  # too few to pass
    stages = Stages()
    first = run_sampler("nuts", model, sample, replace(settings, draws=150))
    found = run_sampler("nuts", model, sample, replace(settings, progress=stages))
    again = run_sampler("nuts", model, sample, replace(settings, cores=2))
    assert found.draws.sizes["draw"] == 150 * 2 ** len(stages.further) > 150
    assert all(text == "Sampling further" and total for text, total in stages.further)
    np.testing.assert_allclose(found.draws["beta"][:, :150], first.draws["beta"], rtol=1e-12)
    np.testing.assert_array_equal(found.stats["lp"][:, :150], first.stats["lp"])
    assert found.draws.equals(again.draws)
    assert "dropped" not in found.notes[0]


class Normal:
    size = 1

    def __call__(self, x):
        return -x @ x / 2, -x


def test_the_independence_sampler_keeps_its_draws():
    def run(attempts, progress):
        def finish(free, _):
            return posterior_of(free[..., 0])

        shape = Whitening(np.zeros(1), np.eye(1))
        settings = Settings(0, progress=progress)
        rng = np.random.default_rng(0)
        return sample_independent(Normal(), shape, 80, settings, rng, finish, attempts).draws["x"]

    stages = Stages()
    found = run(1, stages)
    assert stages.further == [("Sampling further", 4 * 80)]
    assert found.shape == (4, 160)
    np.testing.assert_array_equal(found[:, :80], run(0, Stages()))


def test_plain_nuts_on_stochastic_volatility_keeps_its_draws(sp500, monkeypatch):
    runs = []

    class Sticky:
        """Repeats each draw 12 times, so that one run has too few effective draws."""

        def __init__(self, *_):
            self.rng = np.random.default_rng(0)

        def draw(self, phase, seconds=None):
            x = np.repeat(self.rng.normal(size=(4, phase.draws)), 12, axis=1)[:, : phase.draws]
            runs.append((x, seconds))
            draws = {"phi": x, "h": np.zeros((*x.shape, 100))}
            return draws, {"diverging": np.zeros(x.shape, bool)}

    monkeypatch.setattr(sv_sampler, "PlainNuts", Sticky)
    model = pr.SV()
    found = sv_sampler.run(model, model.checked_sample(sp500[:100]), Settings(0, sampler="nuts"))
    (first, _), (second, seconds) = runs
    np.testing.assert_array_equal(found.draws["phi"], np.hstack([first, second]))
    assert found.draws["h"].shape == (4, 2000, 100)
    assert seconds is not None
