"""A response together with its family, trials and offset."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..types import Array, Data, Noise
from .distribution import Distribution, ParameterSlopes, Statistics
from .family import Given
from .links import Derivatives


@dataclass(frozen=True)
class Outcome:
    family: Distribution
    y: Array
    trials: Array
    offset: Array

    def take(self, rows: Array) -> Self:
        return replace(self, y=self.y[rows], trials=self.trials[rows], offset=self.offset[rows])

    def shifted(self, old: Data, new: Data) -> Self:
        """The outcome for coordinates in which some of X has been taken out of the response."""
        return replace(self, offset=self.offset + old.response - new.response)

    def given(self, eta: Array, parameters: Array) -> Given:
        return Given(self.family.link, eta, parameters, self.trials)

    @cached_property
    def start(self) -> Array:
        """The first values of the family's parameters."""
        return np.array(self.family.start(self.y, self.trials), dtype=float)

    @cached_property
    def unit(self) -> float:
        """The size of an ordinary effect on the linear predictor."""
        return self.family.link.unit(self.y)

    @cached_property
    def n_events(self) -> float:
        return self.family.n_events(self.y, self.trials)

    def first_working(self) -> tuple[Array, Noise]:
        """The response and the noise of the linear model about an η near each response."""
        given = self.given(self.family.first_guess(self.y, self.trials), self.start)
        slope = self.family.link.slope(given.eta)
        response = given.eta + (self.y / self.trials - given.mean) / slope - self.offset
        return response, Noise(True, self.family.variance(given) / slope**2)

    @cached_property
    def _statistics(self) -> Statistics:
        return self.family.statistics(self.y, self.trials)

    def derivatives(self, eta: Array, parameters: Array) -> Derivatives:
        return self.family.derivatives(self._statistics, self.given(eta, parameters))

    def parameter_slopes(self, eta: Array, parameters: Array) -> ParameterSlopes:
        return self.family.parameter_slopes(self._statistics, self.given(eta, parameters))

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The pairs of response and trials that occur, and how often each does."""
        pairs, counts = np.unique(self.y + 1j * self.trials, return_counts=True)
        return pairs.real, pairs.imag, counts.astype(float)

    def constant(self, parameters: Array) -> tuple[float, Array]:
        """The sum of `Distribution.constant` over the rows, and its slopes in the parameters."""
        return self._summed_constant(parameters) if len(parameters) else self._fixed_constant

    @cached_property
    def _fixed_constant(self) -> tuple[float, Array]:
        return self._summed_constant(np.zeros(0))

    def _summed_constant(self, parameters: Array) -> tuple[float, Array]:
        y, trials, counts = self._distinct
        values, slopes = self.family.constant(y, trials, parameters)
        return float(values @ counts), (np.zeros((len(parameters), len(y))) + slopes) @ counts

    def parameter_information(self, eta: Array, parameters: Array) -> Array:
        return self.family.parameter_information(self.y, self.given(eta, parameters))
