"""The criteria, against their definitions and against enumeration."""

import itertools

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln
from study import DATA, FORMULA, TRUTH, chosen

import mixedsel
from benchmarks import designs
from benchmarks.common import model_of
from mixedsel import MixedModel


@pytest.mark.parametrize("criterion", ["aic", "aicc", "caic", "cv"])
def test_predictive_criteria_keep_the_truth_and_choose_their_own_minimum(criterion):
    results = mixedsel.from_formula(FORMULA, DATA, criterion=criterion, re_cov="diagonal")
    assert all(true <= found for true, found in zip(TRUTH, chosen(results), strict=True))
    assert_allclose(results.ic[criterion], results.candidates[criterion][0], atol=2e-3)
    assert results.ic[criterion] <= results.path.to_frame()[criterion].min() + 2e-3


def test_cross_validation_holds_out_whole_groups():
    data = oracles.study(groups=5)
    results = mixedsel.from_formula("y ~ x1 + (1 | g)", data, criterion="cv", keep="x1")
    total = 0.0
    for _, test in data.groupby("g"):
        train = MixedModel.from_formula("y ~ x1 + (1 | g)", data.drop(test.index)).fit(reml=False)
        cov = train.cov_re.iloc[0, 0] + train.scale * np.eye(len(test))
        total += 2 * oracles.loss(
            test.y.to_numpy(), oracles.columns(test, "1", "x1"), train.params.to_numpy(), cov
        )
    assert_allclose(results.ic["cv"], total + len(data) * np.log(2 * np.pi), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_search_matches_dense_enumeration(seed):
    rng = np.random.default_rng(seed)
    problem = designs.simulate(
        rng, [5] * 10, rng.choice([0, 0.4], 3), rng.choice([0, 0.3], 3), 1.0, rho=0.5
    )
    y, x, groups = (
        problem.data.y.to_numpy(),
        problem.data[problem.terms].to_numpy(),
        problem.data.g.to_numpy(),
    )
    best = {"bic": np.inf, "adaptive_bic": np.inf}
    for states in map(np.array, itertools.product(range(4), repeat=3)):
        fixed, random = x[:, states % 2 == 1], x[:, states > 1]
        bic = -2 * oracles.best_diagonal(y, fixed, random, groups, 1.0) + (
            fixed.shape[1] + random.shape[1]
        ) * np.log(50)
        prior = (
            gammaln(np.bincount(states, minlength=4) + 0.5).sum()
            - 4 * gammaln(0.5)
            + gammaln(2)
            - gammaln(5)
        )
        best = {
            "bic": min(best["bic"], bic),
            "adaptive_bic": min(best["adaptive_bic"], bic - 2 * prior),
        }
    for name, value in best.items():
        assert_allclose(
            model_of(problem, re_cov="diagonal").select(criterion=name).ic[name], value, atol=1e-5
        )


def test_an_overparameterised_model_is_scored_by_its_marginal_likelihood():
    problem = designs.stated(0)
    results, data = (
        model_of(problem, re_cov="diagonal").select(criterion="adaptive_bic", reml=False),
        problem.data,
    )
    y, x, z = (
        data.y.to_numpy(),
        data[results.selected_fixed].to_numpy(),
        data[results.selected_random["g"]].to_numpy(),
    )
    cov = oracles.omega(z, data.g.to_numpy(), results.cov_re.to_numpy(), data.v.to_numpy())
    prior = np.mean(y**2) / np.mean(x**2, axis=0) / (x.shape[1] + z.shape[1])
    states = np.isin(problem.terms, results.selected_fixed) + 2 * np.isin(
        problem.terms, results.selected_random["g"]
    )
    log_prior = (
        gammaln(np.bincount(states, minlength=4) + 0.5).sum() - 4 * gammaln(0.5) - gammaln(22)
    )
    marginal = oracles.log_likelihood(y, x[:, :0], cov + (x * prior) @ x.T)
    information = np.linalg.eigvals((x.T @ np.linalg.solve(cov, x)) * prior).real
    floor = np.log((np.e**2 + information) / (1 + information)).sum()
    expected = -2 * marginal + floor + z.shape[1] * np.log(78) - 2 * log_prior
    assert_allclose(
        [results.ic["adaptive_bic"], results.candidates["adaptive_bic"][0]], expected, atol=1e-3
    )


@pytest.mark.parametrize("criterion", ["adaptive_bic", "aic"])
def test_a_support_that_fits_exactly_never_wins(criterion):
    for seed in range(3):
        results = model_of(designs.untied(seed), known=False).select(criterion=criterion)
        spare = sum(
            max(size - len(results.selected_random["g"]), 0) for size in designs.PAPER_SIZES
        )
        assert not 0 < spare <= len(results.selected_fixed)
