"""Selecting among noise models, and the advice to offer one."""

import json

import numpy as np
import pandas as pd
import pytest

import mixedsel
from benchmarks import studies
from mixedsel import MixedModel
from mixedsel.cli import main

OFFER = {"correlation": "ar1", "time": "t", "noise_formula": "~x0 + x1"}
FORMULA = "y ~ x0 + x1 + t + (x0 + t | g)"


def study(noise, slope=0.0, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(range(60), 10), "t": np.tile(range(10), 60)})
    data = data.assign(x0=rng.standard_normal(600), x1=rng.standard_normal(600))
    effects = rng.standard_normal((2, 60))[:, data.g]
    errors = studies.noise_of(rng, noise, data.x0.to_numpy(), data.t.to_numpy())
    return data.assign(y=data.x1 + effects[0] + slope * effects[1] * (data.t - 4.5) + errors)


@pytest.mark.parametrize(
    ("noise", "slope", "expected"),
    [
        ("normal", 0, []),
        ("ar1", 0, ["ar1"]),
        ("unequal", 0, ["x0"]),
        ("normal", 0.2, []),
        ("ar1", 0.4, ["ar1"]),
    ],
)
def test_noise_is_told_from_a_slope(noise, slope, expected):
    results = mixedsel.from_formula(FORMULA, study(noise, slope), **OFFER)
    assert results.selected_noise == expected
    assert results.selected_random == {"g": ["Intercept", *["t"] * (slope > 0)]}
    table = results.inclusion.query("effect == 'noise'")
    assert list(table.term) == ["ar1", "x0", "x1"]
    assert list(table.probability > 0.5) == list(table.selected)


@pytest.mark.parametrize("criterion", ["bayes", "bic", "jones_bic", "caic"])
def test_each_candidate_refits_to_its_likelihood(criterion):
    data = study("ar1", seed=1)
    results = mixedsel.from_formula(FORMULA, data, criterion=criterion, **OFFER)
    for own in results.candidates.head(4).itertuples():
        parts = own.noise.split(" + ")
        options = {"correlation": "ar1", "time": "t"} if "ar1" in parts else {}
        options["noise_formula"] = "~" + " + ".join(["1", *(p for p in parts if p[:1] == "x")])
        refit = MixedModel.from_formula(own.formula, data, **options).fit(reml=False)
        assert refit.llf == pytest.approx(own.llf, abs=1e-3)
        if criterion != "bayes":
            assert refit.ic[criterion] == pytest.approx(getattr(own, criterion), abs=0.1)


def test_the_summary_names_the_option_to_pass():
    def notes(noise, slope=0.0):
        return " ".join(mixedsel.from_formula(FORMULA, study(noise, slope)).summary().notes)

    assert 'correlation="ar1", time="t"' in notes("ar1")
    assert 'noise_formula="~x0"' in notes("unequal")
    assert "may be noise" not in notes("normal", 0.2)


def test_a_slope_that_holds_beside_the_noise_model_is_not_doubted():
    milk, formula = mixedsel.datasets.load("milk"), "protein ~ bs(Time, df=5) + (Time | Cow)"
    beside = mixedsel.from_formula(formula, milk, correlation="ar1", time="Time")
    assert (beside.selected_noise, beside.selected_random["Cow"][1:]) == (["ar1"], ["Time"])
    assert "may be noise" not in str(mixedsel.from_formula(formula, milk).summary())


def test_unstructured_noise_against_random_effects():
    data, options = study("ar1").query("t < 4"), {"correlation": "unstructured", "time": "t"}
    kept = mixedsel.from_formula(FORMULA, data, keep_noise=True, **options)
    plain = MixedModel.from_formula("y ~ x1", data, groups="g", **options).fit()
    assert kept.llf == pytest.approx(plain.llf)
    independent = study("normal").query("t < 4")
    assert mixedsel.from_formula(FORMULA, independent, **options).selected_noise == []


def test_with_the_other_options():
    data = study("ar1").assign(site=lambda own: own.g // 6)
    results = mixedsel.from_formula("y ~ x0 + x1 + (1 | site/g)", data, inference="split", **OFFER)
    assert results.selected_noise == ["ar1"]
    assert results.stability(2, n_jobs=1).set_index("term").frequency["ar1"] == 1
    for options in ({"polish": False}, {"fdr": 0.05}, {"select_intercepts": True}):
        assert mixedsel.from_formula(FORMULA, data, **OFFER, **options).selected_noise == ["ar1"]
    with pytest.raises(mixedsel.OptionError, match="cannot go with"):
        mixedsel.from_formula(FORMULA, data, criterion="cv", **OFFER)


def test_the_estimator_and_the_command_line(tmp_path, capsys):
    data = study("ar1")
    selector = mixedsel.MixedSelector(random=None, correlation="ar1")
    selector.fit(data[["x0", "x1"]], data.y, groups=data.g, time=data.t)
    data.to_csv(tmp_path / "d.csv", index=False)
    flags = ["--correlation", "ar1", "--time", "t", "--noise-formula", "~x0", "--json"]
    assert main(["select", str(tmp_path / "d.csv"), "y ~ x0 + x1 + (1 | g)", *flags]) == 0
    shown = json.loads(capsys.readouterr().out)
    assert shown["noise_params"] == pytest.approx(selector.results_.noise_params.to_dict())
    assert shown["noise_params"]["rho"] == pytest.approx(0.6, abs=0.15)
