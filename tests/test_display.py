"""Summaries and plots: what they hold, and that names stay text."""

import re
import xml.etree.ElementTree as ET

import matplotlib.pyplot as plt
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import mixedsel
from benchmarks import designs
from benchmarks.common import model_of

NAMES = {"x1": "<b>a&b", "x2": "$_cost_$ {%}", "x3": "a very long name, " * 6, "g": "$site^$"}


@pytest.fixture(scope="module")
def awkward():
    data = oracles.study().rename(columns=NAMES)
    x1, x2, x3, g = (f"`{name}`" for name in NAMES.values())
    return mixedsel.from_formula(
        f"y ~ {x1} + {x2} + {x3} + x4 + ({x1} + {x3} | {g})", data, keep=[x3], keep_re=[x3]
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_text_has_lme4s_numbers(sleep):
    text = str(
        mixedsel.MixedModel.from_formula("Reaction ~ Days + (Days | Subject)", sleep)
        .fit()
        .summary()
    )
    for line in (
        r"Days +10.47 +1.546 +17.0 +6.77",
        r"Days +35.07 +5.922 +0.07",
        r"Residual +654.9 +25.59",
        r"-871.814",
    ):
        assert re.search(line, text)


def test_text_fits_80_columns_and_cuts_no_name(awkward):
    many = mixedsel.MixedModel.from_formula(
        "y ~ x1 + (x1 + x2 + x3 + f + h | g)", oracles.study(size=20)
    ).fit()
    for results in (awkward, many, awkward.model.fit_regularized("l1", 0.01)):
        assert max(map(len, results.summary().as_text().splitlines())) <= 80
    words = " ".join(str(awkward.summary()).split())
    assert all(name.strip() in words for name in NAMES.values())


def test_html_and_latex_escape_names(awkward):
    root = ET.fromstring(awkward.summary()._repr_html_())
    cells = {"".join(cell.itertext()) for cell in root.iter("td")}
    assert set(NAMES.values()) <= cells
    assert not list(root.iter("b"))
    latex = awkward.summary().as_latex()
    assert r"\$\_cost\_\$ \{\%\}" in latex
    assert r"\textless{}b\textgreater{}a\&b" in latex


def test_plots_draw_awkward_names_on_the_axes_given(awkward):
    figure, axes = plt.subplots(2, 4)
    first = axes[0, :3]
    assert awkward.path.plot(first) is first
    assert awkward.plot_coefficients(axes[0, 3]) is axes[0, 3]
    assert awkward.plot_random_effects(NAMES["x1"], ax=axes[1, 0]) is axes[1, 0]
    assert awkward.plot_stability(awkward.stability(2), axes[1, 1]) is axes[1, 1]
    awkward.plot_residuals(axes[1, 2:])
    figure.canvas.draw()
    assert_allclose(axes[0, 3].lines[-1].get_xdata(), awkward.params[1:])
    assert_allclose(
        axes[1, 0].lines[-1].get_xdata(), np.sort(awkward.ranef[NAMES["g"]][NAMES["x1"]])[::-1]
    )
    assert_allclose(axes[1, 2].lines[-1].get_ydata(), awkward.resid / awkward.scale**0.5)
    assert axes[1, 0].get_ylabel() == r"\$site^\$"


def test_forty_path_labels_do_not_overlap():
    rng = np.random.default_rng(0)
    problem = designs.simulate(
        rng, [8] * 30, np.r_[np.ones(5), np.zeros(35)], np.r_[0.5, np.zeros(39)], 1.0
    )
    ax = model_of(problem).select().path.plot()[0]
    ax.figure.canvas.draw()
    boxes = sorted((plt.Text.get_window_extent(text) for text in ax.texts), key=lambda box: box.y0)
    assert len(boxes) >= 35
    assert all(low.y1 <= high.y0 + 1 for low, high in zip(boxes, boxes[1:], strict=False))  # noqa: RUF007


def test_plots_of_the_empty_model():
    results = model_of(designs.null(0)).select()
    assert len(results.path.plot()) == 3
    assert not len(results.plot_coefficients().get_yticks())
    with pytest.raises(mixedsel.ModelError, match="no random effects"):
        results.plot_random_effects()
