"""The engine of a linear mixed model whose noise has parameters φ of its own."""

from math import inf
from typing import NamedTuple, Self

import numpy as np

from ...errors import ModelError
from ..fitting import (
    Covariance,
    Descent,
    NoisePoint,
    NoiseProblem,
    Refit,
    descend,
    kenward_roger_with_noise,
    maximise_noise,
)
from ..likelihoods import Likelihood, build_likelihood
from ..noise_model import NoiseModel
from ..types import Array, Data
from .profiled import Bounds, Engine, Shape, Solution

_REFIT_TOLERANCE = 1e-4
_LARGEST_SHIFT = 200.0  # Of the log variance, from a typical row's to the one that results state.


class NoiseSolution(Solution):
    def __init__(self, found: Descent[NoisePoint]) -> None:
        self._point = point = found.point
        self._model, self.phi = point.problem.model, point.phi
        optimum = point.inner._replace(
            converged=found.converged, iterations=found.iterations, residual=found.residual
        )
        super().__init__(
            optimum, lambda: self._model.applied(point.problem.data, self.phi), len(self.phi)
        )

    @property
    def scale(self) -> float:
        return float(self.profile.scale / np.exp(self._model.shift @ self.phi))

    def identified(self) -> bool:
        return super().identified() and self._point.identified()

    def sensitivity(self) -> Array:
        return np.vstack([super().sensitivity(), self._point.sensitivity()])

    def kenward_roger(self) -> tuple[Array, Array]:
        return kenward_roger_with_noise(self._point)

    def noise_estimates(self) -> tuple[Array, Array]:
        return self._point.estimates(), self._point.at_usual_gap()

    def noise_intervals(self, critical: float) -> Array:
        ends = self._model.intervals(self.phi, self._point.cov(), critical)
        return np.where(np.isnan(self._point.estimates()[1:].T), np.nan, ends)

    def nuisance_bounds(self) -> Bounds:
        return [(-5.0, 5.0)] * len(self.phi)

    def loss(self, factor: Array, log_sigma: float, moves: Array) -> tuple[float, Array, Array]:
        problem, shift, phi = self._point.problem, self._model.shift, self.phi + moves
        scale = float(self.profile.scale * np.exp(2 * log_sigma + shift @ moves))
        here = problem.profile(phi, self._theta(factor, scale))
        loss, by_factor, by_log_sigma = self._linear_loss(here, factor, scale)
        by_phi = problem.gradient(phi, here, scale) + 0.5 * by_log_sigma * shift
        return loss, by_factor, np.append(by_log_sigma, by_phi)


class _State(NamedTuple):
    """A refit's estimates of its entries of φ, and the information on them."""

    phi: Array
    hessian: Array


class NoiseEngine(Engine):
    """Each refit starts from the last one with the same noise.

    The information on φ hardly depends on the fixed effects, so it is found once for each set of
    random effects.
    """

    def __init__(self, likelihood: Likelihood, data: Data, model: NoiseModel) -> None:
        super().__init__(likelihood, lambda: data)
        self._model = model
        self._last: dict[bytes, _State] = {}
        self._hessians: dict[tuple[bytes, bytes], Array] = {}

    def maximise(self, covariance: Covariance, reml: bool) -> Solution:
        found = maximise_noise(NoiseProblem(self.data, self._model, covariance, reml))
        if abs(self._model.shift @ found.point.phi) > _LARGEST_SHIFT:
            raise ModelError(
                "σ² is the variance where the noise terms are 0, which is too far from the data to "
                "be represented. Centre them, as in noise_formula='~center(year)'."
            )
        return NoiseSolution(found)

    def translated(self, change: Array) -> Self:
        engine = super().translated(change)
        engine._last, engine._hessians = dict(self._last), dict(self._hessians)
        return engine

    def refit(self, shape: Shape, theta: Array, needed: float) -> tuple[Refit, _State | None]:
        if not len(shape.extra):
            return super().refit(shape, theta, needed)
        noise, model = shape.extra.tobytes(), self._model.restrict(shape.extra)
        data = self.data.restrict(shape.fixed, shape.random)
        problem = NoiseProblem(data, model, shape.covariance, False)
        last, key = self._last.get(noise), (noise, shape.random.tobytes())
        afresh = last is None or model.at_bound(last.phi).any()
        start = problem.best_start(theta) if last is None or afresh else problem.at(last.phi, theta)
        hessian = self._hessians.get(key, problem.rough_hessian() if last is None else last.hessian)
        found = descend(start, hessian, _REFIT_TOLERANCE, inf if afresh else needed)
        if found.converged and key not in self._hessians:
            hessian = self._hessians[key] = found.point.curvature.hessian()
            found = descend(found.point, hessian, _REFIT_TOLERANCE)
        state = _State(found.point.phi, hessian)
        if found.converged:
            self._last[noise] = state
        ending = found.point.inner._replace(converged=found.converged, residual=found.residual)
        return Refit.of(ending), state

    def working_rows(self, shape: Shape, state: _State | None) -> Data:
        if state is None:
            return self.data
        return self._model.restrict(shape.extra).applied(self.data, state.phi)

    def working_likelihood(self, shape: Shape, state: _State | None) -> Likelihood:
        if state is None:
            return self.likelihood
        return build_likelihood(self.working_rows(shape, state))

    def extra_information(self, shape: Shape, found: Refit, state: _State) -> tuple[Array, Array]:
        return state.hessian, self._model.restrict(shape.extra).sizes(state.phi)

    def flat_extras(self, shape: Shape, information: Array) -> Array:
        correlation = self._model.correlation
        irregular = correlation is not None and not correlation.regular
        return (shape.extra < self._model.n_correlations) & irregular

    def likelihood_at(self, beta: Array, gamma: Array, phi: Array, parameters: Array) -> Likelihood:
        return build_likelihood(self._model.applied(self.data, phi, as_written=True))
