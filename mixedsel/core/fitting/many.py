"""Fits of many responses to one design with one grouping factor, side by side.

Arrays end in (level, response), so that each operation is one long loop. Newton's method works on
the entries t of a symmetric T with Γ = T², which have no bounds and, unlike a triangular root's,
no narrow valley where the first variance is near zero. It uses cross-products, so a
response whose random effects dwarf its noise is left unconverged, for the general fit.
The formulas repeat those of `Profile`; `benchmarks/twins.py` measures what that saves.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import pi
from typing import NamedTuple

import numpy as np

from ..compiled import spread
from ..types import Array, Data, stack
from .covariance import Covariance
from .optimiser import SHRINK, TOLERANCE

_MAX_ITER = 60
_LARGEST = 1e5  # For θ.
_LEAST = 0.05  # A starting variance, over that of a level's mean noise.
_CHUNK = 2**17  # Numbers in the largest array of one thread's share.


class ManyFits(NamedTuple):
    """One row for each response. `variances` and `df` are those of the given contrasts of β."""

    value: Array
    converged: Array
    beta: Array
    gamma: Array
    scale: Array
    variances: Array
    df: Array


class _State(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array
    beta: Array
    scale: Array
    variances: Array  # Of the contrasts,
    slopes: Array  # and their slopes in t, with σ² following.


class _MomentEquations(NamedTuple):
    """What the start from moments needs of the design, and so shares among the responses."""

    inverse: Array  # Of each level's ZᵀZ,
    rank: float  # whose ranks add up to this.
    kept: Array  # Takes a level's Zᵀy to its scores.
    noise: Array  # The noise's share of the squared scores.
    solver: Array  # Takes the rest of them to θ.

    @classmethod
    def of(cls, zz: Array, units: Array) -> "_MomentEquations":
        inverse, q = np.linalg.pinv(zz, 1e-10, hermitian=True), zz.shape[1]
        kept = np.linalg.inv(np.eye(q) + zz / q)
        information = kept @ zz
        noise, turned = (
            (information @ kept.swapaxes(1, 2)).sum(axis=0),
            units[:, None] @ information,
        )
        fisher = np.einsum("kmab,lmba->kl", turned, turned)
        return cls(inverse, float(np.vdot(inverse, zz)), kept, noise, np.linalg.pinv(fisher))


def _times(left: Array, right: Array) -> Array:
    return np.einsum("ab...,bc...->ac...", left, right)


def _invert(stack: Array) -> Array:
    """Invert matrices in place, over the first two axes. It returns their determinants."""
    determinant = np.ones(stack.shape[2:])
    for k in range(len(stack)):
        pivot = stack[k, k].copy()
        determinant, stack[k, k] = determinant * pivot, 1.0
        stack[k] /= pivot
        for i in (i for i in range(len(stack)) if i != k):
            factor, stack[i, k] = stack[i, k].copy(), 0.0
            stack[i] -= factor * stack[k]
    return determinant


class ManyResponses:
    """`data` are whitened, and their X has orthogonal columns of mean square 1."""

    def __init__(self, data: Data, covariance: Covariance, reml: bool, contrasts: Array) -> None:
        (grouping,), n = data.groupings, data.nobs
        self._covariance, self._reml, self._contrasts = covariance, reml, contrasts
        self._known, self._df = data.noise.known, n - reml * len(data.fixed)
        self._x, z = stack(data.fixed, n), stack(grouping.columns, n)
        self._sums = replace(grouping, columns=list(z)).matrix().T.tocsr()
        self._zz, self._zx = self._by_level(z)[..., None], self._by_level(self._x)[..., None]
        self._units = np.array(
            [covariance.matrix(direction) for direction in np.eye(covariance.size)]
        )
        products = (self._units[:, None] @ self._units)[..., *covariance.pairs.T]
        self._second_derivatives = products + products.swapaxes(0, 1)  # ∂²θ/∂t∂t, with θ last.
        self._moments = _MomentEquations.of(self._zz[..., 0].transpose(2, 0, 1), self._units)

    def _by_level(self, vectors: Array) -> Array:
        sums = (self._sums @ vectors.T).reshape(-1, self._covariance.q, len(vectors))
        return np.ascontiguousarray(sums.transpose(1, 2, 0))

    def _at(self, t: Array, zy: Array, yy: Array) -> _State:
        """The formulas of `Profile`, for responses that are orthogonal to X."""
        (p, n), q, units, df = self._x.shape, self._covariance.q, self._units, self._df
        root = np.tensordot(units, t, (0, 1))[:, :, None]
        inner = _times(root.swapaxes(0, 1), _times(self._zz, root))
        inner[range(q), range(q)] += 1.0
        log_det = np.log(_invert(inner)).sum(axis=0)
        shrink = _times(root, _times(inner, root.swapaxes(0, 1)))
        kept = -_times(self._zz, shrink)
        kept[range(q), range(q)] += 1.0
        zx, shrunk = self._zx[..., 0], _times(shrink, zy)[:, 0]
        xx = n * np.eye(p) - np.tensordot(
            shrink, np.einsum("aim,bjm->abmij", zx, zx), ([0, 1, 2], [0, 1, 2])
        )
        xy, cov = -np.tensordot(shrunk, zx, ([0, 1], [0, 2])), np.linalg.inv(xx)
        beta = np.einsum("rij,rj->ri", cov, xy)
        rss = yy - np.einsum("amr,amr->r", shrunk, zy[:, 0]) - (beta * xy).sum(axis=1)
        scale = np.ones(len(t)) if self._known else rss / df
        value = 0.5 * (
            log_det
            + self._reml * np.linalg.slogdet(xx)[1]
            + df * np.log(2 * pi * scale)
            + rss / scale
        )

        information, between = _times(kept, self._zz), _times(kept, self._zx)
        scores = _times(kept, zy - (zx.swapaxes(1, 2) @ beta.T)[:, None])[:, 0]
        squares = scores[:, None] * scores
        losses = np.einsum(
            "kab,aibjr->rkij", units, np.einsum("aimr,bjmr->aibjr", between, between)
        )
        cross = np.einsum("kab,aibr->rki", units, np.einsum("aimr,bmr->aibr", between, scores))
        shares, quadratic = (
            losses @ cov[:, None],
            np.einsum("kab,abr->rk", units, squares.sum(axis=2)),
        )
        trace, other = (
            np.einsum("kab,abr->rk", units, information.sum(axis=2)),
            squares / scale - 0.5 * information,
        )
        hessian = -cross @ cov @ cross.swapaxes(1, 2) / scale[:, None, None]
        if self._reml:
            weighted = np.einsum(
                "aimr,ijr->ajmr", between, np.ascontiguousarray(cov.transpose(1, 2, 0))
            )
            other += np.einsum("aimr,bimr->abmr", weighted, between)
            trace -= np.einsum("rkii->rk", shares)
            hessian -= 0.5 * np.einsum("rkij,rlji->rkl", shares, shares)
        pairs = np.einsum("bcmr,damr->abcdr", information, other)
        hessian += np.tensordot(
            pairs, np.einsum("kab,lcd->abcdkl", units, units), ([0, 1, 2, 3],) * 2
        )
        drift = np.zeros(quadratic.shape) if self._known else quadratic / rss[:, None]
        hessian -= 0.5 * df * drift[:, :, None] * drift[:, None]
        gradient = 0.5 * (trace - quadratic / scale[:, None])

        turned = self._contrasts @ cov
        variances = scale[:, None] * (turned * self._contrasts).sum(axis=2)
        slopes = scale[:, None, None] * ((turned[:, None] @ losses) * turned[:, None]).sum(axis=3)
        slopes -= drift[:, :, None] * variances[:, None]
        back = np.tensordot(t, self._second_derivatives, 1)
        chain, from_gradient = (
            back.swapaxes(1, 2),
            np.tensordot(gradient, self._second_derivatives, (1, 2)),
        )
        gradient, hessian = (
            (back @ gradient[..., None])[..., 0],
            back @ hessian @ chain + from_gradient,
        )
        return _State(value, gradient, hessian, beta, scale, variances, back @ slopes)

    def _by_moments(self, zy: Array, yy: Array) -> Array:
        """t from equating the levels' squared scores at Γ = I / q to their means, ignoring X."""
        units, zy, scale = self._units, zy[:, 0].swapaxes(0, 1), np.ones(len(yy))
        inverse, rank, kept, noise, solver = self._moments
        if not self._known:
            within = yy - np.einsum("mar,mar->r", inverse @ zy, zy)
            scale = np.maximum(within, 1e-3 * yy) / max(self._df - rank, 1.0)
        scores = kept @ zy
        excess = np.einsum("mar,mbr->rab", scores, scores) / scale[:, None, None] - noise
        theta = np.nan_to_num(np.einsum("kab,rab->rk", units, excess)) @ solver
        values, axes = np.linalg.eigh(np.tensordot(theta, units, 1))
        # T = 0 is stationary whatever the data, so no variance starts there.
        lengths = np.sqrt(np.maximum(values, _LEAST * len(kept) / self._x.shape[1]))
        return ((axes * lengths[:, None]) @ axes.swapaxes(1, 2))[:, *self._covariance.pairs.T]

    def _descend(self, t: Array, zy: Array, yy: Array) -> ManyFits:
        state, shares = self._at(t, zy, yy), np.ones(len(t))
        going, converged = np.flatnonzero(np.isfinite(state.value)), np.zeros(len(t), dtype=bool)
        for _ in range(_MAX_ITER):
            values, axes = np.linalg.eigh(state.hessian[going])
            along = np.einsum("rkl,rk->rl", axes, state.gradient[going])
            moves = along / np.maximum(np.abs(values), 1e-9)
            settled = (along * moves).sum(axis=1) <= 2 * TOLERANCE
            converged[going] = settled & (values[:, 0] > -1e-6)
            steps = -np.einsum("rkl,rl->rk", axes, moves)
            longest = 0.3 + 0.7 * np.abs(t[going]).max(axis=1)
            steps *= (shares[going] / np.maximum(1.0, np.abs(steps).max(axis=1) / longest))[:, None]
            on = ~settled & (shares[going] > 1e-4) & (longest**2 < _LARGEST)
            if not len(going := going[on]):
                break
            trial = self._at(t[going] + steps[on], zy[..., going], yy[going])
            lower = trial.value <= state.value[going] + 1e-13 * self._df
            t[going[lower]] += steps[on][lower]
            for old, new in zip(state, trial, strict=True):
                old[going[lower]] = new[lower]
            shares[going] = np.where(lower, 1.0, SHRINK * shares[going])

        values, axes = np.linalg.eigh(np.where(converged[:, None, None], state.hessian, 1.0))
        scatter = (axes.swapaxes(1, 2) @ state.slopes) ** 2 / np.where(
            values > 1e-7, values, np.inf
        )[..., None]
        df = 2 / (2 / self._df + scatter.sum(axis=1) / state.variances**2) + np.where(
            self._known, np.inf, 0
        )
        t *= t**2 * np.abs(np.einsum("rkk->rk", state.hessian)) > 100 * TOLERANCE
        root = np.tensordot(t, self._units, 1)
        gamma = state.scale[:, None, None] * root @ root.swapaxes(1, 2)
        return ManyFits(state.value, converged, state.beta, gamma, state.scale, state.variances, df)

    def fit(self, responses: Array, starts: Sequence[float]) -> ManyFits:
        """For each whitened response, the best optimum from moments and these multiples of I."""
        x, covariance = self._x, self._covariance
        roots = [
            covariance.parameters(np.sqrt(variance) * np.eye(covariance.q)) for variance in starts
        ]

        def work(batch: Array) -> ManyFits:
            plain = batch @ x.T / x.shape[1]
            rest = batch - plain @ x
            zy, yy = self._by_level(rest).transpose(0, 2, 1)[:, None].copy(), (rest**2).sum(axis=1)
            with np.errstate(all="ignore"):
                yy[yy <= 1e-24 * (batch**2).sum(axis=1)] = np.nan
                best = self._descend(self._by_moments(zy, yy), zy, yy)
                others = [self._descend(np.tile(root, (len(yy), 1)), zy, yy) for root in roots]
            for other in others:
                better = other.converged & (other.value < best.value - 1e-9) & best.converged
                for old, new in zip(best, other, strict=True):
                    old[better] = new[better]
            return best._replace(beta=best.beta + plain)

        size = max(_CHUNK // (self._sums.shape[0] * max(len(x), covariance.q)), 16)
        count = 2 * -(-len(responses) // (2 * size)) if len(responses) > 64 else 1
        parts = spread(work, np.array_split(responses, count))
        return ManyFits._make(map(np.concatenate, zip(*parts, strict=True)))
