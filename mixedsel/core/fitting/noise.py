"""Estimating the noise's parameters φ. At each φ the whitened rows have the usual likelihood."""

from dataclasses import dataclass, field
from functools import cached_property
from math import inf

import numpy as np

from ..correlations import delta_errors
from ..likelihoods import build_likelihood, less_random_fit
from ..noise_model import NoiseModel
from ..types import Array, Data, stack
from .covariance import Covariance
from .optimiser import NOISY_TOLERANCE, TOLERANCE, Optimum, local_optimum, maximise
from .profile import Profile
from .quasi_newton import Curvature, Descent, descend, settle

_LONGEST_STEP = 1.5  # In φ, where 1 is a large correlation or a ratio of variances of e.
_ROUGH = 0.03  # In log-likelihood: how well the starts are compared.
_FLAT = 1e-7  # A curvature below this, for each row, is none.


@dataclass(frozen=True)
class NoiseProblem:
    """The likelihood as a function of φ, with θ, β and σ² profiled out."""

    data: Data
    model: NoiseModel
    covariance: Covariance
    reml: bool
    _last: dict[bytes, Data] = field(default_factory=dict)

    def applied(self, phi: Array) -> Data:
        """The last is kept, since a point's gradient needs the same as its value did."""
        if (found := self._last.get(key := phi.tobytes())) is None:
            self._last.clear()
            found = self._last[key] = self.model.applied(self.data, phi)
        return found

    def profile(self, phi: Array, theta: Array) -> Profile:
        return Profile(build_likelihood(self.applied(phi)), self.covariance, self.reml, theta)

    def at(self, phi: Array, theta: Array, tolerance: float = TOLERANCE) -> "NoisePoint":
        try:
            return NoisePoint(self, phi, local_optimum(self.profile(phi, theta), tolerance, 60))
        except np.linalg.LinAlgError:  # A correlation has reached 1.
            plain = Profile(build_likelihood(self.data), self.covariance, self.reml, theta)
            return NoisePoint(self, phi, Optimum(plain, False, 0, inf))

    def gradient(self, phi: Array, profile: Profile, scale: float) -> Array:
        """The gradient in φ, at the profile's θ and at this σ².

        The slope is that of the noise's own likelihood, averaged over the noise given the data.
        Unless the levels are independent that needs their joint covariance, so differences serve.
        """
        data, noisy = self.data, self.applied(phi)
        if not noisy.has_independent_levels:
            values = [
                [
                    self.profile(phi + sign * step, profile.theta).held_at(scale).value
                    for sign in (1, -1)
                ]
                for step in 1e-4 * np.eye(len(phi))
            ]
            return np.subtract(*np.transpose(values)) / 2e-4
        mixing = profile.contrast[None] / np.sqrt(scale)
        if self.reml:
            half = np.linalg.cholesky(profile.unscaled_cov()).T
            mixing = np.vstack([mixing, np.column_stack([half, np.zeros(len(half))])])
        effects = profile.conditional_effects()
        vectors = [less_random_fit(data, effects, mixing)]
        for grouping, conditional in zip(data.groupings, effects, strict=True):
            if grouping.columns:
                variances, axes = np.linalg.eigh(conditional.cov)
                roots = (axes * np.sqrt(np.maximum(variances, 0.0))[:, None]).transpose(1, 2, 0)
                z = stack(grouping.columns, data.nobs)
                vectors.append(np.einsum("an,abn->bn", z, roots.take(grouping.codes, axis=2)))
        return self.model.gradient(noisy, np.vstack(vectors))

    def best_start(self, theta: Array) -> "NoisePoint":
        points = (self.at(phi, theta, _ROUGH) for phi in self.model.starts())
        best = min(points, key=lambda point: point.value)
        if not best.inner.converged:
            return best
        return NoisePoint(self, best.phi, local_optimum(best.inner.profile, max_iter=60))

    def rough_hessian(self) -> Array:
        return self.data.nobs * np.diag(self.model.rough_information())


@dataclass(frozen=True)
class NoisePoint:
    """The best θ at one φ."""

    problem: NoiseProblem
    phi: Array
    inner: Optimum

    @property
    def value(self) -> float:
        return self.inner.profile.value if self.inner.converged else inf

    @property
    def rounding(self) -> float:
        return 1e-13 * (self.problem.data.nobs + abs(self.value))

    def length(self, step: Array) -> float:
        return float(np.abs(step).max() / _LONGEST_STEP)

    @cached_property
    def gradient(self) -> Array:
        profile = self.inner.profile
        return self.problem.gradient(self.phi, profile, profile.scale)

    def moved(self, step: Array) -> "NoisePoint":
        return self.problem.at(self.phi + step, self.inner.profile.theta)

    @cached_property
    def _differences(self) -> tuple[Array, Array]:
        """The slopes along φ of the gradient and of β's covariance.

        Each difference spans about a twentieth of the least standard error.
        """
        size, rows, slopes = 0.05 / np.sqrt(self.problem.data.nobs), [], []
        for step in size * np.eye(len(self.phi)):
            up, down = self.moved(step), self.moved(-step)
            rows.append((up.gradient - down.gradient) / (2 * size))
            slopes.append((up.inner.profile.cov() - down.inner.profile.cov()) / (2 * size))
        return np.array(rows), np.array(slopes)

    @cached_property
    def curvature(self) -> Curvature:
        hessian = self._differences[0]
        values, axes = np.linalg.eigh(0.5 * (hessian + hessian.T))
        return Curvature(values, axes, _FLAT * self.problem.data.nobs)

    def sensitivity(self) -> Array:
        """How β's covariance changes over one standard error in each direction of φ."""
        return np.tensordot(self.curvature.cov_root().T, self._differences[1], 1)

    def cov(self) -> Array:
        root = self.curvature.cov_root()
        return root @ root.T

    def identified(self) -> bool:
        flat = self.curvature.values <= self.curvature.flat
        return bool(flat.sum() <= self.problem.model.at_bound(self.phi).sum())

    def estimates(self) -> Array:
        """`NoiseModel.values`, and below them their standard errors."""
        model = self.problem.model
        errors = delta_errors(model.values, self.phi, self.cov())
        errors[model.at_bound(self.phi)] = np.nan
        return np.array([model.values(self.phi), errors if self.identified() else np.nan * errors])

    def at_usual_gap(self) -> Array:
        """See `Correlation.at_usual_gap`."""
        if (correlation := self.problem.model.correlation) is None:
            return np.zeros(0)
        size = correlation.size
        cov = self.cov()[:size, :size] * (1.0 if self.identified() else np.nan)
        return correlation.at_usual_gap(self.phi[:size], cov)


def maximise_noise(problem: NoiseProblem) -> Descent[NoisePoint]:
    """The best optimum in φ and θ."""
    covariance, reml = problem.covariance, problem.reml

    def descend_from(here: NoisePoint) -> Descent[NoisePoint]:
        """θ may have a better optimum at the new φ than the one that the descent followed."""
        for _ in range(8):
            found = descend(here, problem.rough_hessian(), 0.1 * NOISY_TOLERANCE)
            other = maximise(found.point.inner.profile.likelihood, covariance, reml)
            if not (other.converged and other.profile.value < found.point.value - 1e-6):
                break
            here = NoisePoint(problem, found.point.phi, other)
        return found._replace(iterations=found.iterations + 1)

    def curvature_at(point: NoisePoint) -> Curvature | None:
        return point.curvature if point.inner.converged else None

    theta = maximise(build_likelihood(problem.data), covariance, reml).profile.theta
    found = descend_from(problem.best_start(theta))
    return settle(found, curvature_at, descend_from, NOISY_TOLERANCE)[0]
