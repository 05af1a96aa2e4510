"""Kenward and Roger's covariance of β, without the term in second derivatives of Ω.

For parameters k and l with Vₖ = ∂Ω/∂k, it needs Pₖ = XᵀΩ⁻¹VₖΩ⁻¹X, the expected REML information,
and the sum of Qₖₗ = XᵀΩ⁻¹VₖΩ⁻¹VₗΩ⁻¹X weighted by that information's inverse. No linear change of
the parameters alters the result, so σ² enters with V = Ω.
"""

from itertools import combinations_with_replacement

import numpy as np

from ...limits import check_memory
from ..types import Array, stack
from .blocks import Blocks
from .noise import NoisePoint
from .profile import Profile


def _cov_root(information: Array) -> Array:
    units = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    values, axes = np.linalg.eigh(information / np.outer(units, units))
    return axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9]) / units[:, None]


def _adjusted(cov: Array, losses: Array, root: Array, weighted: Array) -> tuple[Array, Array]:
    losses = np.tensordot(root.T, losses, 1)
    return cov + 2 * cov @ (
        weighted - (losses @ cov @ losses).sum(axis=0)
    ) @ cov, cov @ losses @ cov


def kenward_roger(profile: Profile) -> tuple[Array, Array]:
    """The covariance over σ², and its slopes as in `satterthwaite.sensitivity`."""
    cov, covariance, likelihood = profile.unscaled_cov(), profile.covariance, profile.likelihood
    p, size, losses = len(cov), covariance.size, profile.fixed_effect_terms(cov)[0]
    trace, _, fisher, *_ = profile.moments(True)
    if not likelihood.exact_fisher and size:
        fisher = covariance.fisher_by_differences(
            profile.theta,
            0.5 * fisher,
            trace,
            lambda theta: profile.moved(theta).moments(True).trace,
        )
    if not likelihood.known:
        fisher = np.block([[fisher, trace[:, None]], [trace, profile.df]])
    root, of_scale = np.split(_cov_root(0.5 * fisher), [size])
    # `Moments.average` is a quadratic form in Q, which gives its entries. σ² adds nothing to the
    # correction, since its Q is just what is taken off again.
    forms, basis = np.zeros((p, p)), np.eye(p + 1)
    for a, b in combinations_with_replacement(range(p if size else 0), 2):
        average = profile.point.moments(basis[a] + basis[b], covariance.pairs).average
        forms[a, b] = forms[b, a] = np.sum(root * (average @ root))
    weighted = 0.5 * forms - 0.125 * np.add.outer(forms.diagonal(), forms.diagonal())
    adjusted, slopes = _adjusted(cov, losses, root, weighted)
    if not likelihood.known:
        slopes += of_scale[0, :, None, None] * cov
    return adjusted, slopes


def kenward_roger_with_noise(noise: NoisePoint) -> tuple[Array, Array]:
    """`kenward_roger` from dense blocks, with the noise's φ among the parameters."""
    problem, profile = noise.problem, noise.inner.profile
    data, covariance, cov = problem.data, problem.covariance, profile.unscaled_cov()
    blocks = Blocks(data)

    def noise_at(phi: Array) -> list[Array]:
        return blocks.noise(problem.model.applied(data, phi))

    omegas = list(
        map(np.add, noise_at(noise.phi), blocks.effects(covariance.matrix(profile.theta)))
    )
    count = 1 + covariance.size + len(noise.phi)
    check_memory(
        8.0 * 3 * count * sum(omega.size for omega in omegas),
        "Kenward-Roger needs a dense block for each group and parameter.",
    )
    slopes = [
        [omega * (rows >= 0)[..., None] for omega, rows in zip(omegas, blocks.batches, strict=True)]
    ]
    slopes += [blocks.effects(covariance.matrix(step)) for step in np.eye(covariance.size)]
    for step in 1e-5 * np.eye(len(noise.phi)):
        pairs = zip(noise_at(noise.phi + step), noise_at(noise.phi - step), strict=True)
        slopes.append([(up - down) / 2e-5 for up, down in pairs])

    traces, losses, turned = np.zeros((count, count)), np.zeros((count, *cov.shape)), []
    for omega, x, *changes in zip(
        omegas, blocks.gather(stack(data.fixed, data.nobs)), *slopes, strict=True
    ):
        inverse = np.linalg.inv(np.linalg.cholesky(omega))
        white, x = inverse @ np.array(changes) @ inverse.swapaxes(1, 2), inverse @ x
        traces += white.reshape(count, -1) @ white.reshape(count, -1).T
        turned.append((white @ x).reshape(count, -1, len(cov)))
        losses += x.reshape(-1, len(cov)).T @ turned[-1]
    products = np.concatenate(turned, axis=1)
    traces -= 2 * (products @ cov).reshape(count, -1) @ products.reshape(count, -1).T
    root = _cov_root(0.5 * (traces + np.einsum("kij,lji->kl", losses @ cov, losses @ cov)))
    products = np.tensordot(root.T, products, 1).reshape(-1, len(cov))
    return _adjusted(cov, losses, root, products.T @ products)
