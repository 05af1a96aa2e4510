"""From evaluated factors to the named columns of X and Z, as formulaic names and codes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.types import Array
from ..errors import DataError, FormulaError, listing
from . import table
from .expressions import Categorical, Expression
from .formula import INTERCEPT_NAME, Factor, Term
from .limits import check_memory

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

    @cached_property
    def coefficients(self) -> Array:
        """The contrasts of the levels' means that the reduced coding's coefficients estimate."""
        assert self.contrasts is not None
        return np.linalg.pinv(np.vstack([np.ones(len(self.names)), self.contrasts]).T)[1:]

    def column(self, values: Array, reduced: bool, position: int) -> Array:
        if reduced and self.contrasts is not None:
            row = self.contrasts[position]
            return row @ values if self.levels is None else row[values]
        return values[position] if self.levels is None else (values == position).astype(float)

    def values(self, raw: Any, index: pd.Index) -> Array:
        """The values for new rows; `raw` is what the expression gave for them."""
        name = self.expression.factor.name
        if self.levels is None:
            return _numeric(name, raw, index)[1]
        labels = _vector(raw.data if isinstance(raw, Categorical) else raw)
        codes = table.match(labels, self.levels)
        if (codes < 0).any():
            unseen = pd.unique(np.asarray(labels, dtype=object)[codes < 0])
            raise DataError(
                f"{name!r} has the level {listing(unseen)} "
                f"({table.where(index, int(codes.argmin()))}), "
                f"which the model has not seen; it knows {listing(self.levels)}."
            )
        return codes


def learn(
    expression: Expression, raw: Any, state: dict[str, Any], index: pd.Index
) -> tuple[Variable, Array]:
    """The variable and its values, from what its expression gave on the training rows."""
    name = expression.factor.name
    if isinstance(raw, Categorical) or _is_text(raw):
        return _categorical(expression, raw, state, index)
    fields, values = _numeric(name, raw, index)
    names = (name,) if fields is None else tuple(f"{name}[{key}]" for key in fields)
    metadata = getattr(raw, "__formulaic_metadata__", None)
    if fields is None or metadata is None or not metadata.spans_intercept:
        return Variable(expression, names, state), values
    kept = [j for j, key in enumerate(fields) if key != metadata.drop_field]
    reduced = tuple(names[j] for j in kept)
    return Variable(expression, names, state, None, reduced, np.eye(len(names))[kept]), values


def _vector(raw: Any) -> Any:
    raw = getattr(raw, "__wrapped__", raw)
    return (
        raw
        if isinstance(raw, np.ndarray) and raw.dtype.kind in "fiub"
        else table.plain(pd.Series(raw))
    )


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
        numbers = table.as_numbers(_vector(part)) if np.shape(part) == (len(index),) else None
        if numbers is None:
            raise FormulaError(
                f"{name!r} must give one number for each of the {len(index):,} rows."
            )
        columns.append(table.finite(name, numbers, index))
    values = columns[0][None] if len(columns) == 1 else np.array(columns)
    return (None if None in parts else list(parts)), values


def _categorical(
    expression: Expression, raw: Any, state: dict[str, Any], index: pd.Index
) -> tuple[Variable, Array]:
    name = expression.factor.name
    data, contrasts, order = raw if isinstance(raw, Categorical) else (raw, None, None)
    if np.shape(data) != (len(index),):
        raise FormulaError(f"{name!r} must give one value for each of the {len(index):,} rows.")
    codes, levels = table.factorize(_vector(data))
    if (codes < 0).any():
        raise DataError(f"{name!r} gives no level in {table.where(index, int(codes.argmin()))}.")
    if order is not None:
        places = table.match(levels, pd.Index(order))
        if (places < 0).any():
            raise DataError(f"levels= in {name!r} leaves out {listing(levels[places < 0])}.")
        codes, levels = np.argsort(np.argsort(places))[codes], levels[np.argsort(places)]
    table.check_spelling(name, codes, levels)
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


class Column(NamedTuple):
    """A column of X or Z: the product, over its parts, of one column of a coded factor."""

    name: str
    term: Term
    parts: tuple[tuple[Factor, bool, int], ...]  # The factor, if it is reduced, and the position.


_Coding = dict[Factor, bool]  # The factors of one run of columns, and which are reduced.


def _pieces(term: Term, variables: Mapping[Factor, Variable]) -> Iterator[_Coding]:
    """A factor splits into the intercept and its reduced coding, so a term is a sum of pieces."""
    optional = [factor for factor in term if variables[factor].reduced_names is not None]
    for count in range(len(optional) + 1):
        for chosen in combinations(optional, count):
            yield {f: f in chosen for f in term if f in chosen or f not in optional}


def _codings(
    terms: Sequence[Term], variables: Mapping[Factor, Variable]
) -> Iterator[tuple[Term, _Coding]]:
    """Code each term so that it adds just what the terms before it do not span.

    Its new pieces are kept, and rejoined where one with a factor reduced meets one without it.
    """
    spanned: set[frozenset[Factor]] = set()
    for term in terms:
        pieces: list[_Coding] = []
        for piece in _pieces(term, variables):
            if frozenset(piece) not in spanned:
                spanned.add(frozenset(piece))
                pieces = _joined(pieces, piece)
        for piece in pieces:
            yield term, piece


def coded_against(
    terms: Sequence[Term], variables: Mapping[Factor, Variable]
) -> dict[Term, set[Term]]:
    """For each term, the earlier ones without which it would get other columns."""
    owners: dict[frozenset[Factor], Term] = {}
    return {
        term: {owners.setdefault(frozenset(piece), term) for piece in _pieces(term, variables)}
        - {term}
        for term in terms
    }


def _joined(pieces: list[_Coding], new: _Coding) -> list[_Coding]:
    for old in pieces:
        extra = [factor for factor in new if factor not in old]
        if len(extra) == 1 and new[extra[0]] and old.items() <= new.items():
            return _joined(
                [piece for piece in pieces if piece is not old], {**new, extra[0]: False}
            )
    return [*pieces, new]


def _names(variable: Variable, reduced: bool) -> tuple[str, ...]:
    return (variable.reduced_names or ()) if reduced else variable.names


def lay_out(terms: Sequence[Term], variables: Mapping[Factor, Variable]) -> tuple[Column, ...]:
    """The columns of these terms."""
    columns = []
    for term, coding in _codings(terms, variables):
        choices = [
            [(name, (f, reduced, j)) for j, name in enumerate(_names(variables[f], reduced))]
            for f, reduced in reversed(coding.items())
        ]
        check_memory(
            1000.0 * prod(map(len, choices)),
            f"An interaction of {listing(f.name for f in term)} has too many columns.",
        )
        for picks in product(*choices):  # The first factor varies fastest.
            name = ":".join(name for name, _ in picks[::-1]) or INTERCEPT_NAME
            columns.append(Column(name, term, tuple(part for _, part in picks[::-1])))
    return tuple(columns)


def materialise(
    column: Column, variables: Mapping[Factor, Variable], values: Mapping[Factor, Array], nobs: int
) -> Array:
    parts = [variables[f].column(values[f], reduced, j) for f, reduced, j in column.parts]
    return reduce(np.multiply, parts) if parts else np.broadcast_to(1.0, nobs)
