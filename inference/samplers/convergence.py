"""Sample further while the chains fail their diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass

from ..draws.diagnostics import MAX_RHAT, diagnose
from ..draws.posterior import Posterior, Settings

# Draws with a higher R-hat could still fail it as a quarter of the chains, however good the rest.
_MOST_RHAT_TO_KEEP = 1.05


@dataclass(frozen=True)
class Remedy:
    """How to go on from chains that have failed their diagnostics.

    Attributes
    ----------
    longer
        Whether the chains are to be twice as long, as they have not mixed.
    diverged
        Whether they are to take smaller steps.
    keep
        Whether the draws that they have made stay, so that only the rest is drawn.
    reason
        What failed, as a clause.
    """

    longer: bool
    diverged: bool
    keep: bool
    reason: str

    @property
    def stage(self) -> str:
        """The name of the next run, for the progress bar."""
        return f"Sampling {'further' if self.keep else 'anew'}, as {self.reason}"

    def new_draws(self, made: int) -> int:
        """How many draws to make in a chain that has made so many."""
        length = 2 * made if self.longer else made
        return length - made if self.keep else length


def remedy_for(posterior: Posterior, adapts: bool) -> Remedy:
    """Say how to go on. A sampler that `adapts` learns from the failed run before the next."""
    table = posterior.convergence
    longer = not diagnose(table, 0, (), ()).ok
    if posterior.diagnostics().divergences:  # such chains may have missed a part of the posterior
        return Remedy(longer, diverged=True, keep=False, reason="there were divergences")
    rhat = table["r_hat"].max()
    reason = f"R-hat was {rhat:.3f}" if rhat > MAX_RHAT else "there were too few effective draws"
    keep = not (adapts and rhat > _MOST_RHAT_TO_KEEP)
    return Remedy(longer=True, diverged=False, keep=keep, reason=reason)


def went_on(posterior: Posterior, remedies: list[Remedy]) -> str:
    """The note on chains that took these remedies."""
    note = (
        "The first run failed its diagnostics, so the chains went on: these are "
        f"{posterior.draws.sizes['draw']} draws each."
    )
    if reasons := [remedy.reason for remedy in remedies if not remedy.keep]:
        note += f" The sampler was tuned again and its earlier draws dropped, as {reasons[-1]}."
    return note


def until_converged(
    posterior: Posterior,
    further: Callable[[Remedy], Posterior],
    settings: Settings,
    attempts: int,
    adapts: bool = False,
) -> Posterior:
    """Go on, so many times at most, unless the user has set the number of draws.

    `further` gives the next posterior, with any draws that were kept.
    """
    remedies: list[Remedy] = []
    while True:
        settings.progress.stage("Checking convergence")
        settings.derive(posterior)
        if posterior.diagnostics().ok or settings.draws or len(remedies) == attempts:
            break
        remedies.append(remedy_for(posterior, adapts))
        posterior = further(remedies[-1])
    if remedies:
        posterior.notes += (went_on(posterior, remedies),)
    return posterior
