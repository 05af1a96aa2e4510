"""The kernels that find where the factor of the remainder is not zero.

The remainder's effects are numbered in the order of their elimination. Effect k shares a row with
the largest factor's `levels[starts[k]:starts[k + 1]]`. In a tree, a root has as its parent the
number of nodes.
"""

from ..compiled import integers, kernel_on_demand, leaf
from ..types import Array

_I = "i8[::1]"


@kernel_on_demand(f"void({_I}, {_I}, {_I}, {_I}, {_I})")
def elimination_tree(
    starts: Array, levels: Array, heads: Array, parents: Array, places: Array
) -> None:
    """Write each level's first effect, each effect's parent, and its place after its subtree."""
    size = len(parents)
    latest, tops, subtrees = integers(len(heads)), integers(size + 1), integers(size + 1)
    for level in range(len(heads)):
        latest[level], heads[level] = size, size - 1
    for k in range(size):
        parents[k], tops[k], subtrees[k] = size, size, 1
        for j in range(starts[k], starts[k + 1]):
            node, latest[levels[j]] = latest[levels[j]], k
            heads[levels[j]] = min(heads[levels[j]], k)
            while node < k:
                above, tops[node] = tops[node], k
                if above == size:
                    parents[node] = k
                    subtrees[k] += subtrees[node]
                node = above
    tops[size] = size  # From here on, `tops` has the end of the places still free in a subtree.
    for done in range(size):
        k = size - 1 - done
        places[k] = tops[k] = tops[parents[k]] - 1
        tops[parents[k]] -= subtrees[k]


@kernel_on_demand(f"b1({_I}, {_I}, {_I}, {_I}, {_I}, {_I}, {_I}, i8)")
def list_entries(
    starts: Array,
    levels: Array,
    heads: Array,
    owners: Array,
    parents: Array,
    ends: Array,
    entries: Array,
    most: int,
) -> bool:
    """Append each effect to the fronts that hold it; if `entries` is empty, only move their `ends`.

    `owners` has the front that eliminates each effect, and `parents` is the tree of the fronts. It
    gives up, and returns False, beyond the `most` entries.
    """
    marks = integers(len(parents))
    for front in range(len(marks)):
        marks[front] = -1
    for k in range(len(owners)):
        for j in range(starts[k], starts[k + 1] + 1):
            front = owners[heads[levels[j - 1]] if j > starts[k] else k]
            while marks[front] != k:
                if len(entries):
                    entries[ends[front]] = k
                marks[front], ends[front], most = k, ends[front] + 1, most - 1
                front = front if front == owners[k] else parents[front]
        if most < 0:
            return False
    return True


@leaf
def _cost(pivots: int, border: int) -> float:
    """A front's arithmetic, the copying of its entries, and its calls, all in multiplications."""
    size = float(pivots + border)
    return pivots * (pivots**2 / 3 + size * border) + 30 * size * size + 10_000


@kernel_on_demand(f"void({_I}, {_I}, {_I})")
def join_into_fronts(parents: Array, sizes: Array, owners: Array) -> None:
    """Write each effect's front: that of its last child, unless a new one costs less.

    Here subtrees are contiguous. `sizes` has the number of entries in each column of the factor.
    """
    front, pivots = -1, 0
    for k in range(len(parents)):
        if not (
            k
            and parents[k - 1] == k
            and _cost(pivots + 1, sizes[k] - 1)
            <= _cost(pivots, sizes[k - 1] - 1) + _cost(1, sizes[k] - 1)
        ):
            front, pivots = front + 1, 0
        owners[k], pivots = front, pivots + 1
