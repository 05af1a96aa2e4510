"""Long work shows a bar, and gives way to Ctrl-C."""

import _thread
import sys
import threading

import pytest

import mixedsel
from mixedsel import progress
from mixedsel.core.compiled import interruptibly

DATA = mixedsel.datasets.load("sleepstudy")
FORMULA = "Reaction ~ Days + (Days | Subject)"


@pytest.fixture
def slow(monkeypatch):
    """All work counts as long, and as done in a notebook."""
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    monkeypatch.setitem(sys.modules, "ipykernel", None)


def test_fits_summaries_and_probabilities_show_a_bar(slow, capsys):
    model = mixedsel.MixedModel.from_formula(FORMULA, DATA)
    results = model.select(polish=False, progress=False)
    assert not capsys.readouterr().err
    for label, work in {
        "Fitting": model.fit,
        "Inclusion probabilities": lambda: results.inclusion,
        "Summarising": results.summary,
        "Profiling": results.conf_int_re,
    }.items():
        work()
        shown = {line.split(":")[0] for line in capsys.readouterr().err.split("\r") if line.strip()}
        assert shown == {label}


def test_ctrl_c_does_not_wait_for_a_long_kernel():
    release, finished = threading.Event(), []

    def kernel():
        _thread.interrupt_main()
        finished.append(release.wait(30))

    with pytest.raises(KeyboardInterrupt):
        interruptibly(kernel)
    assert not finished
    release.set()


def test_a_long_kernel_gives_its_result_or_its_error():
    assert interruptibly(divmod, 7, 2) == (3, 1)
    with pytest.raises(ZeroDivisionError):
        interruptibly(divmod, 7, 0)
