"""log Γ and rising factorials with their derivatives, which scipy has only slowly or not at all."""

import math

from ..types import Array
from .arrays import empty
from .compiler import kernel_on_demand

_DIRECT = 10.0  # Terms that are summed one by one, after which the series are good to 10⁻¹².


@kernel_on_demand("f8[:, ::1](f8[::1])")
def log_gamma(x: Array) -> Array:
    """Four rows: log Γ(x), and its first three derivatives in log x."""
    result = empty((4, len(x)))
    for i in range(len(x)):
        t, product, first, second, third = x[i], 1.0, 0.0, 0.0, 0.0
        while t < _DIRECT:  # Γ(t) = Γ(t + 1) / t.
            share = x[i] / t
            first, second, third = first - share, second + share**2, third - 2 * share**3
            product, t = product * t, t + 1
        r, share, log_t = 1 / (t * t), x[i] / t, math.log(t)
        series = 1 / 12 - r * (1 / 360 - r * (1 / 1260 - r * (1 / 1680 - r / 1188)))
        result[0, i] = (t - 0.5) * log_t - t + 0.9189385332046727 + series / t - math.log(product)
        series = 1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132)))
        first += x[i] * (log_t - 0.5 / t - r * series)
        series = 1 / 6 - r * (1 / 30 - r * (1 / 42 - r * (1 / 30 - r * 5 / 66)))
        second += share**2 * (t + 0.5 + series / t)
        series = 0.5 - r * (1 / 6 - r * (1 / 6 - r * (0.3 - r * 5 / 6)))
        third -= share**3 * (t + 1 + series / t)
        result[1, i], result[2, i], result[3, i] = first, first + second, first + 3 * second + third
    return result


@kernel_on_demand("f8[:, ::1](f8[::1], f8[::1], f8)")
def log_rising(m: Array, counts: Array, step: float) -> Array:
    """Σ log(m + j step) over j below the count, which stays exact as the step goes to 0.

    The rows are that sum, its first three derivatives in log m, and the slopes of the first three
    rows in the step. Beyond the first few terms the sums are Euler and Maclaurin's.
    """
    result = empty((7, len(m)))
    for i in range(len(m)):
        # R1, R2 and R3 are the sums of the powers of m / t, for t = m + j step.
        count, direct = counts[i], min(counts[i], _DIRECT)
        low, product, r1, r2, r3 = m[i] + direct * step, 1.0, 0.0, 0.0, 0.0
        for j in range(int(direct)):
            t = m[i] + j * step
            share, product = m[i] / t, product * (t / low)
            r1, r2, r3 = r1 + share, r2 + share**2, r3 + share**3
        value = count * math.log(low) + math.log(product) if count else 0.0
        rest = count - direct
        if rest > 0:
            high, x = m[i] + count * step, rest * step / low
            growth = math.log1p(x)
            ratio = growth / x if x > 1e-8 else 1 - 0.5 * x
            value += rest * ((1 + x) * ratio - 1) - 0.5 * growth
            a, b = m[i] / low, m[i] / high
            r1, r2, r3 = r1 + rest * a * ratio, r2 + rest * a * b, r3 + 0.5 * rest * a * b * (a + b)
            for end in range(2):
                share, e, sign = (b, step / high, -1.0) if end else (a, step / low, 1.0)
                s = e * e
                value -= sign * e * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
                r1 += sign * share * (0.5 + e * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240))))
                r2 += sign * share**2 * (0.5 + e * (1 / 6 - s * (1 / 30 - s * (1 / 42 - s / 30))))
                r3 += sign * share**3 * (0.5 + e * (0.25 - s * (1 / 12 - s * (1 / 12 - s * 0.15))))
        # Q0, Q1 and Q2 are the sums of j / t times the powers of m / t.
        if count * step > 1e-4 * m[i]:
            q0, q1, q2 = (count - r1) / step, (r1 - r2) / step, (r2 - r3) / step
        else:
            e, a1 = step / m[i], 0.5 * count * (count - 1)
            a2, a3, a1 = e * a1 * (2 * count - 1) / 3 / m[i], (e * a1) ** 2 / m[i], a1 / m[i]
            q0, q1, q2 = a1 - a2 + a3, a1 - 2 * a2 + 3 * a3, a1 - 3 * a2 + 6 * a3
        result[0, i], result[1, i], result[2, i] = value, r1, r1 - r2
        result[3, i] = r1 - 3 * r2 + 2 * r3
        result[4, i], result[5, i], result[6, i] = q0, -q1, 2 * q2 - q1
    return result
