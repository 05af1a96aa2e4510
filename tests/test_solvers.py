"""The paper's algorithms and theorems, through `fit_regularized` and `value_function`."""

import warnings

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mixedsel
from benchmarks import designs
from benchmarks.common import model_of
from mixedsel.core.penalties import PENALTIES

SOLVERS = ["msr3-fast", "msr3", "pgd-relaxed", "pgd"]
NAMES = ["x1", "x2", "x3"]
FORMULA = "y ~ 0 + x1 + x2 + x3 + (0 + x1 + x2 + x3 || g)"
DATA = oracles.study(groups=10, size=5)
Y, X, GROUPS = DATA.y.to_numpy(), DATA[NAMES].to_numpy(), DATA.g.to_numpy()


class ElasticNet(mixedsel.Penalty):
    def value(self, size, lam):
        return lam * (size + size**2 / 2)

    def prox(self, size, lam, step):
        return np.maximum(size - step * lam, 0) / (1 + step * lam)


@pytest.fixture(scope="module")
def model():
    return mixedsel.MixedModel.from_formula(FORMULA, DATA, obs_var="v")


def point(results):
    return np.r_[results.fe_params, results.gamma]


def dense_loss(x, noise=None):
    noise = DATA.v.to_numpy() if noise is None else noise
    return oracles.loss(Y, X, x[:3], oracles.omega(X, GROUPS, np.diag(x[3:]), noise))


def penalty_slope(penalty, w, lam):
    size, lams = np.abs(w), np.full(len(w), lam)
    return (
        np.sign(w)
        * (penalty.value(size * (1 + 1e-7), lams) - penalty.value(size, lams))
        / (1e-7 * size + 1e-300)
    )


def check_stationary(gradient, w, p, penalty, lam, tolerance):
    """−∇ must be the penalty's slope where w is not zero, and within its slope at 0 elsewhere."""
    assert_allclose((gradient + penalty_slope(penalty, w, lam))[w != 0], 0, atol=tolerance)
    pull = np.r_[np.abs(gradient[:p]), -gradient[p:]]
    assert (
        pull[w == 0]
        <= penalty_slope(penalty, np.array([1e-12]), lam)[0]
        + tolerance
        + isinstance(penalty, mixedsel.L0) * 1e9
    ).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "penalty",
    [*(kind() for name, kind in PENALTIES.items() if name != "alasso"), ElasticNet()],
    ids=type,
)
@pytest.mark.parametrize("blocks", [False, True])
def test_each_solver_with_each_penalty(solver, penalty, blocks):
    by_group, noise = oracles.noise_blocks(DATA) if blocks else (None, DATA.v.to_numpy())
    model = mixedsel.MixedModel.from_formula(
        FORMULA, DATA, **({"obs_cov": by_group} if blocks else {"obs_var": "v"})
    )
    results = model.fit_regularized(penalty, 0.8, eta=3.0, solver=solver, standardize=False)
    assert results.converged
    x = w = point(results)
    if solver != "pgd":
        bounds = [(None, None)] * 3 + [(0, None)] * 3
        x = minimize(
            lambda x: (
                dense_loss(x, noise) + 1.5 * (x - w) @ (x - w),
                oracles.loss_gradient(Y, X, X, GROUPS, noise, x) + 3 * (x - w),
            ),
            w + 0.3,
            jac=True,
            bounds=bounds,
            options={"ftol": 1e-15, "gtol": 1e-9},
        ).x
    gradient = oracles.loss_gradient(Y, X, X, GROUPS, noise, x) if solver == "pgd" else 3 * (w - x)
    check_stationary(gradient, w, 3, penalty, 0.8, 1e-4)
    value = (
        dense_loss(x, noise)
        + 1.5 * (x - w) @ (x - w)
        + penalty.value(np.abs(w), np.full(6, 0.8)).sum()
    )
    assert_allclose(results.objective, value, rtol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_adaptive_lasso_is_the_lasso_with_the_authors_weights(model, solver):
    full = model.fit(reml=False)
    weights = {
        "weights": dict(1 / (full.params.abs() + 0.01)),
        "weights_re": dict(zip(NAMES, 1 / (np.diag(full.cov_re) + 0.01), strict=True)),
    }
    fits = [
        model.fit_regularized(p, 0.3, solver=solver, standardize=False)
        for p in ("alasso", mixedsel.L1(**weights))
    ]
    assert_allclose(point(fits[0]), point(fits[1]), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("standardize", [False, True])
def test_no_penalty_gives_the_ml_fit_with_sigma_estimated(solver, standardize):
    from statsmodels.regression.mixed_linear_model import MixedLM

    model = mixedsel.MixedModel.from_formula("y ~ x1 + x2 + (1 | g)", DATA)
    results = model.fit_regularized("l1", 0.0, solver=solver, standardize=standardize)
    theirs = MixedLM.from_formula("y ~ x1 + x2", DATA, groups="g").fit(reml=False, gtol=1e-9)
    assert_allclose(results.fe_params, theirs.fe_params, rtol=1e-4)
    assert_allclose(
        [results.gamma.iloc[0], results.scale], [theirs.cov_re.iloc[0, 0], theirs.scale], rtol=1e-3
    )
    assert_allclose(results.predict(), theirs.fittedvalues, atol=1e-3)


def test_converged_fits_are_stationary_over_a_sweep():
    rng, converged = np.random.default_rng(0), 0
    for seed in range(150):
        problem = (designs.stated, designs.authors, designs.untied)[seed % 3](seed)
        penalty = PENALTIES[rng.choice(["l0", "l1", "scad", "mcp", "cad"])]()
        lam, eta = 10 ** rng.uniform(-2, 2, 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mixedsel.ConvergenceWarning)
            results = model_of(problem).fit_regularized(penalty, lam, eta=eta, standardize=False)
        converged += results.converged
        if results.converged:
            data, w, x = problem.data, point(results), results._solution.last.x
            design = data[problem.terms].to_numpy()
            slope = oracles.loss_gradient(
                data.y.to_numpy(), design, design, data.g.to_numpy(), data.v.to_numpy(), x
            )
            kkt = slope + eta * (x - w)
            assert np.abs(np.r_[kkt[:20], np.minimum(kkt[20:], x[20:])]).max() < 2e-3
            check_stationary(eta * (w - x), w, 20, penalty, lam, 1e-4 * (1 + lam))
    assert converged >= 149


@pytest.mark.parametrize("hessian", ["semidefinite", "exact"])
@pytest.mark.parametrize("solver", ["msr3-fast", "msr3"])
def test_the_printed_algorithms_reach_the_accelerated_answer(model, solver, hessian):
    options = {"eta": 10.0, "solver": solver, "standardize": False, "hessian": hessian}
    plain, quick = (
        model.fit_regularized("l1", 2.0, accelerate=flag, **options) for flag in (False, True)
    )
    assert plain.converged
    assert (plain.history.mu > 0).all()
    assert len(quick.history) < len(plain.history)
    assert_allclose(point(plain), point(quick), atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_no_stall_at_a_strong_coupling(seed):
    """The setting in which the printed rule stops on a collapsed step."""
    model = model_of(designs.authors(seed))
    results = model.fit_regularized("l1", 2.0, eta=10.0, standardize=False, accelerate=False)
    assert results.converged
    w = point(results)
    check_stationary(10 * (w - results._solution.last.x), w, 20, mixedsel.L1(), 2.0, 1e-4)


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


@pytest.mark.parametrize("solver", ["pgd", "pgd-relaxed"])
@pytest.mark.parametrize("penalty", list(PENALTIES))
def test_backtracking_never_raises_the_objective(model, solver, penalty):
    history = model.fit_regularized(penalty, 0.5, solver=solver, standardize=False).history
    assert len(history) > 2
    assert history.objective.diff().max() < 1e-10


def test_relaxed_solution_tends_to_the_unrelaxed_one(model):
    target = point(model.fit_regularized("l1", 1.0, solver="pgd", standardize=False, tol=1e-9))
    errors = [
        np.abs(
            point(
                model.fit_regularized(
                    "l1", 1.0, eta=eta, mu=1 / eta, solver="pgd-relaxed", standardize=False
                )
            )
            - target
        ).max()
        for eta in (1, 10, 100, 1000)
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-2
    assert_allclose(
        point(model.fit_regularized("l1", 1.0, eta=1e5, standardize=False)), target, atol=1e-4
    )


@pytest.mark.parametrize(("solver", "step"), [("pgd", 0.02), ("pgd-relaxed", 1.0)])
def test_a_fixed_step_reaches_the_same_point(model, solver, step):
    fixed, free = (
        model.fit_regularized("l1", 1.0, solver=solver, step=s, standardize=False)
        for s in (step, None)
    )
    assert set(fixed.history.step) == {step}
    assert_allclose(point(fixed), point(free), atol=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_stopping_early_is_reported(model, solver):
    with pytest.warns(mixedsel.ConvergenceWarning, match="poorly posed"):
        results = model.fit_regularized("l1", 0.01, solver=solver, gamma_max=0.05)
    assert not results.converged
    assert "poorly posed" in str(results.summary())
    with pytest.warns(mixedsel.ConvergenceWarning, match="max_iter=1"):
        assert len(model.fit_regularized("l1", 1.0, solver=solver, max_iter=1).history) == 1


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
