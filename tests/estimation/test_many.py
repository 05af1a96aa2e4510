"""Many responses at once give what their own fits, and statsmodels', do."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mixedsel
from benchmarks.designs import channels
from mixedsel import MixedModel
from mixedsel.inference import many

DATA, RESPONSES = channels(24)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("right", "options", "together"),
    [
        ("x + f + (1 | g)", {}, True),
        ("x + f + (x | g)", {}, True),
        ("x + offset(w) + (x + w || g)", {"weights": "w"}, True),
        ("x + (x | g)", {"obs_var": "w"}, True),
        ("x + (1 | g) + (1 | f)", {}, False),
    ],
)
def test_each_is_its_own_fit(right, options, together, reml, monkeypatch):
    if together:
        monkeypatch.setattr(many, "fit_to", None)
    table = MixedModel.from_formula(f"y ~ {right}", DATA, **options).fit_many(RESPONSES[::-1], reml)
    assert table.converged.all()
    for name, own in table.groupby("response"):
        fit = MixedModel.from_formula(
            f"y ~ {right}", DATA.assign(y=RESPONSES[name]), **options
        ).fit(reml)
        expected = fit.tidy().set_index("term")
        assert_allclose(own[list(expected)], expected, rtol=1e-3, atol=1e-5)
        assert_allclose(own.llf, fit.llf, atol=1e-7)


def test_against_statsmodels():
    table = MixedModel.from_formula("y ~ x + (1 | g)", DATA).fit_many(RESPONSES.to_numpy()[:, :1])
    theirs = smf.mixedlm("y ~ x", DATA, groups="g").fit()
    assert_allclose(table.estimate, theirs.fe_params, rtol=1e-4)
    assert_allclose(table.llf, theirs.llf)


def test_awkward_responses_do_not_stop_the_others():
    first = RESPONSES.iloc[:, 0]
    awkward = {
        "gaps": first.where(DATA.g > 2),
        "flat": 1.0,
        "none": np.nan,
        "sharp": 1e4 * DATA.g + first,
    }
    model = MixedModel.from_formula("y ~ x + (1 | g)", DATA)
    with pytest.warns(mixedsel.ConvergenceWarning, match="'flat'.*'none'"):
        table = model.fit_many(pd.DataFrame(awkward)).set_index("response")
    assert table.loc[["flat", "none"]].estimate.isna().all()
    for name in ("gaps", "sharp"):
        fit = MixedModel.from_formula("y ~ x + (1 | g)", DATA.assign(y=awkward[name])).fit()
        assert_allclose(table.std_error[name], fit.bse, rtol=1e-5)
        assert (table.nobs[name] == fit.nobs).all()
    for bad, words in (
        (DATA, "must be numbers"),
        (RESPONSES[5:], "index"),
        (np.ones((3, 2)), "3 rows"),
    ):
        with pytest.raises(mixedsel.DataError, match=words):
            model.fit_many(bad)
