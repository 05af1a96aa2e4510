"""What every correlation of a subject's noise answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from ..types import Array, Whitener

MOST_VISITS = 30


class Places(NamedTuple):
    """Where or when each row was measured: a row of `values` for each of the `columns`.

    They are numbers, or the positions of labels among the `visits`.
    """

    columns: Sequence[str]
    values: Array
    visits: Sequence[str]


class Settings(NamedTuple):
    """The options that shape a correlation."""

    order: tuple[int, int] | None = None
    nugget: bool = False


class Correlation(ABC):
    """A function of `size` parameters that have no bounds."""

    name: str
    size: int
    # Which of time, coordinates, order and nugget it takes. The first says where its rows lie.
    options: tuple[str, ...] = ("time",)
    # Whether the times are labels, with any covariance among them. Each then has a variance of its
    # own, and a random effect that depends on the time alone has nothing left to explain.
    by_visit = False
    # Whether there is none where all parameters are 0, and the log-likelihood is about quadratic.
    regular = True
    information = 0.5  # About what one row tells of a parameter, which sets the first steps.

    @classmethod
    @abstractmethod
    def parameter_names(cls, visits: Sequence[str], settings: Settings) -> list[str]:
        """The names of the `values`."""

    @classmethod
    @abstractmethod
    def of(cls, subjects: Array, places: Places, settings: Settings) -> Self:
        """The correlation of rows of which no two share subject and place, unless with a nugget.

        It raises an error if the rows cannot identify it.
        """

    @classmethod
    def parts(cls, settings: Settings) -> set[str]:
        """What it is made of. It is a special case of any correlation that has all of these."""
        return {cls.name, *["nugget"] * settings.nugget}

    def without_nugget(self) -> Self:
        return self

    @abstractmethod
    def at(self, parameters: Array) -> Whitener:
        """It raises a `LinAlgError` if the matrix is singular there."""

    def at_distances(self, parameters: Array, distances: Array) -> Array:
        """The correlation of two rows so far apart; NaN where that is not defined."""
        return np.full(len(distances), np.nan)

    @abstractmethod
    def starts(self) -> list[Array]:
        """Parameters to try; the fit begins at the best."""

    @abstractmethod
    def values(self, parameters: Array) -> Array:
        """The parameters as results state them."""

    @abstractmethod
    def intervals(self, parameters: Array, cov: Array, critical: float) -> Array:
        """Wald intervals for the `values`, made on a scale where they have no bounds."""

    def at_bound(self, parameters: Array) -> Array:
        """For each parameter, whether it is at an end of its range, where it has no error."""
        return np.zeros(self.size, dtype=bool)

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
