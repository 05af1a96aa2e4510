"""Estimating the noise's parameters φ. At each φ the whitened rows have the usual likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ..correlations import Serial, delta_errors
from ..likelihoods import build_likelihood
from ..noise_model import NoiseModel
from ..types import Array, Data
from .covariance import Covariance
from .optimiser import NOISY_TOLERANCE, Optimum, local_optimum, maximise
from .profile import Profile
from .quasi_newton import Descent, descend

_LONGEST_STEP = 1.5  # In φ, where 1 is a large correlation or a ratio of variances of e.
_FLAT = 1e-7  # A curvature below this, for each row, is none.


@dataclass(frozen=True)
class NoiseProblem:
    """The likelihood as a function of φ, with θ, β and σ² profiled out."""

    data: Data
    model: NoiseModel
    covariance: Covariance
    reml: bool

    def profile(self, phi: Array, theta: Array) -> Profile:
        likelihood = build_likelihood(self.model.applied(self.data, phi))
        return Profile(likelihood, self.covariance, self.reml, theta)

    def at(self, phi: Array, theta: Array) -> "NoisePoint":
        return NoisePoint(self, phi, local_optimum(self.profile(phi, theta), max_iter=60))

    def gradient(self, phi: Array, profile: Profile, scale: float) -> Array:
        """In φ, at the profile's θ and at this σ².

        The slope is that of the noise's own likelihood, averaged over the noise given the data.
        With the effects of several factors that needs their joint covariance, so differences serve.
        """
        data, widths = self.data, self.data.widths
        if np.count_nonzero(widths) > 1:
            sides = [
                [self.profile(phi + sign * step, profile.theta).value_at(scale) for sign in (1, -1)]
                for step in 1e-4 * np.eye(len(phi))
            ]
            return np.subtract(*np.transpose(sides)) / 2e-4
        q, factor = sum(widths), int(np.argmax(widths))
        z, rest = np.split(data.matrix(), [q])
        vectors = []
        if q:
            gamma, codes = self.covariance.matrix(profile.theta), data.groupings[factor].codes
            shrunk = np.tensordot(gamma, profile.point.level_products()[factor], 1)
            values, axes = np.linalg.eigh(gamma - shrunk[:, :q].transpose(2, 0, 1) @ gamma)
            roots = (axes * np.sqrt(np.maximum(values, 0.0))[:, None]).transpose(1, 2, 0)
            vectors.append(np.einsum("an,abn->bn", z, roots.take(codes, axis=2)))
        mixing = profile.contrast[None] / np.sqrt(scale)
        if self.reml:
            half = np.linalg.cholesky(profile.unscaled_cov()).T
            mixing = np.vstack([mixing, np.column_stack([half, np.zeros(len(half))])])
        residuals = mixing @ rest
        for a in range(q):
            residuals -= z[a] * (mixing @ shrunk[a, q:]).take(codes, axis=1)
        return self.model.gradient(self.model.applied(data, phi), np.vstack([residuals, *vectors]))

    def best_start(self, theta: Array) -> "NoisePoint":
        points = (self.at(phi, theta) for phi in self.model.starts())
        return min(points, key=lambda point: point.value)

    def rough_hessian(self) -> Array:
        return (
            0.5
            * self.data.nobs
            / max(self.model.n_correlations, 1) ** 0.5
            * np.eye(self.model.size)
        )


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
        try:
            return self.problem.at(self.phi + step, self.inner.profile.theta)
        except np.linalg.LinAlgError:  # A correlation has reached 1.
            return replace(self, inner=self.inner._replace(converged=False))

    @cached_property
    def curvature(self) -> "NoiseCurvature":
        """By differences over about a twentieth of the least standard error."""
        size, rows, slopes = 0.05 / np.sqrt(self.problem.data.nobs), [], []
        for step in size * np.eye(len(self.phi)):
            sides = self.moved(step), self.moved(-step)
            up, down = (own.inner.profile.scale * own.inner.profile.unscaled_cov() for own in sides)
            rows.append((sides[0].gradient - sides[1].gradient) / (2 * size))
            slopes.append((up - down) / (2 * size))
        values, axes = np.linalg.eigh(0.5 * (np.array(rows) + np.array(rows).T))
        return NoiseCurvature(values, axes, _FLAT * self.problem.data.nobs, np.array(slopes))

    def cov(self) -> Array:
        root = self.curvature.cov_root()
        return root @ root.T

    def identified(self) -> bool:
        flat = self.curvature.values <= self.curvature.flat
        return bool(flat.sum() <= self.problem.model.at_bound(self.phi))

    def estimates(self) -> Array:
        """`NoiseModel.values`, and below them their standard errors."""
        model = self.problem.model
        errors = delta_errors(model.values, self.phi, self.cov())
        errors[0] = np.nan if model.at_bound(self.phi) else errors[0]
        return np.array([model.values(self.phi), errors if self.identified() else np.nan * errors])

    def at_usual_gap(self) -> Array:
        """`Serial.at_usual_gap`; nothing for any other correlation."""
        if not isinstance(serial := self.problem.model.correlation, Serial):
            return np.zeros(0)
        cov = self.cov()[:1, :1] * (1.0 if self.identified() else np.nan)
        return serial.at_usual_gap(self.phi[:1], cov)


class NoiseCurvature(NamedTuple):
    """The profile's Hessian by its eigenvalues, and the slopes of β's covariance along φ."""

    values: Array
    axes: Array
    flat: float
    slopes: Array

    def hessian(self) -> Array:
        """Made positive definite."""
        return (self.axes * np.maximum(np.abs(self.values), self.flat)) @ self.axes.T

    def cov_root(self) -> Array:
        """Of the covariance of φ. What the data do not identify is taken as known."""
        firm = self.values > self.flat
        return self.axes[:, firm] / np.sqrt(self.values[firm])


def maximise_noise(problem: NoiseProblem) -> Descent[NoisePoint]:
    """The best optimum in φ and θ, judged converged by the Hessian from differences."""
    covariance, reml = problem.covariance, problem.reml
    theta = maximise(build_likelihood(problem.data), covariance, reml).profile.theta
    here, hessian, iterations = problem.best_start(theta), problem.rough_hessian(), 0
    for _ in range(8):
        found = descend(here, hessian, 1e-9)
        here, iterations = found.point, iterations + found.iterations + 1
        other = maximise(here.inner.profile.likelihood, covariance, reml)
        if other.converged and other.profile.value < here.value - 1e-6:
            here = NoisePoint(problem, here.phi, other)
            continue
        if not here.inner.converged:
            break
        curvature = here.curvature
        hessian = curvature.hessian()
        residual = 0.5 * float(here.gradient @ np.linalg.solve(hessian, here.gradient))
        if curvature.values[0] < -1e3 * curvature.flat:  # A saddle: leave it downhill.
            sides = (here.moved(sign * 0.1 * curvature.axes[:, 0]) for sign in (1, -1))
            here = min(sides, key=lambda point: point.value)
        elif residual <= NOISY_TOLERANCE:
            return Descent(here, True, iterations, residual)
    return Descent(here, False, iterations, found.residual)
