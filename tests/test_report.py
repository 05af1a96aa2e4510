"""The pictures of effects and studies, and the page that holds them."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import real

import mixedsel
from mixedsel import MixedModel
from mixedsel.cli import main


def labels(ticks):
    return [own.get_text() for own in ticks]


def test_the_lines_of_an_effect_plot_are_the_predictions():
    data = real("milk")
    results = MixedModel.from_formula("protein ~ bs(Time, df=5) * Diet + (1 | Cow)", data).fit()
    ax = results.plot_effects("Time", by="Diet")
    for line, diet in zip(ax.lines, labels(ax.get_legend().texts), strict=True):
        new = {"Time": line.get_xdata(), "Diet": [diet] * len(line.get_xdata())}
        assert_allclose(line.get_ydata(), results.predict(new, random=False))
    assert len(ax.collections[0].get_offsets()) == len(data)
    ax = results.plot_coefficients(standardize=True)
    assert len(set(labels(ax.get_yticklabels()))) == 17
    assert_allclose(
        ax.lines[-1].get_xdata(), (results.params * results.model.exog.std(axis=0, ddof=1))[1:]
    )


def test_the_plots_of_a_meta_analysis():
    data = real("bcg")
    results = MixedModel.from_formula("yi ~ 1", data, obs_var="vi").fit()
    assert labels(results.plot_forest(data.author).get_yticklabels()) == [
        *data.author,
        "",
        "Pooled",
    ]
    assert_allclose(results.plot_funnel().lines[-1].get_xydata(), np.c_[data.yi, data.vi**0.5])
    moderated = mixedsel.from_formula("yi ~ ablat + year", data, obs_var="vi")
    across, down = moderated.plot_residuals()[0].lines[-1].get_xydata().T
    assert_allclose(across, moderated.predict(random=False))
    assert_allclose(down, (data.yi - across) / np.sqrt(data.vi + moderated.heterogeneity.tau2))
    assert "Heterogeneity" in moderated.summary().as_text()


@pytest.mark.parametrize(
    ("name", "formula", "flags"),
    [
        ("bcg", "yi ~ ablat + alloc", ["--obs-var", "vi", "--tests", "knapp-hartung"]),
        (
            "cbpp",
            "incidence ~ C(period) + (1 | herd)",
            ["--family", "binomial", "--trials", "size"],
        ),
    ],
)
def test_the_command_writes_a_page(tmp_path, name, formula, flags):
    real(name).to_csv(tmp_path / "d.csv", index=False)
    assert (
        main(
            [
                "select",
                str(tmp_path / "d.csv"),
                formula,
                *flags,
                "--report",
                str(tmp_path / "r.html"),
            ]
        )
        == 0
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page) == ["Model", "Selection", "Effects", "Checks"]
    assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}


def test_names_from_the_data_stay_text(tmp_path):
    evil = '<script>$\\x$"'
    data = (
        real("orthodont").replace("Male", evil).rename(columns={"age": "<b>a", "distance": "<i>y"})
    )
    results = mixedsel.from_formula("`<i>y` ~ Sex + `<b>a` + (1 | Subject)", data)
    results.save(tmp_path / "m")
    for own in (results, mixedsel.load(tmp_path / "m")):
        own.report(tmp_path / "r.html")
        assert not re.search("<(script|b|i)>", (tmp_path / "r.html").read_text(encoding="utf-8"))


def test_a_forest_is_labelled_whatever_rows_were_dropped():
    data = real("writing").set_index("grade")
    results = MixedModel.from_formula("yi ~ length + (1 | id)", data, obs_var="vi").fit()
    kept = data.dropna(subset="length")
    for given, expected in (
        (data.year, kept.year),
        (kept.year.to_numpy(), kept.year),
        ("id", kept.id),
    ):
        assert labels(results.plot_forest(given).get_yticklabels()) == list(expected.astype(str))
