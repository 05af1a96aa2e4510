"""Candidates' fits in which the noise has parameters of its own."""

from math import inf
from typing import NamedTuple

import numpy as np

from ..core import Array, Data, NoiseModel
from ..core.fitting import NoiseProblem, Refit, descend
from ..core.likelihoods import Likelihood, build_likelihood
from .bayes import signed_penalty
from .space import ModelSpace, Shape

_TOLERANCE = 1e-4


class NoiseState(NamedTuple):
    """The entries of φ that a candidate has, their estimates and the information on them."""

    places: Array
    phi: Array
    hessian: Array


class NoiseFits:
    """Each fit starts from the last with the same noise.

    The information on φ hardly depends on the fixed effects, so it is found once for each set of
    random effects.
    """

    def __init__(self, data: Data, model: NoiseModel, space: ModelSpace) -> None:
        self._data, self._model, self._space = data, model, space
        self._last: dict[int, NoiseState] = {}
        self._hessians: dict[tuple[int, bytes], Array] = {}

    def fit(
        self, support: int, shape: Shape, theta: Array, needed: float
    ) -> tuple[Refit, NoiseState]:
        noise = support & self._space.all_noise
        places = np.sort([j for own in self._space.noise if own.bit & noise for j in own.places])
        model, last = self._model.restrict(places), self._last.get(noise)
        data = self._data.restrict(shape.fixed, shape.random)
        problem, key = (
            NoiseProblem(data, model, shape.covariance, False),
            (noise, shape.random.tobytes()),
        )
        afresh = last is None or model.at_bound(last.phi)
        start = problem.best_start(theta) if last is None or afresh else problem.at(last.phi, theta)
        hessian = self._hessians.get(key, problem.rough_hessian() if last is None else last.hessian)
        found = descend(start, hessian, _TOLERANCE, inf if afresh else needed)
        if found.converged and key not in self._hessians:
            hessian = self._hessians[key] = found.point.curvature.hessian()
            found = descend(found.point, hessian, _TOLERANCE)
        state = NoiseState(places, found.point.phi, hessian)
        if found.converged:
            self._last[noise] = state
        ending = found.point.inner._replace(converged=found.converged, residual=found.residual)
        return Refit.of(ending), state

    def applied(self, data: Data, shape: Shape, state: NoiseState) -> Data:
        return self._model.restrict(state.places).applied(data, state.phi)

    def likelihood(self, shape: Shape, state: NoiseState) -> Likelihood:
        """Of all the candidates' columns, under this noise."""
        return build_likelihood(self.applied(self._data, shape, state))

    def penalty(self, state: NoiseState) -> float:
        """The Occam factor of φ."""
        owners = np.full(self._model.size, -1)
        for number, own in enumerate(self._space.noise):
            owners[own.places] = -1 if own.bit & self._space.kept else number
        sizes = self._model.restrict(state.places).sizes(state.phi)
        return signed_penalty(state.hessian, sizes, owners[state.places])

    def n_parameters(self, state: NoiseState) -> int:
        return len(state.phi)
