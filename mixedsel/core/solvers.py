"""The paper's four algorithms. Each yields its iterates; `solve` decides when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from .linalg import descent_step
from .objective import Evaluation, Objective
from .regularizer import Regularizer
from .relaxation import Iterate, ValueFunction, backtrack, barrier, follow_prox
from .types import Array

_SETTLED = 4  # Prox steps that leave the support as it was, before the tail is accelerated.


@dataclass(frozen=True)
class Settings:
    """The options of `MixedModel.fit_regularized` that steer a solver."""

    solver: str = "msr3-fast"
    eta: float = 1.0
    tol: float = 1e-6
    max_iter: int | None = None
    step: float | None = None
    mu: float = 0.0
    exact_hessian: bool = False
    accelerate: bool = True
    gamma_max: Array | None = None
    allow_floor: bool = False  # Whether σ² at its floor is a solution rather than a failure.


class Solution(NamedTuple):
    """How a solver ended. `history` has the objective, residuals, step and μ of each iteration."""

    last: Iterate
    converged: bool
    message: str
    history: list[tuple[float, float, float, float, float]]


class InteriorPoint:
    """Primal-dual Newton steps on the paper's G(β, γ, v) = 0, where v ⊙ γ = μ."""

    def __init__(self, here: Evaluation, settings: Settings) -> None:
        self.here, self._p, self._exact = here, here.objective.p, settings.exact_hessian
        self._coupling = here.objective.coupling(settings.eta)
        self._unbounded = np.full(len(here.x), -np.inf)
        self.v = np.ones(len(here.x) - self._p)
        self.mu, self.step = self._gap() / 10, 1.0

    def _gap(self) -> float:
        return float(self.v.dot(self.here.x[self._p :])) / max(len(self.v), 1)

    def gradient(self, w: Array) -> Array:
        return self.here.curvature().gradient + self._coupling * (self.here.x - w)

    def newton_step(self, w: Array) -> None:
        here, p, v, mu = self.here, self._p, self.v, self.mu
        gamma = here.x[p:]
        # Eliminating dv from the Newton equation leaves a symmetric system in (dβ, dγ).
        gradient, diagonal = self.gradient(w), self._coupling.copy()
        gradient[p:] -= mu / gamma
        diagonal[p:] += v / gamma
        bend = np.diag(diagonal)
        exact = here.hessian() + bend if self._exact else None
        semidefinite = here.curvature().semidefinite + bend
        move, _ = descent_step(gradient, exact, semidefinite, self._unbounded)
        dv = (mu - v * move[p:]) / gamma - v

        def merit(point: Evaluation) -> float:
            coupling = 0.5 * self._coupling.dot((point.x - w) ** 2)
            return point.value + coupling + barrier(point.x[p:], mu)

        # γ and v take their own step lengths, so that neither can bring the other to a halt.
        longest = _to_boundary(gamma, move[p:])
        self.here, self.step = backtrack(here, move, longest, gradient.dot(move), merit)
        self.v = v + _to_boundary(v, dv) * dv

    def near_central_path(self) -> bool:
        gap = self._gap()
        spread = self.v * self.here.x[self._p :] - gap
        return bool(spread.dot(spread) <= 0.25 * gap * gap)

    def reduce_mu(self, residual: float) -> None:
        """A tenth of the gap; but a barrier far below the residual would pin γ to its bound."""
        self.mu = max(self._gap() / 10, min(self.mu, 1e-4 * residual**2), 1e-100)

    def iterate(self, regularizer: Regularizer, eta: float) -> Iterate:
        """The current x with its own prox, which is what a stationary pair must be."""
        x = self.here.x
        w = regularizer.prox(x, 1.0 / eta)
        value = self.here.value + 0.5 * eta * (x - w).dot(x - w) + regularizer.value(w)
        return Iterate(x, w, value, self.here.residual(self.gradient(w)), self.step, self.mu)


def _to_boundary(values: Array, move: Array) -> float:
    """0.99 of the longest step, up to 1, that keeps `values` positive."""
    return 0.99 / max(1.0, (-move / values).max(initial=0.0))


class _Patience:
    """Tells when the support has stopped changing."""

    def __init__(self) -> None:
        self._support, self._repeats, self._calls = b"", 0, 0

    def settled(self, w: Array) -> bool:
        support = (w != 0).tobytes()
        self._repeats = self._repeats + 1 if support == self._support else 0
        self._support, self._calls = support, self._calls + 1
        return self._repeats >= _SETTLED or self._calls >= 10 * _SETTLED


def msr3_fast(start: Evaluation, regularizer: Regularizer, settings: Settings) -> Iterator[Iterate]:
    """One Newton step at a time, with a prox step whenever it ends near the central path."""
    state, w, patience = InteriorPoint(start, settings), start.x, _Patience()
    while state.step:
        state.newton_step(w)
        yield (now := state.iterate(regularizer, settings.eta))
        if state.near_central_path():
            w = now.w
            state.reduce_mu(now.residual)
            if settings.accelerate and patience.settled(w):
                break
    if settings.accelerate:
        yield from islice(follow_prox(state.here, regularizer, settings.eta), 1, None)


def msr3(start: Evaluation, regularizer: Regularizer, settings: Settings) -> Iterator[Iterate]:
    """A whole interior-point solve for x before each prox step."""
    here, w, patience = start, start.x, _Patience()
    while not (settings.accelerate and patience.settled(w)):
        # Each solve starts afresh from v = 1, so γ must first come off its bound.
        x, p = here.x.copy(), here.objective.p
        x[p:] = np.maximum(x[p:], 1e-3 / here.curvature().units[p:])
        state = InteriorPoint(here.objective.at(x), settings)
        for _ in range(200):
            state.newton_step(w)
            yield (now := state.iterate(regularizer, settings.eta))
            residual = state.here.residual(state.gradient(w))
            if residual <= 0.5 * settings.tol or not state.step:
                break
            if state.near_central_path():
                state.reduce_mu(residual)
        here, w = state.here, now.w
    yield from islice(follow_prox(here, regularizer, settings.eta), 1, None)


class _Smooth(NamedTuple):
    """A smooth function at one point, for proximal gradient descent."""

    value: float
    gradient: Array
    at: Evaluation
    error: float  # The residual left in finding the value itself.


def _proximal_gradient(
    smooth: Callable[[Array], _Smooth],
    w: Array,
    regularizer: Regularizer,
    settings: Settings,
    safe_step: float,
) -> Iterator[Iterate]:
    """w ← prox(w − t∇f(w)). Steps up to `safe_step` are known to descend."""
    here = smooth(w)
    value = here.value + regularizer.value(w)
    step = settings.step or safe_step or 1.0 / here.at.curvature().units.max() ** 2
    while True:
        for _ in range(200):
            new = regularizer.prox(w - step * here.gradient, step)
            there, move = smooth(new), new - w
            new_value = there.value + regularizer.value(new)
            wanted = value - 1e-4 * move.dot(move) / step + here.at.rounding()
            if settings.step or step <= safe_step or new_value <= wanted:
                break
            step = max(0.5 * step, safe_step)
        if not np.isfinite(new_value):
            return
        # A subgradient of the objective at the new point; unlike the move, it does not vanish
        # just because the step is short.
        change = there.gradient - here.gradient
        slope = np.maximum(np.abs(change - move / step), 1e-16 * np.abs(w) / step)
        residual = max(float((slope / there.at.curvature().units).max(initial=0.0)), there.error)
        yield Iterate(there.at.x, new, new_value, residual, step, settings.mu)
        if not settings.step:  # Barzilai and Borwein's estimate is the next first trial.
            bend = move.dot(change)
            step = max(move.dot(move) / bend if bend > 0 else 2.0 * step, safe_step)
        w, here, value = new, there, new_value


def pgd(start: Evaluation, regularizer: Regularizer, settings: Settings) -> Iterator[Iterate]:
    """Proximal gradient descent on L + R."""

    def likelihood(w: Array) -> _Smooth:
        at = start.objective.at(w)
        return _Smooth(at.value, at.curvature().gradient if at.value < np.inf else w, at, 0.0)

    return _proximal_gradient(likelihood, start.x, regularizer, settings, 0.0)


def pgd_relaxed(
    start: Evaluation, regularizer: Regularizer, settings: Settings
) -> Iterator[Iterate]:
    """Proximal gradient descent on u + R, whose curvature is at most η."""
    objective = start.objective
    u, coupling = (
        ValueFunction(objective, settings.eta, settings.mu),
        objective.coupling(settings.eta),
    )
    size = objective.p + objective.q

    def relaxed(w: Array) -> _Smooth:
        at, error = u.minimiser(w[:size])
        return _Smooth(u.value(w[:size]), coupling * (w - at.x), at, error)

    return _proximal_gradient(relaxed, start.x, regularizer, settings, 1.0 / settings.eta)


# Each algorithm with its default limit on iterations.
SOLVERS = {
    "msr3-fast": (msr3_fast, 2_000),
    "msr3": (msr3, 20_000),
    "pgd": (pgd, 20_000),
    "pgd-relaxed": (pgd_relaxed, 5_000),
}


def solve(
    objective: Objective,
    regularizer: Regularizer,
    start: Array,
    settings: Settings,
    warm: bool = False,
) -> Solution:
    """Run a solver until its residual is within the tolerance.

    A `warm` start solves a neighbouring problem. It lies at the end of the central path already,
    so the interior-point solvers go on from their last phase.
    """
    algorithm, limit = SOLVERS[settings.solver]
    here, limit = objective.at(start), settings.max_iter or limit
    if warm and algorithm in (msr3, msr3_fast):
        iterates = follow_prox(here, regularizer, settings.eta)
    else:
        iterates = algorithm(here, regularizer, settings)
    gamma = slice(objective.p, objective.p + objective.q)
    now, history = Iterate(start, start, np.inf, np.inf, 0.0, 0.0), []
    message = "no step lowers the objective, yet the point is not stationary"
    for following in iterates:
        movement, now = float(np.abs(following.w - now.w).max(initial=0.0)), following
        history.append((now.objective, now.residual, movement, now.step, now.mu))
        if settings.gamma_max is not None and (now.w[gamma] > settings.gamma_max).any():
            message = "a variance passed gamma_max, so the model is poorly posed"
            break
        collapsed = not objective.likelihood.known and now.x[-1] <= objective.floor
        if collapsed and not settings.allow_floor and now.residual <= max(settings.tol, 1e-3):
            message = "the residual variance went to zero, as the model can fit y exactly"
            break
        if now.residual <= settings.tol:
            return Solution(now, True, "converged", history)
        if len(history) >= limit:
            message = f"it reached max_iter={limit}"
            break
    return Solution(now, False, message, history)
