"""The same values give the same fit in any type, and a row's prediction needs no other rows."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mixedsel
from mixedsel import MixedModel

RNG, N = np.random.default_rng(0), 120
TABLE = pd.DataFrame(
    {
        "x": RNG.integers(8, 800, N) / 8,
        "i": RNG.integers(1, 120, N),
        "j": RNG.integers(1, 120, N),
        "p": RNG.random(N) < 0.5,
        "q": RNG.random(N) < 0.5,
        "f": RNG.choice(list("abc"), N),
        "day": pd.Timestamp("2021-03-01") + pd.to_timedelta(RNG.integers(0, 400, N), "D"),
        "gap": pd.to_timedelta(RNG.integers(1, 900, N), "h"),
        "g": np.arange(N) % 10,
        "y": RNG.standard_normal(N) + np.sin(np.arange(N) % 10),
    }
)
WHOLE = ["int8", "uint8", "int16", "uint32", "uint64", "UInt8", "uint16[pyarrow]", float, object]
TRUTH = [bool, "boolean", "bool[pyarrow]", object, "uint8", float]
DTYPES = {
    "x": [float, "float32", "Float32", "double[pyarrow]", object],
    **{"i": WHOLE, "j": WHOLE, "p": TRUTH, "q": TRUTH, "g": [*WHOLE, "category", str]},
    "f": [object, "string", "category", "large_string[pyarrow]"],
    "day": ["M8[s]", "M8[ms]", "M8[ns]", object, "date32[pyarrow]", "timestamp[s][pyarrow]"],
    "gap": ["m8[s]", "m8[ms]", "m8[ns]", object, "duration[ms][pyarrow]"],
}
LIBRARIES = [lambda t: t, pa.Table.from_pandas, pl.from_pandas, lambda t: t.to_dict("list")]
TABLES = st.builds(
    lambda dtypes, library: lambda rows: library(TABLE.iloc[rows].astype(dtypes)),
    st.fixed_dictionaries({name: st.sampled_from(own) for name, own in DTYPES.items()}),
    st.sampled_from(LIBRARIES),
)
NUMBERS = st.recursive(
    st.sampled_from(["x", "i", "j", "gap", "(day - START)", "(i - j)", "(p + q + x)", "(i * j)"]),
    lambda inner: st.one_of(
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner),
        st.builds(
            str.format,
            st.sampled_from(
                [
                    *("center({})", "scale({})", "sqrt(abs({}))", "np.square({})", "(-{} * ~p)"),
                    *("({0} - np.mean({0}))", "np.where(center({0}) > 0, center({0}), 0)"),
                ]
            ),
            inner,
        ),
    ),
    max_leaves=3,
)
TERMS = st.one_of(
    st.builds(
        str.format,
        st.sampled_from(["I({})", "poly({}, 2)", "ns({}, df=2)", "f:scale({})", "offset(sin({}))"]),
        NUMBERS,
    ),
    st.sampled_from(
        [
            *("day", "scale(day)", "bs(day, df=4)", "poly(day, 2)", "I(day > '2021-09-01')"),
            *("p * q", "I(p - q)", "I(p | q)", "C(i % 3)", "C(p)", "I(gap > 20)", "log1p(p)"),
        ]
    ),
)
FORMULAS = st.builds(
    "y ~ {} + ({} | g)".format,
    st.lists(TERMS, min_size=1, max_size=3, unique=True).map(" + ".join),
    st.sampled_from(["1", "center(x)", "scale(gap)"]),
)
EVERY = np.arange(N)


def fit(formula, data, **options):
    context = {"START": datetime.date(2021, 1, 1)}
    return MixedModel.from_formula(formula, data, context=context, **options).fit()


@pytest.mark.filterwarnings("ignore::mixedsel.MixedSelWarning")
@given(FORMULAS, TABLES, TABLES, st.lists(st.integers(0, N - 1), min_size=1, max_size=5))
def test_any_rows_in_any_type_predict_their_fitted_values(
    tmp_path_factory, formula, training, new, rows
):
    plain = fit(formula, TABLE.astype(dict.fromkeys("ijpq", float)))
    results, path = fit(formula, training(EVERY)), tmp_path_factory.getbasetemp() / "model"
    assert_allclose(results.model.exog, plain.model.exog, rtol=1e-9, atol=1e-9)
    assert_allclose(results.llf, plain.llf, rtol=1e-9)
    results.save(path)
    for own in (results, mixedsel.load(path), pickle.loads(pickle.dumps(results))):
        assert_allclose(own.predict(new(rows)), plain.fittedvalues[rows], atol=1e-6)


@pytest.mark.parametrize(
    ("terms", "llf"),
    [("scale(date)", -892.175), ("bs(date, df=4)", -879.414), ("gap + I(gap**2)", -892.898)],
)
def test_transforms_of_dates_agree_with_lme4(terms, llf, sleep):
    sleep["gap"] = pd.to_timedelta(sleep.Days, "D")
    sleep["date"] = pd.Timestamp("2021-03-01") + sleep.gap
    assert_allclose(fit(f"Reaction ~ {terms} + (1 | Subject)", sleep).llf, llf, atol=1e-3)


def test_a_date_in_any_form_predicts_alike(sleep):
    sleep["date"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(sleep.Days, "D")
    results = fit("Reaction ~ poly(date, 2) + (1 | Subject)", sleep)
    for date in (datetime.date(2021, 3, 4), np.datetime64("2021-03-04", "ns"), "2021-03-04", 18690):
        assert_allclose(results.predict({"date": date, "Subject": 308}), 321.571, atol=1e-3)
    for wrong in (1.6e18, "04/03/2021", pd.Timedelta(days=3)):
        with pytest.raises(mixedsel.DataError, match="held dates"):
            results.predict({"date": wrong, "Subject": 308})


def test_time_zones(tmp_path):
    zoned = TABLE.assign(day=(TABLE.day + TABLE.gap).dt.tz_localize("UTC"))
    tokyo = zoned.assign(day=zoned.day.dt.tz_convert("Asia/Tokyo"))
    results = fit("y ~ I(day.dt.hour) + scale(day) + (1 | g)", tokyo)
    for own in (results, pickle.loads(pickle.dumps(results))):
        for new in (zoned[:3], pl.from_pandas(zoned[:3]), pa.Table.from_pandas(tokyo[:3])):
            assert_allclose(own.predict(new), results.fittedvalues[:3])
    berlin = TABLE.assign(g=TABLE.day[TABLE.g].dt.tz_localize("Europe/Berlin").array)
    (results := fit("y ~ x + (1 | g)", berlin)).save(tmp_path / "model")
    assert mixedsel.load(tmp_path / "model").ranef["g"].index.equals(results.ranef["g"].index)


def test_each_call_of_a_transform_remembers(sleep):
    results = fit("Reaction ~ np.where(center(Days) > 0, center(Days), 0) + (1 | Subject)", sleep)
    assert_allclose(results.predict(sleep[9:10]), 395.31, atol=1e-2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "term",
    [
        "I((x - x.mean()) / x.std())",
        "I(x / max(x) - x.iloc[0] + len(x))",
        "np.digitize(x, np.quantile(x, [0.3, 0.6]))",
        "I((day - day.min()).dt.days)",
        "I(x.apply(lambda x: x**2))",
        "I(order > 'c')",
        "I(code == '1')",
    ],
)
def test_summaries_and_categories_of_the_training_rows_are_kept(term):
    data = TABLE.assign(order=pd.Categorical(TABLE.f, list("bca"), True), code=TABLE.g.astype(str))
    results = fit(f"y ~ {term} + (1 | g)", data)
    new = data[1:4].astype({"order": str, "code": int})
    assert_allclose(results.predict(new), results.fittedvalues[1:4])


@pytest.mark.parametrize(
    "term", ["x.rank()", "np.cumsum(x)", "own(x)", "x.groupby(g).transform('mean')"]
)
def test_a_term_that_looks_across_rows_says_so(term, tmp_path):
    context = {"own": lambda x: x - x.mean()}
    results = MixedModel.from_formula(f"y ~ I({term}) + (1 | g)", TABLE, context=context).fit()
    with pytest.warns(mixedsel.MixedSelWarning, match="depends on the other rows"):
        assert_allclose(results.predict(TABLE), results.fittedvalues)


LONG = [None] + [10**18 + j % 20 for j in range(1, N)]


@pytest.mark.parametrize(
    "make",
    [
        lambda t: pl.DataFrame(t),
        lambda t: pl.DataFrame(t).cast({"g": pl.UInt64}).lazy(),
        lambda t: pa.table(t),
        lambda t: pa.table(t).to_pandas(types_mapper=pd.ArrowDtype),
        lambda t: t,
    ],
)
def test_long_identifiers_with_a_gap(make):
    table = make({"y": TABLE.y.to_numpy(), "g": LONG})
    results = fit("y ~ 1 + (1 | g)", table)
    assert list(results.ranef["g"].index) == sorted(set(LONG[1:]))
    assert_allclose(results.predict(table)[1:], results.fittedvalues)


def test_long_identifiers_by_other_routes(tmp_path):
    pl.DataFrame({"y": TABLE.y.to_numpy(), "g": LONG}).write_parquet(tmp_path / "table")
    assert len(fit("y ~ 1 + (1 | g)", mixedsel.read_table(tmp_path / "table")).ranef["g"]) == 20
    for groups in (LONG, pl.Series(LONG), pa.array(LONG)):
        assert len(fit("y ~ 1", TABLE, groups=groups).random_effects) == 20
    with pytest.warns(mixedsel.MixedSelWarning, match="rounded to one"):
        fit("y ~ 1 + (1 | g)", TABLE.assign(g=1e18 + 100 * TABLE.g))


def test_columns_that_the_model_does_not_use_are_not_converted():
    table = pl.from_pandas(TABLE).with_columns(
        s=pl.struct("x", "f"), several=pl.concat_list("i", "j")
    )
    for own in (table, table.to_arrow()):
        assert fit("y ~ x + (1 | g)", own).llf == fit("y ~ x + (1 | g)", TABLE).llf
        with pytest.raises(mixedsel.DataError, match="'s' holds lists or records"):
            fit("y ~ s + (1 | g)", own)


def test_narrow_floats_keep_their_labels_and_comparisons():
    doses = TABLE.assign(dose=((TABLE.i % 3 + 1) / 10).astype("float32"))
    with warnings.catch_warnings(action="error"):
        results = fit("y ~ C(dose) + I((dose == 0.1) * x) + (1 | g)", doses)
    assert_allclose(
        results.predict(doses.assign(dose=(TABLE.i % 3 + 1) / 10)), results.fittedvalues
    )


@pytest.mark.parametrize(
    "term",
    [
        "nanoseconds.astype('int64') / 1e18",
        "np.abs(day - day.max() + gap).dt.days",
        "(day + gap / 2).dt.month",
        "(i * gap).dt.days",
        "np.maximum(day, day.median() + gap) > '2021-10-01'",
        "day + i * pd.Timedelta('7D') > '2022-08-01'",
        "(day + pd.DateOffset(months=1)).dt.month",
        "dose * 10 > 2",
        "dose.le(0.2)",
        "abs(dose) == 0.1",
        "x[np.maximum(p, q)].mean() * x",
        "np.array([3.0, 5.0])[p * 1]",
    ],
)
def test_what_pandas_computes_without_loss_is_kept(term):
    dose = ((TABLE.i % 3 + 1) / 10).astype("float32")
    data = TABLE.assign(dose=dose, nanoseconds=TABLE.day.astype("M8[ns]"))
    model = MixedModel.from_formula(f"y ~ I({term}) + (1 | g)", data)
    assert_allclose(model.exog[:, 1], eval(term, {"np": np, "pd": pd}, dict(data)))
    new = data[:3].astype({"nanoseconds": "M8[s]"})
    assert_allclose(model.fit().predict(new), model.fit().fittedvalues[:3])


def test_a_number_and_the_text_that_spells_it_are_one_level(sleep):
    plain = sleep.astype({"Subject": int})
    joined = pd.concat([plain[::2], plain[1::2].astype({"Subject": str})])
    ours, theirs = (
        mixedsel.MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", own).fit()
        for own in (joined, plain)
    )
    assert len(ours.ranef["Subject"]) == 18
    assert ours.llf == pytest.approx(theirs.llf)
    assert ours.predict(joined).to_numpy() == pytest.approx(theirs.predict(joined).to_numpy())


def test_an_arrow_dictionary_with_a_null_entry(d):
    import pyarrow as pa

    codes = d.a.map({"p": 3, "q": 2, "r": 0}).where(d.index != 5, 1).to_numpy()
    column = pa.DictionaryArray.from_arrays(codes, ["r", None, "q", "p"])
    table = pa.table({"y": d.y, "g": d.g, "a": column})
    same = d.assign(a=pd.Categorical(d.a, list("rqp"))).drop(5)
    ours, theirs = (MixedModel.from_formula("y ~ a + (1 | g)", own).fit() for own in (table, same))
    pd.testing.assert_series_equal(ours.params, theirs.params)
