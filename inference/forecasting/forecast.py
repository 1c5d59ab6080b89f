"""The law of the coming returns under each posterior draw."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.book import Book, Positions
from ...data.errors import InputError
from ...data.validation import Units, check_choice, check_count
from ...models.arrays import Floats
from ...models.predictive.base import JointLaw, Law, Simulated, SimulatedJoint, thinned
from ...models.predictive.normal_mixture import NormalMixture
from ...models.predictive.pinned import Certain
from ...models.predictive.quantile import Quantiles
from ...models.work import Work
from ..figures.estimate import Provenance, written
from ..figures.money import Portfolio
from ..with_pymc import pymc_draws
from . import doubts
from .limits import check_limits, read_limits
from .revaluation import Revaluation, Spread, Terms, law_for
from .scenario import Scenario, impose
from .simulation import MOST_NUMBERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PROFIT = "P&L"  # the name of a revalued forecast's one series
_JOINT_CDF_POINTS = 1_000_000


class Revalued(NamedTuple):
    """What the forecast of a book's profit was made from."""

    market: "Forecast"
    book: Book
    revaluation: Revaluation


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """For each posterior draw, the law of the coming returns, summed over the horizon.

    Its methods describe the posterior predictive law, which is the mixture over the draws. The
    risk measures take it whole.

    Attributes
    ----------
    law
        A `Law` for one series, or a `JointLaw`. It may be one of your own.
    names
        The series.
    provenance
        Its origin and horizon, and the fit's problems.
    fan
        Where the horizon is simulated: predictive quantiles of the running sum, by day ahead,
        with a column for each series and probability.
    absent
        The series that have ended or not yet begun, each with the reason.
    limits
        By series, the size beyond which a VaR or an ES is implausible for its sample.
    stretch
        For each halted series: how many times wider than `law` the return that ends the halt is.
    scenario, unconditional
        After `given`: what it is conditioned on, with its probability; and the forecast before.
    revalued
        After `revalue`: the forecast of the market, the book, and the paths that join them.

    Examples
    --------
    >>> float(pr.Forecast.elliptical([[4.0]], mean=1).cdf(1))
    0.5
    """

    law: Law | JointLaw
    names: list[str]
    provenance: Provenance = field(default_factory=lambda: Provenance(horizon=1))
    fan: pd.DataFrame | None = None
    absent: Mapping[str, str] = field(default_factory=dict)
    limits: Mapping[str, float] = field(default_factory=dict)
    stretch: Mapping[str, float] = field(default_factory=dict)
    scenario: Scenario | None = None
    unconditional: "Forecast | None" = None
    revalued: Revalued | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.law, Law | JointLaw):
            raise InputError(
                f"A Forecast holds a Law or a JointLaw, not {type(self.law).__name__}."
            )
        series = self.law.dimension if isinstance(self.law, JointLaw) else 1
        if len(self.names) != series:
            raise InputError(f"The law has {series} series, and names is {self.names!r}.")
        # A thinned law keeps the tags of its draws.
        object.__setattr__(self, "provenance", self.provenance.for_draws(self.law.size))

    @classmethod
    def elliptical(cls, covariance: Any, mean: Any = 0, df: float | None = None) -> "Forecast":
        """Make a normal or t forecast from a covariance matrix of your own.

        Parameters
        ----------
        covariance
            A DataFrame with the series as index and columns. It is the covariance under t too.
        mean
            One number, or one for each series.
        df
            Degrees of freedom, above 2. None gives the normal law.
        """
        frame = pd.DataFrame(covariance)
        if frame.shape[0] == frame.shape[1] and set(frame.index) == set(frame.columns):
            frame = frame.loc[frame.columns]
        elif frame.shape[0] != frame.shape[1] or not isinstance(frame.index, pd.RangeIndex):
            raise InputError("covariance must be square, with the same names on both axes.")
        matrix = frame.to_numpy(float)
        names = [str(name) for name in frame.columns]
        symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, atol=0)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise InputError("covariance must be symmetric and positive definite.")
        if df is not None and not 2 < df < np.inf:
            raise InputError(f"df must be finite and above 2, or None for the normal, not {df!r}.")
        location = by_name(np.full(len(names), mean) if np.isscalar(mean) else mean, names, "mean")
        law = "normal" if df is None else "t"
        joint = cls(NormalMixture.elliptical(location[None], matrix[None], law, df or 0), names)
        return joint if len(names) > 1 else joint.series(names[0])

    @classmethod
    def from_pymc(
        cls,
        idata: Any,
        pymc_model: Any,
        name: str,
        *,
        draws: int = 200,
        paths: int = 20_000,
        resample: Iterable[str] = (),
        horizon: int = 1,
        seed: int | None = 0,
    ) -> "Forecast":
        """Forecast a variable of any PyMC model, by simulating it under each posterior draw.

        Parameters
        ----------
        idata, pymc_model
            What `pm.sample` returned, and its model. Variables may have been added to it since.
        name
            The coming return: a number, or a vector with a dim whose coords name the series.
        draws, paths
            How many posterior draws to keep, and how often to simulate under each.
        resample
            Variables of the posterior to simulate afresh too, such as tomorrow's volatility.
            The others keep their sampled values, and the interval spans those.
        horizon
            How many periods the return spans.
        seed
            The same seed gives the same forecast.

        Examples
        --------
        >>> import xarray as xr
        >>> with pm.Model() as model:
        ...     _ = pm.Normal("tomorrow", 0, pm.HalfNormal("sigma"))
        >>> draws = xr.Dataset({"sigma": (("chain", "draw"), np.full((2, 10), 2.0))})
        >>> round(float(pr.value_at_risk(pr.Forecast.from_pymc(draws, model, "tomorrow")).value), 1)
        -4.7
        """
        names = pymc_draws.series_of(pymc_model, name)
        resample = [resample] if isinstance(resample, str) else resample
        posterior = pymc_draws.held_posterior(idata, pymc_model, name, resample)
        kept = posterior.thinned(check_count("draws", draws, 1))
        paths = check_count("paths", paths, 100)
        if draws * paths * len(names) > MOST_NUMBERS:
            raise InputError(f"draws × paths × series may be {MOST_NUMBERS:,} at most.")
        problems = posterior.diagnostics().problems
        horizon = check_count("horizon", horizon, 1)
        returns = pymc_draws.simulate_variable(pymc_model, name, kept, paths, seed)
        law = SimulatedJoint(returns) if len(names) > 1 else Simulated(returns[..., 0])
        return cls(law, names, Provenance(posterior.chains, tuple(problems), horizon=horizon))

    @property
    def origin(self) -> Any:
        """The last date that it has seen."""
        return self.provenance.origin

    @property
    def horizon(self) -> int:
        """The number of periods over which returns are summed."""
        return self.provenance.horizon or 1

    @property
    def in_sample(self) -> bool:
        """Whether the parameters were fitted to the days that it forecasts."""
        return self.provenance.in_sample

    @property
    def converged(self) -> bool:
        """Whether the fit behind it passed its diagnostics."""
        return not self.provenance.problems

    def position(self, name: Any) -> int:
        """Find a series by name."""
        check_choice("series", str(name), self.names)
        return self.names.index(str(name))

    @property
    def known_names(self) -> list[str]:
        """Every series that a user may name, with those that are absent and have no law."""
        return [*self.names, *(name for name in self.absent if name not in self.names)]

    def beside(self, system: str, firms: list[str], measure: str) -> "Forecast":
        """The forecast for a measure of some firms beside a system, marked by what bears on it."""
        return self

    def unconverged(self, firms: list[str]) -> list[str]:
        """Those firms that have a fit of their own, and one that failed its diagnostics."""
        return []

    def joint_law(self, purpose: str) -> JointLaw:
        """The law, for a measure that needs several series."""
        if not isinstance(self.law, JointLaw):
            raise InputError(
                f"{purpose} needs a joint forecast of several series, and this one is of "
                f"{self.names[0]!r} alone. Fit a DCC or a Copula."
            )
        return self.law

    def moving(self) -> "Forecast":
        """The joint forecast given that no price stands still, as conditional measures take it."""
        law = self.law if isinstance(self.law, Law) else self.law.without_zeros()
        return self if law is self.law else replace(self, law=law)

    def given(
        self,
        scenario: Any = None,
        *,
        regime: int | None = None,
        paths: int | None = None,
        seed: int = 0,
    ) -> "Forecast":
        """The forecast under a scenario, or in one regime, or both.

        What is given is evidence too: the posterior draws, and the regimes within each, are
        reweighted by its density. A scenario that too few draws or paths speak for is refused.

        Parameters
        ----------
        scenario
            By series, a return or a range ``(lowest, highest)``, with None for an open end. They
            are in the units of the returns, and summed over the horizon.
        regime
            As `regime_probabilities` numbers them. It needs a forecast of one period.
        paths, seed
            Where no closed form exists and the forecast has no paths of its own: how many to
            simulate under each draw (by default 32,768, or half that beyond 12 series), and how.

        Returns
        -------
        Forecast
            Of the same series. Its ``scenario.probability`` says how likely the scenario was.

        Examples
        --------
        >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
        >>> stressed = forecast.given({"market": -4.0})
        >>> pr.value_at_risk(stressed).value.round(2).to_dict()
        {'market': -4.0, 'bank': -9.04}
        >>> round(stressed.scenario.probability.value, 4)
        0.0228
        """
        if self.revalued is not None:
            market, book, revaluation = self.revalued
            stressed = market.given(scenario, regime=regime, paths=paths, seed=seed)
            return stressed.revalue(book, **vars(revaluation.terms))
        base = self.unconditional or self
        limits = {}
        if scenario is not None or regime is None:
            self.joint_law("A scenario")
            limits = read_limits(scenario, self.names)
        if self.scenario is not None:
            if self.names != base.names:
                raise InputError("Call given() before series() or portfolio(), not after as well.")
            limits, regime = self.scenario.joined(limits, regime)
        check_limits(limits, base.names, base.absent, base.limits)
        paths = None if paths is None else check_count("paths", paths, 256)
        asked = limits, regime, paths, check_count("seed", seed, 0)
        with Work("Conditioning on the scenario"):
            law, provenance, stated = impose(base.law, base.names, base.provenance, *asked)
        absent = {**base.absent, **dict.fromkeys(stated.pinned, "is fixed by the scenario")}
        changes: Any = {"absent": absent, "scenario": stated, "unconditional": base}
        return replace(base, law=law, provenance=provenance, fan=None, **changes)

    def marginals(self) -> list[Law]:
        """The law of each series."""
        return list(self.each_marginal())

    def each_marginal(self) -> Iterator[Law]:
        """As `marginals`, one at a time, since those of many simulated series fill the memory."""
        if isinstance(self.law, Law):
            return iter([self.law])
        return map(self.law.marginal, range(self.law.dimension))

    def series(self, name: Any) -> "Forecast":
        """The forecast of one series."""
        position = self.position(name)
        law = self.law if isinstance(self.law, Law) else self.law.marginal(position)
        names = [self.names[position]]
        return replace(self, law=law, names=names, provenance=self.provenance.about(names))

    def weights(self, weights: Any) -> Floats:
        """Line portfolio weights up with the series. An omitted name is 0."""
        vector = by_name(weights, self.names, "weights")
        if not vector.any():
            raise InputError("The weights are all zero: there is no portfolio.")
        return vector

    def portfolio(self, weights: Any) -> "Forecast":
        """The forecast of a weighted sum of the returns. Weights are not normalised."""
        vector = self.weights(weights)
        if isinstance(self.law, JointLaw):
            law = self.law.portfolio(vector)
            held = Portfolio.of(vector, self.law)
        else:
            law = self.law.times(vector[0])
            alone = Portfolio(volatility=self.period_volatility() * self.horizon**0.5)
            held = (self.provenance.portfolio or alone).times(float(vector[0]))
        names = [self.names[i] for i in np.flatnonzero(vector)]
        provenance = replace(self.provenance.about(names), portfolio=held)
        limits = {}
        if self.limits:
            limits["portfolio"] = float(np.abs(vector) @ [self.limits[n] for n in self.names])
        given: Any = {"scenario": self.scenario, "unconditional": self.unconditional}
        return Forecast(law, ["portfolio"], provenance, limits=limits, **given)

    def revalue(
        self,
        book: Positions,
        units: Units | None = None,
        *,
        log: bool = True,
        cap: float | None = None,
        draws: int | None = None,
        paths: int | None = None,
        seed: int = 0,
    ) -> "Forecast":
        """The forecast of a book's profit, in money. A loss is negative.

        Every position is revalued in full on every path. Books that are revalued on one forecast
        meet the same random numbers, so the difference of their figures has a tight interval.

        Parameters
        ----------
        book
            A `Book`, or what makes one: a dict of amounts by series, a table or a function. Of
            positions by date, the last up to the forecast's origin count.
        units, log
            The units of the returns, "decimal" or "percent", and whether they are log returns.
        cap
            The largest gain of a series that counts, as 2 for +200%. By default it is +100% or
            ten standard deviations, whichever is more. A note says when that moves the ES.
        draws, paths, seed
            How many posterior draws to keep, how many paths to simulate under each, and how. A
            forecast of several periods has its own paths.

        Returns
        -------
        Forecast
            Of the one series "P&L". Its `given` takes a scenario of the market's series.

        Examples
        --------
        >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
        >>> profit = forecast.revalue({"A": 1_000_000, "B": -500_000}, units="percent")
        >>> round(pr.value_at_risk(profit).value, -3)
        -42000.0
        """
        if self.revalued is not None:
            raise InputError("This forecast is of a book's profit already. Revalue the market's.")
        terms = Terms(units, log, cap, draws, paths, seed)
        book = book if isinstance(book, Book) else Book(book)
        if len(book.dates) > 1:
            book = book.on(self.origin) if isinstance(self.origin, pd.Timestamp) else book.latest()
        held = book.series(self.names) or self.names[:1]
        needed = [self.names.index(name) for name in held]
        law, series = law_for(self.law, needed)
        valuation = book.valuation([self.names[i] for i in series], units, log)
        revaluation = Revaluation.of(law, valuation, terms)
        spread = revaluation.spread
        if self.unconditional is not None and self.unconditional.names == valuation.names:
            spread = Spread.of(self.unconditional.law)  # a given value has no volatility
        valuation.check_units(spread.deviation / np.sqrt(self.horizon))
        notes = [text for _, text in self.provenance.about(held).notes]
        notes += [*self.idle_notes(held), *book.notes, *revaluation.notes()]
        marks = tuple((PROFIT, note) for note in dict.fromkeys(notes))
        return Forecast(
            revaluation.profit(),
            [PROFIT],
            replace(self.provenance, portfolio=None, notes=marks),
            scenario=self.scenario,
            revalued=Revalued(self, book, revaluation),
        )

    def idle_notes(self, held: Collection[str]) -> list[str]:
        """A remark on each of these series that is not trading."""
        pinned = [] if self.scenario is None else self.scenario.pinned
        absent = [
            f"{name} {reason}: its figure is the model's expectation."
            for name, reason in self.absent.items()
            if name in held and name not in pinned
        ]
        halted = [
            f"{name} is halted. The return that ends the halt spans it too, and is wider than "
            "this forecast by the factor in forecast.stretch."
            for name in self.stretch
            if name in held
        ]
        return absent + halted

    def thin(self, draws: int) -> "Forecast":
        """The forecast under at most so many draws, evenly spread over the chains."""
        kept = thinned(self.law.size, check_count("draws", draws, 1))
        return self if len(kept) == self.law.size else replace(self, law=self.law.take(kept))

    def mean(self) -> pd.Series:
        """The predictive mean of each series."""
        return pd.Series(self.law.mean().mean(axis=0), self.names)

    def covariance(self) -> pd.DataFrame:
        """The predictive covariance, which includes the uncertainty about the mean.

        It warns where a few draws or paths make up most of a variance.
        """
        doubts.warn(doubts.variance_doubts(self.law, self.names), stacklevel=2)
        return self._covariance()

    def _covariance(self) -> pd.DataFrame:
        law = self.law
        within = law.variance().mean() if isinstance(law, Law) else law.mean_covariance()
        between = np.cov(self.law.mean(), rowvar=False, ddof=0) if self.law.size > 1 else 0.0
        return pd.DataFrame(np.atleast_2d(within + between), self.names, self.names)

    def period_volatility(self) -> float:
        """The typical volatility of one period, against which claimed units are checked."""
        if isinstance(self.law, Quantiles):
            return self.law.scale
        if self.unconditional is not None:  # a series with a given value has no volatility
            return self.unconditional.period_volatility()
        return float(np.sqrt(np.median(self.law.variance()) / self.horizon))

    def _at_points(self, function: Any, x: Any) -> Any:
        if isinstance(self.law, Law):
            return np.vectorize(function, otypes=[float])(np.asarray(x, dtype=float))[()]
        if isinstance(x, Mapping | pd.Series | pd.DataFrame):  # a series left out is marginalised
            rows = x.to_dict("records") if isinstance(x, pd.DataFrame) else [x]
            points = np.array([by_name(row, self.names, "x", np.nan) for row in rows])
            x = points if isinstance(x, pd.DataFrame) else points[0]
        if np.shape(x)[-1:] != (len(self.names),):
            raise InputError(f"x must hold a return for each of the series {self.names}.")
        return np.apply_along_axis(function, -1, np.asarray(x, dtype=float))[()]

    def pdf(self, x: Any) -> Any:
        """The predictive density at returns, or for a joint forecast at vectors of them."""
        return self._at_points(lambda point: np.exp(self.law.logpdf(point)).mean(), x)

    def cdf(self, x: Any) -> Any:
        """The predictive P(r ≤ x). For a joint forecast it is simulated, to about ±0.001."""
        law = self.law
        if isinstance(law, Law):
            return self._at_points(lambda point: law.cdf(point).mean(), x)
        returns = self.sample(_JOINT_CDF_POINTS, seed=0).to_numpy()
        return self._at_points(lambda point: 1 - (returns > point).any(axis=1).mean(), x)

    def sample(self, size: int = 10_000, seed: int | None = None) -> pd.Series | pd.DataFrame:
        """Simulate returns from the predictive law: a Series, or a DataFrame if it is joint."""
        size = check_count("size", size, 1, 100_000_000)
        rng = np.random.default_rng(seed)
        returns = self.law.sample(rng, -(-size // self.law.size)).reshape(-1, len(self.names))
        frame = pd.DataFrame(returns[rng.permutation(len(returns))[:size]], columns=self.names)
        return frame.iloc[:, 0] if isinstance(self.law, Law) else frame

    def plot(self, ax: "Axes | None" = None, *, series: str | None = None) -> "Axes":
        """Draw the predictive density of one period, or the fan of a longer horizon."""
        from ...reporting.plots.results import plot_forecast

        shown = self if series is None else self.series(series)
        if isinstance(shown.law, Certain):
            raise InputError(
                f"{shown.names[0]} is fixed by the scenario: it has no density to plot."
            )
        return plot_forecast(self, ax, series=series)

    def __repr__(self) -> str:
        title = f"Forecast under {self.law.size} draws{self.provenance.caption()}"
        if isinstance(self.law, Quantiles):
            return f"{title}: the {self.law.alpha:g} quantile of {', '.join(self.names)}"
        table = pd.DataFrame({"mean": self.mean(), "sd": np.sqrt(np.diag(self._covariance()))})
        number = "{:#.4g}".format if self.revalued is None else written
        lines = [title, table.to_string(float_format=number)]
        lines += [] if self.scenario is None else [repr(self.scenario)]
        return "\n".join(lines + doubts.variance_doubts(self.law, self.names))


def by_name(values: Any, names: list[str], what: str, omitted: float = 0.0) -> Floats:
    """Line numbers up with series: by name from a dict or Series, otherwise by position."""
    if isinstance(values, Mapping | pd.Series):
        given = {str(name): value for name, value in values.items()}
        if len(given) < len(values):
            raise InputError(f"{what} names a series twice.")
        for name in given:
            check_choice(f"series in {what}", name, names)
        values = [given.get(name, omitted) for name in names]
        stated = list(given.values())
    else:
        stated = values
    try:
        vector = np.array(values, dtype=float, ndmin=1)
        finite = np.isfinite(stated).all()
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers by series name, not {values!r}.") from None
    if vector.shape != (len(names),) or not (finite or np.isnan(omitted)):
        raise InputError(f"{what} must hold a finite number for each of {names}, not {values!r}.")
    return vector
