"""ML refits of sub-models: the inner loop of the search.

On a small problem with a diagonal Γ, an iteration of `local_optimum` costs far less than the Python
around it, so its loop is repeated here in compiled form, from the same kernels and constants. Any
other problem goes through `local_optimum` itself. `benchmarks/twins.py` measures what that saves.
"""

from math import log, pi
from typing import NamedTuple

import numpy as np

from ...progress import tick
from ..compiled import compile_kernels, empty, integers, kernel, kernels, linalg, zeros
from ..likelihoods import Likelihood
from ..types import Array
from .covariance import NOISE_LIMIT, Covariance
from .optimiser import (
    NOISY_TOLERANCE,
    RUNAWAY,
    SHORTEST,
    SHRINK,
    SUFFICIENT,
    Optimum,
    local_optimum,
)
from .profile import Profile

REFIT_TOLERANCE = 1e-8
_MAX_ITER = 60
_MAX_TRIALS = 2 * _MAX_ITER


class Refit(NamedTuple):
    """`value` is the negative log-likelihood, and `residual` the gain still expected."""

    theta: Array
    value: float
    converged: bool
    residual: float
    gram: Array  # [X y]ᵀΩ⁻¹[X y] / σ².
    # These three are in θ, and the last two end with σ² if that is estimated.
    trace: Array
    gradient: Array
    fisher: Array

    @classmethod
    def of(cls, optimum: Optimum) -> "Refit":
        end, ending = optimum.profile, (optimum.converged, optimum.residual)
        gram, size = end.scaled_gram(), len(end.theta)
        if not (optimum.converged and size):
            return cls(end.theta, end.value, *ending, gram, np.zeros(0), np.zeros(0), np.eye(0))
        gradient, fisher, _ = end.derivatives()
        return cls(end.theta, end.value, *ending, gram, end.moments(False).trace, gradient, fisher)


def refit(
    likelihood: Likelihood,
    fixed: Array,
    random: Array,
    covariance: Covariance,
    theta: Array,
    needed: float,
    tolerance: float = REFIT_TOLERANCE,
) -> Refit:
    """Fit the sub-model with these columns, unless the value `needed` proves out of reach.

    A small problem is always fitted to the default `tolerance`.
    """
    plain = covariance.diagonal and covariance.sharing is None
    if (small := likelihood.small_form()) is None or not plain:
        tolerance = tolerance if small is None else REFIT_TOLERANCE
        start = Profile(likelihood.restrict(fixed, random), covariance, False, theta)
        return Refit.of(local_optimum(start, tolerance, _MAX_ITER, needed))
    compile_kernels()
    tick()
    constant = 0.5 * (likelihood.log_det_noise + likelihood.nobs * log(2 * pi))
    theta, value, residual, *details = _local_optimum(
        *small, fixed, random, theta, likelihood.nobs, likelihood.known, needed - constant
    )
    return Refit(theta, value + constant, residual <= REFIT_TOLERANCE, residual, *details)


@kernel(
    "Tuple((f8[::1], f8, f8, f8[:, ::1], f8[::1], f8[::1], f8[:, ::1]))"
    "(f8[:, ::1], i8[::1], i8, i8[::1], i8[::1], f8[::1], i8, b1, f8)"
)
def _local_optimum(
    whole: Array,
    starts: Array,
    width: int,
    fixed: Array,
    random: Array,
    start: Array,
    nobs: int,
    known: bool,
    needed: float,
) -> tuple[Array, float, float, Array, Array, Array, Array]:
    """`restrict`, `Profile` and `local_optimum` in one. Each pass evaluates one trial point."""
    q, p, length = len(random), len(fixed), whole.shape[1]
    size = q if known else q + 1
    packed, white = empty((q + p + 1, length)), empty((q + p + 1, length))
    for j in range(q + p + 1):
        source = random[j] if j < q else width + fixed[j - q] if j < q + p else len(whole) - 1
        for row in range(length):
            packed[j, row] = white[j, row] = whole[source, row]
    pairs, theta, move = integers((q, 2)), empty(q), zeros(size)
    for j in range(q):
        pairs[j, 0], pairs[j, 1], theta[j] = j, j, start[j]
    gamma, gradient, limits = zeros((q, q)), empty(size), empty(size)
    matrix, trace = empty((size, size)), gradient
    fisher = matrix
    columns, residual, gram = white[q:], empty((1, length)), gamma

    value, gain, share, scale = np.inf, np.inf, 0.0, 1.0
    for _ in range(_MAX_TRIALS):
        for j in range(q):
            gamma[j, j] = (theta[j] + share * move[j]) / (1.0 if known else 1.0 + share * move[q])
        log_det = kernels.whiten(packed, starts, gamma, white)
        gram = kernels.products(columns, columns, True)
        contrast, root, log_det_fixed = linalg.least_squares(gram)
        rss = kernels.combine(contrast, columns, residual)
        scale = 1.0 if known else rss / nobs
        trial = 0.5 * (log_det + nobs * np.log(scale) + rss / scale)
        enough = value + 1e-14 * (nobs + abs(value)) - SUFFICIENT * share * min(gain, nobs)
        if not (abs(trial + log_det_fixed) < np.inf and trial <= enough):
            share *= SHRINK
            if share > SHORTEST:
                continue
            gain = 0.0 if gain <= NOISY_TOLERANCE else gain
            break
        value, share, largest = trial, 1.0, 0.0
        for j in range(q):
            theta[j], largest = gamma[j, j], max(largest, gamma[j, j])
        if largest > RUNAWAY:
            break

        trace, quadratic, fisher, average, cross = kernels.small_moments(
            white, starts, q, contrast, pairs
        )
        average = linalg.schur_complement(average, cross, root)
        if not known:
            trace, fisher = linalg.append_noise(theta, float(nobs), trace, fisher)
            quadratic, average = linalg.append_noise(theta, rss, quadratic, average)
        for i in range(size):
            gradient[i] = 0.5 * (trace[i] - quadratic[i] / scale)
            limits[i] = 0.0 - theta[i] if i < q else NOISE_LIMIT
        # As `descent_step`: the Hessian, then blends with the Fisher information, then ridges.
        attempt, gain = 0 if gain < 1.0 else len(linalg.BLENDS), np.nan
        while gain != gain and attempt < len(linalg.BLENDS) + 7:
            beyond = attempt - len(linalg.BLENDS)
            blend = linalg.BLENDS[attempt] if beyond < 0 else 1.0
            for i in range(size):
                for j in range(size):
                    observed = average[i, j] / scale - 0.5 * fisher[i, j]
                    matrix[i, j] = observed + blend * (0.5 * fisher[i, j] - observed)
            move, gain = linalg.active_set_step(
                gradient, matrix, limits, 1e-12 * 1e3 ** max(beyond, 0)
            )
            attempt += 1
        if not gain > REFIT_TOLERANCE or value - 4.0 * gain - 1.0 > needed:
            break
    for i in range(p + 1):
        for j in range(p + 1):
            gram[i, j] /= scale
    for i in range(size):
        for j in range(size):
            fisher[i, j] *= 0.5
    return theta, value, gain, gram, trace[:q], gradient, fisher
