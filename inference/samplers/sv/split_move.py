"""Split and merge clusters, given a histogram of the errors. This is a part of `mixture_move`.

The errors hardly tell one heavy cluster from several lighter ones in its place, but M does. Smooth
moves pass between the two only when a light cluster happens to lie right there. Each step here
takes a heavy cluster and a second one, and keeps their total weight and their mean. A split brings
the second in to share the weight; a merge sends it off, light, to a place drawn from the base law.

Stick-breaking lists the clusters as they would finish a race, in times that are exponential at the
rates of their weights. Given the `finish` of the last, the others have no order: the log weight of
each has a density proportional to its chance of finishing sooner. So the move draws that time
first, and a new order at the end.
"""

import math

import numpy as np

from ....models._numba.compiled import inlined, kernel
from ....models._numba.elementary import exp, log
from ....models._numba.lanes import inner
from ....models.arrays import Floats
from .gibbs_path import MU0, SIGMA_Z2, W
from .mixture_density import error_densities


@inlined
def _gap_precision(
    share: float, weight: float, days: float, within: float, between: float
) -> float:
    """How close a split puts its atoms: so close that the errors barely notice."""
    return share * (1 - share) * math.sqrt(days * weight) * (0.7 / within) + 1 / between


@inner(summing=True)
def _partners(
    clusters: Floats, heavy: int, days: float, within: float, between: float, chances: Floats
) -> float:
    """Fill in how likely a split is to make each pair with the heavy cluster, and give the sum.

    That is the density of the pair's gap and of the log odds of its weights.
    """
    weights = clusters[0]
    atoms = clusters[1]
    total = 0.0
    weight = weights[heavy]
    atom = atoms[heavy]
    for k in range(len(chances)):
        share = weights[k] / (weights[k] + weight)
        precision = _gap_precision(share, weights[k] + weight, days, within, between)
        height = exp(max(-0.5 * precision * (atoms[k] - atom) ** 2, -300.0)) * math.sqrt(precision)
        chances[k] = 2 * share * (1 - share) * height if weights[k] < weight else 0.0
        total += chances[k]
    return total


@inner()
def _pick(chances: Floats, target: float) -> int:
    """The entry at which the running sum passes the target."""
    k = 0
    while k < len(chances) - 1 and target >= chances[k]:
        target = target - chances[k]
        k = k + 1
    return k


@inner(summing=True)
def _refit(
    binned: Floats,
    densities: Floats,
    old: tuple[float, float, float, float],
    new: tuple[float, float, float, float],
    within: float,
    height: float,
    trial: Floats,
) -> float:
    """Fill the densities with one pair's weights and atoms replaced, and give the log's change."""
    errors = binned[0]
    counts = binned[1]
    sharpness = -0.5 / within
    total = 0.0
    for b in range(len(errors)):
        change = new[0] * exp(max(sharpness * (errors[b] - new[1]) ** 2, -500.0))
        change += new[2] * exp(max(sharpness * (errors[b] - new[3]) ** 2, -500.0))
        change -= old[0] * exp(max(sharpness * (errors[b] - old[1]) ** 2, -500.0))
        change -= old[2] * exp(max(sharpness * (errors[b] - old[3]) ** 2, -500.0))
        trial[b] = max(densities[b] + height * change, 1e-300)
        total += counts[b] * log(trial[b] / densities[b])
    return total


@kernel
def _apart(array: Floats) -> Floats:
    """A copy that no other array lies close to in memory.

    A vectorised loop falls back to a plain one where its arrays lie close, and then sums in another
    order. One seed would give results that depend on where the arrays were put.
    """
    margin = 128
    copy = np.empty(len(array) + 2 * margin)[margin:-margin]
    for k in range(len(array)):
        copy[k] = array[k]
    return copy


@kernel
def _race(clusters: Floats, finish: float, rng: np.random.Generator) -> None:
    """Put the clusters in the order of a race that all finish before the last one does."""
    weights = clusters[0]
    atoms = clusters[1]
    times = np.empty(clusters.shape[1] - 1)
    for j in range(len(times)):
        weight = weights[j]
        atom = atoms[j]
        at = j
        time = -math.log1p(rng.random() * math.expm1(-weight * finish)) / weight
        while at and times[at - 1] > time:
            times[at], weights[at], atoms[at] = times[at - 1], weights[at - 1], atoms[at - 1]
            at -= 1
        times[at] = time
        weights[at] = weight
        atoms[at] = atom


@kernel
def split_and_merge(
    binned: Floats,
    log_offset: float,
    kappa: float,
    values: Floats,
    clusters: Floats,
    steps: int,
    rng: np.random.Generator,
) -> float:
    """Move all clusters but the last, and give the gain in the log-likelihood of a `histogram`."""
    size = clusters.shape[1] - 1
    days = binned[1].sum()
    mu0 = values[MU0]
    gained = 0.0
    if size < 2:
        return gained
    whole = 0.0
    finish = rng.standard_exponential() / clusters[0, size]
    for j in range(size - 1, -1, -1):
        whole += clusters[0, j]
        finish += rng.standard_exponential() / (whole + clusters[0, size])
    within = kappa * values[SIGMA_Z2]
    between = (1 - kappa) * values[SIGMA_Z2]
    weights = clusters[0, :size]
    atoms = clusters[1]
    height = (1 - values[W]) / math.sqrt(within)
    densities = _apart(
        error_densities(binned[0], log_offset, values[W], math.sqrt(within), clusters)
    )
    trial = _apart(densities)
    chances = np.empty(size)

    for _ in range(steps):
        heavy = _pick(weights, rng.random() * whole)
        splitting = rng.random() < 0.5
        if splitting:
            other = (heavy + 1 + int(rng.random() * (size - 1))) % size
            partners = 0.0
        else:
            partners = _partners(clusters, heavy, days, within, between, chances)
            other = _pick(chances, rng.random() * partners)
        # A pair is the weight and the atom of the heavier cluster, and then those of the lighter.
        old = weights[heavy], atoms[heavy], weights[other], atoms[other]
        both = old[0] + old[2]
        mean = (old[0] * old[1] + old[2] * old[3]) / both
        reach = math.log1p(finish * both) + 3  # of a merge's log odds, which are uniform below 0
        if not (old[2] < old[0] and (old[2] > old[0] * math.exp(-reach) or not splitting)):
            continue
        if splitting:
            share = 0.5 * rng.random()
            precision = _gap_precision(share, both, days, within, between)
            gap = rng.standard_normal() / math.sqrt(precision)
        else:
            share = 1 / (1 + math.exp(reach * rng.random()))
            gap = (mu0 + math.sqrt(between) * rng.standard_normal() - mean) / (1 - share)
        new = both * (1 - share), mean - share * gap, both * share, mean + (1 - share) * gap
        weights[heavy], atoms[heavy], weights[other], atoms[other] = new
        if splitting:
            partners = _partners(clusters, heavy, days, within, between, chances)

        # The odds of the split against the merge. The base law of the light atom cancels.
        split, merged = (new, old) if splitting else (old, new)
        odds = math.expm1(-split[0] * finish) / math.expm1(-merged[0] * finish)
        odds *= math.expm1(-split[2] * finish) / math.expm1(-merged[2] * finish)
        odds *= split[0] / both * (size - 1) / (reach * math.sqrt(between) * partners)
        squares = (split[1] - mu0) ** 2 + (split[3] - mu0) ** 2 - (merged[1] - mu0) ** 2
        odds = (math.log(odds) - 0.5 * squares / between) * (1 if splitting else -1)
        gain = _refit(binned, densities, old, new, within, height, trial)
        if new[2] > 1e-300 and -rng.standard_exponential() < odds + gain:
            densities, trial, gained = trial, densities, gained + gain
        else:
            weights[heavy], atoms[heavy], weights[other], atoms[other] = old
    _race(clusters, finish, rng)
    return gained
