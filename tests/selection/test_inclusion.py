"""Inclusion probabilities, false discovery rates, and optimality, against enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mixedsel
from benchmarks import studies
from mixedsel import MixedModel
from mixedsel.core.compiled import compile_kernels, occam_factor
from mixedsel.criteria import CandidateModels, ModelSpace, Rules
from mixedsel.selection.scoring import Scorer

pytestmark = pytest.mark.filterwarnings("ignore::mixedsel.ConvergenceWarning")


def weak(seed):
    """Correlated columns of mean zero, with effects near the limit of detection."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(25), 6)
    x = rng.standard_normal((150, 3)) + 0.7 * rng.standard_normal((150, 1))
    x -= x.mean(axis=0)
    u = rng.standard_normal((25, 3))[g]
    slope = rng.choice([0, 0.25, 0.4]) * (u[:, 1] + rng.choice([0, 1.5]) * u[:, 0])
    y = x @ rng.choice([0, 0.15, 0.25], 3) + u[:, 0] + slope * x[:, 0] + rng.standard_normal(150)
    return {"a": x[:, 0], "b": x[:, 1], "c": x[:, 2], "g": g, "y": y + 0.2 * u[:, 2] * x[:, 1]}


def subsets(names):
    return [set(own) for k in range(len(names) + 1) for own in itertools.combinations(names, k)]


@pytest.mark.parametrize("seed", range(6))
def test_bic_against_a_fit_of_every_formula(seed):
    data, models = weak(seed), []
    for fixed, slopes, bar in itertools.product(subsets("abc"), subsets("ab"), ("|", "||")):
        if slopes or bar == "|":
            formula = f"y ~ {' + '.join(['1', *fixed])} + ({' + '.join(['1', *slopes])} {bar} g)"
            models.append((MixedModel.from_formula(formula, data).fit(False).bic, fixed, slopes))
    weights = special.softmax([-0.5 * bic for bic, _, _ in models])
    results = mixedsel.from_formula("y ~ a + b + c + (a + b | g)", data, criterion="bic")
    assert_allclose(results.bic, min(bic for bic, _, _ in models), atol=1e-4)
    for row in results.inclusion.query("term != 'Intercept'").itertuples():
        expected = weights @ [row.term in model[1 + (row.effect == "random")] for model in models]
        assert abs(row.probability - expected) < 0.02


@pytest.mark.parametrize("criterion", ["bayes", "bic"])
@pytest.mark.parametrize("seed", range(8))
def test_against_a_score_of_every_support(seed, criterion):
    """So the winner is also no worse than its neighbours, or than the model as written."""
    if seed % 2:
        model = MixedModel.from_formula("y ~ a * b + I(a**2) + c + (a + b | g)", weak(seed))
    else:
        model = MixedModel.from_formula(
            "y ~ x0 * f + x1 + h + (x0 + f | g)", studies.factorial(seed).data
        )
    space = ModelSpace(model._design.spec, Rules())
    models = CandidateModels(model._design, model._full_rank.likelihood, space)
    scorer, free = Scorer(models, criterion), [e.bit for e in space.entries] + [space.correlations]
    supports = {models.allowed(space.close(sum(own) | space.kept)) for own in subsets(free)}
    scores = {
        own: scorer.as_it_is(own, np.ones(len(models.random_owners))).score for own in supports
    }
    results, weights = (
        model.select(criterion=criterion),
        special.softmax(-0.5 * np.array([*scores.values()])),
    )
    searched = results._selection.tables._searched
    assert searched.chosen.support == min(scores, key=scores.get)
    assert results.ic[criterion] <= model.fit().ic[criterion] + 1e-4
    assert_allclose(model.fit().ic[criterion], scores[space.as_written], atol=0.05)
    expected = [weights @ [bool(entry.bit & own) for own in scores] for entry in space.entries]
    assert_allclose(results.inclusion.probability, expected, atol=0.02)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("correlation", "tolerance"), [(0.0, 1e-6), (0.5, 0.15), (0.9, 0.5)])
def test_the_occam_factor_is_the_integral(correlation, tolerance, positive):
    compile_kernels()
    information, z = np.array([[1, correlation], [correlation, 1.0]]), np.array([3.5, 1.5])
    scales, mixture, weights = (
        np.array([2.0, 9.0]),
        np.array([[0.8, 0.2], [0.1, 0.9]]),
        np.array([0.7, 0.3]),
    )
    grid = np.linspace(0 if positive else -20, 20, 1601)
    each = [
        grid**4 / (3 * own**2) * stats.norm.pdf(grid, 0, own**0.5) * (1 + positive)
        for own in scales
    ]
    prior = sum(w * np.outer(own, own) for w, own in zip(weights, mixture @ each, strict=True))
    a, b = np.meshgrid(grid - z[0], grid - z[1], indexing="ij")
    likelihood = np.exp(-0.5 * (a * a + b * b) - correlation * a * b)
    expected = -2 * np.log(integrate.simpson(integrate.simpson(likelihood * prior, grid), grid))
    units = np.array([3.0, 0.01])
    scaled = information * np.outer(units, units), z / units
    found = occam_factor(*scaled, np.arange(2), scales, mixture, weights, positive)
    assert_allclose(found, expected, atol=tolerance)


def test_ordinary_studies():
    right, false, found = [], 0, 0
    for study in map(studies.ordinary, range(5000, 5040)):
        model = MixedModel.from_formula(study.formula, study.data)
        results = model.select()
        right.append(study.accuracy(results.selected_fixed, results.selected_random["g"]))
        if len(right) % 2:
            table = model.select(fdr=0.1).inclusion.query("selected and term != 'Intercept'")
            assert table.empty or table.probability.mean() >= 0.9
            false += sum(
                not (study.random if r.group else study.fixed)[r.term] for r in table.itertuples()
            )
            found += len(table)
    assert np.mean(right) >= 0.92
    assert false <= 0.15 * found


def test_fdr_takes_the_largest_model_that_keeps_it(exam):
    formula = (
        "normexam ~ standLRT * sex + intake + schgend + schavg + vr + (standLRT + sex | school)"
    )
    model, sizes = MixedModel.from_formula(formula, exam), []
    for fdr in (0.01, 0.1, 0.2, 0.9):
        results = model.select(fdr=fdr)
        table = results.inclusion.query("term != 'Intercept'").sort_values("probability")[::-1]
        shares = (1 - table.probability).expanding().mean()
        assert list(table.selected) == list(shares <= fdr)
        assert results.candidates.formula[0] == results.formula
        sizes.append(table.selected.sum())
    assert sizes == sorted(set(sizes))
    assert results.stability(1).frequency.all()
    for wrong in (0, 1, "5%"):
        with pytest.raises(mixedsel.OptionError, match="fdr"):
            model.select(fdr=wrong)


def test_inclusion_is_shown_and_saved(exam, tmp_path):
    results = mixedsel.from_formula("normexam ~ standLRT + vr + (sex | school)", exam)
    results.save(tmp_path / "model")
    for own in (results, mixedsel.load(tmp_path / "model")):
        assert own.inclusion.equals(results.inclusion)
        assert list(own.inclusion) == ["term", "effect", "group", "probability", "selected"]
        assert "sex | school" in str(own.summary())
        widths = sorted(bar.get_width() for bar in own.plot_inclusion().patches)
        assert_allclose(widths, sorted(results.inclusion.probability))


def test_beside_enormous_effects_a_marginal_one_is_left_out():
    x = np.linalg.qr(
        np.column_stack([np.ones(60), np.random.default_rng(0).standard_normal((60, 8))])
    )[0]
    data = (
        pd.DataFrame(x[:, 1:]).add_prefix("x").assign(y=x[:, 1:7] @ [200, 5e3, 5e3, 5e3, 5e3, 2.5])
    )
    results = mixedsel.from_formula("y ~ .", data, obs_var=1.0)
    assert results.selected_fixed == ["Intercept", "x0", "x1", "x2", "x3", "x4"]
