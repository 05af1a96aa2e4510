"""What the families of counts share."""

from collections.abc import Iterator

import numpy as np

from ..compiled import log_rising
from ..types import Array
from .distribution import Distribution, not_whole

POISSON_LIMIT = "The counts vary no more than Poisson ones, so the fit is the Poisson's."
OVERDISPERSED = "The counts are overdispersed: they vary more than the family allows"


class Counts(Distribution):
    discrete, support, zero_parts = True, "counts", ("inflated", "hurdle")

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


def rising_terms(m: Array, counts: Array, step: float) -> Array:
    """`log_rising` for arrays of any shape."""
    counts = np.broadcast_to(counts, m.shape).flatten()
    return log_rising(m.flatten(), counts, max(float(step), 1e-100)).reshape(7, *m.shape)
