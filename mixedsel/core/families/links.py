"""Links between a mean μ and the linear predictor η."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import inf, pi, sqrt
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..types import Array

LARGEST_EXPONENT = 300.0  # The square of its exponential is still a number.


def normal_average(function: Callable[[Array], Array], eta: Array, variance: Array) -> Array:
    """The mean of a function of a normal variable, which may grow as fast as its exponential."""
    deviation, total = np.sqrt(variance), 0.0
    reach = 8.0 + min(float(np.max(deviation, initial=0.0)), 20.0)
    # For such smooth functions the trapezoid rule converges geometrically.
    nodes = np.linspace(-reach, reach, int(25 * reach))
    weights = np.exp(-0.5 * nodes**2)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total = total + weight * function(eta + node * deviation)
    return np.asarray(total)


class Derivatives(NamedTuple):
    """Each row's log density ℓ, with its derivatives in η."""

    value: Array
    score: Array  # ℓ′
    weight: Array  # −ℓ″
    weight_derivative: Array  # −ℓ‴


class Tails(NamedTuple):
    """A latent variable's log chances below and above x, and its log density's derivatives."""

    below: Array
    above: Array
    log_density: Array
    slope: Array
    curvature: Array


class Link(ABC):
    """`reach` is the distance in η over which the link's slope changes markedly."""

    name: ClassVar[str]
    reach: ClassVar[float] = 1.0

    @abstractmethod
    def __call__(self, mean: Array) -> Array: ...

    @abstractmethod
    def inverse(self, eta: Array) -> Array: ...

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """∂μ/∂η."""

    @abstractmethod
    def latent_variance(self, mean: float, variance: float) -> float:
        """What a response of this mean and variance adds on the scale of η.

        The formulas are those of Nakagawa, Johnson and Schielzeth (2017).
        """

    def unit(self, y: Array) -> float:
        """The size of an ordinary effect on η."""
        return 1.0


class Identity(Link):
    name, reach = "identity", inf

    def __call__(self, mean: Array) -> Array:
        return mean

    def inverse(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones(np.shape(eta))

    def latent_variance(self, mean: float, variance: float) -> float:
        return variance

    def unit(self, y: Array) -> float:
        return float(np.median(np.abs(y - np.median(y))) or np.std(y) or 1.0)


class Log(Link):
    name = "log"

    def __call__(self, mean: Array) -> Array:
        return np.log(mean)

    def inverse(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = inverse

    def latent_variance(self, mean: float, variance: float) -> float:
        return float(np.log1p(variance / mean**2))


class ProbabilityLink(Link):
    """Its inverse is the distribution function of a latent variable with the given `variance`."""

    variance: ClassVar[float]
    latent_range: ClassVar[tuple[float, float]] = (-1e3, 1e3)  # Where `tails` is accurate.

    def latent_variance(self, mean: float, variance: float) -> float:
        return self.variance

    @abstractmethod
    def binomial(self, eta: Array, successes: Array, failures: Array, trials: Array) -> Derivatives:
        """The derivatives of successes × log μ + failures × log(1 − μ), accurate in both tails."""

    @abstractmethod
    def tails(self, x: Array) -> Tails: ...

    def log_chances(self, eta: Array) -> Derivatives:
        """Of log μ and of log(1 − μ), along a new first axis."""
        successes = np.array([1.0, 0.0]).reshape(2, *[1] * eta.ndim)
        found = self.binomial(eta, successes, 1 - successes, np.ones(successes.shape))
        return Derivatives(*np.broadcast_arrays(*found))


class Logit(ProbabilityLink):
    name, variance = "logit", pi**2 / 3

    def __call__(self, mean: Array) -> Array:
        return special.logit(mean)

    def inverse(self, eta: Array) -> Array:
        return special.expit(eta)

    def slope(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def binomial(self, eta: Array, successes: Array, failures: Array, trials: Array) -> Derivatives:
        odds = np.exp(log_odds := np.minimum(eta, LARGEST_EXPONENT))
        no = np.reciprocal(1.0 + odds)
        yes = odds * no
        weight = trials * yes * no
        value = trials * (np.log(no) + log_odds) - failures * eta
        return Derivatives(value, successes * no - failures * yes, weight, weight * (no - yes))

    def tails(self, x: Array) -> Tails:
        below = np.minimum(x, 0.0) - np.log1p(np.exp(-np.abs(x)))
        above, slope = below - x, -np.tanh(0.5 * x)
        return Tails(below, above, below + above, slope, 0.5 * (slope * slope - 1))


class Probit(ProbabilityLink):
    name, variance = "probit", 1.0

    def __call__(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def inverse(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / sqrt(2 * pi)

    def binomial(self, eta: Array, successes: Array, failures: Array, trials: Array) -> Derivatives:
        """It works with the likelier and the rarer outcome, of chances Φ(|η|) and Φ(−|η|)."""
        size, sign = np.abs(eta), np.copysign(1.0, eta)
        likelier = np.where(sign > 0, successes, failures)
        rarer, scaled_tail = trials - likelier, special.erfcx(size / sqrt(2))
        log_tail = np.log(0.5 * scaled_tail) - 0.5 * size**2
        tail = np.exp(log_tail)
        # Each outcome's ratio of density to chance r, and its gap g = r + x, give the weight r g.
        rare_ratio = sqrt(2 / pi) / scaled_tail
        likely_ratio = rare_ratio * tail / (1 - tail)
        rare_gap = np.where(size < 1e4, rare_ratio - size, 1 / np.maximum(size, 1.0))
        likely_gap = likely_ratio + size
        likely_score, rare_score = likelier * likely_ratio, rarer * rare_ratio
        change = likely_score * (1 - likely_gap * (likely_gap + likely_ratio))
        change -= rare_score * (1 - rare_gap * (rare_gap + rare_ratio))
        return Derivatives(
            likelier * np.log1p(-tail) + rarer * log_tail,
            sign * (likely_score - rare_score),
            likely_score * likely_gap + rare_score * rare_gap,
            sign * change,
        )

    def tails(self, x: Array) -> Tails:
        log_density = -0.5 * x * x - 0.5 * np.log(2 * pi)
        return Tails(special.log_ndtr(x), special.log_ndtr(-x), log_density, -x, -np.ones(x.shape))


class ComplementaryLogLog(ProbabilityLink):
    name, variance, latent_range = "cloglog", pi**2 / 6, (-500.0, 14.0)

    def tails(self, x: Array) -> Tails:
        hazard = np.exp(x := np.clip(x, -700.0, 20.0))
        return Tails(np.log(-np.expm1(-hazard)), -hazard, x - hazard, 1 - hazard, -hazard)

    def __call__(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def inverse(self, eta: Array) -> Array:
        return -np.expm1(-np.exp(np.minimum(eta, 50.0)))

    def slope(self, eta: Array) -> Array:
        return np.exp(eta - np.exp(np.minimum(eta, 50.0)))

    def binomial(self, eta: Array, successes: Array, failures: Array, trials: Array) -> Derivatives:
        within = np.clip(eta, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        hazard = np.exp(within)
        failing, hazard = failures * hazard, np.minimum(hazard, LARGEST_EXPONENT)
        ratio = hazard / np.expm1(hazard)
        gap = np.where(hazard < 1e-4, hazard * (0.5 + hazard / 12), hazard + ratio - 1)
        log_yes = np.log(-np.expm1(-hazard)) + np.minimum(eta - within, 0.0)
        weight = ratio * gap
        return Derivatives(
            successes * log_yes - failing,
            successes * ratio - failing,
            successes * weight + failing,
            successes * (ratio * (hazard - weight) - weight * gap) + failing,
        )


LINKS: dict[str, Link] = {
    link.name: link() for link in (Identity, Log, Logit, Probit, ComplementaryLogLog)
}
