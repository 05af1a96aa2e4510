"""The likelihoods and their derivatives, against dense formulas and finite differences."""

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from mixedsel.core.compiled.linalg import active_set_step, bounded_step
from mixedsel.core.fitting import Covariance, Profile, local_optimum, refit
from mixedsel.core.likelihoods import build_likelihood, one_factor, packing
from mixedsel.core.relaxation import Objective
from mixedsel.core.types import Data, Grouping, Noise

sizes = st.lists(st.integers(1, 7), min_size=2, max_size=11).filter(lambda s: sum(s) > 6)
seeds = st.integers(0, 2**31)


def problem(seed, sizes, p, q, known):
    """Rows in random order; groups of one row and groups shorter than q both occur."""
    rng = np.random.default_rng(seed)
    groups = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    n = len(groups)
    y, x, z = rng.standard_normal(n), rng.standard_normal((n, p)), rng.standard_normal((n, q))
    noise = rng.uniform(0.3, 2, n)
    data = Data(y, list(x.T), [Grouping(groups, len(sizes), list(z.T))], Noise(known, noise))
    return rng, build_likelihood(data), (y, x, z, groups, noise)


@given(seeds, sizes, st.integers(0, 3), st.integers(1, 5), st.booleans(), st.booleans())
def test_objective_and_derivatives(seed, sizes, p, q, known, compiled):
    rng, likelihood, (y, x, z, groups, noise) = problem(seed, sizes, p, q, known)
    objective = Objective(likelihood, Covariance([1] * q), floor=1e-12)
    objective.small = objective.small if compiled else None
    point = objective.pack(
        rng.standard_normal(p), rng.uniform(0, 2, q) * (rng.random(q) < 0.6), 0.7
    )

    def dense(at):
        scale = 1.0 if known else at[-1]
        return oracles.loss(
            y, x, at[:p], oracles.omega(z, groups, np.diag(at[p : p + q]), scale * noise)
        )

    here = objective.at(point)
    assert_allclose(here.value, dense(point), rtol=1e-10, atol=1e-9)
    assert_allclose(
        here.curvature().gradient, oracles.jacobian(dense, point, 1e-6), rtol=1e-5, atol=1e-5
    )
    expected = oracles.jacobian(lambda at: oracles.jacobian(dense, at, 3e-5), point, 3e-5)
    assert_allclose(here.hessian(), expected, rtol=2e-3, atol=2e-3)
    assert np.linalg.eigvalsh(here.curvature().semidefinite)[0] > -1e-8


def check_profile(likelihood, covariance, theta, reml, y, x, relative_cov):
    """`relative_cov(Γ)` is the dense ZΓZᵀ + Λ."""
    here = Profile(likelihood, covariance, reml, theta)

    def dense(at):
        noise = 1.0 if likelihood.known else at[-1]
        cov = relative_cov(covariance.matrix(at[: len(theta)]) / noise)
        return -oracles.log_likelihood(y, x, here.scale * noise * cov, reml)

    point = theta if likelihood.known else np.append(theta, 1.0)
    gradient, _, hessian = here.exact_derivatives()
    assert_allclose(here.value, dense(point), rtol=1e-10)
    assert_allclose(gradient, oracles.jacobian(dense, point, 1e-6), rtol=1e-5, atol=1e-5)
    expected = oracles.jacobian(lambda at: oracles.jacobian(dense, at, 5e-5), point, 5e-5)
    assert_allclose(hessian, expected, rtol=5e-3, atol=5e-3)


@given(seeds, sizes, st.sampled_from([[2], [1, 1], [1, 2], [3]]), st.booleans(), st.booleans())
def test_profile_with_correlations(seed, sizes, blocks, known, reml):
    rng, likelihood, (y, x, z, groups, noise) = problem(seed, sizes, 2, sum(blocks), known)
    covariance, root = Covariance(blocks), rng.standard_normal((sum(blocks), 2))
    theta = covariance.parameters(root @ root.T)
    check_profile(
        likelihood, covariance, theta, reml, y, x, lambda g: oracles.omega(z, groups, g, noise)
    )


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("layout", ["crossed", "sparse", "nested", "nested, reduced", "mixed"])
@pytest.mark.parametrize("known", [False, True])
def test_several_factors(layout, reml, known):
    rng, n = np.random.default_rng(1), 96
    rows = rng.permutation(n)
    codes = {
        "crossed": [rows % 6, rows // 6 % 4, rows // 24],
        "sparse": [rows // 2, rows % 31, rows % 29],
        "nested": [rows // 24, rows // 3, rows // 6],
        "nested, reduced": [rows // 48, rows // 12, rows // 24],
        "mixed": [rows // 24, rows // 6, rows % 5],
    }[layout]
    y, x, noise = rng.standard_normal(n), rng.standard_normal((n, 2)), rng.uniform(0.5, 2, n)
    zs = [rng.standard_normal((n, width)) for width in (2, 1, 1)]
    groupings = [Grouping(c, c.max() + 1, list(z.T)) for c, z in zip(codes, zs, strict=True)]
    likelihood = build_likelihood(Data(y, list(x.T), groupings, Noise(known, noise)))
    covariance = Covariance([2, 1, 1])
    theta = covariance.parameters(block_diag([[1.0, 0.5], [0.5, 0.25]], 0.7, 0.0))

    def relative_cov(gamma):
        spans = zip(zs, codes, (slice(0, 2), slice(2, 3), slice(3, 4)), strict=True)
        return np.diag(noise) + sum(oracles.omega(z, c, gamma[s, s], 0.0) for z, c, s in spans)

    check_profile(likelihood, covariance, theta, reml, y, x, relative_cov)


def test_work_in_parts_and_threads(monkeypatch):
    monkeypatch.setattr(one_factor, "SMALL", 0)
    monkeypatch.setattr(one_factor, "_PART", 100)
    monkeypatch.setattr(packing, "_CHUNK", 50)
    _, likelihood, (y, x, z, groups, noise) = problem(0, [1, 2, 3, 9] * 10, 2, 2, False)
    theta = np.array([1.0, 0.3, 0.5])
    check_profile(
        likelihood, Covariance([2]), theta, True, y, x, lambda g: oracles.omega(z, groups, g, noise)
    )


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_compiled_refit_is_local_optimum(seed, known):
    _, likelihood, (y, x, z, groups, noise) = problem(seed, [8] * 12, 4, 4, known)
    fixed, random = np.array([0, 2]), np.array([1, 3])
    fast = refit(likelihood, fixed, random, Covariance([1, 1]), np.ones(2), np.inf)
    slow = local_optimum(
        Profile(likelihood.restrict(fixed, random), Covariance([1, 1]), False, np.ones(2))
    )
    assert fast.converged
    assert_allclose(fast.value, slow.profile.value, atol=1e-7)
    if known:
        assert_allclose(
            -fast.value,
            oracles.best_diagonal(y, x[:, fixed], z[:, random], groups, noise),
            atol=1e-6,
        )


@given(seeds, st.integers(1, 8))
def test_bounded_step_meets_the_kkt_conditions(seed, size):
    rng = np.random.default_rng(seed)
    root, gradient = rng.standard_normal((size, size + 1)), rng.standard_normal(size)
    hessian, limits = root @ root.T, rng.choice([-np.inf, -0.3, 0.0, 0.2], size)
    step, decrease = active_set_step(gradient, hessian, limits, 0.0)
    slope, sign, held = gradient + hessian @ step, np.where(limits > 0, -1, 1), step == limits
    assert (sign * (step - limits) >= 0).all()
    assert_allclose(slope[~held], 0, atol=1e-7)
    assert ((sign * slope)[held] > -1e-7).all()
    assert_allclose(decrease, -gradient @ step - step @ hessian @ step / 2, atol=1e-7)


def test_large_bounded_step_descends_within_its_limits():
    rng = np.random.default_rng(0)
    root, gradient, limits = (
        rng.standard_normal((200, 400)),
        rng.standard_normal(200),
        np.full(200, -1e-3),
    )
    step, decrease = bounded_step(gradient, root @ root.T, limits)
    assert (step >= limits).all()
    assert decrease > 0.999 * active_set_step(gradient, root @ root.T, limits, 0.0)[1]
