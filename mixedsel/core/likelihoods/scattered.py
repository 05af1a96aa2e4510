"""Kernels between a sparse matrix, as sorted CSR, and the upper triangle of a dense one."""

from ..compiled import kernel_on_demand
from ..types import Array


@kernel_on_demand("void(i8[::1], i8[::1], f8[::1], f8[:, ::1])")
def subtract_gram(starts: Array, columns: Array, values: Array, dense: Array) -> None:
    for row in range(len(starts) - 1):
        for a in range(starts[row], starts[row + 1]):
            for b in range(a, starts[row + 1]):
                dense[columns[a], columns[b]] -= values[a] * values[b]


@kernel_on_demand("void(i8[::1], i8[::1], f8[::1], f8[:, ::1], f8[:, :, ::1])")
def level_forms(starts: Array, columns: Array, values: Array, dense: Array, forms: Array) -> None:
    """B `dense` Bᵀ for each level, where B is its run of rows."""
    q = forms.shape[1]
    for row in range(len(starts) - 1):
        for other in range(row - row % q, row + 1):
            total = 0.0
            for a in range(starts[row], starts[row + 1]):
                for b in range(a if other == row else starts[other], starts[other + 1]):
                    entry = dense[min(columns[a], columns[b]), max(columns[a], columns[b])]
                    total += (
                        (2.0 if other == row and a != b else 1.0) * values[a] * values[b] * entry
                    )
            forms[row // q, row % q, other % q] = forms[row // q, other % q, row % q] = total
