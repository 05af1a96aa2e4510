"""Kernels between the rows and the levels of a grouping factor. z is its columns of Z, q × n."""

from ..compiled import kernel_on_demand
from ..types import Array

_SIGNATURE = "void(i8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1])"


@kernel_on_demand(_SIGNATURE)
def add_to_levels(codes: Array, z: Array, rows: Array, levels: Array) -> None:
    """Add Zᵀ times `rows`, which is n × k, to `levels`, which is levels × q × k."""
    for i in range(len(codes)):
        for a in range(len(z)):
            level, weight = codes[i], z[a, i]
            for k in range(rows.shape[1]):
                levels[level, a, k] += weight * rows[i, k]


@kernel_on_demand(_SIGNATURE)
def take_from_rows(codes: Array, z: Array, rows: Array, levels: Array) -> None:
    """Take Z times `levels` from `rows`."""
    for i in range(len(codes)):
        for a in range(len(z)):
            level, weight = codes[i], z[a, i]
            for k in range(rows.shape[1]):
                rows[i, k] -= weight * levels[level, a, k]
