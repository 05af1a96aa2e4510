"""The shipped data sets, their documentation, and how they are found."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from mixedsel import datasets
from mixedsel.errors import FileError, OptionError

FOLDER = Path(__file__).parents[1] / "datasets"
SHAPES = {
    "arabidopsis": (625, 8),
    "bcg": (13, 11),
    "offspring": (170, 6),
    "offspring_tree": (120, 121),
    "wheat2": (224, 5),
    "epilepsy": (236, 6),
    "naming": (2957, 6),
    "wine": (72, 6),
    "cake": (270, 5),
    "cbpp": (56, 4),
    "contraception": (1934, 6),
    "grouseticks": (403, 7),
    "milk": (1337, 4),
    "orthodont": (108, 4),
    "exam": (4059, 10),
    "konstantopoulos": (56, 6),
    "pastes": (60, 4),
    "penicillin": (144, 3),
    "sleepstudy": (180, 3),
    "writing": (48, 16),
}


def test_names_are_the_files():
    assert datasets.names() == sorted(path.stem for path in FOLDER.glob("*.csv"))


@pytest.mark.parametrize("name", datasets.names())
def test_shape_and_completeness(name):
    table = datasets.load(name)
    assert table.shape == SHAPES[name]
    assert table.isna().sum().sum() == (35 if name == "writing" else 0)


@pytest.mark.parametrize("name", datasets.names())
def test_every_column_is_documented(name):
    readme = (FOLDER / "README.md").read_text(encoding="utf-8")
    section = readme.split(f"\n## {name}\n")[1].split("\n## ")[0]
    table = datasets.load(name)
    columns = table.columns.difference(table.iloc[:, 0].astype(str))  # A matrix names its rows.
    assert [column for column in columns if f"`{column}`" not in section] == []


def test_bcg_effects_are_log_risk_ratios():
    bcg = datasets.load("bcg")
    treated, control = bcg.tpos + bcg.tneg, bcg.cpos + bcg.cneg
    np.testing.assert_allclose(bcg.yi, np.log(bcg.tpos / treated * control / bcg.cpos))
    np.testing.assert_allclose(bcg.vi, 1 / bcg.tpos - 1 / treated + 1 / bcg.cpos - 1 / control)


def test_each_call_gives_a_new_table():
    first = datasets.load("sleepstudy")
    first.loc[0, "Reaction"] = 0.0
    assert datasets.load("sleepstudy").loc[0, "Reaction"] == 249.56


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(OptionError, match="Did you mean 'sleepstudy'"):
        datasets.load("SleepStudy")


@pytest.mark.parametrize("name", ["", "bcg.csv", None, 3])
def test_other_names_are_refused(name):
    with pytest.raises(OptionError, match="choose from 'arabidopsis'"):
        datasets.load(name)


def test_an_install_reads_its_own_folder(tmp_path, monkeypatch):
    shutil.copy(FOLDER / "bcg.csv", tmp_path)
    monkeypatch.setattr(datasets, "_FOLDERS", (tmp_path, tmp_path / "absent"))
    assert datasets.load("bcg").shape == SHAPES["bcg"]
    with pytest.raises(FileError, match=r"cake\.csv is missing.*reinstall"):
        datasets.load("cake")
