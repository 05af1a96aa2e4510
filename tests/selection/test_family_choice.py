"""Selection and penalised fits for binary and count responses."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import real

import mixedsel
from benchmarks import studies
from mixedsel import MixedModel
from mixedsel.cli import main

pytestmark = pytest.mark.filterwarnings("error::mixedsel.MixedSelWarning")
USE = "use ~ age + I(age**2) + livch + urban + (urban + age | district)"


@pytest.mark.parametrize(
    ("design", "family"),
    [
        (studies.logistic, "binomial"),
        (lambda seed: studies.ordinary(seed, family="poisson"), "poisson"),
    ],
)
def test_accuracy(design, family):
    def accuracy(study):
        results = mixedsel.from_formula(study.formula, study.data, family=family)
        return study.accuracy(results.selected_fixed, results.selected_random["g"])

    assert np.mean([accuracy(design(seed)) for seed in range(5)]) >= 0.9


@pytest.mark.parametrize("criterion", ["bayes", "bic", "caic", "jones_bic"])
def test_each_candidate_refits_to_its_likelihood(criterion):
    data, formula = real("salamanders"), "count ~ mined + spp + cover + (cover | site)"
    results = mixedsel.from_formula(formula, data, family="negative_binomial", criterion=criterion)
    assert {"mined", "spp"} <= set(results.selected_fixed)
    for own in results.candidates.head(3).itertuples():
        refit = MixedModel.from_formula(own.formula, data, family="negative_binomial").fit()
        assert refit.llf == pytest.approx(own.llf, abs=2e-3)
        if criterion != "bayes":
            assert refit.ic[criterion] == pytest.approx(getattr(own, criterion), abs=0.1)


def test_inclusion_stability_and_splitting():
    data = real("contraception")
    results = mixedsel.from_formula(USE, data, family="binomial", inference="split")
    assert results.nobs < 0.7 * len(data)
    whole = mixedsel.from_formula(USE, data, family="binomial")
    assert whole.selected_fixed == ["Intercept", "age", "I(age ** 2)", "livch", "urban"]
    assert (whole.inclusion.query("effect == 'fixed'").probability > 0.95).all()
    assert whole.stability(2, n_jobs=1).frequency.between(0, 1).all()
    assert len(whole.path.plot()) == 3


def test_rows_come_back_with_their_trials():
    data = real("cbpp").assign(junk=[np.nan] * 6 + list(np.random.default_rng(0).random(50)))
    formula = "cbind(incidence, size - incidence) ~ C(period) + junk + (1 | herd)"
    results = mixedsel.from_formula(formula, data, family="binomial").fit(rows="all")
    assert results.llf == pytest.approx(-92.0263, abs=1e-3)  # glmmTMB's, without junk.


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_penalised_fit_runs_from_the_full_model_to_the_empty_one(family):
    model = MixedModel.from_formula(
        "count ~ mined + cover + (1 | site)", real("salamanders"), family=family
    )
    full, free = model.fit(), model.fit_regularized("l1", 0.0)
    assert_allclose((free.params - full.params) / full.bse, 0, atol=0.02)
    assert_allclose(free.fittedvalues, full.fittedvalues, rtol=0.02)
    assert free.objective == pytest.approx(-full.llf, abs=1e-2)
    empty = model.fit_regularized("l1", 1e4)
    assert (empty.converged, empty.selected_fixed) == (True, ["Intercept"])
    one = model.fit_regularized("l0", k=1, eta=100.0)
    assert one.refit().formula == "count ~ mined + (1 | site)"


def test_the_classifier():
    study = studies.logistic(0, 4)
    x, g, y = study.data.filter(like="x"), study.data.g, np.array(["no", "yes"])[study.data.y]
    own = mixedsel.MixedClassifier().fit(x, y, groups=g)
    expected = mixedsel.from_formula(study.formula, study.data, family="binomial").fittedvalues
    assert_allclose(own.predict_proba(x, g)[:, 1], expected, atol=1e-5)
    assert list(own.predict(x, g)) == list(np.where(expected > 0.5, "yes", "no"))
    assert own.score(x, y, groups=g) > own.score(x, y) > 0.5
    assert own.transform(x).shape == (500, 2)
    with pytest.raises(ValueError, match="Only binary"):
        own.fit(x, g, groups=g)


def test_the_command_line(tmp_path, capsys):
    data, file, saved = real("cbpp"), str(tmp_path / "d.csv"), str(tmp_path / "m")
    data.to_csv(file, index=False)
    formula = "incidence ~ C(period) + (1 | herd)"
    flags = ["--family", "poisson", "--exposure", "size", "--quadrature", "5", "--save", saved]
    results = MixedModel.from_formula(formula, data, family="poisson", exposure="size").fit(
        quadrature=5
    )
    for verb in ("fit", "select"):
        assert main([verb, file, formula, *flags, "--json"]) == 0
        assert json.loads(capsys.readouterr().out)["llf"] == pytest.approx(results.llf)
    assert main(["predict", saved, file, "--average", "--json"]) == 0
    shown = json.loads(capsys.readouterr().out)["prediction"]
    assert_allclose(shown, results.predict(random="average"), rtol=1e-5)
