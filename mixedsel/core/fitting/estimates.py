"""What a fit in `Coordinates.orthonormal` says, in the data's units."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..likelihoods import Likelihood
from ..types import Array
from .coordinates import Coordinates
from .covariance import Chart, Covariance
from .noise import NoiseCurvature
from .profile import Profile


@dataclass(frozen=True)
class OrthonormalModel:
    """A model's likelihood in orthonormal coordinates, with the shape of its Γ."""

    likelihood: Likelihood
    covariance: Covariance
    coordinates: Coordinates

    @classmethod
    def of(cls, likelihood: Likelihood, covariance: Covariance) -> Self:
        coordinates = Coordinates.orthonormal(likelihood, covariance)
        return cls(coordinates.apply(likelihood), covariance, coordinates)

    def log_likelihood(self, profile: Profile) -> float:
        log_det = np.log(np.abs(self.coordinates.fixed.diagonal())).sum()
        return float(-profile.value + profile.reml * log_det)

    def beta(self, profile: Profile) -> Array:
        return self.coordinates.beta(profile.beta)

    def beta_cov(self, profile: Profile) -> Array:
        return self.unstandardise(profile.scale * profile.unscaled_cov())

    def noise_sensitivity(self, curvature: NoiseCurvature) -> Array:
        """What estimating φ adds to `sensitivity`."""
        return self.unstandardise(np.tensordot(curvature.cov_root().T, curvature.slopes, 1))

    def unstandardise(self, cov: Array) -> Array:
        return self.coordinates.fixed[:-1, :-1] @ cov @ self.coordinates.fixed[:-1, :-1].T

    def gamma(self, profile: Profile) -> Array:
        """Γ itself, not its ratio to σ²."""
        gamma = self.coordinates.gamma(self.covariance.matrix(profile.theta))
        return 0.5 * profile.scale * (gamma + gamma.T)

    def sensitivity(self, profile: Profile) -> Array:
        """Matrices Sⱼ such that, for V = `beta_cov`, the estimate of lᵀVl has variance Σ (lᵀSⱼl)².

        This is the delta method with the observed information, on the face of the cone where the
        estimate lies: a variance of zero is taken as known, as lmerTest takes it.
        """
        cov = profile.unscaled_cov()
        slopes = cov @ profile.fixed_effect_terms(cov)[0] @ cov
        if not self.likelihood.known:
            slopes = np.concatenate([slopes, [cov - np.tensordot(profile.theta, slopes, 1)]])
        if not self.covariance.size:
            return self.unstandardise(profile.scale * slopes * np.sqrt(2.0 / profile.df))
        chart = Chart(self.covariance, profile.theta, profile.exact_derivatives())
        hessian = chart.hessian[np.ix_(chart.free, chart.free)]
        units = np.sqrt(
            np.maximum(np.abs(hessian.diagonal()), 1e-3 / (1 + profile.theta.max()) ** 2)
        )
        values, vectors = np.linalg.eigh(hessian / np.outer(units, units))
        identified = values > 1e-9
        directions = vectors[:, identified] / np.sqrt(values[identified]) / units[:, None]
        directions = chart.jacobian[:, chart.free] @ directions
        return self.unstandardise(profile.scale * np.tensordot(directions.T, slopes, 1))

    def effects(self, profile: Profile) -> list[tuple[Array, Array, Array]]:
        """For each factor and level: the effects' conditional mean, covariance, and −∂mean/∂β."""
        gamma, result, start = self.covariance.matrix(profile.theta), [], 0
        to_data = np.linalg.inv(self.coordinates.fixed[:-1, :-1])
        for products in profile.point.level_products():
            q = len(products)
            span, start = slice(start, start + q), start + q
            outer = self.coordinates.random[span, span]
            shrunk = np.tensordot(outer @ gamma[span, span], products, 1).transpose(2, 0, 1)
            cov = profile.scale * (outer - shrunk[:, :, :q]) @ (gamma[span, span] @ outer.T)
            mean = shrunk[:, :, q:] @ profile.contrast
            result.append((mean, 0.5 * (cov + cov.swapaxes(1, 2)), shrunk[:, :, q:-1] @ to_data))
        return result

    def singular(self, profile: Profile) -> bool:
        """Whether a block of Γ has lost rank, or σ² has gone to zero."""
        return not self.covariance.interior(profile.theta) or profile.noise_vanished()
