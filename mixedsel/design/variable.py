"""What one factor of a formula learns from the training rows, and its values on any rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..errors import DataError, FormulaError, MixedSelError, listing, warn
from ..limits import check_memory
from ..tables import (
    ColumnType,
    as_numbers,
    check_identifiers,
    check_spelling,
    check_text,
    factorize,
    finite,
    kind_of,
    match,
    typed,
    where,
)
from .expressions import Categorical, Expression, Sandbox

_MANY_LEVELS = 1000  # From here on, it takes long to find that an identifier fits y exactly.


@dataclass(frozen=True)
class Variable:
    """What the training data taught about one factor.

    Its *values* are level codes if it has `levels`, and otherwise a matrix with a row for each of
    `names`. If its columns add up to the intercept it also has a reduced coding: `contrasts` has
    a row for each of `reduced_names`, over the levels or columns.
    """

    expression: Expression
    names: tuple[str, ...]
    state: dict[str, Any] = field(default_factory=dict)
    levels: pd.Index | None = None
    reduced_names: tuple[str, ...] | None = None
    contrasts: Array | None = None
    types: Mapping[str, ColumnType] | None = None  # None from format version 1, which had none.
    boolean: bool = False
    rowwise: bool = True  # Whether a row's value is the same among any other rows.

    def column(self, values: Array, reduced: bool, position: int) -> Array:
        if reduced and self.contrasts is not None:
            row = self.contrasts[position]
            return row @ values if self.levels is None else row[values]
        return values[position] if self.levels is None else (values == position).astype(float)

    def encode(
        self,
        cells: Mapping[str, Any],
        index: pd.Index,
        context: Mapping[str, Any],
        sandbox: Sandbox | None = None,
    ) -> Array:
        """The values for new rows, from their `typed` columns."""
        expression, name = self.expression, self.expression.factor.name
        if not self.rowwise:
            warn(
                f"{name!r} depends on the other rows of the table, and is computed from the new "
                "rows alone; if that is not what you mean, make it a column before fitting."
            )
        types, cells = self.types or {}, {column: cells[column] for column in expression.columns}
        for column in expression.bare_columns() if self.levels is None else ():
            if column not in types or types[column].kind != "date":
                check_text(column, cells[column], index, needs_numbers=True)
        cells |= {
            column: kind.impose(column, cells[column], index) for column, kind in types.items()
        }
        raw, _ = expression.evaluate(
            cells,
            deepcopy(self.state),
            context,
            learning=False,
            legacy=self.types is None,
            sandbox=sandbox,
        )
        with _naming(name):
            if self.levels is None:
                if len(values := _numeric(name, raw, index)[1]) != len(self.names):
                    raise FormulaError(
                        f"{name!r} gave {len(self.names)} columns, now {len(values)}."
                    )
                return values
            labels = _labels(name, raw, index)
            codes = match(labels, self.levels)
        if (codes < 0).any():
            unseen = pd.unique(np.asarray(labels, dtype=object)[codes < 0])
            raise DataError(
                f"{name!r} has the level {listing(unseen)} "
                f"({where(index, int(codes.argmin()))}), "
                f"which the model has not seen; it knows {listing(self.levels)}."
            )
        return codes


@contextmanager
def _naming(name: str) -> Iterator[None]:
    """An expression can give any object, which numpy or pandas may then refuse."""
    try:
        yield
    except MixedSelError:
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise FormulaError(f"{name!r} must give a number or a label for each row.") from error


def learn(
    expression: Expression,
    cells: Mapping[str, Any],
    context: Mapping[str, Any],
    index: pd.Index,
    trusted: bool,
    learnt: Mapping[str, Any] | None = None,
) -> tuple[Variable, Array]:
    """The variable and its values, from the `typed` columns of the training rows.

    `learnt` is the state of its transforms, if that has been taken from more rows than these.
    """
    state = deepcopy(dict(learnt or {}))
    sandbox = None if trusted else Sandbox(len(index))
    raw, opaque = expression.evaluate(cells, state, context, learning=True, sandbox=sandbox)
    with _naming(expression.factor.name):
        is_factor = isinstance(raw, Categorical) or _is_text(raw)
        variable, values = (_categorical if is_factor else _numerical)(
            expression, raw, state, index
        )
    # Labels are matched as they come, where 3, 3.0 and "3" are one.
    as_labels = is_factor and expression.labelled_column() is not None
    types = {} if as_labels else {name: ColumnType.of(cells[name]) for name in expression.columns}
    variable = replace(variable, types=types)
    if opaque and not _is_rowwise(variable, values, cells, context, index):
        variable = replace(variable, rowwise=False)
    return variable, values


def _is_rowwise(
    variable: Variable,
    values: Array,
    cells: Mapping[str, Any],
    context: Mapping[str, Any],
    index: pd.Index,
) -> bool:
    """Whether a few rows, out of order, get the values that they had among all."""
    order = np.random.default_rng(0).permutation(len(index))
    floor = 1e-9 * np.abs(values).max(initial=0.0)
    for rows in (order[:2], order[: len(order) // 2][-100:]):
        some = {name: cells[name][rows] for name in variable.expression.columns}
        try:
            found = variable.encode(some, index[rows], context) if len(rows) else values[..., rows]
        except MixedSelError:
            return False
        if not np.allclose(found, values[..., rows], 1e-9, floor):
            return False
    return True


def _numerical(
    expression: Expression, raw: Any, state: dict[str, Any], index: pd.Index
) -> tuple[Variable, Array]:
    name = expression.factor.name
    fields, values = _numeric(name, raw, index)
    names = (name,) if fields is None else tuple(f"{name}[{key}]" for key in fields)
    metadata = getattr(raw, "__formulaic_metadata__", None)
    if metadata is not None and metadata.kind.value == "categorical":
        raise FormulaError(f"{name!r} gives the codes of a factor, not numbers; write C({name}).")
    if fields is None or metadata is None or not metadata.spans_intercept:
        boolean = fields is None and kind_of(_vector(raw)) == "b"
        return Variable(expression, names, state, boolean=boolean), values
    kept = [j for j, key in enumerate(fields) if key != metadata.drop_field]
    reduced = tuple(names[j] for j in kept)
    return Variable(expression, names, state, None, reduced, np.eye(len(names))[kept]), values


def _vector(raw: Any) -> Any:
    raw = getattr(raw, "__wrapped__", raw)
    return (
        raw if isinstance(raw, np.ndarray) and raw.dtype.kind in "fiub" else typed(pd.Series(raw))
    )


def _labels(name: str, raw: Any, index: pd.Index) -> Any:
    data = raw.data if isinstance(raw, Categorical) else raw
    if isinstance(data, tuple) or np.shape(data) != (len(index),):
        raise FormulaError(f"{name!r} must give one value for each of the {len(index):,} rows.")
    check_identifiers(name, labels := _vector(data))
    return labels


def _is_text(raw: Any) -> bool:
    raw = getattr(raw, "__wrapped__", raw)
    return (
        not isinstance(raw, dict) and np.ndim(raw) == 1 and _vector(raw).dtype.kind not in "fiubMmc"
    )


def _numeric(name: str, raw: Any, index: pd.Index) -> tuple[list[Any] | None, Array]:
    """The keys of the columns (None for a plain vector), and the columns."""
    keys = getattr(getattr(raw, "__formulaic_metadata__", None), "column_names", None)
    raw = getattr(raw, "__wrapped__", raw)
    if isinstance(raw, dict | pd.DataFrame):
        parts = {key: raw[key] for key in raw if not str(key).startswith("__")}
    elif np.ndim(raw) == 2:
        parts = dict(zip(keys or range(np.shape(raw)[1]), np.asarray(raw).T, strict=True))
    else:
        parts = {None: raw}
    columns = []
    for part in parts.values():
        fits = not isinstance(part, tuple) and np.shape(part) == (len(index),)
        numbers = as_numbers(_vector(part)) if fits else None
        if numbers is None:
            raise FormulaError(
                f"{name!r} must give one number for each of the {len(index):,} rows."
            )
        columns.append(finite(name, numbers, index))
    values = columns[0][None] if len(columns) == 1 else np.array(columns)
    return (None if None in parts else list(parts)), values


def _categorical(
    expression: Expression, raw: Any, state: dict[str, Any], index: pd.Index
) -> tuple[Variable, Array]:
    name = expression.factor.name
    _, contrasts, order = raw if isinstance(raw, Categorical) else (raw, None, None)
    codes, levels = factorize(_labels(name, raw, index))
    if (codes < 0).any():
        raise DataError(f"{name!r} gives no level in {where(index, int(codes.argmin()))}.")
    if order is not None:
        if np.ndim(order) != 1 or not pd.Index(order).is_unique:
            raise FormulaError(f"levels= in {name!r} must be a list that has each level once.")
        places = match(levels, pd.Index(order))
        if (places < 0).any():
            raise DataError(f"levels= in {name!r} leaves out {listing(levels[places < 0])}.")
        codes, levels = np.argsort(np.argsort(places))[codes], levels[np.argsort(places)]
    check_spelling(name, codes, levels)
    size = len(levels)
    check_memory(
        8.0 * size * (len(index) + 3 * size),
        f"{name!r} is a factor with {size:,} levels. If it identifies rows or groups, take it out "
        f"of the predictors or make it a grouping factor, (1 | {name}).",
        hopeless=size > max(_MANY_LEVELS, 0.9 * len(index)),
    )
    names = tuple(f"{name}[{level}]" for level in levels)
    if contrasts is None:
        reduced, matrix = tuple(f"{name}[T.{level}]" for level in levels[1:]), np.eye(size)[1:]
    else:
        reduced, matrix = _contrast_coding(name, contrasts, levels.tolist())
    return Variable(expression, names, state, levels, reduced, matrix), codes


def _contrast_coding(name: str, contrasts: Any, levels: list[Any]) -> tuple[tuple[str, ...], Array]:
    from formulaic.transforms.contrasts import Contrasts, CustomContrasts

    try:
        contrasts = contrasts() if isinstance(contrasts, type) else contrasts
        coding = contrasts if isinstance(contrasts, Contrasts) else CustomContrasts(contrasts)
        matrix = coding.get_coding_matrix(levels, reduced_rank=True)
        template = coding.get_factor_format(levels, reduced_rank=True)
    except Exception as error:
        raise FormulaError(f"The contrasts in {name!r} do not suit its levels: {error}") from error
    names = tuple(template.format(name=name, field=key) for key in matrix.columns)
    return names, matrix.to_numpy(dtype=float).T
