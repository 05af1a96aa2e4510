"""Resampling whole groups."""

import numpy as np

from ..core import Array, parents
from ..design import Design
from ..errors import ModelError, OptionError, check_choice, listing


def resampled_factor(design: Design, name: str | None) -> str:
    """The grouping factor whose levels are held out: the named one, or else the outermost."""
    codes = design.codes
    if name is not None:
        check_choice("resample_by", name, codes)
        return name
    for outer in sorted(codes, key=lambda factor: len(design.spec.levels[factor])):
        if all(parents(inner, codes[outer]) is not None for inner in codes.values()):
            return outer
    raise OptionError(
        f"The grouping factors {listing(codes)} are crossed; say whose levels to hold out, as "
        f"resample_by={next(iter(codes))!r}."
    )


def partition(design: Design, factor: str, parts: int, rng: np.random.Generator) -> Array:
    """For each level of the factor, which of the near-equal parts it falls in."""
    levels = len(design.spec.levels[factor])
    if levels < 4:
        raise ModelError(
            f"Holding groups out needs at least 4 of them, and {factor!r} has {levels}."
        )
    return rng.permutation(levels) % min(parts, levels)


def rows_of(design: Design, factor: str, chosen: Array) -> Array:
    return np.flatnonzero(chosen[design.codes[factor]])
