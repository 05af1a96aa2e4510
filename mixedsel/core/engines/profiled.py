"""The engine of a linear mixed model, with β and σ² profiled out.

The other engines derive from it. Each of them has a *working model* at its optimum: the linear
mixed model, with noise that is known up to σ², which agrees with its likelihood there.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, log, pi
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from ..fitting import (
    REFIT_TOLERANCE,
    Coordinates,
    Covariance,
    Optimum,
    Profile,
    Refit,
    identified,
    kenward_roger,
    local_optimum,
    maximise,
    refit,
    scant,
    sensitivity,
)
from ..likelihoods import ConditionalEffects, Likelihood, build_likelihood
from ..types import Array, Data

Bounds = list[tuple[float | None, float | None]]
NONE = np.zeros(0)
_ROUGH = 1e-3  # The gain in log-likelihood that a refit may leave to `refined`.


@dataclass(frozen=True, slots=True)
class Shape:
    """A sub-model: its columns of X and of Z, the shape of its Γ, and its `extra` parameters.

    Those are its entries of the noise's φ, or its columns of the zero part.
    """

    fixed: Array
    random: Array
    covariance: Covariance
    extra: Array
    slopes: Array  # For each of `random`, whether it is a slope that a selection may drop.


class Linearisation(NamedTuple):
    """A working model of all the columns, for a penalised fit.

    `moved(beta, theta)` makes it anew at another point, and gives None where that fails.
    """

    likelihood: Likelihood
    value: float  # The true negative log-likelihood where it was made.
    family_parameters: Array
    moved: Callable[[Array, Array], "Linearisation | None"]


def _prior_term(prior: Array | None, beta: Array) -> float:
    return 0.0 if prior is None else 0.5 * float(np.sum((prior @ np.append(-beta, 1.0)) ** 2))


class Solution:
    """One model's optimum, in its engine's coordinates. `rows` gives the working model's data."""

    phi = family_parameters = NONE

    def __init__(self, optimum: Optimum, rows: Callable[[], Data], n_further: int = 0) -> None:
        self.optimum, self.profile, self.rows = optimum, optimum.profile, rows
        self.n_further = n_further  # Parameters beyond β, Γ and σ².

    @property
    def n_parameters(self) -> int:
        likelihood, covariance = self.profile.likelihood, self.profile.covariance
        return likelihood.n_fixed + covariance.size + (not likelihood.known) + self.n_further

    @property
    def value(self) -> float:
        """The negative log-likelihood, with what any prior adds."""
        return float(self.profile.value)

    def without_prior(self) -> float:
        """The negative log-likelihood alone, at the estimates."""
        profile = self.profile
        if (prior := profile.likelihood.prior) is None or not profile.reml:
            return self.value - _prior_term(prior, self.beta)
        (plain := copy(profile.likelihood)).prior = None
        return Profile(plain, profile.covariance, True, profile.theta).held_at(profile.scale).value

    @property
    def beta(self) -> Array:
        return self.profile.beta

    @property
    def scale(self) -> float:
        """σ² as results state it."""
        return float(self.profile.scale)

    def cov(self) -> Array:
        """The covariance of β."""
        return self.profile.cov()

    def further_cov(self) -> Array:
        """The covariance of β and the `family_parameters`, in rows, with the latter in columns."""
        return np.zeros((len(self.beta), 0))

    def conditional_effects(self) -> list[ConditionalEffects]:
        return self.profile.conditional_effects()

    def identified(self) -> bool:
        return identified(self.optimum)

    def sensitivity(self) -> Array:
        """See `satterthwaite.sensitivity`."""
        return sensitivity(self.profile)

    def kenward_roger(self) -> tuple[Array, Array]:
        return kenward_roger(self.profile)

    def noise_estimates(self) -> tuple[Array, Array]:
        """The noise's parameters above their standard errors; and `Correlation.at_usual_gap`."""
        return np.zeros((2, 0)), NONE

    def noise_intervals(self, critical: float) -> Array:
        """Wald intervals for the noise's parameters, as results state them."""
        return np.zeros((0, 2))

    def separating_columns(self, fixed: Sequence[Array], prior: Array | None) -> list[int]:
        """Those of the data's own columns of X along which, `prior` and all, the fit runs away."""
        return []

    def nuisance_bounds(self) -> Bounds:
        """The bounds on each of the `moves` that `loss` takes."""
        return []

    def loss(self, factor: Array, log_sigma: float, moves: Array) -> tuple[float, Array, Array]:
        """The log-likelihood that is lost away from the optimum, for profile intervals.

        Γ is `factor` `factor`ᵀ. log σ, and what is not profiled out, have moved by so much from
        their estimates. It also returns the slopes in `factor`, and in log σ and the `moves`.
        """
        scale = float(self.profile.scale * np.exp(2 * log_sigma))
        return self._linear_loss(self.profile.moved(self._theta(factor, scale)), factor, scale)

    def _theta(self, factor: Array, scale: float) -> Array:
        return self.profile.covariance.parameters(factor @ factor.T) / scale

    def _linear_loss(
        self, here: Profile, factor: Array, scale: float
    ) -> tuple[float, Array, Array]:
        here = here.held_at(scale)
        covariance, moments = here.covariance, here.moments(here.reml)
        slopes = 0.5 * (moments.trace - moments.quadratic / scale)
        by_log_sigma = here.df - here.rss / scale - 2 * slopes @ here.theta
        by_factor = covariance.matrix(slopes / covariance.halves) @ factor / scale
        return here.value - self.value, by_factor, np.array([by_log_sigma])


class Engine:
    """Fits the model of a `likelihood`, and for a selection its sub-models.

    `rows` gives the data in the same coordinates. A refit comes with a *state*, which only the
    engine reads, and which is None if the refit's working model is the `likelihood` itself.
    """

    has_reml = True
    rough = False  # Whether the `likelihood` is only a first guess at a working model.
    refit_cost = 1  # Roughly, in refits of a linear model.

    def __init__(self, likelihood: Likelihood, rows: Callable[[], Data]) -> None:
        self.likelihood, self._rows = likelihood, rows

    @cached_property
    def data(self) -> Data:
        return self._rows()

    def with_prior(self, prior: Array, zero_precision: float) -> Self:
        """A copy whose `maximise` finds the posterior mode; see `Data.prior` and `Outcome`."""
        engine = copy(self)
        engine.likelihood, engine.data = copy(self.likelihood), replace(self.data, prior=prior)
        engine.likelihood.prior = prior
        return engine

    def translated(self, change: Array) -> Self:
        """A copy in which the likelihood of every β is that of β − `change` here.

        For a linear model that adds X `change` to the response; otherwise it is an offset.
        """
        fixed = sparse.eye_array(len(change) + 1, format="lil")
        fixed[:-1, [-1]] = change[:, None]
        coordinates = Coordinates(fixed.tocsc(), np.eye(sum(self.likelihood.widths)))
        engine = copy(self)
        vars(engine).pop("data", None)
        engine.likelihood = coordinates.apply(self.likelihood)
        engine._rows = lambda: coordinates.apply(self.data)
        return engine

    def take(self, rows: Array) -> "Engine":
        """The engine of some whole groups."""
        data = self.data.take(rows)
        return Engine(build_likelihood(data), lambda: data)

    def held_out_value(self, shape: Shape, theta: Array, held_out: "Engine") -> float:
        """The negative log-likelihood of other groups, under the sub-model's fit to these."""
        columns = shape.fixed, shape.random
        start = Profile(self.likelihood.restrict(*columns), shape.covariance, False, theta)
        if not (optimum := local_optimum(start, 1e-7)).converged:
            return inf
        fit, test = optimum.profile, held_out.likelihood.restrict(*columns)
        point = test.at(fit.covariance.matrix(fit.theta))
        total = point.log_det + test.log_det_noise + test.nobs * log(2 * pi * fit.scale)
        return 0.5 * (total + point.weighted_rss(fit.contrast) / fit.scale)

    def maximise(self, covariance: Covariance, reml: bool) -> Solution:
        """The best optimum of the model with every column."""
        return Solution(maximise(self.likelihood, covariance, reml), self._rows)

    def refit(self, shape: Shape, theta: Array, needed: float) -> tuple[Refit, Any]:
        """A sub-model's nearest ML optimum, unless the value `needed` proves out of reach."""
        columns = shape.fixed, shape.random
        return refit(self.likelihood, *columns, shape.covariance, theta, needed, _ROUGH), None

    def refined(self, shape: Shape, found: Refit, state: Any) -> Refit:
        """A refit that has converged, taken as near to its optimum as the engine's refits go."""
        if state is not None or found.residual <= REFIT_TOLERANCE:
            return found
        closer = refit(
            self.likelihood, shape.fixed, shape.random, shape.covariance, found.theta, inf
        )
        return closer if closer.converged else found

    def better_start(self, shape: Shape, found: Refit, state: Any) -> Array | None:
        """A θ that leads to a better optimum than a refit found, if several starts show one."""
        likelihood = self.working_likelihood(shape, state).restrict(shape.fixed, shape.random)
        if found.converged and not scant(likelihood):
            return None
        other = maximise(likelihood, shape.covariance, False)
        better = other.profile.value < found.value - 1e-7 or not found.converged
        return other.profile.theta if other.converged and better else None

    def working_rows(self, shape: Shape, state: Any) -> Data:
        """Every column, with the response and the noise of a refit's working model."""
        return self.data

    def working_likelihood(self, shape: Shape, state: Any) -> Likelihood:
        """The likelihood of `working_rows`."""
        return self.likelihood

    def n_further(self, shape: Shape) -> int:
        """The sub-model's parameters beyond β, Γ and σ²."""
        return len(shape.extra)

    def solution(self, shape: Shape, found: Refit, state: Any) -> Solution:
        """A refit's working model, in the form that the criteria read."""
        columns = shape.fixed, shape.random
        likelihood = self.working_likelihood(shape, state).restrict(*columns)
        profile = Profile(likelihood, shape.covariance, False, found.theta)
        return Solution(
            Optimum(profile, found.converged, 0, found.residual),
            lambda: self.working_rows(shape, state).restrict(*columns),
            self.n_further(shape),
        )

    def extra_information(self, shape: Shape, found: Refit, state: Any) -> tuple[Array, Array]:
        """The information on a refit's `extra` parameters, and how far each is from none."""
        return np.zeros((0, 0)), NONE

    def flat_terms(self, shape: Shape, found: Refit, owners: Array) -> list[int]:
        """The fixed terms in which the log-likelihood is too flat or one-sided to be quadratic.

        `owners` has the term of each of the sub-model's columns, or −1 for those to leave out.
        """
        return []

    def flat_variances(self, shape: Shape, found: Refit) -> list[int]:
        """The same among the variances of a sub-model with independent effects."""
        return []

    def flat_extras(self, shape: Shape, information: Array) -> Array:
        """Whether that holds for each of the `extra` parameters, given their information."""
        return np.zeros(len(information), dtype=bool)

    def separates(self, shape: Shape, theta: Array) -> bool:
        """Whether the slopes are so large that the likelihood's approximation is far too high."""
        return False

    def linearised(self, covariance: Covariance, estimable: bool) -> Linearisation | None:
        """The first working model of a penalised fit, or None if the `likelihood` is exact.

        `estimable` says whether ML can fit the whole model.
        """
        return None

    def likelihood_at(self, beta: Array, gamma: Array, phi: Array, parameters: Array) -> Likelihood:
        """The working model whose conditional means are the modes at these estimates.

        `gamma` has the variances of independent effects, and `parameters` are the family's.
        """
        return self.likelihood
