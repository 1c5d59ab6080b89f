import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.initial_point import make_initial_point_fn
from pytensor.compile.mode import Mode


class Interpreted:
    """A PyMC model's log density, called as `Density` is, which spares compiling it."""

    def __init__(self, built):
        self.built, self.like = built, built.initial_point()
        self.centre = np.concatenate([x.ravel() for x in self.like.values()])
        self.size, self.unit = len(self.centre), np.ones(len(self.centre))
        logp = built.logp()
        self.value = self._function(logp)
        slopes = [slope.ravel() for slope in pt.grad(logp, built.value_vars)]
        self.both = self._function([logp, pt.concatenate(slopes)])

    def _function(self, outputs):
        # Rewriting the graph is slow, and makes sums of more terms than NumPy's ufuncs take.
        options = {"mode": Mode("py", "merge"), "on_unused_input": "ignore"}
        function = pytensor.function(self.built.value_vars, outputs, **options)
        ends = np.cumsum([x.size for x in self.like.values()])

        def at(x):
            parts = zip(self.like.values(), np.split(x, ends), strict=False)
            with np.errstate(all="ignore"):
                return function(*(part.reshape(like.shape) for like, part in parts))

        return at

    def __call__(self, x):
        return self.both(x)

    def constrain(self, x):
        values = self._function(self.built.replace_rvs_by_values(self.built.free_RVs))(x)
        return {rv.name: value for rv, value in zip(self.built.free_RVs, values, strict=True)}

    def unconstrain(self, values):
        overrides = {rv: values[rv.name] for rv in self.built.free_RVs}
        point = make_initial_point_fn(model=self.built, overrides=overrides)(0)
        return np.concatenate([x.ravel() for x in point.values()])


@pytest.fixture(scope="session")
def interpreted():
    return Interpreted
