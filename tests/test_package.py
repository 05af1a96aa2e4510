"""What a release needs beside its code."""

import configparser
from pathlib import Path

import mixedsel
from mixedsel.storage.archive import VERSION

ROOT = Path(__file__).parents[1]


def test_a_wheel_gets_every_package():
    (setup := configparser.ConfigParser()).read(ROOT / "setup.cfg")
    folders = (path.parent.relative_to(ROOT) for path in (ROOT / "mixedsel").rglob("__init__.py"))
    expected = {".".join(folder.parts) for folder in folders} | {"mixedsel._data"}
    assert set(setup["options"]["packages"].split()) == expected


def test_the_version_is_the_same_everywhere():
    version = mixedsel.__version__
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
    assert f"\n| {version} | | {VERSION} |" in (ROOT / "docs" / "versions.md").read_text("utf-8")
