"""A design reduced to its likelihood, less its redundant columns."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..core import Array, stack
from ..core.likelihoods import Likelihood, lengths, redundant, repeated, triangular_root
from ..criteria import ModelSpace, Rules, columns_of, overlapping
from ..design import Column, Design, materialise, with_implied_terms


@dataclass(frozen=True)
class FullRankModel:
    """`wide` says that the fixed columns alone can fit any response."""

    design: Design
    likelihood: Likelihood
    wide: bool

    @classmethod
    def of(
        cls,
        design: Design,
        likelihood: Likelihood | None = None,
        fixed: list[int] | None = None,
        absorb: bool = True,
    ) -> Self:
        """`fixed` are the columns of X to drop, if not all that earlier ones span.

        `absorb` drops the random effects that the noise's covariance already allows for.
        """
        spec, nobs = design.spec, design.nobs
        likelihood = likelihood or design.likelihood()
        likelihood.working_memory()  # It refuses a model that is too large.
        intercept = () in spec.formula.fixed
        wide = False
        if fixed is None:
            fixed, wide = redundant(likelihood.columns()[:-1], intercept, nobs)
        aliased = [("", spec.fixed[j].name) for j in fixed]
        random: list[int] = []
        absorbed = design.absorbed() if absorb else []
        for part, columns in zip(spec.random, likelihood.random_columns(), strict=True):
            for number in dict.fromkeys(part.bars):
                (places,) = np.nonzero(np.array(part.bars) == number)
                intercept = () in spec.formula.bars[number].terms
                dropped = places[redundant(columns[places], intercept, nobs)[0]]
                if absorbed:
                    dropped = np.union1d(
                        dropped, places[np.isin(places + part.span.start, absorbed)]
                    )
                aliased += [(part.name, part.columns[j].name) for j in dropped]
                random += (part.span.start + dropped).tolist()
        aliased += [name for name in spec.empty_terms() if name not in spec.aliased]
        if aliased:
            kept_fixed = np.delete(np.arange(len(spec.fixed)), fixed)
            kept_random = np.delete(np.arange(sum(likelihood.widths)), random)
            likelihood = likelihood.restrict(kept_fixed, kept_random)
            design = replace(design, spec=replace(spec, aliased=(*spec.aliased, *aliased)))
        return cls(design, likelihood, wide)

    @classmethod
    def for_selection(
        cls, design: Design, rules: Rules, plain: Callable[[], Self] | None = None
    ) -> Self:
        """A column goes only if it repeats another, or no allowed model can estimate it.

        The terms that the formula implies are written out. `plain` gives `of(design)`, if that
        may be at hand.
        """
        written, design = design, with_implied_terms(design)
        if plain is None or design is not written or design.absorbed():
            model = cls.of(design, absorb=False)
        else:
            model = plain()
        spec = design.spec
        if model.wide or len(model.design.spec.fixed) == len(spec.fixed):
            return model
        likelihood = design.likelihood()
        space, columns = ModelSpace(spec, replace(rules, keep_re=())), likelihood.columns()[:-1]
        root, intercept = triangular_root(columns), () in spec.formula.fixed
        lone = [entry.columns[0] for entry in space.fixed if len(entry.columns) == 1]
        dropped = {lone[j] for j in repeated(root[lone], intercept)}
        suspects = set(overlapping(root, likelihood.nobs).tolist())
        for entry in (entry for entry in space.fixed if suspects.intersection(entry.columns)):
            held = (space.close(entry.bit) | space.kept) & ~entry.bit
            spanning = np.append(columns_of(space.fixed, space.members(held)[0]), entry.columns)
            spanning = np.sort(spanning) if entry.bit & space.kept else spanning
            found = redundant(root[spanning], intercept and spanning[0] == 0, likelihood.nobs)[0]
            dropped |= set(spanning[found].tolist()) & set(entry.columns)
        result = cls.of(design, likelihood, sorted(dropped), absorb=False)
        spec = replace(result.design.spec, overlapping=True)
        return replace(result, design=replace(result.design, spec=spec))

    def collinear(self) -> list[str]:
        """The plain columns that other plain columns span, which is seldom meant."""
        spec, likelihood = self.design.spec, self.likelihood
        widths = Counter(column.term for column in spec.fixed)
        lone = [j for j, column in enumerate(spec.fixed) if widths[column.term] == 1]
        if not (spec.overlapping and lone):
            return []
        found = redundant(likelihood.columns()[lone], () in spec.formula.fixed, likelihood.nobs)[0]
        return [spec.fixed[lone[j]].name for j in found]


def alias_coefficients(design: Design, columns: Sequence[Column]) -> Array:
    """For each of these dropped columns, its coefficients on the fixed columns that were kept."""
    spec, nobs = design.spec, design.nobs
    if not columns:
        return np.zeros((0, len(spec.fixed)))
    dropped = [materialise(c, spec.variables, design.values, nobs) for c in columns]
    root = triangular_root(stack([*design.data.fixed, *dropped], nobs))
    sizes, p = np.maximum(lengths(root), 1e-300), len(spec.fixed)
    root /= sizes[:, None]
    found = np.linalg.lstsq(root[:p].T, root[p:].T, rcond=None)[0].T
    return np.where(np.abs(found) > 1e-7, found, 0.0) * sizes[p:, None] / sizes[:p]
