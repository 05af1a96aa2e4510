"""Small dense linear algebra, compiled: at these sizes the call to LAPACK costs more than it."""

import itertools

import numpy as np
from scipy.linalg import lapack

from ..types import Array
from .arrays import empty, integers
from .compiler import kernel

BLENDS = (0.0, 0.05, 0.3)


@kernel("b1(f8[:, ::1], i8, f8)", inner=True)
def cholesky(matrix: Array, size: int, floor: float) -> bool:
    """Factor the leading block in place; False if a pivot falls below `floor` of its entry."""
    for j in range(size):
        pivot = matrix[j, j]
        for k in range(j):
            pivot -= matrix[j, k] * matrix[j, k]
        if not pivot > floor * abs(matrix[j, j]):
            return False
        matrix[j, j] = np.sqrt(pivot)
        reciprocal = 1.0 / matrix[j, j]
        for a in range(j + 1, size, 4):  # Four rows at a time, whose sums run side by side.
            b, c, d = min(a + 1, size - 1), min(a + 2, size - 1), min(a + 3, size - 1)
            first, second, third, fourth = matrix[a, j], matrix[b, j], matrix[c, j], matrix[d, j]
            for k in range(j):
                first -= matrix[a, k] * matrix[j, k]
                second -= matrix[b, k] * matrix[j, k]
                third -= matrix[c, k] * matrix[j, k]
                fourth -= matrix[d, k] * matrix[j, k]
            matrix[a, j], matrix[b, j] = first * reciprocal, second * reciprocal
            matrix[c, j], matrix[d, j] = third * reciprocal, fourth * reciprocal
    return True


@kernel("void(f8[:, ::1], i8, f8[::1])", inner=True)
def substitute(root: Array, size: int, vector: Array) -> None:
    """Solve LLᵀx = vector in place."""
    for i in range(size):
        value = vector[i]
        for k in range(i):
            value -= root[i, k] * vector[k]
        vector[i] = value / root[i, i]
    for i in range(size - 1, -1, -1):
        value = vector[i] / root[i, i]
        vector[i] = value
        for k in range(i):
            vector[k] -= root[i, k] * value


@kernel("f8[:, ::1](f8[:, ::1])", inner=True)
def _copy(matrix: Array) -> Array:
    result = empty(matrix.shape)
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[i, j] = matrix[i, j]
    return result


@kernel("Tuple((f8[::1], f8[:, ::1], f8))(f8[:, ::1])")
def least_squares(gram: Array) -> tuple[Array, Array, float]:
    """From [X y]ᵀ[X y]: (−β, 1), the Cholesky factor of XᵀX, and log|XᵀX| (NaN if singular)."""
    p = len(gram) - 1
    root, contrast = _copy(gram), empty(p + 1)
    for j in range(p):
        contrast[j] = -gram[p, j]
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
    solved, result = _copy(cross), _copy(corner)
    for a in range(count):
        for i in range(p):
            value = solved[a, i]
            for k in range(i):
                value -= root[i, k] * solved[a, k]
            solved[a, i] = value / root[i, i]
        for b in range(a + 1):
            value = result[a, b]
            for k in range(p):
                value -= solved[a, k] * solved[b, k]
            result[a, b] = result[b, a] = value
    return result


@kernel("Tuple((f8[::1], f8))(f8[::1], f8[:, ::1], f8[::1], f8)")
def active_set_step(
    gradient: Array, hessian: Array, limits: Array, ridge: float
) -> tuple[Array, float]:
    """`bounded_step` exactly, holding or releasing one variable at a time."""
    size = len(gradient)
    step, slope = empty(size), empty(size)
    root, move = empty((size, size)), empty(size)
    free, held = integers(size), integers(size)
    for i in range(size):
        step[i], slope[i] = 0.0, gradient[i]
    for i in range(size):  # Begin by holding what is pressed against a limit close by.
        held[i] = 0.0 <= -limits[i] * abs(hessian[i, i]) <= 0.1 * gradient[i]
        if held[i]:
            step[i] = limits[i]
            slope[i] += ridge * hessian[i, i] * limits[i]
            for j in range(size):
                slope[j] += hessian[i, j] * limits[i]
    for _ in range(4 * size + 4):
        count = 0
        for i in range(size):
            if not held[i]:
                free[count] = i
                count += 1
        for a in range(count):
            move[a] = -slope[free[a]]
            for b in range(a + 1):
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
            slope[i] += ridge * hessian[i, i] * change
            for j in range(size):
                slope[j] += hessian[i, j] * change
        if blocking >= 0:
            step[blocking], held[blocking] = limits[blocking], 1
            continue

        release, strongest = -1, 1e-20
        for i in range(size):
            if held[i] and (slope[i] > 0.0) == (limits[i] > 0.0):
                pull = slope[i] ** 2 / abs(hessian[i, i])
                if pull > strongest:
                    release, strongest = i, pull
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
            block, pull = hessian[np.ix_(free, free)], -(gradient + hessian @ step)[free]
            block.flat[:: len(block) + 1] *= 1.0 + ridge
            _, step[free], failed = lapack.dposv(block.T, pull, overwrite_a=1)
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
