"""The manual's examples run, and print what the `text` block after them shows."""

import doctest
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mixedsel.model
from mixedsel.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|text|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda page: page.name
)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            capsys.readouterr()
            exec(compile(text, page.name, "exec"), names)
        elif language == "text":
            assert capsys.readouterr().out.split() == text.split()
        else:
            for command in re.findall(r"^mixedsel (.*)", text, re.MULTILINE):
                assert main(shlex.split(command)) == 0
    plt.close("all")


def test_the_demo_is_the_readmes_example():
    example = dict(BLOCK.findall(PAGES[0].read_text("utf-8")))["python"]
    assert (ROOT / "benchmarks" / "demo.py").read_text("utf-8").endswith(example)


def test_docstring_examples():
    outcome = doctest.testmod(mixedsel.model)
    assert outcome.attempted
    assert not outcome.failed
