"""All that the engines and the results ask of a family. They never ask which one it is."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..types import Array
from .family import Family, Given
from .links import Derivatives, normal_average
from .parameters import Parameter

Statistics = tuple[Array, ...]


class ParameterSlopes(NamedTuple):
    """The derivatives of each row's ℓ, score and weight, with the parameters along a first axis."""

    value: Array
    score: Array
    weight: Array


class Distribution(Family):
    """A family that writes out its derivatives, as the package's own do.

    The log density is split into `derivatives`, which a fit works out again and again, and a
    `constant` that is free of the linear predictor η.
    """

    parameters: Sequence[Parameter] = ()
    spellings: Sequence[str] = ()  # What other packages call it.
    support = ""  # The kind of response for which `family="auto"` tries it.
    zero_parts: Sequence[str] = ()  # The kinds that it takes, with the usual one first.
    remedies: Sequence[str] = ()  # The families to try if the data may reject this one.
    symptom = ""  # What is wrong with another family's fit if this one does much better.
    has_thresholds = False  # Whether they take the place of the intercept.
    linear = False  # Whether its likelihood is that of a linear mixed model.
    transformed = False  # Whether that linear model is of a function of y; see `to_linear`.
    takes_trials = False
    least = 0.0  # The lowest response of a discrete family.
    special_cases: Sequence[str] = ()  # The families that a value of its parameters makes it.
    largest_variance = np.inf  # Of random effects, beyond which Laplace's formula is far too high.
    rival_modes = False  # Whether a group's effects can have two modes, between which they jump.
    mean_label = "{}"  # For an axis, given the response's name.

    def given(
        self, eta: Array, parameters: Any, trials: Any = 1.0, noise_variance: Any = 1.0
    ) -> Given:
        return Given(self.link, eta, parameters, trials, noise_variance)

    def fitted_to(self, y: Array) -> Self:
        """The family with what it learns from the responses, which `settings` gives back."""
        return self

    def settings(self) -> dict[str, Any]:
        """The arguments beside the link that make it again, as plain data."""
        return {}

    def mean(self, given: Given) -> Array:
        """The expected response, for one trial."""
        return given.mean

    def average(self, given: Given, variance: Array) -> Array:
        """The `mean` over a linear predictor that is normal about the given one."""
        return normal_average(lambda eta: self.mean(given._replace(eta=eta)), given.eta, variance)

    def working_variance(self, given: Given) -> Array:
        """The `variance`, or for heavy tails a smaller one that says what a row can tell."""
        return self.variance(given)

    def to_linear(self, y: Array) -> tuple[Array, Array | None]:
        """The function u of y that is normal, and each row's log dy/du."""
        return y, None

    def from_linear(self, values: Array) -> Array:
        return values

    def with_variance(self) -> "Distribution":
        """The family for the Laplace engine, where a `linear` one has σ² as a parameter."""
        return self

    def is_worth_trying(self, residuals: Callable[[], Array]) -> bool:
        """Whether another family's standardised residuals give a reason to fit this one."""
        return True

    def runs_away(self, parameters: Array) -> bool:
        """Whether the parameters are on their way to infinity, because the terms separate."""
        return False

    def collapses(self, parameters: Array) -> bool:
        """Whether the density is closing in on some rows that the terms fit exactly."""
        return False

    def statistics(self, y: Array, trials: Array) -> Statistics:
        """The functions of the responses that `derivatives` reads, which are worked out once."""
        return (y,)

    @abstractmethod
    def derivatives(self, statistics: Statistics, given: Given) -> Derivatives:
        """The log density less `constant`, and its derivatives in η. It need not be concave."""

    def parameter_slopes(self, statistics: Statistics, given: Given) -> ParameterSlopes:
        """How `derivatives` changes with the parameters; a family that has any must write it."""
        return ParameterSlopes(*np.zeros((3, 0, *given.eta.shape)))

    def constant(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array | float]:
        """The part of each log density that is free of η, and its slopes in the parameters."""
        return np.zeros(len(y)), 0.0

    def log_density(self, y: Array, given: Given) -> Array:
        trials = np.broadcast_to(given.trials, y.shape)
        value = self.derivatives(self.statistics(y, trials), given).value
        return value + self.constant(y, trials, given.parameters)[0]

    def parameter_information(self, y: Array, given: Given) -> Array:
        """Roughly, the Fisher information on the parameters: by default, from the rows' scores."""
        scores = self.parameter_slopes(self.statistics(y, given.trials), given).value
        scores = scores + self.constant(y, given.trials, given.parameters)[1]
        return scores @ scores.T

    def first_guess(self, y: Array, trials: Array) -> Array:
        """An η near each response."""
        shares = y / trials
        return self.link(0.5 * (shares + shares.mean()))

    def first_working(self, y: Array, trials: Array, parameters: Array) -> tuple[Array, Array]:
        """The response and the variances of the linear model about the `first_guess`."""
        given = self.given(self.first_guess(y, trials), parameters, trials)
        slope = self.link.slope(given.eta)
        response = given.eta + (y / trials - given.mean) / slope
        return response, self.working_variance(given) / slope**2

    def uninformative(self, y: Array, trials: Array) -> str:
        """What every response is, if that makes every estimate infinite; otherwise ""."""
        return ""

    def n_events(self, y: Array, trials: Array) -> float:
        """How much the responses can tell, counted as the events of a rare outcome are."""
        return 3.0 * len(y)

    def separation_direction(self, y: Array, trials: Array) -> Array:
        """±1 where the likelihood rises for ever with ±η, and otherwise 0."""
        return np.zeros(len(y))

    def latent_variance(
        self, y: Array, trials: Array, parameters: Array, noise_variance: float
    ) -> float:
        """What the family adds on the scale of η, for R² and the intraclass correlation."""
        mean = float(y.sum() / trials.sum())
        given = self.given(self.link(np.array([mean])), parameters, 1.0, noise_variance)
        return self.link.latent_variance(mean, float(self.working_variance(given)[0]))


def not_whole(values: Array) -> Array:
    return np.abs(values - np.round(values)) > 1e-8 * np.maximum(np.abs(values), 1)


def chained(outer: Any, inner: Derivatives) -> Derivatives:
    """The derivatives of F(u(η)), from F with its first three derivatives at u, and those of u."""
    value, first, second, third = outer
    score, squared = inner.score, inner.score**2
    change = first * inner.weight_derivative + score * (3 * second * inner.weight - third * squared)
    return Derivatives(value, first * score, first * inner.weight - second * squared, change)


def chained_slopes(outer: Any, inner: Derivatives) -> Array:
    """The same for the slopes of F, F′ and F″ in a parameter on which u does not depend."""
    value, first, second = outer
    return np.array([value, first * inner.score, first * inner.weight - second * inner.score**2])
