"""Profile-likelihood intervals for the variance components."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..core import Array
from ..estimation import FittedModel
from .components import Component


class _Held:
    """The deviance, minimised with one component held at a value.

    Γ = TTᵀ with T triangular and the component's columns first, so that the component is one
    coordinate: the first entry of T, or the cosine of the angle of its second row.
    """

    def __init__(self, model: FittedModel, reml: bool, component: Component) -> None:
        orthonormal, self._solution = model.orthonormal, model.solution(reml)
        best, self._count = self._solution.profile, len(component.columns)
        covariance = orthonormal.covariance
        order = [
            *component.columns,
            *(j for j in range(covariance.q) if j not in component.columns),
        ]
        to_working = np.linalg.inv(orthonormal.coordinates.random)[:, order]
        self._units = np.sqrt(best.scale) / np.linalg.norm(to_working, axis=0)
        self._basis, self._order = to_working * self._units, np.array(order, dtype=int)
        linked = covariance.matrix(np.ones(covariance.size))[np.ix_(order, order)] > 0
        self._entries = np.nonzero(np.tril(linked))
        gamma = orthonormal.gamma(best)[np.ix_(order, order)] / np.outer(self._units, self._units)
        root = np.linalg.cholesky(gamma + (1e-8 * gamma.diagonal() + 1e-8) * np.eye(len(gamma)))
        self._start = np.append(root[self._entries], 0.0)  # The last is log σ, from its estimate.
        if self._count == 2:
            self._start[1:3] = 0.0, np.hypot(*root[1, :2])

    def rise(self, value: float) -> float:
        """Twice the loss of log-likelihood."""
        from scipy.optimize import minimize

        bounds: list[tuple[float | None, float | None]] = [(None, None)] * len(self._start)
        bounds[-1] = (0.0, 0.0) if self._solution.profile.likelihood.known else (-12.0, 12.0)
        if self._count == 2:
            bounds[:3] = (0.0, None), (value, value), (0.0, None)
        else:
            held = (
                value / self._units[0]
                if self._count
                else np.log(value / np.sqrt(self._solution.scale))
            )
            bounds[0 if self._count else -1] = held, held
        # A factor's entry of zero is a stationary point, so the search begins a little off it.
        start = np.where(np.abs(self._start) < 0.05, 0.05, self._start)
        nuisance = self._solution.nuisance_bounds()
        start, bounds = np.append(start, np.zeros(len(nuisance))), bounds + nuisance
        met: list[float] = []

        def loss(point: Array) -> tuple[float, Array]:
            try:
                value, gradient = self._loss(point)
            except np.linalg.LinAlgError:  # A correlation has reached 1: the search must step back.
                return max(met) + 1.0, np.zeros_like(point)
            met.append(value)
            return value, gradient

        options = {"ftol": 1e-13, "gtol": 1e-7}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return 2.0 * float(found.fun)

    def _loss(self, point: Array) -> tuple[float, Array]:
        point, moves = np.split(point, [len(self._start)])
        root = np.zeros(self._basis.shape)
        root[self._entries] = point[:-1]
        if self._count == 2:
            root[1, :2] = point[2] * (angle := np.array([point[1], np.sqrt(1 - point[1] ** 2)]))
        factor = (self._basis @ root)[:, np.argsort(self._order)]
        loss, by_factor, others = self._solution.loss(factor, point[-1], moves)
        by_root = self._basis.T @ by_factor[:, self._order]
        gradient = np.append(by_root[self._entries], others)
        if self._count == 2:
            gradient[1:3] = 0.0, by_root[1, :2] @ angle
        return loss, gradient


def profile_interval(
    model: FittedModel, reml: bool, component: Component, alpha: float
) -> tuple[float, float]:
    """The values that a likelihood-ratio test at level alpha does not reject."""
    orthonormal, best = model.orthonormal, model.solution(reml).profile
    estimate = component.value(orthonormal.gamma(best), model.solution(reml).scale)
    if np.isnan(estimate):
        return -1.0, 1.0
    held, cutoff = _Held(model, reml, component), -special.ndtri(alpha / 2)

    def excess(value: float) -> float:
        return float(np.sqrt(max(held.rise(value), 0.0)) - cutoff)

    if component.kind == "cor":
        return _crossing(excess, estimate, [-1.0]), _crossing(excess, estimate, [1.0])
    unit = np.sqrt(best.scale if component.columns else model.solution(reml).scale)
    if component.columns:
        unit /= np.linalg.norm(
            np.linalg.inv(orthonormal.coordinates.random)[:, component.columns[0]]
        )
    downwards = [0.0] if component.columns else list(estimate * 0.5 ** np.arange(1, 16))
    upwards = [*(max(estimate, 0.01 * unit) * 2.0 ** np.arange(1, 30)), np.inf]
    return _crossing(excess, estimate, downwards), _crossing(excess, estimate, upwards)


def _crossing(excess: Callable[[float], float], inside: float, outwards: list[float]) -> float:
    """Where `excess` turns positive on the way from `inside` through `outwards`, or their end."""
    from scipy.optimize import brentq

    for outside in outwards:
        if np.isfinite(outside) and outside != inside and excess(outside) > 0:
            return float(brentq(excess, inside, outside, xtol=1e-7 * abs(outside - inside)))
        inside = outside
    return inside
