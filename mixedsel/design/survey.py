"""The first pass over a Dask DataFrame: its groups, a sample with every level, and transforms."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from ..core import Array
from ..errors import FormulaError
from ..tables import kind_of, typed
from .expressions import Categorical, Expression
from .formulas import Factor
from .partitions import Kept
from .spec import Spec

_ROWS = 8  # Of each partition, and of each level in it.
_State = Mapping[str, Any]


class Survey(NamedTuple):
    counts: Array
    sample: pd.DataFrame | None = None
    groups: pd.DataFrame | None = None  # The distinct values of the keys.
    states: Sequence[tuple[int, Mapping[Factor, _State]]] = ()  # With each partition's rows.


def survey(spec: Spec, expressions: Mapping[Factor, Expression], kept: Kept) -> Survey:
    if not (count := len(kept.frame)):
        return Survey(kept.counts)
    rows, states = [np.linspace(0, count - 1, _ROWS).astype(int)], dict[Factor, dict[str, Any]]()
    slopes = {factor for bar in spec.formula.bars for term in bar.terms for factor in term}
    for factor, expression in expressions.items():
        try:
            raw, _ = expression.evaluate(
                kept.cells, states.setdefault(factor, {}), spec.context, learning=True
            )
        except FormulaError as error:
            raise FormulaError(f"On one partition: {error}") from error
        labels = raw.data if isinstance(raw, Categorical) else getattr(raw, "__wrapped__", raw)
        if isinstance(labels, dict) or np.ndim(labels) != 1:
            continue
        own = pd.Series(labels).reset_index(drop=True)
        if isinstance(raw, Categorical) or kind_of(typed(own)) not in "fiuMm":
            rows.append(own.groupby(own, observed=True).head(_ROWS).index.to_numpy())
        elif factor in slopes:
            rows.append(np.array([own.argmin(), own.argmax()]))
    groups = pd.DataFrame(
        {key: kept.cells[key] for key in spec.formula.bars[0].keys}
    ).drop_duplicates()
    rows.append(groups.index[:2].to_numpy())
    sample = kept.frame.iloc[np.unique(np.concatenate(rows))].copy()
    return Survey(kept.counts, sample, groups, [(count, states)])


def _joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Partitions may each have categories of their own, which are then sorted."""
    whole = pd.concat(frames)
    for name, kind in frames[0].dtypes.items():
        parts = [own[name] for own in frames]
        coded = all(isinstance(own.dtype, pd.CategoricalDtype) for own in parts)
        if coded and whole[name].dtype != kind:
            with suppress(TypeError):  # Numbers here and text there stay as they are.
                whole[name] = union_categoricals(parts, True, True)
    return whole


def merged_surveys(parts: list[Survey]) -> Survey:
    counts, full = (
        np.sum([own.counts for own in parts], axis=0),
        [own for own in parts if own.states],
    )
    if not full:
        return Survey(counts)
    samples, groups = _joined([own.sample for own in full]), _joined([own.groups for own in full])
    return Survey(
        counts, samples, groups.drop_duplicates(), [s for own in full for s in own.states]
    )


def pooled_state(
    factor: Factor, found: Sequence[tuple[int, Mapping[Factor, _State]]]
) -> dict[str, Any]:
    """What the factor would learn from all the rows: a mean and a deviation can be pooled."""
    sizes, states = np.array([size for size, _ in found]), [own[factor] for _, own in found]
    if all(repr(own) == repr(states[0]) for own in states):
        return dict(states[0])
    (key, first), *others = states[0].items()
    if others or not set(first) <= {"center", "scale", "ddof"}:
        raise FormulaError(
            f"{factor.name!r} learns from all the rows at once, which a Dask DataFrame does not "
            "allow. Give its knots and bounds, write powers as I(x**2), or compute it as a column."
        )
    state, between = dict(first), 0.0
    if first.get("center") is not None:
        centres = np.array([own[key]["center"] for own in states], dtype=float)
        state["center"] = float(sizes @ centres / sizes.sum())
        between = sizes @ (centres - state["center"]) ** 2
    scales = [own[key].get("scale") for own in states]
    if len(set(map(repr, scales))) > 1:
        within = np.nansum(np.array(scales, dtype=float) ** 2 * (sizes - first["ddof"]))
        state["scale"] = float(np.sqrt((within + between) / (sizes.sum() - first["ddof"])))
    return {key: state}
