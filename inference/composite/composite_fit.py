"""What fits that are made of fits share."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, ClassVar, NoReturn

import pandas as pd

from ...data.errors import InputError
from ..draws.diagnostics import Diagnostics
from ..result import BaseFit, Fit
from ..with_pymc.pymc_models import ONE_STAGE, BuiltOnDemand

if TYPE_CHECKING:
    import pymc as pm


class CompositeFit(BaseFit):
    """A fit whose parts are ordinary fits. Each is judged alone, and reported under its name.

    A subclass gives its `parts`, and says how their forecasts combine. The parts are views of the
    whole fit's sample, so `update` advances them all.
    """

    part_kind: ClassVar[str]  # what a part is called in the index of a table

    @property
    @abstractmethod
    def parts(self) -> Mapping[str, Fit]:
        """The ordinary fit of each part, by name."""

    def _own_rows(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """The rows of a part's table of parameters that do not repeat another part's."""
        return table

    def _is_borrowed(self, name: str, subject: str) -> bool:
        """Whether a part takes the draws of one of its series from another part."""
        return False

    def _own_lines(self, name: str, lines: list[str]) -> list[str]:
        """A part's remarks, each after its name, without those that are another part's to make."""
        label = f"{name}: "
        own = [line for line in lines if not self._is_borrowed(name, line.partition(": ")[0])]
        return [label + line.removeprefix(label) for line in own]

    @cached_property
    def _verdicts(self) -> dict[str, Diagnostics]:
        verdicts = {}
        for name, fit in self.parts.items():
            found = fit.diagnostics
            verdicts[name] = replace(
                found,
                problems=self._own_lines(name, found.problems),
                notes=self._own_lines(name, found.notes),
                table=self._own_rows(name, found.table),
            )
        return verdicts

    def _by_part(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat(tables, names=[self.part_kind, "parameter"])

    def _diagnose(self) -> Diagnostics:
        verdicts = self._verdicts.values()
        return Diagnostics(
            [line for found in verdicts for line in found.problems],
            [line for found in verdicts for line in found.notes],
            self._by_part({name: found.table for name, found in self._verdicts.items()}),
            sum(found.divergences for found in verdicts),
            "; ".join(dict.fromkeys(found.sampler for found in verdicts if found.sampler)),
        )

    @property
    def unconverged(self) -> list[str]:
        """The parts whose chains fail their diagnostics."""
        return [name for name, found in self._verdicts.items() if not found.ok]

    def summary(self, prob: float = 0.9) -> pd.DataFrame:
        """Tabulate the parameters of each part. Those that parts share are listed once."""
        tables = {name: self._own_rows(name, fit.summary(prob)) for name, fit in self.parts.items()}
        return self._by_part(tables)

    @property
    def idata(self) -> NoReturn:
        """Refused, as only the parts have one."""
        raise InputError(
            f"The parts of this {type(self.model).__name__} fit have no posterior in common. Use "
            f"that of one {self.part_kind}, as fit.parts[{next(iter(self.parts))!r}].idata."
        )

    @cached_property
    def pymc_models(self) -> Mapping[str, "pm.Model"]:
        """The PyMC models that were sampled, by part, or as "part / stage" where it had several."""
        builders: dict[str, Callable[[], pm.Model]] = {}
        for name, fit in self.parts.items():
            for stage in fit.pymc_models:
                if not self._is_borrowed(name, stage):
                    key = name if stage in (ONE_STAGE, name) else f"{name} / {stage}"
                    builders[key] = partial(fit.pymc_models.__getitem__, stage)
        return BuiltOnDemand(builders)
