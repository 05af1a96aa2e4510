"""The weights with which a marginal mean averages over the levels of other factors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import permutations
from math import prod

import numpy as np
import pandas as pd

from ..core import Array, parents
from ..design import Spec
from ..errors import ModelError, check_choice
from ..estimation import Digest
from ..tables import match

WEIGHTS = ("equal", "proportional", "outer", "cells")


class Averaging:
    """Knows which combinations of levels occur, how often, and which factors are nested.

    A nested factor is averaged within each level of its outer ones, over the levels that occur
    there, and then the outer ones are averaged. `values` has the levels that the grid keeps.
    """

    def __init__(
        self, spec: Spec, digest: Digest, values: Mapping[str, pd.Index], weights: str
    ) -> None:
        check_choice("weights", weights, WEIGHTS)
        if digest.cells is None and weights != "equal":
            raise ModelError(
                f"This model was saved without the counts that weights={weights!r} needs; fit it "
                "again."
            )
        codes, counts = digest.cells or ({}, np.ones(1))
        levels = {name: digest.covariates[name].levels for name in codes}
        asked = {name: match(values[name], known) for name, known in levels.items()}
        # An indicator that is set to a value between its two is a number again.
        self._levels = {name: levels[name] for name in codes if (asked[name] >= 0).all()}
        codes = {name: codes[name] for name in self._levels}
        self._outer = _nesting(spec, codes)
        kept = np.ones(len(counts), dtype=bool)
        for name, levels_of_cells in codes.items():
            kept &= np.isin(levels_of_cells, asked[name])
        self._all, self._kept = pd.DataFrame(codes, range(len(counts))), kept
        self._counts, self._weights = pd.Series(counts), weights

    def outer(self, names: Iterable[str]) -> list[str]:
        """The other factors that these are nested in."""
        found = list(names)
        count = len(found)
        for name in found:  # It grows as the loop goes.
            found += [
                outer_name for outer_name in self._outer.get(name, ()) if outer_name not in found
            ]
        return found[count:]

    def identifying(self, names: Sequence[str]) -> list[str]:
        """The outer factors without which the levels of these would be ambiguous."""
        return self.outer(name for name in names if self._has_gaps(name))

    def _has_gaps(self, name: str) -> bool:
        names = [name, *self._outer.get(name, ())]
        if len(names) == 1:
            return False
        return len(self._all[names].drop_duplicates()) < prod(self._all[names].nunique())

    def _frequency(self, cells: pd.DataFrame, names: Sequence[str], within: bool = True) -> Array:
        """The number of rows at each cell's levels of `names`, by default among the grid's."""
        if not names:
            return np.ones(len(cells))
        rows = self._kept | (not within)
        counts = self._counts[rows].groupby([self._all[name][rows] for name in names]).sum()
        codes = [match(cells[name], self._levels[name]) for name in names]
        wanted = pd.MultiIndex.from_arrays(codes) if len(codes) > 1 else codes[0]
        return counts.reindex(wanted, fill_value=0).to_numpy(float)

    def exists(self, cells: pd.DataFrame) -> Array:
        """Whether each cell has its nested factors at levels that belong to its outer ones."""
        result = np.ones(len(cells), dtype=bool)
        for name in cells:
            if name in self._outer and set(self._outer[name]) <= set(cells):
                result &= self._frequency(cells, [name, *self._outer[name]], False) > 0
        return result

    def weights(self, cells: pd.DataFrame, averaged: Collection[str]) -> Array:
        """Each cell's weight, up to a factor for each mean.

        `cells` must have the outer factors of all its columns.
        """
        factors = [name for name in cells if name in self._levels]
        if self._weights == "cells":
            return self._frequency(cells, factors)
        result, free = np.ones(len(cells)), []
        for name in factors:
            if outer := self._outer.get(name):
                shares = self._frequency(cells, [name, *outer], self._weights != "equal")
                shares = pd.Series(
                    shares > 0 if self._weights == "equal" else shares, cells.index, float
                )
                if name in averaged:
                    shares /= shares.groupby([cells[key] for key in outer]).transform("sum")
                result *= shares.fillna(0.0).to_numpy()
            elif name in averaged:
                free.append(name)
        margins = {"equal": [], "proportional": [free], "outer": [[name] for name in free]}
        # As in emmeans, the mean of an outer factor's level counts the rows of that level alone.
        shown = [name for name in factors if name not in averaged]
        within = [
            outer_name
            for outer_name in self.outer(set(self._outer) - set(shown))
            if outer_name in shown
        ]
        for names in margins[self._weights]:
            result *= self._frequency(cells, [*names, *within])
        return result


def _nesting(spec: Spec, codes: Mapping[str, Array]) -> dict[str, list[str]]:
    """For each nested factor, its outer ones.

    One is nested in another if each of its levels occurs with just one of the other's, or if the
    formula has it only in interactions with the other, as a / b does.
    """
    terms = [
        {name for factor in term for name in spec.variables[factor].expression.columns}
        for term in spec.formula.fixed
    ]
    order = {
        name: (level_codes.max(), place) for place, (name, level_codes) in enumerate(codes.items())
    }
    found: dict[str, list[str]] = {}
    for inner, outer in permutations(codes, 2):
        by_data = order[inner] > order[outer] and parents(codes[inner], codes[outer]) is not None
        with_outer = [outer in term for term in terms if inner in term]
        by_formula = all(with_outer) and any(outer in term and inner not in term for term in terms)
        if codes[outer].any() and (by_data or by_formula) and inner not in found.get(outer, ()):
            found.setdefault(inner, []).append(outer)
    return found
