"""The paper's algorithms, through `fit_regularized`."""

import warnings

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import mixedsel
from benchmarks import designs
from benchmarks.common import model_of
from mixedsel.core.relaxation.penalties import PENALTIES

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
            data, w, x = problem.data, point(results), results._fit.dense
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
    check_stationary(10 * (w - results._fit.dense), w, 20, mixedsel.L1(), 2.0, 1e-4)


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
