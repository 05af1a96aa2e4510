"""The Laplace kernel and quadrature, against dense formulas, integrals and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from mixedsel.core.families import Outcome
from mixedsel.core.fitting import Covariance
from mixedsel.core.laplace import LaplaceProblem, one_factor
from mixedsel.core.types import Data, Grouping, Noise
from mixedsel.design.response import family_of

KINDS = [
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
]
MEANS = {
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
    "log": np.exp,
}


def problem_of(kind, layout, quadrature=1):
    """`layout` has each factor's function from the row to its level, and its width."""
    rng, rows = np.random.default_rng(0), np.arange(60)
    x = [np.ones(60), rng.standard_normal(60), rng.standard_normal(60)]
    groupings = [Grouping(codes := f(rows), codes.max() + 1, x[:width]) for f, width in layout]
    trials = rng.integers(1, 5, 60) * 1.0 if kind[0] == "binomial" else np.ones(60)
    y = np.minimum(rng.poisson(1.5, 60), trials if kind[0] == "binomial" else 99) * 1.0
    outcome = Outcome(family_of(*kind), y, trials, 0.1 * rng.standard_normal(60))
    covariance = Covariance([width for _, width in layout if width])
    problem = LaplaceProblem(Data(y, x[:2], groupings, Noise()), outcome, covariance, quadrature)
    return problem, rng.uniform(0.2, 0.6, len(problem.sizes))


def log_density(problem, x, eta):
    outcome, mu = problem.outcome, MEANS[problem.outcome.family.link.name](eta)
    if outcome.family.name == "binomial":
        return stats.binom.logpmf(outcome.y, outcome.trials, mu)
    if outcome.family.name == "poisson":
        return stats.poisson.logpmf(outcome.y, mu)
    return stats.nbinom.logpmf(outcome.y, x[-1] ** -2, 1 / (1 + x[-1] ** 2 * mu))


def dense_parts(problem, x):
    root, blocks, start = problem.root(x), [], 0
    for own in problem.data.groupings:
        span, start = slice(start, start + len(own.columns)), start + len(own.columns)
        z = np.reshape(own.columns, (-1, 60)).T @ root[span, span]
        blocks += [z * (own.codes == level)[:, None] for level in range(own.n_levels)]
    return x[:2] @ problem.data.fixed + problem.outcome.offset, np.hstack(blocks)


def differences(problem, x):
    steps = 1e-5 * np.eye(len(x))
    return [(problem.at(x + h).value - problem.at(x - h).value) / 2e-5 for h in steps]


LAYOUTS = {
    "one": [(lambda i: i % 7, 2)],
    "nested": [(lambda i: i % 3, 2), (lambda i: i % 12, 1), (lambda i: i % 6, 0)],
    "crossed": [(lambda i: i % 5, 2), (lambda i: i // 10, 2), (lambda i: i % 2, 1)],
    "large rest": [(lambda i: i % 29, 2), (lambda i: i // 2, 2)],
    "none": [(lambda i: i % 5, 0)],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("kind", KINDS)
def test_value_and_gradient(kind, layout, monkeypatch):
    monkeypatch.setattr(one_factor, "_PART", 25)
    problem, x = problem_of(kind, LAYOUTS[layout])
    base, z = dense_parts(problem, x)
    u = np.zeros(z.shape[1])
    for _ in range(12):
        down, own, up = (log_density(problem, x, base + z @ u + h) for h in (-1e-3, 0, 1e-3))
        hessian = np.eye(len(u)) + z.T * (2 * own - up - down) / 1e-6 @ z
        u += np.linalg.solve(hessian, z.T @ (up - down) / 2e-3 - u)
    point = problem.at(x)
    expected = 0.5 * (u @ u + np.linalg.slogdet(hessian)[1]) - own.sum()
    assert point.value == pytest.approx(expected, abs=2e-5)
    assert_allclose(point.gradient, differences(problem, x), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("width", [1, 2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_gradient_of_quadrature(kind, width):
    problem, x = problem_of(kind, [(lambda i: i % 20, width)], 3)
    assert_allclose(problem.at(x).gradient, differences(problem, x), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_quadrature_is_the_integral(kind):
    problem, x = problem_of(kind, [(lambda i: i % 20, 2)], 25)
    base, z = dense_parts(problem, x)
    z, grid = z.reshape(60, 20, 2).sum(axis=1), np.linspace(-7, 7, 71)
    points = np.stack(np.meshgrid(grid, grid), axis=-1)
    logs = log_density(problem, x, base + points @ z.T).reshape(71, 71, 3, 20).sum(axis=2)
    values = np.exp(logs) * stats.norm.pdf(points).prod(axis=2)[..., None]
    integrals = integrate.trapezoid(integrate.trapezoid(values, grid, axis=0), grid, axis=0)
    assert problem.at(x).value == pytest.approx(-np.log(integrals).sum(), abs=1e-7)
