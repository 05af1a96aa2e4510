"""Tests, criteria and comparisons, against dense formulas."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from small_study import DATA, GROUPS, X, Y, Z, fit

import mixedsel


@pytest.mark.parametrize("known", [False, True])
def test_criteria_against_their_definitions(known):
    options = {"obs_var": "v"} if known else {}
    results, n, k = fit(reml=False, **options), len(Y), 6 + (not known)
    noise = DATA.v.to_numpy() if known else np.full(n, results.scale)
    cov = oracles.omega(Z, GROUPS, results.cov_re.to_numpy(), noise)
    deviance, inverse = -2 * oracles.log_likelihood(Y, X, cov), np.linalg.inv(cov)
    projector = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    hat = np.eye(n) - noise[:, None] * projector
    charge = (
        np.trace(hat) if known else n * ((n - 4) * (np.trace(hat) + 1) + 4) / ((n - 3) * (n - 5))
    )
    deviations = np.sqrt(np.diag(cov))
    expected = {
        "aic": deviance + 2 * k,
        "aicc": deviance + 2 * k + 2 * k * (k + 1) / (n - k - 1),
        "bic": deviance + k * np.log(n),
        "ebic": deviance + k * np.log(n),
        "jones_bic": deviance
        + k * np.log(np.linalg.inv(cov / np.outer(deviations, deviations)).sum()),
        "caic": -2 * stats.norm.logpdf(Y, hat @ Y, np.sqrt(noise)).sum() + 2 * charge,
        "adaptive_bic": deviance + k * np.log(n) - 2 * np.log(1 / 4 * 1 / 2),
    }
    pd.testing.assert_series_equal(results.ic.drop("bayes"), pd.Series(expected), rtol=1e-9)
    pd.testing.assert_series_equal(fit(**options).ic, results.ic)


def test_hypotheses_in_every_form(rich):
    results = fit("y ~ x1 * f + (1 | g)")
    weights = {"f[T.b]": 1, "x1:f[T.c]": -2}
    row = pd.Series(weights).reindex(results.params.index, fill_value=0).to_numpy()
    effect, sd = row @ results.params, np.sqrt(row @ results.cov_params() @ row)
    for form, null in [
        ("f[T.b] - 2 * x1:f[T.c] = 1", 1),
        (["`f[T.b]` = 2*x1:f[T.c]"], 0),
        (weights, 0),
        (row, 0),
        ((row, [1]), 1),
    ]:
        test = results.t_test(form).iloc[0]
        assert_allclose(test[["effect", "tvalue"]], [effect, (effect - null) / sd])
        assert_allclose(
            results.f_test(form)[["fvalue", "df_denom", "pvalue"]],
            [test.tvalue**2, test.df, test.pvalue],
        )
    assert_allclose(results.f_test("x1:f[T.b], x1:f[T.c]"), results.anova().loc["x1:f"])
    assert results.f_test("x1, x1").df_num == 1
    assert_allclose(rich.t_test("bs(x2, df=3)[1] = 0").pvalue, rich.pvalues["bs(x2, df=3)[1]"])
    for wrong, message in [
        ("x9 = 0", "no coefficient 'x9'"),
        ("x1 * x1", "linear"),
        ([1, 2], "6 weights"),
    ]:
        with pytest.raises(mixedsel.OptionError, match=message):
            results.t_test(wrong)


def test_tables_agree_with_each_other():
    results = fit()
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), results.df))
    assert_allclose(
        results.conf_int(0.1)[1], results.params + stats.t.ppf(0.95, results.df) * results.bse
    )
    assert_allclose(results.tidy().set_index("term")["std_error"], results.bse)
    assert_allclose(
        results.tidy("all").set_index("term").loc["sigma", "estimate"], results.scale**0.5
    )
    simple = fit("y ~ x1 + (1 | g)")
    assert_allclose(
        simple.icc, simple.cov_re.iloc[0, 0] / (simple.cov_re.iloc[0, 0] + simple.scale)
    )


def test_compare(sleep):
    """The test of the random slope in lme4's own example."""
    small, large = (fit(f"Reaction ~ Days + ({terms} | Subject)", sleep) for terms in ("1", "Days"))
    table = mixedsel.compare(large, small)
    assert list(table.index) == [1, 0]
    assert_allclose(
        table.loc[0, ["statistic", "df", "pvalue"]].astype(float), [42.139, 2, 7.072e-10], rtol=1e-3
    )
    other = fit("Reaction ~ I(Days**2) + I(Days**3) + (1 | Subject)", sleep[::-1])
    assert mixedsel.compare(small, other)["pvalue"].isna().all()
    for data in (sleep[1:], sleep.assign(Reaction=sleep.Reaction * 2)):
        with pytest.raises(mixedsel.ModelError, match="different rows"):
            mixedsel.compare(small, fit("Reaction ~ Days + (1 | Subject)", data))


@pytest.mark.parametrize("terms", ["f * h", "f + f:h", "0 + f * h", "f * x1 * h"])
def test_anova_does_not_depend_on_the_coding(terms):
    data = oracles.study()
    recoded = data.assign(
        f=pd.Categorical(data.f, list("cab")), h=pd.Categorical(data.h, list("zwvu"))
    )
    old, new = (fit(f"y ~ {terms} + (1 | g)", own).anova() for own in (data, recoded))
    assert_allclose(new.fvalue, old.fvalue, rtol=1e-6)
    summed = fit(f"y ~ {terms.replace('h', 'C(h, contr.sum)')} + (1 | g)", data)
    own = [name for name in summed.params.index if name.startswith("f[") and ":" not in name]
    assert_allclose(old.fvalue["f"], summed.f_test(own).fvalue, rtol=1e-6)


def test_compare_gives_no_test_across_different_noise():
    small, large = (
        fit("y ~ x1 + (1 | g)", obs_var=DATA.v),
        fit("y ~ x1 + x3 + (1 | g)", obs_var=DATA.v * 2),
    )
    assert mixedsel.compare(small, large).pvalue.isna().all()
