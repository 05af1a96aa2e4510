"""Spellings of one model give one choice, with the same probabilities and standard errors."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import real

import mixedsel
from mixedsel import MixedModel


def study(seed, family="gaussian"):
    """Each effect is absent, borderline or clear."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(24), 9)
    f, (x, z, noise) = rng.integers(3, size=216), rng.standard_normal((3, 216))
    parts = [x, z, f - 1.0, x * (f == 1), rng.standard_normal(24)[g] * x]
    parts.append(rng.standard_normal((24, 3))[g, f])
    eta = rng.choice([0, 0.25, 0.8], 6) @ parts + rng.standard_normal(24)[g]
    y = 40 + eta + noise if family == "gaussian" else rng.poisson(np.exp(1 + eta / 2))
    return pd.DataFrame({"y": y, "x": x, "z": z, "f": np.array(list("abc"))[f], "g": g})


def doubtful(results):
    return results.inclusion.query("term != 'Intercept'").set_index(["group", "term"]).sort_index()


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(["gaussian", "gaussian", "poisson"]),
    fixed=st.sampled_from(["0 + f * x + z", "z + f * x", "f * x + z - 1"]),
    random=st.sampled_from(["0 + f + x", "x + f"]),
    levels=st.permutations("abc"),
    origin=st.sampled_from([0.0, 0.05, -7.0, 2000.0]),
    unit=st.sampled_from([1e-3, 1.0, 365.0]),
)
def test_one_model_one_answer(seed, family, fixed, random, levels, origin, unit):
    data = study(seed, family)
    expected = mixedsel.from_formula("y ~ f * x + z + (f + x | g)", data, family=family)
    data = data.assign(f=pd.Categorical(data.f, levels), x=(data.x + origin) * unit)
    results = mixedsel.from_formula(f"y ~ {fixed} + ({random} | g)", data, family=family)
    assert list(doubtful(results).selected) == list(doubtful(expected).selected)
    assert_allclose(doubtful(results).probability, doubtful(expected).probability, atol=0.01)
    for name, scale in (("x", unit), ("z", 1.0)):
        if name in expected.selected_fixed:
            assert_allclose(
                scale * results.slopes(name).std_error, expected.slopes(name).std_error, 0.01
            )
    if "f" in expected.selected_fixed:
        errors = (np.sort(own.contrasts("f").std_error) for own in (results, expected))
        assert_allclose(*errors, 0.01)


@pytest.mark.parametrize("bar", ["(Machine | Worker)", "(0 + Machine | Worker)"])
def test_a_paired_design_stays_paired(bar):
    results = mixedsel.from_formula(f"score ~ Machine + {bar}", real("machines"))
    assert results.bse["Machine[T.B]"] == pytest.approx(2.177, abs=1e-3)  # lme4's.
    assert results.selected_random == {"Worker": ["Intercept", "Machine"]}


@pytest.mark.parametrize("criterion", ["bayes", "bic"])
@pytest.mark.parametrize("bar", ["0 + treatment", "treatment"])
def test_a_network_meta_analysis(bar, criterion):
    data, formula = (
        real("senn").eval("v = sdi**2 / ni"),
        f"mi ~ study + treatment + ({bar} | study)",
    )
    results = mixedsel.from_formula(formula, data, obs_var="v", criterion=criterion)
    assert results.formula == "mi ~ study + treatment + (1 | study:treatment)"
    assert results.bic == pytest.approx(94.138, abs=1e-3)
    assert results.selected_random == {"study": ["treatment"]}
    assert_allclose(results.inclusion.probability, results.inclusion.selected, atol=0.01)


def test_a_dropped_factor_leaves_the_common_mean_and_slope():
    data = study(0).assign(y=lambda d: 40 + d.x + d.g % 5 + d.z)
    results = mixedsel.from_formula("y ~ 0 + f + f:x + (1 | g)", data)
    assert results.formula == "y ~ x + (1 | g)"
    assert list(results.inclusion.query("selected").term) == ["Intercept", "x", "Intercept"]


def test_a_chosen_factor_keeps_the_coding_that_was_written(tmp_path):
    data = study(0).assign(y=lambda d: (d.f == "b") * (3 + 2 * d.x) + d.g % 5 + d.z)
    model = MixedModel.from_formula("y ~ 0 + f + f:x + (0 + f | g)", data)
    model.select(max_fixed=2).save(tmp_path / "model", include_data=True)
    results = mixedsel.load(tmp_path / "model")
    assert results.formula == "y ~ 0 + f + f:x + (1 | g)"
    assert list(results.inclusion.query("effect == 'fixed'").term) == ["f", "f:x"]
    assert list(results.path.fe_params) == model.exog_names
    assert_allclose(results.path.fe_params.iloc[0], results.params, atol=0.15)
    assert list(results.path.gamma) == ["f[a]", "f[b]", "f[c]"]
    assert list(results.stability(2).query("frequency == 1").term) == ["f", "f:x", "Intercept"]
    assert "Dropped fixed" not in str(results.summary())


@pytest.mark.parametrize("criterion", ["bayes", "adaptive_bic", "ebic"])
def test_a_plain_fit_s_criteria_do_not_depend_on_the_spelling(criterion):
    first, second = (
        MixedModel.from_formula(formula, study(1)).fit().ic[criterion]
        for formula in ("y ~ f * x + (f | g)", "y ~ 0 + f / x + (0 + f | g)")
    )
    assert first == pytest.approx(second, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "formula", "term", "count"),
    [
        ("milk", "protein ~ Time + (Time + I(Time^2) | Cow)", "I(Time ** 2)", 79),
        ("milk", "protein ~ bs(Time, df=5) + (Time | Cow)", "Time", 79),
        ("machines", "score ~ Machine + (Machine | Worker)", "Machine", 18),
        (
            "machines",
            "score ~ Machine + (C(Machine, contr.sum) | Worker)",
            "C(Machine, contr.sum)",
            18,
        ),
        ("machines", "score ~ Machine + (Machine || Worker)", "Machine", 12),
    ],
)
def test_the_names_of_selected_random_work_everywhere(name, formula, term, count):
    results = mixedsel.from_formula(formula, real(name))
    ((group, terms),) = results.selected_random.items()
    for given_group in (None, group):
        ax = results.plot_random_effects(term, given_group)
        assert (len(ax.lines[-1].get_xdata()), term in terms) == (count, True)
    plt.close("all")
    again = results.model.select(keep_re=results.selected_random)
    assert all(again._terms.kept[-len(terms) :])


def test_messages_name_the_option_that_helps():
    data = study(0).assign(y=lambda d: d.x * np.resize([-1, 1], 24)[d.g] + d.z)
    results = mixedsel.from_formula("y ~ x + f + (x + f | g)", data)
    assert (results.selected_fixed, results.selected_random["g"][1:]) == (["Intercept"], ["x"])
    assert "random_needs_fixed=True" in str(results.summary())
    for call, option in (
        (lambda: results.marginal_means("f"), "keep='f'"),
        (lambda: results.slopes("x"), "keep='x'"),
        (lambda: results.t_test("f[T.b] = 0"), "keep='f'"),
        (lambda: results.plot_random_effects("f"), "keep_re='f'"),
    ):
        with pytest.raises(mixedsel.OptionError, match=option):
            call()


def test_formulas_that_leave_nothing_to_choose(sleep):
    with pytest.raises(mixedsel.ModelError, match="nothing to select"):
        mixedsel.from_formula("Reaction ~ 0 + (0 | Subject)", sleep)
    summary = mixedsel.from_formula("yi ~ 1", real("bcg"), obs_var="vi").summary()
    assert "Inclusion" not in str(summary)
    with pytest.raises(mixedsel.OptionError, match="negative_binomial"):
        mixedsel.from_formula("Days ~ (1 | Subject)", sleep, family="quasipoisson")


def test_held_out_groups_do_not_force_their_fixed_effects(sleep):
    formula = "Reaction ~ Days + C(Subject) + (Days | Subject)"
    assert "C(Subject)" in mixedsel.from_formula(formula, sleep).selected_fixed
    chosen = mixedsel.from_formula(formula, sleep, criterion="cv")
    assert chosen.selected_fixed == ["Intercept", "Days"]
