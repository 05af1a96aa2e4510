"""Each prox against brute force, and each value against its textbook form."""

import itertools

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixedsel
from mixedsel import CAD, L0, L1, MCP, SCAD, AdaptiveLasso
from mixedsel.core.compiled import compile_kernels
from mixedsel.core.relaxation.penalties import Budget
from mixedsel.core.relaxation.regularizer import Part, Regularizer


def scad(t, lam, a):
    middle = (2 * a * lam * t - t**2 - lam**2) / (2 * (a - 1))
    return np.where(t <= lam, lam * t, np.where(t <= a * lam, middle, lam**2 * (a + 1) / 2))


TEXTBOOK = [
    (L0(), lambda t, lam: lam * (t != 0)),
    (L1(), lambda t, lam: lam * t),
    (AdaptiveLasso(), lambda t, lam: lam * t),
    (SCAD(), lambda t, lam: scad(t, lam, 3.7)),
    (SCAD(1.6, knot=0.3), lambda t, lam: lam * scad(t, 0.3, 1.6)),
    (MCP(), lambda t, lam: np.where(t <= 3 * lam, lam * t - t**2 / 6, 1.5 * lam**2)),
    (CAD(), lambda t, lam: lam * np.minimum(t, 2 * lam)),
]


@pytest.mark.parametrize(("penalty", "textbook"), TEXTBOOK)
@given(
    size=st.floats(0, 12),
    lam=st.floats(0.01, 3),
    step=st.sampled_from([0.01, 0.5, 1, 2.7, 3, 10, 100]),
)
def test_prox_is_the_brute_force_minimiser(penalty, textbook, size, lam, step):
    grid = np.linspace(0, 12, 24001)
    assert_allclose(penalty.value(grid, np.full(len(grid), lam)), textbook(grid, lam), atol=1e-12)
    found = penalty.prox(np.array([size]), np.array([lam]), step)

    def cost(t):
        return step * textbook(t, lam) + (t - size) ** 2 / 2

    assert found[0] >= 0
    assert cost(found)[0] <= cost(grid).min() + 1e-10


@pytest.mark.parametrize(("penalty", "textbook"), TEXTBOOK)
@pytest.mark.parametrize("n_fixed", [2, 0])
@pytest.mark.parametrize("step", [0.3, 5.0])
def test_group_prox_with_and_without_the_sign_constraint(penalty, textbook, n_fixed, step):
    regularizer = Regularizer(
        np.array([0, 0]), n_fixed, [Part(penalty, np.array([0]), np.array([0.6]))]
    )
    axis = np.linspace(-4 if n_fixed else 0, 4, 401)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    for x in np.random.default_rng(0).uniform(-3, 3, (6, 2)):
        points = np.vstack([regularizer.prox(x, step), grid])
        costs = (
            step * textbook(np.linalg.norm(points, axis=1), 0.6)
            + ((points - x) ** 2).sum(axis=1) / 2
        )
        assert costs[0] <= costs.min() + 1e-10
        assert n_fixed or (points[0] >= 0).all()


@pytest.mark.parametrize("k", range(6))
def test_budget_is_the_nearest_point_with_k_terms(k):
    x = np.array([0.5, -2.0, 1.0, 3.0, 0.1])
    found = Regularizer(np.arange(5), 0, [Part(Budget(k), np.arange(5), np.ones(5))]).prox(x, 1.0)
    options = [
        np.maximum(x, 0) * np.isin(range(5), kept) for kept in itertools.combinations(range(5), k)
    ]
    assert_allclose(found, min(options, key=lambda w: np.linalg.norm(w - x)))


@pytest.mark.parametrize(
    "make", [lambda: SCAD(0.5), lambda: MCP(0), lambda: CAD(knot=-1), lambda: AdaptiveLasso(0)]
)
def test_senseless_shapes_are_refused(make):
    with pytest.raises(mixedsel.OptionError, match="needs"):
        make()


@pytest.mark.parametrize("penalty", [L1(), SCAD(), L0()])
def test_the_envelope_s_hessian_against_differences_of_the_prox(penalty):
    owners, x = np.array([0, 1, 1, 1, 2, 3, 3, 4]), np.array([-1.5, 1, -2, 0.3, 0.1, 0, 1.2, 0.7])
    regularizer = Regularizer(owners, 8, [Part(penalty, np.arange(4), np.full(4, 0.6))])
    compile_kernels()
    slopes = oracles.jacobian(lambda at: regularizer.prox(at, 0.5), x, 1e-6)
    bend = regularizer.curvature(x, regularizer.prox(x, 0.5), 2.0)
    np.testing.assert_allclose(bend, 2.0 * (np.eye(8) - slopes), atol=1e-6)
