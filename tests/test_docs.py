"""The manual's examples run, and print what the `text` block after them shows."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from docstrings import public

from mixedsel.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|text|sh)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DOCSTRINGS = {name: inspect.getdoc(item) or "" for name, item in public()}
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


@pytest.mark.parametrize("name", [name for name, text in DOCSTRINGS.items() if ">>>" in text])
def test_docstring_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(DOCSTRINGS[name], {}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert outcome.attempted
    assert not outcome.failed
