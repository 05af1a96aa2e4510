"""The order in which the remainder's levels are eliminated, which decides how much fills in."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..types import Array, parents

_FEW = 100  # Levels whose order hardly matters.
_WELL_MIXED = 0.5  # The most that a random walk between two factors remembers of its last level.


def ranks_of(largest: Array, others: Sequence[Array]) -> Array | None:
    """Each level's place in the order, for the `others` in turn; None if all would fill in.

    The arguments are the rows' codes. The factors come in falling order of their sizes.
    """
    counts = [int(codes.max()) + 1 for codes in others]
    nested = all(parents(*pair) is not None for pair in pairwise([largest, *others]))
    if nested or sum(counts) <= _FEW:
        return np.arange(sum(counts))
    links = [sparse.csr_array((np.ones(len(codes)), (largest, codes))) for codes in others]
    if 2 * counts[0] >= sum(counts) and _freely_crossed(links[0]):
        return None
    return _nested_dissection(sparse.hstack(links, format="csr").astype(bool))


def _freely_crossed(counts: Any) -> bool:
    """Whether no few columns of this table of counts cut the others in two.

    That is so if a random walk from column to row to column soon forgets its start, unless it does
    that by way of a few very frequent columns.
    """
    rows, columns = np.maximum(counts.sum(axis=1), 1.0), np.maximum(counts.sum(axis=0), 1.0)
    if 2 * np.sort(columns)[-len(columns) // 20 :].sum() > columns.sum():
        return False
    vector = np.random.default_rng(0).standard_normal(len(columns))
    for _ in range(15):  # The power method, for the walk's second eigenvalue.
        vector -= vector @ columns / columns.sum()
        vector /= max(np.sqrt(vector**2 @ columns), 1e-300)
        vector = counts @ vector / rows @ counts / columns
    return bool(vector**2 @ columns < _WELL_MIXED**2)


def _nested_dissection(links: Any) -> Array:
    """METIS's order, on the graph that joins the columns which share a row of `links`."""
    import pymetis

    graph = sparse.csr_array(links.T @ links)
    graph.setdiag(False)
    graph.eliminate_zeros()
    if not graph.nnz:
        return np.arange(graph.shape[0])
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    return np.array(pymetis.nested_dissection(adjacency=adjacency)[1], dtype=np.int64)
