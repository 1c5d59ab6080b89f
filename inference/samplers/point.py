"""What stands in for a sampler where a method has a point estimate alone."""

from ...models.baselines import PointModel
from ...models.observations import Observations
from ..draws.posterior import Posterior, Settings, dataset


def run(model: PointModel, sample: Observations, settings: Settings) -> Posterior:
    """Give the estimate as the only draw."""
    dims = ("series",) if model.joint else ()
    arrays = {
        name: (dims, values[None, None] if model.joint else values[None])
        for name, values in model.estimate(sample).items()
    }
    draws = dataset(arrays, {"series": sample.names})
    draws.attrs["sampler"] = "point"
    return Posterior(draws)
