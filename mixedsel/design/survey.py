"""The first pass over a Dask DataFrame: its groups, a sample with every level, and transforms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core import Array
from ..errors import DataError, FormulaError, listing
from ..tables import Table, factorize, kind_of, typed
from .expressions import Categorical, Expression
from .formulas import Factor
from .partitions import Kept, Partitions
from .pooling import State, pooled_state, scaling_steps
from .spec import Spec

_ROWS = 8  # Of each partition, and of each level in it.

# A column's categories in one partition, and whether they are ordered; None if it has none there.
_Categories = tuple[tuple[Any, ...], bool] | None


class Survey(NamedTuple):
    """What the pass found out about all the rows."""

    counts: Array  # As in `Kept`.
    sample: pd.DataFrame
    groups: pd.DataFrame  # The distinct values of the keys.
    states: Mapping[Factor, State]


class _Part(NamedTuple):
    """What some partitions hold; `sizes` and `states` have an item for each that has rows."""

    counts: Array
    samples: list[pd.DataFrame]
    groups: list[pd.DataFrame]
    sizes: list[int]
    states: list[Mapping[Factor, State]]
    categories: Mapping[str, set[_Categories]]


def survey(rows: Partitions, spec: Spec, expressions: Mapping[Factor, Expression]) -> Survey:
    """It takes a second pass if a factor's levels or extremes depend on what `scale` learns."""

    def walk(states: Mapping[Factor, State]) -> _Part:
        found = rows.fold(partial(_of_partition, spec, expressions, states), _merged)
        if found is None or not found.sizes:
            raise DataError("The Dask DataFrame has no complete row to fit.")
        return found

    found = walk({})
    states = {
        factor: pooled_state(expression, found.sizes, [states[factor] for states in found.states])
        for factor, expression in expressions.items()
    }
    if any(state and len(expressions[factor].steps()) > 1 for factor, state in states.items()):
        found = walk(states)
    sample = _stacked(found.samples)
    coded = {
        name: _coded(name, sample[name], categories)
        for name, categories in found.categories.items()
    }
    return Survey(found.counts, sample.assign(**coded), _stacked(found.groups), states)


def _of_partition(
    spec: Spec,
    expressions: Mapping[Factor, Expression],
    learnt: Mapping[Factor, State],
    kept: Kept,
) -> _Part:
    if not (count := len(kept.frame)):
        return _Part(kept.counts, [], [], [], [], {})
    rows = [np.linspace(0, count - 1, _ROWS).astype(int)]
    states = {factor: deepcopy(dict(learnt.get(factor, {}))) for factor in expressions}
    slopes = {factor for bar in spec.formula.bars for term in bar.terms for factor in term}
    for factor, expression in expressions.items():
        try:
            raw, _ = expression.evaluate(kept.cells, states[factor], spec.context, learning=True)
        except FormulaError as error:
            # A transform that failed to learn here may be of a kind that is refused anyway.
            scaling_steps(expression, dict.fromkeys(states[factor], True))
            raise FormulaError(f"On one partition: {error}") from error
        labels = raw.data if isinstance(raw, Categorical) else getattr(raw, "__wrapped__", raw)
        if isinstance(labels, dict) or np.ndim(labels) != 1:
            continue
        in_partition = pd.Series(labels).reset_index(drop=True)
        if isinstance(raw, Categorical) or kind_of(typed(in_partition)) not in "fiuMm":
            rows.append(
                in_partition.groupby(in_partition, observed=True).head(_ROWS).index.to_numpy()
            )
        elif (
            factor in slopes and in_partition.notna().any()
        ):  # Scaled by itself, a constant is NaN.
            rows.append(np.array([in_partition.argmin(), in_partition.argmax()]))
    keys = {key: kept.cells[key] for key in spec.formula.bars[0].keys}
    groups = pd.DataFrame(keys).drop_duplicates()
    rows.append(groups.index[:2].to_numpy())
    chosen = kept.frame.iloc[np.unique(np.concatenate(rows))]
    table = Table(chosen)
    sample = pd.DataFrame({name: typed(table.column(name)) for name in table.names}, chosen.index)
    read = {
        spelling
        for e in expressions.values()
        for name in e.columns
        for spelling in table.spellings(name)
    }
    categories = {name: {_categories(sample[name])} for name in read}
    return _Part(kept.counts, [sample], [groups], [count], [states], categories)


def _categories(values: pd.Series) -> _Categories:
    kind = values.dtype
    return (tuple(kind.categories), kind.ordered) if isinstance(kind, pd.CategoricalDtype) else None


def _merged(parts: list[_Part]) -> _Part:
    groups = [groups for part in parts for groups in part.groups]
    categories: dict[str, set[_Categories]] = {}
    for part in parts:
        for name, listed in part.categories.items():
            categories.setdefault(name, set()).update(listed)
    return _Part(
        np.sum([part.counts for part in parts], axis=0),
        [sample for part in parts for sample in part.samples],
        groups and [_stacked(groups).drop_duplicates()],
        [size for part in parts for size in part.sizes],
        [state for part in parts for state in part.states],
        categories,
    )


def _stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A column of several types holds objects, where pandas might round long integers."""
    mixed = [
        name for name in frames[0] if any(f[name].dtype != frames[0][name].dtype for f in frames)
    ]
    return pd.concat([frame.astype(dict.fromkeys(mixed, object)) for frame in frames])


def _coded(name: str, values: pd.Series, found: set[_Categories]) -> Any:
    """The sample's column, with categories in the one order that all partitions' allow."""
    known = [listed for listed in found if listed is not None]
    if len(found) == 1 or not known:
        return values.array
    plain = typed(values.astype(object))
    if None in found and kind_of(plain) != "O":
        return plain
    codes, labels = factorize(plain)
    order = _only_order(labels, [categories for categories, _ in known])
    if (ordered := any(listed for _, listed in known)) and order is None:
        raise DataError(
            f"The partitions do not settle the order of the categories of {name!r}, which are "
            f"{listing(labels)}; give it, as C({name}, levels=[...]) on a column of text, or with "
            "cat.set_categories."
        )
    coded = pd.Categorical.from_codes(codes, labels, ordered)
    return coded if order is None else coded.reorder_categories(order)


def _only_order(labels: pd.Index, orders: Sequence[Sequence[Any]]) -> list[Any] | None:
    """The labels in the order that agrees with all the given ones; None if none or several do."""
    sorter = TopologicalSorter[Any](dict.fromkeys(labels, ()))
    for order in orders:
        for earlier, later in pairwise(category for category in order if category in labels):
            sorter.add(later, earlier)
    result: list[Any] = []
    with suppress(CycleError):
        sorter.prepare()
        while len(ready := sorter.get_ready()) == 1:
            result += ready
            sorter.done(*ready)
    return result if len(result) == len(labels) else None
