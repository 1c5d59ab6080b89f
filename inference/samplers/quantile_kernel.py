"""Hamiltonian Monte Carlo with paths of a given length, on any compiled density."""

import math

import numpy as np

from ...models._numba.compiled import call, kernel
from ...models.arrays import Floats, Integers

_MOST_STEPS = 100


@kernel
def run_chain(
    density: int,
    table: Integers,
    factor: Floats,
    point: Floats,
    step: float,
    aim: float,
    normals: Floats,
    uniforms: Floats,
    draws: Floats,
    stats: Floats,
) -> float:
    """Move `point` once for each row of `draws`, and give the step size at the end.

    Momenta are standard normal and move the point by ``momentum @ factor``. Each draw takes a row
    of `normals` and three `uniforms`, and leaves its log density and its chance of acceptance in
    `stats`. Where `aim` is positive the step size adapts to it, and the draws are warm-up.
    """
    size = len(point)
    slope, trial, trial_slope = np.zeros(size), np.zeros(size), np.zeros(size)
    momentum, value = np.zeros(size), call(density, (point, table, slope))
    for draw in range(len(draws)):
        # A quarter turn of a standard normal, on average, makes the draws independent.
        length = 1.1 + uniforms[draw, 0]
        jittered = step * (0.6 + 0.8 * uniforms[draw, 1])
        steps = min(int(length / jittered) + 1, _MOST_STEPS)
        stride, gain, trial_value = min(jittered, length / steps), -value, value
        for i in range(size):
            trial[i], trial_slope[i], momentum[i] = point[i], slope[i], normals[draw, i]
            gain += 0.5 * momentum[i] * momentum[i]
        for leap in range(steps + 1):
            kick = stride if 0 < leap < steps else 0.5 * stride
            for i in range(size):
                for j in range(size):
                    momentum[i] += kick * factor[i, j] * trial_slope[j]
            if leap < steps:
                for i in range(size):
                    trial_slope[i] = 0.0
                    for j in range(size):
                        trial[j] += stride * momentum[i] * factor[i, j]
                trial_value = call(density, (trial, table, trial_slope))
        gain += trial_value
        for i in range(size):
            gain -= 0.5 * momentum[i] * momentum[i]
        chance = math.exp(min(gain, 0.0)) if math.isfinite(gain) else 0.0
        if uniforms[draw, 2] < chance:
            value = trial_value
            for i in range(size):
                point[i], slope[i] = trial[i], trial_slope[i]
        if aim > 0.0:
            step = min(step * math.exp(1.5 * (chance - aim) / math.sqrt(draw + 4.0)), 2.0)
        for i in range(size):
            draws[draw, i] = point[i]
        stats[draw, 0], stats[draw, 1] = value, chance
    return step
