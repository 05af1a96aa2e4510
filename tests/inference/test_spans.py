"""Type III tests and nesting follow from what the columns span. The values are lmerTest's."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mixedsel
from mixedsel import MixedModel

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "spans.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:Dropped as redundant")


def fit(formula, data, **options):
    return MixedModel.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize("coding", ["a", "C(a, contr.sum)", "C(a, contr.treatment('q'))"])
@pytest.mark.parametrize("case", REFERENCE["anova"], ids=lambda case: case["formula"])
def test_type_3_under_any_coding(case, coding, d, tmp_path):
    d["k"] = "k" + (d.g % 3).astype(str)
    rows = d.query(f"~({case['without']})") if case["without"] else d
    results = fit(case["formula"].replace(" a", " " + coding), rows)
    results.save(tmp_path / "model")
    for own in (results, mixedsel.load(tmp_path / "model")):
        table = own.anova().rename(lambda term: term.replace(coding, "a")).loc[case["terms"]]
        assert list(table.df_num) == case["num_df"]
        assert_allclose(table.fvalue, case["F"], rtol=1e-3)
        assert_allclose(table.df_denom, case["den_df"], rtol=1e-3)


@pytest.mark.parametrize("coding", ["contr.sum", "contr.poly", "contr.helmert"])
def test_denominator_degrees_of_freedom(coding, d):
    table = fit(f"y ~ C(a, {coding}) * x + (a | g)", d).anova()
    assert_allclose(table.df_denom.iloc[0], 55.82, atol=0.01)


def test_a_nested_factor_is_averaged_over(d):
    """Here lmerTest tests a at the first level of b, but agrees once b is crossed with it."""
    for formula in (
        "y ~ a / b + (1 | g)",
        "y ~ a / flag + (1 | g)",
        "y ~ a * I(b == 'u') + (1 | g)",
    ):
        assert_allclose(fit(formula, d).anova().fvalue["a"], 7.863, atol=1e-3)


def test_a_term_that_another_spans_has_no_test(d):
    table = fit("y ~ x + bs(x, df=4) + a + (1 | g)", d).anova()
    assert list(table.fvalue.isna()) == [True, False, False]
    assert table.df_num["bs(x, df=4)"] == 3


@pytest.mark.parametrize(
    ("small", "large", "statistic"),
    [
        ("poly(x, 2) + (1 | g)", "poly(x, 3) + (1 | g)", 0.0156),
        ("x + (1 | g)", "x:a + (1 | g)", 11.548),
        ("t + (1 | g)", "C(t) + (1 | g)", None),
        ("x + offset(o) + (1 | g)", "x + o + (1 | g)", None),
        ("x + (1 | g)", "scale(x) + (0 + a | twin)", None),
        ("x + (1 | g) + (1 | g:a)", "x + (a | g)", None),
        ("x + (x || g)", "x + (center(x) | g)", None),
    ],
)
def test_nested_models_get_a_test(small, large, statistic, d):
    d["twin"] = -d.g
    results = fit(f"y ~ {small}", d), fit(f"y ~ {large}", d[::-1])
    row = mixedsel.compare(*results).loc[1]
    ml = [own.model.fit(reml=False).llf for own in results]
    assert_allclose(row.statistic, statistic or 2 * (ml[1] - ml[0]), atol=5e-4)
    assert row.note == ""


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ("x + (1 | g)", "o + w + (1 | g)"),
        ("x + offset(o) + (1 | g)", "x + w + (1 | g)"),
        ("x + (1 | g)", "x + o + (1 | t)"),
        ("x + (x | g)", "x + (x + o + w || g)"),
        ("x + (x || g)", "x + o + (center(x) || g)"),
        ("x + (1 | g:a)", "x + (a || g)"),
    ],
)
def test_other_models_get_the_reason(small, large, d):
    row = mixedsel.compare(fit(f"y ~ {small}", d), fit(f"y ~ {large}", d)).loc[1]
    assert np.isnan(row.pvalue)
    assert row.note == "not nested"


def test_the_same_formula_on_other_columns_is_not_nested(d):
    other = fit("y ~ x + w + (1 | g)", d.assign(x=d.o))
    assert mixedsel.compare(fit("y ~ x + (1 | g)", d), other).pvalue.isna().all()


def test_nesting_without_the_rows(d, tmp_path):
    loaded = []
    for terms in ("x", "x:a", "poly(x, 4)"):
        fit(f"y ~ {terms} + (1 | g)", d).save(tmp_path / "model")
        loaded.append(mixedsel.load(tmp_path / "model"))
    assert_allclose(mixedsel.compare(*loaded[:2]).statistic[1], 11.548, atol=1e-3)
    assert "include_data=True" in mixedsel.compare(loaded[0], loaded[2]).note[1]


def test_different_responses_are_named(d):
    d["y"] += 10
    with pytest.raises(mixedsel.ModelError, match=r"responses differ.*'log\(y\)'"):
        mixedsel.compare(fit("y ~ x + (1 | g)", d), fit("log(y) ~ x + (1 | g)", d))


@pytest.mark.parametrize("case", REFERENCE["bases"], ids=lambda case: case["call"])
def test_bases_are_rs(case, d):
    model = MixedModel.from_formula(f"y ~ 0 + {case['call']} + (1 | g)", d)
    assert_allclose(model.exog[:4], case["head"], atol=1e-8)
    results, inside = model.fit(), slice(1, -1) if "bs" in case["call"] else slice(None)
    predicted = results.predict({"x": case["new"][inside]}, random=False)
    assert_allclose(predicted, (case["predicted"] @ results.params.to_numpy())[inside], rtol=1e-7)
