"""A fitted pairwise model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.frames import as_pandas
from ...data.validation import check_choice, check_count
from ...models.arrays import Draws
from ...models.pairwise import Pairwise, of_columns
from ...models.parallel import in_threads
from ...models.predictive.base import SimulatedJoint
from ...models.predictive.pairwise import PairwiseLaw, PathsOnDemand
from ..draws.diagnostics import OVERSTATED, Diagnostics
from ..draws.posterior import Posterior
from ..extending import day_of
from ..figures.estimate import Provenance
from ..forecasting.influence import with_dominant_days
from ..result import Fit, forecast_marks
from ..saving.storage import Contents
from ..with_pymc.pymc_models import FIRST_MARGIN_ALONE
from .composite_fit import CompositeFit
from .pairwise_forecast import NOT_FITTED, PairwiseForecast

# Of a forecast over several periods. Those of a joint fit would take longer than the fit itself.
_DRAWS = 32
_PATHS = 12_000
_MOST_PATHS = 1_000_000
_LAWS_AT_ONCE = 5_000_000  # dates × firms × draws, along the sample
_LINES_SHOWN = 8


@dataclass(frozen=True, eq=False, repr=False)
class PairwiseFit(CompositeFit):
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

    model: Pairwise  # `sample` is of the system and the firms that were fitted
    posteriors: dict[str, Posterior]  # the system's own, and each firm's pair
    firms: list[str]
    failures: dict[str, str]
    seed: int

    part_kind: ClassVar[str] = "series"

    def __post_init__(self) -> None:
        for name, posterior in self.posteriors.items():
            if name != self.model.system:  # here, so that the pairs of earlier files get it too
                posterior.draws.attrs[FIRST_MARGIN_ALONE] = 1

    @property
    def parts(self) -> dict[str, Fit]:
        """The fit of the system, and that of each firm's pair."""
        return {self.model.system: self.system, **self._pairs}

    @property
    def stages(self) -> int:
        """As `Fit.stages`."""
        return next(iter(self._pairs.values())).stages

    @cached_property
    def _pairs(self) -> dict[str, Fit]:
        model = self.model
        return {
            name: Fit(model.pair(name), model.pair_sample(self.sample, name), posterior, self.seed)
            for name in self.firms
            if (posterior := self.posteriors.get(name))
        }

    @cached_property
    def system(self) -> Fit:
        """The ordinary `Fit` of the system alone, whose draws every pair shares."""
        name = self.model.system
        pair = next(iter(self._pairs.values()))
        margin = self.model.pair(pair.sample.names[1]).margin_models(pair.sample)[0]
        return Fit(margin, of_columns(self.sample, [name]), self.posteriors[name], self.seed)

    def pair(self, firm: Any) -> Fit:
        """The ordinary `Fit` of the system and one firm."""
        check_choice("firm", firm := str(firm), self.firms)
        if firm in self.failures:
            raise InputError(f"{firm!r} could not be fitted. {self.failures[firm]}")
        return self._pairs[firm]

    def holding(self, series: str) -> Fit:
        return self.system if series == self.model.system else self.pair(series)

    def _is_borrowed(self, name: str, subject: str) -> bool:
        return subject == self.model.system and name != subject

    def _own_rows(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        system = self.model.system
        if name == system:
            return table
        draws = self.posteriors[name].draws
        alone = self.posteriors[system].draws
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

    def _diagnose(self) -> Diagnostics:
        found = super()._diagnose()
        notes = [f"{name} could not be fitted. {why}" for name, why in self.failures.items()]
        notes += [line for line in found.notes if OVERSTATED not in line]
        if overstated := sum(OVERSTATED in line for line in found.notes):  # true of most pairs
            notes.append(f"{OVERSTATED} for {overstated} firm(s). Each stage is judged alone too.")
        # A pair names the system's sampler too.
        samplers = dict.fromkeys(pair.diagnostics.sampler for pair in self._pairs.values())
        return replace(found, notes=notes, sampler="; ".join(samplers))

    def provenance(
        self, day: int | None = None, horizon: int = 1, draws: Draws | None = None
    ) -> Provenance:
        """As `Fit.provenance`. The draws are the system's, which every pair shares."""
        found = self.system.provenance(day, horizon, draws)
        return replace(found, problems=tuple(self.diagnostics.problems))

    def _forecast(self, alone: Any, pairs: Sequence[Any], day: int, horizon: int) -> Any:
        names = self.sample.names
        marks = forecast_marks(self.sample, day, horizon)
        system = names.index(self.model.system)
        members = [k for k in range(len(names)) if k != system]
        marks["absent"] |= dict.fromkeys(self.failures, NOT_FITTED)
        forecast = PairwiseForecast(
            PairwiseLaw(system, alone, dict(zip(members, pairs, strict=True))),
            names,
            self.provenance(day, horizon).for_draws(alone.size),
            firms=self.firms,
            problems={name: found.problems for name, found in self._verdicts.items()},
            **marks,
        )
        return with_dominant_days(forecast, self.sample, day)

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
            pairs = in_threads(law, self._pairs.values(), text="Forecasting the pairs")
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
        fits = list(self.parts.values())
        size = len(next(iter(self.system.draws(draws).values())))

        # Some dates at a time, since the filters of all the pairs would not fit in memory at once.
        count = max(1, _LAWS_AT_ONCE // (size * len(fits)))
        for first in range(0, len(rows), count):
            days = rows[first : first + count]
            laws = [dict(fit.laws_on(days, draws)) for fit in fits]
            for day in days:
                alone, *pairs = [by_day[day] for by_day in laws]
                yield self.sample.returns.index[day], self._forecast(alone, pairs, day, 1)

    def _modelled(self, new_returns: Any) -> Any:
        """The returns of a firm that could not be fitted may be there, or not."""
        given = as_pandas(new_returns, "new_returns")
        if not (self.failures and isinstance(given, pd.DataFrame | pd.Series)):
            return new_returns
        axis: Any = given.ndim - 1
        failed = [name for name in given.axes[axis] if str(name) in self.failures]
        return given.drop(failed, axis=axis)

    def contents(self) -> Contents:
        """ArviZ finds the system's draws in the file."""
        pairs = {name: fit.posterior for name, fit in self._pairs.items()}
        facts = {"firms": self.firms, "failures": self.failures}
        system = self.system.posterior
        return Contents(self.model, self.sample, self.seed, system, packed=pairs, facts=facts)

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        return cls(
            contents.model,
            contents.sample,
            {contents.model.system: contents.posterior, **contents.packed},
            contents.facts["firms"],
            contents.facts["failures"],
            contents.seed,
        )

    def _headline(self) -> str:
        fitted = f"fitted to {len(self._pairs)} of {len(self.firms)} firms: {self._periods()}"
        lines = repr(self.diagnostics).splitlines()
        if (more := len(lines) - _LINES_SHOWN) > 1:
            lines[_LINES_SHOWN:] = [f"There are {more} more lines in fit.diagnostics."]
        return "\n".join([str(self.model), fitted, *lines])
