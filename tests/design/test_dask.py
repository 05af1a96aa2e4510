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


@pytest.mark.parametrize(
    ("right", "options", "words"),
    [
        ("bs(x, df=5) + (1 | g)", {}, r"bs\(x, df=5\)"),
        ("I(x - np.mean(x)) + (1 | g)", {}, "all the rows at once"),
        ("I(x.rank()) + (1 | g)", {}, "looks across rows"),
        ("x + (1 | g) + (1 | f)", {}, "several grouping factors"),
        ("x + (1 | g)", {"family": "poisson"}, "a family"),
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
