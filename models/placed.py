"""One parameter at its place in theta: its limits, its free coordinates and its prior draws."""

import numpy as np
from scipy.special import logit

from ..data.errors import InputError
from ._numba.compiled import Table
from .arrays import Floats, Integers
from .kernels import posterior as kernels
from .kernels import supports
from .parameters import Parameter

_ATTEMPTS = 10_000


def _are_probabilities(rows: Floats) -> bool:
    return bool(rows.min() >= 0 and np.allclose(rows.sum(axis=1), 1))


class Placed:
    """A parameter whose entries start at `at` in theta, and at `free_at` in free coordinates."""

    def __init__(self, parameter: Parameter, at: int, free_at: int, given: Integers) -> None:
        self.parameter, self.given = parameter, given
        self.slots = slice(at, at + parameter.size)
        self.free_slots = slice(free_at, free_at + parameter.free_size)
        self._width = parameter.shape[-1] if parameter.shape else 1
        prior = parameter.prior
        narrows = parameter.support == "interval" and not prior.relative
        self.table = self._table(prior.support() if narrows else (-np.inf, np.inf))

    def _table(self, prior_support: tuple[Floats | float, Floats | float]) -> Table:
        p = self.parameter
        columns = (p.lower, p.upper, *prior_support, p.start, p.unit)
        rows = np.column_stack(
            [p.prior.rows(p.shape), *(np.broadcast_to(c, p.shape).ravel() for c in columns)]
        )
        bounds = (p.bounds.routine, p.bounds.table) if p.bounds else (0, Table())
        place = (self.slots.start, self.free_slots.start, self._width)
        return Table(
            kernels.SUPPORTS.index(p.support), *place, p.prior.relative, rows, *bounds, self.given
        )

    def limits(self, entry: int, theta: Floats, table: Table | None = None) -> Floats:
        """The bounds of an entry in the first column, and their slopes in the others."""
        limits = np.zeros((2, 1 + len(self.given)))
        kernels.find_limits((table or self.table).cells, entry, theta, limits)
        return limits

    def unconstrain(self, theta: Floats, *, mend: bool = False) -> Floats:
        """The free coordinates: not finite outside the support, unless theta may be mended."""
        with np.errstate(invalid="ignore", divide="ignore"):
            if self.parameter.support == "interval":
                entries = range(self.parameter.size)
                return np.array([self._unconstrain_entry(k, theta, mend) for k in entries])
            free = self._unconstrain_rows(theta[self.slots].reshape(-1, self._width))
        return np.nan_to_num(free, posinf=3.0, neginf=-3.0) if mend else free

    def _unconstrain_entry(self, entry: int, theta: Floats, mend: bool) -> float:
        p, slot = self.parameter, self.slots.start + entry
        lower, upper = self.limits(entry, theta)[:, 0]
        unit = np.broadcast_to(p.unit, p.shape).flat[entry]
        if mend and not lower < theta[slot] < upper:
            step = 0.1 * (upper - lower if np.isfinite(upper - lower) else unit)
            theta[slot] = lower + step if theta[slot] <= lower else upper - step
        if np.isfinite(upper - lower):
            return logit((theta[slot] - lower) / (upper - lower))
        if np.isinf(lower) and np.isinf(upper):
            return (theta[slot] - np.ravel(p.start)[entry]) / unit
        return np.log((theta[slot] - lower if np.isinf(upper) else upper - theta[slot]) / unit)

    def _unconstrain_rows(self, rows: Floats) -> Floats:
        if self.parameter.support == "simplex":
            odds = np.log(rows[:, :-1] / rows[:, -1:]).ravel()
            return odds if _are_probabilities(rows) else odds * np.nan
        if self.parameter.support == "correlation":
            valid = np.allclose(rows, rows.T) and np.allclose(np.diag(rows), 1)
            if not valid or np.linalg.eigvalsh(rows)[0] <= 1e-14:
                return np.full(self.parameter.free_size, np.nan)
            factor = np.linalg.cholesky(rows)
            rest = np.sqrt(np.cumsum(factor[:, ::-1] ** 2, axis=1)[:, ::-1])
            return np.arctanh((factor / rest)[np.tril_indices(self._width, -1)])
        rows = rows * (1 if self.parameter.support == "stationary" else -1)
        for k in range(self._width - 1, 0, -1):  # Levinson's recursion, backwards
            last = rows[:, [k]]
            rows[:, :k] = (rows[:, :k] + last * rows[:, k - 1 :: -1]) / (1 - last**2)
        return np.arctanh(rows).ravel()

    def check(self, theta: Floats) -> None:
        """Refuse a user's value that the model cannot take. Priors do not bind it."""
        p, value = self.parameter, theta[self.slots]
        if not np.isfinite(value).all():
            raise InputError(f"{p.name} must be finite, not {value.squeeze()}.")
        if p.support != "interval":
            if p.support == "simplex":  # a zero is admissible, though it has no log odds
                valid = _are_probabilities(value.reshape(-1, self._width))
            else:
                valid = bool(np.isfinite(self.unconstrain(theta)).all())
            if not valid:
                kind = {
                    "simplex": "probabilities that sum to 1 in each row",
                    "correlation": "a positive definite correlation matrix",
                }.get(p.support, p.support)
                raise InputError(f"{p.name} must be {kind}, and {value.tolist()} is not.")
            return
        unnarrowed = self._table((-np.inf, np.inf))
        for entry, number in enumerate(value):
            lower, upper = (np.broadcast_to(b, p.shape).flat[entry] for b in (p.lower, p.upper))
            reason = ""
            if lower <= number <= upper and p.bounds and p.bounds.meaning:
                lower, upper = self.limits(entry, theta, unnarrowed)[:, 0]
                reason = f", so that {p.bounds.meaning}"
            if not lower <= number <= upper:
                raise InputError(
                    f"{p.name} must lie between {lower:.6g} and {upper:.6g}, not at "
                    f"{number:.6g}{reason}."
                )

    def draw(self, theta: Floats, rng: np.random.Generator) -> None:
        """Put a draw from the prior, given the earlier parameters, into theta."""
        p, prior, value = self.parameter, self.parameter.prior, theta[self.slots]
        if p.support == "interval":
            for entry in range(p.size):
                lower, upper = self.limits(entry, theta)[:, 0]
                own = prior.entry(p.shape, entry)
                if not lower < upper:  # earlier draws left no room
                    value[entry] = lower
                elif not prior.relative:
                    value[entry] = own.quantile(rng.random(), lower, upper)
                elif np.isinf(upper):
                    value[entry] = lower + own.quantile(rng.random(), 0)
                else:
                    value[entry] = lower + (upper - lower) * own.quantile(rng.random(), 0, 1)
        elif prior.family == "Dirichlet":
            weights = prior.rows(p.shape)[:, 1].reshape(-1, self._width)
            value[:] = np.concatenate([rng.dirichlet(row) for row in weights])
        elif prior.family == "LKJ":
            weight = prior.args[0] + (self._width - 2 - np.tril_indices(self._width, -1)[1]) / 2
            supports.correlation(np.arctanh(2 * rng.beta(weight, weight) - 1), self._width, value)
        elif prior.family == "InverseWishart":
            from scipy.stats import invwishart

            covariance = invwishart.rvs(prior.args[0], np.eye(self._width), random_state=rng)
            variances = np.diag(covariance)
            value[:] = (covariance / np.sqrt(np.outer(variances, variances))).ravel()
        else:
            self._draw_by_rejection(theta, rng)

    def _draw_by_rejection(self, theta: Floats, rng: np.random.Generator) -> None:
        p = self.parameter
        for _ in range(_ATTEMPTS // 100):
            for value in p.prior.quantile(rng.random((100, *p.shape))):
                if p.support == "correlation":
                    value = np.tril(value, -1) + np.tril(value, -1).T + np.eye(self._width)
                theta[self.slots] = value.ravel()
                if np.isfinite(self.unconstrain(theta)).all():
                    return
        raise InputError(f"The prior {p.prior} of {p.name} has next to no admissible mass.")
