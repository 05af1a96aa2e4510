"""Formulas, tables and missing values."""

import re

import formulaic
import numpy as np
import oracles
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from mixedsel import MixedModel

FORMULA = "y ~ x1 + f + (x1 | g)"


@pytest.fixture
def data():
    return oracles.study(groups=12, size=8)


def params(data, formula=FORMULA, **options):
    return MixedModel.from_formula(formula, data, **options).fit().params


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * x2",
        "f * h * x1",
        "f:h",
        "0 + f:h",
        "0 + f + h",
        "x1:f",
        "x1 + x1:f - 1",
        "f / x1",
        "f / h",
        "(x1 + x2 + f)**2 - x1:x2",
        "C(f, contr.sum) * h",
        "C(f, contr.treatment('b'))",
        "C(h, contr.poly)",
        "C(f, levels=['c', 'a', 'b'])",
        "C(h, Helmert)",
        "bs(x1, df=4) + f",
        "bs(x1, df=5, include_intercept=True)",
        "cr(x1, df=3)",
        "poly(x1, 3):f",
        "scale(x1) + center(x2)",
        "I(x1**2) + {x1 - x2}",
        "np.log(v) + log(`a b`)",
        "`a b`:x1 + Q('a b')",
        "I(x1 > 0)",
        "C(g)",
        "-1 + x1 + 1",
    ],
)
def test_columns_are_formulaics(data, terms):
    data["a b"] = data.v + 1
    expected = formulaic.model_matrix(terms, data)
    model = MixedModel.from_formula(f"y ~ {terms} + (1 | g)", data)
    assert model.exog_names == list(expected.columns)
    assert_allclose(model.exog, expected.to_numpy(dtype=float), atol=1e-12)
    assert_allclose(MixedModel.from_formula(model.formula, data).exog, model.exog)


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("y ~ (x1 | g) + x1", "y ~ x1 + (1 + x1 | g)"),
        ("y~x1+(x1-1||g)", "y ~ x1 + (0 + x1 || g)"),
        ("y ~ (1 | g/f)", "y ~ 1 + (1 | g) + (1 | g:f)"),
        ("y ~ (1 | C(g)) + (0 + x1 | g)", "y ~ 1 + (1 | g) + (0 + x1 | g)"),
        (
            "y ~ I((x1 > 0) | (f == '|')) + (1 | `g|(`)",
            "y ~ I((x1 > 0) | (f == '|')) + (1 | `g|(`)",
        ),
        ("scale(y) ~ . - `g|(` - h + (1 | g)", "scale(y) ~ x1 + x2 + x3 + x4 + f + (1 | g)"),
    ],
)
def test_bars_and_the_dot(data, written, read):
    assert (
        MixedModel.from_formula(written, data.assign(**{"g|(": data.g}), obs_var="v").formula
        == read
    )


def test_the_callers_functions_constants_and_vectors(data):
    power, extra = 2, data.x2.to_numpy()  # noqa: F841

    def bend(x):
        return np.tanh(x)

    expected = params(data.assign(a=bend(data.x1), b=data.x3**2), "y ~ a + b + x2 + (1 | g)")
    results = MixedModel.from_formula("y ~ bend(x1) + I(x3**power) + extra + (1 | g)", data).fit()
    assert_allclose(results.params, expected)


def test_a_column_may_share_a_transforms_name(data):
    assert_allclose(
        params(data.rename(columns={"x1": "scale", "f": "C"}), "y ~ scale(scale) + C(C) + (1 | g)"),
        params(data, "y ~ scale(x1) + f + (1 | g)"),
    )


@pytest.mark.parametrize("column", ["y", "x1", "x2", "f", "g", "v", "x4"])
@pytest.mark.parametrize("index", ["shuffled", "repeated"])
def test_one_mask_of_missing_rows(data, column, index):
    data.index = np.random.default_rng(0).permutation(len(data)) // (
        1 if index == "shuffled" else 3
    )
    gaps = np.isin(np.arange(len(data)), [3, 40])
    holed = data.assign(**{column: data[column].where(~gaps)})
    before, formula = holed.copy(), "y ~ scale(x1) + f + (x2 | g)"
    results = MixedModel.from_formula(formula, holed, weights="v").fit()
    kept = data if column == "x4" else data[~gaps]
    assert_allclose(results.params, params(kept, formula, weights="v"))
    assert results.resid.index.equals(kept.index)
    assert re.search(rf"Rows dropped \(missing\) +{len(data) - len(kept)} ", str(results.summary()))
    pd.testing.assert_frame_equal(holed, before)


def test_later_changes_to_the_table_do_not_reach_the_model(data):
    model, expected = MixedModel.from_formula(FORMULA, data), params(data)
    data.loc[:, ["y", "x1"]] = 0.0
    assert_allclose(model.fit().params, expected)


def test_groups_as_a_series_match_by_index_and_as_an_array_by_position(data):
    data = data.sample(frac=1, random_state=0)
    expected = params(data)
    for groups in (
        data.g.sort_index(),
        data.g.to_numpy(),
        list(data.g * 2),
        data.g.sort_index().rename(None),
    ):
        assert_allclose(params(data, "y ~ x1 + f", re_formula="~x1", groups=groups), expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d.assign(f=d.f.astype("string"), g=d.g.astype(str)),
        lambda d: d.assign(f=d.f.astype(object), x1=d.x1.astype(object)),
        lambda d: d.assign(
            f=pd.Categorical(d.f, ["never", "a", "b", "c"]), g=pd.Categorical(d.g, range(20))
        ),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.assign(g=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.g, "D")),
        lambda d: d.assign(x1=pd.Timestamp(0) + pd.to_timedelta(d.x1, "D")),
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy().with_columns(pl.col("f").cast(pl.Categorical)),
    ],
)
def test_column_and_table_types(data, change):
    results = MixedModel.from_formula(FORMULA, change(data)).fit()
    pd.testing.assert_series_equal(results.params, params(data), rtol=1e-6)
    assert_allclose(results.predict(change(data)), results.fittedvalues)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_booleans_are_numbers(data, dtype):
    flag = data.x3 > 0
    assert_allclose(params(data.assign(x1=flag.astype(dtype))), params(data.assign(x1=flag * 1.0)))


def test_nullable_columns_with_gaps(data):
    data["k"] = pd.array(np.arange(len(data)) % 5, dtype="Int64")
    holed = data.convert_dtypes()
    holed.loc[0, "k"] = holed.loc[1, "f"] = pd.NA
    formula = "y ~ I(k**2) + f + (1 | g)"
    assert_allclose(params(holed, formula), params(data[2:], formula))
    assert_allclose(params(pl.from_pandas(holed), formula), params(data[2:], formula))
