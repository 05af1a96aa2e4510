"""Bad input gets a clear error."""

import numpy as np
import oracles
import pandas as pd
import pytest

import mixedsel
from mixedsel import MixedModel

FORMULA = "y ~ x1 + f + (x1 | g)"


@pytest.fixture
def data():
    return oracles.study(groups=12, size=8)


def with_cell(data, name, value):
    return data.assign(**{name: data[name].astype(object).where(data.index != 4, value)})


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x11 + (1 | g)", None, {}, "no column 'x11'. Did you mean 'x1'"),
        ("y ~ log(vv) + (1 | g)", None, {}, "no column 'vv'"),
        ("y ~ x1 + (1 | gg)", None, {}, "Did you mean 'g'"),
        ("y ~ lgo(v) + (1 | g)", None, {}, "function 'lgo'"),
        ("y ~ log(x1) + (1 | g)", None, {}, "not a number in row"),
        ("y ~ x1", None, {}, "no grouping factor"),
        ("y ~ x1 + x1 | g", None, {}, "own brackets"),
        ("y ~ x1 + (1 | g", None, {}, "never closed"),
        ("y ~ x1 + ", None, {"groups": "g"}, "missing at the end"),
        ("x1 + (1 | g)", None, {}, "looks like"),
        ("y ~ y + (1 | g)", None, {}, "also a predictor"),
        ("y ~ (1 | g) + (x1 | g)", None, {}, "twice"),
        ("y ~ x1 x2 + (1 | g)", None, {}, "backticks"),
        ("f ~ x1 + (1 | g)", None, {}, "'f' holds text"),
        (FORMULA, None, {"re_formula": "~x2"}, "not both"),
        (FORMULA, lambda d: d[:0], {}, "empty"),
        (FORMULA, lambda d: "data.csv", {}, "read_table"),
        (FORMULA, lambda d: d.assign(x1=np.nan), {}, "Every row.*'x1'"),
        (FORMULA, lambda d: with_cell(d, "x1", np.inf), {}, "'x1' is infinite in row 4"),
        (FORMULA, lambda d: with_cell(d, "y", -np.inf), {}, "'y' is infinite in row 4"),
        (FORMULA, lambda d: with_cell(d, "x1", "n/a"), {}, r"'x1' holds text \('n/a' in row 4\)"),
        (FORMULA, lambda d: with_cell(d.astype({"x1": str}), "x1", "12,5"), {}, "'12,5' in row 4"),
        (FORMULA, lambda d: d.astype({"x1": str}), {}, "numbers stored as text"),
        (
            FORMULA,
            lambda d: with_cell(d, "x1", None),
            {"missing": "raise"},
            "'x1' is missing in row 4",
        ),
        (FORMULA, lambda d: with_cell(d, "v", 0.0), {"obs_var": "v"}, "positive.*row 4"),
        (FORMULA, None, {"obs_se": -1}, "positive"),
        (FORMULA, None, {"weights": [1, 2]}, "one value for each"),
        (FORMULA, None, {"weights": "v", "obs_var": "v"}, "only one"),
        (FORMULA, None, {"obs_cov": {0: np.eye(8)}}, "no matrix for the group"),
        (
            FORMULA,
            None,
            {"obs_cov": dict.fromkeys(range(12), np.ones((8, 8)))},
            "positive definite",
        ),
        (FORMULA, None, {"obs_cov": dict.fromkeys(range(12), np.eye(3))}, "shape"),
        (FORMULA, lambda d: d.assign(g=7), {}, "single group"),
        (FORMULA, lambda d: d.assign(y=3.0), {}, "constant"),
        (FORMULA, lambda d: d.rename(columns={"x2": "x1"}), {}, "several columns"),
        ("y ~ x1", None, {"groups": pd.Series(range(96), range(1, 97))}, "index of groups"),
        (FORMULA, None, {"re_cov": "diag"}, "Did you mean 'diagonal'"),
        (FORMULA, None, {"group": "g"}, "Did you mean 'groups'"),
    ],
)
@pytest.mark.parametrize("verb", ["fit", "select"])
def test_bad_input_gets_a_clear_error(data, formula, change, options, message, verb):
    with pytest.raises(mixedsel.MixedSelError, match=message) as caught:
        getattr(
            MixedModel.from_formula(formula, change(data) if change else data, **options), verb
        )()
    assert isinstance(caught.value, ValueError)


def test_a_misspelt_level_is_pointed_out(data):
    with pytest.warns(mixedsel.MixedSelWarning, match=r"both 'a' and 'A\.'"):
        MixedModel.from_formula(FORMULA, with_cell(data, "f", "A."))


def test_a_long_identifier_is_refused_before_any_work():
    rows = np.arange(3000)
    with pytest.raises(mixedsel.TooLargeError, match="3,000 levels"):
        MixedModel.from_formula("y ~ C(id) + (1 | g)", {"y": rows, "id": rows, "g": rows % 7})


def test_models_that_cannot_be_fitted(data):
    data["id"] = [f"row{j}" for j in range(len(data))]
    for formula, message in [
        ("y ~ x1 + id + (1 | g)", "'id' looks like an identifier"),
        ("y ~ x1 + (1 | id)", "one row"),
    ]:
        with pytest.raises(mixedsel.ModelError, match=message):
            MixedModel.from_formula(formula, data).fit()


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ C(id) + (1 | g)", r"'C\(id\)' is a factor with 50,000 levels"),
        ("y ~ 1 + (1 | a) + (1 | b)", "crossed"),
        ("y ~ 1 + (C(g) | c)", "among the slopes"),
    ],
)
def test_a_problem_too_large_is_refused_with_its_size(formula, cause, monkeypatch):
    monkeypatch.setenv("MIXEDSEL_MEMORY_GB", "1")
    rows = np.arange(50_000)
    table = {
        "y": np.sin(rows),
        "id": rows,
        "g": rows % 80,
        "a": rows // 5,
        "b": np.random.default_rng(0).integers(9973, size=len(rows)),
        "c": rows % 7,
    }
    with pytest.raises(mixedsel.TooLargeError, match=rf"about [\d.,]+ GB.*{cause}"):
        MixedModel.from_formula(formula, table).fit()


def test_an_option_of_another_method_is_sent_there(sleep):
    formula = "Reaction ~ Days + (1 | Subject)"
    with pytest.raises(mixedsel.OptionError, match=r"MixedModel\.fit takes it"):
        mixedsel.MixedModel.from_formula(formula, sleep, tests="z")
    with pytest.raises(mixedsel.OptionError, match=r"MixedModel\.from_formula takes it"):
        mixedsel.MixedModel.from_formula(formula, sleep).select(correlation="ar1")
