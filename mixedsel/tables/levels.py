"""The combinations of labels that occur in one or several key columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core import Array, parents
from .labels import factorize, label, match


@dataclass(frozen=True)
class Levels:
    """The levels of a grouping factor: for each, a code into the labels of every key column."""

    labels: tuple[pd.Index, ...]
    codes: Array  # keys × levels

    @classmethod
    def of(cls, keys: Sequence[Any]) -> tuple[Array, Self]:
        """Each row's level, and the levels, from the values of the key columns."""
        (rows, labels), *others = [factorize(key) for key in keys]
        levels = cls((labels,), np.arange(len(labels))[None])
        for inner in others:
            rows, levels = levels.crossed(rows, *inner)
        return rows, levels

    def crossed(self, rows: Array, inner: Array, labels: Any) -> tuple[Array, Self]:
        """The levels with one more key, of which each row has the code `inner` into `labels`."""
        outer = parents(inner, rows) if len(inner) and np.bincount(inner).all() else None
        if outer is None:
            rows, joint = factorize(rows.astype(np.int64) * len(labels) + inner)
        else:  # Nested, so the inner levels can be numbered in place of the rows.
            places, joint = factorize(outer * len(labels) + np.arange(len(outer)))
            rows = places[inner]
        outer, inner_codes = np.divmod(joint.to_numpy(), len(labels))
        return rows, type(self)(
            (*self.labels, labels), np.vstack([self.codes[:, outer], inner_codes])
        )

    def __len__(self) -> int:
        return self.codes.shape[1]

    def index(self) -> pd.Index:
        parts = [labels[codes] for labels, codes in zip(self.labels, self.codes, strict=True)]
        if len(parts) == 1:
            return parts[0]
        return pd.Index([":".join(map(label, level)) for level in zip(*parts, strict=True)])

    def find(self, keys: Sequence[Any]) -> Array:
        """The level of each new row, or −1."""
        return self.locate([match(*pair) for pair in zip(keys, self.labels, strict=True)])

    def locate(self, codes: Any) -> Array:
        """Each row's level, given each key's codes into its labels."""
        return pd.MultiIndex.from_arrays(self.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
