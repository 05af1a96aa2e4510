"""A response together with its family and all that the family is given for each row."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..types import Array, Data, Noise
from .distribution import Distribution, ParameterSlopes, Statistics
from .family import Given
from .links import Derivatives
from .parameters import Coefficient, Parameter
from .zeros import WithZeros


@dataclass(frozen=True)
class Outcome:
    """Its `parameters` are the family's, and then the coefficients of the `zero_columns`.

    The first of those columns is the zero part's intercept. `weights` multiply the log densities.
    The others' coefficients have a normal prior about 0 if `zero_precision` is above 0.
    """

    family: Distribution
    y: Array
    trials: Array
    offset: Array
    weights: Array | None = None
    zero_columns: Array = field(default_factory=lambda: np.zeros((0, 0)))
    zero_precision: float = 0.0

    def take(self, rows: Array) -> Self:
        weights = None if self.weights is None else self.weights[rows]
        zero = self.zero_columns[:, rows] if len(self.zero_columns) else self.zero_columns
        parts = self.y[rows], self.trials[rows], self.offset[rows], weights, zero
        return type(self)(self.family, *parts, self.zero_precision)

    def with_zero_columns(self, places: Array) -> Self:
        """With only these columns of the zero part. With none, that part is gone."""
        if len(places) == len(self.zero_columns):
            return self
        assert isinstance(self.family, WithZeros)
        family = self.family if len(places) else self.family.base
        return replace(self, family=family, zero_columns=self.zero_columns[places])

    def shifted(self, old: Data, new: Data) -> Self:
        """The outcome for coordinates in which some of X has been taken out of the response."""
        return replace(self, offset=self.offset + old.response - new.response)

    @cached_property
    def parameters(self) -> list[Parameter]:
        return [*self.family.parameters, *[Coefficient("zero")] * len(self.zero_columns)]

    def given(self, eta: Array, parameters: Array) -> Given:
        if not (count := len(self.zero_columns)):
            return Given(self.family.link, eta, parameters, self.trials)
        zero = parameters[-count:] @ self.zero_columns
        return Given(self.family.link, eta, parameters[:-count], self.trials, zero=zero)

    @cached_property
    def start(self) -> Array:
        """The first values of the `parameters`."""
        zero = np.zeros(len(self.zero_columns))
        if isinstance(self.family, WithZeros):
            zero[0] = self.family.first_logit(self.y)
        return np.append(self.family.start(self.y, self.trials), zero)

    @cached_property
    def unit(self) -> float:
        """The size of an ordinary effect on the linear predictor."""
        return self.family.link.unit(self.y)

    @cached_property
    def n_events(self) -> float:
        return self.family.n_events(self.y, self.trials) * self._mean_weight

    @cached_property
    def _mean_weight(self) -> float:
        return 1.0 if self.weights is None else float(self.weights.mean())

    def first_working(self) -> tuple[Array, Noise]:
        """The response and the noise of the linear model about an η near each response."""
        parameters = self.start[: len(self.family.parameters)]
        response, variances = self.family.first_working(self.y, self.trials, parameters)
        weights = 1.0 if self.weights is None else self.weights + 1e-10 * self._mean_weight
        return response - self.offset, Noise(True, variances / weights)

    @cached_property
    def _statistics(self) -> Statistics:
        return self.family.statistics(self.y, self.trials)

    def derivatives(self, eta: Array, parameters: Array) -> Derivatives:
        found = self.family.derivatives(self._statistics, self.given(eta, parameters))
        return found if self.weights is None else Derivatives(*(self.weights * found))

    def parameter_slopes(self, eta: Array, parameters: Array) -> ParameterSlopes:
        found = self.family.parameter_slopes(self._statistics, self.given(eta, parameters))
        if len(self.zero_columns):
            columns = np.expand_dims(self.zero_columns, tuple(range(1, eta.ndim)))
            found = ParameterSlopes(*(np.concatenate([s[:-1], s[-1] * columns]) for s in found))
        return found if self.weights is None else ParameterSlopes(*(self.weights * found))

    @cached_property
    def _distinct(self) -> tuple[Array, Array, Array]:
        """The pairs of response and trials that occur, and the total weight of each."""
        if not self.family.discrete:
            weights = np.ones(len(self.y)) if self.weights is None else self.weights
            return self.y, self.trials, weights
        pairs, places = np.unique(self.y + 1j * self.trials, return_inverse=True)
        return pairs.real, pairs.imag, np.bincount(places, self.weights).astype(float)

    def constant(self, parameters: Array) -> tuple[float, Array]:
        """The sum of `Distribution.constant` over the rows, and its slopes in the parameters."""
        count, slopes = len(self.family.parameters), np.zeros(len(parameters))
        if not count:
            return self._fixed_constant, slopes
        y, trials, totals = self._distinct
        values, by_row = self.family.constant(y, trials, parameters[:count])
        slopes[:count] = (np.zeros((count, len(y))) + by_row) @ totals
        return float(values @ totals), slopes

    def zero_prior(self, parameters: Array) -> tuple[float, Array]:
        """−log of the prior on the zero part, less its constant, and its slopes."""
        slopes = self.zero_precision * parameters
        slopes[: len(self.family.parameters) + 1] = 0.0
        return 0.5 * float(slopes @ parameters), slopes

    @cached_property
    def _fixed_constant(self) -> float:
        y, trials, totals = self._distinct
        return float(self.family.constant(y, trials, np.zeros(0))[0] @ totals)

    def parameter_information(self, eta: Array, parameters: Array) -> Array:
        """Roughly, the Fisher information. That on the zero part comes from the rows' scores."""
        given, count = self.given(eta, parameters), len(self.family.parameters)
        information = np.zeros((len(parameters), len(parameters)))
        if count:
            information[:count, :count] = self.family.parameter_information(self.y, given)
        if len(self.zero_columns):
            scores = self.family.parameter_slopes(self._statistics, given).value[-1]
            information[count:, count:] = (self.zero_columns * scores**2) @ self.zero_columns.T
        return information * self._mean_weight
