"""A model's terms in R, so that R builds the very columns that the model has."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import pandas as pd

from ..design import Column, Spec, Variable, lay_out
from ..design.formulas import Factor, Term
from ..errors import ModelError
from .r_expressions import Translation, call, constant, symbol, vector

# From a CSV file, R reads dates and Python's True and False as text.
_CONVERSIONS = {
    "date": 'as.numeric(as.POSIXct({}, tz = "UTC")) / 86400',
    "boolean": "as.logical({})",
}


def _kinds(variable: Variable) -> list[tuple[str, str]]:
    """The kind of each column that a variable reads, where that matters."""
    if variable.levels is not None and not variable.types:
        boolean = variable.levels.inferred_type == "boolean"
        return [(name, "boolean") for name in variable.expression.columns if boolean]
    return [
        (name, column.kind if column.zone in (None, "UTC") else "zoned date")
        for name, column in (variable.types or {}).items()
    ]


def sum_of(terms: Sequence[str]) -> str:
    """The terms after "1" or "0", without a "1" that goes without saying."""
    return " + ".join(terms[1:] if terms[0] == "1" and len(terms) > 1 else terms)


def _ordered_as_in_r(levels: pd.Index) -> bool:
    """Whether R makes a factor with these levels unasked, whatever its locale."""
    labels = list(levels)
    if levels.inferred_type != "string" or not all(text[:1].isalpha() for text in labels):
        return False
    keys = ["".join(filter(str.isalnum, text.lower())) for text in labels]
    return labels == sorted(labels) and keys == sorted(set(keys))


class TermWriter:
    """It notes the `columns` that the terms read, and the `steps` that prepare the table."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.columns: dict[str, None] = {}
        self.steps: dict[str, str] = {}

    def read(self, name: str) -> str:
        self.columns[name] = None
        return symbol(name)

    def new_column(self, name: str, source: str) -> str:
        """The name of a column that R computes before the fit."""
        while (
            name in (*self.columns, *self.spec.columns()) or self.steps.get(name, source) != source
        ):
            name += "_"
        self.steps[name] = source
        return name

    def expression(self, factor: Factor) -> str:
        """The factor's numbers or labels."""
        variable = self.spec.variables.get(factor)  # The response has none.
        for name, kind in _kinds(variable) if variable else ():
            if kind in ("duration", "zoned date"):
                raise ModelError(f"R would misread the {kind}s in {name!r}; make them numbers.")
            if kind in _CONVERSIONS:
                self.steps.setdefault(name, _CONVERSIONS[kind].format(symbol(name)))
        if not factor.computed:
            return self.read(factor.text)
        known, context = variable.expression.columns if variable else (), self.spec.context
        names = variable.expression.borrowed if variable else context
        found = Translation(factor.text, known, {name: context.get(name) for name in names})
        self.columns |= dict.fromkeys(found.columns)
        return found.source

    def labels(self, factor: Factor) -> str:
        """A factor of R with the levels in the model's order."""
        source, levels = self.expression(factor), self.spec.variables[factor].levels
        assert levels is not None
        if _ordered_as_in_r(levels):
            return call("factor", source) if factor.computed else source
        numbers = levels.inferred_type in ("integer", "floating", "boolean")
        order = None if numbers and levels.is_monotonic_increasing else vector(levels)
        labels = call("as.logical", source) if levels.inferred_type == "boolean" else source
        written = call("factor", labels, order, ordered=order and "FALSE")
        if factor.computed:
            return written
        self.steps[factor.text] = written
        return source

    def _coded(self, factor: Factor) -> str:
        """The factor as a part of a term."""
        variable = self.spec.variables[factor]
        if variable.levels is None:
            source = self.expression(factor)
            return call("as.numeric", source) if variable.boolean else source
        return _with_contrasts(self.labels(factor), variable)

    def column(self, column: Column) -> str:
        """One column as numbers."""
        parts = []
        for factor, reduced, position in column.parts:
            variable = self.spec.variables[factor]
            size, contrasts = len(variable.names), variable.contrasts
            weights = (contrasts if reduced and contrasts is not None else np.eye(size))[position]
            place = int(weights.argmax())
            if variable.levels is None:
                parts.append(self._coded(factor) + f"[, {place + 1}]" * (size > 1))
            elif np.array_equal(weights, np.arange(size) == place):
                level = constant(variable.levels[place])
                parts.append(f"as.numeric({self.expression(factor)} == {level})")
            else:
                parts.append(f"{vector(weights)}[as.factor({self.labels(factor)})]")
        return parts[0] if len(parts) == 1 else f"I({' * '.join(parts)})"

    def terms(self, terms: Sequence[Term], columns: Sequence[Column]) -> list[str]:
        """The terms with these columns, after "1" or "0".

        A term that R would code in another way is written column by column.
        """
        intercept, whole = any(not column.term for column in columns), list[Term]()
        written, every = ["1" if intercept else "0"], lay_out(terms, self.spec.variables)
        for term, run in groupby((c for c in columns if c.term), lambda column: column.term):
            own, coding = list(run), dict(self._coding_in_r(term, whole, intercept))
            complete = len(own) == sum(column.term == term for column in every)
            if complete and all({f: r for f, r, _ in c.parts} == coding for c in own):
                whole.append(term)
                written.append(":".join(map(self._coded, term)))
            else:
                written += map(self.column, own)
        return written

    def _coding_in_r(
        self, term: Term, earlier: Sequence[Term], intercept: bool
    ) -> Iterator[tuple[Factor, bool]]:
        """Whether R takes each factor by its contrasts, and not by an indicator for each level.

        It does if the rest of the term lies within an earlier term. Without an intercept, the
        first factor of the formula has indicators.
        """

        def has_levels(factor: Factor) -> bool:
            return self.spec.variables[factor].levels is not None

        spanned = intercept or any(has_levels(factor) for other in earlier for factor in other)
        for factor in term:
            rest = set(term) - {factor}
            margin = not rest or any(rest <= set(other) for other in earlier)
            yield factor, has_levels(factor) and margin and spanned
            spanned = spanned or has_levels(factor)

    def blocks(self) -> Iterator[tuple[tuple[str, ...], list[str]]]:
        """Each set of random effects with a free covariance: its grouping columns and its terms."""
        for part in self.spec.random:
            for number in dict.fromkeys(part.bars):
                bar = self.spec.formula.bars[number]
                own = [c for c, n in zip(part.columns, part.bars, strict=True) if n == number]
                if bar.correlated:
                    yield part.keys, self.terms(bar.terms, own)
                else:
                    yield from (
                        (part.keys, ["0", self.column(c)] if c.term else ["1"]) for c in own
                    )

    def bars(self) -> list[str]:
        """The random effects as lme4 writes them."""
        return [
            f"({' + '.join(terms)} | {':'.join(map(self.read, keys))})"
            for keys, terms in self.blocks()
        ]

    def group(self, keys: Sequence[str]) -> str:
        """A grouping factor as one column."""
        if len(keys) == 1:
            return self.read(keys[0])
        return self.new_column("group", call("paste", *map(self.read, keys), sep='"\\t"'))


def _with_contrasts(labels: str, variable: Variable) -> str:
    contrasts, levels = variable.contrasts, variable.levels
    assert contrasts is not None and levels is not None
    identity = np.eye(len(levels))
    if np.array_equal(contrasts, identity[1:]):
        return labels
    factor = labels if labels.startswith("factor(") else f"factor({labels})"
    reference = int(np.abs(contrasts).sum(axis=0).argmin())
    if np.array_equal(contrasts, np.delete(identity, reference, axis=0)):
        return call("C", factor, "contr.treatment", base=str(reference + 1))
    if np.array_equal(contrasts, identity[:-1] - identity[-1]):
        return call("C", factor, "contr.sum")
    return call("C", factor, call("cbind", *map(vector, contrasts)), str(len(contrasts)))
