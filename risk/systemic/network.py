"""CoVaR in its other two directions: from the system to each firm, and from firm to firm."""

from dataclasses import dataclass
from itertools import permutations
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ...data.errors import InputError
from ...data.spreadsheet import write_csv
from ...data.validation import check_alpha, check_choice
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Distress, JointLaw
from ...models.predictive.paths import counting_tails
from ...models.work import Work, counted
from ..institutions import MOVING, Institutions, NothingToMeasure, left_out
from ..noise import simulation_notes
from ..tail import check_forecast
from .covar import check_width, group_covar, width_words

MOST_NODES = 100


def _checked(alpha: float, distress: Distress, of: str) -> tuple[float, str]:
    alpha = check_alpha(alpha)
    check_choice("distress", distress, ("at", "below"))
    check_choice("of", of, ("delta", "level"))
    return alpha, f"{100 * alpha:g}% {'Δ' if of == 'delta' else ''}CoVaR"


def exposure_covar(
    forecast: Forecast,
    system: Any,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    of: str = "delta",
    institutions: Any = None,
    draws: int | None = None,
    normal_width: float = 1.0,
) -> Estimate:
    """Each institution's CoVaR, given that the system is in distress.

    `of` is "delta" for ΔCoVaR, or "level" for CoVaR itself. The other arguments and the result are
    as for `delta_covar`. The institution with the most negative figure is the most exposed.

    Examples
    --------
    >>> forecast = pr.Forecast.elliptical(pd.DataFrame({"market": [4, 3], "bank": [3, 9]}))
    >>> pr.exposure_covar(forecast, system="market").value.round(2).to_dict()
    {'bank': -2.47}
    """
    firms = Institutions.of("Exposure CoVaR", forecast, system, institutions, draws)
    alpha, name = _checked(alpha, distress, of)
    width = check_width(normal_width, distress, of == "delta")
    pairs = [(firms.system, member) for member in firms.members]
    for reason in firms.law.obstacles(pairs, alpha).values():
        raise InputError(reason)

    def figures(law: JointLaw) -> Floats:
        group = [(firms.system,)]
        delta = of == "delta"
        members = counted(firms.members)
        columns = [group_covar(law, m, group, alpha, distress, delta, width) for m in members]
        return np.hstack(columns)

    given = f"given {firms.system_name} {distress} its VaR{width_words(width)}"
    return firms.measure(f"{name} of each institution, {given}", figures)


@dataclass(frozen=True, eq=False, repr=False)
class Network(Estimate):
    """An `Estimate` by source and target: the target's figure, given the source in distress.

    Examples
    --------
    >>> cov = pd.DataFrame({"A": [4, 3, 1], "B": [3, 9, 2], "C": [1, 2, 4]})
    >>> pr.covar_network(pr.Forecast.elliptical(cov)).sent().value.round(2).to_dict()
    {'A': -3.29, 'B': -2.74, 'C': -2.47}
    """

    def to_frame(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate like any `Estimate`, without the pairs that have no figure."""
        return super().to_frame(prob).dropna(subset="value")

    def edges(self, prob: float = 0.9) -> pd.DataFrame:
        """List the edges, the most negative first.

        The columns are `source`, `target`, `value`, `lower`, `upper`, and the `probability` that
        the figure is negative.
        """
        negative = (self.draws < 0).mean(["chain", "draw"]).to_series()
        table = self.to_frame(prob).assign(probability=negative)
        return table.sort_values("value", kind="stable").reset_index()

    def to_csv(self, path: str | PathLike[str], prob: float = 0.9) -> None:
        """Write `edges`, atomically. A name that looks like a formula gets a leading '."""
        write_csv(self.edges(prob), path, index=False)

    def _total(self, over: str, what: str) -> Estimate:
        sums = self.draws.sum(over, min_count=1).to_numpy()
        flat = sums.reshape(-1, sums.shape[-1])
        labels = {"series": self.value.index}
        return Estimate.from_draws(what, flat, self.provenance, labels, notes=self.notes)

    def sent(self) -> Estimate:
        """The sum of the edges from each institution."""
        return self._total("target", "Risk sent to the other institutions")

    def received(self) -> Estimate:
        """The sum of the edges to each institution."""
        return self._total("source", "Risk received from the other institutions")


def covar_network(
    forecast: Forecast,
    alpha: float = 0.05,
    distress: Distress = "at",
    *,
    of: str = "delta",
    institutions: Any = None,
    draws: int = 1000,
    normal_width: float = 1.0,
) -> Network:
    """Each institution's CoVaR, given that each other one is in distress.

    The result's `value` has a row for each source and a column for each target.

    Parameters
    ----------
    forecast, alpha, distress, of, normal_width
        As for `exposure_covar`.
    institutions
        Their names, 100 at most; by default, every series. One that has failed or is not yet
        listed has no edges, and a line in `notes`.
    draws
        How many posterior draws to use, at most.

    Examples
    --------
    >>> cov = pd.DataFrame({"A": [4, 3, 1], "B": [3, 9, 2], "C": [1, 2, 4]})
    >>> pr.covar_network(pr.Forecast.elliptical(cov)).value.loc["A"].round(2).to_dict()
    {'A': nan, 'B': -2.47, 'C': -0.82}
    """
    check_forecast(forecast)
    moving = forecast.moving()
    law = moving.thin(draws).joint_law("A network")
    alpha, name = _checked(alpha, distress, of)
    width = check_width(normal_width, distress, of == "delta")
    if institutions is None:
        institutions = [name for i, name in enumerate(forecast.names) if i not in law.composites]
    elif isinstance(institutions, set | frozenset):  # whose order differs between runs
        institutions = sorted(institutions, key=forecast.position)
    nodes = [forecast.position(name) for name in np.ravel(institutions)]
    names = [forecast.names[node] for node in nodes]
    if not 2 <= len(set(nodes)) == len(nodes) <= MOST_NODES:
        raise InputError(f"A network takes 2 to {MOST_NODES} institutions, each once, not {names}.")
    notes = [left_out(name, forecast.absent[name]) for name in names if name in forecast.absent]
    if moving is not forecast:
        notes.append(MOVING)
    trading = [node for node in nodes if forecast.names[node] not in forecast.absent]
    if len(trading) < 2:
        raise NothingToMeasure(f"Fewer than two institutions are trading. {' '.join(notes)}")

    unfit = law.obstacles(list(permutations(trading, 2)), alpha)
    table = np.full((law.size, len(nodes), len(nodes)), np.nan)
    with Work("The CoVaR network"), counting_tails() as tails:
        for target in counted(trading):
            if sources := [s for s in trading if s != target and (s, target) not in unfit]:
                groups = [(source,) for source in sources]
                figures = group_covar(law, target, groups, alpha, distress, of == "delta", width)
                table[:, [nodes.index(source) for source in sources], nodes.index(target)] = figures
    notes += simulation_notes(forecast, tails, table.mean(axis=0), table)
    estimate = Estimate.from_draws(
        f"{name} of each target, given the source {distress} its VaR{width_words(width)}",
        table,
        forecast.provenance,
        {"source": names, "target": names},
        notes=(*notes, *unfit.values()),
    )
    return Network(**vars(estimate))
