"""The random effects given the data. Everything that needs them gets them here."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..types import Array, Data, stack
from .protocol import Point


class ConditionalEffects(NamedTuple):
    """One grouping factor's effects, level by level, given the data and Γ."""

    # ΓZᵀΩ⁻¹[X y] as effects × columns × levels: the mean if each column were the residual.
    fits: Array
    cov: Array  # Relative to σ², as levels × effects × effects.

    def means(self, contrast: Array) -> Array:
        """The conditional means as levels × effects, where `contrast` is (−β, 1)."""
        return (contrast @ self.fits).T


def conditional_effects(point: Point, gamma: Array) -> list[ConditionalEffects]:
    """Each grouping factor's effects given the data; `point` is the likelihood at this Γ."""
    result, start = [], 0
    for products in point.level_products():
        q = len(products)
        block, start = gamma[start : start + q, start : start + q], start + q
        shrunk = np.tensordot(block, products, 1)
        cov = (np.eye(q) - shrunk[:, :q].transpose(2, 0, 1)) @ block
        result.append(ConditionalEffects(shrunk[:, q:], cov))
    for factor, parts in point.related_effects().items():
        result[factor] = ConditionalEffects(*parts)
    return result


def less_random_fit(data: Data, effects: Sequence[ConditionalEffects], mixing: Array) -> Array:
    """Combinations of the columns of [X y], one in each row of `mixing`, less their fit by Z."""
    rest = mixing @ stack([*data.fixed, data.response], data.nobs)
    for grouping, conditional in zip(data.groupings, effects, strict=True):
        for column, fits in zip(grouping.columns, conditional.fits, strict=True):
            rest -= column * (mixing @ fits).take(grouping.codes, axis=1)
    return rest
