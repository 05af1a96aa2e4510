"""What depends only on the rows' levels, and so is shared by all models of the same rows."""

import weakref
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..types import Array, Grouping, parents
from .layout import Layout
from .ordering import ranks_of

_KEPT_ROWS = 2**20  # Layouts are kept for so many rows in all.


class Crossing:
    """How the levels of several grouping factors meet. `codes` has a row for each factor."""

    def __init__(self, codes: Array, n_levels: Sequence[int]) -> None:
        self.codes, self.n_levels = codes, n_levels
        self._ranks: dict[tuple[int, ...], Array | None] = {}
        self._layouts: dict[tuple[int, ...], Layout] = {}
        self._reduced: Crossing | None = None

    @cached_property
    def cells(self) -> Array:
        """Each row's combination of levels."""
        first, *others = np.argsort(self.n_levels)[::-1]
        cells = self.codes[first]
        for f in others:
            if parents(cells, self.codes[f]) is None:
                cells = np.unique(cells * self.n_levels[f] + self.codes[f], return_inverse=True)[1]
        return cells

    def of_cells(self, cells: Array) -> "Crossing":
        """The crossing of other rows, which lie in these cells."""
        sample = np.empty(self.cells.max() + 1, dtype=np.int64)
        sample[self.cells] = np.arange(len(self.cells))
        codes, reduced = self.codes.take(sample[cells], axis=1), self._reduced
        if reduced is None or not np.array_equal(reduced.codes, codes):
            reduced = self._reduced = Crossing(codes, self.n_levels)
        return reduced

    def layout(self, widths: Sequence[int]) -> Layout:
        """The layout for so many effects in each level of each factor."""
        if (layout := self._layouts.get(key := tuple(widths))) is None:
            first = int(np.argmax(np.multiply(self.n_levels, widths)))
            others = [
                f for f in np.argsort(self.n_levels)[::-1].tolist() if widths[f] and f != first
            ]
            if (factors := (first, *others)) not in self._ranks:
                self._ranks[factors] = ranks_of(self.codes[first], list(self.codes[others]))
            layout = Layout(self.codes, self.n_levels, widths, factors, self._ranks[factors])
            kept = list(self._layouts.items())[-1 - _KEPT_ROWS // self.codes.shape[1] :]
            self._layouts = dict([*kept, (key, layout)])
        return layout


_known: dict[tuple[int, ...], Crossing] = {}


def crossing_of(groupings: Sequence[Grouping]) -> Crossing:
    """It is remembered for as long as the groupings' arrays of codes live."""
    key = tuple([id(grouping.codes) for grouping in groupings])
    if (crossing := _known.get(key)) is None:
        codes = np.array([grouping.codes for grouping in groupings], dtype=np.int64)
        crossing = _known[key] = Crossing(codes, [grouping.n_levels for grouping in groupings])
        for grouping in groupings:
            weakref.finalize(grouping.codes, _known.pop, key, None)
    return crossing
