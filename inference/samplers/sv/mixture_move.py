"""A move of the whole mixture, with the labels summed out.

Given its labels a cluster of n days changes by a share of 1 / sqrt(n) a sweep, so that M, sigma_z2
and the number of clusters need a thousand sweeps to forget their past. This move crosses most of
that distance at once, by Hamiltonian leaps, with splits and merges between them. Those see only a
histogram of the errors, and cost the same however many the days. Their sequence reads the same
backwards, so it is reversible under the histogram's posterior. Its end is accepted on the errors
themselves, so the move is exact.
"""

import math

import numpy as np

from ....models._numba.compiled import kernel
from ....models.arrays import Floats
from .gibbs_path import Priors
from .mixture_density import binned_log_likelihood, histogram, log_likelihood
from .mixture_leap import leap
from .split_move import split_and_merge

_LEAPS = 3  # several short ones, each with the clusters in a new order, do more than one long one
_MOST_STEPS = 120
_MOST_SPLITS = 250


@kernel
def reshape_mixture(
    density: int,
    errors: Floats,
    zeros: int,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    step: float,
    typical: Floats,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Move W, M, mu0, sigma_z2 and the mixture, given errors without gaps.

    Gives the leaps' acceptance rate, and the `log_likelihood` afterwards. `typical` holds a typical
    standard deviation within clusters, and a typical M. Like `step`, they must not follow the
    state. `density` is the address of `steer_mixture`.
    """
    # More days hold the mixture more tightly, and so need more steps and finer bins.
    root = math.sqrt(len(errors))
    steps = min(int(0.7 * root) + 4, _MOST_STEPS)
    splits = min(int(1.7 * root), _MOST_SPLITS)
    binned = histogram(errors, min(2 / math.sqrt(root), 0.35) * typical[0])
    new_values = values.copy()
    new_mixture = mixture.copy()
    chances = 0.0
    first = rough = binned_log_likelihood(binned, log_offset, kappa, values, mixture)
    state = log_offset, kappa, priors, new_values, new_mixture
    for done in range(_LEAPS):
        if done:
            rough += split_and_merge(
                binned, log_offset, kappa, new_values, new_mixture, splits, rng
            )
        chance, rough = leap(density, binned, rough, zeros, *state, step, steps, typical, rng)
        chances += chance
    fit = log_likelihood(errors, log_offset, kappa, values, mixture)
    new_fit = log_likelihood(errors, log_offset, kappa, new_values, new_mixture)
    if not -rng.standard_exponential() < new_fit - fit - (rough - first):
        return chances / _LEAPS, fit
    for k in range(len(values)):
        values[k] = new_values[k]
    for j in range(mixture.shape[1]):
        mixture[0, j], mixture[1, j] = new_mixture[0, j], new_mixture[1, j]
    return chances / _LEAPS, new_fit
