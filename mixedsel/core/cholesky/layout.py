"""Where each row, effect and front lies in the arrays of a factorisation."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...limits import check_memory, memory_limit
from ..compiled import compile_kernels, kernels
from ..types import Array
from .symbolic import elimination_tree, join_into_fronts, list_entries

_TOO_LARGE = (
    "The crossed grouping factors other than the largest make a dense matrix that is too large; "
    "use fewer levels, or fewer random slopes on the smaller ones."
)


class _Tree(NamedTuple):
    """The fronts, each after all of its descendants."""

    places: Array  # Each effect's place among the pivots of all the fronts.
    pivots: Array  # Each front's number of them,
    sizes: Array  # its number of entries,
    parents: Array  # and its parent.
    entries: Array  # Each front's pivots and then its border, as places.
    homes: Array  # The front that takes each level of the largest factor.


def _one_front(size: int, n_levels: int) -> _Tree:
    every, sizes = np.arange(size), np.array([size])
    return _Tree(every, sizes, sizes, np.array([1]), every, np.zeros(n_levels, dtype=np.int64))


def _sparse_tree(effects: Array, size: int, codes: Array, n_levels: int) -> _Tree:
    """`effects` has each row's effects in the remainder, and `codes` its largest factor's level."""
    starts = _starts(np.bincount(effects.ravel(), minlength=size))
    levels = codes[kernels.order_by_group(effects.ravel(), starts.copy()) // effects.shape[1]]
    heads, every = np.empty(n_levels, dtype=np.int64), np.arange(size)
    parents, places, counts, joined = np.zeros((4, size), dtype=np.int64)
    elimination_tree(starts, levels, heads, parents, places)
    most = int(memory_limit() / 16) + 2**20
    if not list_entries(starts, levels, heads, every, parents, counts, every[:0], most):
        check_memory(16.0 * most, _TOO_LARGE)

    order = np.argsort(places)
    join_into_fronts(np.append(places, size)[parents[order]], counts[order], joined)
    owners, pivots = joined[places], np.bincount(joined)
    lasts = order[np.cumsum(pivots) - 1]
    sizes, above = pivots + counts[lasts] - 1, np.append(owners, len(pivots))[parents[lasts]]
    entries = np.empty(sizes.sum(), dtype=np.int64)
    list_entries(starts, levels, heads, owners, above, _starts(sizes), entries, 2**62)
    return _Tree(places, pivots, sizes, above, places[entries], owners[heads])


def _starts(counts: Array) -> Array:
    return np.concatenate([[0], np.cumsum(counts)])


class Layout:
    """`factors` are those with effects: the largest, and then the others in the order of `ranks`.

    The kernels read the data's `rows` in this order, with the columns of Z in that of `factors`. A
    vector of effects has the remainder's first, and `effects` says where each factor's are, as
    levels × columns.
    """

    def __init__(
        self,
        codes: Array,
        n_levels: Sequence[int],
        widths: Sequence[int],
        factors: Sequence[int],
        ranks: Array | None,
    ) -> None:
        compile_kernels()
        first, *others = self.factors = factors
        self.width, count = widths[first], n_levels[first]
        counts = [n_levels[f] for f in others]
        spans = np.repeat([widths[f] for f in others], counts).astype(np.int64)
        order = np.arange(len(spans)) if ranks is None else np.argsort(ranks)
        firsts = np.empty(len(spans), dtype=np.int64)
        firsts[order], size = _starts(spans[order])[:-1], int(spans.sum())
        parts = zip(others, np.split(firsts, np.cumsum(counts)), strict=False)
        effects = {f: part[:, None] + np.arange(widths[f]) for f, part in parts}
        none = np.zeros((codes.shape[1], 0), dtype=np.int64)
        slots = np.hstack([none, *(effects[f].take(codes[f], axis=0) for f in others)])
        if ranks is None or not size:
            tree = _one_front(size, count)
        else:
            tree = _sparse_tree(slots, size, codes[first], count)
        self._place_fronts(tree)

        level_ranks = np.empty(count, dtype=np.int64)
        level_ranks[np.argsort(tree.homes, kind="stable")] = np.arange(count)
        ranked = level_ranks[codes[first]]
        bounds = _starts(np.bincount(ranked, minlength=count))
        self.rows = kernels.order_by_group(ranked, bounds.copy())
        self.codes = codes.take(self.rows, axis=1)
        self.effects = {f: tree.places[effects[f]] for f in others}
        self.effects[first] = size + level_ranks[:, None] * self.width + np.arange(self.width)
        self.size, self.n_levels = size + count * self.width, count
        self.by_row = bounds, tree.places[slots.take(self.rows, axis=0)]
        edges = _starts(np.array([widths[f] for f in factors])).tolist()
        self.spans = dict(zip(factors, map(slice, edges, edges[1:]), strict=False))
        self.n_columns = edges[-1]

    def dense_effects(self, shapes: Mapping[int, tuple[int, int]]) -> dict[int, Array]:
        """`effects` for dense factors of so many levels and columns, column after column."""
        result, first = {}, self.size
        for f, (levels, columns) in shapes.items():
            result[f] = first + np.arange(levels * columns).reshape(columns, levels).T
            first += levels * columns
        return result

    @cached_property
    def row_effects(self) -> Array:
        """The effect that each row has in each column."""
        return np.hstack([self.effects[f].take(self.codes[f], axis=0) for f in self.factors])

    def _place_fronts(self, tree: _Tree) -> None:
        """A front is assembled in the place of its own panel and of those still to come.

        An update lives from its front to the parent, so the updates make a stack.
        """
        pivots, sizes, count = tree.pivots, tree.sizes, len(tree.pivots)
        panels, updates = _starts(pivots * sizes), (sizes - pivots) ** 2
        popped = np.bincount(tree.parents, updates, count + 1)[:-1].astype(np.int64)
        tops = np.cumsum(updates - popped)
        columns = (
            _starts(pivots),
            _starts(sizes),
            _starts(np.bincount(tree.homes, minlength=count)),
            _starts(np.bincount(tree.parents, minlength=count + 1)[:-1]),
            panels,
            np.append(tops - updates, 0),
        )
        self.by_front = (
            np.column_stack(columns),
            tree.entries,
            np.argsort(tree.parents, kind="stable"),
        )
        self.widest, self.stack = int(sizes.max()), int(tops.max())
        self.panels = int((panels[:-1] + sizes**2).max())
        self.memory = 8.0 * (2 * self.panels + self.stack + 2 * self.widest**2)
        self.work = float(pivots @ sizes.astype(float) ** 2)  # About the multiplications.
        check_memory(self.memory, _TOO_LARGE)
