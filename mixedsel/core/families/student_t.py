"""Measurements with outliers: Student's t, with a scale σ and ν degrees of freedom.

The second parameter is κ = 1/ν, which at 0 gives the normal distribution.
"""

from collections.abc import Callable, Sequence
from math import log, log1p, pi

import numpy as np
from scipy import special

from ..types import Array
from .distribution import Distribution, ParameterSlopes, Statistics
from .family import Given
from .links import Derivatives
from .parameters import Parameter, Vanishing
from .stirling import stirling_remainder

_NORMAL_LIMIT = "The tails are no heavier than normal ones, so the fit is the Gaussian's, by ML."


class StudentT(Distribution):
    name, links, spellings = "student_t", ("identity",), ("t", "t_family", "student")
    support, special_cases, remedies = "real", ("gaussian",), ("lognormal",)
    rival_modes = True
    symptom = "The residuals have outliers, or heavier tails than the family allows"
    parameters = (
        Parameter("dispersion", "scale"),
        Vanishing("df", power=-1.0, limit_note=_NORMAL_LIMIT),
    )

    def start(self, y: Array, trials: Array) -> Sequence[float]:
        return [self.link.unit(y), 0.15]

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        """Responses far from the median count for less, as they will in the fit."""
        squares = (y - np.median(y)) ** 2
        return y, parameters[0] ** 2 + 0.05 * squares

    def is_worth_trying(self, residuals: Callable[[], Array]) -> bool:
        """Whether their kurtosis is more than two standard errors above the normal's."""
        squares = residuals() ** 2
        kurtosis = np.mean(squares**2) / squares.mean() ** 2
        return bool(kurtosis > 3 + 2 * np.sqrt(24 / len(squares)))

    def collapses(self, parameters: Array) -> bool:
        """With tails so heavy, the other rows cost too little to keep the scale from 0."""
        return bool(parameters[1] > 3)

    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        scale, kappa = given.parameters[0], max(given.parameters[1], 1e-100)
        residual = statistics[0] - given.eta
        excess = residual * residual * (kappa / scale**2)
        share, precision = 1 / (1 + excess), (1 + kappa) / scale**2
        score = precision * residual * share
        change = (2 * kappa / scale**2) * score * share * (4 * share - 1)
        value = -(0.5 + 0.5 / kappa) * np.log1p(excess)
        return Derivatives(value, score, precision * share * (2 * share - 1), change)

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        scale, kappa = given.parameters
        residual, precision = statistics[0] - given.eta, (1 + kappa) / scale**2
        square = (residual / scale) ** 2
        excess = kappa * square
        share = 1 / (1 + excess)
        score, weight = precision * residual * share, precision * share * (2 * share - 1)
        by_share = precision * (4 * share - 1) * share * share  # −∂weight/∂excess.
        exact = (np.log1p(excess) - excess * share) / kappa**2
        series = square**2 * (0.5 - excess * (2 / 3 - excess * (0.75 - 0.8 * excess)))
        by_kappa = 0.5 * (np.where(excess < 1e-3, series, exact) - square * share)
        return ParameterSlopes(
            np.array([score * residual / scale, by_kappa]),
            np.array([-2 * score * share / scale, score * (1 / (1 + kappa) - square * share)]),
            np.array(
                [2 * (by_share * excess - weight) / scale, weight / (1 + kappa) - by_share * square]
            ),
        )

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        scale, kappa = parameters
        if kappa < 1e-3:  # The series of the expression below.
            value, slope = kappa * (kappa**2 / 24 - 0.25), kappa**2 / 8 - 0.25
        else:
            remainders, slopes = stirling_remainder(0.5 / kappa + np.array([0.5, 0.0]))
            value = 0.5 * log1p(kappa) / kappa - 0.5 + remainders[0] - remainders[1]
            slope = 0.5 * (kappa / (1 + kappa) - log1p(kappa) + slopes[1] - slopes[0]) / kappa**2
        value -= log(scale) + 0.5 * log(2 * pi)
        return np.full(len(y), value), np.array([[-1 / scale], [slope]])

    def parameter_information(self, y: Array, given: Given) -> Array:
        """Lange, Little and Taylor's expected information; that on κ is a close approximation."""
        scale, kappa = given.parameters
        both = 2 / (scale * (1 + kappa) * (1 + 3 * kappa))
        on_kappa = 3.5 / ((1 + kappa) * (1 + 2.7 * kappa))
        return len(y) * np.array([[2 / (scale**2 * (1 + 3 * kappa)), both], [both, on_kappa]])

    def average(self, given: Given, variance: Array) -> Array:
        return given.eta

    def variance(self, given: Given) -> Array:
        scale, kappa = given.parameters
        return np.full(given.eta.shape, scale**2 / (1 - 2 * kappa) if kappa < 0.5 else np.inf)

    def working_variance(self, given: Given) -> Array:
        """The reciprocal of a row's Fisher information, which is finite for any ν."""
        scale, kappa = given.parameters
        return np.full(given.eta.shape, scale**2 * (1 + 3 * kappa) / (1 + kappa))

    def draw(self, rng: np.random.Generator, given: Given) -> Array:
        scale, kappa = given.parameters
        return given.eta + scale * rng.standard_t(1 / max(kappa, 1e-15), given.eta.shape)

    def cdf(self, y: Array, given: Given) -> Array:
        scale, kappa = given.parameters
        return special.stdtr(1 / max(kappa, 1e-12), (y - given.eta) / scale)
