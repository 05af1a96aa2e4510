"""The kernels that factor H, solve with it, and invert it where it is not zero.

A front is a lower triangle in Fortran's order, so its entry (i, j) is at i + j × size. The arrays:

- z: the rows of Z, with the largest factor's q columns first.
- bounds: each level's first row. slots: each row's effects of the remainder.
- fronts: for each front, where its parts begin in the other arrays; see the positions below.
- entries: each front's pivots and then its border. children: each front's children.
- halves: for each level, L⁻¹, where LLᵀ is its block of H. white: each row's L⁻¹z.
- panels: the factor's columns, front by front. stack: the updates.
- coupling: for some levels, the q rows of L⁻¹H in the front's columns. It is zero between uses.
"""

import math
from typing import Any

from ..compiled import as_lanes, empty, integers, kernel_on_demand, leaf, zeros
from ..compiled.lapack import (
    dgemm_tn,
    dpotrf_l,
    dpotri_l,
    dsymm_ll,
    dsyrk_ln,
    dtrsm_rlnn,
    dtrsm_rltn,
)
from ..types import Array

PIVOT, ENTRY, LEVEL, CHILD, PANEL, UPDATE = range(6)
_BATCH = 128  # Rows of the coupling that BLAS takes at a time.
_BLAS_GAIN = 12  # About how many times faster it multiplies than a loop over scattered entries.

_V, _M, _T = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"
_LAYOUT = "i8[::1], i8[:, ::1], i8[:, ::1], i8[::1], i8[::1]"
_STATE = f"{_M}, {_V}, {_T}, {_M}, {_V}, {_LAYOUT}"


@leaf
def _shape(fronts: Array, front: int) -> tuple[int, int]:
    """A front's numbers of pivots and of entries."""
    pivots = fronts[front + 1, PIVOT] - fronts[front, PIVOT]
    return pivots, fronts[front + 1, ENTRY] - fronts[front, ENTRY]


@leaf
def _exchange(tree: Any, front: int, local: Array, matrix: Array, stack: Array, add: bool) -> None:
    """Set `local` to the effects' places in the front, and `add` its children's updates to it.

    Otherwise the children get their parts of it.
    """
    (fronts, entries, children), size = tree, _shape(tree[0], front)[1]
    for j in range(size):
        local[entries[fronts[front, ENTRY] + j]] = j
    for k in range(fronts[front, CHILD], fronts[front + 1, CHILD]):
        child = children[k]
        pivots, count = _shape(fronts, child)
        first, border = fronts[child, ENTRY] + pivots, count - pivots
        for j in range(border):
            column, own = local[entries[first + j]] * size, fronts[child, UPDATE] + j * border
            for i in range(j, border):
                if add:
                    matrix[column + local[entries[first + i]]] += stack[own + i]
                else:
                    stack[own + i] = matrix[column + local[entries[first + i]]]


@leaf
def _factor_level(
    z: Array, weights: Array, top: int, bottom: int, half: Array, white: Array
) -> float:
    """Write the level's L⁻¹ and its rows of `white`, and return log|L⁻¹|."""
    product = 1.0
    for a in range(len(half)):
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for i in range(top, bottom):
                total += weights[i] * z[i, a] * z[i, b]
            half[a, b] = total
        for done in range(a):  # Row a of L.
            b, total = a - 1 - done, 0.0
            for c in range(b + 1):
                total += half[b, c] * half[a, c]
            half[a, b] = total
            half[a, a] -= total * total
        half[a, a] = 1 / math.sqrt(half[a, a])
        product *= half[a, a]
        for b in range(a):
            total = 0.0
            for c in range(b, a):
                total -= half[a, c] * half[c, b]
            half[a, b] = total * half[a, a]
        for i in range(top, bottom):
            total = 0.0
            for b in range(a + 1):
                total += half[a, b] * z[i, b]
            white[i, a] = total
    return math.log(product)


@leaf
def _couple(rows: Any, level: int, size: int, work: Any, coupling: Array) -> int:
    """Write the level's coupling, and list in `links` the columns in which that is not zero.

    It returns their number; or −1 if they are so many that BLAS should take all of the columns.
    """
    (z, weights, white, bounds, slots), (local, marks, links) = rows, work
    q, count = white.shape[1], 0
    for i in range(bounds[level], bounds[level + 1]):
        for k in range(slots.shape[1]):
            place, weighted = local[slots[i, k]], weights[i] * z[i, q + k]
            if marks[place] != level:
                marks[place], links[count], count = level, place, count + 1
            for a in range(q):
                coupling[a * size + place] += weighted * white[i, a]
    return -1 if q * size * size < _BLAS_GAIN * (q + 1) * count * count else count


@leaf
def _clear(coupling: Array, q: int, size: int, links: Array, count: int) -> None:
    for a in range(q):
        for k in range(count):
            coupling[a * size + links[k]] = 0.0


@leaf
def _fill(vector: Array, count: int, value: Any) -> None:
    for k in range(count):
        vector[k] = value


@leaf
def _add_remainder(rows: Any, level: int, local: Array, matrix: Array, size: int) -> None:
    """Add the level's rows to the remainder's own block of H."""
    z, weights, white, bounds, slots = rows
    q = white.shape[1]
    for i in range(bounds[level], bounds[level + 1]):
        for k in range(slots.shape[1]):
            place, weighted = local[slots[i, k]], weights[i] * z[i, q + k]
            for j in range(k + 1):
                other = local[slots[i, j]]
                matrix[max(place, other) + min(place, other) * size] += weighted * z[i, q + j]


@leaf
def _take_off_links(
    coupling: Array, q: int, links: Array, count: int, matrix: Array, size: int
) -> None:
    for a in range(q):
        for k in range(count):
            place, value = links[k], coupling[a * size + links[k]]
            for j in range(k + 1):
                at = max(place, links[j]) + min(place, links[j]) * size
                matrix[at] -= value * coupling[a * size + links[j]]


@leaf
def _factor_front(matrix: Array, pivots: int, size: int, update: Array) -> float:
    """Factor the pivots' columns, write the update, and return their share of log|H|."""
    border, log_det = size - pivots, 0.0
    for j in range(pivots):
        matrix[j + j * size] += 1.0
    if pivots and dpotrf_l((pivots, matrix, size)):
        return math.nan
    if pivots and border:
        below, corner = matrix[pivots:], matrix[pivots + pivots * size :]
        dtrsm_rltn((border, pivots, 1.0, matrix, size, below, size))
        dsyrk_ln((border, pivots, -1.0, below, size, 1.0, corner, size))
    for j in range(border):
        for i in range(j, border):
            update[i + j * border] = matrix[pivots + i + (pivots + j) * size]
    for j in range(pivots):
        log_det += 2 * math.log(matrix[j + j * size])
    return log_det


@kernel_on_demand(f"f8({_STATE}, {_V}, i8)")
def factor(
    z: Array,
    weights: Array,
    halves: Array,
    white: Array,
    panels: Array,
    bounds: Array,
    slots: Array,
    fronts: Array,
    entries: Array,
    children: Array,
    stack: Array,
    widest: int,
) -> float:
    """Write `halves`, `white` and `panels`. It returns log|H|, which is not finite on failure."""
    q, rows, log_det = white.shape[1], (z, weights, white, bounds, slots), 0.0
    local, marks, links = (
        integers(fronts[len(fronts) - 1, PIVOT]),
        integers(widest),
        integers(widest),
    )
    coupling = zeros((_BATCH + q) * widest)
    _fill(marks, widest, -1)
    for front in range(len(fronts) - 1):
        (pivots, size), matrix, waiting = _shape(fronts, front), panels[fronts[front, PANEL] :], 0
        for j in range(size):
            _fill(matrix[j + j * size :], size - j, 0.0)
        _exchange((fronts, entries, children), front, local, matrix, stack, True)
        last = fronts[front + 1, LEVEL] - 1
        for level in range(fronts[front, LEVEL], last + 1):
            top, bottom, own = bounds[level], bounds[level + 1], coupling[waiting * size :]
            log_det -= 2 * _factor_level(z, weights, top, bottom, halves[level], white)
            _add_remainder(rows, level, local, matrix, size)
            count = _couple(rows, level, size, (local, marks, links), own)
            if count < 0:
                waiting += q
            else:
                _take_off_links(own, q, links, count, matrix, size)
                _clear(own, q, size, links, count)
            if waiting >= _BATCH or (waiting and level == last):
                dsyrk_ln((size, waiting, -1.0, coupling, size, 1.0, matrix, size))
                _fill(coupling, waiting * size, 0.0)
                waiting = 0
        log_det += _factor_front(matrix, pivots, size, stack[fronts[front, UPDATE] :])
        if not abs(log_det) < math.inf:
            break
    return log_det


@leaf
def _invert_front(
    panel: Array, pivots: int, size: int, update: Array, inverse: Array, solved: Array
) -> None:
    """Write H⁻¹ on a front, given it on the border (Takahashi, Fagan and Chen, 1973)."""
    border = size - pivots
    for j in range(border):
        for i in range(j, border):
            inverse[pivots + i + (pivots + j) * size] = update[i + j * border]
    for j in range(pivots):
        for i in range(j, pivots):
            inverse[i + j * size] = panel[i + j * size]
        for i in range(border):
            solved[i + j * border] = panel[pivots + i + j * size]
    if pivots:
        dpotri_l((pivots, inverse, size))
    if pivots and border:
        below, corner = inverse[pivots:], inverse[pivots + pivots * size :]
        dtrsm_rlnn((border, pivots, 1.0, panel, size, solved, border))
        dsymm_ll((border, pivots, -1.0, corner, size, solved, border, 0.0, below, size))
        dgemm_tn((pivots, pivots, border, -1.0, solved, border, below, size, 1.0, inverse, size))


@leaf
def _times_links(
    coupling: Array, q: int, links: Array, count: int, inverse: Array, size: int, product: Array
) -> None:
    """Write the coupling times H⁻¹, in the linked columns."""
    for a in range(q):
        for k in range(count):
            place, value = links[k], coupling[a * size + links[k]]
            total = value * inverse[place + place * size]
            for j in range(k):
                entry = inverse[max(place, links[j]) + min(place, links[j]) * size]
                total += entry * coupling[a * size + links[j]]
                product[a * size + links[j]] += entry * value
            product[a * size + place] = total


@leaf
def _spread_level(
    rows: Any, level: int, half: Array, front: Any, product: Array, inner: Array, spread: Array
) -> None:
    """Write H⁻¹z for the level's rows, on each row's own effects.

    With the coupling B, the remainder's inverse C and the `product` BC, the level's block of H⁻¹ is
    L⁻ᵀ(I + BCBᵀ)L⁻¹, and its block with the remainder is −L⁻ᵀBC.
    """
    (z, weights, white, bounds, slots), (local, inverse, size) = rows, front
    q = len(half)
    for a in range(q):
        for b in range(q):
            inner[a, b] = a == b
    for i in range(bounds[level], bounds[level + 1]):
        for k in range(slots.shape[1]):
            place, value = local[slots[i, k]], z[i, q + k]
            total = value * inverse[place + place * size]
            for j in range(k):
                other = local[slots[i, j]]
                entry = inverse[max(place, other) + min(place, other) * size]
                total += entry * z[i, q + j]
                spread[i, q + j] += entry * value
            for a in range(q):
                total -= product[a * size + place] * white[i, a]
                spread[i, a] -= product[a * size + place] * value
            spread[i, q + k] = total
        for a in range(q):
            for b in range(q):
                inner[a, b] -= weights[i] * spread[i, a] * white[i, b]
    for i in range(bounds[level], bounds[level + 1]):
        for a in range(q):
            total = spread[i, a]
            for b in range(q):
                total += inner[a, b] * white[i, b]
            spread[i, a] = total * half[a, a]
            for b in range(a):
                spread[i, b] += total * half[a, b]


@kernel_on_demand(f"void({_STATE}, {_V}, i8, {_M})")
def spread_rows(
    z: Array,
    weights: Array,
    halves: Array,
    white: Array,
    panels: Array,
    bounds: Array,
    slots: Array,
    fronts: Array,
    entries: Array,
    children: Array,
    stack: Array,
    widest: int,
    spread: Array,
) -> None:
    """Write H⁻¹z for each row z, on that row's own effects. `spread` must come as zeros."""
    q, rows = white.shape[1], (z, weights, white, bounds, slots)
    local, marks, links = (
        integers(fronts[len(fronts) - 1, PIVOT]),
        integers(widest),
        integers(widest),
    )
    coupling, product = zeros((_BATCH + q) * widest), empty((_BATCH + q) * widest)
    inverse, solved = empty(widest * widest), empty(widest * widest // 4)
    batch, inner = integers(_BATCH), empty((q, q))
    _fill(marks, widest, -1)
    for done in range(len(fronts) - 1):
        front, waiting = len(fronts) - 2 - done, 0
        (pivots, size), update = _shape(fronts, front), stack[fronts[front, UPDATE] :]
        _invert_front(panels[fronts[front, PANEL] :], pivots, size, update, inverse, solved)
        _exchange((fronts, entries, children), front, local, inverse, stack, False)
        last, here = fronts[front + 1, LEVEL] - 1, (local, inverse, size)
        for level in range(fronts[front, LEVEL], last + 1):
            own = coupling[waiting * q * size :]
            count = _couple(rows, level, size, (local, marks, links), own)
            if count < 0:
                batch[waiting], waiting = level, waiting + 1
            else:
                _times_links(own, q, links, count, inverse, size, product)
                _clear(own, q, size, links, count)
                _spread_level(rows, level, halves[level], here, product, inner, spread)
            if waiting * q >= _BATCH or (waiting and level == last):
                dsymm_ll(
                    (size, waiting * q, 1.0, inverse, size, coupling, size, 0.0, product, size)
                )
                for k in range(waiting):
                    own = product[k * q * size :]
                    _spread_level(rows, batch[k], halves[batch[k]], here, own, inner, spread)
                _fill(coupling, waiting * q * size, 0.0)
                waiting = 0


@leaf
def _through_levels(state: Any, vectors: Any, x: Any) -> None:
    """Add Zᵀ `vectors` to `x`, and eliminate the largest factor's levels from that."""
    z, weights, halves, white, bounds, slots = state
    q = white.shape[1]
    for level in range(len(halves)):
        top, bottom, at = bounds[level], bounds[level + 1], len(x) - (len(halves) - level) * q
        for c in range(x.shape[1]):
            for done in range(q):
                a = q - 1 - done
                total = halves[level, a, a] * x[at + a, c]
                for b in range(a):
                    total += halves[level, a, b] * x[at + b, c]
                for i in range(top, bottom):
                    total += white[i, a] * vectors[i, c]
                x[at + a, c] = total
            for i in range(top, bottom):
                total = vectors[i, c]
                for a in range(q):
                    total -= weights[i] * white[i, a] * x[at + a, c]
                for k in range(slots.shape[1]):
                    x[slots[i, k], c] += z[i, q + k] * total


@leaf
def _through_fronts(panels: Array, fronts: Array, entries: Array, x: Any) -> None:
    """Solve for the remainder's effects: up the tree, and down again."""
    for front in range(len(fronts) - 1):
        (pivots, size), first = _shape(fronts, front), fronts[front, ENTRY]
        for j in range(pivots):
            column, own = fronts[front, PANEL] + j * size, entries[first + j]
            for c in range(x.shape[1]):
                total = x[own, c] = x[own, c] * (1 / panels[column + j])
                for i in range(j + 1, size):
                    x[entries[first + i], c] -= panels[column + i] * total
    for done in range(len(fronts) - 1):
        front = len(fronts) - 2 - done
        (pivots, size), first = _shape(fronts, front), fronts[front, ENTRY]
        for later in range(pivots):
            j = pivots - 1 - later
            column, own = fronts[front, PANEL] + j * size, entries[first + j]
            for c in range(x.shape[1]):
                total = x[own, c]
                for i in range(j + 1, size):
                    total -= panels[column + i] * x[entries[first + i], c]
                x[own, c] = total * (1 / panels[column + j])


@leaf
def _back_through_levels(state: Any, vectors: Any, x: Any, keep: float, rest: Any) -> None:
    """Solve for the largest factor's effects, and write `keep` × `vectors` − Zx to `rest`."""
    z, weights, halves, white, bounds, slots = state
    q = white.shape[1]
    for level in range(len(halves)):
        top, bottom, at = bounds[level], bounds[level + 1], len(x) - (len(halves) - level) * q
        for c in range(x.shape[1]):
            for i in range(top, bottom):
                total = 0.0 * vectors[i, c]
                for k in range(slots.shape[1]):
                    total -= z[i, q + k] * x[slots[i, k], c]
                rest[i, c] = total
            for a in range(q):
                total = x[at + a, c]
                for i in range(top, bottom):
                    total += weights[i] * white[i, a] * rest[i, c]
                x[at + a, c] = total
            for a in range(q):
                total = halves[level, a, a] * x[at + a, c]
                for b in range(a + 1, q):
                    total += halves[level, b, a] * x[at + b, c]
                x[at + a, c] = total
            for i in range(top, bottom):
                total = rest[i, c] + keep * vectors[i, c]
                for a in range(q):
                    total -= z[i, a] * x[at + a, c]
                rest[i, c] = total


@kernel_on_demand(f"void({_STATE}, {_M}, {_M}, f8, {_M})")
def solve(
    z: Array,
    weights: Array,
    halves: Array,
    white: Array,
    panels: Array,
    bounds: Array,
    slots: Array,
    fronts: Array,
    entries: Array,
    children: Array,
    vectors: Array,
    x: Array,
    keep: float,
    rest: Array,
) -> None:
    """`x` becomes H⁻¹(x + Zᵀ `vectors`), and `rest` becomes `keep` × `vectors` − Zx.

    The three have one column, or whole lanes of them.
    """
    state = z, weights, halves, white, bounds, slots
    if x.shape[1] == 1:
        _through_levels(state, vectors, x)
        _through_fronts(panels, fronts, entries, x)
        _back_through_levels(state, vectors, x, keep, rest)
    else:
        _through_levels(state, as_lanes(vectors), as_lanes(x))
        _through_fronts(panels, fronts, entries, as_lanes(x))
        _back_through_levels(state, as_lanes(vectors), as_lanes(x), keep, as_lanes(rest))
