"""What a fit in `Coordinates.orthonormal` says, in the data's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..likelihoods import ConditionalEffects, Likelihood
from ..types import Array
from .coordinates import Coordinates
from .covariance import Covariance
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

    def log_likelihood(self, value: float, reml: bool) -> float:
        """The log-likelihood in the data's coordinates, given its negative in these."""
        return float(reml * np.log(np.abs(self.coordinates.fixed.diagonal())).sum() - value)

    def unstandardise(self, cov: Array) -> Array:
        return self.coordinates.fixed[:-1, :-1] @ cov @ self.coordinates.fixed[:-1, :-1].T

    def gamma(self, profile: Profile) -> Array:
        """Γ itself, not its ratio to σ²."""
        gamma = self.coordinates.gamma(self.covariance.matrix(profile.theta))
        return 0.5 * profile.scale * (gamma + gamma.T)

    def effects(
        self, conditionals: Sequence[ConditionalEffects], beta: Array, scale: float
    ) -> list[tuple[Array, Array, Array]]:
        """For each factor and level: the effects' conditional mean, covariance, and −∂mean/∂β."""
        to_data, result, start = np.linalg.inv(self.coordinates.fixed[:-1, :-1]), [], 0
        for fits, cov in conditionals:
            span, start = slice(start, start + len(fits)), start + len(fits)
            outer = self.coordinates.random[span, span]
            fits, cov = np.tensordot(outer, fits, 1).transpose(2, 0, 1), outer @ cov @ outer.T
            mean = fits @ np.append(-beta, 1.0)
            result.append(
                (mean, 0.5 * scale * (cov + cov.swapaxes(1, 2)), fits[..., :-1] @ to_data)
            )
        return result

    def singular(self, profile: Profile) -> bool:
        """Whether a block of Γ has lost rank, or σ² has gone to zero."""
        return not self.covariance.interior(profile.theta) or profile.noise_vanished()
