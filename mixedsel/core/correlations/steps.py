"""The gaps between a subject's times, and the grid of steps on which those may lie."""

from typing import NamedTuple, Self

import numpy as np

from ..types import Array

_MOST_STEPS = 4  # In the shortest gap. With more, the sign of a step's correlation hardly shows.
_UNEVEN = 0.15  # The share by which a step may vary, as months do.


def _grid(gaps: Array, counts: Array, rounding: float) -> tuple[Array, float] | None:
    """How many steps of a grid each of the sorted gaps is, and the step's length; or None.

    The length is 0 if the steps are only roughly equal. `rounding` is that of a time.
    """
    for count in range(1, _MOST_STEPS + 1):
        steps = np.round(gaps * count / gaps[0])
        length = gaps.sum() / steps.sum()
        if np.abs(gaps - steps * length).max() <= min(1e-4 * length + 4 * rounding, 0.01 * length):
            return steps, float(length)
    single = gaps < 1.5 * gaps[0]
    ratios = gaps / np.average(gaps[single], weights=counts[single])
    return (np.round(ratios), 0.0) if np.abs(ratios - np.round(ratios)).max() <= _UNEVEN else None


class Gaps(NamedTuple):
    """The rows in the `order` of subject and time, and the distinct gaps between neighbours."""

    order: Array
    previous: Array  # Each row's predecessor. A subject's first row is its own.
    lengths: Array
    places: Array  # Each row's gap among the `lengths`; for a first row, their number.
    grid: tuple[Array, float] | None  # See `_grid`.

    @classmethod
    def of(cls, subjects: Array, times: Array) -> Self:
        order = np.lexsort((times, subjects))
        same, previous = np.diff(subjects[order]) == 0, np.arange(len(order))
        previous[order[1:][same]] = order[:-1][same]
        follows = previous != np.arange(len(order))
        every_gap = (times - times[previous])[follows]
        lengths, which, counts = np.unique(every_gap, return_inverse=True, return_counts=True)
        places = np.full(len(order), len(lengths))
        places[follows] = which
        grid = _grid(lengths, counts, np.spacing(np.abs(times).max()))
        return cls(order, previous, lengths, places, grid)

    @property
    def usual(self) -> int:
        """The place of the median gap."""
        return int(np.quantile(self.places[self.places < len(self.lengths)], 0.5, method="lower"))
