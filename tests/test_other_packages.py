"""`r_call`, `to_statsmodels`, and MixedLM's results in `compare`."""

import json
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from reference.r_call_cases import CASES, DATA, FILE, fitted
from statsmodels.regression.mixed_linear_model import MixedLMParams

import mixedsel
from mixedsel import ConvergenceWarning, MixedModel, ModelError, OptionError

RUN_IN_R = json.loads(FILE.read_text())
SLEEP = mixedsel.datasets.load("sleepstudy")


def fit(formula, data=DATA, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)


@pytest.mark.parametrize("name", CASES)
def test_r_reached_our_log_likelihood_from_this_very_line(name):
    results = fitted(name)
    jacobian = np.log(DATA.amount).sum() if name == "lognormal" else 0.0
    assert results.r_call == RUN_IN_R[name]["call"]
    assert_allclose(results.llf + jacobian, RUN_IN_R[name]["llf"], rtol=0, atol=1e-4)


@pytest.mark.parametrize("name", ["slopes", "chosen", "ar1"])
def test_a_saved_model_gives_the_same_line(name, tmp_path):
    fitted(name).save(tmp_path / "model", include_data=name != "slopes")
    assert mixedsel.load(tmp_path / "model").r_call == RUN_IN_R[name]["call"]


def test_names_and_labels_cannot_break_out_of_the_line():
    data = DATA.assign(**{"if": DATA.a.map({"p": 'x"); quit("', "q": "B\n", "r": "a\\"})})
    shift = -2.5  # noqa: F841
    line = MixedModel.from_formula("y ~ `if` + I(x - shift) + (1 | g)", data).fit().r_call
    assert "y ~ `if` + I(x - (-2.5)) + (1 | g)" in line
    assert r'c("B\n", "a\\", "x\"); quit(\"")' in line


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ cr(x, df=3) + (1 | g)", {}, "Compute it as a column"),
        ("y ~ I(day.dt.day) + (1 | g)", {}, "Compute it as a column"),
        ("y ~ I(day > '2020-01-05') + (1 | g)", {}, "Compute it as a column"),
        ("y ~ local + (1 | g)", {}, "misread the zoned dates"),
        ("y ~ log(v) + (1 | g)", {"context": {"log": np.sqrt}}, "Compute it as a column"),
        ("y ~ x + (1 | g)", {"priors": "weak"}, "priors"),
        ("y ~ x + (1 | g)", {"weights": DATA.v.to_numpy()}, "name of a column"),
        ("rain ~ x + (1 | g)", {"family": "lognormal", "zero": "hurdle"}, "with a hurdle"),
        ("y ~ (1 | g) + (1 | item)", {"correlation": "ar1", "time": "item", "within": "g"}, "nlme"),
    ],
)
def test_what_r_call_refuses(formula, options, message):
    results = fit(formula, DATA.assign(local=DATA.day.dt.tz_localize("Europe/Berlin")), **options)
    with pytest.raises(ModelError, match=message):
        _ = results.r_call


def test_r_call_refuses_half_of_the_groups():
    results = mixedsel.from_formula("y ~ x + (1 | g)", DATA, inference="split")
    with pytest.raises(ModelError, match="only some groups"):
        _ = results.r_call


@pytest.mark.parametrize(
    ("formula", "reml"),
    [
        ("y ~ x * f + (z | g)", True),
        ("y ~ gappy + offset(x) + (centred(z, 1) || g)", False),
        ("y ~ x + (1 | top / g) + (0 + z | top:g)", True),
        ("y ~ x + (1 | top) + (1 | item)", False),
    ],
)
def test_mixedlm_finds_the_same_fit(formula, reml):
    ours = fit(formula, reml=reml)
    theirs = ours.to_statsmodels()
    assert theirs.reml == reml
    assert_allclose(theirs.llf, ours.llf, rtol=0, atol=1e-3)
    assert_allclose(theirs.fe_params[ours.params.index], ours.params, atol=2e-3)
    if "offset" not in formula:
        table = mixedsel.compare(ours, theirs)
        assert table.n_params.nunique() == 1
        assert table.note[1] == "no more parameters"


def test_mixedlm_takes_its_own_options_and_refuses_what_it_lacks():
    ours = fit("Reaction ~ Days + (1 | Subject)", SLEEP)
    assert_allclose(ours.to_statsmodels(reml=False).llf, -897.0393, atol=1e-3)  # As in lme4.
    with pytest.raises(ModelError, match="cannot correlate the effects of 'g'"):
        fit("y ~ x + (z | g) + (1 | item)").to_statsmodels()


def test_compare_tests_across_packages():
    theirs = smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject", re_formula="~Days").fit()
    before = theirs.llf, theirs.model.reml
    table = mixedsel.compare(theirs, fit("Reaction ~ Days + (1 | Subject)", SLEEP[::-1]))
    assert list(table.index) == [1, 0]
    assert table.formula[0].startswith("MixedLM: Reaction ~ Days")
    # lme4's anova of the two.
    assert_allclose(
        table.loc[0, ["llf", "aic", "statistic", "df"]].astype(float),
        [-875.97, 1763.94, 42.139, 2],
        atol=5e-3,
    )
    assert (theirs.llf, theirs.model.reml) == before


def test_compare_reads_arrays_and_held_correlations():
    x, free = (
        sm.add_constant(SLEEP.Days.to_numpy()),
        MixedLMParams.from_components(np.ones(2), np.eye(2)),
    )
    theirs = sm.MixedLM(SLEEP.Reaction.to_numpy(), x, SLEEP.Subject.to_numpy(), x).fit(free=free)
    table = mixedsel.compare(theirs, fit("Reaction ~ Days + (Days | Subject)", SLEEP))
    assert_allclose(table.loc[1, ["statistic", "df"]].astype(float), [0.0639, 1], atol=2e-3)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
def test_compare_says_what_is_amiss():
    ours = fit("Reaction ~ Days + (1 | Subject)", SLEEP)
    model = smf.mixedlm("Reaction ~ Days", SLEEP, groups="Subject", re_formula="~Days")
    with pytest.warns(ConvergenceWarning, match="below the maximum"):
        mixedsel.compare(ours, model.fit(reml=False, maxiter=1, method="cg"))
    with pytest.raises(ModelError, match="different rows"):
        mixedsel.compare(ours, smf.mixedlm("Reaction ~ Days", SLEEP[5:], groups="Subject").fit())
    with pytest.raises(OptionError, match="or of MixedLM"):
        mixedsel.compare(ours, smf.ols("Reaction ~ Days", SLEEP).fit())


def test_statsmodels_is_imported_only_when_asked_for():
    code = "import sys, mixedsel.peers; mixedsel.table; assert 'statsmodels' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_compare_does_not_trust_a_name_whose_column_changed(tmp_path):
    fit("y ~ x + (1 | g)", DATA.assign(x=DATA.x**2)).save(tmp_path / "small")
    fit("y ~ x + z + (1 | g)").save(tmp_path / "large")
    table = mixedsel.compare(*(mixedsel.load(tmp_path / name) for name in ("small", "large")))
    assert table.note[1].startswith("nesting unknown")
