"""The normal distribution. Its variance belongs to the noise, which the linear engines estimate."""

from math import pi

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, Statistics
from .family import Given
from .links import Derivatives


class Gaussian(Distribution):
    name, links, spellings, linear = "gaussian", ("identity",), ("normal",), True
    support, remedies = "real", ("lognormal", "student_t")
    symptom = "The response is not skewed, and its spread does not grow with its mean"

    def average(self, given: Given, variance: Array) -> Array:
        return given.eta

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        residual = statistics[0] - given.eta
        weight = np.broadcast_to(1 / given.noise_variance, residual.shape)
        value = 0.5 * (np.log(weight / (2 * pi)) - weight * residual**2)
        return Derivatives(value, weight * residual, weight, np.zeros(residual.shape))

    def variance(self, given: Given) -> Array:
        return np.broadcast_to(given.noise_variance, given.eta.shape)

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        return rng.normal(given.eta, np.sqrt(given.noise_variance))

    def cdf(self, y: Array, given: Given) -> Array:
        return special.ndtr((y - given.eta) / np.sqrt(given.noise_variance))


GAUSSIAN = Gaussian()
