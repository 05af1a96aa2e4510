"""Saved files and pickles."""

import io
import json
import os
import pickle
import zipfile
from functools import cache
from pathlib import Path

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from tampering import edit

import mixedsel
from mixedsel import MixedModel

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = oracles.study().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.g, "D"))
DATA["bin"] = pd.cut(DATA.x4, 3)
KNOTS = [-0.5, 0.5]
MAKERS = {
    "transforms": lambda: MixedModel.from_formula(
        "y ~ scale(x1) + bs(x2, knots=KNOTS) + poly(x3, 2) + cr(x4, df=3, constraints='center') + "
        "C(f, contr.sum) + np.log(v) + (center(x1) | g)",
        DATA,
        weights="v",
    ).fit(),
    "selected": lambda: mixedsel.from_formula(
        "y ~ x1 * f + x2 + x3 + (x1 + x3 | g)", DATA, obs_var="v"
    ),
    "labels": lambda: MixedModel.from_formula(
        "y ~ bin + (1 | day)", DATA.set_index(["h", "f"])
    ).fit(),
    "crossed": lambda: mixedsel.from_formula(
        "y ~ x1 + x3 + (x1 | g) + (1 | f:h)", DATA, criterion="cv", resample_by="g"
    ),
    "blocks": lambda: MixedModel.from_formula(
        "y ~ x1 + (1 | g)", DATA, obs_cov=oracles.noise_blocks(DATA)[0]
    ).fit(),
    "arrays": lambda: MixedModel(DATA.y, DATA[["x1", "x2"]], DATA.g).fit(),
}


@cache
def made(name):
    return MAKERS[name]()


@pytest.mark.parametrize("route", ["file", "file with rows", "pickle"])
@pytest.mark.parametrize("name", MAKERS)
def test_round_trip(name, route, tmp_path):
    results = made(name)
    if route == "pickle":
        loaded = pickle.loads(pickle.dumps(results))
    else:
        results.save(tmp_path / "model", include_data=route != "file")
        loaded = mixedsel.load(tmp_path / "model")
    assert type(loaded) is type(results)
    assert str(loaded.summary()) == str(results.summary())
    new = DATA[5:9]
    pd.testing.assert_series_equal(loaded.predict(new), results.predict(new), check_exact=True)
    pd.testing.assert_frame_equal(
        loaded.get_prediction(new, random=False), results.get_prediction(new, random=False)
    )
    for table in ("ic", "rsquared"):
        pd.testing.assert_series_equal(getattr(loaded, table), getattr(results, table))
    for group, table in results.ranef.items():
        pd.testing.assert_frame_equal(loaded.ranef[group], table, check_index_type=False)
    if isinstance(results, mixedsel.SelectionResults):
        pd.testing.assert_frame_equal(loaded.path.to_frame(), results.path.to_frame())
        pd.testing.assert_frame_equal(loaded.candidates, results.candidates)
        assert loaded.fit().llf == results.llf
    if route == "file":
        with pytest.raises(mixedsel.ModelError, match="include_data=True"):
            _ = loaded.resid
        return
    pd.testing.assert_series_equal(loaded.resid, results.resid)
    if isinstance(results, mixedsel.SelectionResults):
        assert str(loaded.fit(reml=False).summary()) == str(results.fit(reml=False).summary())
        pd.testing.assert_frame_equal(loaded.stability(2), results.stability(2))


def test_a_file_holds_no_rows_and_no_pickle(tmp_path):
    MAKERS["selected"]().save(tmp_path / "model")
    with zipfile.ZipFile(tmp_path / "model") as archive:
        assert json.loads(archive.read("model.json"))["version"] == 3
        arrays = [
            np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()[1:]
        ]
    assert all(len(DATA) not in array.shape for array in arrays)


def test_own_functions_are_passed_in_again_but_pickle(tmp_path):
    def bend(x):
        return np.tanh(x)

    model = MixedModel.from_formula("y ~ bend(x1) + (1 | g)", DATA)
    results = model.fit()
    results.save(tmp_path / "model")
    with pytest.raises(mixedsel.FormulaError, match=r"context=\{'bend'"):
        mixedsel.load(tmp_path / "model").predict(DATA)
    copies = [
        mixedsel.load(tmp_path / "model", {"bend": bend}),
        pickle.loads(pickle.dumps(results)),
    ]
    for copy in [*copies, pickle.loads(pickle.dumps(model)).fit()]:
        assert_allclose(copy.predict(DATA), results.fittedvalues)


def test_penalised_results_pickle():
    results = MixedModel.from_formula("y ~ scale(x1) + x3 + (1 | g)", DATA).fit_regularized(
        "l1", 0.1
    )
    assert_allclose(pickle.loads(pickle.dumps(results)).predict(DATA[:2]), results.predict()[:2])


@pytest.mark.parametrize(
    "code",
    [
        "open('MARK', 'w')",
        "__import__('os').mkdir('MARK')",
        "x1.to_csv('MARK')",
        "np.savetxt('MARK', x1)",
        "[x1 for _ in [0]][0]",
        "I.__globals__",
    ],
)
def test_code_in_a_file_is_not_run(code, tmp_path):
    MixedModel.from_formula("y ~ I(x1 + 1) + (1 | g)", DATA).fit().save(tmp_path / "model")
    edit(
        tmp_path / "model",
        '"text": "I(x1 + 1)"',
        '"text": ' + json.dumps(code.replace("MARK", (tmp_path / "mark").as_posix())),
    )
    loaded = mixedsel.load(tmp_path / "model")
    for results in (loaded, pickle.loads(pickle.dumps(loaded))):
        with pytest.raises(mixedsel.FileError, match="never run"):
            results.predict(DATA)
    assert not (tmp_path / "mark").exists()


def test_bad_files(tmp_path):
    path = tmp_path / "model"
    MAKERS["blocks"]().save(path)
    whole = path.read_bytes()
    for content in (b"", whole[:100], whole[:-5], b"a,b\n1,2\n", pickle.dumps({})):
        path.write_bytes(content)
        with pytest.raises(mixedsel.FileError, match="truncated or damaged"):
            mixedsel.load(path)
    for old, new, message in [
        ('"version": 3', '"version": 4', "newer"),
        ('"fixed": [[], [0]]', '"fixed": [[0]]', "damaged"),
    ]:
        path.write_bytes(whole)
        edit(path, old, new)
        with pytest.raises(mixedsel.FileError, match=message):
            mixedsel.load(path)
    with pytest.raises(mixedsel.FileError, match="No such file"):
        mixedsel.load(tmp_path / "absent")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(mixedsel.FileError, match="No space"):
        MAKERS["blocks"]().save(tmp_path / "model")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("model", "old")]


@pytest.mark.parametrize("name", ["version1.mixedsel", "version1_rows.mixedsel", "version1.pickle"])
def test_version_1_still_opens(name, sleep):
    """Each holds a selection on the sleep study; the expected values are lme4's."""
    path = FIXTURES / name
    results = pickle.loads(path.read_bytes()) if name.endswith("pickle") else mixedsel.load(path)
    assert results.formula == "Reaction ~ scale(Days) + (1 + Days || Subject)"
    assert_allclose(results.llf, -871.8346 + np.log(sleep.Days.std()), atol=1e-3)
    assert_allclose(results.predict(sleep[9:10], random=False), 251.405 + 9 * 10.4673, atol=1e-2)
    assert "Dropped fixed effects: I(Days ** 2)." in str(results.summary())
    assert list(results.path.to_frame().n_fixed.agg(["max", "min"])) == [3, 1]
    if name != "version1.mixedsel":
        assert_allclose(results.fit(reml=False).llf, -876.0016, atol=1e-3)
        assert len(results.stability(2)) == 5


@pytest.mark.parametrize("verb", ["select", "fit", "fit_regularized", None])
def test_a_pickle_holds_only_plain_data_and_public_classes(verb, sleep):
    sleep["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(sleep.Days, "D")
    context = {"start": pd.Timestamp("2021-01-01")}
    formula = "Reaction ~ I(day - start) + (1 | Subject)"
    stored = MixedModel.from_formula(formula, sleep, context=context)
    if verb:
        stored = getattr(stored, verb)(*["l1", 0.1] * (verb == "fit_regularized"))

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert module.startswith("numpy") or name in mixedsel.__all__
            return super().find_class(module, name)

    copy = Strict(io.BytesIO(pickle.dumps(stored))).load()
    copy, stored = (copy, stored) if verb else (copy.fit(), stored.fit())
    assert copy.predict(sleep).equals(stored.predict(sleep))
