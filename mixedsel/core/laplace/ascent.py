"""Maximising a Laplace likelihood: BFGS, seeded with the Hessian of the working linear model."""

from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

import numpy as np

from ..compiled import least_squares
from ..fitting import Curvature, Descent, Optimum, Profile, Refit, descend, settle
from ..likelihoods import Likelihood, inverse_root
from ..types import Array
from .problem import LaplacePoint, LaplaceProblem

_ROUNDS, _STEPS = 25, 20  # A new seed comes after so many steps.
_SPACING = 2e-4  # Of differences, in standard errors.
_FLAT = 1e-4  # A curvature that counts as none, as a share of the seed's.
_ASYMMETRY = 0.02  # The most, as a share of the largest curvature.
_CHEAP = 5_000  # Rows up to which doubtful fits are started again.


def _errors(linear: Refit) -> Array:
    """Rough standard errors for θ."""
    return 1 / np.sqrt(np.maximum(linear.fisher.diagonal(), 1e-200))


def _inside(problem: LaplaceProblem, theta: Array, errors: Array, share: float) -> Array:
    """θ moved off the boundary by a share of its error, or of a variance of 1 if that is less."""
    covariance = problem.covariance
    floor = share * np.minimum(covariance.matrix(errors).diagonal(), problem.z_sizes**-2.0)
    if covariance.diagonal:
        return np.maximum(theta, covariance.parameters(np.diag(floor)))
    floor += 1e-10 * covariance.matrix(theta).diagonal()
    return theta + covariance.parameters(np.diag(floor))


def start_from(problem: LaplaceProblem, linear: Refit, parameters: Array) -> LaplacePoint:
    """A point near the optimum of a working model, with these parameters of the family."""
    beta = -least_squares(linear.gram)[0][:-1]
    theta = _inside(problem, linear.theta, _errors(linear), 0.1)
    if (here := problem.at(problem.pack(beta, theta, parameters), rough=True)).value < inf:
        return here
    theta = _inside(problem, 0 * theta, _errors(linear), 0.1)
    return problem.at(problem.pack(np.zeros(len(beta)), theta, parameters), rough=True)


def seed(here: LaplacePoint, linear: Refit) -> Array:
    """A positive definite guess at the Hessian, from a working model's information."""
    problem, p = here.problem, here.problem.p
    compact, blocks = problem.covariance.compact, [linear.gram[:-1, :-1]]
    if compact.size:
        (i, j), root = compact.pairs.T, compact.triangle(here.x[p : p + compact.size])
        jacobian = (i[:, None] == i) * root[j[:, None], j] + (j[:, None] == i) * root[i[:, None], j]
        values, axes = np.linalg.eigh(compact.matrix(linear.gradient / (2 * compact.halves)))
        curvature = (axes * np.abs(values)) @ axes.T + 0.05 * np.diag(
            compact.matrix(1 / _errors(linear)).diagonal()
        )
        blocks.append(
            jacobian.T @ linear.fisher @ jacobian + 2 * curvature[i[:, None], i] * (j[:, None] == j)
        )
    if count := len(here.parameters):
        slopes, information = problem.parameters(here.x)[1], here.parameter_information
        parts = here.x[-count:], here.gradient[-count:], information.diagonal()
        least = [
            parameter.least_curvature(*at)
            for parameter, *at in zip(problem.outcome.parameters, *parts, strict=True)
        ]
        blocks.append(information * np.outer(slopes, slopes) + np.diag(least))
    hessian, first = np.zeros((len(here.x), len(here.x))), 0
    for block in blocks:
        hessian[first : first + len(block), first : first + len(block)] = block
        first += len(block)
    return hessian + np.diag(1e-12 * hessian.diagonal() + 1e-100)


def climb(
    here: LaplacePoint,
    linear: Refit | None,
    tolerance: float,
    needed: float = inf,
    rounds: int = _ROUNDS,
    hopeless: Callable[[Array], bool] = lambda _: False,
    confirm: bool = True,
) -> Descent[LaplacePoint]:
    """Restart BFGS until the predicted gain is below the tolerance.

    `linear` gives the first Hessian. The climb is given up at a `hopeless` θ, or if the value
    `needed` is out of reach. Unless it must `confirm` its end by a restart, BFGS's word is taken.
    """
    iterations, residual = 0, inf
    for _ in range(rounds if here.value < inf else 0):
        if linear is None and here.profile.value == inf:
            break
        hessian = seed(here, linear or here.linearised)
        fresh = linear is None and iterations > 0
        found = descend(here, hessian, 10 * tolerance if fresh else tolerance, needed, _STEPS)
        gain, here, residual = here.value - found.point.value, found.point, found.residual
        iterations += found.iterations + 1
        collapsed = here.problem.outcome.family.collapses(here.parameters)
        if here.value - 10 * residual - 2 > needed or collapsed or hopeless(here.theta):
            break
        if (linear is None and gain <= 10 * tolerance) or (found.converged and not confirm):
            return Descent(here, found.converged, iterations, residual)
        linear = None
    return Descent(here, False, iterations, residual)


class LaplaceOptimum(NamedTuple):
    """`cov` is that of x."""

    point: LaplacePoint
    converged: bool
    iterations: int
    residual: float
    cov: Array


def _curvature(here: LaplacePoint) -> Curvature | None:
    """The Hessian by differences, on a scale where the seed's curvature is 1.

    A Hessian is symmetric, so differences that are not show that rounding has spoilt them.
    """
    if here.value == inf or here.profile.value == inf:
        return None
    basis = inverse_root(np.linalg.cholesky(seed(here, here.linearised)))
    rows = np.zeros(basis.shape)
    for row, axis in zip(rows, basis.T, strict=True):
        size = _SPACING / max(1.0, 4 * here.length(axis))
        moved = here.moved(size * axis)
        row[:] = (moved.gradient - here.gradient) @ basis / size if moved.value < inf else np.nan
    values, axes = np.linalg.eigh(np.nan_to_num(0.5 * (rows + rows.T)))
    sound = np.abs(rows - rows.T).max(initial=0.0) <= _ASYMMETRY * np.abs(values).max(initial=1.0)
    return Curvature(values, basis @ axes, _FLAT, bool(sound))


def _finish(found: Descent[LaplacePoint]) -> LaplaceOptimum:
    """Settle a climb, and set to zero the coordinates that have all but reached it."""
    end = found.point
    found = found._replace(point=end.problem.at(end.x, end.shares))
    found, curvature = settle(found, _curvature, lambda lower: climb(lower, None, 1e-7), 1e-11)
    here, cov = found.point, np.eye(len(found.point.x))
    if curvature is not None:
        values, axes = curvature.values, curvature.axes
        cov = (axes / np.where(values > _FLAT, values, 1.0)) @ axes.T
        tiny = here.x**2 * curvature.hessian().diagonal() < 1e-6
        tiny[: here.problem.p] = False
        if tiny.any() and (zeroed := here.moved(-here.x * tiny)).value <= here.value + 1e-8:
            here = zeroed
    return LaplaceOptimum(here, found.converged, found.iterations, found.residual, cov)


def maximise_laplace(problem: LaplaceProblem, likelihood: Likelihood) -> LaplaceOptimum:
    """`likelihood` is that of the first working model."""
    covariance = problem.covariance
    theta = covariance.parameters(np.diag(0.5 / problem.z_sizes**2 / max(covariance.q, 1)))
    linear = Refit.of(Optimum(Profile(likelihood, covariance, False, theta), True, 0, 0.0))
    first = start_from(problem, linear, problem.outcome.start)
    best = _finish(climb(first, None, 1e-6, confirm=False))
    for start in _restarts(best):
        other = climb(start, None, 1e-6)
        if other.point.value < best.point.value - 1e-5 or not best.converged:
            best = min(
                best,
                _finish(other),
                key=lambda optimum: optimum.point.value - 1e-5 * optimum.converged,
            )
    return best


def _restarts(first: LaplaceOptimum) -> Iterator[LaplacePoint]:
    """A second optimum needs scant data: few levels, or few events in each.

    With ample data, a variance of zero still gets one start from inside.
    """
    here, problem = first.point, first.point.problem
    covariance, data, outcome = problem.covariance, problem.data, problem.outcome
    levels = [
        (grouping.n_levels, len(grouping.columns))
        for grouping in data.groupings
        if grouping.columns
    ]
    if not levels or data.nobs > _CHEAP:
        return
    events = outcome.n_events
    scant = any(count < 8 * width or events < 3 * count * width for count, width in levels)
    doubtful, on_boundary = scant or not first.converged, not covariance.interior(here.theta)
    for variance in (0.02, 2.0, 16.0, 150.0) if doubtful else (2.0,) * on_boundary:
        theta = covariance.parameters(np.diag(variance / problem.z_sizes**2))
        pairs = zip(outcome.parameters, outcome.start, strict=True)
        parameters = np.array([part.beside_effects(value, variance) for part, value in pairs])
        yield problem.at(problem.pack(here.beta, theta, parameters), rough=True)
