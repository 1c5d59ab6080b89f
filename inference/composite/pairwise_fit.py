"""A fitted pairwise model."""

import html
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import InputError
from ...data.frames import as_pandas
from ...data.validation import check_choice, check_count, format_date
from ...models.observations import Observations
from ...models.pairwise import Pairwise, of_columns
from ...models.parallel import in_threads
from ...models.predictive.pairwise import PairwiseLaw, PathsOnDemand
from ...models.predictive.simulated import SimulatedJoint
from ..diagnostics import OVERSTATED, Diagnostics
from ..estimate import Provenance
from ..extending import day_of
from ..posterior import Posterior
from ..result import Fit, forecast_marks, updated_sample
from ..saving.packing import packed
from ..saving.storage import save
from .pairwise_forecast import NOT_FITTED, PairwiseForecast

# Of a forecast over several periods. Those of a joint fit would take longer than the fit itself.
_DRAWS, _PATHS, _MOST_PATHS = 32, 12_000, 1_000_000
_LAWS_AT_ONCE = 5_000_000  # dates × firms × draws, along the sample
_LINES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseFit:
    """The fit of a `Pairwise` model: that of the system, and that of each firm beside it.

    Attributes
    ----------
    model, seed
        As for `Fit`.
    firms
        Every firm that was given.
    failures
        For each firm that could not be fitted, the reason.

    Examples
    --------
    >>> returns = 100 * pr.load_dataset("us_stocks").loc["2008", ["SP500", "JPM", "BAC"]]
    >>> margin = {"omega": 1, "alpha": 0}
    >>> params = {"SP500": margin, "JPM": margin | {"correlation": 0.5}}
    >>> params["BAC"] = margin | {"correlation": 0.25}
    >>> model = pr.Pairwise(pr.CCC(pr.GARCH(1, 0, mean="zero"), "normal"), system="SP500")
    >>> pr.delta_covar(pr.fix(model, returns, params).forecast(), "SP500").value.round(2).to_dict()
    {'JPM': -0.82, 'BAC': -0.41}
    """

    model: Pairwise
    sample: Observations  # of the system and the firms that were fitted
    posteriors: dict[str, Posterior]  # the system's own, and each firm's pair
    firms: list[str]
    failures: dict[str, str]
    seed: int

    def __reduce__(self) -> Any:
        # Without the things that it keeps for speed.
        own = self.model, self.sample, self.posteriors, self.firms, self.failures, self.seed
        return PairwiseFit, own

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that it has seen, those of `update` included."""
        return self.sample.given.copy()

    @property
    def stages(self) -> int:
        """As `Fit.stages`."""
        return next(iter(self._pairs.values())).stages

    @cached_property
    def _pairs(self) -> dict[str, Fit]:
        model, sample = self.model, self.sample
        return {
            name: Fit(model.pair(name), model.pair_sample(sample, name), posterior, self.seed)
            for name in self.firms
            if (posterior := self.posteriors.get(name))
        }

    @cached_property
    def system(self) -> Fit:
        """The ordinary `Fit` of the system alone, whose draws every pair shares."""
        name, pair = self.model.system, next(iter(self._pairs.values()))
        margin = self.model.pair(pair.sample.names[1]).margin_models(pair.sample)[0]
        return Fit(margin, of_columns(self.sample, [name]), self.posteriors[name], self.seed)

    def pair(self, firm: Any) -> Fit:
        """The ordinary `Fit` of the system and one firm."""
        check_choice("firm", firm := str(firm), self.firms)
        if firm in self.failures:
            raise InputError(f"{firm!r} could not be fitted. {self.failures[firm]}")
        return self._pairs[firm]

    @property
    def idata(self) -> NoReturn:
        """Only the pairs and the system have one."""
        raise InputError(
            "The pairs have no posterior in common. Use that of one, as "
            f"fit.pair({next(iter(self._pairs))!r}).idata, or fit.system.idata."
        )

    @cached_property
    def _verdicts(self) -> dict[str, Diagnostics]:
        """Those of each series, with its name before each line."""
        fits, verdicts = {self.model.system: self.system, **self._pairs}, {}
        for name, fit in fits.items():
            found, table = fit.diagnostics, self._own_rows(name, fit.diagnostics.table)
            problems, notes = (self._own_lines(name, x) for x in (found.problems, found.notes))
            verdicts[name] = replace(found, problems=problems, notes=notes, table=table)
        return verdicts

    def _own_lines(self, name: str, lines: list[str]) -> list[str]:
        """A pair repeats what there is to say of the system, which is left to the system's."""
        label, system = f"{name}: ", f"{self.model.system}: "
        own = [line for line in lines if label == system or not line.startswith(system)]
        return [label + line.removeprefix(label) for line in own]

    def _own_rows(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        system = self.model.system
        if name == system:
            return table
        draws, alone = self.posteriors[name].draws, self.posteriors[system].draws
        shared = [
            f"{key}[{system}"
            for key, x in alone.data_vars.items()
            if key in draws
            and draws[key].shape[3:] == x.shape[2:]
            and draws[key].ndim > x.ndim
            and np.array_equal(draws[key].to_numpy()[:, :, 0], x.to_numpy())
        ]
        starts = tuple(start + end for start in shared for end in "],")
        return table.loc[[not label.startswith(starts) for label in table.index]]

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains of the system and of every pair converged. Each line names its own."""
        each = self._verdicts
        failed = [f"{name} could not be fitted. {why}" for name, why in self.failures.items()]
        notes = [line for found in each.values() for line in found.notes]
        if overstated := sum(OVERSTATED in line for line in notes):  # it is true of most pairs
            notes = [line for line in notes if OVERSTATED not in line]
            notes.append(f"{OVERSTATED} for {overstated} firm(s). Each stage is judged alone too.")
        return Diagnostics(
            [line for found in each.values() for line in found.problems],
            failed + notes,
            pd.concat({name: x.table for name, x in each.items()}, names=["series", "parameter"]),
            sum(found.divergences for found in each.values()),
            "; ".join(dict.fromkeys(each[name].sampler for name in self._pairs)),
        )

    @property
    def unconverged(self) -> list[str]:
        """The series whose chains fail their diagnostics."""
        return [name for name, found in self._verdicts.items() if not found.ok]

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters of the system, and those that each firm's pair adds."""
        fits = {self.model.system: self.system, **self._pairs}
        tables = {name: self._own_rows(name, fit.summary(prob)) for name, fit in fits.items()}
        return pd.concat(tables, names=["series", "parameter"])

    def provenance(self, day: int | None = None, horizon: int = 1) -> Provenance:
        """As `Fit.provenance`."""
        found = self.system.provenance(day, horizon)
        return replace(found, problems=tuple(self.diagnostics.problems))

    def _forecast(self, alone: Any, pairs: Sequence[Any], day: int, horizon: int) -> Any:
        names, marks = self.sample.names, forecast_marks(self.sample, day, horizon)
        system = names.index(self.model.system)
        members = [k for k in range(len(names)) if k != system]
        marks["absent"] |= dict.fromkeys(self.failures, NOT_FITTED)
        return PairwiseForecast(
            PairwiseLaw(system, alone, dict(zip(members, pairs, strict=True))),
            names,
            self.provenance(day, horizon),
            firms=self.firms,
            problems={name: found.problems for name, found in self._verdicts.items()},
            **marks,
        )

    def forecast(
        self,
        horizon: int = 1,
        at: Any = None,
        exog: Any = None,
        seed: int | None = None,
        *,
        variance_exog: Any = None,
        draws: int | None = None,
        paths: int | None = None,
    ) -> PairwiseForecast:
        """Forecast each firm beside the system. The arguments are those of `Fit.forecast`.

        More than one period keeps 32 draws by default, with 12,000 paths each. A pair's paths are
        simulated when a measure asks for them, and all pairs use the same seed.
        """
        options: dict[str, Any] = {"variance_exog": variance_exog, "draws": draws, "paths": paths}
        if check_count("horizon", horizon, 1) > 1:
            options["draws"] = _DRAWS if draws is None else draws
            count = len(next(iter(self.system.draws(options["draws"]).values())))
            usual = min(_PATHS * max(1, _DRAWS // count), _MOST_PATHS)
            options["paths"] = usual if paths is None else paths

        def law(fit: Fit) -> Any:
            return fit.forecast(horizon, at, exog, seed, **options).law

        def simulated(firm: str) -> SimulatedJoint:
            try:
                return law(self._pairs[firm])
            except InputError as error:
                raise InputError(f"{firm!r}: {error} Or leave it out of institutions=.") from None

        alone = law(self.system)
        if horizon == 1:
            pairs = in_threads(law, self._pairs.values())
        else:
            kept = np.arange(alone.size)
            pairs = [PathsOnDemand(partial(simulated, firm), kept) for firm in self._pairs]
        day = self.sample.days if at is None else day_of(self.sample, at)
        return self._forecast(alone, pairs, day, horizon)

    def forecasts(
        self, start: int = 0, draws: int | None = None, *, rows: range | None = None
    ) -> Iterator[tuple[Any, PairwiseForecast]]:
        """Each date from row `start` on, or of `rows`, with its one-period forecast."""
        rows = range(start, self.sample.days) if rows is None else rows
        fits = [self.system, *self._pairs.values()]
        size = len(next(iter(self.system.draws(draws).values())))

        def laws_on(days: range, fit: Fit) -> list[Any]:
            laws = fit.predict(fit.draws(draws), fit.sample, days[0])
            dated = zip(range(days[0], days[-1] + 1), laws, strict=False)
            return [law for day, law in dated if day in days]

        # Some dates at a time, since the filters of all the pairs would not fit in memory at once.
        count = max(1, _LAWS_AT_ONCE // (size * len(fits)))
        for days in (rows[first : first + count] for first in range(0, len(rows), count)):
            for day, alone, *pairs in zip(days, *map(partial(laws_on, days), fits), strict=True):
                yield self.sample.returns.index[day], self._forecast(alone, pairs, day, 1)

    def update(
        self, new_returns: Any, exog: Any = None, *, variance_exog: Any = None
    ) -> "PairwiseFit":
        """Advance every pair over later returns, as `Fit.update` does.

        The returns of a firm that could not be fitted may be there, or not.
        """
        given = as_pandas(new_returns, "new_returns")
        if self.failures and isinstance(given, pd.DataFrame | pd.Series):
            axis: Any = given.ndim - 1
            failed = [name for name in given.axes[axis] if str(name) in self.failures]
            new_returns = given.drop(failed, axis=axis)
        sample = updated_sample(self.model.model, self.sample, new_returns, exog, variance_exog)
        sample.warn_of_zeros(self.sample.days)
        return replace(self, sample=sample)

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, atomically, which `load` opens. ArviZ finds the system's draws."""
        facts, values = zip(*(packed(fit.posterior) for fit in self._pairs.values()), strict=True)
        pairs = dict(zip(self._pairs, facts, strict=True))
        header = {"firms": self.firms, "failures": self.failures, "pairs": pairs}
        groups = {"pairs": xr.Dataset({"numbers": ("number", np.concatenate(values))})}
        save(self.model, self.sample, self.system.posterior, self.seed, path, header, groups)

    def __repr__(self) -> str:
        dates, fitted = self.sample.returns.index, self.sample.fitted
        text = f"{self.model}\nfitted to {len(self._pairs)} of {len(self.firms)} firms: {fitted} "
        text += f"periods from {format_date(dates[0])} to {format_date(dates[fitted - 1])}"
        if self.sample.days > fitted:
            text += f", updated to {format_date(dates[-1])}"
        lines = repr(self.diagnostics).splitlines()
        if (more := len(lines) - _LINES_SHOWN) > 1:
            lines[_LINES_SHOWN:] = [f"There are {more} more lines in fit.diagnostics."]
        return "\n".join([text, *lines])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
