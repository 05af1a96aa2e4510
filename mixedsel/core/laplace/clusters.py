"""Rows sorted into clusters that share no random effect, for the kernel in `modes`."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from ..families import Outcome
from ..likelihoods import group_order
from ..types import Array, Grouping

_PART = 2**14  # Rows in the piece that one thread takes.


@dataclass(frozen=True)
class Piece:
    """Some whole clusters: their rows of the data, and the indices that `modes` describes."""

    rows: Array
    outcome: Outcome
    clusters: Array
    levels: Array
    links: Array
    places: Array


@dataclass(frozen=True)
class Clusters:
    """`columns` orders those of Z so that the largest factor's `width` come first."""

    columns: Array
    width: int
    pieces: Sequence[Piece]

    @classmethod
    def of(cls, groupings: Sequence[Grouping], outcome: Outcome) -> "Clusters":
        widths = [len(grouping.columns) for grouping in groupings]
        main, *others = sorted(range(len(widths)), key=lambda f: -widths[f] * groupings[f].n_levels)
        others = [f for f in others if widths[f]]
        codes, count = groupings[main].codes, groupings[main].n_levels
        of_level = _components(groupings[main], [groupings[f] for f in others])

        ranked = np.argsort(of_level, kind="stable")
        rank = np.empty_like(ranked)
        rank[ranked] = np.arange(count)
        order = group_order(rank[codes])
        order = np.arange(len(codes)) if order is None else order
        levels = rank[codes[order]]
        owners = of_level[ranked][levels]

        # The other factors' effects are numbered by cluster. A link joins one of them to a level.
        effects, total = np.empty((len(codes), 0), dtype=np.int64), 0
        for f in others:
            numbers = total + groupings[f].codes[order, None] * widths[f] + np.arange(widths[f])
            effects, total = (
                np.hstack([effects, numbers]),
                total + groupings[f].n_levels * widths[f],
            )
        keys, effects = np.unique(owners[:, None] * total + effects, return_inverse=True)
        firsts = np.searchsorted(keys, np.arange(owners[-1] + 2) * total)
        shape = len(codes), sum(widths[f] for f in others)
        keys, places = np.unique(
            levels[:, None] * total + effects.reshape(shape), return_inverse=True
        )
        linked, slots = np.divmod(keys, max(total, 1))
        links = slots - firsts[of_level[ranked][linked]]

        starts = np.column_stack([_starts(levels, count), _starts(linked, count)])
        clusters = np.column_stack([_starts(of_level, owners[-1] + 1), firsts])
        cuts = np.searchsorted(starts[clusters[:, 0], 0], range(0, len(codes), _PART))
        pieces = []
        for first, last in pairwise(np.unique([*cuts, len(clusters) - 1])):
            edges = starts[clusters[first, 0] : clusters[last, 0] + 1]
            rows, span = slice(edges[0, 0], edges[-1, 0]), slice(edges[0, 1], edges[-1, 1])
            tree = edges - edges[0], links[span], places.reshape(shape)[rows] - span.start
            local = clusters[first : last + 1] - clusters[first]
            local = np.column_stack([local, np.append(0, np.cumsum(np.diff(local[:, 1]) ** 2))])
            pieces.append(Piece(order[rows], outcome.take(order[rows]), local, *tree))
        edges = np.cumsum([0, *widths])
        columns = np.concatenate([np.arange(edges[f], edges[f + 1]) for f in (main, *others)])
        return cls(columns, widths[main], pieces)


def _starts(labels: Array, count: int) -> Array:
    """Where each label's run would begin if they were sorted, and the end of the last."""
    return np.append(0, np.cumsum(np.bincount(labels, minlength=count)))


def _components(main: Grouping, others: Sequence[Grouping]) -> Array:
    """The cluster of each level of `main`."""
    if not others:
        return np.arange(main.n_levels)
    from scipy.sparse.csgraph import connected_components

    edges = np.cumsum([main.n_levels, *(grouping.n_levels for grouping in others)])
    ends = np.concatenate(
        [start + grouping.codes for start, grouping in zip(edges, others, strict=False)]
    )
    pairs = np.tile(main.codes, len(others)), ends
    graph = sparse.coo_array((np.ones(len(ends)), pairs), shape=(edges[-1],) * 2)
    return connected_components(graph, directed=False)[1][: main.n_levels].astype(np.int64)
