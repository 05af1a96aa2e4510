"""Primal-dual Newton steps on the paper's G(β, γ, v) = 0, where v ⊙ γ = μ.

An estimated σ² is one more coordinate behind γ, with a barrier but no coupling.
"""

import numpy as np

from ..compiled import descent_step, empty, kernel
from ..types import Array
from .objective import Evaluation, kkt_residual
from .value_function import Iterate, backtrack


class InteriorPoint:
    """The dense x with its multipliers v, for a sparse w that the caller moves."""

    def __init__(self, here: Evaluation, eta: float, exact_hessian: bool) -> None:
        size, p = len(here.x), here.objective.p
        self.here, self._exact, self._p = here, exact_hessian, p
        self._coupling, self._unbounded = here.objective.coupling(eta), np.full(size, -np.inf)
        self._system, self.v = (np.empty(size), np.empty((size, size))), np.ones(size - p)
        self._gap, self.near_central_path = _centrality(here.x, self.v)
        self.mu, self.step = self._gap / 10, 1.0

    def iterate(self, w: Array, penalty: float, paired: bool = False) -> Iterate:
        """The state of the relaxed problem at μ = 0, for a w whose R(w) is `penalty`."""
        here = self.here
        slope, _, _, units = here.curvature()
        tie, residual = _stationarity(slope, units, here.x, w, self._coupling, self._p)
        return Iterate(here, w, here.value + tie + penalty, residual, self.step, self.mu, paired)

    def newton_step(self, w: Array) -> None:
        here, coupling, v, mu, p = self.here, self._coupling, self.v, self.mu, self._p
        (slope, semidefinite, _, _), (gradient, matrix) = here.curvature(), self._system
        _newton_system(slope, semidefinite, here.x, w, coupling, v, mu, gradient, matrix)
        exact = matrix + (here.hessian() - semidefinite) if self._exact else None
        move, gain = descent_step(gradient, exact, matrix, self._unbounded)
        longest = _step_lengths(here.x, move, v, mu)

        def merit(point: Evaluation) -> float:
            return point.value + _relaxation(point.x, w, coupling, p, mu)

        self.here, self.step = backtrack(here, move, longest, -2.0 * gain, merit)
        self._gap, self.near_central_path = _centrality(self.here.x, v)

    def reduce_mu(self, residual: float) -> None:
        """A tenth of the gap; but a barrier far below the residual would pin γ to its bound."""
        self.mu = max(self._gap / 10, min(self.mu, 1e-4 * residual**2), 1e-100)


_V, _M = "f8[::1]", "f8[:, ::1]"


@kernel(f"void({_V}, {_M}, {_V}, {_V}, {_V}, {_V}, f8, {_V}, {_M})", long_loops=True)
def _newton_system(
    slope: Array,
    hessian: Array,
    x: Array,
    w: Array,
    coupling: Array,
    v: Array,
    mu: float,
    gradient: Array,
    matrix: Array,
) -> None:
    """Write the symmetric system in (dβ, dγ) that is left when dv is eliminated."""
    p = len(x) - len(v)
    for i in range(len(x)):
        for j in range(len(x)):
            matrix[i, j] = hessian[i, j]
        gradient[i] = slope[i] + coupling[i] * (x[i] - w[i]) - (mu / x[i] if i >= p else 0.0)
        matrix[i, i] += coupling[i] + (v[i - p] / x[i] if i >= p else 0.0)


@kernel(f"f8({_V}, {_V}, {_V}, f8)")
def _step_lengths(x: Array, move: Array, v: Array, mu: float) -> float:
    """0.99 of the longest step that keeps γ positive; v takes its own such step, in place.

    With a length each, neither can bring the other to a halt.
    """
    p, dv = len(x) - len(v), empty(len(v))
    primal = dual = 1.0
    for j in range(len(v)):
        dv[j] = (mu - v[j] * move[p + j]) / x[p + j] - v[j]
        primal, dual = max(primal, -move[p + j] / x[p + j]), max(dual, -dv[j] / v[j])
    for j in range(len(v)):
        v[j] += 0.99 / dual * dv[j]
    return 0.99 / primal


@kernel(f"f8({_V}, {_V}, {_V}, i8, f8)")
def _relaxation(x: Array, w: Array, coupling: Array, p: int, mu: float) -> float:
    """The coupling, and the barrier on the coordinates from `p` on."""
    total = 0.0
    for i in range(len(x)):
        total += 0.5 * coupling[i] * (x[i] - w[i]) ** 2
        if i >= p:
            total -= mu * np.log(x[i])
    return total


@kernel(f"UniTuple(f8, 2)({_V}, {_V}, {_V}, {_V}, {_V}, i8)")
def _stationarity(
    slope: Array, units: Array, x: Array, w: Array, coupling: Array, p: int
) -> tuple[float, float]:
    """The coupling, and the KKT residual of L with it."""
    gradient, tie = empty(len(x)), 0.0
    for i in range(len(x)):
        gradient[i] = slope[i] + coupling[i] * (x[i] - w[i])
        tie += 0.5 * coupling[i] * (x[i] - w[i]) ** 2
    return tie, kkt_residual(gradient, x, units, p)


@kernel(f"Tuple((f8, b1))({_V}, {_V})")
def _centrality(x: Array, v: Array) -> tuple[float, bool]:
    """The mean of v ⊙ γ, and whether v ⊙ γ lies within half of that from it."""
    p, gap, spread = len(x) - len(v), 0.0, 0.0
    for j in range(len(v)):
        gap += v[j] * x[p + j] / len(v)
    for j in range(len(v)):
        spread += (v[j] * x[p + j] - gap) ** 2
    return gap, spread <= 0.25 * gap * gap
