"""The choice of a family and of a zero part, and the note on a family that the data reject."""

import json
import pickle
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real
from own_families import HeavyTailed
from scipy import integrate, special, stats

import mixedsel
from mixedsel import DataError, MixedModel, MixedSelWarning, ModelError, OptionError
from mixedsel.cli import main

pytestmark = pytest.mark.filterwarnings("error")
FORMULA = " ~ x + z + (z | g)"


@cache
def study():
    """Each response depends on x and a random intercept, and on nothing else."""
    rng, g = np.random.default_rng(2), np.arange(400) // 10
    x, z, noise = rng.standard_normal((3, 400))
    eta = 0.5 * x + 0.5 * rng.standard_normal(40)[g]
    rate, present = np.exp(1 + eta), rng.random(400) > special.expit(-1 + x)
    responses = {
        "normal": eta + noise,
        "outliers": eta + noise + 15 * (np.arange(400) % 80 == 7),
        "skewed": np.exp(eta + 0.8 * noise),
        "counts": rng.poisson(rate),
        "spread": rng.poisson(rate * rng.gamma(1.5, 1 / 1.5, 400)),
        "zeros": rng.poisson(rate) * present,
        "amounts": rng.gamma(1.5, rate) * present,
        "shares": rng.beta(*4 * special.expit([eta, -eta])),
        "successes": rng.binomial(15, rng.beta(*5 * special.expit([eta, -eta]))),
        "grades": np.digitize(2 * eta + rng.logistic(size=400), [-1, -0.7, 1.5]) + 1,
        "answers": np.where(2 * eta + rng.logistic(size=400) > 0, "yes", "no"),
    }
    return pd.DataFrame({"g": g, "x": x, "z": z, **responses})


@pytest.mark.parametrize(
    ("response", "family", "zero"),
    [
        ("normal", "gaussian", None),
        ("outliers", "student_t", None),
        ("skewed", "lognormal", None),
        ("counts", "poisson", None),
        ("spread", "negative_binomial", None),
        ("zeros", "poisson", "inflated"),
        ("amounts", "gamma", "hurdle"),
        ("shares", "beta", None),
        ("cbind(successes, 15 - successes)", "beta_binomial", None),
        ("grades", "ordinal", None),
        ("answers", "binomial", None),
    ],
)
def test_auto_finds_the_family_and_the_terms(response, family, zero):
    offered = {"zero_formula": "~x + z"} if zero else {}
    model = MixedModel.from_formula(response + FORMULA, study(), family="auto", **offered)
    table = (results := model.select()).families
    assert (results.family, results.zero, table.family[0]) == (family, zero, family)
    assert results.formula == f"{response} ~ x + (1 | g)"
    assert results.selected_zero == (["Intercept", "x"] if zero else [])
    assert (table.weight.sum(), table.bayes[0]) == pytest.approx((1, results.ic["bayes"]))
    assert table.delta.is_monotonic_increasing
    assert "Families compared" in results.summary().as_text()
    whole = model.fit()
    assert (whole.family, whole.zero, whole.families.bic[0]) == (family, zero, whole.bic)


def test_each_row_of_the_table_can_be_fitted_again(tmp_path):
    model = MixedModel.from_formula("zeros" + FORMULA, study(), family="auto", zero_formula="~x")
    results = pickle.loads(pickle.dumps(model)).select(criterion="bic")
    assert len(results.families) == 6
    for row in results.families.itertuples():
        options = {"family": row.family, "zero_formula": row.zero_formula or None}
        again = MixedModel.from_formula(row.formula, study(), **options).fit()
        assert (again.llf, again.bic) == pytest.approx((row.llf, row.bic), abs=0.02)
    results.save(tmp_path / "model")
    for again in (mixedsel.load(tmp_path / "model"), results.fit(quadrature=3)):
        pd.testing.assert_frame_equal(again.families, results.families)
        assert again.inclusion.query("effect == 'zero'").probability.min() > 0.99


def test_without_extra_zeros_the_zero_part_is_dropped():
    for family in ("poisson", "auto"):
        results = mixedsel.from_formula(
            "counts" + FORMULA, study(), family=family, zero_formula="~z"
        )
        assert (results.zero, results.selected_zero, len(results.zero_params)) == (None, [], 0)
        assert results.inclusion.query("effect == 'zero'").probability.iloc[0] < 0.2
        assert "zero: Intercept" in results.summary().as_text()


def test_rules_for_the_zero_part():
    model = MixedModel.from_formula(
        "zeros ~ x + (1 | g)", study(), family="poisson", zero_formula="~x * z"
    )
    assert model.select(keep_zero="z").selected_zero == ["Intercept", "x", "z"]
    assert model.select(keep_zero=True, polish=False).zero_formula == "~x + z + x:z"
    results = model.select(criterion="bic")
    assert results.candidates.zero[0] == "Intercept + x"
    table = results.stability(2).query("effect == 'zero'")
    assert table.frequency.tolist()[:2] == [1, 1]
    with pytest.raises(OptionError, match="no zero term"):
        model.select(keep_zero="w")
    with pytest.raises(OptionError, match="needs a zero part"):
        mixedsel.from_formula("normal" + FORMULA, study(), keep_zero=True)


def test_a_zero_term_that_separates_is_kept():
    data = study().assign(safe=(study().zeros > 0) & (study().z > 0.5))
    options = {"family": "poisson", "zero": "hurdle", "zero_formula": "~safe", "priors": "weak"}
    assert mixedsel.from_formula("zeros ~ x + (1 | g)", data, **options).selected_zero[1:] == [
        "safe"
    ]


def test_other_options_narrow_the_choice():
    def families(response, fitting=None, **options):
        model = MixedModel.from_formula(response + " ~ x + (1 | g)", study(), **options)
        return set(model.fit(**fitting or {}).families.family)

    linear = {"gaussian", "lognormal"}
    assert families("skewed", family="auto") == linear | {"student_t", "gamma"}
    assert families("skewed", family="auto", noise_formula="~x") == linear
    assert families("skewed", family="auto", weights=2.0) == linear
    assert families("skewed", {"tests": "kenward-roger"}, family="auto") == linear
    assert families("skewed", family="auto", exposure=2.0) == {"lognormal", "gamma"}
    assert families("outliers", family=["gaussian", HeavyTailed]) == {"gaussian", "heavy_tailed"}
    with pytest.raises(OptionError, match="one gives probabilities, and the other a density"):
        families("zeros", family=["gaussian", "poisson"])
    with pytest.raises(DataError, match="takes positive numbers"):
        families("normal", family=["gaussian", "gamma"])
    with pytest.raises(ModelError, match="The family was named"):
        families("normal")


def test_a_split_chooses_the_family_on_its_first_half():
    options = {"family": "auto", "inference": "split"}
    results = mixedsel.from_formula("skewed" + FORMULA, study(), **options)
    others = study().copy()
    others.loc[results.fittedvalues.index, "skewed"] += 100
    again = mixedsel.from_formula("skewed" + FORMULA, others, **options)
    pd.testing.assert_frame_equal(again.families, results.families, atol=1e-4)


def test_cross_validation_of_a_family_against_integrals():
    data = study()[:60]
    results = mixedsel.from_formula(
        "counts ~ x + (1 | g)", data, family="poisson", criterion="cv", keep="x"
    )
    total = 0.0
    for rows in results._fit.model.place.held_out:
        fit = MixedModel.from_formula(results.formula, data.drop(rows), family="poisson").fit()
        for _, group in data.loc[rows].groupby("g"):
            u, rate = np.linspace(-6, 6, 401), fit.predict(group, random=False).to_numpy()
            rates = np.outer(np.exp(u * fit.cov_re.iloc[0, 0] ** 0.5), rate)
            chances = stats.poisson.pmf(group.counts.to_numpy(), rates).prod(axis=1)
            total -= 2 * np.log(integrate.simpson(chances * stats.norm.pdf(u), x=u))
    assert_allclose([results.ic["cv"], results.candidates.cv[0]], total, atol=0.15)


@pytest.mark.parametrize(
    ("response", "family", "fault", "option"),
    [
        ("outliers", "gaussian", "outliers", 'family="student_t"'),
        ("skewed", "gaussian", "skewed", 'family="lognormal"'),
        ("spread", "poisson", "overdispersed", 'family="negative_binomial"'),
        ("zeros", "poisson", "more zeros", 'zero="inflated"'),
        ("cbind(successes, 15 - successes)", "binomial", "overdispersed", '"beta_binomial"'),
    ],
)
def test_a_rejected_family_gets_the_first_note(response, family, fault, option, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = mixedsel.from_formula(response + FORMULA, study(), family=family)
    note = results.summary().notes[0]
    assert results.family == family
    assert fault in note
    assert option in note
    assert [str(warning.message) for warning in caught] == [note] * (family != "gaussian")
    results.save(tmp_path / "model")
    assert mixedsel.load(tmp_path / "model").summary().notes[0] == note
    plain = MixedModel.from_formula(response + FORMULA, study(), family=family).fit()
    assert 'family="auto"' not in plain.summary().as_text()


def test_no_note_if_the_family_suits_or_cannot_change_the_choice(sleep):
    selections = [
        mixedsel.from_formula("normal" + FORMULA, study()),
        mixedsel.from_formula("counts" + FORMULA, study(), family="poisson"),
        mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", sleep),  # It has outliers.
    ]
    assert not any('family="auto"' in results.summary().as_text() for results in selections)


def test_real_counts_lose_their_false_slopes():
    plants, formula = real("arabidopsis"), "total.fruits ~ C(nutrient) + amd + (amd | popu / gen)"
    with pytest.warns(MixedSelWarning, match="overdispersed"):
        assert (
            "amd"
            in mixedsel.from_formula(formula, plants, family="poisson").selected_random["popu:gen"]
        )
    chosen = mixedsel.from_formula(formula, plants, family="auto").selected_random
    assert list(chosen.values()) == [["Intercept"]] * 2


def test_the_command_line(tmp_path, capsys):
    study().to_csv(file := str(tmp_path / "study.csv"), index=False)
    flags = [
        "--family",
        "poisson,nbinom1",
        "--zero-formula",
        "~z",
        "--keep-zero",
        "--priors",
        "x=0,1",
        "--json",
    ]
    assert main(["select", file, "zeros ~ x + (1 | g)", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["family"], list(found["zero_params"])) == ("poisson", ["Intercept", "z"])
    assert len(found["families"]) == 2
    saved, page = str(tmp_path / "model"), str(tmp_path / "page.html")
    flags = ["--family", "ordinal", "--save", saved, "--report", page]
    assert main(["select", file, "grades ~ x + (1 | g)", *flags]) == 0
    assert "Thresholds" in capsys.readouterr().out
    assert main(["predict", saved, file]) == 0
    assert capsys.readouterr().out.startswith("1,2,3,4\n")


def test_the_estimator():
    data = study()
    for response, options in (("grades", {"family": "ordinal"}), ("zeros", {"family": "auto"})):
        selector = mixedsel.MixedSelector(random=None, **options)
        selector.fit(data[["x", "z"]], data[response], data.g)
        assert selector.get_support().tolist() == [True, False]
        assert_allclose(selector.predict(data[["x", "z"]], data.g), selector.results_.fittedvalues)
