"""A Dask DataFrame gives the numbers of the same rows in memory."""

import json
import pickle
from itertools import pairwise

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedsel
from mixedsel import MixedModel
from mixedsel.cli import main


def parts():
    """Shuffled groups, gaps, an empty partition, an incomplete one, and a level in only one."""
    rng = np.random.default_rng(0)
    g, (x, z, u) = rng.integers(40, size=900), rng.standard_normal((3, 900))
    y = (
        x
        + rng.standard_normal(40)[g]
        + 0.6 * rng.standard_normal(40)[g] * z
        + rng.standard_normal(900)
    )
    data = pd.DataFrame({"y": y, "x": x, "z": z + 5, "u": u, "g": [f"g{j}" for j in g]})
    data = data.assign(f=rng.choice(["b", "c"], 900), w=rng.choice([0, 0.5, 1, 2], 900), flag=u > 1)
    data.loc[700:720, "f"], data.loc[::50, "x"], data.loc[300:309, "y"] = "a", np.nan, np.nan
    cuts = [0, 300, 300, 310, 311, 312, 650, 900]
    return [data[a:b] for a, b in pairwise(cuts)]


DATA, FRAME = pd.concat(parts()), dd.from_map(lambda part: part, parts(), meta=parts()[1])
FORMULA = "y ~ x * f + scale(u) + flag + log(z) + offset(u) + (z + x | g)"


def same(ours, theirs, frame=FRAME, data=DATA):
    assert (ours.formula, ours.nobs, ours.converged) == (theirs.formula, theirs.nobs, True)
    for name in ("params", "bse", "llf", "cov_re", "df", "rsquared"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-8, atol=1e-8)
    assert_allclose(ours.ic.drop("jones_bic"), theirs.ic.drop("jones_bic"), rtol=1e-8)
    for name, effects in theirs.ranef.items():
        pd.testing.assert_frame_equal(ours.ranef[name], effects, atol=1e-8, check_index_type=False)
    assert_allclose(ours.predict(frame).compute(), theirs.predict(data), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"obs_var": 0.8}])
def test_fits_and_selections(options):
    ours, theirs = (MixedModel.from_formula(FORMULA, own, **options) for own in (FRAME, DATA))
    same(ours.fit(), theirs.fit())
    chosen, expected = ours.select(), theirs.select()
    same(chosen, expected)
    assert "centred(z" in chosen.formula
    assert_allclose(chosen.inclusion.probability, expected.inclusion.probability, atol=1e-6)
    assert chosen.summary().facts == expected.summary().facts
    penalised, expected = (own.fit_regularized("l1", 1.0) for own in (ours, theirs))
    assert_allclose(penalised.predict(DATA), expected.predict(DATA), atol=1e-8)
    same(penalised.refit(), expected.refit())


@pytest.mark.parametrize("slopes", ["k", "k + C(m) + z"])
def test_a_factor_s_independent_slopes_are_a_second_grouping_factor(slopes):
    rng, size = np.random.default_rng(1), len(DATA)
    g, k, m = pd.factorize(DATA.g)[0], rng.integers(5, size=size), rng.integers(3, size=size)
    y = DATA.y + rng.standard_normal((40, 5))[g, k] + rng.standard_normal((40, 3))[g, m]
    data = DATA.assign(y=y, k=np.array(list("vwxyz"))[k], m=m)
    frame, formula = dd.from_pandas(data, npartitions=5), f"y ~ x + k + ({slopes} | g)"
    ours, theirs = (mixedsel.from_formula(formula, own) for own in (frame, data))
    assert "g:k" in ours.formula
    same(ours, theirs, frame, data)
    assert_allclose(ours.ranova().llf, theirs.ranova().llf, atol=1e-6)


def test_on_a_cluster_and_from_files(tmp_path, capsys):
    from dask.distributed import Client

    for number, part in enumerate(parts()):
        part.to_parquet(tmp_path / f"{number}.parquet")
    expected = mixedsel.from_formula(FORMULA, DATA)
    local = dict.fromkeys(["dashboard_address", "worker_dashboard_address"], "127.0.0.1:0")
    with Client(processes=False, n_workers=2, **local):
        results = mixedsel.from_formula(FORMULA, dd.read_parquet(tmp_path))
        same(results, expected)
    assert main(["select", str(tmp_path), FORMULA, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["llf"] == pytest.approx(expected.llf)
    results.save(tmp_path / "m")
    for loaded in (mixedsel.load(tmp_path / "m"), pickle.loads(pickle.dumps(results))):
        same(loaded, expected)


def test_partitions_with_categories_of_their_own():
    frame = dd.from_map(
        lambda part: part.astype({"f": "category", "g": "category"}),
        parts(),
        enforce_metadata=False,
    )
    formula = "y ~ f + bs(x, knots=[0], lower_bound=-5, upper_bound=5) + (1 | g)"
    ours, theirs = (MixedModel.from_formula(formula, own).fit() for own in (frame, DATA))
    assert_allclose(ours.params, theirs.params, rtol=1e-8)


SLEEP = mixedsel.datasets.load("sleepstudy").assign(
    t=np.arange(180.0), dose=np.where(np.arange(180) % 47 == 5, np.arange(180), 0)
)


@pytest.mark.parametrize("count", [18, 180])
@pytest.mark.parametrize(
    "term",
    [
        "scale(t)",
        "scale(Days)",
        "scale(dose)",
        "standardize(Days)",
        "scale(t, scale=2)",
        "I(scale(t) * center(Days))",
        "I(scale(t) > 1.5)",
        "poly(Days, 2, raw=TRUE)",
        "ns(Days, knots=[4], Boundary.knots=[0, 9])",
    ],
)
def test_transforms_that_can_be_pooled(term, count):
    rows = SLEEP[: 24 if count == 180 else None]
    frame = dd.from_pandas(rows, npartitions=min(count, len(rows)))
    formula = f"Reaction ~ {term} + (1 | Subject)"
    ours, theirs = (MixedModel.from_formula(formula, own).fit() for own in (frame, rows))
    assert_allclose(ours.params, theirs.params, rtol=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        "poly(Days, 2)",
        "I(Days / Days.sum())",
        "I(Days / len(Days))",
        "ns(Days, df=3)",
        "ns(dose, df=3)",
        "cr(Days, df=3, constraints='center')",
        "scale(scale(t) ** 2)",
        "ave(Days, Subject)",
    ],
)
def test_partitions_that_agree_do_not_speak_for_the_whole(term):
    with pytest.raises(mixedsel.FormulaError, match="all the rows at once"):
        MixedModel.from_formula(
            f"Reaction ~ {term} + (1 | Subject)", dd.from_pandas(SLEEP, npartitions=18)
        )


def in_parts(data, *rows):
    """With only the categories that each part uses."""
    parts = [data[own].assign(k=lambda d: d.k.cat.remove_unused_categories()) for own in rows]
    return dd.from_map(lambda part: part, parts, enforce_metadata=False)


def test_an_order_of_categories_is_pieced_together():
    data = SLEEP.assign(k=pd.cut(SLEEP.Days, 3, labels=["low", "mid", "high"]))
    formula = "Reaction ~ C(k, contr.poly) + (1 | Subject)"
    frame = in_parts(data, data.Days > 4, data.Days <= 4)
    ours, theirs = (MixedModel.from_formula(formula, own).fit() for own in (frame, data))
    pd.testing.assert_series_equal(ours.params, theirs.params)
    with pytest.raises(mixedsel.DataError, match="order of the categories of 'k'"):
        MixedModel.from_formula(formula, in_parts(data, data.k == "mid", data.k != "mid"))


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("bs(x, df=5) + (1 | g)", {}, r"bs\(x, df=5\)"),
        ("I(x - np.mean(x)) + (1 | g)", {}, "all the rows at once"),
        ("I(x.rank()) + (1 | g)", {}, "looks across rows"),
        ("x + (1 | g) + (1 | f)", {}, "several grouping factors"),
        ("x + (1 | g)", {"family": "poisson"}, "family=.poisson."),
        ("x + (1 | g)", {"weights": DATA.w}, "name of a column"),
        ("x + (1 | g)", {"missing": "raise"}, "is missing"),
        ("x + (1 | g)", {"inference": "split"}, "rows in one place"),
        ("x + (1 | g)", {"tests": "cr2"}, "rows in one place"),
        ("x + (1 | g)", {"criterion": "jones_bic"}, "rows in one place"),
    ],
)
def test_refusals(right, options, words):
    with pytest.raises(mixedsel.MixedSelError, match=words):
        mixedsel.from_formula(f"y ~ {right}", FRAME, **options)


def test_what_needs_the_rows_says_so(tmp_path):
    results = mixedsel.from_formula("y ~ x + f + (1 | g)", FRAME)
    for call in (
        lambda: results.resid,
        results.simulate,
        results.bootstrap,
        results.stability,
        results.influence,
        results.marginal_means,
        lambda: results.get_prediction(FRAME),
        lambda: results.save(tmp_path / "m", include_data=True),
        lambda: pickle.dumps(results.model),
        lambda: results.model.fit_many(DATA[["u"]]),
    ):
        with pytest.raises(mixedsel.MixedSelError, match="rows in one place"):
            call()
    results.report(tmp_path / "r.html")


@pytest.mark.parametrize(
    "other", [None, b"junk", DATA[["y", "x"]].to_parquet()], ids=["none", "junk", "narrow"]
)
def test_a_folder_that_is_no_table(tmp_path, capsys, other):
    if other is not None:
        DATA.to_parquet(tmp_path / "a.parquet")
        (tmp_path / "b.parquet").write_bytes(other)
    assert main(["fit", str(tmp_path), "y ~ x + (1 | g)"]) == 2
    assert ("b.parquet" if other else "no file") in capsys.readouterr().err


def fit_folder(folder, files, capsys):
    for name, part in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        part.to_parquet(folder / name)
    assert main(["fit", str(folder), "y ~ u + f + (1 | n)", "--json"]) == 0
    return json.loads(capsys.readouterr().out)["llf"]


def test_a_folder_as_people_leave_it(tmp_path, capsys):
    data = DATA.assign(n=pd.factorize(DATA.g)[0])
    data.loc[:299, "u"] = data.u.round()
    a, b, c = data[:300], data[300:600], data[600:]
    files = {
        "a.parquet": a.astype({"f": "category", "u": int}),
        "b.PARQUET": b.sample(frac=1, random_state=0),
        "later/c.pq": c.set_index("n"),
        "_temporary/a.parquet": a,
        ".ipynb_checkpoints/a.parquet": a,
    }
    expected = MixedModel.from_formula("y ~ u + f + (1 | n)", data).fit().llf
    assert fit_folder(tmp_path / "run [1]", files, capsys) == pytest.approx(expected, abs=1e-8)
    files = {"a.parquet": a, "b.parquet": b.astype({"n": str}), "c.parquet": c}
    assert fit_folder(tmp_path / "mixed", files, capsys) == pytest.approx(expected, abs=1e-8)


def same_as_one_file(folder, data, formula, capsys):
    assert main(["fit", str(folder), formula, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = MixedModel.from_formula(formula, data).fit()
    assert (found["nobs"], found["llf"]) == (expected.nobs, pytest.approx(expected.llf))
    predicted = expected.predict(mixedsel.read_folder(folder)).compute()
    assert predicted.median() == pytest.approx(expected.predict(data).median())


@pytest.mark.parametrize(
    "key",
    [
        SLEEP.Days,
        SLEEP.Days / 4,
        SLEEP.Days.astype("Int64").where(SLEEP.Days > 0),
        SLEEP.Days.astype(str),
        SLEEP.Days > 4,
        pd.Timestamp("2021-03-01") + pd.to_timedelta(SLEEP.Days, "D"),
        (SLEEP.Days % 3).map({0: "a/b", 1: "c d", 2: None}),
    ],
    ids=["integer", "float", "null", "digits", "boolean", "date", "text"],
)
def test_a_key_in_the_names_of_folders(key, tmp_path, capsys):
    data = SLEEP.assign(key=key)
    data.to_parquet(tmp_path, partition_cols=["key"])
    same_as_one_file(tmp_path, data, "Reaction ~ key + (1 | Subject)", capsys)


def test_files_that_differ_in_their_types(tmp_path, capsys):
    import pyarrow as pa
    import pyarrow.parquet as pq

    ids = (10**18 + SLEEP.Subject).astype("Int64").where(SLEEP.index != 3)
    data = SLEEP.assign(id=ids, k=np.array(list("uvw"))[SLEEP.Days % 3])
    for name, part in (("a", data[:60].astype({"k": "category"})), ("b", data[60:])):
        table = pa.Table.from_pandas(part).replace_schema_metadata()
        pq.write_table(table, tmp_path / f"{name}.parquet")
    formula = "Reaction ~ Days + k + (1 | id)"
    same_as_one_file(tmp_path, data, formula, capsys)
    with pytest.warns(mixedsel.MixedSelWarning, match="long identifiers"):
        MixedModel.from_formula(formula, dd.read_parquet(tmp_path))


def test_a_folder_as_hive_writes_it(tmp_path, capsys):
    for day, part in SLEEP.groupby("Days"):
        (folder := tmp_path / f"Days={day:02}").mkdir()
        part.drop(columns="Days").to_parquet(folder / "000000_0")
    (tmp_path / "README").write_text("Reaction times")
    same_as_one_file(tmp_path, SLEEP, "Reaction ~ Days + (1 | Subject)", capsys)
