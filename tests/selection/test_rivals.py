"""No obvious rival beats the choice, and a flat likelihood buys no term its place."""

import numpy as np
import pandas as pd
import pytest
from oracles import real
from scipy import special

import mixedsel
from benchmarks import studies
from mixedsel import MixedModel

pytestmark = pytest.mark.filterwarnings("ignore:Separation")


def twins(seed, columns, groups=30, size=8):
    """x0 and x1 are nearly one column; `gap` is their difference, with a variance of 1."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    x = rng.standard_normal((len(g), columns))
    gap, x[:, 1] = x[:, 1].copy(), x[:, 0] + 0.05 * x[:, 1]
    noise = rng.standard_normal(len(g)) + rng.standard_normal(groups)[g]
    return pd.DataFrame(x).add_prefix("x").assign(g=g), gap, noise, rng


@pytest.mark.parametrize("columns", [6, 110, 300])
def test_fixed_terms_that_help_only_together(columns):
    data, gap, noise, _ = twins(0, columns)
    results = mixedsel.from_formula("y ~ . + (1 | g)", data.assign(y=gap + noise))
    assert results.selected_fixed == ["Intercept", "x0", "x1"]


def test_slopes_that_help_only_together():
    data, gap, noise, rng = twins(1, 5)
    data["y"] = noise + gap * rng.standard_normal(30)[data.g]
    results = mixedsel.from_formula("y ~ 1 + (x0 + x1 + x2 + x3 + x4 | g)", data)
    assert results.formula == "y ~ 1 + (1 + x0 + x1 | g)"


def test_factors_that_help_only_together():
    data = real("senn").eval("v = sdi**2 / ni")
    formula = "mi ~ study + treatment + (1 | study:treatment)"
    assert mixedsel.from_formula(formula, data, obs_var="v").formula == formula


def test_a_twin_of_a_real_term_is_not_kept_for_nothing():
    kept = []
    for seed in range(10):
        data, _, noise, _ = twins(seed, 6)
        y = noise + data[["x0", "x2", "x3", "x4", "x5"]].sum(axis=1)
        chosen = mixedsel.from_formula("y ~ . + (1 | g)", data.assign(y=y)).selected_fixed
        kept.append(len({"x0", "x1"} & set(chosen)))
    assert min(kept) == 1
    assert kept.count(2) <= 1


@pytest.mark.parametrize("criterion", ["bayes", "bic", "aic"])
@pytest.mark.parametrize(("seed", "family"), [(3, "gaussian"), (7, "gaussian"), (11, "poisson")])
def test_the_choice_is_best_among_rivals_candidates_and_probabilities(seed, family, criterion):
    study = studies.ordinary(seed, share=0.8, family=family)
    model = MixedModel.from_formula(study.formula, study.data, family=family)
    results = model.select(criterion=criterion)
    assert results.ic[criterion] <= model.fit().ic[criterion] + 1e-3
    if criterion != "bayes":
        random = results.formula[results.formula.index("(1") :]
        formula = f"y ~ {' + '.join(study.fixed)} + {random}"
        rival = MixedModel.from_formula(formula, study.data, family=family).fit()
        assert results.ic[criterion] <= rival.ic[criterion] + 1e-3
    assert results.candidates.delta[0] < 1e-3
    assert (results.inclusion.probability - results.inclusion.selected).abs().max() < 0.9


def test_a_model_that_only_the_walk_finds_becomes_the_choice(monkeypatch):
    data, _, noise, _ = twins(0, 4)
    model = MixedModel.from_formula("y ~ . + (1 | g)", data.assign(y=noise + data.x2 + data.x3))
    assert "polish=True" in str(model.select(lams=[1e6], polish=False).summary())
    monkeypatch.setattr("mixedsel.selection.search.Search.run", lambda _: None)
    assert model.select(lams=[1e6]).selected_fixed == ["Intercept", "x2", "x3"]


def test_rare_indicators_are_not_taken_for_having_no_event():
    taken = without_events = 0
    for seed in range(12):
        rng, g = np.random.default_rng(seed), np.arange(300) // 10
        data = {f"r{j}": 1.0 * (rng.permutation(300) < 6) for j in range(3)}
        y = rng.random(300) < special.expit(-1.8 + 0.5 * rng.standard_normal(30)[g])
        without_events += any(not y[own > 0].any() for own in data.values())
        results = mixedsel.from_formula(
            "y ~ . + (1 | g)", data | {"y": y, "g": g}, family="binomial"
        )
        taken += len(results.selected_fixed) > 1
    assert without_events >= 8
    assert taken <= 1


def test_a_level_with_no_events_is_taken_if_it_is_large():
    rng, g = np.random.default_rng(0), np.arange(200) // 10
    f = rng.choice(list("abc"), 200)
    data = {"y": rng.poisson(1.0, 200) * (f != "a"), "f": f, "z": rng.random(200), "g": g}
    results = mixedsel.from_formula("y ~ f + z + (1 | g)", data, family="poisson")
    assert results.selected_fixed == ["Intercept", "f"]


@pytest.mark.parametrize("bar", ["1", "x0 + x2"])
def test_complete_separation_keeps_no_noise(bar):
    data = pd.DataFrame(np.random.default_rng(1).standard_normal((200, 5))).add_prefix("x")
    data = data.assign(y=data.x0 > 0, g=data.index // 10)
    results = mixedsel.from_formula(f"y ~ . + ({bar} | g)", data, family="binomial")
    assert results.formula == "y ~ x0 + (1 | g)"
    assert results.inclusion.query("not selected").probability.max() < 0.2
