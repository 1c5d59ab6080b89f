"""Stochastic volatility as a PyMC model: the parameters, the path "h", and the returns given it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from ...data.errors import InputError
from ..arrays import Floats
from ..errors.laws import Errors
from ..mean import kernels as arma
from ..observations import Observations
from ..ops import KernelOp
from ..pymc_model import add_coords, add_parameters, observed_variable, stacked_theta
from . import density as sv_density
from .mixture import MEAN_LOG_SQUARE, error_law, smallest_square

if TYPE_CHECKING:
    from .model import SV

_CANDIDATES = 500  # among which a t error is chosen, given the shock to h that it leans on


def _autoregress(innovations: Floats, phi: Floats) -> Floats:
    sv_density.autoregress(float(phi), innovations[None])
    return innovations


def _pull_autoregress(innovations: Floats, phi: Floats, bar: Floats) -> list[Any]:
    bar = _autoregress(bar[::-1].copy(), phi)[::-1]
    return [bar, bar[1:] @ _autoregress(innovations, phi)[:-1]]


class _Path(Transform):  # type: ignore[misc]
    """The stationary AR(1) path, moved by its standardised shocks. Theta is level, phi, sigma."""

    name, ndim_supp = "shocks", 1

    def __init__(self, days: int) -> None:
        self.days = days
        self._op = KernelOp("autoregress", (days,), _autoregress, _pull_autoregress)

    def _scales(self, theta: Any) -> Any:
        return theta[2] * pt.ones(self.days)[0].set((1 - theta[1] ** 2) ** -0.5)

    def shocks(self, h: Any, theta: Any) -> Any:
        x = h - theta[0]
        return pt.concatenate([x[:1], x[1:] - theta[1] * x[:-1]]) / self._scales(theta)

    def terms(self, h: Any, theta: Any) -> Any:
        return pm.logp(pm.Normal.dist(), self.shocks(h, theta)) - pt.log(self._scales(theta))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.shocks(value, inputs[1])

    def backward(self, value: Any, *inputs: Any) -> Any:
        return inputs[1][0] + self._op(value * self._scales(inputs[1]), inputs[1][1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.log(self._scales(inputs[1])).sum()

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        innovations = theta[2] * rng.standard_normal(self.days)
        innovations[0] /= np.sqrt(1 - theta[1] ** 2)
        return theta[0] + _autoregress(innovations, theta[1])


class _Parametric:
    """The returns under normal or t errors. `point` holds the model's theta, and then h."""

    def __init__(self, model: "SV", sample: Observations) -> None:
        self.model, self.sample = model, sample

    def _joint(self, point: Floats, returns: Floats) -> tuple[Floats, Floats]:
        sample, days = self.sample, self.sample.days
        if not np.array_equal(returns, sample.values[:, 0], equal_nan=True):
            frame = pd.DataFrame(returns, sample.returns.index, sample.names)
            sample = replace(sample, returns=frame)
        path, table = np.tile(point[-days:], (sv_density.PATH_ROWS, 1)), self.model.table(sample)
        terms, bar = np.empty(days), np.zeros(len(point) - days)
        sv_density.log_joint(point[:-days], table.cells, path, terms, bar)
        return np.where(np.isnan(terms), -np.inf, terms), np.append(bar, path[sv_density.H_BAR])

    def terms(self, point: Floats, returns: Floats) -> Floats:
        return self._joint(point, returns)[0]

    def gradient(self, point: Floats, returns: Floats, weights: Floats) -> list[Floats]:
        if np.ptp(weights) > 0:
            raise NotImplementedError("The gradient needs every day to have the same weight.")
        return [weights[0] * self._joint(point, returns)[1]]

    def draw(self, point: Floats, rng: np.random.Generator) -> Floats:
        model, days = self.model, self.sample.days
        theta, h = point[:-days], point[-days:]
        values = model.layout(self.sample).unpack(theta)
        errors = Errors(model.errors, values)
        z = errors.sample(rng, (days,))
        if model.leverage:
            x, rho = h - values["level"], values["rho"]
            eta, spread = (x[1:] - values["phi"] * x[:-1]) / values["sigma"], np.sqrt(1 - rho**2)
            if model.errors == "normal":
                z[:-1] = rho * eta + spread * z[:-1]
            else:
                offers = errors.sample(rng, (days - 1, _CANDIDATES))
                merit = (
                    rng.gumbel(size=offers.shape)
                    - ((eta[:, None] - rho * offers) / spread) ** 2 / 2
                )
                z[:-1] = offers[np.arange(days - 1), merit.argmax(axis=1)]
        returns = (np.exp(h / 2) * z)[None]
        arma.simulate(theta, model.orders, self.sample.regressors, np.empty((3, days)), 0, returns)
        return returns[0]


class _Mixed:
    """The returns under mixture errors. `point` holds W, sigma_z2, the weights, atoms and h."""

    def __init__(self, model: "SV", sample: Observations) -> None:
        self.kappa, self.size, self.offset = model.kappa, model.truncation, model.offset_for(sample)
        self.least = smallest_square(sample, model.offset)

    def _parts(self, point: Any) -> tuple[Any, ...]:
        size = self.size
        return (
            point[0],
            point[1],
            point[2 : 2 + size],
            point[2 + size : 2 + 2 * size],
            point[2 + 2 * size :],
        )

    def logp(self, returns: Any, point: Any, _: Any) -> Any:
        """The density of log(r² + c), and for a return other than zero its Jacobian too."""
        share, spread, weights, atoms, h = self._parts(point)
        size = pt.switch(pt.isnan(returns), 0.0, pt.abs(returns))
        y = pt.log(size**2 + self.offset)
        each = pm.logp(pm.Normal.dist(atoms, pt.sqrt(self.kappa * spread)), (y - h)[:, None])
        zero = pt.log(share) + pm.logp(pm.Normal.dist(np.log(self.offset)), y - h)
        each = pt.concatenate([each + pt.log(weights) + pt.log1p(-share), zero[:, None]], axis=1)
        jacobian = pt.switch(size > 0, pt.log(size + pt.eq(size, 0)) - y, 0.0)
        terms = pt.switch(
            size**2 < self.least, pt.log(share), pt.logsumexp(each, axis=1) + jacobian
        )
        return pt.switch(pt.isnan(returns), 0.0, terms)

    def draw(self, point: Floats, rng: np.random.Generator) -> Floats:
        *parts, h = self._parts(point)
        draws = {
            k: v[None] for k, v in zip(("W", "sigma_z2", "weights", "atoms"), parts, strict=True)
        }
        y = h + error_law(draws, self.kappa, self.offset).sample(rng, len(h))[:, 0]
        return rng.choice([-1.0, 1.0], len(h)) * np.sqrt(np.maximum(np.exp(y) - self.offset, 0))


def observe(model: "SV", name: str, sample: Observations, params: Mapping[str, Any]) -> Any:
    """Add the path and the returns to the PyMC model in context."""
    layout, days, path = model.layout(sample), sample.days, _Path(sample.days)
    if params.keys() != layout.variables.keys():
        raise InputError(f"params must name {list(layout.variables)}, not {list(params)}.")
    add_coords({"date": sample.returns.index})
    dynamics = pt.stack([params.get("level", 0.0), params["phi"], params["sigma"]]).astype(
        "float64"
    )
    h = observed_variable(
        "h",
        dynamics,
        (days,),
        path.draw,
        logp=lambda value, theta, _: path.terms(value, theta).sum(),
        support_point=lambda rv, size, theta, *_: pt.full(days, theta[0]),
        default_transform=path,
        dims="date",
        class_name="AR1",
    )
    # As a constant, so that PyMC does not take the gaps for values to impute.
    options = {"observed": pt.constant(sample.values[:, 0]), "dims": "date", "class_name": "SV"}
    if model.errors == "dpm":
        add_coords({"cluster": range(model.truncation)})
        mixed, between = _Mixed(model, sample), pt.sqrt((1 - model.kappa) * params["sigma_z2"])
        weights = pm.StickBreakingWeights("weights", params["M"], mixed.size - 1, dims="cluster")
        atoms = pm.Normal("atoms", params["mu0"], between, dims="cluster")
        pm.Deterministic("level", weights @ atoms - MEAN_LOG_SQUARE)
        point = pt.concatenate([pt.stack([params["W"], params["sigma_z2"]]), weights, atoms, h])
        return observed_variable(name, point, (days,), mixed.draw, logp=mixed.logp, **options)

    source, at = _Parametric(model, sample), int(layout.slots(["level"])[0])
    op = KernelOp("log_joint", (days,), source.terms, source.gradient, both=False)

    def logp(returns: Any, point: Any, _: Any) -> Any:
        # The kernel's terms hold the density of the path too, which "h" has already brought.
        own = path.terms(point[-days:], point[at : at + 3])
        return op(point, returns) - pt.concatenate([own[1:], [0.0]])[0].inc(own[0])

    point = pt.concatenate([stacked_theta(layout, params), h])
    return observed_variable(name, point, (days,), source.draw, logp=logp, **options)


def build(model: "SV", sample: Observations) -> pm.Model:
    """Make the PyMC model."""
    with pm.Model(model=None) as pymc_model:
        observe(model, "returns", sample, add_parameters(model, sample))
    return pymc_model
