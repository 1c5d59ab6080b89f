"""Trade weight and places between the zero component and the clusters, with labels summed out.

With an offset, the days near log c can belong to the zero component or to low clusters. Each choice
is a mode with its own W and its own mean of the path, since raising the path and lowering the
clusters moves the zero component among them. Days that change sides one by one seldom cross.

Each step here takes one cluster and the zero component, and proposes new shares of their weight and
new places. Steps are cheap, as they are judged on a histogram of the errors. Their end is accepted
on the errors themselves, so the move is exact.

The errors and the atoms keep their frame meanwhile: the zero component stands at log c + `shift`.
`clusters` holds rows of weights, which sum to 1 - W, and of atoms.
"""

import math

import numpy as np

from ....models._numba.compiled import kernel, summing_kernel
from ....models._numba.elementary import exp, log
from ....models.arrays import Floats
from .gibbs_path import MU0, PHI, SIGMA, SIGMA_Z2, M, Priors, W, log_prior
from .mixture_density import error_densities, histogram

_MOST_STEPS = 300
_FAVOUR = 12.0  # how much oftener a cluster is chosen if it lies near log c
_NEAR = 4.0


@kernel
def _path_sums(h: Floats) -> Floats:
    """For h[t]², h[t] * h[t-1] and the inner h[t]²: the sums, as polynomials in a shift of h."""
    sums = np.zeros((3, 3))
    days = len(h)
    for t in range(days):
        for row in range(3):
            if row == 0 or (t and (row == 1 or t < days - 1)):
                other = h[t - 1] if row == 1 else h[t]
                sums[row, 0] += h[t] * other
                sums[row, 1] += h[t] + other
                sums[row, 2] += 1
    return sums


@kernel
def _log_shared(priors: Priors, values: Floats, shift: float, sums: Floats) -> float:
    """The log prior of the path and the parameters, by atanh phi and log W."""
    phi = values[PHI]
    squares = 0.0
    for row, factor in enumerate((1.0, -2 * phi, phi**2)):
        squares += factor * (sums[row, 0] + shift * (sums[row, 1] + shift * sums[row, 2]))
    total = log_prior(priors, values, np.int64(MU0), values[MU0] - shift)
    total += math.log(values[W]) + (1 - values[M]) * math.log1p(-values[W])
    return total + 1.5 * math.log(1 - phi**2) - 0.5 * squares / values[SIGMA] ** 2


@kernel
def _rests(clusters: Floats, chosen: int, rests: Floats) -> None:
    """Without the chosen cluster, the weight from each position on."""
    total = 0.0
    for j in range(len(rests) - 1, -1, -1):
        total += clusters[0, j + (j >= chosen)]
        rests[j] = total


@summing_kernel
def _chance_placed(weight: float, rests: Floats) -> float:
    """The chance that a draw by size puts this weight anywhere before the last cluster.

    Summed over its positions, that is the stick-breaking prior of its logarithm, given the others.
    """
    odds = 0.0
    for rest in rests:
        odds = min(odds + (1 + odds) * (weight / rest), 1e100)
    return odds / (1 + odds)


@kernel
def _place(clusters: Floats, chosen: int, rests: Floats, rng: np.random.Generator) -> None:
    """Draw the position of a cluster among the sticks, given its weight."""
    weight = clusters[0, chosen]
    atom = clusters[1, chosen]
    target = rng.random() * _chance_placed(weight, rests)
    position = -1
    chance = 0.0
    while chance <= target and position < len(rests) - 1:
        position += 1
        chance += (1 - chance) * weight / (rests[position] + weight)
    step = 1 if position > chosen else -1
    for j in range(chosen, position, step):
        clusters[0, j], clusters[1, j] = clusters[0, j + step], clusters[1, j + step]
    clusters[0, position] = weight
    clusters[1, position] = atom


@summing_kernel
def _add(totals: Floats, errors: Floats, weight: float, mean: float, deviation: float) -> None:
    """Add a component to the densities."""
    height = weight / deviation
    sharpness = 0.5 / deviation**2
    for t in range(len(errors)):
        exponent = -sharpness * (errors[t] - mean) ** 2
        totals[t] += height * exp(exponent if exponent > -500.0 else -500.0)


@summing_kernel
def _log_sum(densities: Floats, counts: Floats) -> float:
    total = 0.0
    for t in range(len(densities)):
        total += counts[t] * log(densities[t] if densities[t] > 1e-300 else 1e-300)
    return total


@kernel
def _log_birth(atom: float, place: float, mu0: float, between: float) -> float:
    """The log density of an atom drawn either from the base law or around the zero component."""
    base = math.exp(-0.5 * ((atom - mu0) / between) ** 2) / between
    return math.log(base + math.exp(-0.5 * (atom - place) ** 2))


@kernel
def _propose(
    odds: float, atom: float, place: float, mu0: float, between: float, rng: np.random.Generator
) -> tuple[float, float, float, float]:
    """New log odds of W to the cluster's weight, its atom, and the zero component's place.

    Last comes the log ratio of the backward proposal's density to this one's.
    """
    kind = rng.random()
    size = math.exp(0.7 * rng.standard_normal())
    a = size * rng.standard_normal()
    b = size * rng.standard_normal()
    c = rng.standard_normal()
    if kind < 0.3:  # they change roles
        return 0.3 * a - odds, place + 0.2 * b, atom + 0.2 * size * c, 0.0
    if kind < 0.6:
        return odds + a, atom + 0.2 * b, place + 0.2 * size * c, 0.0
    if kind < 0.7:  # a light zero component can go far
        return odds + 4 * a, atom, place + b, 0.0
    # A light cluster takes over a part of the zero component, or the reverse.
    new = mu0 + between * c if rng.random() < 0.5 else place + 0.15 * b + c
    back = _log_birth(atom, place, mu0, between) - _log_birth(new, place + 0.15 * b, mu0, between)
    return odds + 4 * a, new, place + 0.15 * b, back


@kernel
def trade_zeros(
    errors: Floats,
    log_offset: float,
    kappa: float,
    priors: Priors,
    values: Floats,
    mixture: Floats,
    h: Floats,
    rng: np.random.Generator,
) -> None:
    """Move W, phi, the mixture and the mean of h, given errors without gaps."""
    size = mixture.shape[1]
    state = values.copy()
    clusters = mixture.copy()
    shift = 0.0
    deviation = math.sqrt(kappa * values[SIGMA_Z2])
    mu0 = values[MU0]
    between = math.sqrt((1 - kappa) * values[SIGMA_Z2])
    # Bins and `near` are measured from the least error, so that a shift leaves them as they are.
    least = errors.min()
    sums = _path_sums(h)
    rests = np.empty(size - 1)
    binned = histogram(errors - least, 0.3 * min(deviation, 1.0))
    near = least + _NEAR
    centres = binned[0] + least
    counts = binned[1]
    densities = error_densities(centres, log_offset, state[W], deviation, mixture)
    fit = _log_sum(densities, counts)
    shared = _log_shared(priors, state, shift, sums)
    first_fit = fit
    trial = densities.copy()
    point = state.copy()
    for j in range(size):
        clusters[0, j] *= 1 - state[W]

    for _ in range(min(len(errors), _MOST_STEPS)):
        favours = 0.0
        for j in range(size - 1):
            favours += _FAVOUR if clusters[1, j] < near else 1.0
        target = rng.random() * favours
        chosen = -1
        while target >= 0 and chosen < size - 2:
            chosen += 1
            target -= _FAVOUR if clusters[1, chosen] < near else 1.0
        weight = clusters[0, chosen]
        atom = clusters[1, chosen]
        place = log_offset + shift
        odds, new_atom, new_place, gain = _propose(
            math.log(state[W] / weight), atom, place, mu0, between, rng
        )
        both = state[W] + weight
        point[W], new_weight = both / (1 + math.exp(-odds)), both / (1 + math.exp(odds))
        point[PHI] = math.tanh(math.atanh(state[PHI]) + 0.25 * rng.standard_normal() * rng.random())
        if not min(point[W], new_weight) > 1e-290:
            continue
        old = _FAVOUR if atom < near else 1.0
        new = _FAVOUR if new_atom < near else 1.0
        _rests(clusters, chosen, rests)
        placed = _chance_placed(new_weight, rests) / _chance_placed(weight, rests)
        gain += math.log(placed * new / old * favours / (favours + new - old))
        gain += 0.5 * ((atom - mu0) ** 2 - (new_atom - mu0) ** 2) / between**2
        new_shared = _log_shared(priors, point, new_place - log_offset, sums)
        for t in range(len(trial)):
            trial[t] = densities[t]
        _add(trial, centres, new_weight, new_atom, deviation)
        _add(trial, centres, point[W], new_place, 1.0)
        _add(trial, centres, -weight, atom, deviation)
        _add(trial, centres, -state[W], place, 1.0)
        new_fit = _log_sum(trial, counts)
        if math.log(rng.random()) < gain + new_shared - shared + new_fit - fit:
            densities, trial, fit, shared = trial, densities, new_fit, new_shared
            state[W], state[PHI], shift = point[W], point[PHI], new_place - log_offset
            clusters[0, chosen] = new_weight
            clusters[1, chosen] = new_atom
            _place(clusters, chosen, rests, rng)

    for j in range(size):
        clusters[0, j] /= 1 - state[W]
    after = error_densities(errors, log_offset + shift, state[W], deviation, clusters)
    before = error_densities(errors, log_offset, values[W], deviation, mixture)
    ones = np.ones(len(errors))
    if math.log(rng.random()) < _log_sum(after, ones) - _log_sum(before, ones) - fit + first_fit:
        values[W], values[PHI], values[MU0] = state[W], state[PHI], mu0 - shift
        for j in range(size):
            mixture[0, j], mixture[1, j] = clusters[0, j], clusters[1, j] - shift
        for t in range(len(h)):
            h[t] += shift
