"""Unpenalised ML and REML: Fisher scoring far from the optimum, Newton's method near it."""

from collections.abc import Iterator
from itertools import pairwise
from math import inf
from typing import NamedTuple

import numpy as np

from ..likelihoods import Likelihood, overparameterised
from ..types import Array
from .covariance import Covariance
from .profile import Profile

TOLERANCE = 1e-11  # On the log-likelihood that one more step could still gain.
NOISY_TOLERANCE = 1e-7  # The same, where rounding hides every gain from the line search.
RUNAWAY = 1e15  # A ratio of Γ to σ² at which σ² is lost in rounding.
SUFFICIENT, SHRINK, SHORTEST = 0.1, 0.4, 1e-9  # The line search's share of gain, factor and end.
_COSTLY = 1e7  # Bytes for one evaluation, from which a careful start pays.
_PATIENCE = 10  # Steps with an estimated Hessian before the exact one is paid for.


class Optimum(NamedTuple):
    """How the optimiser ended; `residual` is the gain that its last step predicted."""

    profile: Profile
    converged: bool
    iterations: int
    residual: float
    fisher: Array | None = None  # At the optimum, if it was reached by a step.


def local_optimum(
    here: Profile, tolerance: float = TOLERANCE, max_iter: int = 300, needed: float = inf
) -> Optimum:
    """Go from `here` to the nearest optimum of the likelihood.

    It gives up, unconverged, once the value `needed` is plainly out of reach.
    """
    covariance = here.covariance
    if here.value == inf or not covariance.size:
        return Optimum(here, here.value < inf, 0, 0.0)
    rounding = 1e-14 * (here.likelihood.nobs + abs(here.value))
    residual, near = inf, 0
    for iteration in range(1, max_iter + 1):
        near += residual < 1.0
        derivatives = here.exact_derivatives() if near > _PATIENCE else here.derivatives()
        step = covariance.step(here.theta, derivatives, newton=residual < 1.0)
        residual = step.decrease
        if residual <= tolerance and not step.reaches_boundary:
            return Optimum(here, True, iteration, residual, derivatives.fisher)
        if residual != residual or here.value - 4.0 * residual - 1.0 > needed:
            break
        # Far below the optimum the quadratic model promises much more than there is to gain.
        share, wanted = 1.0, min(residual, here.likelihood.nobs)
        while share > SHORTEST:
            trial = here.moved(step.to(share))
            if trial.value <= here.value - SUFFICIENT * share * wanted + rounding:
                break
            share *= SHRINK
        else:
            # Where the value is too noisy to show a gain, the gradient is still the judge.
            return Optimum(here, residual <= max(tolerance, NOISY_TOLERANCE), iteration, residual)
        here = trial
        if here.theta.max() > RUNAWAY:
            break
    return Optimum(here, False, iteration, residual)


def maximise(likelihood: Likelihood, covariance: Covariance, reml: bool) -> Optimum:
    """Find the best optimum; the columns of Z should have a mean square of about 1.

    With few levels for each variance parameter the likelihood often has several optima, so the
    search is then repeated from starts spread over the cone.
    """
    y = likelihood.columns()[-1]
    size = max(y @ y / likelihood.nobs, 1.0) if likelihood.known else 1.0
    first = covariance.parameters(np.eye(covariance.q) * size / max(covariance.q, 1))
    if likelihood.working_memory() > _COSTLY and not likelihood.known:
        first = _from_each_factor(likelihood, covariance, first)
    limit = 300 if likelihood.exact_fisher else 100  # The others' late steps cost much more.
    best = local_optimum(Profile(likelihood, covariance, reml, first), max_iter=limit)
    for theta in _restarts(likelihood, covariance, best):
        other = local_optimum(Profile(likelihood, covariance, reml, theta), max_iter=limit // 3)
        gain = best.profile.value - other.profile.value
        if other.converged > best.converged and not _unbounded(best) and gain < -1e-6:
            continue
        if (other.converged, gain) > (best.converged, 1e-9):
            best = other
    return best


def _from_each_factor(likelihood: Likelihood, covariance: Covariance, theta: Array) -> Array:
    """A start from fitting each factor alone, in which the others' effects count as noise."""
    gamma, scales, shares = covariance.matrix(theta), [], []
    edges = np.cumsum([0, *likelihood.widths])
    for factor, (a, b) in enumerate(pairwise(edges)):
        alone = Covariance(
            [block.stop - block.start for block in covariance.blocks if a <= block.start < b]
        )
        start = Profile(likelihood.alone(factor), alone, False, alone.parameters(gamma[a:b, a:b]))
        fit = local_optimum(start, 1e-2, 10).profile
        gamma[a:b, a:b] = fit.scale * (alone.matrix(fit.theta) + 1e-4 * np.eye(b - a))
        scales.append(fit.scale)
        shares.append(gamma[a:b, a:b].trace())
    scale = np.max(np.array(scales) - sum(shares) + shares)
    return covariance.parameters(gamma) / scale if scale > 0.02 * min(scales) else theta


def _unbounded(optimum: Optimum) -> bool:
    return not optimum.profile.likelihood.known and optimum.profile.theta.max() > 1e8


def _cheap(likelihood: Likelihood) -> bool:
    return likelihood.small_form() is not None or likelihood.nobs <= 200


def scant(likelihood: Likelihood) -> bool:
    """Whether the levels or the rows are so few that there may be several optima."""
    pairs = [pair for pair in zip(likelihood.n_levels, likelihood.widths, strict=True) if pair[1]]
    few_levels = any(levels < 8 * width for levels, width in pairs)
    few_rows = likelihood.nobs < min(200, 4 * sum(levels * width for levels, width in pairs))
    return _cheap(likelihood) and (few_levels or few_rows)


def _restarts(likelihood: Likelihood, covariance: Covariance, first: Optimum) -> Iterator[Array]:
    """A second optimum needs scant data, and is likeliest if the first is on the boundary."""
    q, theta = covariance.q, first.profile.theta
    if not q or (first.converged and not scant(likelihood)):
        return
    pairs = [pair for pair in zip(likelihood.n_levels, likelihood.widths, strict=True) if pair[1]]
    suspect = not covariance.interior(theta) or min(pairs)[0] < 6 or not first.converged
    size, rng = min(max(covariance.matrix(theta).trace() / q, 1.0), 1e6), np.random.default_rng(0)
    thorough = _cheap(likelihood) and q <= (6 if likelihood.exact_fisher else 3)
    yield covariance.parameters(100.0 * size * np.eye(q))
    for attempt in range(0 if not suspect else 10 if thorough else 2):
        factor = rng.standard_normal((q, 1 + attempt % q))
        gamma = factor @ factor.T
        if covariance.diagonal:
            gamma *= rng.random(q) < 0.6
        yield covariance.parameters(gamma * size * 10.0 ** (attempt % 4 - 1))
    if suspect:
        yield np.zeros(covariance.size)


def identified(optimum: Optimum) -> bool:
    """Whether the data can tell the variance parameters apart, σ² among them.

    That does not depend on Γ, so a doubt is settled at Γ = 0, where rounding is least. Each
    grouping factor is examined by itself.
    """
    best, fisher = optimum.profile, optimum.fisher
    likelihood, covariance = best.likelihood, best.covariance
    if fisher is not None and not overparameterised(likelihood) and _lowest(fisher, fisher) > 1e-6:
        return True
    origin = best.moved(np.zeros(covariance.size))
    moments, whole = origin.moments(best.reml), origin.moments(False).fisher
    fisher = moments.fisher
    if not likelihood.known:  # σ² takes its share of the information.
        fisher = fisher - np.outer(moments.trace, moments.trace) / origin.df
    factors = np.searchsorted(np.cumsum(likelihood.widths), covariance.pairs[:, 0], "right")
    blocks = (np.ix_(factors == f, factors == f) for f in np.unique(factors))
    return all(_lowest(fisher[block], whole[block]) > 1e-11 for block in blocks)


def _lowest(matrix: Array, scaled_by: Array) -> float:
    units = np.sqrt(np.maximum(scaled_by.diagonal(), 1e-100))
    return float(np.linalg.eigvalsh(matrix / np.outer(units, units))[0])
