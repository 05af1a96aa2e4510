"""The kernels of Laplace's approximation for one grouping factor: the modes, and the gradient.

With spherical effects and H = I + ZᵀWZ, the objective is −Σℓ + ½‖effects‖² + ½ log|H| at the modes.
The kernels know no family: Python gives them each row's ℓ, score and weight between the steps. Each
level has its own search by Newton's method. The arrays are:

- z: the rows of Z.
- bounds: each level's first row.
- u: the effects at MODE, minus the gradient in them at SLOPE, and Newton's STEP.
- inverses: each level's block of H, inverted.
- progress: for each level, the state of its search at the positions below.
"""

import math

from ..compiled import kernel_on_demand, leaf, zeros
from ..types import Array

MODE, SLOPE, STEP = range(3)
# The objective before the last step, twice the gain that it promised, the share of it that was
# taken, log|H|, and whether the modes are found.
LOWEST, GAIN, SHARE, LOG_DET, FOUND = range(5)


@leaf
def _invert(stack: Array, at: int) -> float:
    """Invert one matrix of the stack in place. It returns the log determinant, if that exists."""
    size, log_det = stack.shape[1], 0.0
    for k in range(size):
        pivot = 1 / stack[at, k, k]
        log_det, stack[at, k, k] = log_det - math.log(pivot), 1.0
        for j in range(size):
            stack[at, k, j] *= pivot
        for i in range(size):
            if i != k:
                factor, stack[at, i, k] = stack[at, i, k], 0.0
                for j in range(size):
                    stack[at, i, j] -= factor * stack[at, k, j]
    return log_det


@leaf
def _assemble(
    scores: Array,
    weights: Array,
    floor: float,
    z: Array,
    bounds: Array,
    level: int,
    u: Array,
    inverses: Array,
) -> float:
    """Work out one level's gradient and H⁻¹, with no weight below `floor`. It returns log|H|."""
    top, bottom = bounds[level], bounds[level + 1]
    for a in range(u.shape[2]):
        total = -u[MODE, level, a]
        for i in range(top, bottom):
            total += scores[i] * z[i, a]
        u[SLOPE, level, a] = total
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(top, bottom):
                total += (floor if weights[i] < floor else weights[i]) * z[i, a] * z[i, b]
            inverses[level, a, b] = inverses[level, b, a] = total
    return _invert(inverses, level)


@leaf
def _solve(level: int, u: Array, inverses: Array) -> float:
    """STEP becomes H⁻¹ times SLOPE. It returns their inner product."""
    product = 0.0
    for a in range(u.shape[2]):
        total = 0.0
        for b in range(u.shape[2]):
            total += inverses[level, a, b] * u[SLOPE, level, b]
        u[STEP, level, a], product = total, product + total * u[SLOPE, level, a]
    return product


@leaf
def _move(level: int, u: Array, keep: float, share: float) -> float:
    """The modes become `keep` modes + `share` steps. It returns the largest step."""
    largest = 0.0
    for a in range(u.shape[2]):
        step = u[STEP, level, a] if share else 0.0
        u[MODE, level, a] = keep * u[MODE, level, a] + share * step
        largest = max(largest, abs(u[STEP, level, a]))
    return largest


@leaf
def _predict(
    base: Array, z: Array, bounds: Array, level: int, u: Array, which: int, eta: Array
) -> None:
    """η becomes `base` plus Z times the modes or the steps, on one level's rows."""
    for i in range(bounds[level], bounds[level + 1]):
        total = base[i]
        for a in range(u.shape[2]):
            total += z[i, a] * u[which, level, a]
        eta[i] = total


@leaf
def _objective(values: Array, bounds: Array, level: int, u: Array) -> float:
    """−Σℓ + ½‖effects‖² for one level."""
    total = 0.0
    for i in range(bounds[level], bounds[level + 1]):
        total -= values[i]
    for a in range(u.shape[2]):
        total += 0.5 * u[MODE, level, a] ** 2
    return total


_V, _M, _T = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_STATE = f"{_M}, i8[::1], {_T}, {_T}"


@kernel_on_demand(f"i8({_V}, {_V}, {_V}, {_V}, {_V}, {_M}, f8, {_STATE})")
def newton_step(
    values: Array,
    scores: Array,
    weights: Array,
    base: Array,
    eta: Array,
    progress: Array,
    tolerance: float,
    z: Array,
    bounds: Array,
    u: Array,
    inverses: Array,
) -> int:
    """Move the modes of each level that has not found them, and write the η that they give.

    It returns how many levels it moved, or −1 if one has no finite objective. With no `values` it
    only writes η. A search ends when twice its promised gain is below the `tolerance`.
    """
    moved = 0
    for level in range(len(progress)):
        if not len(values):
            progress[level, LOWEST], progress[level, GAIN] = math.inf, math.inf
            progress[level, SHARE], progress[level, FOUND] = 0.0, 0.0
            _predict(base, z, bounds, level, u, MODE, eta)
        if not len(values) or progress[level, FOUND]:
            continue
        lowest, before = progress[level, LOWEST], progress[level, GAIN]
        value, share = _objective(values, bounds, level, u), progress[level, SHARE]
        # A tiny gain is lost in rounding, and so is taken on trust.
        fell = abs(value) < math.inf and (value <= lowest + 1e-14 * abs(value) or before < 1e-6)
        log_det, floor = math.nan, -math.inf
        while fell:
            log_det = _assemble(scores, weights, floor, z, bounds, level, u, inverses)
            if abs(log_det) < math.inf or floor == 0.0:
                break
            floor = 0.0  # The density is not concave here, but positive weights still lead down.
        if abs(log_det) < math.inf:
            gain = _solve(level, u, inverses)
            if not gain < math.inf:
                return -1
            if floor < 0.0 and (gain < tolerance or (before * before < tolerance and share == 1.0)):
                progress[level, LOWEST], progress[level, LOG_DET] = value - 0.5 * gain, log_det
                progress[level, FOUND] = 1.0
                continue
            share = min(1.0, 10.0 / _move(level, u, 1.0, 0.0)) if gain > 100.0 else 1.0
            _move(level, u, 1.0, share)
            progress[level, LOWEST], progress[level, SHARE] = value, share
            progress[level, GAIN] = gain if floor < 0.0 else math.inf
        elif lowest < math.inf:  # Take back most of the last step.
            _move(level, u, 1.0, -0.75 * share)
            progress[level, SHARE] = 0.25 * share
        elif share:
            return -1
        else:  # The start was no good, so zero is tried.
            _move(level, u, 0.0, 0.0)
            progress[level, SHARE] = 1.0
        _predict(base, z, bounds, level, u, MODE, eta)
        moved += 1
    return moved


@kernel_on_demand(f"f8({_V}, {_V}, {_V}, {_T}, {_M}, {_M}, {_M}, {_STATE})")
def gradient(
    scores: Array,
    weights: Array,
    weight_derivatives: Array,
    covariances: Array,
    by_modes: Array,
    results: Array,
    by_z: Array,
    z: Array,
    bounds: Array,
    u: Array,
    inverses: Array,
) -> float:
    """The objective's slopes, once the modes are found. It returns a correction to its value.

    `results` gets each row's leverage zᵀH⁻¹z, the drift of its η that the determinant would cause,
    and the slope in its η. `by_z` gets the slopes in Z.

    For Laplace's formula `covariances` is `inverses`, and `by_modes` is empty. Quadrature gives its
    own matrices and its slopes in the modes, and adds those of −Σℓ itself.
    """
    q, direct = u.shape[2], not len(by_modes)
    leverages, drifts, by_eta = results[0], results[1], results[2]
    nothing, left, correction = zeros(len(scores)), zeros(q), 0.0
    for level in range(len(inverses)):
        # The last step was not taken. With huge counts it still leaves large scores, so Laplace's
        # value and slopes allow for it to first order.
        for a in range(q):
            left[a] = direct * u[STEP, level, a]
            u[SLOPE, level, a] = 0.0 if direct else by_modes[level, a]
        # The slopes of ½ log|H|: in Z with the modes held, and in the modes at SLOPE.
        for i in range(bounds[level], bounds[level + 1]):
            leverage = 0.0
            for a in range(q):
                total = 0.0
                for b in range(q):
                    total += covariances[level, a, b] * z[i, b]
                leverage, by_z[i, a] = leverage + total * z[i, a], weights[i] * total
            leverages[i] = leverage
            for a in range(q):
                u[SLOPE, level, a] += 0.5 * weight_derivatives[i] * leverage * z[i, a]
        _solve(level, u, inverses)
        for a in range(q):
            correction += u[SLOPE, level, a] * left[a]
            u[STEP, level, a] -= left[a]
        _predict(nothing, z, bounds, level, u, STEP, drifts)
        for i in range(bounds[level], bounds[level + 1]):
            slope = 0.5 * weight_derivatives[i] * leverages[i] - weights[i] * drifts[i]
            slope = by_eta[i] = slope - direct * scores[i]
            for a in range(q):
                by_z[i, a] += slope * u[MODE, level, a] + scores[i] * u[STEP, level, a]
    return correction
