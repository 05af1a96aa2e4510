"""Candidates' fits for a binary or count response."""

import numpy as np

from ..core import Array, Data, stack
from ..core.families import (
    FIRST_ALPHA,
    SEPARATING,
    Clusters,
    LaplaceProblem,
    Outcome,
    climb,
    start_from,
)
from ..core.fitting import Optimum, Profile, Refit, refit
from ..core.likelihoods import Likelihood, build_likelihood
from .space import Shape

_TOLERANCE, _ROUNDS = 1e-4, 6
_REACH = 2.0  # On the scale of the linear predictor.
_ZERO = 0.02  # A variance below this many of its standard errors has reached zero.


class LaplaceFits:
    """Each starts at the optimum of the `guide`: the last working model that had every column.

    `slopes` marks the columns of Z that belong to slopes which may be dropped.
    """

    def __init__(self, data: Data, outcome: Outcome, first: Likelihood, slopes: Array) -> None:
        self._squares = np.array([np.mean(z**2) for own in data.groupings for z in own.columns])
        self._slopes = slopes
        self._data, self._outcome, self._guide = data, outcome, first
        self._alpha, self._clusters = FIRST_ALPHA, dict[tuple[int, ...], Clusters]()

    def _problem(self, shape: Shape) -> LaplaceProblem:
        data = self._data.restrict(shape.fixed, shape.random)
        if (key := tuple(data.widths)) not in self._clusters:
            self._clusters[key] = Clusters.of(data.groupings)
        return LaplaceProblem(data, self._outcome, shape.covariance, 1, self._clusters[key])

    def fit(self, support: int, shape: Shape, theta: Array, needed: float) -> tuple[Refit, Array]:
        """With the parameters, from which the working model can be made again."""
        problem, covariance = self._problem(shape), shape.covariance
        linear = refit(self._guide, *shape, theta, np.inf)
        if not linear.converged:
            guide = self._guide.restrict(shape.fixed, shape.random)
            linear = Refit.of(Optimum(Profile(guide, covariance, False, theta), True, 0, 0.0))
        start = start_from(problem, linear, self._alpha)
        found = climb(
            start, linear, _TOLERANCE, needed, _ROUNDS, lambda at: self.separate(shape, at.theta)
        )
        point = found.point
        if not found.converged:
            return Refit(point.theta, point.value, False, found.residual, *linear[4:]), point.x
        own = point.linearised
        if covariance.diagonal:
            own = own._replace(theta=own.theta * (own.theta**2 * own.fisher.diagonal() > _ZERO**2))
        return own._replace(value=point.value, residual=found.residual), point.x

    def separate(self, shape: Shape, theta: Array) -> bool:
        """Whether a binomial's slopes predict nearly every response by themselves.

        Laplace's approximation is then far too high, so such a model is no candidate.
        """
        if (family := self._outcome.family).name != "binomial":
            return False
        variances = shape.covariance.matrix(theta).diagonal()
        total = variances @ (self._squares * self._slopes)[shape.random]
        return bool(total > SEPARATING * family.latent_variance(self._outcome.y, 0.0))

    def flat_variances(self, shape: Shape, fit: Refit) -> Array:
        """For independent effects, whether each variance is as ill measured as `flat_terms` are."""
        squares = np.add.reduceat(self._squares[shape.random], shape.covariance.firsts)
        return squares > _REACH**2 * np.sqrt(np.maximum(fit.fisher.diagonal(), 0.0))

    def flat_terms(self, fixed: Array, gram: Array, owners: Array) -> list[int]:
        """The terms in which a fit's log-likelihood is too flat or one-sided to pass as quadratic.

        A row's weight can change e-fold with each unit of its linear predictor. So the curvature
        holds over a standard error only if that moves no row by more than a unit or two. It never
        does for a level with no events, or under separation. `owners` has every column's term.
        """
        terms, information = owners[fixed], gram[:-1, :-1]
        values, axes = np.linalg.eigh(information)
        root = axes / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=1.0)))
        x = stack([self._data.fixed[j] for j in fixed], self._data.nobs)

        def moves_far(columns: Array) -> bool:
            cov = root[columns] @ root[columns].T
            return bool(np.einsum("an,an->n", cov @ x[columns], x[columns]).max() > _REACH**2)

        # Collinear terms move the rows far one by one, but not together.
        if not len(fixed) or not moves_far(np.arange(len(fixed))):
            return []
        return [term for term in np.unique(terms[terms >= 0]).tolist() if moves_far(terms == term)]

    def applied(self, data: Data, shape: Shape, x: Array) -> Data:
        return self._problem(shape).at(x).working.applied(data)

    def likelihood(self, shape: Shape, x: Array) -> Likelihood:
        """The working model of all the candidates' columns, which becomes the guide."""
        self._guide = build_likelihood(self.applied(self._data, shape, x))
        if self._outcome.family.dispersed:
            self._alpha = max(x[-1] ** 2, 0.1 / self._outcome.y.mean())
        return self._guide

    def penalty(self, x: Array) -> float:
        return 0.0

    def n_parameters(self, x: Array) -> int:
        return int(self._outcome.family.dispersed)
