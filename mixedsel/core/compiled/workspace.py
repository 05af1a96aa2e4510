"""Work arrays that are aligned for vector loads and, when large, used again.

Fresh memory costs a page fault for every page, which on a large problem is more than the
arithmetic done in it.
"""

import threading

import numpy as np

from ..types import Array

_LINE = 8  # Floats in a cache line.
_spare = threading.local()


def aligned(rows: int, columns: int) -> Array:
    """An empty matrix that starts on a cache line; `give_back` makes its memory reusable."""
    size, spare = rows * columns + _LINE, getattr(_spare, "blocks", None)
    fitting = [j for j, block in enumerate(spare or ()) if size <= len(block) <= 4 * size]
    block = spare.pop(fitting[0]) if spare and fitting else np.empty(size)
    skip = -block.ctypes.data // 8 % _LINE
    return block[skip : skip + rows * columns].reshape(rows, columns)


def give_back(matrix: Array) -> None:
    """Nothing may refer to the matrix afterwards."""
    if (spare := getattr(_spare, "blocks", None)) is not None:
        spare[:] = [matrix.base, *spare[:1]]


def keep_spares(keep: bool) -> bool:
    """Start or stop keeping memory for this thread; return whether it was being kept."""
    before = getattr(_spare, "blocks", None)
    _spare.blocks = (before or []) if keep else None
    return before is not None
