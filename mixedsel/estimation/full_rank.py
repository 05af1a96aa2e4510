"""A design reduced to its likelihood, less its redundant columns."""

from collections.abc import Container
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core import Array, stack
from ..core.likelihoods import Likelihood, build_likelihood, lengths, redundant, triangular_root
from ..design import Design, materialise
from ..limits import check_memory


@dataclass(frozen=True)
class FullRankModel:
    """`wide` says that the fixed columns alone can fit any response."""

    design: Design
    likelihood: Likelihood
    wide: bool

    @classmethod
    def of(cls, design: Design) -> Self:
        spec, nobs = design.spec, len(design.response)
        likelihood = build_likelihood(design.data)
        check_memory(
            likelihood.working_memory(),
            "All but the largest of the crossed grouping factors make one dense matrix; use fewer "
            "levels or fewer random slopes on the smaller ones.",
        )
        intercept = () in spec.formula.fixed
        fixed, wide = redundant(likelihood.columns()[:-1], intercept, nobs)
        aliased = [("", spec.fixed[j].name) for j in fixed]
        random: list[int] = []
        for part, columns in zip(spec.random, likelihood.random_columns(), strict=True):
            for number in dict.fromkeys(part.bars):
                (own,) = np.nonzero(np.array(part.bars) == number)
                intercept = () in spec.formula.bars[number].terms
                dropped = own[redundant(columns[own], intercept, nobs)[0]]
                aliased += [(part.name, part.columns[j].name) for j in dropped]
                random += (part.span.start + dropped).tolist()
        aliased += [name for name in spec.empty_terms() if name not in spec.aliased]
        if aliased:
            kept_fixed = np.delete(np.arange(len(spec.fixed)), fixed)
            kept_random = np.delete(np.arange(sum(likelihood.widths)), random)
            likelihood = likelihood.restrict(kept_fixed, kept_random)
            design = replace(design, spec=replace(spec, aliased=(*spec.aliased, *aliased)))
        return cls(design, likelihood, wide)

    def with_correlations(self, diagonal: Container[int]) -> Self:
        """The same columns, with no correlations in the bars `diagonal`."""
        spec = self.design.spec
        bars = tuple(
            replace(bar, correlated=bar.correlated and number not in diagonal)
            for number, bar in enumerate(spec.formula.bars)
        )
        spec = spec.with_formula(replace(spec.formula, bars=bars))
        return replace(self, design=replace(self.design, spec=spec))


def alias_coefficients(design: Design) -> Array:
    """For each of `Spec.half_aliased`, its coefficients on the fixed columns that were kept."""
    spec, nobs = design.spec, len(design.response)
    if not spec.half_aliased:
        return np.zeros((0, len(spec.fixed)))
    dropped = [materialise(c, spec.variables, design.values, nobs) for c in spec.half_aliased]
    root = triangular_root(stack([*design.data.fixed, *dropped], nobs))
    sizes, p = np.maximum(lengths(root), 1e-300), len(spec.fixed)
    root /= sizes[:, None]
    found = np.linalg.lstsq(root[:p].T, root[p:].T, rcond=None)[0].T
    return np.where(np.abs(found) > 1e-7, found, 0.0) * sizes[p:, None] / sizes[:p]
