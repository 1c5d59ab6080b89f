"""The two measures of a book's loss, by the names that its functions take."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from ...data.validation import check_alpha, check_choice
from ...inference.figures.estimate import Estimate
from ...inference.forecasting.forecast import Forecast
from ...models.arrays import Floats
from ...models.predictive.base import Law
from ..tail import expected_shortfall, lower_quantile, lower_shortfall, value_at_risk

MeasureName: TypeAlias = Literal["es", "var"]


class Measure(NamedTuple):
    """The VaR or the ES, at a tail probability."""

    name: Literal["ES", "VaR"]
    alpha: float

    @classmethod
    def named(cls, measure: str, alpha: float | None) -> "Measure":
        """Check a user's choice. By default alpha is 0.025 for the ES, and 0.01 for the VaR."""
        check_choice("measure", str(measure).lower(), ("es", "var"))
        if measure.lower() == "es":
            return cls("ES", check_alpha(0.025 if alpha is None else alpha))
        return cls("VaR", check_alpha(0.01 if alpha is None else alpha))

    @property
    def title(self) -> str:
        """Its name in a figure's title."""
        return f"{100 * self.alpha:g}% {self.name}"

    def estimate(self, forecast: Forecast) -> Estimate:
        """The measure of a forecast."""
        function: Callable[[Forecast, float], Estimate]
        function = expected_shortfall if self.name == "ES" else value_at_risk
        return function(forecast, self.alpha)

    def of_law(self, law: Law) -> tuple[float, Floats]:
        """The measure of the predictive law, and that of each draw."""
        return (lower_shortfall if self.name == "ES" else lower_quantile)(law, self.alpha)
