"""The columns that a design was built from, kept only if some rows were incomplete."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ..core import Array
from ..tables import is_missing, kind_of, typed

NOISE = ""  # No formula can name such a column.


@dataclass(frozen=True)
class Source:
    """Each column is which rows have it and their `typed` values; the noise's goes by NOISE."""

    index: pd.Index
    columns: Mapping[str, tuple[Array, Any]]
    response: tuple[str, ...]  # The columns that it reads.
    obs_cov: Mapping[Any, Any] | None
    weights: str | None = None  # The column of `Formula.weights`.

    @classmethod
    def of(
        cls,
        index: pd.Index,
        series: Mapping[str, pd.Series],
        response: tuple[str, ...],
        obs_cov: Any,
        weights: str | None,
    ) -> Self:
        present = {name: ~is_missing(column) for name, column in series.items()}
        columns = {name: (rows, typed(series[name][rows]).copy()) for name, rows in present.items()}
        blocks = obs_cov and {key: np.array(block, dtype=float) for key, block in obs_cov.items()}
        return cls(index, columns, response, blocks, weights)

    def series(self, name: str) -> pd.Series:
        present, values = self.columns[name]
        if kind_of(values) in "iub":  # These would become floats or objects beside a gap.
            values = pd.array(values)
        whole = pd.Series(values, index=np.flatnonzero(present)).reindex(range(len(present)))
        return whole.set_axis(self.index)

    def usable(self, names: Iterable[str]) -> Array:
        """The rows that a model of these columns has."""
        usable = np.all([self.columns[name][0] for name in names], axis=0)
        for name in {NOISE, self.weights or NOISE} & self.columns.keys():
            present, values = self.columns[name]
            usable &= present
            usable[present] &= values != 0
        return usable
