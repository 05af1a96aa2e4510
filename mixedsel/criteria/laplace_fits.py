"""Candidates' fits for a binary or count response."""

import numpy as np

from ..core import Array, Data
from ..core.families import FIRST_ALPHA, Clusters, LaplaceProblem, Outcome, climb, start_from
from ..core.fitting import Optimum, Profile, Refit, refit
from ..core.likelihoods import Likelihood, build_likelihood
from .space import Shape

_TOLERANCE, _ROUNDS = 1e-4, 6
_ZERO = 0.02  # A variance below this many of its standard errors has reached zero.


class LaplaceFits:
    """Each starts at the optimum of the `guide`: the last working model that had every column."""

    def __init__(self, data: Data, outcome: Outcome, first: Likelihood) -> None:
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
        found = climb(start_from(problem, linear, self._alpha), linear, _TOLERANCE, needed, _ROUNDS)
        point = found.point
        if not found.converged:
            return Refit(point.theta, point.value, False, found.residual, *linear[4:]), point.x
        own = point.linearised
        if covariance.diagonal:
            own = own._replace(theta=own.theta * (own.theta**2 * own.fisher.diagonal() > _ZERO**2))
        return own._replace(value=point.value, residual=found.residual), point.x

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
