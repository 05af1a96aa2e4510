"""A user's family, with the derivatives of its log density taken by differences."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics, not_whole
from .family import Family, Given
from .links import Derivatives
from .parameters import Parameter

# Central differences over seven points, for the first three derivatives.
_OFFSETS = np.arange(-3.0, 4.0)
_STENCILS = np.array(
    [
        np.array([-1, 9, -45, 0, 45, -9, 1]) / 60,
        np.array([2, -27, 270, -490, 270, -27, 2]) / 180,
        np.array([1, -8, 13, 0, -13, 8, -1]) / 8,
    ]
)
_STEP = 0.02  # In standard deviations of a response, on the scale of η.
_PARAMETER_STEP = 1e-4  # As a share of the parameter.


class Differenced(Distribution):
    def __init__(self, family: Family) -> None:
        self.family, self.name, self.discrete = family, family.name, bool(family.discrete)
        # A user's own __init__ need not have called ours.
        self.links = [family.link.name] if hasattr(family, "link") else family.links
        self.parameters = [Parameter(name) for name in family.parameters]
        self.zero_parts = ("inflated", "hurdle") if self.discrete else ("hurdle",)
        super().__init__()

    def variance(self, given: Given) -> Array:
        return np.broadcast_to(self.family.variance(given), given.eta.shape)

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        return np.asarray(self.family.draw(rng, given), dtype=float)

    def cdf(self, y: Array, given: Given) -> Array:
        return self.family.cdf(y, given)

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return self.family.start(y, trials)

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield from self.family.invalid(y, trials)
        yield not_whole(y) & self.discrete, f"the {self.name} family takes whole numbers"
        ones = np.ones(len(y))
        with np.errstate(all="ignore"):
            given = self.given(self.link(y.mean() * ones), self.start(y, ones))
            impossible = ~np.isfinite(self.family.log_density(y, given))
        # If the mean itself is impossible, so is every density, and the smallest row is at fault.
        rows = y == y.min() if impossible.all() else impossible
        yield rows, f"the {self.name} family's log_density is not a finite number there"

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        precision = self.link.slope(given.eta) / np.sqrt(self.variance(given))
        step = _STEP / np.hypot(precision, 1 / self.link.reach)
        points = given._replace(eta=given.eta + np.multiply.outer(_OFFSETS, step))
        values = self.family.log_density(statistics[0], points)
        first, second, third = np.tensordot(_STENCILS, values - values[3], 1)
        return Derivatives(values[3], first / step, -second / step**2, -third / step**3)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        slopes = np.empty((3, len(given.parameters), *given.eta.shape))
        for place, step in enumerate(_PARAMETER_STEP * np.diag(given.parameters)):
            above, below = (
                self.derivatives(statistics, given._replace(parameters=moved))[:3]
                for moved in (given.parameters + step, given.parameters - step)
            )
            slopes[:, place] = np.subtract(above, below) / (2 * step[place])
        return ParameterSlopes(*slopes)
