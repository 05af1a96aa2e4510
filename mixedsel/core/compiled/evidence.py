"""Integrating a quadratic log-likelihood over a prior that has no mass at zero."""

import math

import numpy as np

from ..types import Array
from . import linalg
from .arrays import empty, integers
from .compiler import kernel, leaf

_MOST_INFLATION = 5.0  # The variance inflation factor from which collinearity is commonly feared.


@leaf
def _log_density(size: int, square: float, noise: float, scale: float, positive: bool) -> float:
    """The log density, less its 2π, of an estimate under the prior ‖θ‖⁴ N(θ; 0, scale).

    The estimate has the variance `noise`.

    `square` is the estimate's squared length, with its sign if the effect must be `positive`.
    """
    shrink = scale / (scale + noise)
    variance, mean = noise * shrink, shrink * shrink * abs(square)
    moment = (size * variance + mean) ** 2 + 2 * size * variance**2 + 4 * variance * mean
    if positive:
        a = max(math.copysign(math.sqrt(mean / variance), square), -5.0)
        tail = variance**2 * (a**3 + 5 * a) * math.exp(-0.5 * a * a) * math.sqrt(2 / math.pi)
        moment = variance**2 * (a**4 + 6 * a * a + 3) * math.erfc(-a / math.sqrt(2.0)) + tail
    normal = size * math.log(noise + scale) + abs(square) / (noise + scale)
    return math.log(moment / (size * (size + 2) * scale * scale)) - 0.5 * normal


@kernel("f8(f8[:, ::1], f8[::1], i8[::1], f8[::1], f8[:, ::1], f8[::1], b1)")
def occam_factor(
    information: Array,
    estimate: Array,
    owners: Array,
    scales: Array,
    mixture: Array,
    weights: Array,
    positive: bool,
) -> float:
    """−2 log of the marginal likelihood over the greatest, for effects in their standard errors.

    `owners` has each coefficient's term, in runs, or −1 for one with a flat prior. With probability
    `weights[s]`, each term draws its prior's variance from `scales` by `mixture[s]`.

    The integral is exact under a normal prior that is wide enough for each estimate. Each term's
    own prior then replaces that one, as in a single pass of expectation propagation.
    """
    size, flat = len(owners), 0
    order, first = integers(size), integers(size + 1)
    for i in range(size):
        if owners[i] < 0:
            order[flat], flat = i, flat + 1
    count, terms = flat, 0
    for i in range(size):
        if owners[i] >= 0:
            if count == flat or owners[i] != owners[order[count - 1]]:
                first[terms], terms = count, terms + 1
            order[count], count = i, count + 1
    first[terms] = size
    if not terms:
        return 0.0

    likeliest = 0
    for g in range(len(scales)):
        likeliest = g if mixture[0, g] > mixture[0, likeliest] else likeliest
    # Each term's mean information, and the variance of its working prior in its standard errors:
    # the mean square of its estimates, plus that of its prior at the likeliest scale.
    precision, wide = empty(terms), empty(terms)
    matrix, mean, total = linalg.square(size), empty(size), 0.0
    for i in range(size):
        mean[i] = 0.0
        for j in range(size):
            matrix[i, j] = information[order[i], order[j]]
            mean[i] += matrix[i, j] * estimate[order[j]]
        total += mean[i] * estimate[order[i]]
        matrix[i, i] = matrix[i, i] * (1.0 + 1e-9) + 1e-150
    for t in range(terms):
        precision[t], wide[t], width = 0.0, 0.0, first[t + 1] - first[t]
        for i in range(first[t], first[t + 1]):
            precision[t] += matrix[i, i] / width
            wide[t] += estimate[order[i]] ** 2 / width
        wide[t] = wide[t] * precision[t] + scales[likeliest] * (width + 4) / width
        for i in range(first[t], first[t + 1]):
            matrix[i, i] += precision[t] / wide[t]
    if not linalg.cholesky(matrix, size, 0.0):
        return np.inf
    column = empty(size)
    for i in range(size):
        column[i] = mean[i]
    linalg.substitute(matrix, size, mean)
    for i in range(size):
        total -= column[i] * mean[i]

    densities, sums = empty(len(scales)), empty(len(weights))
    for s in range(len(weights)):
        sums[s] = math.log(weights[s])
    for t in range(terms):
        width, variance, square = first[t + 1] - first[t], 0.0, 0.0
        for i in range(first[t], first[t + 1]):
            for j in range(size):
                column[j] = 1.0 if i == j else 0.0
            linalg.substitute(matrix, size, column)
            variance += column[i] * precision[t] / width
            square += mean[i] * (abs(mean[i]) if positive else mean[i]) * precision[t]
            total += math.log(matrix[i, i] ** 2 * wide[t] / precision[t])
        # What the data and the other terms say of this one, without its own prior.
        noise = 1.0 / max(1.0 / variance - 1.0 / wide[t], 1e-9)
        square *= (noise / variance) ** 2
        total -= width * math.log(noise + wide[t]) + abs(square) / (noise + wide[t])
        # A term that the others nearly span has a flat likelihood, and would otherwise be free.
        widening = max(1.0, noise / _MOST_INFLATION)
        top = -np.inf
        for g in range(len(scales)):
            densities[g] = _log_density(width, square, noise, scales[g] * widening, positive)
            top = max(top, densities[g])
        for g in range(len(scales)):
            densities[g] = math.exp(densities[g] - top)
        for s in range(len(weights)):
            mixed = 1e-300
            for g in range(len(scales)):
                mixed += mixture[s, g] * densities[g]
            sums[s] += top + math.log(mixed)
    top, mixed = -np.inf, 0.0
    for s in range(len(weights)):
        top = max(top, sums[s])
    for s in range(len(weights)):
        mixed += math.exp(sums[s] - top)
    return total - 2.0 * (top + math.log(mixed))
