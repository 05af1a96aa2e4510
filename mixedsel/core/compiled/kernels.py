"""The compiled work on each group of a single grouping factor.

Every matrix here is stored with one *column of the model* in each of its rows. Along a row lie
packs of eight groups: pack `i` takes the lane vectors `starts[i]:starts[i + 1]`, one for each
row of its groups. Groups with fewer rows are padded with zeros, which change nothing.
"""

import numpy as np

from ..types import Array
from .arrays import empty, integers, zeros
from .compiler import kernel, leaf
from .lanes import WIDTH, as_lanes, log, pivot_root, splat, total


@kernel("i8[::1](i8[::1], i8[::1])")
def order_by_group(codes: Array, first_row: Array) -> Array:
    """The stable counting sort of `codes`; `first_row` is used up."""
    order = integers(len(codes))
    for row in range(len(codes)):
        order[first_row[codes[row]]] = row
        first_row[codes[row]] += 1
    return order


@kernel("f8(f8[:, ::1], i8, i8, i8, i8)", long_loops=True)
def _inner(matrix: Array, a: int, b: int, start: int, stop: int) -> float:
    result = 0.0
    for row in range(start, stop):
        result += matrix[a, row] * matrix[b, row]
    return result


@kernel("i8(f8[:, ::1], i8, i8[::1], i8[::1], f8, f8[:, ::1])", long_loops=True)
def project_out(
    chunk: Array, q: int, bounds: Array, slots: Array, tolerance: float, packed: Array
) -> int:
    """Factor each group's Z = QR by modified Gram-Schmidt, and return Σ rank Z.

    `chunk` holds [Z X y], sorted by group. Qᵀ[Z X y] goes to the group's slot in `packed`, and
    the part of [X y] orthogonal to Z stays in `chunk`.
    """
    negligible = empty(q)
    total_rank = 0
    for group in range(len(slots)):
        start, stop = bounds[group], bounds[group + 1]
        for a in range(q):
            negligible[a] = tolerance**2 * _inner(chunk, a, a, start, stop)
        rank = 0
        for a in range(q):
            square = _inner(chunk, a, a, start, stop)
            if square <= negligible[a] or rank == stop - start:
                continue
            norm = np.sqrt(square)
            packed[a, slots[group] + WIDTH * rank] = norm
            for b in range(a + 1, chunk.shape[0]):
                along = _inner(chunk, a, b, start, stop) / square
                packed[b, slots[group] + WIDTH * rank] = along * norm
                for row in range(start, stop):
                    chunk[b, row] -= along * chunk[a, row]
            rank += 1
        total_rank += rank
        for b in range(q, len(chunk) if rank == stop - start else q):  # Only rounding is left.
            for row in range(start, stop):
                chunk[b, row] = 0.0
    return total_rank


@leaf
def _dot(left: Array, a: int, right: Array, b: int, start: int, stop: int) -> float:
    result = splat(0.0)
    for row in range(start, stop):
        result += left[a, row] * right[b, row]
    return result


@leaf
def _tile(
    left: Array, a: int, c: int, right: Array, b: int, d: int, start: int, stop: int
) -> tuple[float, float, float, float]:
    """Four of `_dot` at once, which takes half the loads and keeps the multiplier busy."""
    ab = ad = cb = cd = splat(0.0)
    for row in range(start, stop):
        ab += left[a, row] * right[b, row]
        ad += left[a, row] * right[d, row]
        cb += left[c, row] * right[b, row]
        cd += left[c, row] * right[d, row]
    return ab, ad, cb, cd


@kernel("f8(f8[:, ::1], i8[::1], f8[:, ::1], f8[:, ::1])")
def whiten(packed: Array, starts: Array, gamma: Array, out: Array) -> float:
    """Factor Ω = I + RΓRᵀ = LLᵀ for each group, write L⁻¹[R U], and return Σ log|Ω|."""
    source, target = as_lanes(packed), as_lanes(out)
    q, width = len(gamma), len(packed)
    deepest = starts[1] - starts[0]
    root = as_lanes(empty((deepest, deepest * WIDTH)))
    plain, scaled = as_lanes(empty((deepest, q * WIDTH))), as_lanes(empty((deepest, q * WIDTH)))
    half_log_det = splat(0.0)
    for pack in range(len(starts) - 1):
        top, depth, used = starts[pack], starts[pack + 1] - starts[pack], 0
        for a in range(q):  # R and RΓ, without the columns whose variance is zero.
            if gamma[a, a] == 0.0:
                continue
            for i in range(depth):
                plain[i, used] = source[a, top + i]
                scaled[i, used] = gamma[a, a] * source[a, top + i]
            for b in range(q):
                if b != a and gamma[a, b] != 0.0:
                    for i in range(depth):
                        scaled[i, used] += gamma[a, b] * source[b, top + i]
            used += 1
        for i in range(0, depth, 2):
            k = min(i + 1, depth - 1)
            for j in range(0, i + 1, 2):
                m = min(j + 1, depth - 1)
                sums = _tile(plain, i, k, scaled, j, m, 0, used)
                root[i, j], root[i, m], root[k, j], root[k, m] = sums

        # Cholesky, keeping the reciprocal of each pivot on the diagonal.
        product = splat(1.0)
        for j in range(depth):
            pivot = pivot_root(1.0 + root[j, j] - _dot(root, j, root, j, 0, j))
            root[j, j] = 1.0 / pivot
            for i in range(j + 1, depth):
                root[i, j] = (root[i, j] - _dot(root, i, root, j, 0, j)) * root[j, j]
            product *= pivot
            if j % 16 == 15:  # Before the product can overflow.
                half_log_det += log(product)
                product = splat(1.0)
        half_log_det += log(product)

        # Forward substitution, four columns at a time so that each entry of L is loaded once.
        for a in range(0, width, 4):
            b, c, d = min(a + 1, width - 1), min(a + 2, width - 1), min(a + 3, width - 1)
            for i in range(depth):
                row = top + i
                first, second = source[a, row], source[b, row]
                third, fourth = source[c, row], source[d, row]
                for j in range(i):
                    first -= root[i, j] * target[a, top + j]
                    second -= root[i, j] * target[b, top + j]
                    third -= root[i, j] * target[c, top + j]
                    fourth -= root[i, j] * target[d, top + j]
                target[a, row], target[b, row] = first * root[i, i], second * root[i, i]
                target[c, row], target[d, row] = third * root[i, i], fourth * root[i, i]
    return 2.0 * total(half_log_det)


@kernel("Tuple((f8[:, ::1], f8))(f8[:, ::1], i8[::1], f8[:, ::1])")
def whitened(packed: Array, starts: Array, gamma: Array) -> tuple[Array, float]:
    """`whiten` into a new matrix, which gets the pooled rows too."""
    white = empty(packed.shape)
    source, target = as_lanes(packed), as_lanes(white)
    for a in range(len(packed)):
        for row in range(starts[-1], source.shape[1]):
            target[a, row] = source[a, row]
    return white, whiten(packed, starts, gamma, white)


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], i8[::1], i8, i8[:, ::1], f8[:, ::1])")
def variance_moments(
    white: Array, residual: Array, starts: Array, q: int, pairs: Array, directions: Array
) -> Array:
    """Sum the traces that the derivatives in Γ need, with A = ZᵀΩ⁻¹Z and w = ZᵀΩ⁻¹r.

    Parameter k is the entry `pairs[k]` of Γ, and Vₖ = ∂Ω/∂θₖ. The result's first rows are
    tr(Ω⁻¹VₖΩ⁻¹Vₗ), and its last is tr(Ω⁻¹Vₖ). L⁻¹VₖΩ⁻¹r goes to row k of `directions`.
    """
    z, r, out = as_lanes(white), as_lanes(residual), as_lanes(directions)
    count = len(pairs)
    information = as_lanes(empty((q, q * WIDTH)))
    score = as_lanes(empty(q * WIDTH))
    sums = as_lanes(zeros((count + 1, count * WIDTH)))
    for pack in range(len(starts) - 1):
        top, bottom = starts[pack], starts[pack + 1]
        for a in range(q):
            score[a] = _dot(z, a, r, 0, top, bottom)
        for a in range(0, q, 2):
            c = min(a + 1, q - 1)
            for b in range(0, a + 1, 2):
                d = min(b + 1, q - 1)
                ab, ad, cb, cd = _tile(z, a, c, z, b, d, top, bottom)
                information[a, b] = information[b, a] = ab
                information[a, d] = information[d, a] = ad
                information[c, b] = information[b, c] = cb
                information[c, d] = information[d, c] = cd
        for k in range(count):
            a, b = pairs[k, 0], pairs[k, 1]
            half = 0.5 if a == b else 1.0
            sums[count, k] += 2.0 * half * information[a, b]
            left, right = half * score[b], half * score[a]
            for row in range(top, bottom):
                out[k, row] = z[a, row] * left + z[b, row] * right
            for other in range(k + 1):
                c, d = pairs[other, 0], pairs[other, 1]
                sums[k, other] += (half if c == d else 2.0 * half) * (
                    information[a, c] * information[b, d] + information[a, d] * information[b, c]
                )
    result = empty((count + 1, count))
    for k in range(count):
        result[count, k] = total(sums[count, k])
        for other in range(k + 1):
            result[k, other] = result[other, k] = total(sums[k, other])
    return result


@kernel("f8[:, :, ::1](f8[:, ::1], i8[::1], i8)")
def group_products(white: Array, starts: Array, q: int) -> Array:
    """ZᵀΩ⁻¹[Z X y] for each group, with the groups along the last axis."""
    result = empty((q, len(white), (len(starts) - 1) * WIDTH))
    source, out = as_lanes(white), as_lanes(result)
    for pack in range(len(starts) - 1):
        top, bottom = starts[pack], starts[pack + 1]
        for a in range(q):
            for b in range(len(white)):
                out[a, b, pack] = _dot(source, a, source, b, top, bottom)
    return result


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], b1)")
def products(left: Array, right: Array, symmetric: bool) -> Array:
    """left @ right.T, for matrices too small to be worth a call to BLAS."""
    first, second = as_lanes(left), as_lanes(right)
    result = empty((len(left), len(right)))
    for a in range(0, len(left), 2):
        c = min(a + 1, len(left) - 1)
        for b in range(0, c + 1 if symmetric else len(right), 2):
            d = min(b + 1, len(right) - 1)
            ab, ad, cb, cd = _tile(first, a, c, second, b, d, 0, first.shape[1])
            result[a, b], result[a, d] = total(ab), total(ad)
            result[c, b], result[c, d] = total(cb), total(cd)
    for a in range(len(left) if symmetric else 0):
        for b in range(a):
            result[b, a] = result[a, b]
    return result


@kernel("f8(f8[::1], f8[:, ::1], f8[:, ::1])")
def combine(weights: Array, matrix: Array, out: Array) -> float:
    """Write weights @ matrix to the one row of `out`, and return its sum of squares."""
    source, target, squares = as_lanes(matrix), as_lanes(out), splat(0.0)
    for row in range(source.shape[1]):
        value = splat(0.0)
        for j in range(len(weights)):
            value += weights[j] * source[j, row]
        target[0, row] = value
        squares += value * value
    return total(squares)


@kernel(
    "Tuple((f8[::1], f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1]))"
    "(f8[:, ::1], i8[::1], i8, f8[::1], i8[:, ::1])"
)
def small_moments(
    white: Array, starts: Array, q: int, contrast: Array, pairs: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """All of `Moments` in one call."""
    count, length = len(pairs), white.shape[1]
    residual, directions = empty((1, length)), empty((count, length))
    for k in range(count):
        for row in range(starts[-1] * WIDTH, length):
            directions[k, row] = 0.0
    combine(contrast, white[q:], residual)
    traces = variance_moments(white, residual, starts, q, pairs, directions)
    return (
        traces[count],
        products(residual, directions, False)[0],
        traces[:count],
        products(directions, directions, True),
        products(directions, white[q : len(white) - 1], False),
    )
