"""The options that say which models are allowed."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from study import DATA, FORMULA, TRUTH, chosen

import mixedsel
from mixedsel import MixedModel


def test_rules():
    data = DATA.assign(y=DATA.y + 2 * DATA.x3 * DATA.x4 - DATA.x1)
    model = MixedModel.from_formula("y ~ x1 + x2 + x3 * x4 + f + bs(v, df=3) + (x1 + x2 | g)", data)
    base = {"Intercept", "x2", "f", "x3:x4"}
    assert chosen(model.select()) == (base | {"x3", "x4"}, TRUTH[1])
    assert chosen(model.select(marginality=False))[0] == base
    assert "x1" in model.select(random_needs_fixed=True).selected_fixed
    kept = model.select(keep=["bs(v,df=3)"], keep_re={"g": "x2"})
    assert len(kept.params.filter(like="bs(")) == 3
    assert "x2" in kept.selected_random["g"]
    assert chosen(model.select(max_fixed=3, max_random=0)) == (
        {"Intercept", "x3", "x4", "x3:x4"},
        {"Intercept"},
    )
    assert chosen(model.select(max_fixed=0))[0] == {"Intercept"}


def test_intercepts_and_whole_factors_can_be_selected_away():
    rng = np.random.default_rng(0)
    data = DATA.assign(
        y=DATA.x1 + rng.standard_normal(30)[DATA.g] + rng.standard_normal(240),
        k=np.arange(240) % 12,
    )
    results = mixedsel.from_formula(
        "y ~ x1 + x2 + (x1 | k) + (1 | g)", data, select_intercepts=True
    )
    assert results.formula == "y ~ 0 + x1 + (1 | g)"
    assert results.selected_random == {"k": [], "g": ["Intercept"]}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critrion": "bic"}, "Did you mean 'criterion'"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"keep": "x9"}, "no fixed term"),
        ({"keep_re": ["x4"]}, "no random term"),
        ({"keep_re": {"h": ["x1"]}}, "no grouping factor"),
        ({"keep": ["x1", "x2"], "max_fixed": 1}, "must stay"),
        ({"max_random": -1}, "whole number"),
        ({"lams": []}, "empty"),
        ({"inference": "exact"}, "naive"),
        ({"reml": "no"}, "True or False"),
        ({"random_state": "x"}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mixedsel.OptionError, match=message):
        mixedsel.from_formula(FORMULA, DATA, **options)


def test_models_are_scored_as_their_formulas_code_them():
    data = DATA.assign(y=DATA.y + 6 * (DATA.f == "b") * (DATA.h == "v"))
    for options in ({"marginality": False}, {"select_intercepts": True}):
        results = mixedsel.from_formula("y ~ f * h + (1 | g)", data, criterion="bic", **options)
        assert results.selected_fixed == ["Intercept", "f", "h", "f:h"]
        for row in results.candidates[:3].itertuples():
            assert_allclose(MixedModel.from_formula(row.formula, data).fit().bic, row.bic)


def test_what_a_selection_cannot_do_it_says():
    with pytest.warns(mixedsel.MixedSelWarning, match="cannot apply to 'x1'"):
        mixedsel.from_formula("y ~ x2 + (x1 | g)", DATA, random_needs_fixed=True)
    rng, cell = np.random.default_rng(0), np.arange(240) // 4
    y = DATA.x1 + rng.standard_normal(30)[DATA.g] + rng.standard_normal(60)[cell]
    data = DATA.assign(y=y + 1e-6 * rng.standard_normal(240), cell=cell)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = mixedsel.from_formula("y ~ x1 + x2 + (1 | g/cell)", data)
    assert "x1" in results.selected_fixed or any("passed over" in str(w.message) for w in caught)


def test_an_effect_of_millions_of_standard_errors_is_chosen():
    rng = np.random.default_rng(0)
    y = DATA.x1 + rng.standard_normal(30)[DATA.g] + 1e-7 * rng.standard_normal(len(DATA))
    results = mixedsel.from_formula("y ~ x1 + x2 + (1 | g)", DATA.assign(y=y))
    assert results.selected_fixed == ["Intercept", "x1"]
