"""Posterior predictive checks: what a model misses in the returns that it has seen.

Under a draw's parameters, the probability transforms of a replicated sample are independent and
uniform, whatever the model. So their normal scores are replicated without running the model.
"""

import html
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ...data.guards import Claim, doubt, trusted
from ...data.suspects import describe_suspects, find_suspects
from ...models.arrays import Floats
from ...models.base import Model
from ...models.clocks import first_bar_remarks, lag_remarks
from ...models.observations import Observations
from ...models.predictive.base import JointLaw, Law
from ...models.work import Work, counted
from ..figures.estimate import Provenance
from .residuals import residuals_of
from .statistics import STATISTICS, all_statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALARM = 0.02  # so that the six checks of a series raise a false alarm 12% of the time at most
_REPLICATES = 2000
_AT_ONCE = 50
_EDGE = 1e-15  # nearer to 1, a transform has no digits left


@dataclass(frozen=True, eq=False, repr=False)
class Checks:
    """What a model misses, and what to try next. `Fit.checks` makes it.

    Attributes
    ----------
    table
        A row for each check, and under a joint model for each series and check. `observed` is
        the statistic's posterior mean, and `lower` to `upper` holds it in 90% of replicated
        samples. Then come the posterior predictive `pvalue`, whether it raises an `alarm`, and
        the `finding` and the `advice` in words.
    provenance
        The fit's problems.
    notes
        What is amiss in the returns themselves: prices that look wrong, a series that follows
        another's previous period, or a first bar of the day that is wider than the rest.

    Examples
    --------
    >>> returns = pr.load_dataset("markets")["SP500"]["2015":]
    >>> fit = pr.fix(pr.GARCH(1, 0, "normal", "zero"), returns, {"omega": 7e-5, "alpha": 0.1})
    >>> fit.checks().table.loc["ARCH", ["finding", "advice"]].tolist()
    ['Large moves cluster in a way that the variance misses.', 'Try q=1.']
    """

    table: pd.DataFrame
    provenance: Provenance
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether no check raises an alarm, and there are no `notes`."""
        return not (self.table["alarm"].any() or self.notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each statistic against its range in replicated samples."""
        from ...reporting.plots.checks import plot_checks

        return plot_checks(self, ax)

    def _headline(self) -> str:
        alarms = self.table["alarm"].sum()
        verdict = f"{alarms} of {len(self.table)} fail" if alarms else "none fails"
        if self.notes:
            verdict += ", and the returns are in doubt"
        return f"Model checks{self.provenance.caption()}: {verdict}"

    def __repr__(self) -> str:
        shown = self.table.drop(columns=["finding", "advice"])
        lines = [self._headline(), shown.to_string(float_format="{:.3g}".format)]
        for label, row in self.table[self.table["alarm"]].iterrows():
            name = ", ".join(label) if isinstance(label, tuple) else label
            lines.append(f"{name}: {row['finding']} {row['advice']}")
        return "\n".join([*lines, *self.notes])

    def _repr_html_(self) -> str:
        table = self.table.to_html(float_format="{:.3g}".format)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p><b>{html.escape(self._headline())}</b></p>{table}{notes}"


def run_checks(
    model: Model,
    laws: Iterator[Law | JointLaw],
    sample: Observations,
    seed: int,
    provenance: Provenance,
) -> Checks:
    """Compare each statistic of each series, under each draw, with its replicates."""
    standardised, transforms = residuals_of(model, laws, sample, seed)
    if model.hidden:  # each draw's law is given a hidden state, so only their mixture predicts
        transforms = transforms.mean(axis=0, keepdims=True)
    with Work("Checking each series"):
        table = _table(model, sample, transforms, seed)
    notes = _doubts(sample, standardised)
    return Checks(table if model.joint else table.droplevel("series"), provenance, notes)


def _table(model: Model, sample: Observations, transforms: Floats, seed: int) -> pd.DataFrame:
    """A row for each series and check, from the transforms by draw, day and series."""
    from .advice import advice  # which loads every family of models

    rows = {}
    replicates: dict[bytes, Floats] = {}
    for i, name in enumerate(counted(sample.names)):
        gaps = sample.traded[name].isna().to_numpy()
        if gaps.tobytes() not in replicates:
            replicates[gaps.tobytes()] = _replicated(gaps, seed)
        observed = all_statistics(ndtri(np.clip(transforms[..., i], _EDGE, 1 - _EDGE)))
        for check, *values in zip(STATISTICS, observed, replicates[gaps.tobytes()], strict=True):
            row = _judged(check, *values)
            row["advice"] = advice(check, model, sample, i) if row["alarm"] else ""
            rows[name, check] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["series", "check"])


def _doubts(sample: Observations, residuals: Floats) -> tuple[str, ...]:
    """Warn of suspect prices, and of clocks that the model has not allowed for, unless trusted."""
    table = pd.DataFrame(residuals, sample.returns.index, sample.names)
    suspects = find_suspects(sample.traded)
    remarks: dict[Claim, list[str]] = {
        "prices": [describe_suspects(suspects)] if suspects else [],
        "clocks": lag_remarks(table) + first_bar_remarks(table),
    }
    notes = []
    for claim, own in remarks.items():
        for remark in [] if trusted(claim) else own:
            doubt(claim, remark)
            notes.append(remark)
    return tuple(notes)


def _replicated(gaps: Any, seed: int) -> Floats:
    """Each statistic, sorted, in samples with these gaps from a model that is right."""
    rng = np.random.default_rng([seed, 1])
    batches = (rng.standard_normal((_AT_ONCE, len(gaps))) for _ in range(_REPLICATES // _AT_ONCE))
    return np.sort(np.hstack([all_statistics(np.where(gaps, np.nan, x)) for x in batches]))


def _judged(check: str, observed: Floats, replicated: Floats) -> dict[str, Any]:
    statistic = STATISTICS[check]
    total = len(replicated) + 1
    # The sample counts among its replicates, so that a p-value is never zero.
    above = (total - np.searchsorted(replicated, observed, "left").mean()) / total
    below = (1 + np.searchsorted(replicated, observed, "right").mean()) / total
    pvalue = min(1.0, 2 * min(above, below)) if statistic.low else above
    finding = statistic.high if above <= below else statistic.low
    lower, upper = np.quantile(replicated, [0.05, 0.95])
    return {
        "observed": observed.mean(),
        "lower": lower,
        "upper": upper,
        "pvalue": pvalue,
        "alarm": pvalue < ALARM,
        "finding": finding if pvalue < ALARM else "In line with the model.",
    }
