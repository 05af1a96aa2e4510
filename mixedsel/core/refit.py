"""ML refits of sub-models with a diagonal Γ: the inner loop of the search.

On a small problem an iteration of `climb` costs far less than the Python around it, so its loop is
compiled here from the same kernels. Any other problem goes through `climb` itself.
"""

from typing import NamedTuple

import numpy as np

from . import kernels, linalg
from .compiler import helper, kernel
from .covariance import NOISE_LIMIT, diagonal_covariance
from .likelihood import Likelihood
from .optimise import RUNAWAY, climb
from .profile import Profile
from .types import Array

_TOLERANCE = 1e-8
_MAX_ITER = 60


class Refit(NamedTuple):
    """`value` is the negative log-likelihood, and `residual` the gain still expected."""

    theta: Array
    value: float
    converged: bool
    residual: float
    gram: Array  # [X y]ᵀΩ⁻¹[X y] / σ².


def refit(
    likelihood: Likelihood,
    fixed: Array,
    random: Array,
    widths: tuple[int, ...],
    theta: Array,
    needed: float,
) -> Refit:
    """Fit the sub-model in which each run of `widths` random columns has one variance."""
    small = likelihood.small_form() if len(widths) == len(random) else None
    if small is None:
        start = Profile(
            likelihood.restrict(fixed, random), diagonal_covariance(widths), False, theta
        )
        best = climb(start, _TOLERANCE, _MAX_ITER, needed)
        end = best.profile
        return Refit(
            end.theta,
            end.value,
            best.converged,
            best.residual,
            end.point.gram() / (end.scale or 1.0),
        )
    constant = 0.5 * (likelihood.log_det_noise + likelihood.nobs * 1.8378770664093453)  # log 2π
    theta, value, residual, gram = _climb(
        *small, fixed, random, theta, likelihood.nobs, likelihood.known, needed - constant
    )
    return Refit(theta, value + constant, residual <= _TOLERANCE, residual, gram)


@helper
def _evaluate(
    packed: Array, starts: Array, theta: Array, nobs: int, known: bool, white: Array
) -> tuple[float, float, Array, Array]:
    """As `Profile`: the value less its constant, rᵀΩ⁻¹r, (−β, 1), and the factor of XᵀΩ⁻¹X."""
    q = len(theta)
    gamma = np.zeros((q, q))
    for j in range(q):
        gamma[j, j] = theta[j]
    log_det = kernels.whiten(packed, starts, gamma, white)
    contrast, root, log_det_fixed = linalg.least_squares(
        kernels.products(white[q:], white[q:], True)
    )
    rss = kernels.combine(contrast, white[q:], np.empty((1, white.shape[1])))
    value = 0.5 * (log_det + (rss if known else nobs * (np.log(rss / nobs) + 1.0)))
    return value if abs(value + log_det_fixed) < np.inf else np.inf, rss, contrast, root


@kernel(
    "Tuple((f8[::1], f8, f8, f8[:, ::1]))(f8[:, ::1], i8[::1], i8, i8[::1], i8[::1], f8[::1], i8, b1, f8)"
)
def _climb(
    whole: Array,
    starts: Array,
    width: int,
    fixed: Array,
    random: Array,
    theta: Array,
    nobs: int,
    known: bool,
    needed: float,
) -> tuple[Array, float, float, Array]:
    q, p, length = len(random), len(fixed), whole.shape[1]
    packed, white = np.empty((q + p + 1, length)), np.empty((q + p + 1, length))
    for j in range(q + p + 1):
        source = random[j] if j < q else width + fixed[j - q] if j < q + p else len(whole) - 1
        for row in range(length):
            packed[j, row] = white[j, row] = whole[source, row]
    pairs = np.empty((q, 2), np.int64)
    for j in range(q):
        pairs[j, 0] = pairs[j, 1] = j
    size = q + (not known)
    gradient, limits = np.empty(size), np.empty(size)
    information, hessian = np.empty((size, size)), np.empty((size, size))

    value, rss, contrast, root = _evaluate(packed, starts, theta, nobs, known, white)
    gain = np.inf if q or value == np.inf else 0.0
    for _ in range(_MAX_ITER if q and value < np.inf else 0):
        trace, quadratic, fisher, average, cross = kernels.small_moments(
            white, starts, q, contrast, pairs
        )
        average, scale = linalg.schur_complement(average, cross, root), 1.0
        if not known:
            trace, fisher = linalg.append_noise(theta, float(nobs), trace, fisher)
            quadratic, average = linalg.append_noise(theta, rss, quadratic, average)
            scale = rss / nobs
        for i in range(size):
            gradient[i] = 0.5 * (trace[i] - quadratic[i] / scale)
            limits[i] = 0.0 - theta[i] if i < q else NOISE_LIMIT
            for j in range(size):
                information[i, j] = 0.5 * fisher[i, j]
                hessian[i, j] = average[i, j] / scale - information[i, j]
        move, gain = linalg.active_set_step(
            gradient, hessian if gain < 1.0 else information, limits, 1e-12
        )
        ridge = 1e-12
        while gain != gain and ridge < 1e7:
            move, gain = linalg.active_set_step(gradient, information, limits, ridge)
            ridge *= 1e3
        if not gain > _TOLERANCE or value - 4.0 * gain - 1.0 > needed:
            break

        share, trial, enough = 1.0, np.empty(q), value + 1e-14 * (nobs + abs(value))
        while share > 1e-9:
            for j in range(q):
                trial[j] = (theta[j] + share * move[j]) / (1.0 if known else 1.0 + share * move[q])
            new_value, rss, contrast, root = _evaluate(packed, starts, trial, nobs, known, white)
            if new_value <= enough - 0.1 * share * gain:
                break
            share *= 0.4
        if share <= 1e-9:
            gain = 0.0 if gain <= 1e-7 else gain
            break
        theta, value = trial, new_value
        if theta.max() > RUNAWAY:
            break
    gram = kernels.products(white[q:], white[q:], True)
    for i in range(0 if known else p + 1):
        for j in range(p + 1):
            gram[i, j] *= nobs / rss
    return theta, value, gain, gram
