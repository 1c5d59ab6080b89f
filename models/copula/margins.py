"""Between a margin's returns and its normal scores, for any model of one series."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from ..arrays import Draws, Floats, Integers
from ..base import Model
from ..errors.laws import ERROR_LAWS, Errors
from ..garch.base import VarianceModel
from ..observations import Observations
from ..parameters import given
from ..predictive.base import Law, thinned
from ..predictive.location_scale import LocationScale
from .scores import mapped, score, tabulate

_POOLED_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Margin:
    """A model with its draws and its series. The GARCH family takes a compiled short cut."""

    model: Model
    draws: Draws
    column: Observations

    @property
    def size(self) -> int:
        """The number of draws."""
        return len(next(iter(self.draws.values())))

    @property
    def pooled(self) -> bool:
        """Whether each draw's law is given a hidden state, so that only their mixture predicts."""
        return "h_last" in self.draws

    def take(self, draws: Integers | slice) -> "Margin":
        """The margin under some of the draws."""
        return Margin(self.model, {k: v[draws] for k, v in self.draws.items()}, self.column)

    def scores(self) -> Floats:
        """The score of each return given those before, by draw and day; NaN at a gap."""
        if isinstance(self.model, VarianceModel):
            return self._compiled_scores(self.model)
        if not self.pooled:
            return self._predicted_scores()
        each = self.take(thinned(self.size, _POOLED_DRAWS))._predicted_scores()
        side = np.where(each[0] > 0, -1, 1)  # so that it is the nearer tail that is averaged
        mixed = side * ndtri_exp(logsumexp(log_ndtr(side * each), axis=0) - np.log(len(each)))
        return np.broadcast_to(mixed, (self.size, len(mixed)))

    def _predicted_scores(self) -> Floats:
        # Seeded by the name: the same in every call, and independent between series.
        rng = np.random.default_rng(zlib.crc32(self.column.names[0].encode()))
        laws = cast(Iterator[Law], self.model.predict(self.draws, self.column, 0))
        days = zip(self.column.values[:, 0], laws, strict=False)
        return np.column_stack([score(law, x, rng.random()) for x, law in days])

    def _compiled_scores(self, model: VarianceModel) -> Floats:
        location, scale = model.moments(self.draws, self.column)
        z = (self.column.values[:, 0] - location[:, :-1]) / scale[:, :-1]
        return ERROR_LAWS[model.errors].define(given(self.draws)).scores(z.T).T

    def driver(self, start: int) -> Callable[[int, Floats, np.random.Generator], Floats]:
        """What turns one draw's scores, by path and day from `start`, into returns."""
        if not isinstance(self.model, VarianceModel):
            simulate = self.model.simulator(self.draws, self.column, start)
            return lambda draw, z, rng: simulate(draw, len(z), z.shape[1], rng, ndtr(z))[:, :, 0]
        # The exact quantile of an error would cost many times all the rest.
        drive = self.model.driver(self.draws, self.column, start)
        errors = self.model.errors
        law = LocationScale(np.zeros(self.size), np.ones(self.size), Errors(errors, self.draws))
        scores, quantiles = tabulate(law)
        return lambda draw, z, _: drive(draw, mapped(scores[draw], quantiles[draw], z))
