"""The predictive quantile of a smooth law, by Newton's method, for one day or for many at once."""

import numpy as np

from ..arrays import Floats
from .base import Law

_ROUGH_STEPS = 2
_EXACT_STEPS = 6
_LAST_ERROR = 1e-5  # as a share of the tail; the error after the step is of the order of its square


def newton_quantiles(law: Law, p: float) -> Floats:
    """The quantile of the mixture over the draws, along any other axes. NaN if it is not found.

    The draws' own quantiles lie close together, and so Simpson's rule gives the mass between each
    of them and the root. That takes only the density, which is far cheaper than the cdf. One step
    with the cdf then usually confirms the root.
    """
    each = law.quantile(p)
    lowest = each.min(axis=-1, keepdims=True)
    highest = each.max(axis=-1, keepdims=True)
    # A root stays as it was first found, so that no day's last digits depend on a later day.
    root = np.where(lowest == highest, lowest, np.nan)
    if not np.isnan(root).any():
        return root[..., 0]

    def density(x: Floats) -> Floats:
        return np.exp(law.logpdf(x))

    x = each.mean(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        at_each = density(each)
        for _ in range(_ROUGH_STEPS):
            at_x = density(x)
            mass = (x - each) * (at_each + 4 * density((x + each) / 2) + at_x) / 6
            x = x - mass.mean(axis=-1, keepdims=True) / at_x.mean(axis=-1, keepdims=True)
        for _ in range(_EXACT_STEPS):
            x = np.fmin(np.fmax(x, lowest), highest)
            excess = law.cdf(x).mean(axis=-1, keepdims=True) - p
            x = x - excess / density(x).mean(axis=-1, keepdims=True)
            found = np.isfinite(x) & (np.abs(excess) < _LAST_ERROR * min(p, 1 - p))
            root = np.where(found & np.isnan(root), x, root)
            if not np.isnan(root).any():
                break
    return root[..., 0]
