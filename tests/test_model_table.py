"""`mixedsel.table`. The expected numbers are lme4's, for its sleepstudy and cbpp examples."""

import re
from html.parser import HTMLParser

import numpy as np
import pytest
import statsmodels.formula.api as smf

import mixedsel
from mixedsel import MixedModel, OptionError

SLEEP = mixedsel.datasets.load("sleepstudy")


@pytest.fixture(scope="module")
def slopes():
    return MixedModel.from_formula("Reaction ~ Days + (Days | Subject)", SLEEP).fit()


def cells(table):
    return {row[0]: list(row[1:]) for _, rows in table.sections for row in rows}


def test_our_rows_line_up_with_mixedlms(slopes):
    theirs = smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject", re_formula="~Days").fit()
    small = MixedModel.from_formula("Reaction ~ 1 + (1 | Subject)", SLEEP).fit()
    found = cells(mixedsel.table(small, slopes, theirs, show="se", digits=1))
    assert found["Days"] == ["", "10.5 (1.5)", "10.5 (1.5)"]
    assert found["sd(Intercept | Subject)"] == ["35.8", "24.7", "24.7"]
    assert found["cor(Intercept, Days | Subject)"] == ["", "0.1", "0.1"]
    assert found["Log-likelihood"] == ["-952.2", "-871.8", "-871.8"]
    assert found["Levels of Subject"] == ["18"] * 3
    assert list(found).index("sd(Days | Subject)") < list(found).index("sigma")


def test_a_model_lines_up_with_its_own_refit_by_mixedlm():
    formula = "angle ~ temp + (1 | replicate / recipe)"
    results = MixedModel.from_formula(formula, mixedsel.datasets.load("cake")).fit()
    found = cells(mixedsel.table(results, results.to_statsmodels(), digits=1))
    assert found["sd(Intercept | replicate)"] == ["6.2", "6.2"]
    assert found["sd(Intercept | replicate:recipe)"] == ["2.0", "2.0"]


def test_odds_ratios():
    formula = "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"
    data = mixedsel.datasets.load("cbpp")
    results = MixedModel.from_formula(formula, data, family="binomial").fit()
    table = mixedsel.table(results, exponentiate=True, labels={"C(period)[T.2]": "Second"})
    assert cells(table)["Second"] == ["0.37 (0.20, 0.68)"]
    assert cells(table)["sd(Intercept | herd)"] == ["0.64"]
    assert table.notes[0] == "Fixed effects are odds ratios."


def test_a_selection_is_declared():
    formula = "Reaction ~ Days + (Days | Subject)"
    naive = mixedsel.from_formula(formula, SLEEP)
    selective = mixedsel.from_formula(formula, SLEEP, inference="selective")
    table = mixedsel.table(naive, selective, names=["A", "B"])
    assert table.notes[-2].startswith("The terms of “A” were selected on these data")
    assert table.notes[-1].startswith("The fixed effects of “B” are those of the model with every")
    with pytest.raises(OptionError, match="no standard errors"):
        mixedsel.table(selective, show="se")


def test_the_event_the_method_and_an_average_are_named():
    women = mixedsel.datasets.load("contraception")
    model = MixedModel.from_formula("use ~ urban + (1 | district)", women, family="binomial")
    table = mixedsel.table(model.fit(quadrature=5), model.select().average())
    assert cells(table)["Response"] == ["use = Y"] * 2
    assert cells(table)["Method"] == ["ML, 5-point quadrature", "ML, Laplace"]
    assert cells(table)["urban[T.Y]"] == ["0.65 (0.42, 0.88)"] * 2
    assert table.notes[-1].startswith("“Model 2” is an average of")


def test_a_small_coefficient_does_not_show_as_zero():
    data = SLEEP.assign(Days=SLEEP.Days * 1e6)
    results = MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", data).fit()
    assert cells(mixedsel.table(results, show="se"))["Days"] == ["1.0e-05 (8.0e-07)"]


def test_names_stay_text_in_every_format(slopes):
    name = r"<b>a</b> | *b* _c_ $d$ \input{e} 5% & [f](g) α"
    table = mixedsel.table(slopes, names=[name], labels={"Days": name + "\n"})
    assert table.as_text().count(name) == 2

    class Reader(HTMLParser):
        text = ""

        def handle_data(self, data):
            self.text += data

    (reader := Reader()).feed(table.as_html())
    assert reader.text.count(name) == 2
    rows = [line for line in table.as_markdown().splitlines() if line.startswith("|")]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in rows} == {3}
    assert r"&lt;b&gt;a&lt;/b&gt; \| \*b\* \_c\_ &#36;d&#36; \\input{e}" in rows[0]
    rows = [line for line in table.as_latex().splitlines() if line.endswith(r"\\")]
    assert {len(re.findall(r"(?<!\\)&", line)) for line in rows} == {1}
    assert r"\$d\$ \textbackslash{}input\{e\} 5\% \& {[}f{]}(g) $\alpha$" in rows[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["a", "b"]}, "one name for each"),
        ({"labels": {"days": "x"}}, "Did you mean 'Days'"),
        ({"show": "stars"}, "show"),
        ({"digits": -1}, "digits"),
    ],
)
def test_bad_options(slopes, options, message):
    with pytest.raises(OptionError, match=message):
        mixedsel.table(slopes, **options)


def test_other_things_are_refused():
    with pytest.raises(OptionError, match="results of fit or select"):
        mixedsel.table(np.ones(3))
