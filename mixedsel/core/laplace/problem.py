"""The marginal likelihood of a generalised model, by Laplace's formula or by quadrature.

Its coordinates x are β, then the entries t of a triangular T with Γ = TTᵀ, then those of the
family's parameters. So none has a bound, and a variance of zero is an ordinary stationary point.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import NamedTuple

import numpy as np

from ...progress import tick
from ..compiled import spread
from ..families import Outcome
from ..fitting import Covariance, Optimum, Profile, Refit
from ..likelihoods import build_likelihood
from ..types import Array, Data, Noise
from .one_factor import Levels, OneFactorPiece, split_levels
from .quadrature import Rule
from .several_factors import MultiFactorPiece
from .share import Piece, Share

_LEAST_WEIGHT = 1e-10
_LONGEST_STEP = 4.0  # A root mean square on the scale of η.
# Twice the gain in log density that a search for modes may still promise. Rough modes give a value
# that is about as close, and a gradient that is good enough for a climb but not for differences.
_EXACT_MODES, _ROUGH_MODES = 1e-17, 1e-9


class Evaluation(NamedTuple):
    """The negative log-likelihood, with its gradients in β, T and the family's parameters."""

    value: float
    by_beta: Array
    by_root: Array
    by_parameters: Array
    shares: Sequence[Share]  # Empty if the value is infinite.


def _pieces(
    data: Data, outcome: Outcome, quadrature: int, levels: dict[int, list[Levels]]
) -> Sequence[Piece]:
    if not data.has_independent_levels:
        return [MultiFactorPiece(data, outcome)]
    if (factor := int(np.argmax(widths := data.widths))) not in levels:
        levels[factor] = split_levels(data.groupings[factor], outcome)
    rule = Rule.of(quadrature, widths[factor]) if quadrature > 1 and widths[factor] else None
    return [OneFactorPiece(own, data, rule) for own in levels[factor]]


class LaplaceProblem:
    """`levels` keeps each factor's `split_levels`, for other problems with the same outcome."""

    def __init__(
        self,
        data: Data,
        outcome: Outcome,
        covariance: Covariance,
        quadrature: int = 1,
        levels: dict[int, list[Levels]] | None = None,
    ) -> None:
        self.data, self.outcome, self.covariance = data, outcome, covariance
        self.p, self._parameters = len(data.fixed), outcome.parameters
        self.pieces = _pieces(data, outcome, quadrature, {} if levels is None else levels)
        self.rounding = 1e-9 + 1e-15 * outcome.n_events  # The weights grow with the counts.
        squares = np.zeros(self.p + covariance.q)
        for piece in self.pieces:
            squares[: self.p] += np.einsum("pn,pn->p", piece.x, piece.x)
            squares[self.p :] += np.einsum("qn,qn->q", piece.z, piece.z)
        squares[self.p :] *= np.repeat(
            [np.mean(g.row_variances()) for g in data.groupings], data.widths
        )
        # How far one unit of each column, and of each coordinate, moves η, in ordinary effects.
        sizes = np.sqrt(squares / data.nobs) / outcome.unit
        self.z_sizes = sizes[self.p :]
        by_entry = covariance.parameters(np.outer(self.z_sizes, np.ones(covariance.q)))
        of_family = [parameter.size for parameter in self._parameters]
        self.sizes = np.concatenate([sizes[: self.p], by_entry, of_family])

    def evaluate(
        self,
        beta: Array,
        root: Array,
        parameters: Array,
        start: Sequence[Share] = (),
        rough: bool = False,
    ) -> Evaluation:
        """The likelihood at Γ = `root` `root`ᵀ, for any root that keeps the factors apart."""
        tick()
        tolerance = _ROUGH_MODES if rough else _EXACT_MODES

        def work(number: int) -> Share | None:
            last = start[number] if start else None
            with np.errstate(all="ignore"):
                piece = self.pieces[number]
                return piece.evaluate(beta, root, parameters, last, tolerance)

        shares = [share for share in spread(work, range(len(self.pieces))) if share is not None]
        if len(shares) < len(self.pieces):
            return Evaluation(inf, 0 * beta, 0 * root, 0 * parameters, ())
        value, by_beta, by_root, by_parameters = shares[0][:4]
        for share in shares[1:]:
            value, by_beta = value + share.value, by_beta + share.by_beta
            by_root, by_parameters = by_root + share.by_root, by_parameters + share.by_parameters
        constant, change = self.outcome.constant(parameters)
        if (prior := self.data.prior) is not None:
            distances = prior @ np.append(-beta, 1.0)
            of_zero, by_zero = self.outcome.zero_prior(parameters)
            value += 0.5 * distances @ distances + of_zero
            by_beta, by_parameters = by_beta - distances @ prior[:, :-1], by_parameters + by_zero
        return Evaluation(value - constant, by_beta, by_root, by_parameters - change, shares)

    def root(self, x: Array) -> Array:
        return self.covariance.triangle(x[self.p : self.p + self.covariance.size])

    def parameters(self, x: Array) -> tuple[Array, Array]:
        """The family's parameters, and their derivatives in their coordinates, which end x."""
        if not self._parameters:
            return x[:0], x[:0]
        pairs = zip(self._parameters, x[len(x) - len(self._parameters) :].tolist(), strict=True)
        both = [(parameter.value(at), parameter.slope(at)) for parameter, at in pairs]
        values, slopes = np.array(both).T
        return values, slopes

    def pack(self, beta: Array, theta: Array, parameters: Array) -> Array:
        """Γ must be diagonal or have full rank."""
        covariance = self.covariance
        t = (
            np.sqrt(theta)
            if covariance.diagonal
            else covariance.parameters(np.linalg.cholesky(covariance.matrix(theta)))
        )
        pairs = zip(self._parameters, parameters, strict=True)
        return np.concatenate([beta, t, [parameter.coordinate(at) for parameter, at in pairs]])

    def at(self, x: Array, start: Sequence[Share] = (), rough: bool = False) -> "LaplacePoint":
        """The search for the modes begins at those of `start`."""
        parameters, slopes = self.parameters(x)
        found = self.evaluate(x[: self.p], self.root(x), parameters, start, rough)
        by_t = self.covariance.summed(found.by_root)
        gradient = np.concatenate([found.by_beta, by_t, slopes * found.by_parameters])
        return LaplacePoint(self, x, found.value, gradient, parameters, found.shares, rough)


class Working(NamedTuple):
    """The linear model at the modes, less the offset. `bias` is what log|H| adds to its scores."""

    eta: Array
    scores: Array
    weights: Array
    bias: Array

    def applied(self, data: Data, adjusted: bool = True) -> Data:
        """The data with this model's response and noise.

        If `adjusted`, the gradient in β is the Laplace objective's, and that in Γ nearly so. If
        not, the conditional means are the modes.
        """
        response = self.eta + (self.scores - adjusted * self.bias) / self.weights
        return replace(data, response=response, noise=Noise(True, 1 / self.weights))


def _positive(weights: Array, scores: Array) -> Array:
    """A row where the density is not concave gets a small weight, and the total stays.

    That weight keeps the row's working residual within about two standard deviations.
    """
    if weights.min() >= 0:
        return weights
    kept = np.maximum(weights, np.minimum(0.25 * scores**2, np.abs(weights).mean()))
    return kept * max(weights.sum() / kept.sum(), 0.2)


@dataclass(frozen=True)
class LaplacePoint:
    problem: LaplaceProblem
    x: Array
    value: float
    gradient: Array
    parameters: Array  # The family's.
    shares: Sequence[Share]
    rough: bool  # Whether its modes are, and so those of the points that it moves to.

    @property
    def rounding(self) -> float:
        return 1e-13 * (self.problem.data.nobs + abs(self.value)) + self.problem.rounding

    def moved(self, step: Array) -> "LaplacePoint":
        return self.problem.at(self.x + step, self.shares, self.rough)

    def length(self, step: Array) -> float:
        """The step's length, as a multiple of the longest worth trying.

        A step may always double a coordinate.
        """
        sizes = self.problem.sizes
        return float(np.abs(step * sizes / (_LONGEST_STEP + np.abs(self.x * sizes))).max())

    @property
    def beta(self) -> Array:
        return self.x[: self.problem.p]

    @cached_property
    def theta(self) -> Array:
        root = self.problem.root(self.x)
        return self.problem.covariance.parameters(root @ root.T)

    @cached_property
    def working(self) -> Working:
        problem = self.problem
        eta, scores, weights, bias = terms = np.zeros((4, problem.data.nobs))
        for piece, share in zip(problem.pieces, self.shares, strict=False):
            for whole, part in zip(terms, share.row_terms(), strict=True):
                whole[piece.rows] = part
        weights = np.maximum(_positive(weights, scores), _LEAST_WEIGHT / problem.outcome.unit**2)
        return Working(eta - problem.outcome.offset, scores, weights, bias)

    @cached_property
    def parameter_information(self) -> Array:
        """Roughly, the Fisher information on the family's parameters."""
        outcome = self.problem.outcome
        if not len(self.parameters):
            return np.zeros((0, 0))
        with np.errstate(all="ignore"):
            return outcome.parameter_information(self.working.eta + outcome.offset, self.parameters)

    @cached_property
    def profile(self) -> Profile:
        """The adjusted working model, at this Γ."""
        likelihood = build_likelihood(self.working.applied(self.problem.data))
        return Profile(likelihood, self.problem.covariance, False, self.theta)

    @cached_property
    def linearised(self) -> Refit:
        return Refit.of(Optimum(self.profile, True, 0, 0.0))
