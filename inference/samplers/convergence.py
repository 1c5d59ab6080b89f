"""Sample further while the chains fail their diagnostics."""

from collections.abc import Callable

from ..draws.diagnostics import diagnose
from ..draws.posterior import Posterior, Settings


def until_converged(
    posterior: Posterior,
    further: Callable[[bool, bool], Posterior],
    settings: Settings,
    attempts: int,
) -> Posterior:
    """Go on, so many times at most, unless the user has set the number of draws.

    ``further(longer, diverged)`` gives the next posterior: from chains twice as long if they have
    not mixed, and with smaller steps if any diverged.
    """
    for attempt in range(attempts + 1):
        settings.progress.stage("Checking convergence")
        settings.derive(posterior)
        verdict = posterior.diagnostics()
        if verdict.ok or settings.draws or attempt == attempts:
            break
        posterior = further(
            not diagnose(posterior.convergence, 0, (), ()).ok, verdict.divergences > 0
        )
    if attempt:
        posterior.notes += (
            "The first run failed its diagnostics, so the chains went on: these are "
            f"{posterior.draws.sizes['draw']} draws each.",
        )
    return posterior
