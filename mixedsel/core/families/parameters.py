"""A family's parameters beyond its mean, each with a coordinate in which it has no bound."""

from dataclasses import dataclass
from math import exp, inf, log, nan, sqrt
from typing import ClassVar


@dataclass(frozen=True)
class Parameter:
    """A positive number, whose coordinate is its logarithm.

    Results state it as the value to this `power`, under its `name`. Summaries add the `meaning`.
    """

    name: str
    meaning: str = ""
    power: float = 1.0
    size: ClassVar[float] = 1.0  # How many units of the linear predictor one of it is worth.
    limit_note: str = ""  # What the summary says if the estimate is 0.

    def value(self, coordinate: float) -> float:
        return exp(min(max(coordinate, -300.0), 300.0))

    def coordinate(self, value: float) -> float:
        return log(value)

    def slope(self, coordinate: float) -> float:
        """The derivative of the value in the coordinate."""
        return self.value(coordinate)

    def allows(self, value: float) -> bool:
        return 0 < value < inf

    def settled(self, value: float) -> float:
        """The value as an estimate, which may lie on a bound."""
        return value

    def stated(self, value: float) -> float:
        return value**self.power if value or self.power > 0 else inf

    def interval(self, value: float, margin: float) -> tuple[float, float]:
        """The Wald interval on the log scale, as results state it; `margin` is the value's."""
        if not value:
            return (0.0, nan) if self.power > 0 else (nan, inf)
        ratio = exp(min(abs(self.power) * margin / value, 500.0))
        return self.stated(value) / ratio, self.stated(value) * ratio

    def away_from_limit(self, value: float, error: float) -> float:
        """A value from which another model's fit can start, given the standard error."""
        return value

    def beside_effects(self, value: float, variance: float) -> float:
        """A start for a fit whose random effects start with this variance."""
        return value

    def least_curvature(self, coordinate: float, gradient: float, information: float) -> float:
        """What a guess at the Hessian needs beyond the `information` on the value."""
        return abs(gradient)


@dataclass(frozen=True)
class Vanishing(Parameter):
    """One whose value 0 gives a simpler family.

    Its coordinate is its square root, in which that limit is an ordinary stationary point.
    """

    size: ClassVar[float] = 4.0
    _LEAST: ClassVar[float] = 1e-100

    def value(self, coordinate: float) -> float:
        return max(coordinate**2, self._LEAST)

    def coordinate(self, value: float) -> float:
        return sqrt(value)

    def slope(self, coordinate: float) -> float:
        return 2 * coordinate

    def allows(self, value: float) -> bool:
        return 0 <= value < inf

    def settled(self, value: float) -> float:
        return value if value > self._LEAST else 0.0

    def away_from_limit(self, value: float, error: float) -> float:
        return max(value, min(error, 0.25))

    def beside_effects(self, value: float, variance: float) -> float:
        return value / max(variance, 1.0) ** 2

    def least_curvature(self, coordinate: float, gradient: float, information: float) -> float:
        return abs(gradient) / max(abs(coordinate), 1e-50) + 0.1 * sqrt(information)


@dataclass(frozen=True)
class Coefficient(Parameter):
    """A coefficient of a logit, which is its own coordinate."""

    def value(self, coordinate: float) -> float:
        return coordinate

    def coordinate(self, value: float) -> float:
        return value

    def slope(self, coordinate: float) -> float:
        return 1.0

    def allows(self, value: float) -> bool:
        return abs(value) < inf

    def interval(self, value: float, margin: float) -> tuple[float, float]:
        return value - margin, value + margin

    def away_from_limit(self, value: float, error: float) -> float:
        return min(max(value, -3.0), 3.0)

    def least_curvature(self, coordinate: float, gradient: float, information: float) -> float:
        return abs(gradient) + 1e-8
