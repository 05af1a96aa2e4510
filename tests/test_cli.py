"""The command line."""

import io
import json
import subprocess
import sys

import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mixedsel
from mixedsel.cli import main

FORMULA = "y ~ x1 + x2 + x3 + f + (x1 + x2 | g)"
DATA = oracles.study()


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def call(*arguments):
        return main(arguments), *capsys.readouterr()

    return call


def test_select_prints_the_summary_and_writes_its_files(run, tmp_path):
    status, out, _ = run(
        "select",
        "data.csv",
        FORMULA,
        "--obs-var",
        "v",
        "--keep",
        "x3",
        "--plot",
        "path.png",
        "--save",
        "model",
    )
    expected = mixedsel.from_formula(FORMULA, DATA, obs_var="v", keep="x3")
    assert (status, out) == (0, f"{expected.summary()}\n")
    assert (tmp_path / "path.png").read_bytes().startswith(b"\x89PNG")

    DATA.drop(columns="y").assign(x1=DATA.x1.where(DATA.index != 1)).to_csv(
        "new.csv", index=False, sep=";", decimal=","
    )
    predicted = pd.read_csv(io.StringIO(run("predict", "model", "new.csv")[1]))["prediction"]
    assert_allclose(predicted, expected.fittedvalues.where(DATA.index != 1))
    assert run("predict", "model", "new.csv", "--intervals", "--no-random", "-o", "out.csv")[
        :2
    ] == (0, "")
    assert_allclose(
        pd.read_csv("out.csv").obs_ci_upper[2:],
        expected.get_prediction(DATA, False).obs_ci_upper[2:],
    )
    assert json.loads(run("predict", "model", "new.csv", "--json")[1])["prediction"][1] is None


def test_fit_prints_strict_json(run):
    _, out, _ = run(
        "fit",
        "data.csv",
        "y ~ x1",
        "--groups",
        "g",
        "--re-formula",
        "~x1",
        "--obs-var",
        "0.5",
        "--ml",
        "--json",
    )
    report = json.loads(out, parse_constant=pytest.fail)
    expected = mixedsel.MixedModel.from_formula("y ~ x1 + (x1 | g)", DATA, obs_var=0.5).fit(
        reml=False
    )
    assert_allclose(
        [report["llf"], report["params"]["x1"], report["varcorr"]["g"]["x1"]["x1"]],
        [expected.llf, expected.params["x1"], expected.cov_re.iloc[1, 1]],
    )
    assert report["df"]["x1"] is None


def test_labels_that_are_equal_as_numbers_stay_distinct(run):
    DATA.assign(g=DATA.g.map(lambda g: ["1", "01", "1.0", "1.00"][g % 4])).to_csv(
        "data.csv", index=False
    )
    assert run("fit", "data.csv", "y ~ x1 + (1 | g)", "--save", "model")[0] == 0
    assert list(mixedsel.load("model").ranef["g"].index) == ["01", "1", "1.0", "1.00"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "required"),
        (("selct",), "invalid choice"),
        (("fit", "absent.csv", FORMULA), "absent.csv"),
        (("fit", "data.csv", "y ~ x11 + (1 | g)"), "Did you mean 'x1'"),
        (("fit", "data.csv", "y", "~", "x1"), "in quotes"),
        (("select", "data.csv", FORMULA, "--critrion", "bic"), "Did you mean '--criterion'"),
        (("select", "data.csv", FORMULA, "--penalty", "ridge"), "choose from"),
        (("fit", "data.csv", FORMULA, "--save", "data.csv"), "overwrite"),
        (("fit", "data.csv", FORMULA, "--save", "no/model"), "folder that exists"),
        (("fit", "data.csv", FORMULA, "--plot", "plot.doc"), ".png"),
        (("predict", "data.csv", "data.csv"), "not a saved mixedsel model"),
    ],
)
def test_a_mistake_gets_one_line(run, arguments, message):
    status, out, err = run(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


def test_as_a_program_it_starts_without_the_heavy_libraries():
    code = "import sys, mixedsel.cli; assert not {'numba', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    done = subprocess.run(
        [sys.executable, "-m", "mixedsel", "--version"], capture_output=True, text=True, check=True
    )
    assert done.stdout == f"mixedsel {mixedsel.__version__}\n"


def test_messages_speak_of_the_file_and_the_flags(run):
    DATA.assign(x1=DATA.x1.astype(str).where(DATA.index != 2, "n.d.")).to_csv(
        "bad.csv", index=False
    )
    assert "'n.d.' in data row 3" in run("fit", "bad.csv", FORMULA)[2]
    assert "--groups 'g'" in run("fit", "data.csv", "y ~ x1")[2]
