"""What the families of counts share."""

from collections.abc import Iterator

import numpy as np

from ..types import Array
from .distribution import Distribution, not_whole


class Counts(Distribution):
    discrete = True

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        yield y < 0, f"the {self.name} family takes counts, which are not negative"
        cure = "for a rate, pass the count and exposure="
        yield not_whole(y), f"the {self.name} family takes whole numbers; {cure}"

    def uninformative(self, y: Array, trials: Array) -> str:
        return "" if y.any() else "zero"

    def first_guess(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.25)

    def n_events(self, y: Array, trials: Array) -> float:
        return float(y.sum())

    def separation_direction(self, y: Array, trials: Array) -> Array:
        return -1.0 * (y == 0)


def poisson_draws(rng: np.random.Generator, rates: Array) -> Array:
    return rng.poisson(np.minimum(rates, 1e18)).astype(float)
