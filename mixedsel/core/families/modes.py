"""The kernel of Laplace's approximation: the effects' modes, the objective and its gradient.

With spherical effects and H = I + ZᵀWZ, the objective is −Σℓ + ½‖effects‖² + ½ log|H| at the modes.
The work goes cluster by cluster (see `clusters`). In one, the effects u of the largest factor are
eliminated level by level, and the rest v have one dense matrix. The arrays are bundled:

- data: y and `other` for each row; the fixed part of η; Z, with the largest factor's columns first.
- tree: each level's first row and first link; each link's entry of v; each row's links.
- system: each level's block of H, inverted; for each link its row of H, and that times the inverse.
- rows: for each row, the numbers at the positions below.
"""

import math
from typing import Any

import numpy as np

from ..compiled import empty, kernel, leaf, zeros
from ..types import Array
from .densities import alpha_slopes, terms

ETA, SCORE, WEIGHT, BEND, BIAS, SLOPE = range(6)  # The last two: ∂½log|H|/∂η, and ∂objective/∂η.
_MAX_STEPS = 400
_BY_LAPACK = 48  # The size from which that is faster.


@leaf
def _invert(stack: Array, at: int) -> float:
    """One positive definite matrix of the stack, in place; it returns the log determinant."""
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
    link: int,
    alpha: float,
    data: Any,
    tree: Any,
    span: Any,
    modes: Any,
    system: Any,
    pulls: Any,
    rest: Array,
    rows: Array,
) -> tuple[float, float]:
    """−Σℓ + ½‖effects‖² and the levels' share of log|H|. `pulls` gets minus the first's gradient,
    and `rest` what is left of H."""
    (outcome, base, z), (levels, links, places), (u, v) = data, tree, modes
    (inverses, couplings, solved), (pull_u, pull_v) = system, pulls
    q, more, value, log_det = u.shape[1], places.shape[1], 0.0, 0.0
    for k in range(len(v)):
        value, pull_v[k] = value + 0.5 * v[k] ** 2, -v[k]
        for j in range(len(v)):
            rest[0, k, j] = k == j
    for level in range(span[0], span[1]):
        first, last = levels[level, 1], levels[level + 1, 1]
        for a in range(q):
            value, pull_u[level, a] = value + 0.5 * u[level, a] ** 2, -u[level, a]
            for b in range(q):
                inverses[level, a, b] = a == b
            for k in range(first, last):
                couplings[k, a] = 0.0
        for i in range(levels[level, 0], levels[level + 1, 0]):
            eta = base[i]
            for a in range(q):
                eta += z[i, a] * u[level, a]
            for k in range(more):
                eta += z[i, q + k] * v[links[places[i, k]]]
            own, score, weight, bend = terms(link, eta, outcome[i, 0], outcome[i, 1], alpha)
            value -= own
            rows[i, ETA], rows[i, SCORE], rows[i, WEIGHT], rows[i, BEND] = eta, score, weight, bend
            for a in range(q):
                pull_u[level, a] += score * z[i, a]
                for b in range(a + 1):
                    inverses[level, a, b] += weight * z[i, a] * z[i, b]
            for k in range(more):
                slot, weighted = links[places[i, k]], weight * z[i, q + k]
                pull_v[slot] += score * z[i, q + k]
                for a in range(q):
                    couplings[places[i, k], a] += weighted * z[i, a]
                for j in range(more):
                    rest[0, slot, links[places[i, j]]] += weighted * z[i, q + j]
        for a in range(q):
            for b in range(a):
                inverses[level, b, a] = inverses[level, a, b]
        log_det += _invert(inverses, level)
        for k in range(first, last):
            for a in range(q):
                total = 0.0
                for b in range(q):
                    total += inverses[level, a, b] * couplings[k, b]
                solved[k, a] = total
                for j in range(first, last):
                    rest[0, links[k], links[j]] -= total * couplings[j, a]
    return value, log_det


@leaf
def _solve(tree: Any, span: Any, system: Any, rest: Array, pulls: Any, steps: Any) -> float:
    """`steps` = H⁻¹ `pulls`, where `rest` has been inverted; it returns their inner product."""
    (levels, links, _), (inverses, _, solved) = tree, system
    (pull_u, pull_v), (step_u, step_v), q, product = pulls, steps, inverses.shape[1], 0.0
    for level in range(span[0], span[1]):
        for a in range(q):
            total = 0.0
            for b in range(q):
                total += inverses[level, a, b] * pull_u[level, b]
            step_u[level, a], product = total, product + total * pull_u[level, a]
            for k in range(levels[level, 1], levels[level + 1, 1]):
                pull_v[links[k]] -= solved[k, a] * pull_u[level, a]
    for k in range(rest.shape[1]):
        total = 0.0
        for j in range(rest.shape[1]):
            total += rest[0, k, j] * pull_v[j]
        step_v[k], product = total, product + total * pull_v[k]
    for level in range(span[0], span[1]):
        for k in range(levels[level, 1], levels[level + 1, 1]):
            for a in range(q):
                step_u[level, a] -= solved[k, a] * step_v[links[k]]
    return product


@leaf
def _move(span: Any, modes: Any, steps: Any, keep: float, share: float) -> float:
    """modes ← `keep` modes + `share` steps; it returns the largest step."""
    (u, v), (step_u, step_v), largest = modes, steps, 0.0
    for level in range(span[0], span[1]):
        for a in range(u.shape[1]):
            u[level, a] = keep * u[level, a] + share * step_u[level, a]
            largest = max(largest, abs(step_u[level, a]))
    for k in range(len(v)):
        v[k], largest = keep * v[k] + share * step_v[k], max(largest, abs(step_v[k]))
    return largest


@leaf
def _covariances(tree: Any, level: int, system: Any, rest: Array, cov: Array) -> None:
    """The level's block of H⁻¹ goes in `cov`, and its links' rows of H⁻¹ replace those of H."""
    (levels, links, _), (inverses, between, solved), q = tree, system, len(cov)
    for a in range(q):
        for b in range(q):
            cov[a, b] = inverses[level, a, b]
    for k in range(levels[level, 1], levels[level + 1, 1]):
        for a in range(q):
            total = 0.0
            for j in range(levels[level, 1], levels[level + 1, 1]):
                total += rest[0, links[k], links[j]] * solved[j, a]
            between[k, a] = -total
            for b in range(q):
                cov[a, b] += total * solved[k, b]


@leaf
def _quadrature(
    link: int,
    alpha: float,
    data: Any,
    span: Any,
    mode: Array,
    nodes: Array,
    cov: Array,
    pull: Array,
    rows: Array,
    slopes: Array,
    work: Any,
) -> tuple[float, float]:
    """For one level, with its rows in `span`: −log Σ weight × likelihood over mode + R node.

    RRᵀ = `cov`. The rows' direct slopes are averaged over the nodes, and `pull` gets the mean
    gradient in the effects. `cov` becomes R(I − Rᵀ mean(gradient nodeᵀ))Rᵀ, symmetric from its
    lower triangle, with which Laplace's formulas give the slopes through the mode and through R.
    """
    (outcome, base, z), (root, moments, point, values), q = data, work, len(mode)
    for a in range(q):
        for b in range(q):
            total = cov[a, b]
            for c in range(min(a, b)):
                total -= root[a, c] * root[b, c]
            root[a, b] = total / root[b, b] if b < a else math.sqrt(total) if a == b else 0.0
            moments[a, b] = a == b
    value, by_alpha = math.inf, 0.0
    for averaging in range(2):
        for k in range(len(nodes)):
            own, share = nodes[k, q], math.exp(value - values[k]) if averaging else 0.0
            if averaging and not share > 1e-18:
                continue
            for a in range(q):
                point[0, a] = mode[a]
                for b in range(a + 1):
                    point[0, a] += root[a, b] * nodes[k, b]
                own, point[1, a] = own + 0.5 * point[0, a] ** 2, point[0, a]
            for i in range(span[0], span[1]):
                eta = base[i]
                for a in range(q):
                    eta += z[i, a] * point[0, a]
                term, score, _, _ = terms(link, eta, outcome[i, 0], outcome[i, 1], alpha)
                own, rows[i, SLOPE] = own - term, rows[i, SLOPE] - share * score
                for a in range(q if averaging else 0):
                    point[1, a] -= score * z[i, a]
                    slopes[i, a] -= share * score * point[0, a]
                if alpha and averaging:
                    by_alpha -= share * alpha_slopes(eta, outcome[i, 0], alpha)[0]
            if not averaging:
                values[k], value = own, min(value, own) - math.log1p(math.exp(-abs(value - own)))
            for a in range(q if averaging else 0):
                pull[a] += share * point[1, a]
                for b in range(a + 1):
                    for c in range(q):
                        moments[a, b] -= share * root[c, a] * point[1, c] * nodes[k, b]
    for a in range(q):
        for b in range(q):
            cov[a, b] = 0.0
            for c in range(q):
                for d in range(q):
                    cov[a, b] += root[a, c] * moments[max(c, d), min(c, d)] * root[b, d]
    return value, by_alpha


@leaf
def _through_determinant(
    alpha: float,
    data: Any,
    tree: Any,
    level: int,
    cov: Array,
    between: Array,
    rest: Array,
    pulls: Any,
    rows: Array,
    slopes: Array,
) -> float:
    """Add a level's slopes of ½ log|H| with the modes held; `pulls` gets those in the modes."""
    (outcome, _, z), (levels, links, places), (pull_u, pull_v) = data, tree, pulls
    q, more, by_alpha = len(cov), places.shape[1], 0.0
    for i in range(levels[level, 0], levels[level + 1, 0]):
        leverage = 0.0
        for a in range(q + more):
            total = 0.0
            for b in range(q):
                total += (cov[a, b] if a < q else between[places[i, a - q], b]) * z[i, b]
            for k in range(more):
                at = places[i, k]
                own = between[at, a] if a < q else rest[0, links[places[i, a - q]], links[at]]
                total += own * z[i, q + k]
            leverage += total * z[i, a]
            slopes[i, a] += rows[i, WEIGHT] * total
        bias = rows[i, BIAS] = 0.5 * rows[i, BEND] * leverage
        for a in range(q):
            pull_u[level, a] += bias * z[i, a]
        for k in range(more):
            pull_v[links[places[i, k]]] += bias * z[i, q + k]
        if alpha:
            change = alpha_slopes(rows[i, ETA], outcome[i, 0], alpha)[2]
            by_alpha += 0.5 * leverage * rows[i, WEIGHT] * change
    return by_alpha


@leaf
def _through_modes(
    alpha: float,
    data: Any,
    tree: Any,
    span: Any,
    modes: Any,
    steps: Any,
    direct: bool,
    rows: Array,
    slopes: Array,
) -> float:
    """Add the slopes that come through the modes, and if `direct` those of −Σℓ at them."""
    (outcome, _, z), (levels, links, places), (u, v), (step_u, step_v) = data, tree, modes, steps
    q, more, by_alpha = u.shape[1], places.shape[1], 0.0
    for level in range(span[0], span[1]):
        for i in range(levels[level, 0], levels[level + 1, 0]):
            score, drift = rows[i, SCORE], 0.0
            for a in range(q):
                drift += z[i, a] * step_u[level, a]
            for k in range(more):
                drift += z[i, q + k] * step_v[links[places[i, k]]]
            slope = rows[i, BIAS] - rows[i, WEIGHT] * drift - direct * score
            rows[i, SLOPE] += slope
            for a in range(q):
                slopes[i, a] += slope * u[level, a] + score * step_u[level, a]
            for k in range(more):
                slot = links[places[i, k]]
                slopes[i, q + k] += slope * v[slot] + score * step_v[slot]
            if alpha:
                own, change, _ = alpha_slopes(rows[i, ETA], outcome[i, 0], alpha)
                by_alpha += drift * change - direct * own
    return by_alpha


@leaf
def _clear(tree: Any, span: Any, pulls: Any, rows: Array, slopes: Array) -> None:
    levels, (pull_u, pull_v) = tree[0], pulls
    for k in range(len(pull_v)):
        pull_v[k] = 0.0
    for level in range(span[0], span[1]):
        for a in range(pull_u.shape[1]):
            pull_u[level, a] = 0.0
    for i in range(levels[span[0], 0], levels[span[1], 0]):
        rows[i, SLOPE] = 0.0
        for a in range(slopes.shape[1]):
            slopes[i, a] = 0.0


_M, _I = "f8[:, ::1]", "i8[:, ::1]"


@kernel(
    f"UniTuple(f8, 2)(i8, f8, Tuple(({_M}, f8[::1], {_M})), Tuple(({_I}, i8[::1], {_I})), {_I},"
    f" {_M}, f8[::1], {_M}, {_M}, {_M}, f8[::1])"
)
def laplace(
    link: int,
    alpha: float,
    data: Any,
    tree: Any,
    clusters: Array,
    u: Array,
    all_v: Array,
    nodes: Array,
    rows: Array,
    slopes: Array,
    dense: Array,
) -> tuple[float, float]:
    """The objective and its slope in α. The modes start from u and v, and end there.

    `clusters` has each one's first level and first entry of v. `nodes` has Gauss-Hermite nodes,
    each followed by −log of its weight for a flat density; it is empty for Laplace's formula.
    `slopes` gets the gradient in Z. `dense` is room for the largest cluster's matrix.
    """
    q, n_links, levels = u.shape[1], len(tree[1]), tree[0]
    system = empty((len(u), q, q)), empty((n_links, q)), empty((n_links, q))
    work = empty((q, q)), empty((q, q)), empty((2, q)), empty(len(nodes))
    pull_u, step_u, cov = empty((len(u), q)), zeros((len(u), q)), empty((q, q))
    pull_v, step_v, total, by_alpha = empty(len(all_v)), zeros(len(all_v)), 0.0, 0.0
    left_u, left_v = zeros((len(u), q)), zeros(len(all_v))
    for cluster in range(len(clusters) - 1):
        span = clusters[cluster, 0], clusters[cluster + 1, 0]
        v = all_v[clusters[cluster, 1] : clusters[cluster + 1, 1]]
        size, modes = len(v), (u, v)
        rest = dense[: size * size].reshape(1, size, size)
        pulls, steps = (pull_u, pull_v[:size]), (step_u, step_v[:size])
        lowest, gain, share, value, log_det = math.inf, math.inf, 0.0, 0.0, 0.0
        for step in range(_MAX_STEPS + 1):
            value, log_det = _assemble(
                link, alpha, data, tree, span, modes, system, pulls, rest, rows
            )
            fell = value <= lowest + 1e-14 * abs(value) or gain < 1e-6  # Or is lost in rounding.
            if not (value + log_det < math.inf and fell):
                if step == _MAX_STEPS or (step and lowest == math.inf):
                    return math.inf, 0.0
                _move(span, modes, steps, 1.0 if step else 0.0, -0.75 * share)
                share *= 0.25
                continue
            if size < _BY_LAPACK:
                log_det += _invert(rest, 0)
            else:
                root, inverse = np.linalg.cholesky(rest[0]), np.linalg.inv(rest[0])
                for k in range(size):
                    log_det += 2 * math.log(root[k, k])
                    for j in range(size):
                        rest[0, k, j] = 0.5 * (inverse[j, k] + inverse[k, j])
            before, gain = gain, _solve(tree, span, system, rest, pulls, steps)
            if gain < 1e-17 or (before < 1e-9 and share == 1.0):
                break
            if step == _MAX_STEPS or not gain + log_det < math.inf:
                return math.inf, 0.0
            lowest, share = value, 1.0
            if gain > 100.0:
                share = min(1.0, 10.0 / _move(span, modes, steps, 1.0, 0.0))
            _move(span, modes, steps, 1.0, share)

        # With huge counts the last, negligible step still leaves large scores, so Laplace's
        # gradient allows for it. Quadrature's own takes in the gradient in the effects.
        remaining = left_u, left_v[:size]
        _move(span, remaining, steps, 0.0, 0.0 if len(nodes) else 1.0)
        _clear(tree, span, pulls, rows, slopes)
        for level in range(span[0], span[1]):
            _covariances(tree, level, system, rest, cov)
            if len(nodes):
                own = levels[level, 0], levels[level + 1, 0]
                value, change = _quadrature(
                    link, alpha, data, own, u[level], nodes, cov, pull_u[level], rows, slopes, work
                )
                by_alpha += change
            by_alpha += _through_determinant(
                alpha, data, tree, level, cov, system[1], rest, pulls, rows, slopes
            )
        _solve(tree, span, system, rest, pulls, steps)
        _move(span, steps, remaining, 1.0, -1.0)
        by_alpha += _through_modes(
            alpha, data, tree, span, modes, steps, not len(nodes), rows, slopes
        )
        total += value + 0.5 * log_det
    return total, by_alpha
