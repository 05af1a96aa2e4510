"""The paper's L(β, γ): the negative log-likelihood, without its constant, and its derivatives."""

from functools import cached_property
from math import inf, log
from typing import NamedTuple

import numpy as np

from ...progress import tick
from ..compiled import compile_kernels, empty, kernel, kernels, linalg, zeros
from ..fitting import Covariance
from ..likelihoods import SMALL, Likelihood, with_noise
from ..types import Array


class Objective:
    """L as a function of x = (β, γ), in the data's own scale, for a diagonal Γ.

    If the noise is not known, x ends with one more coordinate: σ² above a small floor, which
    keeps L bounded where the model can fit y exactly.
    """

    def __init__(
        self, likelihood: Likelihood, covariance: Covariance, floor: float | None = None
    ) -> None:
        compile_kernels()
        self.likelihood, self.covariance = likelihood, covariance
        self.p, self.q = likelihood.n_fixed, covariance.size
        self.size = self.p + self.q + (not likelihood.known)
        self.floor = 0.0 if likelihood.known else floor or 1e-6 * self.rough_scale
        # Where Python would cost more than the arithmetic, one call gives L with its derivatives.
        small = likelihood.small_form() if covariance.sharing is None else None
        self.small = small if small and small[0].size <= SMALL else None

    @cached_property
    def rough_scale(self) -> float:
        """The residual variance of least squares, or the mean square of y if X is wide."""
        columns, n = self.likelihood.columns(), self.likelihood.nobs
        residual = columns[-1]
        if 0 < 2 * self.p < n:
            residual = residual - np.linalg.lstsq(columns[:-1].T, residual, None)[0] @ columns[:-1]
        return float(residual @ residual) / n

    def at(self, x: Array) -> "Evaluation":
        tick()
        return (_SmallEvaluation if self.small else Evaluation)(self, x)

    def pack(self, beta: Array, gamma: Array, scale: float) -> Array:
        noise = [] if self.likelihood.known else [max(scale - self.floor, self.floor)]
        return np.concatenate([beta, gamma, noise])

    def scale(self, x: Array) -> float:
        return 1.0 if self.likelihood.known else self.floor + x[-1]

    def coupling(self, eta: float) -> Array:
        """η for each coordinate; σ² has no auxiliary copy."""
        return np.where(np.arange(self.size) < self.p + self.q, float(eta), 0.0)


class Curvature(NamedTuple):
    """The gradient, and the matrices that a Newton step may use."""

    gradient: Array
    semidefinite: Array  # The paper's: the Hessian without its negative term.
    negative: Array  # That term, which is also the Fisher information of the variances.
    units: Array  # The root of the Fisher information's diagonal: 1 / standard error.

    def hessian(self) -> Array:
        result, p = self.semidefinite.copy(), len(self.gradient) - len(self.negative)
        result[p:, p:] -= self.negative
        return result

    def fisher(self) -> Array:
        result, p = np.zeros(self.semidefinite.shape), len(self.gradient) - len(self.negative)
        result[:p, :p], result[p:, p:] = self.semidefinite[:p, :p], self.negative
        return result


class Evaluation:
    """L at one x. Derivatives are worked out when first asked for."""

    def __init__(self, objective: Objective, x: Array) -> None:
        self.objective, self.x = objective, x
        p, likelihood = objective.p, objective.likelihood
        self._scale = scale = objective.scale(x)
        self._theta = x[p : p + objective.q] / scale
        self._contrast = np.empty(p + 1)
        self._contrast[:p], self._contrast[p] = -x[:p], 1.0
        self._point = likelihood.at(objective.covariance.matrix(self._theta))
        self._rss = self._point.weighted_rss(self._contrast)
        log_det = self._point.log_det + likelihood.log_det_noise + likelihood.nobs * log(scale)
        value = 0.5 * (log_det + self._rss / scale)
        self.value = value if value == value else inf
        self._curvature: Curvature | None = None

    def curvature(self) -> Curvature:
        if self._curvature is None:
            self._curvature = self._derive(exact=False)
        return self._curvature

    def hessian(self) -> Array:
        """The exact Hessian, even for a likelihood that does not have it cheaply."""
        exact = self.objective.likelihood.exact_fisher
        return (self.curvature() if exact else self._derive(exact=True)).hessian()

    def _derive(self, exact: bool) -> Curvature:
        objective, scale, theta = self.objective, self._scale, self._theta
        likelihood, covariance = objective.likelihood, objective.covariance
        gram = self._point.gram()
        moments = covariance.pool(self._point.moments(self._contrast, covariance.pairs))
        trace, quadratic, fisher, average, cross, _ = moments
        if exact:
            fisher = covariance.fisher_by_differences(theta, 0.5 * fisher, trace, self._trace_at)
        if not likelihood.known:
            moments, exact = moments._replace(fisher=fisher), exact or likelihood.exact_fisher
            trace, quadratic, fisher, average = with_noise(
                moments, theta, likelihood.nobs, self._rss, exact
            )
        return Curvature._make(
            _assemble(gram, self._contrast, theta, scale, trace, quadratic, fisher, average, cross)
        )

    def _trace_at(self, theta: Array) -> Array:
        covariance = self.objective.covariance
        point = self.objective.likelihood.at(covariance.matrix(theta))
        return covariance.pool(point.moments(self._contrast, covariance.pairs)).trace

    def residual(self, gradient: Array) -> float:
        """The KKT residual of a problem with this gradient and γ ≥ 0, in standard errors."""
        return kkt_residual(gradient, self.x, self.curvature().units, self.objective.p)

    def rounding(self) -> float:
        """How much of a change in `value` may be rounding error."""
        return 1e-14 * (self.objective.likelihood.nobs + abs(self.value))


class _SmallEvaluation(Evaluation):
    """An `Evaluation` of a small problem, whose derivatives are worked out at once."""

    def __init__(self, objective: Objective, x: Array) -> None:
        assert objective.small
        self.objective, self.x, source = objective, x, objective.likelihood
        value, curvature = _evaluate(
            *objective.small, objective.covariance.pairs, x, objective.floor, source.nobs
        )
        self.value = value + 0.5 * source.log_det_noise if value == value else inf
        self._curvature = Curvature._make(curvature)


@kernel(
    "Tuple((f8[::1], f8[:, ::1], f8[:, ::1], f8[::1]))"
    "(f8[:, ::1], f8[::1], f8[::1], f8, f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1])"
)
def _assemble(
    gram: Array,
    contrast: Array,
    theta: Array,
    scale: float,
    trace: Array,
    quadratic: Array,
    fisher: Array,
    average: Array,
    cross: Array,
) -> tuple[Array, Array, Array, Array]:
    """`Curvature` from the moments, which are in θ = γ / σ² and may end with σ²."""
    p, q, count = len(gram) - 1, len(theta), len(trace)
    gradient, units = empty(p + count), empty(p + count)
    matrix, negative = empty((p + count, p + count)), empty((count, count))
    precision = 1.0 / scale
    for i in range(p):
        score = gram[i, p]
        for j in range(p):
            score += gram[i, j] * contrast[j]
            matrix[i, j] = gram[i, j] * precision
        gradient[i], units[i] = -score * precision, np.sqrt(max(matrix[i, i], 1e-300))
        for k in range(count):
            entry = cross[k, i] if k < q else score
            score -= theta[k] * entry if k < q else 0.0
            matrix[i, p + k] = matrix[p + k, i] = entry * precision**2
    for k in range(count):
        for other in range(count):
            matrix[p + k, p + other] = average[k, other] * precision**3
            negative[k, other] = 0.5 * fisher[k, other] * precision**2
        gradient[p + k] = 0.5 * (trace[k] - quadratic[k] * precision) * precision
        units[p + k] = np.sqrt(max(negative[k, k], 1e-300))
    return gradient, matrix, negative, units


@kernel(
    "Tuple((f8, Tuple((f8[::1], f8[:, ::1], f8[:, ::1], f8[::1]))))"
    "(f8[:, ::1], i8[::1], i8, i8[:, ::1], f8[::1], f8, i8)"
)
def _evaluate(
    packed: Array, starts: Array, q: int, pairs: Array, x: Array, floor: float, nobs: int
) -> tuple[float, tuple[Array, Array, Array, Array]]:
    """`Evaluation`'s value and curvature, from the same kernels."""
    p = len(packed) - q - 1
    known = len(x) == p + q
    scale = 1.0 if known else floor + x[p + q]
    contrast, theta, gamma = empty(p + 1), empty(q), zeros((q, q))
    for j in range(p + 1):
        contrast[j] = -x[j] if j < p else 1.0
    for j in range(q):
        theta[j] = gamma[j, j] = x[p + j] / scale
    white, log_det = kernels.whitened(packed, starts, gamma)
    columns = white[q:]
    rss = kernels.combine(contrast, columns, empty((1, white.shape[1])))
    trace, quadratic, fisher, average, cross = kernels.small_moments(
        white, starts, q, contrast, pairs
    )
    if not known:
        trace, fisher = linalg.append_noise(theta, float(nobs), trace, fisher)
        quadratic, average = linalg.append_noise(theta, rss, quadratic, average)
    gram = kernels.products(columns, columns, True)
    value = 0.5 * (log_det + nobs * np.log(scale) + rss / scale)
    return value, _assemble(gram, contrast, theta, scale, trace, quadratic, fisher, average, cross)


@kernel("f8(f8[::1], f8[::1], f8[::1], i8)")
def kkt_residual(gradient: Array, x: Array, units: Array, p: int) -> float:
    largest = 0.0
    for i in range(len(x)):
        scaled = gradient[i] / units[i]
        if scaled != scaled:
            return np.inf
        largest = max(largest, abs(scaled if i < p else min(scaled, x[i] * units[i])))
    return largest
