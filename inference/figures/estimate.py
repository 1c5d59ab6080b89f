"""A point estimate with its posterior draws."""

import html
import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import InputError
from ...data.guards import doubt
from ...data.validation import Units, check_choice, format_date, listed_labels, unit_size
from ...models.arrays import Floats
from ...models.predictive.base import thinned
from .._compat import arviz
from . import arithmetic
from .arithmetic import MOST_NAMED, Known
from .money import MONEY_WEIGHTS, Kind, Portfolio, conversion_notes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS_AT_ONCE = 32  # of draws to sort, so that they stay in the cache
_LARGE_POSITION = 1000  # from which a position is money, and no mere factor
_OPERATIONS: dict[str, Callable[[xr.DataArray, xr.DataArray], xr.DataArray]] = {
    "+": operator.add,
    "−": operator.sub,
    "×": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
_COMPARISONS = {"<": operator.lt, "≤": operator.le, ">": operator.gt, "≥": operator.ge}


@dataclass(frozen=True)
class Provenance:
    """Where a figure comes from.

    Attributes
    ----------
    chains
        How many chains its draws are from.
    problems
        The convergence problems of the fit.
    origin, horizon
        The last date that the forecast has seen, and how many periods it spans.
    in_sample
        Whether the parameters were fitted to the days forecast.
    shares
        The weights of an ensemble's members, whose draws follow one another.
    portfolio
        A summary of the weights, if the figure is of a portfolio.
    notes
        Remarks on the forecast, each after the name of the series that it is about. Every figure
        made from the forecast repeats them.
    tags
        A number that identifies each posterior draw, so that two figures can be paired by draw.
    """

    chains: int = 1
    problems: tuple[str, ...] = ()
    origin: Any = None
    horizon: int | None = None
    in_sample: bool = False
    shares: tuple[float, ...] = (1.0,)
    portfolio: Portfolio | None = None
    notes: tuple[tuple[str, str], ...] = ()
    tags: Floats | None = field(default=None, compare=False, repr=False)

    def for_draws(self, count: int) -> "Provenance":
        """Keep the tags of `count` evenly thinned draws. Draws without tags get new ones."""
        if self.tags is None or len(self.tags) < count:
            return replace(self, tags=np.random.default_rng().random(count))
        if len(self.tags) == count:
            return self
        return replace(self, tags=self.tags[thinned(len(self.tags), count)])

    def about(self, names: Iterable[str]) -> "Provenance":
        """Keep only the notes on these series."""
        kept = set(names)
        return replace(self, notes=tuple(pair for pair in self.notes if pair[0] in kept))

    def caption(self) -> str:
        """The suffix of a figure's name: its forecast period, and any warning flags."""
        text = ""
        if self.horizon and self.origin is not None:
            span = "next period" if self.horizon == 1 else f"{self.horizon} periods"
            text = f", {span} after {format_date(self.origin)}"
        if self.in_sample:
            text += " [in-sample]"
        if self.problems:
            text += " [NOT CONVERGED]"
        return text


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A figure, or a table of them, with the posterior draws that give its interval.

    Arithmetic acts within each draw, and so gives an interval too. The other operand may be a
    number, numbers by name or date, or another estimate. Estimates that do not share their draws
    are taken as independent, and `notes` says so. ``estimate[name]`` selects, and a comparison
    gives the posterior probability that it holds.

    Attributes
    ----------
    name
        The name of the measure.
    value
        The point estimate: a float, a Series by name or date, or a DataFrame by both. For VaR
        and ES it comes from the posterior predictive law; otherwise it is the posterior mean.
    draws
        The figure under each posterior draw, by chain, draw and the labels of `value`.
    provenance
        The forecast's origin and horizon, and the fit's problems.
    notes
        Remarks to read with it.
    rises_with_risk
        Whether larger means riskier, as for SRISK. Figures that are returns fall with risk.
    volatility
        The one-period volatility, used to check units. It is None unless the figure is a return.
    kind
        What sort of return the figure is, which decides how `amount` converts it.

    Examples
    --------
    >>> var = pr.value_at_risk(pr.Forecast.elliptical(pd.DataFrame({"bank": [4]})))
    >>> round(var.value, 2), round(var.amount(1_000_000, units="percent").value)
    (-4.65, 45461)
    >>> both = pr.value_at_risk(pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]})))
    >>> (both * {"A": 10, "B": 5}).value.round(1).to_dict()
    {'A': -46.5, 'B': -34.9}
    >>> (both["B"] < both["A"]).value
    1.0
    """

    name: str
    value: Any
    draws: xr.DataArray
    provenance: Provenance = field(default_factory=Provenance)
    notes: tuple[str, ...] = ()
    rises_with_risk: bool = False
    volatility: float | None = None
    kind: Kind = "return"

    # So that `series * estimate` and `np.float64(2) * estimate` come here.
    __pandas_priority__ = 5000
    __array_priority__ = 100
    __iter__ = None  # `__getitem__` selects by label, and makes no sequence

    @classmethod
    def from_draws(
        cls,
        name: str,
        draws: Floats,
        provenance: Provenance,
        labels: dict[str, Any] | None = None,
        value: Any = None,
        **others: Any,
    ) -> "Estimate":
        """Make an estimate from draws whose chains are concatenated along the first axis.

        `labels` names up to two further axes, as ``{"date": dates, "series": names}``. `value`
        defaults to the mean of the draws.
        """
        chains = provenance.chains if len(draws) % provenance.chains == 0 else 1
        shaped = np.reshape(draws, (chains, -1, *draws.shape[1:]))
        coords = {"chain": np.arange(chains), "draw": np.arange(shaped.shape[1])}
        coords |= {dim: pd.Index(index, name=dim) for dim, index in (labels or {}).items()}
        array = xr.DataArray(shaped, coords, list(coords), name="estimate")
        value = draws.mean(axis=0) if value is None else value
        notes = [*others.get("notes", ()), *(text for _, text in provenance.notes)]
        others["notes"] = tuple(dict.fromkeys(notes))
        return cls(name, _like(array, value), array, provenance.for_draws(len(draws)), **others)

    @property
    def converged(self) -> bool:
        """Whether the fit behind it passed its diagnostics."""
        return not self.provenance.problems

    @property
    def _flat(self) -> Floats:
        return self.draws.to_numpy().reshape(-1, *self.draws.shape[2:])

    def interval(self, prob: float = 0.9) -> tuple[Any, Any]:
        """The equal-tailed credible interval, as (lower, upper), each shaped like `value`."""
        if not 0 < prob < 1:
            raise InputError(f"prob must lie between 0 and 1, as 0.9 does, not at {prob!r}.")
        lower, upper = _quantiles(self._flat, [(1 - prob) / 2, (1 + prob) / 2])
        return _like(self.draws, lower), _like(self.draws, upper)

    @property
    def mcse(self) -> Any:
        """The Monte Carlo standard error of the mean of the draws; NaN if there are too few."""

        def error(values: Floats) -> float:
            if values.shape[1] < 4 or not np.isfinite(values).all():
                return np.nan
            return float(arviz().mcse(values)) if np.ptp(values) else 0.0

        def pooled(values: Floats) -> float:
            # Each member of an ensemble is judged alone: their differences are not sampling error.
            ends = np.round(np.cumsum(self.provenance.shares) * values.shape[1]).astype(int)
            parts = [part for part in np.split(values, ends[:-1], axis=1) if part.size]
            return math.hypot(*(error(part) * part.size / values.size for part in parts))

        each = np.moveaxis(self.draws.to_numpy().reshape(*self.draws.shape[:2], -1), -1, 0)
        return _like(self.draws, np.reshape([pooled(x) for x in each], self.draws.shape[2:]))

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate `value`, `lower` and `upper`; and `converged`, if the fit has not."""
        indexes = [self.draws.indexes[dim] for dim in self.draws.dims[2:]] or [[self.name]]
        index = pd.MultiIndex.from_product(indexes) if len(indexes) > 1 else indexes[0]
        columns = zip(("value", "lower", "upper"), (self.value, *self.interval(prob)), strict=True)
        frame = pd.DataFrame({name: np.ravel(column) for name, column in columns}, index)
        return frame if self.converged else frame.assign(converged=False)

    def mean(self, dim: str = "date", *, complete: bool = False) -> "Estimate":
        """The mean along an axis. It is taken within each draw, and so has an interval.

        Parameters
        ----------
        dim
            The axis: "date" for a path from `history` or `Fit.volatility`.
        complete
            By default each series is averaged over the dates on which it has a figure. If true,
            only the dates on which all have one count, so that shares still add up.

        Examples
        --------
        >>> model = pr.GARCH(1, 0, "normal", "zero")
        >>> fit = pr.fix(model, [1.0, -2.0] * 20, {"omega": 4, "alpha": 0})
        >>> fit.volatility().mean("date").value
        2.0
        """
        dims = [str(each) for each in self.draws.dims[2:]]
        if not dims:
            raise InputError(f"{self.name} is one figure. For a mean over time, use history().")
        check_choice("dim", dim, dims)
        check_choice("complete", complete, (True, False))
        value = np.moveaxis(np.asarray(self.value, float), dims.index(dim), -1)
        draws = np.moveaxis(self._flat, 1 + dims.index(dim), -1)
        kept = ~np.isnan(value)
        if complete:
            kept = np.broadcast_to(np.atleast_2d(kept).all(axis=0), kept.shape)
        counts = kept.sum(axis=-1)
        notes = self.notes
        if not counts.any():
            raise InputError(
                f"{self.name} has no {dim} with {'every' if complete else 'a'} figure."
            )
        if not kept.all():
            used = " to ".join(map(str, sorted({counts.min(), counts.max()})))
            notes += (
                f"Gaps are left out: each mean is of {used} of the {kept.shape[-1]} figures.",
            )
        with np.errstate(invalid="ignore"):  # a series without any figure gets NaN
            draws = draws.sum(axis=-1, where=kept) / counts
            value = value.sum(axis=-1, where=kept) / counts
        return Estimate.from_draws(
            f"{self.name}, mean over {dim}",
            draws,
            self.provenance,
            {other: self.draws.indexes[other] for other in dims if other != dim},
            value,
            notes=notes,
            rises_with_risk=self.rises_with_risk,
            volatility=self.volatility,
            kind=self.kind,
        )

    def sum(self, by: Mapping[str, Hashable] | pd.Series | None = None) -> "Estimate":
        """The sum over the series, or over each group of them, within each draw.

        Parameters
        ----------
        by
            The group of each series, such as its sector. A series without a figure adds nothing.

        Examples
        --------
        >>> forecast = pr.Forecast.elliptical(pd.DataFrame(np.eye(3), list("ABC"), list("ABC")))
        >>> sectors = {"A": "banks", "B": "banks", "C": "insurers"}
        >>> pr.value_at_risk(forecast).sum(by=sectors).value.round(2).to_dict()
        {'banks': -4.65, 'insurers': -2.33}
        """
        if "series" not in self.draws.dims:
            raise InputError(f"sum() needs a figure for each series, and {self.name} has not.")
        names = self.draws.indexes["series"]
        groups = pd.Series("all", names)
        if by is not None:
            given = pd.Series(by).dropna()
            found = given.iloc[arithmetic.positions(arithmetic.as_labels(given.index), names)]
            groups = found.map(str).set_axis(names)

        def summed(figures: xr.DataArray) -> xr.DataArray:
            if by is None:
                return figures.sum("series", min_count=1)
            members = groups.groupby(groups, sort=False).groups
            sums = [figures.sel(series=own).sum("series", min_count=1) for own in members.values()]
            return xr.concat(sums, pd.Index(members, name="series")).transpose(*figures.dims)

        notes = []
        if len(lacking := names[np.atleast_2d(self.value.isna()).any(axis=0)]):
            named = listed_labels(lacking, MOST_NAMED)
            notes.append(f"Where {named} has no figure, it adds nothing.")
        name = f"{self.name}, summed" if by is None else f"{self.name}, summed by group"
        total = self._with(name, summed(self._value), summed(self._by_draw), self.provenance)
        return replace(total, notes=(*total.notes, *notes))

    def __getitem__(self, label: Any) -> "Estimate":
        """The figure of a series or a date, or those of a list of them."""
        wanted = pd.Index(label if pd.api.types.is_list_like(label) else [label])
        for dim in reversed(self._value.dims):
            own = arithmetic.as_labels(self.draws.indexes[dim])
            rows = own.get_indexer(arithmetic.as_labels(wanted))
            if (rows >= 0).all():
                break
        else:
            raise InputError(f"{self.name} has no figure for {listed_labels(wanted, MOST_NAMED)}.")
        several = pd.api.types.is_list_like(label)
        chosen = {dim: rows if several else rows[0]}
        part = self._with(
            self.name if several else f"{self.name}, for {listed_labels(wanted, MOST_NAMED)}",
            self._value.isel(chosen, drop=True),
            self._by_draw.isel(chosen, drop=True),
            self.provenance,
        )
        if self.kind == "parts":  # which convert to money only all together
            return part
        return replace(part, volatility=self.volatility, kind=self.kind)

    @property
    def _value(self) -> xr.DataArray:
        return self.draws.isel(chain=0, draw=0, drop=True).copy(data=np.asarray(self.value, float))

    @property
    def _by_draw(self) -> xr.DataArray:
        """The draws with the chains one after another, along the axis "draw"."""
        value = self._value
        return xr.DataArray(self._flat, value.coords, ["draw", *value.dims])

    def _with(
        self, name: str, value: xr.DataArray, draws: xr.DataArray, provenance: Provenance
    ) -> "Estimate":
        """A figure that is computed from this one. It keeps the notes, and is no return."""
        return Estimate.from_draws(
            name,
            draws.transpose("draw", *value.dims).to_numpy(),
            provenance,
            {str(dim): value.indexes[dim] for dim in value.dims},
            value.to_numpy(),
            notes=self.notes,
            rises_with_risk=self.rises_with_risk,
        )

    def _lined_up(self, other: "Estimate | Known") -> tuple["Estimate", "Estimate"]:
        """Both operands as estimates of the same draws. The first has the notes of both."""
        if not isinstance(other, Estimate):
            known = arithmetic.labelled(other, self._value)
            name = "given figures" if known.ndim else f"{float(known):,.10g}"
            return self, self._with(name, known, known.expand_dims("draw"), Provenance())
        notes = [*self.notes, *other.notes, *arithmetic.left_out(self._value, other._value)]
        ours = self.provenance.for_draws(len(self._flat))
        theirs = other.provenance.for_draws(len(other._flat))
        assert ours.tags is not None
        assert theirs.tags is not None
        pairing = arithmetic.paired(ours.tags, theirs.tags)
        both = replace(
            ours,
            tags=ours.tags[pairing.left],
            problems=tuple(dict.fromkeys(ours.problems + theirs.problems)),
            in_sample=ours.in_sample or theirs.in_sample,
        )
        if len(ours.tags) == 1:
            both = replace(both, chains=theirs.chains, shares=theirs.shares, tags=theirs.tags)
        if pairing.independent:
            notes.append(arithmetic.INDEPENDENT)
        if ours.caption() != theirs.caption():
            notes.append(f"One of the two figures is {other.name}{theirs.caption()}.")
        left = self._with(self.name, self._value, self._by_draw[pairing.left], both)
        right = other._with(other.name, other._value, other._by_draw[pairing.right], both)
        return replace(left, notes=tuple(dict.fromkeys(notes))), right

    def _computed(self, sign: str, other: "Estimate | Known", swap: bool = False) -> "Estimate":
        """The result of ``self <sign> other``, or with `swap` that of ``other <sign> self``."""
        ours, theirs = self._lined_up(other)
        left, right = (theirs, ours) if swap else (ours, theirs)
        value = _OPERATIONS[sign](left._value, right._value)
        value = value.transpose(*max(ours._value.dims, theirs._value.dims, key=len))
        draws = _OPERATIONS[sign](left._operand, right._operand)
        result = ours._with(
            f"({left.name} {sign} {right.name})",
            value,
            draws if "draw" in draws.dims else draws.expand_dims("draw"),
            ours.provenance,
        )
        # Which way is riskier turns with the sign of the figure.
        turned = swap and sign in "−/"
        if sign in "×/" and (theirs._value < 0).any() and not (theirs._value > 0).any():
            turned = not turned
        return replace(result, rises_with_risk=self.rises_with_risk != turned)

    @property
    def _operand(self) -> xr.DataArray:
        """The draws, of which a single one stands for all of the other operand's."""
        return self._by_draw[0] if len(self._flat) == 1 else self._by_draw

    def _compared(self, sign: str, other: "Estimate | Known") -> "Probability":
        difference = self - other
        gaps = difference._flat
        holds = np.where(np.isnan(gaps), np.nan, _COMPARISONS[sign](gaps, 0))
        rival = other.name if isinstance(other, Estimate) else "the given figure"
        return Probability(
            f"P({self.name} {sign} {rival})",
            _like(difference.draws, holds.mean(axis=0)),
            difference.draws.copy(data=holds.reshape(difference.draws.shape)),
            difference.provenance,
            difference.notes,
        )

    def __add__(self, other: "Estimate | Known") -> "Estimate":
        return self._computed("+", other)

    def __radd__(self, other: Known) -> "Estimate":
        return self._computed("+", other, swap=True)

    def __sub__(self, other: "Estimate | Known") -> "Estimate":
        return self._computed("−", other)

    def __rsub__(self, other: Known) -> "Estimate":
        return self._computed("−", other, swap=True)

    def __mul__(self, other: "Estimate | Known") -> "Estimate":
        return self._computed("×", other)

    def __rmul__(self, other: Known) -> "Estimate":
        return self._computed("×", other, swap=True)

    def __truediv__(self, other: "Estimate | Known") -> "Estimate":
        return self._computed("/", other)

    def __rtruediv__(self, other: Known) -> "Estimate":
        return self._computed("/", other, swap=True)

    def __pow__(self, other: float) -> "Estimate":
        return self._computed("^", other)

    def __lt__(self, other: "Estimate | Known") -> "Probability":
        return self._compared("<", other)

    def __le__(self, other: "Estimate | Known") -> "Probability":
        return self._compared("≤", other)

    def __gt__(self, other: "Estimate | Known") -> "Probability":
        return self._compared(">", other)

    def __ge__(self, other: "Estimate | Known") -> "Probability":
        return self._compared("≥", other)

    def __neg__(self) -> "Estimate":
        return replace(self * -1, name=f"−{self.name}")

    def ranks(self) -> pd.DataFrame:
        """The probability that each series holds each rank, where 1 is the riskiest."""
        if self.draws.ndim != 3 or self.draws.dims[2] in ("date", "ahead"):
            raise InputError(f"ranks() needs one figure for each series, and {self.name} has not.")
        ranked = self.value.notna().to_numpy()
        risk = self._flat[:, ranked] * (1 if self.rises_with_risk else -1)
        count = risk.shape[1]
        shares = np.zeros((count, count))
        rank = np.arange(1, count + 1)
        for draw in risk:  # one at a time, as hundreds of firms would not fit in memory otherwise
            # Series that tie in a draw share the ranks that they span.
            ahead = (draw > draw[:, None]).sum(axis=1, keepdims=True)
            level = (draw == draw[:, None]).sum(axis=1, keepdims=True)
            shares += ((ahead < rank) & (rank <= ahead + level)) / np.maximum(level, 1)
        return pd.DataFrame(
            shares / len(risk), self.value.index[ranked], pd.Index(rank, name="rank")
        )

    def amount(
        self, position: float | Mapping[str, float] | pd.Series, units: Units, log: bool = True
    ) -> "Estimate":
        """Give a VaR, an ES or another figure that is a return as money, positive for a loss.

        For a portfolio of log returns it is an approximation. `Forecast.revalue` is exact.

        Parameters
        ----------
        position
            The value held. It multiplies a portfolio's weights, so it is 1 if those are money. It
            is negative for a short position, whose risk is measured with ``tail="upper"``. A
            figure by series also takes amounts by name, and an omitted name holds nothing.
        units
            The units of the returns: "decimal" or "percent".
        log
            Whether the returns are log returns. An ES of log returns converts to slightly more
            than the expected loss of a long position, and slightly less than that of a short one.

        Raises
        ------
        InputError
            For a short position in the lower tail, where it gains. Also for a portfolio with short
            positions whose log returns are too volatile to be converted as a whole.

        Examples
        --------
        >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"A": [4, 3], "B": [3, 9]}))
        >>> var = pr.value_at_risk(forecast, weights={"A": -600_000, "B": -400_000})
        >>> round(var.amount(1, units="percent").value, -2)
        49500.0
        """
        if self.volatility is None:
            raise InputError(f"amount() is for figures that are returns, and {self.name} is not.")
        whole = unit_size(units, self.volatility)
        held = self._held(position)
        self._check_side(held)
        portfolio = self.provenance.portfolio or Portfolio()
        if portfolio.gross >= MONEY_WEIGHTS and np.abs(held).max() >= _LARGE_POSITION:
            doubt(
                "units",
                f"The position multiplies weights whose sizes add up to {portfolio.gross:,.10g}. "
                "If the weights are money, pass a position of 1.",
            )
        notes = self.notes
        if log:
            portfolio.check_convertible(float(held.min()), whole, self._size)
            notes += conversion_notes(self.kind, portfolio)

        def loss(figures: Floats) -> Floats:
            returns = figures / whole
            if not log:
                return -held * returns
            if self.kind != "parts":
                return -held * portfolio.change(returns)
            # Each part keeps its share of the total, so that the parts still add up.
            total = np.nansum(returns, axis=-1, keepdims=True)
            return -held * portfolio.change(total) * returns / np.where(total == 0, 1, total)

        subject = "each position" if held.ndim else f"{float(held):,.10g}"
        return replace(
            self,
            name=f"{self.name} as a loss on {subject}",
            value=_like(self.draws, loss(np.asarray(self.value))),
            draws=self.draws.copy(data=loss(self.draws.to_numpy())),
            notes=notes,
            rises_with_risk=True,
            volatility=None,
        )

    @property
    def _size(self) -> float:
        """The typical size of a tail's figure. A replayed return may be of any size."""
        if self.kind == "return":
            return np.inf
        value = np.asarray(self.value)
        return float(np.nanmedian(np.abs(value.sum(axis=-1) if self.kind == "parts" else value)))

    def _held(self, position: float | Mapping[str, float] | pd.Series) -> Floats:
        """Read a position as one number, or as one for each series."""
        amounts: Any = position
        shape: tuple[int, ...] = ()
        if isinstance(position, Mapping | pd.Series):
            if self.draws.dims[-1] != "series" or self.kind in ("parts", "difference"):
                raise InputError(
                    f"{self.name} takes one number as its position, not amounts by name. For a "
                    "portfolio, pass the amounts to the measure as weights, and a position of 1."
                )
            names = [str(name) for name in self.draws.indexes["series"]]
            given = {str(name): amount for name, amount in position.items()}
            if len(given) < len(position):
                raise InputError("position names a series twice.")
            for name in given:
                check_choice("series in position", name, names)
            amounts = [given.get(name, 0.0) for name in names]
            shape = (len(names),)
        held = np.asarray(amounts)
        if held.shape != shape or held.dtype.kind not in "iuf" or not np.isfinite(held).all():
            raise InputError(f"position must be a finite number, or one by name, not {position!r}.")
        return held.astype(float)

    def _check_side(self, held: Floats) -> None:
        """Refuse a short position in the lower tail, whose gain would pass for its risk."""
        if self.kind in ("return", "upper") or held.min() >= 0:
            return
        raise InputError(
            f"{self.name} is of the lower tail, where a short position gains. For its loss, give "
            'value_at_risk or expected_shortfall tail="upper". Or give the short position a '
            "negative weight, and pass a positive position."
        )

    def plot(self, ax: "Axes | None" = None, *, prob: float = 0.9, series: Any = None) -> "Axes":
        """Draw the posterior of one figure, intervals by name, or bands along the dates.

        `series` is the name, or the list of names, whose bands to draw.
        """
        from ...reporting.plots.results import plot_estimate

        return plot_estimate(self, ax, prob, series)

    def __float__(self) -> float:
        return float(self.value)

    def _headline(self) -> str:
        title = self.name + self.provenance.caption()
        if self.draws.ndim > 2:
            return f"{title}, with 90% credible intervals"
        lower, upper = (written(end) for end in self.interval())
        return f"{title}: {written(self.value)} (90% credible interval {lower} to {upper})"

    def __repr__(self) -> str:
        table = []
        if self.draws.ndim > 2:
            table = [self.to_frame().to_string(float_format=written, max_rows=60, min_rows=10)]
        return "\n".join([self._headline(), *table, *self.notes])

    def _repr_html_(self) -> str:
        table = ""
        if self.draws.ndim > 2:
            table = self.to_frame().to_html(float_format=written, max_rows=24)
        notes = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in self.notes)
        return f"<p><b>{html.escape(self._headline())}</b></p>{table}{notes}"


class Probability(Estimate):
    """The result of comparing estimates. Each draw is 1 or 0, and `value` is their mean."""

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate `value`. A posterior probability has no interval."""
        return super().to_frame(prob).drop(columns=["lower", "upper"])

    def __bool__(self) -> bool:
        raise InputError("Comparing estimates gives a probability, not a truth. Use its value.")

    def _headline(self) -> str:
        title = self.name + self.provenance.caption()
        return title if self.draws.ndim > 2 else f"{title}: {self.value:.3f}"


def written(number: float) -> str:
    """A figure to four digits, or a large one in whole units."""
    return f"{number:,.0f}" if 1000 <= abs(number) < 1e18 else f"{number:#.4g}"


def _quantiles(draws: Floats, shares: list[float]) -> Floats:
    """Give quantiles along the first axis, three times faster than NumPy on a long path."""
    columns = draws.reshape(len(draws), -1)
    found = [np.empty((len(shares), 0))]
    for first in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        block = np.array(columns[:, first : first + _COLUMNS_AT_ONCE].T, order="C")
        block.sort()
        found.append(np.quantile(block, shares, axis=1, overwrite_input=True))
    return np.hstack(found).reshape(len(shares), *draws.shape[1:])


def _like(draws: xr.DataArray, values: Any) -> Any:
    """Give values the labels of one draw, as a float, a Series or a DataFrame."""
    indexes = [draws.indexes[dim] for dim in draws.dims[2:]]
    if not indexes:
        return float(values)
    return (pd.Series if len(indexes) == 1 else pd.DataFrame)(np.asarray(values), *indexes)
