"""A saved file runs no code and takes no more than its share."""

import io
import json
import subprocess
import sys
import tracemalloc
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tampering import alter, edit, rewrite

import mixedsel
from mixedsel import MixedModel

BACKTICKS = r"""I(Days + 0 * (['\\', '`', "'`', open('marker', 'w').close()] == 0)) #"] == 0))"""


@pytest.fixture
def path(sleep, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    MixedModel.from_formula("Reaction ~ scale(Days) + (1 | Subject)", sleep).fit().save("model")
    return tmp_path / "model"


def refused(path, sleep, message):
    tracemalloc.start()
    try:
        with pytest.raises(mixedsel.FileError, match=message):
            mixedsel.load(path).predict(sleep)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert [own.name for own in path.parent.iterdir()] == ["model"]


@pytest.mark.parametrize(
    "text",
    [
        BACKTICKS,
        "I(Days + 9**9**9)",
        "I(Days + np.max([0]*10**9))",
        "I(Days + (1 << 10**10))",
        "I(Days + np.power(9, 9**9, dtype='O'))",
        "I(np.where(Days > 0, 'a', 'b') * 10**9)",
        "I('%999999999d' % 1)",
        "np.multiply('a', 10**9)",
        "bs(Days, df=10**9)",
        "bs(Days, degree=900)",
        "poly(Days, 10**8, raw=True)",
        "cr(Days, df=10**5)",
        "np.round(Days, 10**9)",
        "scale(Days, _state={})",
        "np.matmul([[1]], [[1]])",
        "I(" + "[" * 40 + "Days" + "]" * 40 + " * 99999999)",
        "I(" + "-" * 5000 + "Days)",
        "I(" + "Days + " * 5000 + "1)",
    ],
    ids=lambda text: text[:40],
)
def test_expressions(text, path, sleep):
    def change(model):
        states = {str(step): {} for step in range(3)}
        model["spec"]["variables"][0] |= {
            "text": text,
            "columns": ["Days"],
            "state": states,
        }

    alter(path, change)
    refused(path, sleep, "never run")


def tagged(kind, value):
    return {"$": kind, "value": value}


LONG = tagged("range", [0, 10**8, 1, None])


@pytest.mark.parametrize(
    "constant",
    [
        tagged("tuple", LONG),
        tagged("objects", [LONG]),
        tagged("table", [LONG, tagged("index", [["a"], [None]]), [1]]),
        tagged("index", [LONG, [None, None]]),
        tagged("tuple", tagged("range", [0, 10**6, 1, None])),
        [tagged("array", "arrays/0.npy")] * 2,
    ],
)
def test_constants(constant, path, sleep):
    alter(path, lambda model: model["constants"].update(c=constant))
    refused(path, sleep, "far more|damaged")


def test_constants_cannot_broadcast_to_a_huge_array(path, sleep):
    def change(model):
        model["constants"]["c"] = [[1.0]] * 5000
        model["spec"]["variables"][0] |= {"text": "I(np.add(c, Days))", "borrowed": ["c"]}

    alter(path, change)
    refused(path, sleep, "more than 1,000 columns")


@pytest.mark.parametrize("member", ["model.json", "arrays/0.npy"])
def test_padding(member, path, sleep):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            with archive.open(name, "w") as file:
                file.write(content)
                file.writelines([b" " * 10**6] * 400 * (name == member))
    refused(path, sleep, "far more")


def test_depth(path, sleep):
    for depth in (50, 100_000):
        rewrite(path, lambda members, depth=depth: members.update({"model.json": nest(depth)}))
        refused(path, sleep, "nests more than 40")


def nest(depth):
    return '{"format": "mixedsel", "version": 2, "model": ' + "[" * depth + "]" * depth + "}"


@pytest.mark.parametrize(
    ("shape", "dtype"), [((10**9,), "f8"), ((10**9, 0), "f8"), ((10**9,), "V0")]
)
def test_arrays_that_claim_to_be_huge(shape, dtype, path, sleep):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": dtype, "fortran_order": False, "shape": shape}
    )
    rewrite(path, lambda members: members.update({"arrays/0.npy": file.getvalue()}))
    refused(path, sleep, "far more|damaged")


def test_a_term_with_more_columns_than_the_file_has_numbers(path, sleep):
    def change(model):
        spec = model["spec"]
        wide = spec["variables"][0] | {"names": list("ab")}
        spec["variables"] = [wide | {"text": f"I(Days + {j})"} for j in range(24)]
        spec["fixed"] = [list(range(24))]

    alter(path, change)
    refused(path, sleep, "far more")


def test_a_model_that_compresses_very_well_is_still_read(tmp_path):
    table = pd.DataFrame({"y": np.arange(20_000) % 7, "g": np.arange(20_000) // 10_000})
    results = MixedModel.from_formula("y ~ 1 + (1 | g)", table.set_axis(["a" * 600] * 20_000)).fit()
    results.save(tmp_path / "model", include_data=True)
    assert mixedsel.load(tmp_path / "model").resid.equals(results.resid)


def test_a_mean_that_is_missing_and_a_label_that_is_a_dict(path, sleep):
    formula = "Reaction ~ Days + half + (1 | Subject)"
    data = sleep.assign(half=np.where(sleep.Days % 2, "odd", "even"))
    mixedsel.MixedModel.from_formula(formula, data).fit().save(path)
    stored = io.BytesIO()
    np.save(stored, np.full(5, np.nan))

    def blank(members):
        (name,) = (n for n, own in members.items() if len(own) == stored.tell() and ".npy" in n)
        members[name] = stored.getvalue()

    rewrite(path, blank)
    with pytest.raises(mixedsel.ModelError, match="has no mean"):
        mixedsel.load(path).marginal_means("half")
    edit(path, '"odd"', "{}")
    with pytest.raises(mixedsel.FileError):
        mixedsel.load(path)


def test_a_short_run_of_the_fuzzer(tmp_path):
    command = [sys.executable, str(Path(__file__).parents[1] / "fuzz.py"), "--cases", "30"]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.count("30 cases") == 4


LONG_RANGE = {"$": "range", "value": [0, 15_000_000, 1, None]}
COLLIDING = [j * (2**61 - 1) for j in range(20_000)]


@pytest.mark.parametrize(
    "constant",
    [
        {"$": "objects", "value": [LONG_RANGE]},
        {"$": "objects", "value": [[LONG_RANGE]]},
        {"$": "mapping", "value": [LONG_RANGE]},
        {"$": "column", "value": [LONG_RANGE]},
        [LONG_RANGE],
        {"$": "mapping", "value": [[key, 0] for key in COLLIDING]},
        {"$": "mapping", "value": [[{"$": "tuple", "value": [key]}, 0] for key in COLLIDING]},
        {"$": "index", "value": [COLLIDING, [None]]},
    ],
    ids=lambda constant: str(constant)[:50],
)
def test_constants_that_cost_far_more_than_their_text(constant, path, sleep):
    alter(path, lambda model: model.update(constants={"K": constant}))
    refused(path, sleep, "damaged|unpack")


def test_every_estimate_must_be_a_number(path, sleep):
    whole = path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        model = json.loads(archive.read("model.json"))["model"]
    arrays = [model["estimates"]["beta"], model["sensitivity"], *model["effects"][0].values()]

    def spoil(members, name):
        np.save(file := io.BytesIO(), np.nan * np.load(io.BytesIO(members[name])))
        members[name] = file.getvalue()

    for array in arrays:
        rewrite(path, partial(spoil, name=array["value"]))
        refused(path, sleep, "damaged")
        path.write_bytes(whole)
    alter(path, lambda model: model["estimates"].update(llf={"$": "float", "value": "nan"}))
    refused(path, sleep, "damaged")
