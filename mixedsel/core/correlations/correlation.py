"""What every correlation of a subject's noise answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..types import Array, Whitener

MOST_VISITS = 30


class Times(NamedTuple):
    """Each row's time: a number, or the position of its label among the `visits`."""

    column: str
    values: Array
    visits: Sequence[str]


class Correlation(ABC):
    """A function of `size` parameters that have no bounds. Where all are 0 there is none."""

    name: str
    size: int
    # Whether the times are labels, with any covariance among them. Each then has a variance of its
    # own, and a random effect that depends on the time alone has nothing left to explain.
    by_visit = False

    @classmethod
    @abstractmethod
    def parameter_names(cls, visits: Sequence[str]) -> list[str]:
        """The names of the `values`."""

    @classmethod
    @abstractmethod
    def of(cls, subjects: Array, times: Times) -> Self:
        """The correlation of rows of which no two share both subject and time.

        It raises an error if the rows cannot identify it.
        """

    @abstractmethod
    def at(self, parameters: Array) -> Whitener: ...

    @abstractmethod
    def starts(self) -> list[Array]:
        """Parameters to try; the fit begins at the best."""

    @abstractmethod
    def values(self, parameters: Array) -> Array:
        """The parameters as results state them."""

    @abstractmethod
    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        """Wald intervals for the `values`, made on a scale where they have no bounds."""

    def at_bound(self, parameters: Array) -> bool:
        """Whether the fit has gone where the likelihood is flat in the first parameter."""
        return False

    def sizes(self, parameters: Array) -> Array:
        """How far each parameter is from none, in the units that its standard error has."""
        return parameters

    def at_usual_gap(self, parameters: Array, cov: Array) -> Array:
        """The median gap, the correlation at it and its standard error; or nothing."""
        return np.zeros(0)


def delta_errors(function: Callable[[Array], Array], at: Array, cov: Array) -> Array:
    """The standard errors of a smooth function of estimates."""
    steps = 1e-6 * np.eye(len(at))
    slopes = np.array([function(at + step) - function(at - step) for step in steps]) / 2e-6
    return np.sqrt(np.einsum("ki,kl,li->i", slopes, cov, slopes))
