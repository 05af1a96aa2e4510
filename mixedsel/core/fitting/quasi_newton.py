"""BFGS and the test of its result, for likelihoods whose Hessian comes only from differences."""

from collections.abc import Callable
from math import inf
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy.linalg import lapack

from ..types import Array
from .optimiser import NOISY_TOLERANCE


class Differentiable(Protocol):
    """A point of a function. Its `value` is infinite where it cannot be worked out."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def rounding(self) -> float: ...
    def moved(self, step: Array) -> Self: ...
    def length(self, step: Array) -> float:
        """The step's length, as a multiple of the longest that is worth trying."""


P = TypeVar("P", bound=Differentiable)


class Descent(NamedTuple, Generic[P]):
    """`residual` is the gain that one more step would bring."""

    point: P
    converged: bool
    iterations: int
    residual: float


def descend(
    here: P, hessian: Array, tolerance: float, needed: float = inf, max_iter: int | None = None
) -> Descent[P]:
    """It gives up once the value `needed` is plainly out of reach."""
    residual, limit = inf, max_iter or 100 + 10 * len(hessian)
    for iteration in range(limit if here.value < inf else 0):
        step, failed = lapack.dposv(hessian, -here.gradient)[1:] if len(hessian) else (hessian, 0)
        residual = np.nan if failed else -0.5 * float(here.gradient @ step.ravel())
        if not residual > tolerance or here.value - 10 * residual - 2 > needed:
            return Descent(here, residual <= tolerance, iteration, residual)
        step /= max(1.0, here.length(step))
        for _ in range(14):
            slope = float(here.gradient @ step)
            if (
                rise := (trial := here.moved(step)).value - here.value
            ) <= 1e-3 * slope + here.rounding:
                break
            step *= min(max(-0.5 * slope / (rise - slope), 0.1), 0.5)
        else:
            return Descent(here, residual <= NOISY_TOLERANCE, iteration, residual)
        here, hessian = trial, _updated(hessian, step, trial.gradient - here.gradient)
    return Descent(here, False, limit, residual)


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a `change` of the gradient, with Powell's damping to stay definite."""
    expected = hessian @ step
    before, now = step @ expected, step @ change
    if now < 0.2 * before:
        change = expected + 0.8 * before / (before - now) * (change - expected)
    return (
        hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / before
    )


class Curvature(NamedTuple):
    """A Hessian H by its `values` λ and `axes` A, with AᵀHA = diag λ."""

    values: Array
    axes: Array
    flat: float  # A value below this is no curvature at all.
    sound: bool = True  # False if rounding has spoilt the differences.

    def hessian(self) -> Array:
        """The Hessian, made positive definite."""
        inverse = np.linalg.inv(self.axes)
        return (inverse.T * np.maximum(np.abs(self.values), self.flat)) @ inverse

    def cov_root(self) -> Array:
        """A root of the estimates' covariance. What the data do not identify is taken as known."""
        firm = self.values > self.flat
        return self.axes[:, firm] / np.sqrt(self.values[firm])


def settle(
    found: Descent[P],
    curvature_at: Callable[[P], Curvature | None],
    descend_from: Callable[[P], Descent[P]],
    tolerance: float,
) -> tuple[Descent[P], Curvature | None]:
    """Judge where a descent ended by the true Hessian, and go on from any saddle.

    It also returns the last curvature, which is None if the point has none.
    """
    here, iterations, curvature = found.point, found.iterations, None
    for _ in range(10):
        if (curvature := curvature_at(here)) is None:
            break
        if (lower := _off_saddle(here, curvature)) is not None:
            found = descend_from(lower)
        else:
            found = descend(here, curvature.hessian(), tolerance, max_iter=20)
        gain, here = here.value - found.point.value, found.point
        iterations += found.iterations
        if lower is None and gain < 1e-5:
            converged = curvature.sound and found.residual <= NOISY_TOLERANCE
            return Descent(here, converged, iterations, found.residual), curvature
    return Descent(here, False, iterations, found.residual), curvature


def _off_saddle(here: P, curvature: Curvature) -> P | None:
    """A lower point along the most negative curvature, if there is one."""
    if curvature.values.min(initial=0.0) > -20 * curvature.flat:
        return None
    step = curvature.axes[:, 0] / max(1.0, here.length(curvature.axes[:, 0]))
    trials = (here.moved(share * step) for share in (1.0, -1.0, 0.2, -0.2, 0.04, -0.04))
    lower = min(trials, key=lambda point: point.value)
    return lower if lower.value < here.value - 1e-7 else None
