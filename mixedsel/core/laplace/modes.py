"""The kernels of Laplace's approximation: Newton's method for the effects' modes, and the gradient.

With spherical effects and H = I + ZᵀWZ, the objective is −Σℓ + ½‖effects‖² + ½ log|H| at the modes.
The kernels know no family: Python gives them each row's ℓ, score and weight between the steps.

The work goes cluster by cluster (see `clusters`). In one, the effects u of the largest factor are
eliminated level by level, and the rest v have one dense matrix. A *link* joins an entry of v to a
level that shares a row with it. The arrays are:

- z: the rows of Z, with the largest factor's columns first.
- clusters: each one's first level, first entry of v, and first entry of `dense`.
- levels: each level's first row and first link.
- links: each link's entry of its cluster's v.
- places: each row's links.
- u, v: the effects at MODE, minus the gradient in them at SLOPE, and Newton's STEP.
- inverses: each level's block of H, inverted.
- linked: each link's row of H at COUPLING, and that times the inverse at SOLVED.
- dense: what is left of each cluster's H, factored.
- progress: for each cluster, the state of its search at the positions below.
"""

import math
from typing import Any

from ..compiled import dpotrf, dpotri, kernel_on_demand, leaf, zeros
from ..types import Array

MODE, SLOPE, STEP = range(3)
COUPLING, SOLVED = range(2)
# The objective before the last step, twice the gain that it promised, the share of it that was
# taken, log|H|, and whether the modes are found.
LOWEST, GAIN, SHARE, LOG_DET, FOUND = range(5)
_BY_LAPACK = 24  # The size from which that is faster.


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
def _factor(rest: Array) -> float:
    """Invert a small matrix, or factor a large one. It returns the log determinant."""
    if rest.shape[1] < _BY_LAPACK:
        return _invert(rest, 0)
    if dpotrf(rest[0]):
        return math.nan
    log_det = 0.0
    for k in range(rest.shape[1]):
        log_det += 2 * math.log(rest[0, k, k])
    return log_det


@leaf
def _assemble(
    scores: Array,
    weights: Array,
    floor: float,
    z: Array,
    tree: Any,
    span: Any,
    u: Array,
    v: Array,
    system: Any,
) -> float:
    """Work out one cluster's gradient and H, with no weight below `floor`. It returns log|H|."""
    (levels, links, places), (inverses, linked, rest) = tree, system
    q, more, log_det, first_v = u.shape[2], places.shape[1], 0.0, span[2]
    for k in range(rest.shape[1]):
        v[SLOPE, first_v + k] = -v[MODE, first_v + k]
        for j in range(rest.shape[1]):
            rest[0, k, j] = k == j
    for level in range(span[0], span[1]):
        first, last = levels[level, 1], levels[level + 1, 1]
        top, bottom = levels[level, 0], levels[level + 1, 0]
        for a in range(q):
            total = -u[MODE, level, a]
            for i in range(top, bottom):
                total += scores[i] * z[i, a]
            u[SLOPE, level, a] = total
            for b in range(a + 1):
                total = 1.0 if a == b else 0.0
                for i in range(top, bottom):
                    total += (floor if weights[i] < floor else weights[i]) * z[i, a] * z[i, b]
                inverses[level, a, b] = inverses[level, b, a] = total
            for k in range(first, last):
                linked[COUPLING, k, a] = 0.0
        for i in range(top, bottom if more else top):
            weight = floor if weights[i] < floor else weights[i]
            for k in range(more):
                slot, weighted = links[places[i, k]], weight * z[i, q + k]
                v[SLOPE, first_v + slot] += scores[i] * z[i, q + k]
                for a in range(q):
                    linked[COUPLING, places[i, k], a] += weighted * z[i, a]
                for j in range(more):
                    rest[0, slot, links[places[i, j]]] += weighted * z[i, q + j]
        log_det += _invert(inverses, level)
        for k in range(first, last):
            for a in range(q):
                total = 0.0
                for b in range(q):
                    total += inverses[level, a, b] * linked[COUPLING, k, b]
                linked[SOLVED, k, a] = total
                for j in range(first, k + 1):
                    rest[0, links[k], links[j]] -= total * linked[COUPLING, j, a]
    for k in range(rest.shape[1] if rest.shape[1] < _BY_LAPACK else 0):
        for j in range(k):  # A level's links ascend, so only the lower triangle is complete.
            rest[0, j, k] = rest[0, k, j]
    return log_det + _factor(rest)


@leaf
def _solve_rest(rest: Array, inverted: bool, v: Array, first: int) -> None:
    """v's STEP becomes the inverse of what is left of H, times its SLOPE."""
    size = rest.shape[1]
    for k in range(size):
        total = 0.0
        if inverted:
            for j in range(size):
                total += rest[0, k, j] * v[SLOPE, first + j]
        else:
            for j in range(k):
                total += rest[0, k, j] * v[STEP, first + j]
            total = (v[SLOPE, first + k] - total) / rest[0, k, k]
        v[STEP, first + k] = total
    for done in range(0 if inverted else size):
        k = size - 1 - done
        value = v[STEP, first + k] = v[STEP, first + k] / rest[0, k, k]
        for j in range(k):
            v[STEP, first + j] -= rest[0, k, j] * value


@leaf
def _solve(tree: Any, span: Any, u: Array, v: Array, system: Any, inverted: bool) -> float:
    """STEP becomes H⁻¹ times SLOPE. It returns their inner product."""
    (levels, links, _), (inverses, linked, rest) = tree, system
    q, first_v, product = u.shape[2], span[2], 0.0
    for level in range(span[0], span[1]):
        for a in range(q):
            total = 0.0
            for b in range(q):
                total += inverses[level, a, b] * u[SLOPE, level, b]
            u[STEP, level, a], product = total, product + total * u[SLOPE, level, a]
            for k in range(levels[level, 1], levels[level + 1, 1]):
                v[SLOPE, first_v + links[k]] -= linked[SOLVED, k, a] * u[SLOPE, level, a]
    _solve_rest(rest, inverted, v, first_v)
    for k in range(first_v, first_v + rest.shape[1]):
        product += v[STEP, k] * v[SLOPE, k]
    for level in range(span[0], span[1]):
        for k in range(levels[level, 1], levels[level + 1, 1]):
            for a in range(q):
                u[STEP, level, a] -= linked[SOLVED, k, a] * v[STEP, first_v + links[k]]
    return product


@leaf
def _move(span: Any, u: Array, v: Array, keep: float, share: float) -> float:
    """The modes become `keep` modes + `share` steps. It returns the largest step."""
    largest = 0.0
    for level in range(span[0], span[1]):
        for a in range(u.shape[2]):
            step = u[STEP, level, a] if share else 0.0
            u[MODE, level, a] = keep * u[MODE, level, a] + share * step
            largest = max(largest, abs(u[STEP, level, a]))
    for k in range(span[2], span[3]):
        v[MODE, k] = keep * v[MODE, k] + (share * v[STEP, k] if share else 0.0)
        largest = max(largest, abs(v[STEP, k]))
    return largest


@leaf
def _predict(
    base: Array, z: Array, tree: Any, span: Any, u: Array, v: Array, which: int, eta: Array
) -> None:
    """η becomes `base` plus Z times the modes or the steps, on one cluster's rows."""
    levels, links, places = tree
    for level in range(span[0], span[1]):
        for i in range(levels[level, 0], levels[level + 1, 0]):
            total = base[i]
            for a in range(u.shape[2]):
                total += z[i, a] * u[which, level, a]
            for k in range(places.shape[1]):
                total += z[i, u.shape[2] + k] * v[which, span[2] + links[places[i, k]]]
            eta[i] = total


@leaf
def _objective(values: Array, levels: Array, span: Any, u: Array, v: Array) -> float:
    """−Σℓ + ½‖effects‖² for one cluster."""
    total = 0.0
    for i in range(levels[span[0], 0], levels[span[1], 0]):
        total -= values[i]
    for level in range(span[0], span[1]):
        for a in range(u.shape[2]):
            total += 0.5 * u[MODE, level, a] ** 2
    for k in range(span[2], span[3]):
        total += 0.5 * v[MODE, k] ** 2
    return total


@leaf
def _span(clusters: Array, at: int) -> tuple[int, int, int, int]:
    """Where a cluster's levels begin and end, and its entries of v."""
    return clusters[at, 0], clusters[at + 1, 0], clusters[at, 1], clusters[at + 1, 1]


_V, _M, _T, _I = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]", "i8[:, ::1]"
_STATE = f"{_M}, {_I}, {_I}, i8[::1], {_I}, {_T}, {_M}, {_T}, {_T}, {_V}"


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
    clusters: Array,
    levels: Array,
    links: Array,
    places: Array,
    u: Array,
    v: Array,
    inverses: Array,
    linked: Array,
    dense: Array,
) -> int:
    """Move the modes of each cluster that has not found them, and write the η that they give.

    It returns how many clusters it moved, or −1 if one has no finite objective. With no `values`
    it only writes η. A search ends when twice its promised gain is below the `tolerance`.
    """
    tree, moved = (levels, links, places), 0
    for at in range(len(clusters) - 1):
        span, size = _span(clusters, at), clusters[at + 1, 1] - clusters[at, 1]
        rest = dense[clusters[at, 2] : clusters[at + 1, 2]].reshape(1, size, size)
        if not len(values):
            progress[at, LOWEST], progress[at, GAIN] = math.inf, math.inf
            progress[at, SHARE], progress[at, FOUND] = 0.0, 0.0
            _predict(base, z, tree, span, u, v, MODE, eta)
        if not len(values) or progress[at, FOUND]:
            continue
        lowest, before, share = progress[at, LOWEST], progress[at, GAIN], progress[at, SHARE]
        value, system = _objective(values, levels, span, u, v), (inverses, linked, rest)
        # A tiny gain is lost in rounding, and so is taken on trust.
        fell = abs(value) < math.inf and (value <= lowest + 1e-14 * abs(value) or before < 1e-6)
        log_det, floor = math.nan, -math.inf
        while fell:
            log_det = _assemble(scores, weights, floor, z, tree, span, u, v, system)
            if abs(log_det) < math.inf or floor == 0.0:
                break
            floor = 0.0  # The density is not concave here, but positive weights still lead down.
        if abs(log_det) < math.inf:
            gain = _solve(tree, span, u, v, system, rest.shape[1] < _BY_LAPACK)
            if not gain < math.inf:
                return -1
            if floor < 0.0 and (gain < tolerance or (before * before < tolerance and share == 1.0)):
                progress[at, LOWEST], progress[at, LOG_DET] = value - 0.5 * gain, log_det
                progress[at, FOUND] = 1.0
                continue
            share = min(1.0, 10.0 / _move(span, u, v, 1.0, 0.0)) if gain > 100.0 else 1.0
            _move(span, u, v, 1.0, share)
            progress[at, LOWEST], progress[at, SHARE] = value, share
            progress[at, GAIN] = gain if floor < 0.0 else math.inf
        elif lowest < math.inf:  # Take back most of the last step.
            _move(span, u, v, 1.0, -0.75 * share)
            progress[at, SHARE] = 0.25 * share
        elif share:
            return -1
        else:  # The start was no good, so zero is tried.
            _move(span, u, v, 0.0, 0.0)
            progress[at, SHARE] = 1.0
        _predict(base, z, tree, span, u, v, MODE, eta)
        moved += 1
    return moved


@leaf
def _covariances(tree: Any, level: int, system: Any, cov: Array) -> None:
    """Complete the level's block of H⁻¹ in `cov`. Its links' rows of H⁻¹ replace those of H."""
    (levels, links, _), (_, linked, rest), q = tree, system, len(cov)
    for k in range(levels[level, 1], levels[level + 1, 1]):
        for a in range(q):
            total = 0.0
            for j in range(levels[level, 1], levels[level + 1, 1]):
                total += rest[0, links[k], links[j]] * linked[SOLVED, j, a]
            linked[COUPLING, k, a] = -total
            for b in range(q):
                cov[a, b] += total * linked[SOLVED, k, b]


@leaf
def _through_determinant(
    rows: Any,
    z: Array,
    tree: Any,
    level: int,
    first_v: int,
    u: Array,
    v: Array,
    system: Any,
    cov: Array,
) -> None:
    """One level's slopes of ½ log|H|: in Z with the modes held, and in the modes at SLOPE."""
    (weights, weight_derivatives, leverages, by_z), (levels, links, places) = rows, tree
    (_, linked, rest), q, more = system, len(cov), places.shape[1]
    for i in range(levels[level, 0], levels[level + 1, 0]):
        leverage = 0.0
        for a in range(q + more):
            total = 0.0
            for b in range(q):
                total += (cov[a, b] if a < q else linked[COUPLING, places[i, a - q], b]) * z[i, b]
            for k in range(more):
                at = places[i, k]
                entry = (
                    linked[COUPLING, at, a]
                    if a < q
                    else rest[0, links[places[i, a - q]], links[at]]
                )
                total += entry * z[i, q + k]
            leverage += total * z[i, a]
            by_z[i, a] = weights[i] * total
        leverages[i], bias = leverage, 0.5 * weight_derivatives[i] * leverage
        for a in range(q):
            u[SLOPE, level, a] += bias * z[i, a]
        for k in range(more):
            v[SLOPE, first_v + links[places[i, k]]] += bias * z[i, q + k]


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
    clusters: Array,
    levels: Array,
    links: Array,
    places: Array,
    u: Array,
    v: Array,
    inverses: Array,
    linked: Array,
    dense: Array,
) -> float:
    """The objective's slopes, once the modes are found. It returns a correction to its value.

    `results` gets each row's leverage zᵀH⁻¹z, the drift of its η that the determinant would cause,
    and the slope in its η. `by_z` gets the slopes in Z.

    For Laplace's formula `covariances` is `inverses`, and `by_modes` is empty. Quadrature gives its
    own matrices and its slopes in the modes, and adds those of −Σℓ itself.
    """
    tree, q, more, direct = (levels, links, places), u.shape[2], places.shape[1], not len(by_modes)
    leverages, drifts, by_eta = results[0], results[1], results[2]
    cov, nothing, correction = zeros((q, q)), zeros(len(scores)), 0.0
    left_u, left_v = zeros((u.shape[1], q)), zeros(v.shape[1])
    for at in range(len(clusters) - 1):
        span, size = _span(clusters, at), clusters[at + 1, 1] - clusters[at, 1]
        rest = dense[clusters[at, 2] : clusters[at + 1, 2]].reshape(1, size, size)
        system = inverses, linked, rest
        if rest.shape[1] >= _BY_LAPACK:
            dpotri(rest[0])
            for k in range(rest.shape[1]):
                for j in range(k):
                    rest[0, j, k] = rest[0, k, j]
        # The last step was not taken. With huge counts it still leaves large scores, so Laplace's
        # value and slopes allow for it to first order.
        for k in range(span[2], span[3]):
            left_v[k], v[SLOPE, k] = direct * v[STEP, k], 0.0
        for level in range(span[0], span[1]):
            for a in range(q):
                left_u[level, a] = direct * u[STEP, level, a]
                u[SLOPE, level, a] = 0.0 if direct else by_modes[level, a]
                for b in range(q):
                    cov[a, b] = covariances[level, a, b]
            _covariances(tree, level, system, cov)
            rows = weights, weight_derivatives, leverages, by_z
            _through_determinant(rows, z, tree, level, span[2], u, v, system, cov)
        for k in range(span[2], span[3]):
            correction += v[SLOPE, k] * left_v[k]
        for level in range(span[0], span[1]):
            for a in range(q):
                correction += u[SLOPE, level, a] * left_u[level, a]
        _solve(tree, span, u, v, system, True)
        for k in range(span[2], span[3]):
            v[STEP, k] -= left_v[k]
        for level in range(span[0], span[1]):
            for a in range(q):
                u[STEP, level, a] -= left_u[level, a]
        _predict(nothing, z, tree, span, u, v, STEP, drifts)
        for level in range(span[0], span[1]):
            for i in range(levels[level, 0], levels[level + 1, 0]):
                slope = 0.5 * weight_derivatives[i] * leverages[i] - weights[i] * drifts[i]
                slope = by_eta[i] = slope - direct * scores[i]
                for a in range(q):
                    by_z[i, a] += slope * u[MODE, level, a] + scores[i] * u[STEP, level, a]
                for k in range(more):
                    slot = span[2] + links[places[i, k]]
                    by_z[i, q + k] += slope * v[MODE, slot] + scores[i] * v[STEP, slot]
    return correction
