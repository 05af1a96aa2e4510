"""Selections on nlme's data that a reviewer would accept."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real

import mixedsel
from mixedsel import MixedModel
from mixedsel.cli import main

pytestmark = pytest.mark.filterwarnings("error::mixedsel.MixedSelWarning")


def with_noise(count, draws):
    data, terms = real("orthodont"), [f"z{j}" for j in range(count)]
    for seed in range(draws):
        data[terms] = np.random.default_rng(seed).standard_normal((len(data), count))
        formula = f"distance ~ age * Sex + {' + '.join(terms)} + (1 | Subject)"
        yield mixedsel.from_formula(formula, data).selected_fixed


def test_one_column_of_noise_is_seldom_kept():
    assert np.mean(["z0" in terms for terms in with_noise(1, 100)]) < 0.1


def test_columns_of_noise_do_not_push_real_terms_out():
    assert all("Sex" in terms for terms in with_noise(5, 30))


@pytest.mark.parametrize("criterion", ["bayes", "adaptive_bic", "bic", "aic", "jones_bic", "cv"])
def test_a_slope_that_matters_through_its_correlation(criterion):
    formula = "aritPOST ~ aritPRET + (1 + aritPRET | schoolNR)"
    assert mixedsel.from_formula(formula, real("bdf"), criterion=criterion).formula == formula


@pytest.mark.parametrize("power", ["I(age**{})", "np.power(age, {})", "{{age**{}}}"])
def test_a_power_keeps_its_lower_powers(power):
    square, cube, data = power.format(2), power.format(3), real("oxboys")
    formula = f"height ~ {cube} + {square} + age + (age + {square} | Subject)"
    old, new = (
        mixedsel.from_formula(formula, own, criterion="bic")
        for own in (data, data.assign(age=data.age + 13))
    )
    assert new.bic <= 686.95
    assert "age" in new.selected_fixed
    assert (new.selected_fixed, new.selected_random) == (old.selected_fixed, old.selected_random)


@pytest.mark.parametrize("criterion", ["bayes", "bic", "aic"])
@pytest.mark.parametrize("other", ["C(nitro)", "bs(nitro, df=3)", "poly(nitro, 2)"])
def test_terms_that_span_one_another_are_alternatives(other, criterion):
    first, second = (
        mixedsel.from_formula(
            f"yield ~ {terms} + Variety + (1 | Block/Variety)", real("oats"), criterion=criterion
        )
        for terms in (f"{other} + nitro", f"nitro + {other}")
    )
    assert first.formula == second.formula
    assert len({"nitro", other} & set(first.selected_fixed)) == 1
    assert first.aliased == second.aliased == []
    by_term = [own.inclusion.set_index(["term", "group"]).probability for own in (first, second)]
    assert_allclose(by_term[0], by_term[1][by_term[0].index], atol=0.01)
    assert_allclose(by_term[0]["nitro"] + by_term[0][other], 1, atol=0.01)


def test_the_wider_alternative_wins_where_it_must():
    data = real("oats").eval("bent = `yield` + 40 * (nitro == 0.2)")
    for terms in ("nitro * Variety + C(nitro)", "C(nitro) + Variety * nitro"):
        chosen = mixedsel.from_formula(f"bent ~ {terms} + (1 | Block/Variety)", data)
        assert chosen.selected_fixed == ["Intercept", "C(nitro)"]


@pytest.mark.parametrize("criterion", ["bayes", "bic", "aic"])
def test_any_reference_level_gives_one_model(criterion):
    data = real("machines")
    results = [
        mixedsel.from_formula(
            "score ~ Machine + (Machine | Worker)",
            data.assign(Machine=pd.Categorical(data.Machine, list(order))),
            criterion=criterion,
        )
        for order in ("ABC", "BCA", "CAB")
    ]
    assert len({own.formula for own in results}) == 1
    assert results[0].selected_random == {"Worker": ["Intercept", "Machine"]}
    assert_allclose([own.ic[criterion] for own in results], results[0].ic[criterion], atol=1e-4)
    assert_allclose(results[0].predict(data), results[1].fittedvalues, atol=1e-4)


@pytest.mark.parametrize("criterion", ["bayes", "adaptive_bic", "bic", "caic"])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("milk", "protein ~ bs(Time, df=5) * Diet + (Time + I(Time**2) | Cow)"),
        ("machines", "score ~ Machine + (Machine | Worker)"),
        ("orthodont", "distance ~ age * Sex + (age | Subject)"),
    ],
)
def test_each_candidate_is_its_formula_and_the_first_is_reported(name, formula, criterion):
    results = mixedsel.from_formula(formula, data := real(name), criterion=criterion)
    table = results.candidates
    assert (table.formula[0], table[criterion][0]) == (results.formula, results.ic[criterion])
    assert table[criterion].round(4).is_monotonic_increasing
    for row in table.itertuples():
        again = MixedModel.from_formula(row.formula, data).fit(reml=False)
        assert_allclose(again.llf, row.llf, atol=1e-4)
        if criterion == "bic":
            assert_allclose(again.bic, row.bic, atol=1e-3)


def test_rows_that_dropped_terms_cost_are_regained(tmp_path, capsys):
    writing = mixedsel.datasets.load("writing")
    formula = "yi ~ length + wic + feedback + info + pers + imag + (1 | id)"
    results = mixedsel.from_formula(formula, writing, obs_var="vi", max_fixed=0)
    assert (results.formula, results.nobs) == ("yi ~ 1 + (1 | id)", 41)
    assert 'cost 7 rows; fit(rows="all") fits this model to all 48' in " ".join(
        str(results.summary()).split()
    )
    expected = MixedModel.from_formula(results.formula, writing, obs_var="vi").fit()
    results.save(tmp_path / "model", include_data=True)
    for own in (results, mixedsel.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        again = own.fit(rows="all")
        assert (again.nobs, again.llf, again.bic) == (48, expected.llf, expected.bic)
        assert "rows=" not in str(again.summary())
        assert again.fit(reml=False).nobs == 48
    results.save(tmp_path / "model")
    with pytest.raises(mixedsel.ModelError, match="include_data"):
        mixedsel.load(tmp_path / "model").fit(rows="all")
    writing.to_csv(path := tmp_path / "writing.csv", index=False)
    flags = ["--obs-var", "vi", "--max-fixed", "0", "--rows", "all", "--json"]
    assert not main(["select", str(path), formula, *flags])
    assert '"nobs": 48' in capsys.readouterr().out


def test_regained_rows_of_every_type(tmp_path):
    data = real("machines").assign(z=np.random.default_rng(0).standard_normal(54))
    data["Worker"] += 10**18
    data["day"] = pd.date_range("2021-01-01", periods=54, tz="Europe/Berlin")
    data["Machine"] = pd.Categorical(data.Machine, list("CAB"))
    data.loc[:3, "z"], data.loc[9, "Machine"], data["w"] = np.nan, np.nan, np.arange(54) % 20
    model = MixedModel.from_formula(
        "log(score) ~ Machine + z + scale(day) + (Machine | Worker)", data, weights="w"
    )
    results = model.select(keep="scale(day)")
    expected = MixedModel.from_formula(results.formula, data, weights="w").fit()
    results.save(tmp_path / "model", include_data=True)
    again = mixedsel.load(tmp_path / "model").fit(rows="all")
    assert again.nobs == 50
    pd.testing.assert_series_equal(again.params, expected.params)
    with pytest.raises(mixedsel.OptionError, match="undo the split"):
        model.select(inference="split").fit(rows="all")


def test_a_strong_effect_survives_fits_that_stall():
    """Incomes have tails like Cauchy's, so a person's line can jump. lmer gives sex t = 9."""
    formula = "log(income) ~ year + sex + educ + (year | person)"
    with pytest.warns(mixedsel.ConvergenceWarning):
        results = mixedsel.from_formula(formula, real("psid"), family="student_t")
    assert results.selected_fixed == ["Intercept", "year", "sex", "educ"]
    assert any("may be wrong, for fixed terms too" in note for note in results.summary().notes)


def test_a_plain_fit_and_a_selection_give_one_model_the_same_criterion():
    model = MixedModel.from_formula("angle ~ temp + (1 | replicate / recipe)", real("cake"))
    chosen = model.select()
    assert chosen.formula == model.fit().formula
    assert_allclose(chosen.ic["bayes"], model.fit().ic["bayes"], rtol=0, atol=2e-5)
