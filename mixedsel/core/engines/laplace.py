"""The engine of a generalised linear mixed model, by Laplace's approximation or by quadrature."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import inf
from typing import Self

import numpy as np

from ...errors import ModelError
from ..families import Outcome
from ..fitting import Covariance, Descent, Optimum, Profile, Refit, diagonal_covariance, refit
from ..laplace import (
    LaplaceOptimum,
    LaplacePoint,
    LaplaceProblem,
    Levels,
    climb,
    maximise_laplace,
    separating_columns,
    start_from,
)
from ..likelihoods import ConditionalEffects, Likelihood, build_likelihood, conditional_effects
from ..types import Array, Data, stack
from .profiled import Bounds, Engine, Linearisation, Shape, Solution

_REFIT_TOLERANCE, _REFIT_ROUNDS = 1e-4, 6
_GUIDE_TOLERANCE = 1e-2  # Its optimum is only a start.
_LARGE = 9.0  # A variance of the linear predictor, from which the guide may mislead.
_ZERO = 0.02  # A variance below this many of its standard errors has reached zero.
# A row's weight can change e-fold with each unit of its linear predictor. So the curvature holds
# over a standard error only if that moves no row by more than this.
REACH = 2.0


class LaplaceSolution(Solution):
    """Its `optimum` and `profile` are those of the working model."""

    def __init__(self, best: LaplaceOptimum) -> None:
        self.best, self._problem, point = best, best.point.problem, best.point
        super().__init__(
            Optimum(point.profile, best.converged, best.iterations, best.residual),
            lambda: point.working.applied(self._problem.data),
            len(point.parameters),
        )
        self._parameters = self._problem.outcome.parameters
        pairs = zip(self._parameters, point.parameters, strict=True)
        self.family_parameters = np.array([part.settled(value) for part, value in pairs])

    @property
    def value(self) -> float:
        return float(self.best.point.value)

    def without_prior(self) -> float:
        of_zero = self._problem.outcome.zero_prior(self.best.point.parameters)[0]
        return super().without_prior() - of_zero

    @property
    def beta(self) -> Array:
        return self.best.point.beta

    def cov(self) -> Array:
        return self.best.cov[: self._problem.p, : self._problem.p]

    def conditional_effects(self) -> list[ConditionalEffects]:
        gamma = self._problem.covariance.matrix(self.best.point.theta)
        return conditional_effects(_at_modes(self.best.point).at(gamma), gamma)

    def further_cov(self) -> Array:
        problem, x = self._problem, self.best.point.x
        slopes = np.append(np.ones(problem.p), problem.parameters(x)[1])
        free = np.delete(np.arange(len(x)), slice(problem.p, problem.p + problem.covariance.size))
        return (self.best.cov[np.ix_(free, free)] * np.outer(slopes, slopes))[:, problem.p :]

    def separating_columns(self, fixed: Sequence[Array], prior: Array | None) -> list[int]:
        outcome, point = self._problem.outcome, self.best.point
        columns = separating_columns(fixed, outcome, point.working.scores, prior)
        if columns or prior is not None or not outcome.family.runs_away(point.parameters):
            return columns
        likeness = [abs(np.cov(x, point.working.eta)[0, 1]) / (x.std() or inf) for x in fixed]
        return [int(np.argmax(likeness))]

    def nuisance_bounds(self) -> Bounds:
        """β and the family's parameters move, in their standard errors."""
        return [(None, None)] * (self._problem.p + self.n_further)

    def loss(self, factor: Array, log_sigma: float, moves: Array) -> tuple[float, Array, Array]:
        problem, point, p = self._problem, self.best.point, self._problem.p
        free = np.delete(np.arange(len(point.x)), slice(p, p + problem.covariance.size))
        half = np.linalg.cholesky(self.best.cov[np.ix_(free, free)])
        x = point.x[free] + half @ moves
        parameters, slopes = problem.parameters(x)
        found = problem.evaluate(x[:p], factor, parameters)
        by_moves = np.append(found.by_beta, slopes * found.by_parameters) @ half
        return min(found.value - point.value, 1e10), found.by_root, np.append(0.0, by_moves)


def _at_modes(point: LaplacePoint) -> Likelihood:
    """The working model whose conditional means are the point's modes."""
    return build_likelihood(point.working.applied(point.problem.data, adjusted=False))


def _linearisation(point: LaplacePoint) -> Linearisation | None:
    def moved(beta: Array, theta: Array) -> Linearisation | None:
        x = point.problem.pack(beta, theta, point.parameters)
        return _linearisation(point.problem.at(x, point.shares))

    if point.value == inf:
        return None
    return Linearisation(point.profile.likelihood, point.value, point.parameters, moved)


def _hopeless_start() -> ModelError:
    return ModelError(
        "The likelihood cannot be worked out near any start. Is an offset far too large, as when "
        "an exposure is given as the offset and not as its log?"
    )


class LaplaceEngine(Engine):
    """`likelihood` is that of the first working model, and only `maximise` uses `quadrature`.

    Each refit starts at the optimum of the *guide*: the last working model of every column. Its
    state is its coordinates, from which its working model can be made again.
    """

    has_reml, rough, refit_cost = False, True, 2

    def __init__(
        self, likelihood: Likelihood, data: Data, outcome: Outcome, quadrature: int
    ) -> None:
        super().__init__(likelihood, lambda: data)
        self._outcome, self._quadrature = outcome, quadrature
        self._guide, self._start = likelihood, outcome.start.copy()
        self._guide_fit: Array | None = None  # Xβ, where the guide was made.
        self._outcomes: dict[bytes, Outcome] = {}
        self._levels: dict[bytes, dict[int, list[Levels]]] = {}
        squares = [z @ (z * g.row_variances()) for g in data.groupings for z in g.columns]
        self._squares = np.array(squares) / (data.nobs * outcome.unit**2)

    def maximise(self, covariance: Covariance, reml: bool) -> Solution:
        problem = LaplaceProblem(self.data, self._outcome, covariance, self._quadrature)
        if (best := maximise_laplace(problem, self.likelihood)).point.value == inf:
            raise _hopeless_start()
        return LaplaceSolution(best)

    def with_prior(self, prior: Array, zero_precision: float) -> Self:
        engine = super().with_prior(prior, zero_precision)
        engine._outcome = replace(self._outcome, zero_precision=zero_precision)
        return engine

    def translated(self, change: Array) -> Self:
        engine = super().translated(change)
        engine._outcome = self._outcome.shifted(self.data, engine.data)
        engine._guide = Engine(self._guide, self._rows).translated(change).likelihood
        engine._start = self._start.copy()
        engine._outcomes, engine._levels, engine._guide_fit = {}, {}, None
        return engine

    def take(self, rows: Array) -> Engine:
        data = self.data.take(rows)
        return LaplaceEngine(build_likelihood(data), data, self._outcome.take(rows), 1)

    def held_out_value(self, shape: Shape, theta: Array, held_out: Engine) -> float:
        assert isinstance(held_out, LaplaceEngine)
        found, x = self.refit(shape, theta, inf)
        return held_out._problem(shape).at(x, rough=True).value if found.converged else inf

    def _problem(self, shape: Shape) -> LaplaceProblem:
        data, zero = self.data.restrict(shape.fixed, shape.random), shape.extra.tobytes()
        if zero not in self._outcomes:
            self._outcomes[zero] = self._outcome.with_zero_columns(shape.extra)
        levels = self._levels.setdefault(zero, {})
        return LaplaceProblem(data, self._outcomes[zero], shape.covariance, 1, levels)

    def _places(self, shape: Shape) -> Array:
        """Where the sub-model's parameters are among the whole outcome's."""
        count = len(self._outcome.family.parameters)
        return np.append(np.arange(count), count + shape.extra)

    def refit(self, shape: Shape, theta: Array, needed: float) -> tuple[Refit, Array]:
        columns = shape.fixed, shape.random
        linear = refit(self._guide, *columns, shape.covariance, theta, inf, _GUIDE_TOLERANCE)
        if not linear.converged:
            guide = self._guide.restrict(*columns)
            linear = Refit.of(Optimum(Profile(guide, shape.covariance, False, theta), True, 0, 0.0))
        start = start_from(self._problem(shape), linear, self._start[self._places(shape)])
        first: Refit | None = linear
        if (near := self._near_guide(shape, theta, start)) is not None and near.value < start.value:
            start, first = near, None
        hopeless = partial(self.separates, shape)
        found = climb(start, first, _REFIT_TOLERANCE, needed, _REFIT_ROUNDS, hopeless)
        point = found.point
        if not (found.converged or (self._stalled(found, needed) and not hopeless(point.theta))):
            return Refit(point.theta, point.value, False, found.residual, *linear[4:]), point.x
        result = point.linearised._replace(value=point.value, residual=found.residual)
        if shape.covariance.diagonal:
            above_zero = result.theta**2 * result.fisher.diagonal() > _ZERO**2
            result = result._replace(theta=result.theta * above_zero)
        return result, point.x

    def _near_guide(self, shape: Shape, theta: Array, start: LaplacePoint) -> LaplacePoint | None:
        """Under large variances a working model's optimum can be far from the likelihood's.

        A second start then keeps θ, and comes as near as it can to the guide's own fixed part.
        """
        variances = shape.covariance.matrix(start.theta).diagonal()
        if self._guide_fit is None or variances @ self._squares[shape.random] < _LARGE:
            return None
        problem, x = start.problem, stack(start.problem.data.fixed, self.data.nobs)
        beta = np.linalg.lstsq(x.T, self._guide_fit, None)[0]
        inside = 0.999 * theta + 0.001 * start.theta  # No variance may start at zero.
        return problem.at(problem.pack(beta, inside, start.parameters), rough=True)

    def _stalled(self, found: Descent[LaplacePoint], needed: float) -> bool:
        """Where modes jump, so does the likelihood, and a climb can stop at the edge.

        The value that it reached ranks the model far better than leaving the model out would.
        """
        point, family = found.point, self._outcome.family
        if not family.rival_modes or family.collapses(point.parameters):
            return False
        return point.value < needed and point.profile.value < inf

    def better_start(self, shape: Shape, found: Refit, state: Array) -> None:
        return None

    def working_rows(self, shape: Shape, state: Array) -> Data:
        return self._problem(shape).at(state, rough=True).working.applied(self.data)

    def working_likelihood(self, shape: Shape, state: Array) -> Likelihood:
        """It becomes the guide."""
        point = self._problem(shape).at(state, rough=True)
        self._guide = build_likelihood(point.working.applied(self.data))
        self._guide_fit = point.beta @ stack(point.problem.data.fixed, self.data.nobs)
        errors = np.maximum(point.parameter_information.diagonal(), 1e-300) ** -0.5
        triples = zip(point.problem.outcome.parameters, point.parameters, errors, strict=True)
        starts = [parameter.away_from_limit(*numbers) for parameter, *numbers in triples]
        self._start[self._places(shape)] = starts
        return self._guide

    def n_further(self, shape: Shape) -> int:
        return len(self._places(shape))

    def extra_information(self, shape: Shape, found: Refit, state: Array) -> tuple[Array, Array]:
        """It comes from differences of the gradient, less what estimating β takes away."""
        here, count = self._problem(shape).at(state), len(shape.extra)
        spacing = 1e-4 * np.eye(len(state))[-count:]
        rows = np.array([here.moved(step).gradient - here.gradient for step in spacing]) / 1e-4
        across = rows[:, : len(shape.fixed)]
        left = rows[:, -count:] - across @ np.linalg.lstsq(found.gram[:-1, :-1], across.T, None)[0]
        values, axes = np.linalg.eigh(np.nan_to_num(0.5 * (left + left.T)))
        return (axes * np.maximum(np.abs(values), 1e-8)) @ axes.T, state[-count:].copy()

    def separates(self, shape: Shape, theta: Array) -> bool:
        variances = shape.covariance.matrix(theta).diagonal()
        total = variances @ (self._squares[shape.random] * shape.slopes)
        return bool(total > self._outcome.family.largest_variance)

    def flat_terms(self, shape: Shape, found: Refit, owners: Array) -> list[int]:
        """A level with no events always makes its term flat, and so does separation."""
        values, axes = np.linalg.eigh(found.gram[:-1, :-1])
        root = axes / np.sqrt(np.maximum(values, 1e-14 * values.max(initial=1.0)))
        x = stack([self.data.fixed[j] for j in shape.fixed], self.data.nobs) / self._outcome.unit

        def moves_far(columns: Array) -> bool:
            cov = root[columns] @ root[columns].T
            return bool(np.einsum("an,an->n", cov @ x[columns], x[columns]).max() > REACH**2)

        # Collinear terms move the rows far one by one, but not together.
        if not len(x) or not moves_far(np.arange(len(x))):
            return []
        terms = np.unique(owners[owners >= 0]).tolist()
        return [term for term in terms if moves_far(owners == term)]

    def flat_variances(self, shape: Shape, found: Refit) -> list[int]:
        squares = np.add.reduceat(self._squares[shape.random], shape.covariance.firsts)
        precisions = np.sqrt(np.maximum(found.fisher.diagonal(), 0.0))
        return np.flatnonzero(squares > REACH**2 * precisions).tolist()

    def flat_extras(self, shape: Shape, information: Array) -> Array:
        """A level in which every response is zero, or none is, makes its column flat."""
        reach = np.abs(self._outcome.zero_columns[shape.extra]).max(axis=1)
        return reach**2 * np.linalg.inv(information).diagonal() > REACH**2

    def linearised(self, covariance: Covariance, estimable: bool) -> Linearisation:
        """The working model at the ML fit; or at β = 0, if there is none or it is infinite."""
        problem = LaplaceProblem(self.data, self._outcome, covariance)
        origin = np.zeros(problem.p), 0.1 / problem.z_sizes**2
        if estimable:
            point = maximise_laplace(problem, self.likelihood).point
            if separating_columns(self.data.fixed, self._outcome, point.working.scores):
                point = problem.at(problem.pack(*origin, point.parameters))
        else:
            point = problem.at(problem.pack(*origin, self._outcome.start))
        if (found := _linearisation(point)) is None:
            raise _hopeless_start()
        return found

    def likelihood_at(self, beta: Array, gamma: Array, phi: Array, parameters: Array) -> Likelihood:
        problem = LaplaceProblem(self.data, self._outcome, diagonal_covariance((1,) * len(gamma)))
        return _at_modes(problem.at(problem.pack(beta, gamma, parameters)))
