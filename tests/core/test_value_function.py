"""The paper's theorems, through `value_function`."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import mixedsel

NAMES = ["x1", "x2", "x3"]
FORMULA = "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 + x3 || g)"
DATA = oracles.study(groups=10, size=5)
Y, X, GROUPS = DATA.y.to_numpy(), DATA[NAMES].to_numpy(), DATA.g.to_numpy()


@pytest.fixture(scope="module")
def model():
    return mixedsel.MixedModel.from_formula(FORMULA, DATA, obs_var="v")


def dense_loss(x, noise=None):
    noise = DATA.v.to_numpy() if noise is None else noise
    return oracles.loss(Y, X, x[:3], oracles.omega(X, GROUPS, np.diag(x[3:]), noise))


def test_hessian_plus_eta_bar_is_semidefinite(model):
    bound, rng = model.value_function(1.0).eta_bar, np.random.default_rng(0)
    white = X / np.sqrt(DATA.v.to_numpy())[:, None]
    assert_allclose(
        bound, 10 * max(np.linalg.norm(white[g == GROUPS], 2) ** 4 / 2 for g in range(10))
    )
    lowest = []
    for _ in range(20):
        x = np.r_[rng.standard_normal(3), rng.exponential(size=3) * 10.0 ** rng.integers(-3, 2)]
        hessian = oracles.jacobian(
            lambda x: oracles.loss_gradient(Y, X, X, GROUPS, DATA.v.to_numpy(), x), x, 1e-7
        )
        lowest.append(np.linalg.eigvalsh(hessian)[0])
    assert -bound <= min(lowest) < 0


@pytest.mark.parametrize("mu", [0.0, 0.1])
@pytest.mark.parametrize("noise", ["known", "estimated", "crossed"])
def test_value_function_derivatives(mu, noise):
    formula = (
        FORMULA.replace("x2 + x3 ||", "x2 ||") + " + (1 | h)" if noise == "crossed" else FORMULA
    )
    model = mixedsel.MixedModel.from_formula(
        formula, DATA, obs_var="v" if noise == "known" else None
    )
    u, w = model.value_function(20.0, mu), np.array([0.5, -0.2, 0.1, 1.0, -2.0, 0.4])
    assert_allclose(u.gradient(w), oracles.jacobian(u.value, w), atol=1e-6)
    assert_allclose(u.jacobian(w), oracles.jacobian(u.solution, w, 1e-4), atol=1e-4)
    if noise == "known":
        x = u.solution(w)
        barrier = -mu * np.log(x[3:] / mu).sum() if mu else 0
        assert_allclose(u.value(w), dense_loss(x) + barrier + 10 * (x - w) @ (x - w))
