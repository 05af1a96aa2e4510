"""The relaxed problem L(x) + φ_μ(γ) + η/2 ‖x − w‖² + R(w), minimised over x."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...errors import ModelError, OptionError
from ..compiled import bounded_step, descent_step
from ..types import Array
from .objective import Evaluation, Objective
from .regularizer import Regularizer


class Iterate(NamedTuple):
    """A solver's state: the dense x, the sparse w, and how near they are to stationary."""

    at: Evaluation
    w: Array
    objective: float
    residual: float
    step: float
    mu: float
    paired: bool = True  # Whether w is the prox of x; if not, `residual` speaks for x alone.

    @property
    def x(self) -> Array:
        return self.at.x


def barrier(gamma: Array, mu: float) -> float:
    """φ_μ(γ) = −μ Σ log(γⱼ / μ)."""
    return -mu * float(np.log(gamma / mu).sum()) if mu else 0.0


def backtrack(
    here: Evaluation, move: Array, share: float, slope: float, merit: Callable[[Evaluation], float]
) -> tuple[Evaluation, float]:
    """Shorten a step until `merit` falls by Armijo's rule; a share of 0 means that none does."""
    target = merit(here) + here.rounding()
    for _ in range(22):
        trial = here.objective.at(here.x + share * move)
        if merit(trial) <= target + 1e-2 * share * slope:
            return trial, share
        share *= 0.4
    return here, 0.0


def follow_prox(here: Evaluation, regularizer: Regularizer, eta: float) -> Iterator[Iterate]:
    """Newton's method on the relaxed problem at μ = 0, with w = prox(x) eliminated.

    Alternating between x and w converges at the rate η / (η + curvature), which is slow for a
    weakly determined coefficient. Here the step allows for the way that w will follow x: the
    coupling's curvature is η(I − ∂prox) in place of ηI.
    """
    objective, p = here.objective, here.objective.p
    alone, bounded = regularizer.alone(), np.arange(objective.size) >= p
    known: dict[Evaluation, tuple[Array, float]] = {}

    def merit(point: Evaluation) -> float:
        if point not in known:
            w, envelope = regularizer.envelope(point.x, eta)
            known[point] = w, point.value + envelope
        return known[point][1]

    share, gain = 1.0, np.inf
    while share:
        value, curvature, x = merit(here), here.curvature(), here.x
        w = known[here][0]
        known = {here: known[here]}
        gradient = curvature.gradient + eta * (x - w)
        yield Iterate(here, w, value, here.residual(gradient), share, 0.0)

        coupling = regularizer.curvature(x, w, eta)
        # A selected coefficient stops at zero, where the penalty's slope turns round.
        limits = np.where(bounded | alone & (w != 0.0) & (w != x), 0.0 - x, -np.inf)
        if not objective.likelihood.known:
            limits[-1] = max(limits[-1], -0.99 * objective.scale(x))
        newton = curvature.hessian() + coupling if gain < 1.0 else None
        move, gain = (x, np.nan) if newton is None else bounded_step(gradient, newton, limits)
        if gain != gain:
            scoring = curvature.fisher() + coupling
            scoring.flat[:: len(x) + 1] -= np.minimum(coupling.diagonal(), 0.0)
            move, gain = descent_step(gradient, newton, scoring, limits)
        if gain != gain:
            return
        here, share = backtrack(here, move, 1.0, gradient.dot(move), merit)


class ValueFunction:
    """The paper's u(w) = min over x of L(x) + φ_μ(γ) + η/2 ‖x − w‖², where w = (β̃, γ̃).

    Get one from `MixedModel.value_function`. For η above `eta_bar` the minimiser is unique; below
    it, the minimiser found is the local one nearest to the last. An estimated σ² is minimised
    over inside u.

    Attributes
    ----------
    eta, mu
        The coupling and barrier parameters.
    """

    def __init__(self, objective: Objective, eta: float, mu: float = 0.0) -> None:
        if not (0 < eta < np.inf and 0 <= mu < np.inf):
            raise OptionError(f"The value function needs eta > 0 and mu ≥ 0, not {eta} and {mu}.")
        self.eta, self.mu, self._objective = float(eta), float(mu), objective
        self._coupling, self._size = objective.coupling(eta), objective.p + objective.q
        self._last: tuple[Array, Evaluation, float] | None = None

    @property
    def eta_bar(self) -> float:
        """The convexity bound η̄: the Hessian of L plus η̄I is semi-definite for known noise."""
        if not self._objective.likelihood.known:
            raise ModelError("The bound η̄ exists only for known variances; pass obs_var.")
        return self._objective.likelihood.convexity_bound()

    def value(self, w: Array) -> float:
        """The value function at one point.

        Parameters
        ----------
        w : ndarray
            The sparse point: the coefficients, and then the variances.

        Returns
        -------
        float
            u(w).
        """
        return self._merit(self.minimiser(w)[0], self._padded(w))

    def solution(self, w: Array) -> Array:
        """The solution map S(w).

        Parameters
        ----------
        w : ndarray
            The sparse point: the coefficients, and then the variances.

        Returns
        -------
        ndarray
            The x = (β, γ) that attains the minimum.
        """
        return self.minimiser(w)[0].x[: self._size].copy()

    def gradient(self, w: Array) -> Array:
        """The value function's gradient.

        Parameters
        ----------
        w : ndarray
            The sparse point: the coefficients, and then the variances.

        Returns
        -------
        ndarray
            ∇u(w), which is η(w − S(w)).
        """
        return self.eta * (np.asarray(w) - self.solution(w))

    def jacobian(self, w: Array) -> Array:
        """The Jacobian of the solution map.

        Parameters
        ----------
        w : ndarray
            The sparse point: the coefficients, and then the variances.

        Returns
        -------
        ndarray
            ∇S(w). The rows and columns of a variance that is held at zero are zero.
        """
        here, p = self.minimiser(w)[0], self._objective.p
        free = np.concatenate([np.ones(p, dtype=bool), here.x[p:] > 0])
        hessian = (here.hessian() + np.diag(self._added_curvature(here.x)))[np.ix_(free, free)]
        result = np.zeros((len(free), len(free)))
        result[np.ix_(free, free)] = self.eta * np.linalg.inv(hessian)
        return result[: self._size, : self._size]

    def _padded(self, w: Array) -> Array:
        if np.shape(w) != (self._size,):
            raise OptionError(f"w must hold {self._size} numbers, β then γ, not {np.shape(w)}.")
        return np.append(np.asarray(w, dtype=float), np.zeros(self._objective.size - self._size))

    def _merit(self, here: Evaluation, w: Array) -> float:
        gamma = here.x[self._objective.p : self._size]
        return here.value + 0.5 * self._coupling.dot((here.x - w) ** 2) + barrier(gamma, self.mu)

    def _added_curvature(self, x: Array) -> Array:
        """The diagonal Hessian of the coupling and the barrier."""
        added, gamma = self._coupling.copy(), slice(self._objective.p, self._size)
        if self.mu:
            added[gamma] += self.mu / x[gamma] ** 2
        return added

    def minimiser(self, w: Array) -> tuple[Evaluation, float]:
        """Solve the inner problem.

        Parameters
        ----------
        w : ndarray
            The sparse point: the coefficients, and then the variances.

        Returns
        -------
        tuple
            The likelihood at the minimiser, and the KKT residual that is left there.
        """
        objective, p, w = self._objective, self._objective.p, self._padded(w)
        gamma = slice(p, self._size)
        if self._last is None:
            scale = 1.0 if objective.likelihood.known else objective.rough_scale
            here = objective.at(objective.pack(w[:p], np.maximum(w[gamma], 0.1), scale))
        elif np.array_equal(self._last[0], w):
            return self._last[1:]
        else:
            here = self._last[1]
        gain = np.inf
        for _ in range(500):
            curvature, x = here.curvature(), here.x
            gradient, limits = curvature.gradient + self._coupling * (x - w), 0.0 - x
            limits[:p] = -np.inf
            if self.mu:
                gradient[gamma] -= self.mu / x[gamma]
                limits[gamma] *= 0.99
            residual = here.residual(gradient)
            if residual < 1e-10 or gain < 1e-22:
                break
            added = np.diag(self._added_curvature(x))
            newton = curvature.hessian() + added if gain < 1.0 else None
            move, gain = descent_step(gradient, newton, curvature.fisher() + added, limits)
            here, share = backtrack(here, move, 1.0, gradient @ move, lambda at: self._merit(at, w))
            if not share:
                break
        self._last = w, here, residual
        return here, residual
