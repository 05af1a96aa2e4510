"""Random effects that another part of a model leaves nothing to explain."""

from math import prod

from ..core import parents
from ..design import Design, cells_of, factors_of
from .space import ModelSpace


class Absorption:
    """Such a term has no variance to estimate, so a model neither fits nor counts it."""

    def __init__(self, design: Design, space: ModelSpace) -> None:
        self._space, columns = space, set(design.absorbed() if space.noise else ())
        self._by_noise = sum(e.bit for e in space.random if columns.issuperset(e.columns))
        # For a random intercept: the fixed terms that give each of its levels a mean.
        self._by_fixed: dict[int, int] = {}
        sample, spec = design.sample(), design.spec
        intercepts = [entry for entry in space.random if not entry.term]
        for fixed in space.fixed if intercepts else ():
            if not fixed.term or fixed.term != factors_of(spec, fixed.term):
                continue
            size = prod(len(spec.variables[factor].names) for factor in fixed.term)
            for entry in intercepts:
                name = spec.random[entry.side - 1].name
                if len(spec.levels[name]) <= size:
                    cells = cells_of([sample.values[factor] for factor in fixed.term])
                    if parents(cells, sample.codes[name]) is not None:
                        self._by_fixed[entry.bit] = self._by_fixed.get(entry.bit, 0) | fixed.bit

    def by_noise(self, support: int) -> int:
        """The terms that the support's unstructured covariance already allows for."""
        return self._by_noise if support & self._space.all_noise else 0

    def by_fixed(self, support: int) -> int:
        """The random intercepts whose groups are fixed effects too, unless correlated with more."""
        if not self._by_fixed:
            return 0
        correlated = sum(bar.terms for bar in self._space.bars if bar.bit & support)
        absorbed = sum(bit for bit, fixed in self._by_fixed.items() if fixed & support)
        return absorbed & support & ~correlated

    def remaining(self, support: int) -> int:
        return support & ~self.by_noise(support) & ~self.by_fixed(support)
