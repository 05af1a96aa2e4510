"""Several grouping factors in every kind of layout, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import mixedsel
from mixedsel.core.cholesky import crossing, crossing_of
from mixedsel.core.likelihoods import build_likelihood, effect_variances
from mixedsel.core.types import Data, Grouping, Noise

N = 900
ROWS = np.arange(N)
LAYOUTS = {
    "nested": lambda rng: [ROWS // 3, ROWS // 9, ROWS // 90],
    "complete": lambda rng: [ROWS // 6, ROWS % 6],
    "free": lambda rng: [ROWS // 7, rng.integers(105, size=N)],
    "local": lambda rng: [ROWS // 3, ROWS // 5 + rng.integers(6, size=N)],
    "local, with a hub": lambda rng: [ROWS % 4, ROWS // 2, ROWS // 5 + rng.integers(9, size=N)],
    "scattered": lambda rng: [ROWS // 2, rng.integers(300, size=N)],
}


def grouped(layout, rng, columns):
    codes = [np.unique(own, return_inverse=True)[1] for own in LAYOUTS[layout](rng)]
    return [Grouping(own, own.max() + 1, columns) for own in codes]


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("slopes", ["correlated", "of no variance", "repeated"])
def test_against_the_dense_formulas(layout, slopes):
    rng = np.random.default_rng(0)
    (x, y), ones = rng.standard_normal((2, N)), np.ones(N)
    z = np.c_[ones, x > 0, x <= 0] if slopes == "repeated" else np.c_[ones, x]
    block = {
        "correlated": np.array([[1.0, 0.3], [0.3, 0.5]]),
        "of no variance": np.diag([0.4, 0.0]),
        "repeated": np.diag([0.4, 0.2, 0.2]),
    }[slopes]
    groupings = grouped(layout, rng, list(z.T))
    same = [np.equal.outer(g.codes, g.codes) for g in groupings]
    effects = sum(same) * (z @ block @ z.T)
    inverse, vectors = np.linalg.inv(np.eye(N) + effects), np.c_[ones, x, y]
    likelihood = build_likelihood(Data(y, [ones, x], groupings, Noise()))
    point = likelihood.at(block_diag(*[block] * len(groupings)))

    assert point.log_det == pytest.approx(-np.linalg.slogdet(inverse)[1], abs=1e-9)
    assert_allclose(point.gram(), vectors.T @ inverse @ vectors, atol=1e-9)
    for grouping, products in zip(groupings, point.level_products(), strict=True):
        for level in range(0, grouping.n_levels, 17):
            own = z * (grouping.codes == level)[:, None]
            assert_allclose(products[..., level], own.T @ inverse @ np.c_[own, vectors], atol=1e-9)
    direction = (same[0] * np.add.outer(z[:, 1], z[:, 1])) @ inverse @ y
    average = point.moments(np.array([0.0, 0.0, 1.0]), np.array([[1, 0]])).average
    assert average.item() == pytest.approx(direction @ inverse @ direction)
    found = effect_variances(point, [z.T[:, :40]] * len(same), [g.codes[:40] for g in groupings])
    assert_allclose(found, (effects @ inverse).diagonal()[:40], atol=1e-10)


def test_the_fill_decides_between_one_front_and_many():
    def layout(name):
        groupings = grouped(name, np.random.default_rng(0), [])
        return crossing_of(groupings).layout([1] * len(groupings))

    assert layout("free").widest == 105
    assert layout("local").widest < 40  # Of 185 levels.


def test_a_crossing_is_forgotten_with_its_codes():
    groupings, before = grouped("local", np.random.default_rng(0), []), set(crossing._known)
    assert crossing_of(groupings) is crossing_of(groupings)
    del groupings
    assert set(crossing._known) <= before


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_the_memory_limit_refuses_only_what_fills_in(family, monkeypatch):
    monkeypatch.setenv("MIXEDSEL_MEMORY_GB", "0.02")
    rng, pupil = np.random.default_rng(0), np.arange(20_000) // 5
    near, anywhere = pupil // 2 + rng.integers(5, size=20_000), rng.integers(2000, size=20_000)
    y = rng.poisson(np.exp(0.5 * rng.standard_normal(2005)[near]))
    data = {"y": y, "pupil": pupil, "near": near, "anywhere": anywhere}
    build = mixedsel.MixedModel.from_formula
    assert build("y ~ 1 + (1 | pupil) + (1 | near)", data, family=family).fit().converged
    with pytest.raises(mixedsel.TooLargeError, match="fewer levels"):
        build("y ~ 1 + (1 | pupil) + (1 | anywhere)", data, family=family).fit()
