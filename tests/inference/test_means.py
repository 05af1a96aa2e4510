"""Means on awkward designs and scales, and type II tests, against emmeans and car."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real, reference
from scipy import special

import mixedsel
from mixedsel import MixedModel, OptionError

R = reference("means")
COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]
pytestmark = pytest.mark.filterwarnings("ignore:Dropped as redundant")


def fit(formula, name, **options):
    return MixedModel.from_formula(formula, real(name), **options).fit()


@pytest.mark.parametrize(
    "case", R["means"], ids=lambda case: f"{case['formula']} {case['factors']}"
)
def test_means_and_pairs(case, tmp_path):
    fit(case["formula"], case["data"]).save(tmp_path / "model")
    results = mixedsel.load(tmp_path / "model")
    options = {name: case[name] for name in ("by", "weights", "scale", "at")}
    assert_allclose(
        results.marginal_means(case["factors"], **options)[COLUMNS], case["means"], 1e-4
    )
    if case["formula"].startswith("sqrt"):
        with pytest.raises(OptionError, match="no ratio or difference"):
            results.contrasts(case["factors"], **options)
    else:  # emmeans leaves log1p's contrasts on its own scale, though not those of log(y + 1).
        expected = R["means"][2 if "log1p" in case["formula"] else R["means"].index(case)]["pairs"]
        assert_allclose(
            results.contrasts(case["factors"], **options)[COLUMNS], expected, 1e-3, 1e-5
        )


@pytest.mark.parametrize(
    ("response", "inverse", "ratio"),
    [
        ("np.log2(y / 10)", lambda v: 10 * 2**v, lambda m: m),
        ("I(100 * log(y))", lambda v: np.exp(v / 100), lambda m: m),
        ("qlogis(y / 500)", lambda v: 500 * special.expit(v), lambda m: m / (500 - m)),
        ("log(y / (500 - y))", lambda v: 500 * special.expit(v), lambda m: m / (500 - m)),
        ("log(1 / y)", lambda v: np.exp(-v), lambda m: m),
        ("log(sqrt(y))", lambda v: np.exp(2 * v), lambda m: m),
        ("I(-1000 / y)", lambda v: -1000 / v, None),
        ("I(1 / y)", lambda v: 1 / v, None),
        ("I(y^(1/3))", lambda v: v**3, None),
        ("asin(sqrt(y / 500))", lambda v: 500 * np.sin(v) ** 2, None),
    ],
)
def test_other_transforms_are_undone(response, inverse, ratio):
    results = fit(f"{response} ~ a + (1 | g)", "skewed")
    link, found = (results.marginal_means("a", scale=own) for own in ("link", "response"))
    assert_allclose(found.estimate, inverse(link.estimate))
    assert_allclose(found[COLUMNS[2:]], np.sort(inverse(link[COLUMNS[2:]])))
    step = 1e-5 * link.std_error
    change = inverse(link.estimate + step) - inverse(link.estimate - step)
    assert_allclose(found.std_error, abs(change) / 2e-5, 1e-6)
    if ratio:
        (row,) = results.contrasts("a", scale="response").itertuples()
        assert row.contrast == "A / B"
        assert row.estimate == pytest.approx(np.divide(*ratio(found.estimate)))


@pytest.mark.parametrize(
    "response", ["scale(y)", "I(y^2)", "np.tanh(y / 100)", "log(y + np.min(y))"]
)
def test_a_transform_that_cannot_be_undone(response):
    with pytest.raises(OptionError, match="cannot undo"):
        fit(f"{response} ~ a + (1 | g)", "skewed").marginal_means("a", scale="response")


def test_a_family_s_ratios_are_named_as_ratios():
    results = fit("y ~ a + b + (1 | g)", "counts", family="poisson")
    assert list(results.contrasts("b", scale="response").contrast) == ["u / v"]
    assert list(results.contrasts("b").contrast) == ["u - v"]


def test_contrasts_of_slopes():
    results = fit("y ~ a * x + s * x + (1 | g)", "unbalanced")
    assert_allclose(results.contrasts("a", slope="x")[COLUMNS], R["slopes"], 1e-3, 1e-6)


def test_an_indicator_is_still_a_number():
    results = fit("y ~ a + s + (1 | g)", "indicator")
    assert_allclose(results.slopes("s").estimate, [results.params["s"]], 1e-6)
    at_share = results.marginal_means("a", at={"s": 0.25}).estimate[0]
    assert at_share == pytest.approx(results.params["Intercept"] + 0.25 * results.params["s"])
    legend = results.plot_effects("a", by="s").get_legend()
    assert [own.get_text() for own in legend.get_texts()] == ["0", "1"]
    plt.close("all")


def test_panels_with_a_legend_that_covers_nothing():
    results = fit("y ~ a * b * x + (1 | g)", "unbalanced")
    axes = results.plot_effects("x", by=["b", "a"])
    assert [ax.get_title() for ax in axes] == ["a = p", "a = q", "a = r"]
    data = real("unbalanced")
    for ax, level in zip(axes, "pqr", strict=True):
        assert len(ax.collections[0].get_offsets()) == (data.a == level).sum()
        x, y = ax.lines[1].get_data()
        assert_allclose(y, results.predict({"x": x, "a": [level] * 81, "b": ["v"] * 81}, False))
    axes[0].figure.canvas.draw()
    box = axes[-1].get_legend().get_window_extent()
    assert not any(box.overlaps(ax.get_window_extent()) for ax in axes)
    assert box.x1 <= axes[0].figure.bbox.x1
    plt.close("all")


def test_the_groups_of_a_group_mean_are_labels():
    data = real("unbalanced")
    numbered, named = (
        MixedModel.from_formula("y ~ x + ave(x, g) + a + (1 | g)", own).fit().marginal_means("a")
        for own in (data, data.assign(g=data.g.astype(str) + "th"))
    )
    assert_allclose(numbered.estimate, named.estimate)


@pytest.mark.parametrize("case", R["second"], ids=lambda case: case["formula"])
def test_type_two_for_a_family(case):
    data = real("counts").assign(x=lambda d: (d.index + 1) % 5)
    table = MixedModel.from_formula(case["formula"], data, family="poisson").fit().anova(type=2)
    assert_allclose((table.fvalue * table.df_num)[case["terms"]], case["chisq"], 2e-3)


def test_type_two_with_a_noise_model():
    table = fit("y ~ a * b + a * x + (1 | g)", "unbalanced", noise_formula="~b").anova(type=2)
    assert_allclose(table.fvalue * table.df_num, R["serial"], 2e-3)


def test_odd_powers_keep_the_sign_and_a_reciprocal_may_be_unbounded():
    data = real("skewed")
    positive, negative = (
        MixedModel.from_formula("I(y^3) ~ a + (1 | g)", own).fit()
        for own in (data, data.eval("y = -y"))
    )
    means = [own.marginal_means("a", scale="response").estimate for own in (positive, negative)]
    assert_allclose(means[0], -means[1])
    wide = fit("I(1 / y) ~ a + (1 | g)", "skewed").marginal_means(
        "a", scale="response", alpha=1e-12
    )
    assert np.isinf(wide.conf_high).all()
    assert ((wide.conf_low > 0) & (wide.conf_low < wide.estimate)).all()


def test_a_nested_factor_s_contrasts_name_the_outer_one_only_if_they_must():
    assert fit("y ~ a + line + (1 | g)", "nested").contrasts("line").contrast[0] == "A1 - A2"
    results = fit("y ~ a / k + b + (1 | g)", "unbalanced")
    assert results.contrasts("k").contrast[0] == "k0 p - k1 p"
    table = results.contrasts("b", by="k")
    assert (set(table.contrast), len(table[["k", "a"]].drop_duplicates())) == ({"u - v"}, 7)


def test_dates_and_durations(d):
    d = d.assign(span=pd.to_timedelta(d.t, "D"), day=lambda d: pd.Timestamp("2021-03-01") + d.span)
    expected = MixedModel.from_formula("y ~ a * t + (1 | g)", d).fit().slopes("t", "a")
    for name, text in (("span", "2 days"), ("day", "2021-03-03")):
        results = MixedModel.from_formula(f"y ~ a * {name} + (1 | g)", d).fit()
        assert_allclose(results.slopes(name, "a")[COLUMNS], expected[COLUMNS], 1e-4)
        assert results.marginal_means(name, at={name: text})[name][0] == d[name][d.t == 2].iloc[0]
        assert len(results.plot_effects(name, by="a").lines) == 3
    plt.close("all")


def test_a_hypothesis_may_spell_a_term_as_the_formula_did(d):
    results = MixedModel.from_formula("y ~ x + I(x^2) + (1 | g)", d).fit()
    assert results.t_test("I(x^2) = 0").tvalue.iloc[0] == results.tvalues.iloc[2]
