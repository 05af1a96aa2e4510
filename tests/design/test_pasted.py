"""What people paste from R and statsmodels means what it means there, or is refused.

The numbers are lme4's, unless statsmodels is called.
"""

import pickle
import re
import warnings

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixedsel
from mixedsel import MixedModel
from mixedsel.cli import main


def fit(formula, data, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)


def test_natural_splines(d):
    assert_allclose(fit("y ~ ns(x, df=4) + (1 | g)", d, reml=False).llf, -288.389, atol=1e-3)


def test_an_offset_reaches_everything(d, tmp_path):
    model = MixedModel.from_formula("y ~ x + offset(o) + (1 | g)", d)
    results, moved = model.fit(), fit("I(y - o) ~ x + (1 | g)", d)
    results.save(tmp_path / "model")
    for own in (results, model.select(), mixedsel.load(tmp_path / "model")):
        assert own.formula == "y ~ x + offset(o) + (1 | g)"
        assert_allclose(own.predict(d[1:2]), 6.679, atol=1e-3)
        assert_allclose(own.get_prediction(d)["mean"], moved.fittedvalues + d.o)
    assert_allclose(model.endog, d.y)
    assert_allclose(results.resid, moved.resid)
    assert_allclose(results.simulate(2, 0).sub(d.o, axis=0), moved.simulate(2, 0))
    assert_allclose(results.bootstrap(2), moved.bootstrap(2), rtol=1e-6)
    penalised = pickle.loads(pickle.dumps(model.fit_regularized("l1", 0.0)))
    assert_allclose(penalised.predict(d), model.fit(reml=False).fittedvalues, atol=1e-4)
    split = model.select(inference="split")
    assert_allclose(split.predict(d.loc[split.resid.index]), split.fittedvalues)
    assert results.predict(d[:1].assign(o=np.nan)).isna().all()


def test_brackets_round_bars(sleep):
    results = fit("Reaction ~ Days + ((1 | Subject) + (0 + Days | Subject))", sleep)
    assert_allclose(results.llf, -871.835, atol=1e-3)


@pytest.mark.parametrize(
    ("pasted", "same"),
    [
        ("log(body.mass) + body.mass", "log(x) + x"),
        ("I(body.mass.abs() * w.1)", "I(x * w)"),
        ("log(yield) + sqrt(µ) + scale(lambda)", "log(x) + sqrt(w) + scale(o)"),
        ("as.factor(t)", "C(t)"),
        ("factor(a, c('r', 'p', 'q'))", "C(a, levels=['r', 'p', 'q'])"),
        ("poly(x, 2, raw=TRUE)", "x + I(x**2)"),
        ("ifelse(x > mean(x), pmin(x, 8), 0)", "np.where(x > x.mean(), x.clip(None, 8), 0)"),
        ("scale(x, scale=FALSE)", "center(x)"),
        ("scale(x, center=T, scale=F)", "center(x)"),
        ("I((t & (t // 2)) == 0)", "I(np.bitwise_and(t, t // 2) == 0)"),
        ("I(x^2) + I((o - 12)^2) + {2^-w^2}", "I(x**2) + I((o - 12)**2) + {2 ** -(w**2)}"),
        ("I(-x^2 / 2 + o)", "I(-(x * x) / 2 + o)"),
        ("I((said != '^') * o^3)", "I(o**3)"),
        ("sin(2 * pi * t / 7) + asin(x / 11)", "sin(2 * np.pi * t / 7) + np.arcsin(x / 11)"),
        ("qlogis(x / 11) + I(o / var(o))", "log(x / (11 - x)) + I(o / o.var())"),
        ("(x - 1)", "0 + x"),
        ("x %in% a", "x:a"),
        ("(a + x + o)^2", "a + x + o + a:x + a:o + x:o"),
        ("""scale(x * (said == "it's"))""", "scale(x * (a == 'p'))"),
        ("I(said == ')'):x + x", "I(a == 'q'):x + x"),
        ("I((x > 5) & flag)", "I((x > 5) * flag)"),
    ],
)
def test_spellings_from_r(pasted, same, d, tmp_path):
    odd = {"body.mass": d.x, "w.1": d.w, "yield": d.x, "µ": d.w, "lambda": d.o}
    d = d.assign(**odd, said=d.a.map({"p": "it's", "q": ")", "r": "`"}))
    model, expected = (MixedModel.from_formula(f"y ~ {own} + (1 | g)", d) for own in (pasted, same))
    assert_allclose(model.exog, expected.exog)
    assert_allclose(MixedModel.from_formula(model.formula, d).exog, model.exog)
    if "abs()" not in pasted:
        model.fit().save(tmp_path / "model")
        predicted = mixedsel.load(tmp_path / "model").predict(d[3:4])
        assert_allclose(predicted, expected.fit().fittedvalues[3])


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("hashed(a, 7)", r"write C\(hashed"),
        ("x:offset(o)", "by itself"),
        ("x + (offset(o) | t)", "by itself"),
        ("x - offset(o)", "always added"),
        ("offset(a)", "holds text"),
        ("log(x, 2)", r"log\(x\) / log\(2\)"),
        ("np.maximum(x, o, w)", "takes 2"),
        ("I(t > 3 & flag)", "in brackets"),
        ("I(t %% 2)", "% for R's %%"),
        ("I(~t)", "negates booleans"),
        ("I((x > 2) ^ flag)", "write !="),
        ("relevel(a, 'q')", "contr.treatment"),
        ("(a - 1) * x", "leading 0"),
        ("log(body.mas)", "no column 'body.mas'"),
        ("I(flag & t > 3)", "in brackets"),
        ("diag(x | t)", "if diagonal"),
        ("x - (1 | t)", "is added"),
        ("x:(1 | t)", "own brackets"),
    ],
)
def test_what_has_no_meaning_here_is_refused_with_the_cure(terms, cure, d):
    with pytest.raises(mixedsel.MixedSelError, match=cure):
        MixedModel.from_formula(f"y ~ {terms} + (1 | g)", d)


SUMS = st.recursive(
    st.sampled_from(["a", "b", "x", "log(w)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+*:"), inner),
        st.builds("({})**2".format, inner),
        st.builds("(x:a + {} - {})".format, inner, st.sampled_from(["b", "a:b"])),
        st.builds("({} / {})".format, inner, inner),
    ),
    max_leaves=6,
)


@given(SUMS)
def test_terms_expand_as_in_formulaic(terms):
    rng = np.random.default_rng(0)
    table = {name: rng.random(9) for name in "abxwy"} | {"g": np.arange(9) % 3}
    names = MixedModel.from_formula(f"y ~ {terms} + (1 | g)", table).exog_names
    assert names[1:] == [str(term) for term in formulaic.Formula(terms)][1:]


@pytest.mark.parametrize("re_formula", [None, "1"])
@pytest.mark.parametrize(
    "component",
    ["0 + a", "a - 1", "0 + C(a)", "0 + flag", "0 + a:b", "0 + a:x", "0 + I(2 * o)"],
)
def test_variance_components_are_statsmodels(component, re_formula, d):
    options = {"groups": "g", "re_formula": re_formula, "vc_formula": {"v": component}}
    with warnings.catch_warnings(action="ignore"):
        theirs = smf.mixedlm("y ~ x", d, **options).fit(method="nm", maxiter=2000, xtol=1e-7)
    assert_allclose(fit("y ~ x", d, **options).llf, theirs.llf, atol=1e-3)


@pytest.mark.parametrize(
    "component",
    ["C(a)", "0 + C(a, Sum)", "0 + x + o", "0 + bs(x, df=4)", "0 + C(t % 2)", "0 + I(x > 5)"],
)
def test_variance_components_that_no_bar_states(component, d):
    with pytest.raises(mixedsel.FormulaError, match=r"vc_formula\['v'\].*with bars"):
        MixedModel.from_formula("y ~ x", d, groups="g", vc_formula={"v": component})


@pytest.mark.parametrize("re_formula", [None, "0"])
def test_crossed_components_within_one_constant_group(re_formula, d):
    components = {"g": "0 + C(g)", "t": "0 + C(t)"}
    results = fit(
        "y ~ x", d, groups=np.ones(len(d), int), re_formula=re_formula, vc_formula=components
    )
    assert_allclose(results.llf, -291.305, atol=1e-3)
    assert_allclose(results.predict(d), results.fittedvalues)


@pytest.mark.parametrize("terms", ["0 + flag", "flag:x", "(0 + flag | t)", "x + a:flag"])
def test_a_boolean_that_r_would_code_otherwise_warns(terms, d):
    with pytest.warns(mixedsel.MixedSelWarning, match=r"C\(flag\)"):
        model = MixedModel.from_formula(f"y ~ {terms} + (1 | g)", d)
    assert_allclose(model.fit().llf, fit(model.formula, d.astype({"flag": float})).llf)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("terms", ["flag * x", "0 + flag + a", "a / flag", "(flag | a)"])
def test_a_boolean_is_otherwise_rs_factor(terms, d):
    results = fit(f"y ~ {terms} + (1 | g)", d, reml=False)
    as_factor = fit(results.formula.replace("flag", "C(flag)"), d, reml=False)
    assert_allclose(results.llf, as_factor.llf, atol=1e-6)
    assert results.anova().fvalue.notna().all()


def test_prediction_with_some_factors(d, tmp_path, capsys):
    results = fit("y ~ x + (1 | g) + (1 | t)", d)
    expected = results.predict(random=False) + results.ranef["g"].Intercept[d.g].to_numpy()
    assert_allclose(results.predict(random=["g"]), expected)
    assert_allclose(results.predict(d[["x", "g"]], random=["g"]), expected)
    assert_allclose(results.predict(d, random=[]), results.predict(random=False))
    assert_allclose(results.get_prediction(d, ["g"]), results.get_prediction(d.assign(t=-1)))
    for wrong in ("~0", "g", None, np.nan, 2, ["h"]):
        with pytest.raises(mixedsel.OptionError, match="random"):
            results.predict(d, random=wrong)
    results.save(tmp_path / "model")
    d[["x", "g"]].to_csv(tmp_path / "new.csv", index=False)
    assert not main(
        ["predict", str(tmp_path / "model"), str(tmp_path / "new.csv"), "--random", "g"]
    )
    assert_allclose(np.array(capsys.readouterr().out.split()[1:], float), expected)


@pytest.mark.parametrize("value", ["no", 2, [False]])
def test_no_option_takes_any_value_for_true(value, d, tmp_path):
    model = MixedModel.from_formula("y ~ x + (1 | g)", d)
    results = model.fit()
    for call in (
        lambda: model.fit(reml=value),
        lambda: model.select(progress=value),
        lambda: model.select(marginality=value),
        lambda: results.simulate(conditional=value),
        lambda: results.bootstrap(2, progress=value),
        lambda: results.plot_coefficients(intercept=value),
        lambda: results.save(tmp_path / "model", include_data=value),
        lambda: mixedsel.MixedSelector(fit_intercept=value).fit(d[["x"]], d.y, d.g),
    ):
        with pytest.raises(mixedsel.OptionError, match="True or False"):
            call()


def test_a_column_in_another_case(sleep, tmp_path):
    expected, upper = (
        fit("Reaction ~ log1p(Days) + (1 | Subject)", sleep),
        sleep.rename(columns=str.upper),
    )
    with pytest.warns(mixedsel.MixedSelWarning, match="so '[A-Z]+' is used") as caught:
        assert fit(expected.formula, upper).llf == expected.llf
        assert_allclose(expected.predict(upper), expected.fittedvalues)
        assert MixedModel.from_formula("Reaction ~ . + (1 | Subject)", upper).exog_names[1:] == [
            "DAYS"
        ]
    assert len(caught) == 7
    with pytest.raises(mixedsel.DataError, match="only in case"):
        fit(expected.formula, upper.assign(reaction=0))
    with pytest.raises(mixedsel.DataError, match="no column 'days'"):
        fit("Reaction ~ Days + days + (1 | Subject)", sleep)
    (tmp_path / "a.csv").write_text("ID,y\n1.1,2\n1.10,3\n")
    assert list(mixedsel.read_table(tmp_path / "a.csv", text=["id"]).ID) == ["1.1", "1.10"]


def test_a_weight_of_zero_leaves_the_row_out(d):
    d.loc[[2, 50, 51], "w"], d.loc[7, "x"] = 0, np.nan
    results = fit("y ~ scale(x) + (1 | g)", d, weights="w")
    assert results.llf == fit(results.formula, d[d.w > 0], weights="w").llf
    assert re.search(r"(?s)\(missing\) +1 .*\(zero weight\) +3 ", str(results.summary()))
    assert np.isinf(results.get_prediction(d).obs_ci_upper[2])


def test_random_effects_of_a_penalised_fit(sleep):
    model = MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", sleep)
    assert_allclose(model.fit_regularized("l1", 1e-8).random_effects[308], 40.635, atol=1e-3)


@pytest.mark.parametrize("kept", ["(o | g)", "o | g", "(1 + o || g)", ["(0 + o | g)"]])
def test_keep_re_takes_a_bar(kept, d):
    results = mixedsel.from_formula("y ~ x + (o | g) + (o | t)", d, keep_re=kept)
    assert results.selected_random == {"g": ["Intercept", "o"], "t": ["Intercept"]}


@pytest.mark.parametrize(
    ("term", "keys", "summary"),
    [
        ("ave(x, g)", ["g"], "mean"),
        ("ave(x, C(g))", ["g"], "mean"),
        ("ave(x, factor(g), a)", ["g", "a"], "mean"),
        ("ave(x, g, FUN=median)", ["g"], "median"),
    ],
)
def test_a_group_mean_is_learnt_from_every_row_that_has_it(term, keys, summary, d, tmp_path):
    d.loc[::9, "y"], d.loc[4, "x"] = np.nan, np.nan
    d["m"] = d.groupby(keys).x.transform(summary)
    results, expected = (fit(f"y ~ I(x - {m}) + {m} + (1 | g)", d) for m in (term, "m"))
    assert_allclose(results.params, expected.params)
    results.save(tmp_path / "model")
    new = pd.concat([d[:2], d[:3].assign(g=99, a="p", m=d.x[:3].agg(summary))], ignore_index=True)
    assert_allclose(mixedsel.load(tmp_path / "model").predict(new), expected.predict(new))


def test_a_column_named_pi_is_no_constant(d):
    assert fit("y ~ I(2 * pi) + (1 | g)", d.assign(pi=d.x)).llf == pytest.approx(
        fit("y ~ I(2 * x) + (1 | g)", d).llf
    )
