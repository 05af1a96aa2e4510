"""The paper's four algorithms. Each yields its iterates; `solve` decides when to stop."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..types import Array
from .interior import InteriorPoint
from .objective import Evaluation
from .regularizer import Regularizer
from .value_function import Iterate, ValueFunction, follow_prox

# The tail is accelerated once this many prox steps in a row have kept the support, or at the latest
# after `_LONGEST` of them.
_SETTLED, _LONGEST = 2, 10


@dataclass(frozen=True)
class SolverOptions:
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


class _Patience:
    """Tells when the support has stopped changing."""

    def __init__(self) -> None:
        self._support, self._repeats, self._calls = b"", 0, 0

    def settled(self, w: Array) -> bool:
        support = (w != 0).tobytes()
        self._repeats = self._repeats + 1 if support == self._support else 0
        self._support, self._calls = support, self._calls + 1
        return self._repeats >= _SETTLED or self._calls >= _LONGEST


def msr3_fast(
    start: Evaluation, regularizer: Regularizer, settings: SolverOptions
) -> Iterator[Iterate]:
    """One Newton step at a time, with a prox step whenever it ends near the central path."""
    state, patience = InteriorPoint(start, settings.eta, settings.exact_hessian), _Patience()
    w, penalty = start.x, regularizer.value(start.x)
    while state.step:
        state.newton_step(w)
        if not state.near_central_path:
            yield state.iterate(w, penalty)
            continue
        w = regularizer.prox(state.here.x, 1.0 / settings.eta)
        penalty = regularizer.value(w)
        yield (now := state.iterate(w, penalty, paired=True))
        state.reduce_mu(now.residual)
        if settings.accelerate and patience.settled(w):
            break
    if settings.accelerate:
        yield from islice(follow_prox(state.here, regularizer, settings.eta), 1, None)


def msr3(start: Evaluation, regularizer: Regularizer, settings: SolverOptions) -> Iterator[Iterate]:
    """A whole interior-point solve for x before each prox step."""
    here, w, patience = start, start.x, _Patience()
    while not (settings.accelerate and patience.settled(w)):
        # Each solve starts afresh from v = 1, so γ must first come off its bound.
        x, p = here.x.copy(), here.objective.p
        x[p:] = np.maximum(x[p:], 1e-3 / here.curvature().units[p:])
        state = InteriorPoint(here.objective.at(x), settings.eta, settings.exact_hessian)
        penalty = regularizer.value(w)
        for _ in range(200):
            state.newton_step(w)
            now = state.iterate(w, penalty)
            if now.residual <= 0.5 * settings.tol or not state.step:
                break
            yield now
            if state.near_central_path:
                state.reduce_mu(now.residual)
        here, w = state.here, regularizer.prox(state.here.x, 1.0 / settings.eta)
        yield state.iterate(w, regularizer.value(w), paired=True)
    yield from islice(follow_prox(here, regularizer, settings.eta), 1, None)


class _Smooth(NamedTuple):
    """A smooth function at one point, for proximal gradient descent."""

    value: float
    gradient: Callable[[], Array]  # Not needed at a point that backtracking rejects.
    at: Evaluation
    error: float  # The residual left in finding the value itself.


def _proximal_gradient(
    smooth: Callable[[Array], _Smooth],
    w: Array,
    regularizer: Regularizer,
    settings: SolverOptions,
    safe_step: float,
) -> Iterator[Iterate]:
    """w ← prox(w − t∇f(w)). Steps up to `safe_step` are known to descend."""
    here = smooth(w)
    value, gradient = here.value + regularizer.value(w), here.gradient()
    step = settings.step or safe_step or 1.0 / here.at.curvature().units.max() ** 2
    while True:
        for _ in range(200):
            new = regularizer.prox(w - step * gradient, step)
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
        new_gradient = there.gradient()
        change = new_gradient - gradient
        slope = np.maximum(np.abs(change - move / step), 1e-16 * np.abs(w) / step)
        residual = max(float((slope / there.at.curvature().units).max(initial=0.0)), there.error)
        yield Iterate(there.at, new, new_value, residual, step, settings.mu)
        if not settings.step:  # Barzilai and Borwein's estimate is the next first trial.
            curvature = move.dot(change)
            step = max(move.dot(move) / curvature if curvature > 0 else 2.0 * step, safe_step)
        w, here, value, gradient = new, there, new_value, new_gradient


def pgd(start: Evaluation, regularizer: Regularizer, settings: SolverOptions) -> Iterator[Iterate]:
    """Proximal gradient descent on L + R."""

    def likelihood(w: Array) -> _Smooth:
        at = start.objective.at(w)
        return _Smooth(at.value, lambda: at.curvature().gradient, at, 0.0)

    return _proximal_gradient(likelihood, start.x, regularizer, settings, 0.0)


def pgd_relaxed(
    start: Evaluation, regularizer: Regularizer, settings: SolverOptions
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
        return _Smooth(u.value(w[:size]), lambda: coupling * (w - at.x), at, error)

    return _proximal_gradient(relaxed, start.x, regularizer, settings, 1.0 / settings.eta)


# Each algorithm with its default limit on iterations.
SOLVERS = {
    "msr3-fast": (msr3_fast, 2_000),
    "msr3": (msr3, 20_000),
    "pgd": (pgd, 20_000),
    "pgd-relaxed": (pgd_relaxed, 5_000),
}


def solve(
    start: Evaluation,
    regularizer: Regularizer,
    settings: SolverOptions,
    warm: bool = False,
) -> Solution:
    """Run a solver until its residual is within the tolerance.

    A `warm` start solves a neighbouring problem. It lies at the end of the central path already,
    so the interior-point solvers go on from their last phase.
    """
    algorithm, limit = SOLVERS[settings.solver]
    objective, limit = start.objective, settings.max_iter or limit
    if warm and algorithm in (msr3, msr3_fast):
        iterates = follow_prox(start, regularizer, settings.eta)
    else:
        iterates = algorithm(start, regularizer, settings)
    gamma = slice(objective.p, objective.p + objective.q)
    now, history = Iterate(start, start.x, np.inf, np.inf, 0.0, 0.0), []
    message = "no step lowers the objective, yet the point is not stationary"
    for following in iterates:
        movement = 0.0 if following.w is now.w else np.abs(following.w - now.w).max(initial=0.0)
        now = following
        history.append((now.objective, now.residual, movement, now.step, now.mu))
        if (
            settings.gamma_max is not None
            and now.paired
            and (now.w[gamma] > settings.gamma_max).any()
        ):
            message = "the model is poorly posed: a variance passed gamma_max"
            break
        collapsed = not objective.likelihood.known and now.x[-1] <= objective.floor
        if collapsed and not settings.allow_floor and now.residual <= max(settings.tol, 1e-3):
            message = "the residual variance went to zero, as the model can fit y exactly"
            break
        if now.paired and now.residual <= settings.tol:
            return Solution(now, True, "converged", history)
        if len(history) >= limit:
            message = f"it reached max_iter={limit}"
            break
    if not now.paired:
        w, envelope = regularizer.envelope(now.x, settings.eta)
        now = now._replace(w=w, objective=now.at.value + envelope)
    return Solution(now, False, message, history)
