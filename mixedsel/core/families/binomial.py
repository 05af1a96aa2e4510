"""Successes out of a number of trials, which by default is 1."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, Statistics, not_whole
from .family import Given
from .links import Derivatives, ProbabilityLink

# Random effects with so many times the link's own latent variance separate the responses.
_SEPARATING = 50.0


class Binomial(Distribution):
    name, links = "binomial", ("logit", "probit", "cloglog")
    spellings, support, zero_parts = ("bernoulli",), "successes", ("inflated", "hurdle")
    remedies: Sequence[str] = ("beta_binomial",)
    discrete, takes_trials, mean_label = True, True, "Probability of {}"
    link: ProbabilityLink

    def __init__(self, link: str | None = None) -> None:
        super().__init__(link)
        self.largest_variance = _SEPARATING * self.link.variance

    def invalid(self, y: Array, trials: Array | None) -> Iterator[tuple[Array, str]]:
        if trials is None:
            cure = "for counts or shares of successes, pass trials= or write cbind(yes, no)"
            yield (y != 0) & (y != 1), f"a binomial response is 0 or 1; {cure}"
            return
        yield y < 0, f"the {self.name} family takes counts, which are not negative"
        yield not_whole(y), f"the {self.name} family takes whole numbers, or proportions up to 1"
        yield not_whole(trials), "its trials there are no whole number"
        yield np.round(y) > np.round(trials), "it cannot exceed its trials"

    def uninformative(self, y: Array, trials: Array) -> str:
        return "a success" if np.array_equal(y, trials) else "" if y.any() else "zero"

    def statistics(self, y: Array, trials: Array) -> Statistics:
        return y, trials - y, trials

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        return self.link.binomial(given.eta, *statistics)

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array | float]:
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1), 0.0

    def variance(self, given: Given) -> Array:
        return (mean := given.mean) * (1 - mean) / given.trials

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        return rng.binomial(np.asarray(given.trials).astype(np.int64), given.mean).astype(float)

    def cdf(self, y: Array, given: Given) -> Array:
        failures = np.maximum(given.trials - y, 1)
        return np.where(y < given.trials, special.betainc(failures, y + 1, 1 - given.mean), 1.0)

    def first_guess(self, y: Array, trials: Array) -> Array:
        return self.link((y + 0.5) / (trials + 1))

    def n_events(self, y: Array, trials: Array) -> float:
        return float(min(y.sum(), (trials - y).sum()))

    def separation_direction(self, y: Array, trials: Array) -> Array:
        return (y == trials) - 1.0 * (y == 0)
