"""The options of `fit_regularized`."""

import oracles
import pytest
from numpy.testing import assert_allclose

import mixedsel
from benchmarks import designs

SOLVERS = ["msr3-fast", "msr3", "pgd-relaxed", "pgd"]
FORMULA = "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 + x3 || g)"
DATA = oracles.study(groups=10, size=5)


@pytest.fixture(scope="module")
def model():
    return mixedsel.MixedModel.from_formula(FORMULA, DATA, obs_var="v")


@pytest.mark.parametrize("solver", SOLVERS)
def test_budgets_count_terms_and_a_factor_moves_whole(solver):
    model = mixedsel.MixedModel.from_formula(
        "y ~ x1 + x2 + x3 + f + h + (x1 + x2 | g)", oracles.study()
    )
    results = model.fit_regularized("l0", k=3, k_re=1, solver=solver)
    assert results.selected_fixed == ["Intercept", "x1", "x2", "f"]
    assert results.selected_random == {"g": ["Intercept", "x1"]}
    assert (results.fe_params.filter(like="h[") == 0).all()
    assert results.refit().formula == "y ~ x1 + x2 + f + (1 + x1 || g)"


def test_kept_and_zero_weight_terms_survive_any_penalty():
    model = mixedsel.MixedModel.from_formula("y ~ x1 + x2 + x3 + (x1 + x2 | g)", oracles.study())
    results = model.fit_regularized(mixedsel.L1(weights={"x2": 0}), 1e4, keep="x3", keep_re=["x1"])
    assert results.selected_fixed == ["Intercept", "x2", "x3"]
    assert list(results.gamma > 0) == [True, True, False]


@pytest.mark.parametrize("known", [False, True])
def test_standardised_fits_follow_the_units(known):
    data = oracles.study()
    scaled = data.assign(y=data.y * 1e3 + 1e6, x1=data.x1 * 1e-4, v=data.v * 1e6)
    options = {"obs_var": "v"} if known else {}
    old, new = (
        mixedsel.MixedModel.from_formula(
            "y ~ x1 + x2 + x3 + (x1 | g)", d, **options
        ).fit_regularized("l1", 8.0, eta=100)
        for d in (data, scaled)
    )
    assert old.fe_params["x3"] == 0
    assert_allclose(new.fe_params, old.fe_params * [1e3, 1e7, 1e3, 1e3] + [1e6, 0, 0, 0], rtol=1e-5)
    assert_allclose(new.gamma, old.gamma * [1e6, 1e14], rtol=1e-5)


def test_more_columns_than_rows():
    data, real = designs.wide(0, candidates=420)
    results = mixedsel.MixedModel.from_formula(
        "y ~ . + (1 | g)", data, obs_var=1.0
    ).fit_regularized("l1", 250.0, eta=5e3)
    assert results.converged
    assert real <= set(results.selected_fixed)
    assert len(results.selected_fixed) < 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"penalty": "l1"}, "strength"),
        ({"penalty": "l1", "k": 2}, "l0"),
        ({"penalty": "laso", "lam": 1}, "alasso"),
        ({"penalty": "l1", "lam": -1}, "lam must"),
        ({"penalty": "l0", "k": 1.5}, "whole"),
        ({"penalty": "l1", "lam": 1, "eta": 0}, "eta must"),
        ({"penalty": "l1", "lam": 1, "step": 0.1}, "pgd"),
        ({"penalty": "l1", "lam": 1, "keep": ["x11"]}, "Did you mean 'x1'"),
        ({"penalty": "l1", "lam": 1, "standardise": True}, "Did you mean 'standardize'"),
    ],
)
def test_bad_options(model, arguments, message):
    with pytest.raises(mixedsel.OptionError, match=message):
        model.fit_regularized(**arguments)
