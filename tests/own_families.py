"""Families as a user would write them."""

import numpy as np
from scipy import special, stats

import mixedsel


class OwnGamma(mixedsel.Family):
    name, parameters = "own_gamma", ("shape",)

    def log_density(self, y, given):
        (shape,) = given.parameters
        rate = shape / given.mean
        return shape * np.log(rate * y) - rate * y - np.log(y) - special.gammaln(shape)

    def variance(self, given):
        return given.mean**2 / given.parameters[0]

    def draw(self, rng, given):
        return rng.gamma(given.parameters[0], given.mean / given.parameters[0])


class HeavyTailed(mixedsel.Family):
    """Student's t with 5 degrees of freedom, whose log density is not concave."""

    name, links, parameters = "heavy_tailed", ("identity",), ("scale",)

    def start(self, y, trials):
        return [y.std()]

    def log_density(self, y, given):
        (scale,) = given.parameters
        return -3 * np.log1p(((y - given.mean) / scale) ** 2 / 5) - np.log(scale * 2.6343055)

    def variance(self, given):
        return 5 / 3 * given.parameters[0] ** 2

    def draw(self, rng, given):
        return given.mean + given.parameters[0] * rng.standard_t(5, given.mean.shape)

    def cdf(self, y, given):
        return stats.t.cdf((y - given.mean) / given.parameters[0], 5)
