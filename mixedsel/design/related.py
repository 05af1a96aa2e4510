"""The option `level_cov`: a known covariance among the levels of a grouping factor."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigvalsh, lapack

from ..core import Array, Relation
from ..errors import DataError, OptionError, did_you_mean, listing
from ..tables import Levels, Table, label, match

_ROUNDING = 1e-6  # Of the largest variance: what writing the matrix to a file may have changed.


class RelatedLevels(NamedTuple):
    """The matrix's `labels`, and the mean `variance` that it gives the levels in the data."""

    labels: pd.Index
    variance: float

    def order(self, name: str, levels: Levels) -> Array:
        """The places among the labels of the data's levels, and then of all the others."""
        own = levels.index()
        if (lacking := (places := match(own, self.labels)) < 0).any():
            first = label(own[lacking][0])
            raise DataError(
                f"level_cov[{name!r}] lacks {lacking.sum():,} of the data's levels: "
                f"{listing(map(label, own[lacking]), 5)}. Add them to the matrix, or drop their "
                "rows." + did_you_mean(first, map(label, self.labels))
            )
        return np.append(places, np.setdiff1d(np.arange(len(self.labels)), places))

    def extending(self, name: str, levels: Levels) -> Levels:
        """The data's levels, and then the others of the matrix."""
        labels = levels.index().append(self.labels[self.order(name, levels)[len(levels) :]])
        return Levels((labels,), np.arange(len(labels))[None])


class LevelMatrix:
    """It keeps its last `Relation`, which the sub-models of a selection all need."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._last: tuple[bytes, Relation] | None = None

    def relation(self, order: Array, count: int) -> Relation:
        """The first `count` levels of the `order` are in the data."""
        key, last = order[:count].tobytes(), self._last
        if last is None or last[0] != key:
            last = self._last = key, Relation.of(self.values[np.ix_(order, order)], count)
        return last[1]


def tables_by_factor(given: Any, levels: Mapping[str, Levels]) -> Mapping[str, Any]:
    """With one grouping factor, the table may stand alone."""
    if not isinstance(given, Mapping):
        if len(levels) > 1:
            raise OptionError(
                f"level_cov must name its grouping factor, as {{{next(iter(levels))!r}: table}}."
            )
        return dict.fromkeys(levels, given)
    for name in given:
        if name not in levels:
            raise OptionError(
                f"level_cov names {name!r}, which is no grouping factor of the formula."
                + (did_you_mean(name, levels) or f" Those are {listing(levels)}.")
            )
        if len(levels[name].labels) > 1:
            raise OptionError(f"level_cov needs one column of labels; make one out of {name!r}.")
    return given


def read_matrix(name: str, given: Any) -> tuple[pd.Index, Array]:
    """The labels, and the checked matrix in their order."""
    option, frame = f"level_cov[{name!r}]", given
    if isinstance(given, np.ndarray | list | tuple | str) or given is None:
        raise OptionError(
            f"{option} is matched by label, so it must be a table; pass "
            "pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
    if not isinstance(given, pd.DataFrame):
        table = Table(given)
        frame = pd.DataFrame({column: table.column(column) for column in table.names})
    if frame.shape[1] == len(frame) + 1:  # The first column has the rows' labels.
        frame = frame.set_index(frame.columns[0])
    if frame.shape[1] != len(frame) or not len(frame):
        raise DataError(
            f"{option} must be square, but has {len(frame):,} rows and {frame.shape[1]:,} columns."
        )
    labels = pd.Index(frame.columns.to_flat_index().tolist())
    if (twice := pd.Index(map(label, labels)).duplicated()).any():
        raise DataError(f"{option} has the label {label(labels[twice][0])!r} twice.")
    places = match(frame.index.map(label) if frame.index.hasnans else frame.index, labels)
    if len(set(places[places >= 0])) < len(labels):
        if not frame.index.equals(pd.RangeIndex(len(frame))):
            raise DataError(
                f"{option} must have the same labels on its rows as on its columns, but no row has "
                f"{listing(map(label, labels.delete(places[places >= 0])), 5)}."
            )
        places = np.arange(len(labels))  # The rows have no labels, and follow the columns.
    if any(kind.kind not in "fiub" for kind in frame.dtypes):
        raise DataError(f"{option} must hold only numbers, beside its labels.")
    matrix = frame.to_numpy(float, na_value=np.nan)[np.argsort(places)]
    _check_covariance(option, labels, matrix)
    return labels, 0.5 * (matrix + matrix.T)


def _check_covariance(option: str, labels: pd.Index, matrix: Array) -> None:
    def pair(place: Any) -> str:
        return " and ".join(repr(label(labels[j])) for j in np.unravel_index(place, matrix.shape))

    if not (finite := np.isfinite(matrix)).all():
        raise DataError(f"{option} has no finite number for {pair(finite.argmin())}; fill it in.")
    slack, gaps = _ROUNDING * np.abs(matrix).max(), np.abs(matrix - matrix.T)
    if gaps.max() > slack:
        raise DataError(
            f"{option} is not symmetric: for {pair(worst := gaps.argmax())} it has "
            f"{matrix.flat[worst]:g} one way and {matrix.T.flat[worst]:g} the other. If only one "
            "triangle is filled in, copy it to the other."
        )
    if lapack.dpotrf(matrix + slack * np.sqrt(len(matrix)) * np.eye(len(matrix)))[1]:
        cure = "It looks like distances; pass covariances." * (not matrix.diagonal().any())
        raise DataError(
            f"{option} is not positive semi-definite: its least eigenvalue is "
            f"{eigvalsh(matrix, subset_by_index=[0, 0])[0]:.3g}. "
            + (cure or "If rounding is the cause, add a little more than that to its diagonal.")
        )
