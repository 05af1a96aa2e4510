"""Whether one model is a special case of another, judged by what their columns span."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from ..core import Array, parents, stack
from ..core.likelihoods import lengths
from ..design import Design, Spec, pieces_of
from .components import components


def _spans(outer: Sequence[Array], inner: Sequence[Array], nobs: int) -> bool:
    if not inner:
        return True
    columns, basis = stack(inner, nobs), np.linalg.qr(stack(outer, nobs).T)[0]
    rest = columns - columns @ basis @ basis.T
    spread = lengths(columns - columns.mean(axis=1, keepdims=True))
    return bool((lengths(rest) <= 1e-7 * spread + 1e-11 * lengths(columns)).all())


def _blocks(design: Design, rows: Array) -> Iterator[tuple[Array, list[Array]]]:
    """Each set of random columns with a free covariance matrix, after its groups' codes."""
    for part, grouping in zip(design.spec.random, design.data.groupings, strict=True):
        for bar, run in groupby(
            zip(part.bars, grouping.columns, strict=True), lambda pair: pair[0]
        ):
            columns = [column[rows] for _, column in run]
            whole = design.spec.formula.bars[bar].correlated
            for block in [columns] if whole else [[column] for column in columns]:
                yield grouping.codes[rows], block


def _in_order(design: Design) -> Array:
    response = pd.Series(design.response, index=design.index)
    return np.argsort(pd.util.hash_pandas_object(response).to_numpy(), kind="stable")


def nested_columns(small: Design, large: Design) -> bool:
    """The two have the same rows, perhaps in another order."""
    nobs = len(small.response)
    same_order = np.array_equal(small.response, large.response)
    small_rows, large_rows = (
        np.arange(nobs) if same_order else _in_order(design) for design in (small, large)
    )
    offsets = [np.broadcast_to(design.offset, nobs) for design in (small, large)]
    shift = offsets[0][small_rows] - offsets[1][large_rows]
    fixed = [column[small_rows] for column in small.data.fixed] + [shift] * bool(shift.any())
    if not _spans([column[large_rows] for column in large.data.fixed], fixed, nobs):
        return False
    outer, levels = list(_blocks(large, large_rows)), small.spec.levels
    # The effects of g:a are also those of g on each level of a.
    keys = [
        key_codes[small.codes[name][small_rows]]
        for name in levels
        for key_codes in levels[name].codes
        if len(key_codes)
    ]

    def within(codes: Array, columns: list[Array]) -> bool:
        for key in [np.zeros(nobs, dtype=np.int64), *keys]:
            alike = [block for other, block in outer if _same(codes, other * (key.max() + 1) + key)]
            if key.max() < max(map(len, alike), default=0) * len(alike) and all(
                any(_spans(block, [c * (key == level) for c in columns], nobs) for block in alike)
                for level in range(key.max() + 1)
            ):
                return True
        return False

    return all(within(*block) for block in _blocks(small, small_rows))


def _same(first: Array, second: Array) -> bool:
    """Whether two sets of codes divide the rows alike."""
    second = pd.factorize(second)[0]
    return parents(first, second) is not None and parents(second, first) is not None


def nested_terms(small: Spec, large: Spec) -> bool:
    """What can be told without the rows: true only if they are nested, but not always then."""

    def parameters(spec: Spec) -> set[object]:
        terms = [frozenset(column.term) for part in spec.random for column in part.columns]
        random = {(c.group, frozenset(terms[j] for j in c.columns)) for c in components(spec)}
        fixed = {
            frozenset(p) for term in spec.formula.fixed for p in pieces_of(term, spec.variables)
        }
        return {*random, *fixed, spec.formula.offsets}

    return parameters(small) <= parameters(large)
