"""Fixed terms that span one another, as x and C(x) do, and so are alternatives."""

import numpy as np
from scipy.linalg import null_space

from ..core import Array
from ..core.likelihoods import lengths, redundant, triangular_root
from .space import ModelSpace


def overlapping(columns: Array, nobs: int) -> Array:
    """The columns that take part in a linear dependence; none if they can fit any response."""
    dropped, wide = redundant(columns, False, nobs)
    if wide or not dropped:
        return np.zeros(0, dtype=np.int64)
    root = triangular_root(columns)
    null = null_space((root / np.maximum(lengths(root), 1e-300)[:, None]).T, 1e-7)
    return np.union1d(np.flatnonzero(np.abs(null).max(axis=1, initial=0.0) > 1e-6), dropped)


class Overlaps:
    """`columns` has a row for each column of X; `mask` has the bits of the terms that overlap."""

    def __init__(self, space: ModelSpace, columns: Array, nobs: int) -> None:
        involved = set(overlapping(columns, nobs).tolist()) if space.spec.overlapping else set()
        self._entries = [entry for entry in space.fixed if involved.intersection(entry.columns)]
        self._space, self._nobs = space, nobs
        self._all = np.array([j for entry in self._entries for j in entry.columns], dtype=np.int64)
        self._root = triangular_root(columns[self._all])
        self.mask = sum(entry.bit for entry in self._entries)
        self._known: dict[int, Array] = {}

    def redundant_columns(self, support: int) -> Array:
        """The columns that the model's earlier ones span, which its fit leaves out."""
        if (key := support & self.mask) not in self._known:
            columns = [j for entry in self._entries if entry.bit & key for j in entry.columns]
            rows = self._root[np.searchsorted(self._all, columns)]
            found = redundant(rows, False, self._nobs)[0] if columns else []
            self._known[key] = np.array(columns, dtype=np.int64)[found]
        return self._known[key]

    def resolved(self, support: int) -> int:
        """The support without the terms that add nothing to the others."""
        space = self._space
        for entry in reversed(self._entries):
            count = len(self.redundant_columns(support))
            if count and entry.bit & support & ~space.kept:
                less = space.without(support, entry.bit)
                gone = space.n_columns((support ^ less) & self.mask)
                if (
                    support ^ less == entry.bit
                    and count - len(self.redundant_columns(less)) == gone
                ):
                    support = less
        return support
