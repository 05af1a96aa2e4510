"""The random terms of a `|` bar as independent effects, in a form that no spelling changes.

`(x + f || g)` depends on the origin of x and on the reference level of f. Here x is measured from
a centre, `(1 + centred(x, 40.1) || g)`, and the levels of f share one variance, `(1 | g:f)`.
"""

import re
from collections import defaultdict
from collections.abc import Container, Mapping
from dataclasses import replace
from enum import Enum
from functools import reduce
from itertools import product
from math import floor, log10
from typing import Any

import numpy as np

from ..core import Array
from ..errors import FormulaError
from .design import Design, cells_of
from .formulas import Bar, Factor, Formula, Term, power_of, split
from .spec import Spec

Centres = Mapping[Factor, float]


class Rounding(Enum):
    """How a slope's mean is written, from the easiest to read to the most exact.

    The value says within how many standard deviations it is written as 0, and with how many digits
    beyond the first of the standard deviation otherwise.
    """

    PLAIN = 0.1, 2
    SHORT = 1e-3, 3
    NONE = 1e-9, 8


def centres_of(design: Design, rounding: Rounding) -> dict[Factor, float]:
    """The means of the slopes' numbers."""
    centres, (nearest, digits) = {}, rounding.value
    for factor in {factor for bar in design.spec.formula.bars for t in bar.terms for factor in t}:
        variable = design.spec.variables[factor]
        if variable.levels is None and len(variable.names) == 1:
            mean, spread = design.spread_of(factor)
            if abs(mean) > nearest * spread > 0:
                centres[factor] = round(mean, digits - floor(log10(spread)))
    return centres


def factors_of(spec: Spec, term: Term) -> Term:
    return tuple(factor for factor in term if spec.variables[factor].levels is not None)


def keys_for(spec: Spec, bar: Bar, term: Term) -> tuple[str, ...] | None:
    """The columns that group the term's independent effects; None if a factor is computed."""
    columns = [spec.variables[f].expression.labelled_column() for f in factors_of(spec, term)]
    return None if None in columns else (*bar.keys, *map(str, columns))


def restating(spec: Spec, group: str, name: str) -> list[tuple[str, Term]]:
    """The grouping factors and terms of a formula that state this one in its independent form.

    It is the way back from `IndependentForms.bars`, for a user who names a term as it was offered.
    """
    try:
        pieces = [piece.strip("`") for piece in split(name, ":")[::2]]
    except FormulaError:
        pieces = [name]
    found = []
    for bar in spec.formula.bars:
        counts = (n for n in range(1, len(bar.keys) + 1) if ":".join(bar.keys[:n]) == group)
        if (count := next(counts, None)) is None:
            continue
        inner = set(bar.keys[count:])
        factors = {piece for piece in pieces if _labelled(piece) in inner}
        numbers = {_power(piece) for piece in pieces if piece not in factors}
        if len(factors) == len(inner):
            found += [(bar.group, t) for t in bar.terms if {_power(f.text) for f in t} == numbers]
    return found


def _labelled(text: str) -> str:
    """The column that a factor's name, such as C(f, contr.sum), takes its labels from."""
    call = re.match(r"(?:C|factor|as\.factor)\(\s*([\w.]+|`[^`]+`)\s*[,)]", text)
    return call[1].strip("`") if call else text


def _power(text: str) -> tuple[str, int]:
    """The base and the degree of a number's name, whatever centre it is measured from."""
    try:
        base, degree = power_of(Factor(text, "(" in text))
    except FormulaError:
        return text, 1
    centred = re.fullmatch(r"centred\((.*), [-+.\de]+\)", base.text)
    return (centred[1].strip("`") if centred else base.text), degree


class IndependentForms:
    """Restates the terms of one design about the given centres."""

    def __init__(self, design: Design, centres: Centres) -> None:
        design = design.sample()
        self._design, self._centres = design, centres
        self._variables, self._values = dict(design.spec.variables), dict(design.values)

    def _centred(self, factor: Factor) -> Factor:
        base, degree = power_of(factor)
        if base not in self._centres:
            return factor
        text = f"centred({base.text if base.computed else base.source}, {self._centres[base]!r})"
        new = Factor(text if degree == 1 else f"I({text} ** {degree})", True)
        if new not in self._variables:
            old = self._variables[base]
            expression = replace(old.expression, factor=new)
            self._variables[new] = replace(
                old, expression=expression, names=(new.name,), boolean=False
            )
            self._values[new] = (self._values[base] - self._centres[base]) ** degree
        return new

    def numbers(self, term: Term, centred: bool) -> Term:
        """The term without its factors."""
        numbers = (factor for factor in term if self._variables[factor].levels is None)
        return tuple(map(self._centred, numbers) if centred else numbers)

    def columns(self, term: Term, centred: bool) -> list[list[Array]]:
        """The term's independent columns, in runs that each share a variance."""
        nobs, runs = len(self._design.response), []
        codes = [self._values[factor] for factor in factors_of(self._design.spec, term)]
        cells = cells_of(codes) if codes else np.zeros(1)
        for parts in product(*(self._values[factor] for factor in self.numbers(term, centred))):
            column = reduce(np.multiply, parts, np.ones(nobs))
            runs.append([column * (cells == cell) for cell in range(int(cells.max()) + 1)])
        return runs

    def bars(self, bar: Bar, centred: Container[Term]) -> list[Bar]:
        """The bars that state this one's terms as independent."""
        terms: dict[Any, list[Term]] = defaultdict(list)
        for term in bar.terms:
            terms[keys_for(self._design.spec, bar, term)].append(
                self.numbers(term, term in centred)
            )
        return [Bar(keys, tuple(listed), False) for keys, listed in terms.items()] or [bar]

    def design(self, formula: Formula, design: Design) -> Design:
        """A formula of such bars on the rows of `design`, which has the same variables."""
        whole, design = design, design.sample()
        forms = self if design is self._design else IndependentForms(design, self._centres)
        for factor in design.spec.formula.factors():
            forms._centred(factor)
        spec, codes, levels = design.spec, dict(design.codes), dict(design.spec.levels)
        for outer in spec.formula.bars:
            for term in outer.terms:
                name = ":".join(keys_for(spec, outer, term) or outer.keys)
                if name not in levels and any(bar.group == name for bar in formula.bars):
                    codes[name], levels[name] = codes[outer.group], levels[outer.group]
                    for factor in factors_of(spec, term):
                        inner = design.values[factor], spec.variables[factor].levels
                        codes[name], levels[name] = levels[name].crossed(codes[name], *inner)
        variables = {factor: forms._variables[factor] for factor in formula.factors()}
        levels = {bar.group: levels[bar.group] for bar in formula.bars}
        spec = spec.submodel(formula, variables, levels)
        return whole.with_sample(replace(design, values=forms._values, codes=codes).with_spec(spec))
