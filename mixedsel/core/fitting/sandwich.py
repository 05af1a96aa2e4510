"""The cluster-robust covariance CR2 of Bell and McCaffrey, as clubSandwich gives it."""

import numpy as np

from ..types import Array, Data, stack
from .blocks import Blocks
from .profile import Profile


def _inverse_roots(matrices: Array) -> Array:
    """The symmetric roots of the pseudo-inverses of semi-definite matrices."""
    values, axes = np.linalg.eigh(matrices)
    firm = values > 1e-14 * np.maximum(values[:, -1:], 1.0)
    return (axes * (firm / np.sqrt(np.where(firm, values, 1.0)))[:, None]) @ axes.swapaxes(1, 2)


def robust_covariance(data: Data, profile: Profile) -> tuple[Array, Array, Array]:
    """The covariance of β, and two stacks of matrices for its degrees of freedom.

    Under the fitted model, the clusters' scores for the contrasts c and d have the covariances
    cᵀGᵢd − (Kᵢc)ᵀ(Kᵢd), and −(Kᵢc)ᵀ(Kⱼd) between clusters. The stacks are G and K.
    """
    bread, rest = profile.unscaled_cov(), stack([*data.fixed, data.response], data.nobs)
    rest[-1] = profile.contrast @ rest
    unit = float(np.mean(data.noise.diagonal(data.nobs)))
    half, parts = np.linalg.cholesky(bread), []
    for omega, gathered in Blocks(data).covariances(profile.covariance.matrix(profile.theta), rest):
        x, residuals = gathered[..., :-1], gathered[..., -1:]
        # A is the symmetric matrix for which A (Ω − X bread Xᵀ) A = Ω.
        root = np.linalg.cholesky(omega / unit)
        left = (omega - x @ bread @ x.swapaxes(1, 2)) / unit
        middle = _inverse_roots(root.swapaxes(1, 2) @ left @ root)
        weights = root @ middle @ np.linalg.solve(root, x @ bread) / unit
        across = weights.swapaxes(1, 2)
        parts.append(
            (across @ residuals, across @ omega @ weights, (x @ half).swapaxes(1, 2) @ weights)
        )
    scores, within, shared = (np.concatenate(batches) for batches in zip(*parts, strict=True))
    return scores[..., 0].T @ scores[..., 0], within, shared
