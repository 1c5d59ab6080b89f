"""Log densities of the priors, up to their constants."""

import math

from .._numba.compiled import kernel
from ..arrays import Floats

FAMILIES = (
    "Flat",
    "Normal",
    "StudentT",
    "Laplace",
    "Gamma",
    "InverseGamma",
    "Beta",
    "Dirichlet",
    "LKJ",
    "BetaPrime",
    "InverseWishart",
)
FLAT, NORMAL, STUDENT_T, LAPLACE, GAMMA, INVERSE_GAMMA, BETA, DIRICHLET, LKJ, BETA_PRIME = range(10)
INVERSE_WISHART = 10


@kernel
def _log_power(y: float, exponent: float) -> tuple[float, float]:
    if exponent == 0.0:  # so that a density which is finite at zero stays so
        return 0.0, 0.0
    return exponent * math.log(y), exponent / y


@kernel
def log_density(row: Floats, x: float) -> tuple[float, float]:
    """Give the log density at x, within its support, of a row of `Prior.rows`, and its slope."""
    family, a, b, c, scale, power = row[0], row[1], row[2], row[3], row[5], row[6]
    w = (x - row[4]) / scale
    y, dy, value, slope = w, 1.0, 0.0, 0.0
    if power != 1.0:
        y = math.log(w) if power == 0.0 else w ** (1.0 / power)
        dy = 1.0 / w if power == 0.0 else y / (power * w)
        value, slope = _log_power(w, -1.0 if power == 0.0 else 1.0 / power - 1.0)

    f, df = 0.0, 0.0
    if family == NORMAL:
        f, df = -0.5 * ((y - a) / b) ** 2, (a - y) / b**2
    elif family == STUDENT_T:
        f = -0.5 * (a + 1.0) * math.log1p(((y - b) / c) ** 2 / a)
        df = (a + 1.0) * (b - y) / (a * c**2 + (y - b) ** 2)
    elif family == LAPLACE:
        f, df = -abs(y - a) / b, math.copysign(1.0, a - y) / b
    elif family == GAMMA:
        f, df = _log_power(y, a - 1.0)
        f, df = f - b * y, df - b
    elif family == INVERSE_GAMMA:
        f, df = _log_power(y, -a - 1.0)
        f, df = f - b / y, df + b / y**2
    elif family == BETA:
        f, df = _log_power(y, a - 1.0)
        g, dg = _log_power(1.0 - y, b - 1.0)
        f, df = f + g, df - dg
    elif family == BETA_PRIME:
        f, df = _log_power(y, a - 1.0)
        f, df = f - (a + b) * math.log1p(y), df - (a + b) / (1.0 + y)
    elif family == DIRICHLET:
        f, df = _log_power(y, a - 1.0)
    return value + f, (slope + df * dy) / scale
