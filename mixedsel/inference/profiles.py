"""Profile-likelihood intervals for the variance components."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..core import Array
from ..core.families import LaplaceOptimum
from ..estimation import FittedModel, LaplaceModel
from .components import Component


class _Held:
    """The deviance, minimised with one component held at a value.

    Γ = TTᵀ with T triangular and the component's columns first, so that the component is one
    coordinate: the first entry of T, or the cosine of the angle of its second row.
    """

    def __init__(self, model: FittedModel, reml: bool, component: Component) -> None:
        orthonormal, best = model.orthonormal, model.optimum(reml).profile
        self._standard, self._best, self._count = orthonormal, best, len(component.columns)
        self._laplace = model.best if isinstance(model, LaplaceModel) else None
        self._noise, self._sigma = model.noise(reml), np.sqrt(model.scale(reml))
        covariance = orthonormal.covariance
        order = [
            *component.columns,
            *(j for j in range(covariance.q) if j not in component.columns),
        ]
        to_working = np.linalg.inv(orthonormal.coordinates.random)[:, order]
        self._units = np.sqrt(best.scale) / np.linalg.norm(to_working, axis=0)
        self._basis, self._order = to_working * self._units, np.array(order)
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
        bounds[-1] = (0.0, 0.0) if self._best.likelihood.known else (-12.0, 12.0)
        if self._count == 2:
            bounds[:3] = (0.0, None), (value, value), (0.0, None)
        else:
            held = value / self._units[0] if self._count else np.log(value / self._sigma)
            bounds[0 if self._count else -1] = held, held
        # A factor's entry of zero is a stationary point, so the search begins a little off it.
        start = np.where(np.abs(self._start) < 0.05, 0.05, self._start)
        if self._noise is not None:  # The changes in φ follow.
            start = np.append(start, 0.0 * self._noise.phi)
            bounds += [(-5.0, 5.0)] * len(self._noise.phi)
        if self._laplace is not None:  # Or those in β and √α, in standard errors.
            further = self._laplace.point.x.size - self._standard.covariance.size
            start, bounds = np.append(start, np.zeros(further)), bounds + [(None, None)] * further
        options = {"ftol": 1e-13, "gtol": 1e-7}
        found = minimize(
            self._loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return 2.0 * float(found.fun)

    def _loss(self, point: Array) -> tuple[float, Array]:
        point, moves = np.split(point, [len(self._start)])
        root = np.zeros(self._basis.shape)
        root[self._entries] = point[:-1]
        if self._count == 2:
            root[1, :2] = point[2] * (angle := np.array([point[1], np.sqrt(1 - point[1] ** 2)]))
        factor = self._basis @ root
        if self._laplace is None:
            loss, by_factor, others = self._gaussian(factor, point[-1], moves)
        else:
            loss, by_factor, others = self._generalised(self._laplace, factor, moves)
        pull = self._basis.T @ by_factor
        gradient = np.append(pull[self._entries], others)
        if self._count == 2:
            gradient[1:3] = 0.0, pull[1, :2] @ angle
        return loss, gradient

    def _gaussian(
        self, factor: Array, log_sigma: float, moves: Array
    ) -> tuple[float, Array, Array]:
        covariance, best, noise = self._standard.covariance, self._best, self._noise
        shift = np.zeros(0) if noise is None else noise.problem.model.shift
        scale = float(best.scale * np.exp(2 * log_sigma + shift @ moves))
        theta = covariance.parameters(factor @ factor.T) / scale
        here = (
            best.moved(theta) if noise is None else noise.problem.profile(noise.phi + moves, theta)
        )
        moments = here.moments(best.reml)
        slopes = 0.5 * (moments.trace - moments.quadratic / scale)
        others = np.array([here.df - here.rss / scale - 2 * slopes @ here.theta])
        if noise is not None:
            own = noise.problem.gradient(noise.phi + moves, here, scale)
            others = np.append(others, own + 0.5 * others * shift)
        by_factor = covariance.matrix(slopes / covariance.halves) @ factor / scale
        return here.value_at(scale) - best.value, by_factor, others

    def _generalised(
        self, best: LaplaceOptimum, factor: Array, moves: Array
    ) -> tuple[float, Array, Array]:
        point, problem = best.point, best.point.problem
        free = np.delete(
            np.arange(len(point.x)), slice(problem.p, problem.p + problem.covariance.size)
        )
        half = np.linalg.cholesky(best.cov[np.ix_(free, free)])
        x = point.x[free] + half @ moves
        root = factor[:, np.argsort(self._order)]
        found = problem.evaluate(x[: problem.p], root, problem.alpha(x), None)
        slopes = np.append(found.by_beta, 2 * x[problem.p :] * found.by_alpha)
        others = np.append(0.0, slopes @ half)
        return min(found.value - point.value, 1e10), found.by_root[:, self._order], others


def profile_interval(
    model: FittedModel, reml: bool, component: Component, alpha: float
) -> tuple[float, float]:
    """The values that a likelihood-ratio test at level alpha does not reject."""
    orthonormal, best = model.orthonormal, model.optimum(reml).profile
    estimate = component.value(orthonormal.gamma(best), model.scale(reml))
    if np.isnan(estimate):
        return -1.0, 1.0
    held, cutoff = _Held(model, reml, component), -special.ndtri(alpha / 2)

    def excess(value: float) -> float:
        return float(np.sqrt(max(held.rise(value), 0.0)) - cutoff)

    if component.kind == "cor":
        return _crossing(excess, estimate, [-1.0]), _crossing(excess, estimate, [1.0])
    unit = np.sqrt(best.scale if component.columns else model.scale(reml))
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


def dispersion_interval(best: LaplaceOptimum, alpha: float) -> tuple[float, float]:
    """Wald's, for the log of the negative binomial's size."""
    if not (root := abs(best.point.x[-1])):
        return np.nan, np.inf
    half = min(-special.ndtri(alpha / 2) * 2 * np.sqrt(best.cov[-1, -1]) / root, 500.0)
    return np.exp(-half) / root**2, np.exp(half) / root**2
