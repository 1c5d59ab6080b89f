"""Time the two gradients that are written by hand against those that PyTensor derives.

Run it as ``python benchmarks/derived_gradients.py``. Each pair takes turns on the same 2000 days,
and is first checked to give the same gradient.
"""

import math
import time
from collections.abc import Callable
from textwrap import indent

import numba
import numpy as np
import pytensor.tensor as pt

from posterisk.models._numba import bessel
from posterisk.models._pymc.terms import SCOPE, leaf, statements, terms_of
from posterisk.models.errors.derived import derived_routine
from posterisk.models.errors.laws import ERROR_LAWS
from posterisk.models.markov import hamilton

RETURNS = np.random.default_rng(0).standard_t(6, 2000)
FILTER = """
def gradient(returns, params, first):
    days = len(returns)
    states = np.empty((days + 1, 3))
    states[0] = first
    total = 0.0
    for t in range(days):
{forward}
    states_bar = np.zeros((days + 1, 3))
    params_bar = np.zeros(len(params))
    for t in range(days - 1, -1, -1):
{backward}
    return total, params_bar
"""


def report(name: str, by_hand: Callable[[], object], derived: Callable[[], object]) -> None:
    """Print the best times of the two, and their ratio."""
    best = [math.inf, math.inf]
    for _ in range(100):
        for k, function in enumerate((by_hand, derived)):
            start = time.thread_time()
            for _ in range(10):
                function()
            best[k] = min(best[k], (time.thread_time() - start) * 1e5)
    print(f"{name}: {best[0]:.1f} µs by hand, {best[1]:.1f} derived, {best[1] / best[0]:.2f} times")


def nig_log_density(z, _, shape, skew):
    """The formula of `nig.py`, with the polynomial of `bessel.py` for exp(x) K1(x)."""
    stretch = 1 / (1 - skew * skew)
    y = z * shape**-0.5 + skew
    length = pt.sqrt(y * y + (1 - skew * skew))
    radius = shape * stretch * length
    root = 1 + pt.sqrt(radius)
    t = 1 / root - bessel._MIDDLE
    square = t * t
    odd, even = bessel._K1[:2]
    for first, second in bessel._K1[2:].reshape(-1, 2):
        odd = odd * square + first
        even = even * square + second
    constant = shape - pt.log(pt.sqrt(shape * stretch) * math.pi)
    scaled = (odd * t + even) * root / (length * length)
    return constant + pt.log(scaled) + shape * stretch * skew * y - radius


def nig() -> None:
    """The normal inverse Gaussian density."""
    routines = ERROR_LAWS["nig"].density.compiled, derived_routine(nig_log_density, 2).compiled
    given = RETURNS, np.ones(len(RETURNS)), np.array([1.5, -0.3]), 0.0
    results = [(np.empty(len(RETURNS)), np.empty(len(RETURNS)), np.zeros(2)) for _ in routines]
    for routine, result in zip(routines, results, strict=True):
        routine(*given, *result)
    np.testing.assert_allclose(*map(np.concatenate, results), rtol=1e-6, atol=1e-6)
    by_hand, derived = routines
    report("NIG", lambda: by_hand(*given, *results[0]), lambda: derived(*given, *results[1]))


def markov_step(states, value, params):
    """One day of two GARCH-t regimes, without gaps or lags: the next states, and the term."""
    *variances, calm = states
    nu, stay, leave = params[8:]
    joint = []
    following = []
    for k, (variance, share) in enumerate(zip(variances, (calm, 1 - calm), strict=True)):
        mu, omega, alpha, beta = params[k:8:2]
        square = (value - mu) * (value - mu)
        log_kernel = -(nu + 1) / 2 * pt.log(1 + square / (variance * (nu - 2)))
        joint.append(share * pt.exp(log_kernel) / pt.sqrt(variance))
        following.append(omega + alpha * square + beta * variance)
    total = joint[0] + joint[1]
    return [*following, (joint[0] * stay + joint[1] * leave) / total], pt.log(total)


def derived_filter() -> Callable[..., tuple[float, np.ndarray]]:
    """Compile the filter and its reverse pass from `markov_step`."""
    value = pt.dscalar()
    states, bars, params = ([pt.dscalar() for _ in range(count)] for count in (3, 3, 11))
    code = {value: "returns[t]"} | {p: f"params[{j}]" for j, p in enumerate(params)}
    for k in range(3):
        code |= {states[k]: f"states[t, {k}]", bars[k]: f"states_bar[t + 1, {k}]"}
    following, term = markov_step(states, value, params)
    slopes = pt.grad(term + sum(map(pt.mul, following, bars)), states + params)

    def lines(starts: list[str], outputs: list[pt.TensorVariable]) -> str:
        terms = terms_of(outputs, {variable: leaf(text) for variable, text in code.items()})
        return indent("\n".join(statements(dict(zip(starts, terms, strict=True)))), " " * 8)

    ahead = [f"states[t + 1, {k}] =" for k in range(3)]
    back = [f"states_bar[t, {k}] =" for k in range(3)] + [f"params_bar[{j}] +=" for j in range(11)]
    forward = lines([*ahead, "total +="], [*following, term])
    scope = dict(SCOPE)
    exec(FILTER.format(forward=forward, backward=lines(back, slopes)), scope)
    flags = {"contract", "reassoc", "arcp", "nsz"}
    return numba.njit(fastmath=flags, error_model="numpy")(scope["gradient"])


def markov() -> None:
    """Hamilton's filter over two GARCH-t regimes."""
    mu, omega, alpha, beta = np.array([[0.1, -0.3], [0.02, 0.3], [0.05, 0.15], [0.9, 0.7]])
    transition = np.array([[0.95, 0.05], [0.2, 0.8]])
    nu = np.array([7.0])
    regimes = hamilton.Regimes(
        mu, np.empty((2, 0)), np.empty(0), nu, omega, alpha, beta, transition
    )
    rows = np.column_stack([RETURNS, np.ones(len(RETURNS))])
    given = hamilton.Given(np.empty((len(RETURNS), 0)), 0.0, rows.T @ rows / len(rows))
    first = np.append(omega + (alpha + beta) * ((RETURNS[:, None] - mu) ** 2).mean(axis=0), 0.8)
    params = np.concatenate([mu, omega, alpha, beta, nu, transition[:, 0]])
    by_hand = hamilton.log_density.compiled
    derived = derived_filter()
    # Only to 1%, since the derived filter takes its first day's states as given.
    expected = by_hand(regimes, RETURNS, given, 1)[1].beta
    np.testing.assert_allclose(derived(RETURNS, params, first)[1][6:8], expected, rtol=0.01)
    report(
        "Markov-GARCH",
        lambda: by_hand(regimes, RETURNS, given, 1),
        lambda: derived(RETURNS, params, first),
    )


if __name__ == "__main__":
    nig()
    markov()
