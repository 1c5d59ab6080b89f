"""The generalised hyperbolic law, which is what a Laplace or NIG law becomes given some values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats, Integers
from ..errors.laws import Errors
from .elliptical import Elliptical
from .joint_mixture import JointMixture
from .location_scale import LocationScale
from .mixture import Mixture


@dataclass(frozen=True, eq=False)
class NormalsByNode(Sequence[Elliptical]):
    """``N(origin + w * drift, w * dispersion)`` for each w, by draw and node.

    Each is made when it is asked for, as their matrices together could fill the memory.
    """

    origin: Floats
    drift: Floats
    dispersion: Floats
    w: Floats

    def __len__(self) -> int:
        return self.w.shape[1]

    def __getitem__(self, node: Any) -> Any:
        w = self.w[:, node, None]
        matrix = w[..., None] * self.dispersion
        return Elliptical(self.origin + w * self.drift, matrix, Errors("normal"))


@dataclass(frozen=True, eq=False)
class Hyperbolic(JointMixture):
    """A mixture of a normal's mean and variance over W, by a quadrature rule."""

    components: NormalsByNode

    def take(self, draws: Integers) -> "Hyperbolic":
        normals = NormalsByNode(*(x[draws] for x in vars(self.components).values()))
        return Hyperbolic(self.weights[draws], normals)

    def select(self, series: list[int]) -> "Hyperbolic":
        own = self.components
        matrix = own.dispersion[:, series][:, :, series]
        normals = NormalsByNode(own.origin[:, series], own.drift[:, series], matrix, own.w)
        return replace(self, components=normals)

    def marginal(self, series: int) -> Mixture:
        return self.select([series]).portfolio(np.ones(1))

    def portfolio(self, weights: Floats) -> Mixture:
        own, normal = self.components, Errors("normal")
        origin, drift = own.origin @ weights, own.drift @ weights
        variance = own.dispersion @ weights @ weights
        laws = [LocationScale(origin + w * drift, np.sqrt(w * variance), normal) for w in own.w.T]
        return Mixture(self.weights, laws)

    def _moment(self, power: int) -> Floats:
        return (self.weights * self.components.w**power).sum(axis=1, keepdims=True)

    def mean(self) -> Floats:
        return self.components.origin + self._moment(1) * self.components.drift

    def covariance(self) -> Floats:
        own, mean = self.components, self._moment(1)[..., None]
        outer = own.drift[:, :, None] * own.drift[:, None, :]
        return mean * own.dispersion + (self._moment(2)[..., None] - mean**2) * outer

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        own, edges = self.components, np.cumsum(self.weights, axis=1)[:, None, :-1]
        nodes = (rng.random((self.size, count, 1)) > edges).sum(axis=-1)
        w = np.take_along_axis(own.w, nodes, axis=1)[..., None]
        noise = Elliptical(0 * own.origin, own.dispersion, Errors("normal")).sample(rng, count)
        return own.origin[:, None] + w * own.drift[:, None] + np.sqrt(w) * noise
