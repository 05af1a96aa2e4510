"""Small dense linear algebra, compiled: at these sizes the call to LAPACK costs more than it."""

import itertools

import numpy as np
from scipy.linalg import lapack

from ..types import Array
from .arrays import empty, integers, zeros
from .compiler import kernel
from .lanes import WIDTH, as_lanes

BLENDS = (0.0, 0.05, 0.3)


@kernel("f8[:, ::1](i8)", inner=True)
def square(size: int) -> Array:
    """A matrix of zeros for `cholesky`, whose rows are padded to whole lanes."""
    return zeros((size, (size + WIDTH - 1) // WIDTH * WIDTH))


@kernel("b1(f8[:, ::1], i8, f8)", inner=True)
def cholesky(matrix: Array, size: int, floor: float) -> bool:
    """Factor a `square`'s leading block in place: its upper triangle gives Lᵀ, and L below it.

    False if a pivot falls below `floor` of its entry.
    """
    rows, stop = as_lanes(matrix), (size + WIDTH - 1) // WIDTH
    for j in range(size):
        entry = matrix[j, j]
        for lane in range(j // WIDTH, stop):
            rest = rows[j, lane]
            for k in range(j):
                rest -= matrix[k, j] * rows[k, lane]
            rows[j, lane] = rest
        if not matrix[j, j] > floor * abs(entry):
            return False
        pivot = np.sqrt(matrix[j, j])
        for lane in range(j // WIDTH, stop):
            rows[j, lane] *= 1.0 / pivot
        matrix[j, j] = pivot
        for k in range(j):
            matrix[j, k] = matrix[k, j]
    return True


@kernel("void(f8[:, ::1], i8, f8[::1])", inner=True)
def substitute(root: Array, size: int, vector: Array) -> None:
    """Solve LLᵀx = vector in place."""
    for i in range(size):
        value = vector[i] = vector[i] / root[i, i]
        for k in range(i + 1, size):
            vector[k] -= root[i, k] * value
    for i in range(size - 1, -1, -1):
        value = vector[i] = vector[i] / root[i, i]
        for k in range(i):
            vector[k] -= root[i, k] * value


@kernel("Tuple((f8[::1], f8[:, ::1], f8))(f8[:, ::1])")
def least_squares(gram: Array) -> tuple[Array, Array, float]:
    """Solve least squares from [X y]ᵀ[X y].

    It returns (−β, 1), the Cholesky factor of XᵀX, and log|XᵀX|, which is NaN if that is singular.
    """
    p = len(gram) - 1
    root, contrast = square(p), empty(p + 1)
    for j in range(p):
        contrast[j] = -gram[p, j]
        for k in range(j, p):
            root[j, k] = gram[k, j]
    contrast[p] = 1.0
    if not cholesky(root, p, 1e-14):
        return contrast, root, np.nan
    substitute(root, p, contrast)
    log_det = 0.0
    for j in range(p):
        log_det += 2.0 * np.log(root[j, j])
    return contrast, root, log_det


@kernel("f8[:, ::1](f8[:, ::1], f8[:, ::1], f8[:, ::1])")
def schur_complement(corner: Array, cross: Array, root: Array) -> Array:
    """corner − cross (LLᵀ)⁻¹ crossᵀ."""
    count, p = cross.shape
    solved, result = empty(cross.shape), empty(corner.shape)
    for a in range(count):
        for i in range(p):
            value = cross[a, i]
            for k in range(i):
                value -= root[i, k] * solved[a, k]
            solved[a, i] = value / root[i, i]
        for b in range(a + 1):
            value = corner[a, b]
            for k in range(p):
                value -= solved[a, k] * solved[b, k]
            result[a, b] = result[b, a] = value
    return result


@kernel("void(f8[::1], f8[:, ::1], i8, f8, f8)", long_loops=True, inner=True)
def _follow(slope: Array, hessian: Array, i: int, change: float, ridge: float) -> None:
    """Update the quadratic's slope for a change in variable `i`."""
    slope[i] += ridge * hessian[i, i] * change
    for j in range(len(slope)):
        slope[j] += hessian[i, j] * change


@kernel("Tuple((f8[::1], f8))(f8[::1], f8[:, ::1], f8[::1], f8)")
def active_set_step(
    gradient: Array, hessian: Array, limits: Array, ridge: float
) -> tuple[Array, float]:
    """`bounded_step` exactly, holding or releasing one variable at a time."""
    size = len(gradient)
    step, slope = empty(size), empty(size)
    root, move = square(size), empty(size)
    free, held = integers(size), integers(size)
    for i in range(size):
        step[i], slope[i] = 0.0, gradient[i]
    for i in range(size):  # Begin by holding what is pressed against a limit close by.
        held[i] = 0.0 <= -limits[i] * abs(hessian[i, i]) <= 0.1 * gradient[i]
        if held[i]:
            step[i] = limits[i]
            _follow(slope, hessian, i, limits[i], ridge)
    for _ in range(4 * size + 4):
        count = 0
        for i in range(size):
            if not held[i]:
                free[count] = i
                count += 1
        for a in range(count):
            move[a] = -slope[free[a]]
            for b in range(a, count):
                root[a, b] = hessian[free[a], free[b]]
            root[a, a] *= 1.0 + ridge
        if not cholesky(root, count, 1e-14):
            return step, np.nan
        substitute(root, count, move)

        length, blocking = 1.0, -1
        for a in range(count):
            i = free[a]
            if (move[a] > 0.0) == (limits[i] > 0.0) and move[a] != 0.0:
                room = (limits[i] - step[i]) / move[a]
                if room < length:
                    length, blocking = max(room, 0.0), i
        for a in range(count):
            i, change = free[a], length * move[a]
            step[i] += change
            _follow(slope, hessian, i, change, ridge)
        if blocking >= 0:
            step[blocking], held[blocking] = limits[blocking], 1
            continue

        release, strongest = -1, 1e-20
        for i in range(size):
            if held[i] and (slope[i] > 0.0) == (limits[i] > 0.0):
                descent_rate = slope[i] ** 2 / abs(hessian[i, i])
                if descent_rate > strongest:
                    release, strongest = i, descent_rate
        if release < 0:
            break
        held[release] = 0
    decrease = descent = 0.0
    for i in range(size):
        decrease -= 0.5 * step[i] * (gradient[i] + slope[i])
        descent -= step[i] * gradient[i]
    # Curvature that is negative along a held variable can promise a decrease that is not there.
    return step, decrease if decrease > -1e-15 and descent > 0.5 * decrease - 1e-15 else np.nan


@kernel("Tuple((f8[::1], f8[:, ::1]))(f8[::1], f8, f8[::1], f8[:, ::1])")
def append_noise(theta: Array, whole: float, vector: Array, matrix: Array) -> tuple[Array, Array]:
    """Extend a first and a second moment in θ by σ², whose direction is I = Ω − Σ θₖVₖ.

    `whole` is the first moment in the direction Ω itself.
    """
    count = len(theta)
    first, second = empty(count + 1), empty((count + 1, count + 1))
    first[count] = whole
    for k in range(count):
        first[k] = vector[k]
        first[count] -= theta[k] * vector[k]
    second[count, count] = first[count]
    for k in range(count):
        edge = vector[k]
        for other in range(count):
            second[k, other] = matrix[k, other]
            edge -= matrix[k, other] * theta[other]
        second[k, count] = second[count, k] = edge
        second[count, count] -= theta[k] * edge
    # Rounding can leave this sum of squares negative when σ² is all but zero.
    second[count, count] = max(second[count, count], 1e-13 * abs(whole))
    return first, second


def mend_noise_entry(fisher: Array) -> None:
    """Raise the last entry of an approximate Fisher matrix until the matrix is definite."""
    edge, units = fisher[-1, :-1], np.sqrt(np.maximum(fisher.diagonal()[:-1], 1e-300))
    solved = np.linalg.lstsq(fisher[:-1, :-1] / np.outer(units, units), edge / units, 1e-10)[0]
    fisher[-1, -1] = max(fisher[-1, -1], 1.1 * (edge / units) @ solved)


def _clipped_step(
    gradient: Array, hessian: Array, limits: Array, ridge: float
) -> tuple[Array, float]:
    """`bounded_step` for many variables: hold all that pass their limits at once.

    Releasing them all at once too can cycle, so after a few rounds variables are only held.
    """
    pressed = (limits <= 0.0) & (-limits * np.abs(hessian.diagonal()) <= 0.1 * gradient)
    step, free = np.where(pressed, limits, 0.0), ~pressed
    inward = np.where(limits > 0.0, -1.0, 1.0)
    for rounds in itertools.count():
        step[free] = 0.0
        if free.any():
            block, descent_rate = hessian[np.ix_(free, free)], -(gradient + hessian @ step)[free]
            block.flat[:: len(block) + 1] *= 1.0 + ridge
            _, step[free], failed = lapack.dposv(block.T, descent_rate, overwrite_a=1)
            if failed:
                return step, np.nan
        beyond = inward * (step - limits) < 0.0
        released = ~free & (inward * (gradient + hessian @ step) < 0.0) & (rounds < 6)
        if not (beyond.any() or released.any()):
            break
        step[beyond], free = limits[beyond], free & ~beyond | released
    decrease = float(-step @ (gradient + 0.5 * hessian @ step))
    return (
        (step, decrease) if decrease >= 0.0 else active_set_step(gradient, hessian, limits, ridge)
    )


def bounded_step(
    gradient: Array, hessian: Array, limits: Array, ridge: float = 1e-12
) -> tuple[Array, float]:
    """Minimise gᵀd + ½dᵀHd within bounds; return d and the decrease.

    A limit l ≤ 0 means d ≥ l, and a limit l > 0 means d ≤ l. H has its diagonal raised by the
    share `ridge`. The decrease is NaN if H is not positive definite on the free variables.
    """
    solve = active_set_step if len(gradient) <= 150 else _clipped_step
    return solve(gradient, hessian, limits, ridge)


def descent_step(
    gradient: Array, preferred: Array | None, semidefinite: Array, limits: Array
) -> tuple[Array, float]:
    """`bounded_step` with the preferred matrix, mixed with the other until it is definite.

    The other alone would crawl where the true curvature is slightly negative.
    """
    if preferred is not None:
        for share in BLENDS:
            blend = preferred + share * (semidefinite - preferred) if share else preferred
            step, decrease = bounded_step(gradient, blend, limits)
            if decrease == decrease:
                return step, decrease
    step, decrease = bounded_step(gradient, semidefinite, limits)
    if decrease != decrease:
        diagonal = np.abs(semidefinite.diagonal())
        raised = semidefinite.copy()
        np.fill_diagonal(raised, np.maximum(diagonal, 1e-30 * diagonal.max() + 1e-300))
        for ridge in (1e-9, 1e-6, 1e-3, 1.0, 1e3, 1e6):
            step, decrease = bounded_step(gradient, raised, limits, ridge)
            if decrease == decrease:
                break
    return step, decrease
