"""What the solvers and the search know of a likelihood.

The rows are whitened by the noise, so that y has covariance σ²Ω with Ω = I + ZΓZᵀ; σ² is 1 when
the noise is known. Γ is q × q over the random columns of all grouping factors, side by side.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..compiled import append_noise, mend_noise_entry
from ..types import Array


class Moments(NamedTuple):
    """The sums that make up the derivatives in θ, with Vₖ = ∂Ω/∂θₖ and r = y − Xβ."""

    trace: Array  # tr(Ω⁻¹Vₖ)
    quadratic: Array  # rᵀΩ⁻¹VₖΩ⁻¹r
    fisher: Array  # tr(Ω⁻¹VₖΩ⁻¹Vₗ)
    average: Array  # rᵀΩ⁻¹VₖΩ⁻¹VₗΩ⁻¹r
    cross: Array  # rᵀΩ⁻¹VₖΩ⁻¹X
    # What `average` has from pairs of different levels. Over σ², it is an unbiased estimate of what
    # `fisher` leaves out; see `Likelihood.exact_fisher`.
    between: Array | None = None


def paired_traces(left: Array, right: Array, a: Array, b: Array) -> Array:
    """Σ over levels of tr(Eₖ left Eₗ right), where Eₖ = ∂Γ/∂θₖ for the entry (aₖ, bₖ)."""
    if (a == b).all():
        return np.einsum("abm,abm->ab", left, right)[a[:, None], a]
    q = len(left)
    sums = (left.reshape(q * q, -1) @ right.reshape(q * q, -1).T).reshape(q, q, q, q)
    halves = np.where(a == b, 0.5, 1.0)
    c, d, a, b = a, b, a[:, None], b[:, None]
    terms = sums[b, c, a, d] + sums[b, d, a, c] + sums[a, c, b, d] + sums[a, d, b, c]
    return np.outer(halves, halves) * terms


class Point(Protocol):
    """A likelihood factored at one Γ."""

    log_det: float

    def gram(self) -> Array:
        """[X y]ᵀΩ⁻¹[X y]."""

    def gram_rows(self, columns: Array) -> tuple[Array, Array]:
        """Some rows of `gram` and its diagonal, for an X too wide to form the whole."""

    def weighted_rss(self, contrast: Array) -> float:
        """rᵀΩ⁻¹r, where `contrast` is (−β, 1)."""

    def moments(self, contrast: Array, pairs: Array) -> Moments:
        """The moments for the entries of Γ that `pairs` lists."""

    def level_products(self) -> list[Array]:
        """For each grouping factor, ZₗᵀΩ⁻¹[Zₗ X y] with its levels l along the last axis."""

    def related_effects(self) -> dict[int, tuple[Array, Array]]:
        """The parts of `ConditionalEffects` for each factor with a `Relation`.

        Elsewhere such a factor's components stand in for its levels.
        """

    def sum_over_levels(self, function: Callable[[int, Array], Sequence[Array]]) -> Sequence[Array]:
        """Add up `function(factor, products)` over batches of `level_products`, in any order."""


class Likelihood(Protocol):
    """The data of a linear mixed model, in the form that is cheapest to evaluate."""

    nobs: int
    n_fixed: int
    known: bool
    log_det_noise: float
    widths: Sequence[int]  # The number of random columns of each grouping factor,
    n_levels: Sequence[int]  # and its number of levels.
    # False if `Moments.fisher` leaves out the terms between levels. They would need all of
    # ZᵀΩ⁻¹Z, which with several factors is dense.
    exact_fisher: bool
    prior: Array | None  # See `Data.prior`. Only a whole model's `Profile` reads it.

    def at(self, gamma: Array) -> Point: ...

    def alone(self, factor: int) -> "Likelihood":
        """The model with only this factor's random effects, up to a constant."""

    def columns(self) -> Array:
        """A matrix whose rows have the inner products of the columns of [X y]."""

    def random_columns(self) -> list[Array]:
        """For each grouping factor, a matrix whose rows have the inner products of its Z."""

    def restrict(self, fixed: Array, random: Array) -> "Likelihood":
        """The sub-model with these columns of X and Z, in ascending order."""

    def transform(self, fixed: Any, random: Array) -> "Likelihood":
        """The model with [X y] @ `fixed` (dense or sparse) and Z @ `random`.

        Each new column of Z is made from one grouping factor's, and they stay in that order.
        """

    def within(self) -> tuple[int, Array]:
        """n − rank Z, and `columns` with the span of Z projected out."""

    def small_form(self) -> tuple[Array, Array, int] | None:
        """The arrays that `refit` can run a compiled loop on, if the problem is that small."""

    def working_memory(self) -> float:
        """The bytes that one evaluation needs beyond copies of the likelihood itself."""

    def convexity_bound(self) -> float:
        """An η̄ such that the Hessian in (β, γ) plus η̄I is semi-definite when σ² = 1."""


def with_noise(
    moments: Moments, theta: Array, df: float, rss: float, exact: bool
) -> tuple[Array, Array, Array, Array]:
    """`trace`, `quadratic`, `fisher` and `average`, with an estimated σ² as one more parameter."""
    trace, fisher = append_noise(theta, df, moments.trace, moments.fisher)
    quadratic, average = append_noise(theta, rss, moments.quadratic, moments.average)
    if not exact:
        mend_noise_entry(fisher)
    return trace, quadratic, fisher, average
