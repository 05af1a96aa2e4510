"""What Laplace's approximation gives on some of the rows, for one grouping factor or several."""

from typing import NamedTuple, Protocol

import numpy as np

from ..families import Outcome
from ..types import Array

MAX_STEPS = 400  # Of a search for the modes.
_LEAST_CURVATURE = 0.2  # As a share of the prior's. With a concave density it is at least 1.


class RowTerms(NamedTuple):
    """Each row's terms at the modes. `bias` is the slope of ½ log|H| in its η."""

    eta: Array
    scores: Array
    weights: Array
    bias: Array


class Share(NamedTuple):
    """A piece's share of the negative log-likelihood, and of its gradients."""

    value: float
    by_beta: Array
    by_root: Array
    by_parameters: Array
    modes: Array  # The spherical effects.
    rows: tuple[Array, ...]  # η, the scores, weights, their derivatives, and the leverages.

    def row_terms(self) -> RowTerms:
        eta, scores, weights, weight_derivatives, leverages = self.rows
        return RowTerms(eta, scores, weights, 0.5 * weight_derivatives * leverages)


class Piece(Protocol):
    """Some `rows` that share no random effect with the others, and their columns of X and Z."""

    rows: Array
    x: Array
    z: Array

    def evaluate(
        self, beta: Array, root: Array, parameters: Array, start: Share | None, tolerance: float
    ) -> Share | None:
        """The piece's share at Γ = `root` `root`ᵀ, or None if it is not finite."""


def barrier(inverses: Array) -> tuple[float, Array] | None:
    """What keeps a fit away from a mode that is about to vanish, and its slopes in the blocks of H.

    Where the density is not concave, an eigenvalue λ of a level's block can fall to 0. Laplace's
    formula then rises without bound, though the integral does not. So below `_LEAST_CURVATURE`,
    c, log λ is raised by (c/λ − 1)². It returns None if no eigenvalue is so low.
    """
    (levels,) = np.nonzero(np.einsum("laa->l", inverses) * _LEAST_CURVATURE > 1)
    if not len(levels):
        return None
    variances, axes = np.linalg.eigh(inverses[levels])
    excess, slopes = np.maximum(_LEAST_CURVATURE * variances - 1, 0.0), np.zeros(inverses.shape)
    by_eigenvalue = -2 * _LEAST_CURVATURE * excess * variances**2
    slopes[levels] = (axes * by_eigenvalue[:, None]) @ axes.swapaxes(1, 2)
    return float(np.sum(excess**2)), slopes


def parameter_slopes(
    outcome: Outcome, parameters: Array, rows: tuple[Array, Array, Array], direct: Array | None
) -> Array:
    """The gradient in the family's parameters. `rows` has η, its drifts, and the leverages.

    `direct` is the slope of −Σℓ, if quadrature has given that.
    """
    if not len(parameters):
        return parameters
    eta, drifts, leverages = rows
    slopes = outcome.parameter_slopes(eta, parameters)
    direct = -slopes.value.sum(axis=1) if direct is None else direct
    return direct + slopes.score @ drifts + 0.5 * (slopes.weight @ leverages)
