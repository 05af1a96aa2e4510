"""Random effects that another part of a model leaves nothing to explain."""

from itertools import product
from math import prod

from ..core import parents
from ..design import Design, cells_of, factors_of
from ..design.formulas import Term
from .space import ModelSpace


class Absorption:
    """Such a term has no variance to estimate, so a model neither fits nor counts it."""

    def __init__(self, design: Design, space: ModelSpace) -> None:
        self._space, columns = space, set(design.absorbed() if space.extras else ())
        self._by_noise = sum(e.bit for e in space.random if columns.issuperset(e.columns))
        # For a random intercept: the fixed terms that give each of its levels a mean.
        self._by_fixed: dict[int, int] = {}
        for entry, fixed in product([e for e in space.random if not e.term], space.fixed):
            if _tells_group(design, fixed.term, design.spec.random[entry.side - 1].keys):
                self._by_fixed[entry.bit] = self._by_fixed.get(entry.bit, 0) | fixed.bit

    def by_noise(self, support: int) -> int:
        """The terms that the support's unstructured covariance already allows for."""
        return self._by_noise if support & self._space.all_extras else 0

    def by_fixed(self, support: int) -> int:
        """The random intercepts whose groups are fixed effects too, unless correlated with more."""
        if not self._by_fixed:
            return 0
        correlated = sum(bar.terms for bar in self._space.bars if bar.bit & support)
        absorbed = sum(bit for bit, fixed in self._by_fixed.items() if fixed & support)
        return absorbed & support & ~correlated

    def remaining(self, support: int) -> int:
        return support & ~self.by_noise(support) & ~self.by_fixed(support)


def _tells_group(design: Design, term: Term, keys: tuple[str, ...]) -> bool:
    """Whether the term is made of factors whose levels settle a row's group."""
    spec, name = design.spec, ":".join(keys)
    if not term or term != factors_of(spec, term):
        return False
    if {spec.variables[factor].expression.labelled_column() for factor in term} >= set(keys):
        return True
    size = prod(len(spec.variables[factor].names) for factor in term)
    if size < len(spec.levels[name]) or not design.in_memory:
        return False
    cells = cells_of([design.values[factor] for factor in term])
    return parents(cells, design.codes[name]) is not None
