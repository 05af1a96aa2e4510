"""From variables to the named columns of X and Z, as formulaic names and codes them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core import Array
from ..errors import listing
from ..limits import check_memory
from .formulas import INTERCEPT_NAME, Factor, Term
from .variable import Variable


class Column(NamedTuple):
    """A column of X or Z: the product, over its parts, of one column of a coded factor."""

    name: str
    term: Term
    parts: tuple[tuple[Factor, bool, int], ...]  # The factor, if it is reduced, and the position.


_Coding = dict[Factor, bool]  # The factors of one run of columns, and which are reduced.


def pieces_of(term: Term, variables: Mapping[Factor, Variable]) -> Iterator[_Coding]:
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
        for piece in pieces_of(term, variables):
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
        term: {owners.setdefault(frozenset(piece), term) for piece in pieces_of(term, variables)}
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


def booleans_as_factors(
    terms: Sequence[Term], variables: Mapping[Factor, Variable]
) -> tuple[dict[Factor, Variable], list[Factor]]:
    """The variables with each boolean as R's factor of two levels, where that is the same model.

    The booleans for which it would be another model stay numbers, and are listed.
    """
    result, others = {f: variables[f] for term in terms for f in term}, []
    for factor in [factor for factor, variable in result.items() if variable.boolean]:
        number, holders = result[factor], [term for term in terms if factor in term]
        name, levels, coding = number.names[0], pd.Index([False, True]), np.array([[0.0, 1.0]])
        two = replace(number, names=("", name), levels=levels, reduced_names=(name,))
        result[factor] = replace(two, contrasts=coding)
        # As a factor it also brings the rest of each of its terms, which others must then span.
        rests = [tuple(f for f in term if f != factor) for term in holders]
        needed = {frozenset(piece) for rest in rests for piece in pieces_of(rest, result)}
        for term in terms:
            if factor not in term:
                needed -= {frozenset(piece) for piece in pieces_of(term, result)}
        if needed:
            result[factor] = number
            others.append(factor)
    return result, others
