"""The manual's examples run, and print what the `text` block after them shows."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from docstrings import public

import mixedsel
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


def test_every_public_name_is_listed():
    listed = set(re.findall(r"`([\w.]+)[`(]", (ROOT / "docs" / "api.md").read_text("utf-8")))
    names = {
        name if name.startswith("datasets") else name.rpartition(".")[2] for name in DOCSTRINGS
    }
    options = set(inspect.signature(mixedsel.from_formula).parameters) - {"data", "options"}
    assert (names | options) - listed == set()


def test_the_readme_lists_the_pages_in_the_sites_order():
    site = re.findall(r"([\w-]+\.md)$", (ROOT / "mkdocs.yml").read_text("utf-8"), re.MULTILINE)
    manual = PAGES[0].read_text("utf-8").partition("## Manual")[2]
    assert sorted(site) == [page.name for page in PAGES[1:]]
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", manual)
    assert listed == [page for page in site if page not in ("index.md", "docstrings.md")]


def test_the_page_of_warnings_quotes_real_messages():
    sources = (ROOT / "mixedsel").rglob("*.py")
    # A message may be broken over several lines of source.
    code = re.sub(r'"\s+f?"', "", "".join(path.read_text("utf-8") for path in sources))
    firsts = re.findall(r"^\| ([^|]+) \|", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    quoted = {words for cell in firsts for words in cell.split("; ")} - {"The message"}
    assert len(quoted) > 30
    assert {words for words in quoted if words not in code} == set()
