"""What a release promised: its names and arguments work, and what it stored opens whole."""

import inspect
import json
import pickle
from functools import reduce
from pathlib import Path

import pytest
from fixtures import write
from numpy.testing import assert_allclose

import mixedsel
from mixedsel.cli import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
INTERFACES = [json.loads(path.read_text()) for path in sorted(FIXTURES.glob("*/interface.json"))]
NAMES, FLAGS = (
    [item for interface in INTERFACES for item in interface[part].items()]
    for part in ("names", "flags")
)
STORED = sorted(path for path in FIXTURES.glob("version*/*") if path.suffix != ".json")

# Version 1 did not store what these predictions need, so they are refused with the reason.
UNPREDICTABLE = {"dates": "unit of its dates", "mean": "their mean", "unsigned": "wrapped round"}

NEW_DEFAULTS = {("criterion", "'adaptive_bic'"): "'bayes'"}


def opened(path):
    return pickle.loads(path.read_bytes()) if path.suffix == ".pickle" else mixedsel.load(path)


@pytest.mark.parametrize(("name", "released"), NAMES, ids=[name for name, _ in NAMES])
def test_names_and_signatures(name, released):
    found = reduce(getattr, name.split("."), mixedsel)
    if released is None:
        return
    now = inspect.signature(found).parameters
    for position, (argument, kind, default) in enumerate(released):
        own = now[argument]
        assert own.kind.name == kind
        default = NEW_DEFAULTS.get((argument, default), default)
        assert (None if own.default is own.empty else repr(own.default)) == default
        if kind == "POSITIONAL_OR_KEYWORD":
            assert list(now).index(argument) == position
    added = set(now) - {argument for argument, _, _ in released}
    assert not [a for a in added if now[a].default is now[a].empty and a != "unknown"]


@pytest.mark.parametrize(("command", "flags"), FLAGS)
def test_flags(command, flags, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    words = capsys.readouterr().out.replace("[", " ").replace("]", " ").split()
    assert set(flags) <= set(words)


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_stored_objects_show_what_they_showed(path):
    expected = json.loads((path.parent / "expected.json").read_text())
    stored, name, data = opened(path), path.stem.removesuffix("_rows"), write.table()
    if path.parent.name == "version1" and name in UNPREDICTABLE:
        with pytest.raises(mixedsel.FileError, match=UNPREDICTABLE[name]):
            stored.predict(data)
        stored.predict = lambda _: []
        del expected[name]["predict"]
    found = write.shown(stored, data)
    for key, value in expected[name].items():
        if key == "formula":
            assert found[key] == value
        elif key == "ic":
            if isinstance(stored, mixedsel.MixedModel):  # It is fitted anew, under today's priors.
                value.pop("bayes", None)
            assert_allclose([found[key][name] for name in value], list(value.values()), rtol=1e-9)
        else:
            assert_allclose(found[key], value, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["repeated", "splines", "fit"])
def test_an_old_file_predicts_single_rows_also_when_saved_again(name, tmp_path):
    data, stored = write.table(), mixedsel.load(FIXTURES / "version1" / f"{name}_rows.mixedsel")
    stored.save(tmp_path / "again")
    for results in (stored, mixedsel.load(tmp_path / "again"), pickle.loads(pickle.dumps(stored))):
        assert_allclose(results.predict(data[1:2]), stored.fittedvalues[1])


def test_a_released_estimator_can_be_cloned():
    from sklearn.base import clone

    parameters = clone(opened(FIXTURES / "version1" / "selector.pickle")).get_params()
    assert (parameters["criterion"], parameters["family"]) == ("adaptive_bic", "gaussian")


def test_what_version_2_meant_differently():
    """The files are of y ~ a + s + (1 | g), with AR(1) on even times and an indicator s."""
    folder = FIXTURES / "migrated"
    expected = json.loads((folder / "expected.json").read_text())
    pickled, penalised = opened(folder / "even.pickle")
    for results in (pickled, opened(folder / "even_rows.mixedsel")):
        assert_allclose(results.whitened_resid[:10], expected["whitened"], 1e-8)
    assert_allclose(penalised.fittedvalues[:10], expected["penalised"], 1e-8)
    bare = opened(folder / "even.mixedsel")
    first = bare.marginal_means("a").estimate[0]
    assert first == pytest.approx(bare.params["Intercept"] + bare.params["s"] / 2)
    with pytest.raises(mixedsel.ModelError, match="saved without the counts"):
        bare.marginal_means("a", weights="proportional")
    assert len(pickled.marginal_means("a", weights="proportional")) == 3
