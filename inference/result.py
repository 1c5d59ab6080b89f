"""A fitted model."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import combinations, product
from os import PathLike
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import InputError
from ..data.validation import check_choice, check_count, format_date
from ..models import atom
from ..models.arrays import Draws, Floats
from ..models.base import Model
from ..models.baselines import PointModel
from ..models.factor.model import FactorModel
from ..models.observations import Inputs, Observations
from ..models.predictive.base import JointLaw, Law
from ._compat import inference_data
from .checks.criteria import information_criteria
from .checks.predictive import Checks, run_checks
from .checks.residuals import default_draws, residual_table
from .draws.diagnostics import NO_WIDTH, Diagnostics, convergence_table, entries
from .draws.posterior import Posterior, dataset
from .extending import day_of, updated_sample, with_future_regressors
from .figures.estimate import Estimate, Provenance
from .forecasting.doubts import plausible_sizes
from .forecasting.forecast import Forecast
from .forecasting.influence import with_dominant_days
from .forecasting.simulation import MAX_HORIZON, default_size, simulate_sums
from .saving.storage import Contents, write
from .with_pymc.pymc_models import has_own_priors, sampled_models

if TYPE_CHECKING:
    import pymc as pm

# A figure for every day keeps fewer draws where all would be more than this many numbers.
_PATH_NUMBERS = 30_000_000
_FEWEST_PATH_DRAWS = 100
_SEARCH_STARTS = 4  # draws from which the maximum of the likelihood is sought


def forecast_marks(sample: Observations, day: int, horizon: int = 1) -> dict[str, Any]:
    """What a forecast from row `day` on must know of the sample, to remark on its figures."""
    names = sample.names
    seen = sample.traded.to_numpy(float)[: max(day, sample.fitted)]
    return {
        "absent": sample.absent(day),
        "limits": dict(zip(names, plausible_sizes(seen, horizon), strict=True)),
        "stretch": {k: x for k, x in zip(names, sample.stretch[day], strict=True) if x > 1},
    }


def tags_of(draws: Draws) -> Floats:
    """A number that identifies each draw, under any thinning: the sum of some of its values."""
    firsts = [draws[name].reshape(len(draws[name]), -1)[:, :1] for name in sorted(draws)]
    tags = np.zeros(len(firsts[0]))
    for values in np.hstack(firsts).T:  # one by one, so that rounding does not depend on the shape
        tags += np.where(np.isfinite(values), values, 0)
    return tags


class Specification(Protocol):
    """What every fit needs of its model, be that one `Model` or made of several."""

    @property
    def joint(self) -> bool:
        """Whether it is of several series."""

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        """Refuse regressors in the variance that the model cannot take."""


@dataclass(frozen=True, eq=False, repr=False)
class BaseFit(ABC):
    """What every fit has, whether it holds one posterior or is made of other fits."""

    model: Specification
    sample: Observations

    def __reduce__(self) -> tuple[type[Self], tuple[object, ...]]:
        # Without the PyMC models and the other things that it keeps for speed.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that it has seen, those of `update` included."""
        return self.sample.given.copy()

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """Whether the chains converged: `ok`, `problems`, `notes`, and the `sampler` that ran."""
        return self._diagnose()

    @abstractmethod
    def _diagnose(self) -> Diagnostics: ...

    @property
    @abstractmethod
    def stages(self) -> int:
        """In how many stages it was sampled."""

    @abstractmethod
    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters."""

    @abstractmethod
    def provenance(
        self, day: int | None = None, horizon: int = 1, draws: Draws | None = None
    ) -> Provenance:
        """What marks a forecast from row `day` on, or else a figure along the sample.

        `draws` are those from which the figure is computed; by default, all.
        """

    @abstractmethod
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
    ) -> Forecast:
        """Forecast the returns, summed over the coming periods."""

    @abstractmethod
    def forecasts(
        self, start: int = 0, draws: int | None = None, *, rows: range | None = None
    ) -> Iterator[tuple[Any, Forecast]]:
        """Each date from row `start` on, or of `rows`, with its one-period forecast."""

    @abstractmethod
    def holding(self, series: str) -> "Fit":
        """The ordinary fit that holds a series: this one, or one of its parts."""

    def update(
        self, new_returns: Any, exog: Any = None, *, variance_exog: Any = None, realized: Any = None
    ) -> Self:
        """Advance the state over later returns, without fitting again.

        Parameters
        ----------
        new_returns
            Returns of the same series, all dated after the last one seen. NaN is a gap.
        exog, variance_exog
            Their regressors, if the model has any.
        realized
            Their realised measures, if the fit has any. Other dates are ignored.

        Returns
        -------
        Fit
            A new one, with the same posterior.

        Warns
        -----
        DataWarning
            Of skipped dates, and of what may be a price or in other units. See `trust`.
        """
        inputs = Inputs(self._modelled(new_returns), exog, variance_exog, realized)
        sample = updated_sample(self.sample, inputs)
        self.model.check_variance_exog(sample.variance_exog)
        sample.warn(self.sample.days)
        return replace(self, sample=sample)

    def _modelled(self, new_returns: Any) -> Any:
        """Later returns, without any series that the fit has left out."""
        return new_returns

    def save(self, path: str | PathLike[str]) -> None:
        """Write one NetCDF file, atomically, which `load` and ArviZ open.

        Raises
        ------
        OSError
            If the file cannot be written, as on a full disk. An earlier file stays whole.
        """
        write(self.contents(), path)

    @abstractmethod
    def contents(self) -> Contents:
        """What a file must hold of this fit."""

    @classmethod
    @abstractmethod
    def from_contents(cls, contents: Contents) -> Self:
        """Undo `contents`."""

    def _periods(self) -> str:
        dates = self.sample.returns.index
        fitted = self.sample.fitted
        text = f"{fitted} periods from {format_date(dates[0])} to {format_date(dates[fitted - 1])}"
        if self.sample.days > fitted:
            text += f", updated to {format_date(dates[-1])}"
        return text

    @abstractmethod
    def _headline(self) -> str: ...

    def __repr__(self) -> str:
        return self._headline()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self._headline())}</pre>"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(BaseFit):
    """A model, the returns that it has seen, and draws from its posterior.

    Attributes
    ----------
    model
        The specification.
    seed
        The seed of the sampler, given or made. Forecasts use it unless given another.

    Examples
    --------
    >>> model = pr.GARCH(1, 0, "normal", "zero")
    >>> fit = pr.fix(model, [1.0, -2.0] * 20, {"omega": 1, "alpha": 0.75})
    >>> float(fit.update([0.0]).volatility().value.iloc[-1])
    2.0
    """

    model: Model
    posterior: Posterior
    seed: int

    @property
    def stages(self) -> int:
        """1 for a joint posterior, and 2 where the margins were sampled first."""
        return int(self.posterior.draws.attrs.get("stages", 1))

    def _diagnose(self) -> Diagnostics:
        return self.posterior.diagnostics()

    @cached_property
    def idata(self) -> Any:
        """The posterior, sampler statistics and fitted returns, for the installed ArviZ."""
        fitted = self.sample.returns.iloc[: self.sample.fitted]
        observed = xr.DataArray(
            fitted.to_numpy(),
            [("date", fitted.index.rename("date")), ("series", self.sample.names)],
        )
        observed = observed if self.model.joint else observed.isel(series=0, drop=True)
        draws = self.posterior.draws
        shape = (self.posterior.chains, -1)
        # Margins that differ have PyMC variables of their own, which PyMC's tools look for.
        for name, x in self.model.pymc_values(self.draws(), self.sample).items():
            dims = tuple(f"{name}_dim_{k}" for k in range(x.ndim - 1))
            draws = draws.assign(dataset({name: (dims, x.reshape(*shape, *x.shape[1:]))}))
        groups = {
            "posterior": draws.copy(),
            "log_likelihood": self.posterior.log_likelihood.copy(),
            "sample_stats": self.posterior.stats.copy(),
            "observed_data": observed.to_dataset(name="returns"),
        }
        return inference_data({name: group for name, group in groups.items() if group})

    @cached_property
    def pymc_model(self) -> "pm.Model":
        """The specification's PyMC model of the fitted days.

        A fit in two stages did not sample it: see `pymc_models`. It is refused for draws of
        your own, unless they are known to come from this very model.
        """
        fitted = self.sample.head(self.sample.fitted)
        if has_own_priors(self.model, fitted, self.posterior):
            raise InputError(
                "These draws came from your own PyMC model, whose priors this fit does not know. "
                "Use that model, or fit.model.build(returns) for the specification's own priors."
            )
        return self.model.pymc_model(fitted)

    @cached_property
    def pymc_models(self) -> Mapping[str, "pm.Model"]:
        """The PyMC models that `fit` sampled, by stage.

        A fit in one stage has "model". A fit in two has each margin's under the name of its
        series, and then "dependence". A `FactorModel` has one for each part. A fit of fixed
        values, or of your own draws, has none.
        """
        return sampled_models(self.model, self.sample.head(self.sample.fitted), self.posterior)

    def holding(self, series: str) -> "Fit":
        return self

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate each parameter's mean, sd, interval, R-hat, effective draws and median."""
        draws = self.posterior.draws
        draws = draws.drop_vars(self.model.hidden, errors="ignore")
        labels, values = zip(*entries(draws), strict=True)
        flat = np.stack([value.ravel() for value in values], axis=1)
        table = Estimate.from_draws("", flat, Provenance(), {"parameter": labels}).to_frame(prob)
        table = table.rename(columns={"value": "mean"})
        table.insert(1, "sd", flat.std(axis=0))
        others = convergence_table(draws.drop_vars(self.posterior.judged, errors="ignore"))
        table = table.join(pd.concat([self.posterior.convergence, others]))
        return table.assign(median=np.median(flat, axis=0))  # last, so that no other column moves

    def draws(self, most: int | None = None) -> Draws:
        """The posterior as arrays by name, chain after chain, thinned evenly to `most` draws."""
        return self.posterior.thinned(None if most is None else check_count("draws", most, 1))

    def provenance(
        self, day: int | None = None, horizon: int = 1, draws: Draws | None = None
    ) -> Provenance:
        """What marks a forecast from row `day` on, or else a figure along the sample."""
        chains = self.posterior.chains
        problems = tuple(self.diagnostics.problems)
        tags = self._tags if draws is None else tags_of(draws)
        notes: tuple[tuple[str, str], ...] = ()
        if isinstance(self.model, PointModel):
            notes = tuple((name, NO_WIDTH) for name in self.sample.names)
        if day is None:
            return Provenance(chains, problems, in_sample=True, notes=notes, tags=tags)
        origin = self.sample.returns.index[day - 1] if day else None
        in_sample = day < self.sample.fitted
        return Provenance(chains, problems, origin, horizon, in_sample, notes=notes, tags=tags)

    @cached_property
    def _tags(self) -> Floats:
        return tags_of(self.draws())

    def draws_along_sample(self, width: int) -> Draws:
        """As many draws as fit in memory with `width` figures for each day."""
        return self.draws(max(_FEWEST_PATH_DRAWS, _PATH_NUMBERS // (width * self.sample.days)))

    def volatility(self, *, draws: int | None = None) -> Estimate:
        """The conditional standard deviation by date, and for a joint model by series.

        `draws` is how many to use; by default, as many as fit in memory. `value` is the
        posterior mean, or under stochastic volatility the median.
        """
        names = self.sample.names
        labels = {"date": self.sample.returns.index}
        kept = self.draws_along_sample(len(names)) if draws is None else self.draws(draws)
        paths = self.model.volatility(kept, self.sample)
        if self.model.joint:
            labels["series"] = names
        else:
            paths = paths[..., 0]
        # A mixture's empty clusters can make one draw's variance outweigh all the others.
        value = np.median(paths, axis=0) if self.model.hidden else None
        return Estimate.from_draws("Volatility", paths, self.provenance(draws=kept), labels, value)

    def correlation(self, first: str | None = None, second: str | None = None) -> Estimate:
        """The conditional correlation by date: of two series, of one with each other, or of all.

        Without two names, `value` has a column for each pair, as "JPM / BAC".
        """
        if not self.model.joint:
            raise InputError("A model of one series has no correlation. Fit a DCC or a Copula.")
        names = self.sample.names
        chosen = [str(n) for n in (first, second) if n is not None]
        for name in chosen:
            check_choice("series", name, names)
        if len(set(chosen)) < len(chosen):
            raise InputError(f"Name two different series, not {first!r} twice.")
        pairs = [pair for pair in combinations(names, 2) if set(chosen) <= set(pair)]
        if len(pairs) * self.sample.days * _FEWEST_PATH_DRAWS > 2 * _PATH_NUMBERS:
            raise InputError(f"{len(pairs)} pairs are too many to hold. Name one series, or two.")
        rows, columns = np.array([[names.index(name) for name in pair] for pair in pairs]).T
        kept = self.draws_along_sample(len(pairs))
        provenance = self.provenance(draws=kept)
        days = self.model.pair_correlations(kept, self.sample, rows, columns)
        paths = np.stack(list(days), axis=1)
        labels = {"date": self.sample.returns.index}
        if len(chosen) == 2:
            name = f"Correlation of {first} and {second}"
            return Estimate.from_draws(name, paths[..., 0], provenance, labels)
        labels["pair"] = [" / ".join(pair) for pair in pairs]
        return Estimate.from_draws("Correlation", paths, provenance, labels)

    def loadings(
        self, series: str | None = None, factor: str | None = None, *, draws: int | None = None
    ) -> Estimate:
        """A factor model's loadings by date: of one asset, on one factor, or all of them.

        A date's loadings rest on the returns before it. `value` has a column for each asset if
        there is one factor, for each factor if there is one asset, and else for each pair, as
        "JPM / SP500". With both named it is a Series. `draws` is as for `volatility`.
        """
        if not isinstance(self.model, FactorModel):
            raise InputError(
                "Only a FactorModel has loadings. In an ensemble, ask that one of fit.members."
            )
        assets, factors = self.model.design(self.sample).chosen(series, factor)
        width = len(assets) * len(factors)
        kept = self.draws_along_sample(width) if draws is None else self.draws(draws)
        if width * self.sample.days * len(kept["loadings"]) > 3 * _PATH_NUMBERS:
            raise InputError(
                f"{width} loadings a day are too many to hold. Name a series or a factor, or "
                "lower draws."
            )
        paths = self.model.filter(kept, self.sample).loadings(assets, factors)
        paths = paths.reshape(*paths.shape[:2], width)
        labels = {"date": self.sample.returns.index}
        if series is not None and factor is not None:
            paths = paths[..., 0]
        elif len(factors) == 1:
            labels["series"] = assets
        elif len(assets) == 1:
            labels["factor"] = factors
        else:
            labels["pair"] = [" / ".join(pair) for pair in product(assets, factors)]
        return Estimate.from_draws("Loading", paths, self.provenance(draws=kept), labels)

    def pointwise(self, draws: Draws) -> Floats:
        """The model's `pointwise`, for the returns as given: with their atoms and halts."""
        return atom.pointwise(self.model.pointwise(draws, self.sample), draws, self.sample)

    def predict(self, draws: Draws, sample: Observations, start: int) -> Iterator[Law | JointLaw]:
        """The model's `predict`, with any atoms at zero."""
        return atom.laws(self.model.predict(draws, sample, start), draws, sample)

    def simulator(self, draws: Draws, sample: Observations, start: int) -> Callable[..., Floats]:
        """The model's `simulator`, with any atoms at zero."""
        moving = self.model.simulator(draws, sample, start)
        return atom.simulator(moving, atom.standstills(draws, sample))

    def log_likelihood(self) -> xr.DataArray:
        """The log density of each day given those before, by chain, draw and date; 0 at a gap."""
        terms = self.pointwise(self.draws())
        terms = terms.reshape(self.posterior.chains, -1, self.sample.days)
        dates = {"date": self.sample.returns.index.rename("date")}
        return dataset({"returns": (("date",), terms)}, dates)["returns"]

    def information_criteria(self, *, stages: int | None = None) -> pd.Series:
        """AIC and BIC at the maximum of the likelihood of the fitted days. Lower is better.

        The maximum is without priors, however the fit was made: its draws, or the values given to
        `fix`, only start the search. SV has none, nor has an ensemble.

        Parameters
        ----------
        stages
            1 maximises all the parameters at once. 2 takes each margin of a joint model at its own
            maximum, and then the dependence given them. The default is 1 where that is possible,
            as it is not under ``own_tails=True``. Compare only figures of the same kind.

        Returns
        -------
        pandas.Series
            `log_likelihood`, `parameters`, `observations`, `aic` and `bic`. Figures from two
            stages have the name "two-step", and a further entry `stages`.
        """
        return information_criteria(self.model, self.sample, self.draws(_SEARCH_STARTS), stages)

    def residuals(self, *, draws: int | None = None) -> pd.DataFrame:
        """Each return against its predictive law, by date, under at most so many draws.

        "residual" is the return less its mean, over its standard deviation. "pit" is the
        probability of a lower return, which is uniform if the model is right. Under a joint
        model each of the two has a column for each series. `draws` is as for `checks`.
        """
        laws = self._laws_to_check(draws)
        return residual_table(self.model, laws, self.sample, self.seed)

    def checks(self, *, draws: int | None = None) -> Checks:
        """Test each series for what the model misses, by posterior predictive checks.

        They use at most so many `draws`: by default 200, and down to 4 for a large factor model,
        unless it shares an ensemble with a model of a hidden state. Few draws raise a few more
        alarms where the model is wrong.
        """
        laws = self._laws_to_check(draws)
        return run_checks(self.model, laws, self.sample, self.seed, self.provenance())

    def _laws_to_check(self, draws: int | None) -> Iterator[Law | JointLaw]:
        most = default_draws(self.model, self.sample) if draws is None else draws
        return self.predict(self.draws(most), self.sample, 0)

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
    ) -> Forecast:
        """Forecast the returns, summed over the coming periods.

        Parameters
        ----------
        horizon
            How many periods, up to 2500. More than one are simulated.
        at
            A date of the sample, to be forecast from the day before with the whole sample's
            parameters. By default, the day after the sample.
        exog, variance_exog
            The regressors of the coming periods, for the mean and the variance: a row for each.
        seed
            For simulation; by default, the fit's.
        draws, paths
            How many posterior draws to keep, and how many paths to simulate under each. By
            default one period keeps all draws; more keep 200 (100 beyond five series), with
            20,000 paths each.

        Returns
        -------
        Forecast
        """
        horizon = check_count("horizon", horizon, 1, MAX_HORIZON)
        day = self.sample.days if at is None else day_of(self.sample, at)
        sample = with_future_regressors(self.model, self.sample, day + horizon, exog, variance_exog)
        names = sample.names
        if horizon == 1:
            kept = self.draws(draws)
            law = next(self.predict(kept, sample, day))
            provenance = self.provenance(day, horizon, kept)
            forecast = Forecast(law, names, provenance, **forecast_marks(self.sample, day))
            return with_dominant_days(forecast, self.sample, day)
        total = self.posterior.chains * self.posterior.draws.sizes["draw"]
        kept = self.draws(default_size(len(names), total)[0] if draws is None else draws)
        count = len(next(iter(kept.values())))
        paths = (
            default_size(len(names), count)[1]
            if paths is None
            else check_count("paths", paths, 100)
        )
        seed = self.seed if seed is None else check_count("seed", seed, 0)
        simulator = self.simulator(kept, sample, day)
        law, fan = simulate_sums(simulator, names, count, paths, horizon, seed)
        provenance = self.provenance(day, horizon, kept)
        marks = forecast_marks(self.sample, day, horizon)
        return with_dominant_days(Forecast(law, names, provenance, fan, **marks), self.sample, day)

    def forecasts(
        self, start: int = 0, draws: int | None = None, *, rows: range | None = None
    ) -> Iterator[tuple[Any, Forecast]]:
        """Each date from row `start` on, or of `rows`, with its one-period forecast.

        They take one pass of the filter.
        """
        rows = range(start, self.sample.days) if rows is None else rows
        tags = tags_of(self.draws(draws))
        for day, law in self.laws_on(rows, draws):
            provenance = replace(self.provenance(day), tags=tags)
            marks = forecast_marks(self.sample, day)
            forecast = Forecast(law, self.sample.names, provenance, **marks)
            yield self.sample.returns.index[day], with_dominant_days(forecast, self.sample, day)

    def laws_on(self, rows: range, draws: int | None) -> Iterator[tuple[int, Law | JointLaw]]:
        """Each of these rising rows with its one-period law, under at most so many draws."""
        laws = self.predict(self.draws(draws), self.sample, rows.start)
        for day, law in zip(range(rows.start, rows.stop), laws, strict=False):
            if day in rows:
                yield day, law

    def simulate(
        self,
        days: int | None = None,
        seed: int | None = None,
        *,
        exog: Any = None,
        variance_exog: Any = None,
    ) -> pd.Series | pd.DataFrame:
        """Simulate one path of returns, under one draw taken at random.

        By default it replicates the sample, on its dates and with its gaps. Given `days`, it
        carries on from the end of the sample, by day ahead, with their regressors in `exog` and
        `variance_exog`.
        """
        rng = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
        flat = self.draws()
        frame = self.sample.traded
        pick = rng.integers(len(next(iter(flat.values()))), size=1)
        draw = {name: values[pick] for name, values in flat.items()}
        if days is None:
            if variance_exog is not None:
                raise InputError("variance_exog is for coming days: give days, or leave it out.")
            path = self.simulator(draw, self.sample, 0)(0, 1, len(frame), rng)[0]
            frame = frame.where(frame.isna(), path * self.sample.stretch[:-1])
        else:
            days = check_count("days", days, 1, 10_000_000)
            end = len(frame) + days
            sample = with_future_regressors(self.model, self.sample, end, exog, variance_exog)
            path = self.simulator(draw, sample, len(frame))(0, 1, days, rng)[0]
            frame = pd.DataFrame(path, pd.RangeIndex(1, days + 1, name="ahead"), frame.columns)
        return frame if self.model.joint else frame.iloc[:, 0]

    def contents(self) -> Contents:
        return Contents(self.model, self.sample, self.seed, self.posterior)

    @classmethod
    def from_contents(cls, contents: Contents) -> Self:
        return cls(contents.model, contents.sample, contents.posterior, contents.seed)

    def _headline(self) -> str:
        names = self.sample.names
        series = ", ".join(names) if len(names) <= 6 else f"{len(names)} series"
        text = f"{self.model}\nfitted to {series}: {self._periods()}"
        if self.stages == 2:
            text += ", in two stages"
        return f"{text}\n{self.diagnostics}"
