"""Type III hypotheses, which follow from what the terms span and not from how they are coded.

Each factor splits into its mean and orthonormal contrasts, so the fixed effects split into
*pieces*: the intercept, main effects and interactions. A term's hypothesis is that the pieces
which it adds to the terms before it are zero. Where cells are empty it is SAS's: the estimable
functions that leave out every term not containing it, made orthogonal to those of the terms that
do.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from math import prod

import numpy as np
import pandas as pd
from scipy.linalg import helmert, null_space

from ..core import Array
from ..core.likelihoods import triangular_root
from ..design import Column, Spec, booleans_as_factors, lay_out, pieces_of
from ..design.formulas import Factor, Term, term_name
from ..estimation import Fit, alias_coefficients, digest_of
from .linear import f_row


class Pieces:
    """Coordinates in which each piece of the fixed effects has a run of its own."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._variables, _ = booleans_as_factors(spec.formula.fixed, spec.variables)
        self._sizes = {f: len(variable.names) for f, variable in self._variables.items()}
        self._split = {
            f for f, variable in self._variables.items() if variable.reduced_names is not None
        }
        self._runs: dict[frozenset[Factor], range] = {}
        self._metric: dict[frozenset[Factor], float] = defaultdict(float)
        self.coordinates: dict[Term, list[int]] = defaultdict(list)
        self.size = 0
        booleans = {f for f in self._split if spec.variables[f].boolean}
        for term in sorted(spec.formula.fixed, key=lambda term: len(booleans & set(term))):
            for piece in map(frozenset, pieces_of(term, self._variables)):
                self._metric[piece] += 1.0 / prod(self._sizes[f] for f in term if f not in piece)
                if piece not in self._runs:
                    width = prod(self._sizes[f] - (f in self._split) for f in piece)
                    self._runs[piece] = range(self.size, self.size + width)
                    self.coordinates[term] += self._runs[piece]
                    self.size += width

    def metric(self) -> Array:
        """The weights that give inner products as they are on the indicators of all terms."""
        return np.array([self._metric[piece] for piece, run in self._runs.items() for _ in run])

    def containing(self, term: Term) -> list[int]:
        """The coordinates of the terms that are `term` crossed with more factors."""
        return [
            j
            for other, places in self.coordinates.items()
            if set(term) < set(other) and set(other) - set(term) <= self._split
            for j in places
        ]

    def of(self, columns: Sequence[Column], treatment: bool = False) -> Array:
        """Each column in these coordinates, as coded or with the first levels as reference."""
        result = np.zeros((self.size, len(columns)))
        for j, column in enumerate(columns):
            codings = {
                f: self._coding(f, reduced, at, treatment) for f, reduced, at in column.parts
            }
            for piece in map(frozenset, pieces_of(tuple(codings), self._variables)):
                result[self._runs[piece], j] = self._share(codings, piece)
        return result

    def _coding(self, factor: Factor, reduced: bool, at: int, treatment: bool) -> Array:
        """The column's value at each level of the factor, or its weight on each number."""
        variable, coding = self._spec.variables[factor], np.zeros(self._sizes[factor])
        if reduced and not treatment and variable.contrasts is not None:
            return variable.contrasts[at]
        coding[-1 if variable.boolean else at + reduced] = 1.0
        return coding

    def _share(self, codings: Mapping[Factor, Array], piece: frozenset[Factor]) -> Array:
        parts = [
            coding
            if f not in self._split
            else helmert(len(coding)) @ coding
            if f in piece
            else coding.mean()
            for f, coding in sorted(codings.items())
        ]
        return np.ravel(reduce(np.multiply.outer, parts, np.ones(1)))


def third_hypotheses(fit: Fit) -> dict[Term, Array]:
    """For each fixed term, contrasts of the coefficients; none if nothing of it can be tested."""
    spec, pieces = fit.spec, Pieces(fit.spec)
    kept, unknown = pieces.of(spec.fixed), pieces.of(spec.half_aliased)
    # A file of format version 1 has them only through its rows.
    aliases = (
        alias_coefficients(fit.design, spec.half_aliased)
        if fit.aliases is None and fit.design
        else fit.aliases
    )
    if aliases is not None:
        unknown -= kept @ aliases.T
    unknown /= np.maximum(np.abs(unknown).max(axis=0, initial=0.0), 1e-300)
    layout, result = defaultdict(list), {}
    for column in lay_out(spec.formula.fixed, spec.variables):
        layout[column.term].append(column)
    estimated = {column.term for column in spec.fixed}
    present = {j for term in estimated for j in pieces.coordinates[term]}
    for term in (term for term in layout if term and term in estimated):
        places = pieces.coordinates[term]
        rows, functions = places, np.eye(len(places))
        if np.abs(unknown[places]).max(initial=0.0) > 1e-9:
            rows = places + [j for j in pieces.containing(term) if j in present]
            functions = _estimable(unknown[rows], len(places), pieces.metric()[rows])
            functions = functions[: 0 if aliases is None else None]
        # The denominator's degrees of freedom depend on the basis: lmerTest's has first levels out.
        weights = functions @ pieces.of(layout[term], treatment=True)[rows]
        result[term] = np.linalg.solve(weights[:, _pivots(weights)], functions) @ kept[rows]
    return result


def _estimable(unknown: Array, count: int, metric: Array) -> Array:
    """The functions that vanish on `unknown`, less those that leave out the first `count`."""
    root = np.sqrt(metric)
    scaled = np.where(np.abs(unknown) > 1e-9, unknown, 0.0) / root[:, None]
    estimable = null_space(scaled.T, 1e-9)
    _, sizes, directions = np.linalg.svd(estimable[:count], full_matrices=False)
    return (directions[sizes > 1e-7] @ estimable.T) / root


def _pivots(matrix: Array) -> list[int]:
    """The first columns that have full rank together."""
    if len(matrix) == matrix.shape[1]:
        return list(range(len(matrix)))
    found: list[int] = []
    for j in range(matrix.shape[1] if len(matrix) else 0):
        if np.linalg.matrix_rank(matrix[:, [*found, j]], 1e-9) > len(found):
            found.append(j)
    return found


def second_hypotheses(fit: Fit) -> dict[Term, Array]:
    """Type II: each term after all that do not contain it.

    For a model that lmerTest has, they are its own: the regression on X is unweighted, and a term
    is contained only in its interactions with factors. Otherwise they are those of car's `Anova`,
    which weighs the rows as the fit does and counts every interaction.
    """
    spec, result = fit.spec, {}
    if spec.has_scale and not spec.formula.noise:
        root = digest_of(fit, "a type II test").root
        variables, _ = booleans_as_factors(spec.formula.fixed, spec.variables)
        extending = {
            factor for factor, variable in variables.items() if variable.levels is not None
        }
    else:
        cov = fit.estimates.cov
        units = np.sqrt(cov.diagonal())
        values, axes = np.linalg.eigh(cov / np.outer(units, units))
        root = axes / np.sqrt(np.maximum(values, 1e-15)) / units[:, None]
        extending = set(spec.variables)
    for term in dict.fromkeys(column.term for column in spec.fixed if column.term):
        stages = np.array(
            [
                1 if c.term == term else 2 * (set(term) < set(c.term) <= {*term, *extending})
                for c in spec.fixed
            ]
        )
        order = np.argsort(stages, kind="stable")
        upper = triangular_root(root[order]).T if 2 in stages else np.eye(len(order))
        rows = (upper / upper.diagonal()[:, None])[stages[order] == 1]
        result[term] = rows[:, np.argsort(order)]
    return result


def anova_table(fit: Fit, hypotheses: Mapping[Term, Array]) -> pd.DataFrame:
    rows = {
        term_name(term): f_row(fit, contrasts, np.zeros(len(contrasts))) if len(contrasts) else {}
        for term, contrasts in hypotheses.items()
    }
    names = ["fvalue", "df_num", "df_denom", "pvalue"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=names, dtype=float)
