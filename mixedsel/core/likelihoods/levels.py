"""Kernels between the rows and the levels of the grouping factors."""

from ..compiled import kernel_on_demand
from ..types import Array


@kernel_on_demand("void(i8[::1], f8[:, ::1], f8[:, ::1], i8, f8[:, :, ::1])")
def add_level_products(codes: Array, left: Array, right: Array, first: int, sums: Array) -> None:
    """Add each row's outer product, in the columns from `first` on, to its level's matrix.

    The sums are known to be symmetric.
    """
    for i in range(len(codes)):
        for a in range(sums.shape[1]):
            for b in range(a + 1):
                sums[codes[i], a, b] += left[i, first + a] * right[i, first + b]
    for level in range(len(sums)):
        for a in range(sums.shape[1]):
            for b in range(a):
                sums[level, b, a] = sums[level, a, b]


@kernel_on_demand("void(i8[::1], f8[:, ::1], f8[:, ::1], i8[:, ::1], f8[:, ::1])")
def write_directions(codes: Array, z: Array, scores: Array, pairs: Array, out: Array) -> None:
    """Write Z (∂Γ/∂θₖ) `scores` to the column k of `out`, for each row (k, a, b) of `pairs`.

    θₖ is the entry (a, b) of one factor's Γ. `z` is its part of Z, and `scores` has a row for each
    level.
    """
    for i in range(len(codes)):
        for j in range(len(pairs)):
            a, b = pairs[j, 1], pairs[j, 2]
            total = z[i, a] * scores[codes[i], b]
            out[i, pairs[j, 0]] = total if a == b else total + z[i, b] * scores[codes[i], a]
