"""Each firm joined to the system alone, so that the work grows in proportion to the firms."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import pandas as pd

from ..data.errors import InputError
from ..data.measures import as_measures, usable_measures
from ..data.validation import as_returns, as_table, check_choice
from .joint import JointModel
from .observations import Inputs, Observations

_BY_SERIES = ("own_zeros", "stale_from", "thin", "spanning")  # fields of `Trading`


@dataclass(frozen=True)
class Pairwise:
    """A joint model of the system and one firm, fitted for every firm.

    The system's margin is sampled once, under its own tails, and every pair has the same draws of
    it. Each firm's margin and its dependence on the system follow, as in a fit of two stages. How
    two firms move together is not modelled, so what needs their joint law is refused.

    Parameters
    ----------
    model
        The model of a pair, such as ``DCC(GJR())`` or a `Copula`. Its margins are one model for
        all series, or a dict by name.
    system
        The name of the column that stands for the system. Every other column is a firm.

    References
    ----------
    Brownlees and Engle (2017). SRISK: a conditional capital shortfall measure of systemic risk.
    Review of Financial Studies.

    Examples
    --------
    >>> pr.Pairwise(pr.DCC(pr.GJR()), system="SP500").pair("JPM") == pr.DCC(pr.GJR())
    True
    """

    model: JointModel
    system: str

    joint: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.model, JointModel):
            raise InputError(
                f"Pairwise takes the joint model of a pair, such as DCC(GJR()), not {self.model!r}."
            )
        if self.model.models_lags:
            raise InputError(
                "Pairwise cannot have lagged_means, since it fits the system without the firms. "
                "Fit the joint model itself, or use weekly returns."
            )
        if isinstance(self._margins, tuple):
            raise InputError(
                "Under Pairwise, give one margin for all series or a dict by name, and not a list."
            )
        if not isinstance(self.system, str | int):
            raise InputError(f"system must be the name of a column, not {self.system!r}.")
        object.__setattr__(self, "system", str(self.system))

    @property
    def _margins(self) -> Any:
        return vars(self.model)["margins"]

    def pair(self, firm: str) -> JointModel:
        """The model of the system and this firm."""
        if not isinstance(self._margins, Mapping):
            return self.model
        changes: Any = {"margins": {name: self._margins[name] for name in (self.system, firm)}}
        return replace(self.model, **changes)

    def check_variance_exog(self, regressors: pd.DataFrame) -> None:
        """Refuse regressors in the variance that a margin cannot take."""
        self.model.check_variance_exog(regressors)

    @property
    def uses_realized(self) -> bool:
        """Whether any margin reads a realised measure."""
        return self.model.uses_realized

    def pair_sample(self, sample: Observations, firm: str) -> Observations:
        """The system and then this firm, on all the dates."""
        return of_columns(sample, [self.system, firm])

    def checked_firms(self, inputs: Inputs) -> tuple[Observations, list[str], dict[str, str]]:
        """The series that can be modelled, every firm's name, and why any other firm cannot be.

        The dates run from the system's first return to its last, so that no firm's figures
        depend on which others there are.
        """
        table = as_table(inputs.returns)
        rules = inputs.rules
        check_choice("system", self.system, list(table))
        if not (firms := [name for name in table if name != self.system]):
            raise InputError(f"Pairwise needs a firm beside the system {self.system!r}.")
        own = dict(zip(table, self.model.own_zeros(list(table)), strict=True))
        alone = Observations.of(replace(inputs, returns=table[[self.system]], realized=None))
        alone = alone.treated(rules, [own[self.system]]).without_stale_end()
        self.model.check_variance_exog(alone.variance_exog)
        measures = as_measures(inputs.realized, table).loc[alone.returns.index]
        table = table.loc[alone.returns.index]
        realized = usable_measures(measures, table)
        refused = {}

        def sample_of(names: list[str]) -> Observations:
            plain = replace(alone, returns=table[names], trading=None, realized=realized)
            return plain.treated(rules, [own[name] for name in names])

        for firm in firms:
            try:
                as_returns(table[[self.system, firm]])
                self.pair(firm).check(sample_of([self.system, firm]))
            except InputError as error:
                refused[firm] = str(error)
        check_any_left(firms, refused)
        sample = sample_of([name for name in table if name not in refused])
        first = next(firm for firm in firms if firm not in refused)
        self.pair(first).check_priors(self.pair_sample(sample, first))
        assert sample.trading is not None
        assert alone.trading is not None
        return sample.under(replace(sample.trading, trimmed=alone.trading.trimmed)), firms, refused


def check_any_left(firms: list[str], failures: Mapping[str, str]) -> None:
    """Refuse to go on where every firm has failed."""
    if len(failures) == len(firms):
        raise InputError(f"No firm can be fitted. {firms[0]!r}: {failures[firms[0]]}")


def of_columns(sample: Observations, names: list[str]) -> Observations:
    """Some series of a sample, with their halts and zeros treated as before."""
    trading = sample.trading
    positions = sample.returns.columns.get_indexer(names)
    assert trading is not None
    own: Any = {key: [getattr(trading, key)[i] for i in positions] for key in _BY_SERIES}
    return sample.under(replace(trading, given=trading.given[names], **own))
