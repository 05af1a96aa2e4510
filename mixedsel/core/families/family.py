"""The distributions of a response. Their log-likelihoods' compiled terms are in `densities`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from math import pi
from typing import Self

import numpy as np
from scipy import special

from ..types import Array, Data, Noise

_GRID = np.linspace(-8.0, 8.0, 201)  # The trapezoid rule converges geometrically here.
_GRID_WEIGHTS = np.exp(-0.5 * _GRID**2) / np.exp(-0.5 * _GRID**2).sum()
_LINKS = ("logit", "probit", "cloglog", "log")  # In the order of their codes in `densities`.
FIRST_ALPHA = 0.25
# Random effects with so many times a binomial's own latent variance separate the responses.
SEPARATING = 50.0


@dataclass(frozen=True)
class Family(ABC):
    """η is the linear predictor, and μ the mean for one trial. α is 1 / size, or 0."""

    name: str
    link: str

    @property
    def code(self) -> int:
        return _LINKS.index(self.link)

    @property
    def dispersed(self) -> bool:
        return self.name == "negative_binomial"

    @abstractmethod
    def mean(self, eta: Array) -> Array: ...

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """∂μ/∂η."""

    @abstractmethod
    def first_guess(self, y: Array, trials: Array) -> Array:
        """An η near each response."""

    @abstractmethod
    def variance(self, mu: Array, alpha: float) -> Array: ...

    @abstractmethod
    def latent_variance(self, y: Array, alpha: float) -> float:
        """What the family adds on the scale of η, after Nakagawa, Johnson and Schielzeth."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mu: Array, trials: Array, alpha: float) -> Array: ...

    @abstractmethod
    def cdf(self, y: Array, mu: Array, trials: Array, alpha: float) -> Array: ...

    @abstractmethod
    def sides(self, y: Array, trials: Array) -> Array:
        """±1 where the likelihood rises for ever with ±η, and otherwise 0."""

    @abstractmethod
    def companion(self, y: Array, trials: Array) -> Array:
        """What `densities` takes beside y."""

    @abstractmethod
    def constant(self, y: Array, trials: Array, alpha: float) -> tuple[Array, Array | float]:
        """The part of the log-likelihood that `densities` leaves out, and its slope in α."""

    def average(self, eta: Array, variance: Array) -> Array:
        """The mean over normal random effects."""
        deviation, total = np.sqrt(variance), np.zeros(len(eta))
        for node, weight in zip(_GRID, _GRID_WEIGHTS, strict=True):
            total += weight * self.mean(eta + node * deviation)
        return total


class Binomial(Family):
    def mean(self, eta: Array) -> Array:
        if self.link == "cloglog":
            return -np.expm1(-np.exp(np.minimum(eta, 50.0)))
        return special.expit(eta) if self.link == "logit" else special.ndtr(eta)

    def slope(self, eta: Array) -> Array:
        if self.link == "cloglog":
            return np.exp(eta - np.exp(np.minimum(eta, 50.0)))
        if self.link == "probit":
            return np.exp(-0.5 * eta**2) / np.sqrt(2 * pi)
        return special.expit(eta) * special.expit(-eta)

    def first_guess(self, y: Array, trials: Array) -> Array:
        mu = (y + 0.5) / (trials + 1)
        if self.link == "cloglog":
            return np.log(-np.log1p(-mu))
        return special.logit(mu) if self.link == "logit" else special.ndtri(mu)

    def variance(self, mu: Array, alpha: float) -> Array:
        return mu * (1 - mu)

    def latent_variance(self, y: Array, alpha: float) -> float:
        return {"logit": pi**2 / 3, "probit": 1.0, "cloglog": pi**2 / 6}[self.link]

    def draw(self, rng: np.random.Generator, mu: Array, trials: Array, alpha: float) -> Array:
        return rng.binomial(trials.astype(np.int64), mu).astype(float)

    def cdf(self, y: Array, mu: Array, trials: Array, alpha: float) -> Array:
        return np.where(y < trials, special.betainc(np.maximum(trials - y, 1), y + 1, 1 - mu), 1.0)

    def sides(self, y: Array, trials: Array) -> Array:
        return (y == trials) - 1.0 * (y == 0)

    def companion(self, y: Array, trials: Array) -> Array:
        return trials - y

    def constant(self, y: Array, trials: Array, alpha: float) -> tuple[Array, float]:
        return -np.log1p(trials) - special.betaln(y + 1, trials - y + 1), 0.0


class Counts(Family):
    """The negative binomial, which at α = 0 is the Poisson."""

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    slope = mean

    def first_guess(self, y: Array, trials: Array) -> Array:
        return np.log(y + 0.25)

    def variance(self, mu: Array, alpha: float) -> Array:
        return mu * (1 + alpha * mu)

    def latent_variance(self, y: Array, alpha: float) -> float:
        return float(np.log1p(1 / y.mean() + alpha))

    def draw(self, rng: np.random.Generator, mu: Array, trials: Array, alpha: float) -> Array:
        rates = rng.gamma(1 / alpha, alpha * mu) if alpha else mu
        return rng.poisson(np.minimum(rates, 1e18)).astype(float)

    def cdf(self, y: Array, mu: Array, trials: Array, alpha: float) -> Array:
        if not alpha:
            return special.gammaincc(y + 1, mu)
        return special.betainc(1 / alpha, y + 1, 1 / (1 + alpha * mu))

    def sides(self, y: Array, trials: Array) -> Array:
        return -1.0 * (y == 0)

    def companion(self, y: Array, trials: Array) -> Array:
        return np.log(np.maximum(y, 1.0))

    def constant(self, y: Array, trials: Array, alpha: float) -> tuple[Array, Array]:
        """The log-likelihood at μ = y, from Stirling's series so that nothing large cancels."""
        counts, size = np.maximum(y, 1.0), 1 / max(alpha, 1e-30)
        (whole, own, base), slopes = _stirling(np.array([counts + size, counts, 0 * y + size]))
        value = whole - own - base - 0.5 * np.log(2 * pi * counts * (1 + alpha * counts))
        slope = size**2 * (slopes[2] - slopes[0]) - 0.5 * counts / (1 + alpha * counts)
        return value * (y > 0), slope * (y > 0)

    def average(self, eta: Array, variance: Array) -> Array:
        return np.exp(eta + 0.5 * variance)


def _stirling(x: Array) -> tuple[Array, Array]:
    """log Γ(x) less Stirling's approximation, and its derivative."""
    r, small = 1 / x**2, np.minimum(x, 20.0)
    value = special.gammaln(small) - (small - 0.5) * np.log(small) + small - 0.5 * np.log(2 * pi)
    slope = special.digamma(small) - np.log(small) + 0.5 / small
    return (
        np.where(x < 20, value, (1 / 12 - r * (1 / 360 - r * (1 / 1260 - r / 1680))) / x),
        np.where(x < 20, slope, -r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r / 240)))),
    )


FAMILIES: dict[str, tuple[type[Family], tuple[str, ...]]] = {  # The first link is the default.
    "binomial": (Binomial, _LINKS[:3]),
    "poisson": (Counts, ("log",)),
    "negative_binomial": (Counts, ("log",)),
}


@dataclass(frozen=True)
class Outcome:
    """A response with its family."""

    family: Family
    y: Array
    trials: Array
    offset: Array

    def first_working(self) -> tuple[Array, Noise]:
        """The linear model about η near each response."""
        family = self.family
        eta = family.first_guess(self.y, self.trials)
        mu, slope = family.mean(eta), family.slope(eta)
        variances = family.variance(mu, FIRST_ALPHA * family.dispersed) / (self.trials * slope**2)
        return eta + (self.y / self.trials - mu) / slope - self.offset, Noise(True, variances)

    def shifted(self, old: Data, new: Data) -> Self:
        """For coordinates in which some of X has been taken out of the working response."""
        return replace(self, offset=self.offset + old.response - new.response)
