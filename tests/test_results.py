"""Prediction, tests, criteria and simulation, against dense formulas."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mixedsel
from mixedsel import MixedModel

DATA = oracles.study(groups=15, size=6)
Y, GROUPS = DATA.y.to_numpy(), DATA.g.to_numpy()
X, Z = oracles.columns(DATA, "1", "x1", "x2"), oracles.columns(DATA, "1", "x1")


def fit(formula="y ~ x1 + x2 + (x1 | g)", data=DATA, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)


@pytest.fixture(scope="module")
def rich():
    return fit("y ~ scale(x1) + bs(x2, df=3) + f + (scale(x1) | g)")


def test_prediction_of_few_rows_uses_the_training_state(rich):
    new = DATA.drop(columns="y")
    for rows in (new[:1], new[new.f == "c"], new[::-1], new[:0]):
        pd.testing.assert_series_equal(rich.predict(rows), rich.fittedvalues[rows.index])
    assert_allclose(rich.predict(new.iloc[3].to_dict()), rich.fittedvalues[3])


def test_prediction_with_gaps_and_new_groups(rich):
    new = DATA[:4].assign(x1=[np.nan, 0, 0, 0], g=[0, np.nan, 99, 1])
    predicted, fixed = rich.predict(new), rich.predict(new.drop(columns="g"), random=False)
    assert list(predicted.isna()) == [True, True, False, False]
    assert list(fixed.isna()) == [True, False, False, False]
    assert predicted[2] == fixed[2]
    assert predicted[3] != fixed[3]
    assert list(rich.get_prediction(new)["mean"].isna()) == list(predicted.isna())
    assert rich.predict(new[:1]).isna().all()
    with pytest.raises(mixedsel.DataError, match="new group '99'"):
        rich.predict(new, new_groups="raise")
    with pytest.raises(mixedsel.DataError, match="random=False"):
        rich.predict(new.drop(columns="g"))
    with pytest.raises(mixedsel.DataError, match="'f' has the level 'q'"):
        rich.predict(new.assign(f="q"))
    with pytest.raises(mixedsel.DataError, match="'x2' holds text"):
        rich.predict(new.assign(x2="high"))


def test_group_labels_match_as_numbers_or_as_text(rich):
    assert_allclose(rich.predict(DATA.astype({"g": str})), rich.fittedvalues)
    assert_allclose(rich.predict(DATA.astype({"g": float})), rich.fittedvalues)


@pytest.mark.parametrize("crossed", [False, True])
def test_intervals_are_hendersons(crossed):
    results = fit("y ~ x1 + x2 + (x1 | g)" + " + (1 | f)" * crossed, weights="v")
    prior = oracles.omega(Z, GROUPS, results.cov_re.to_numpy(), 0.0)
    if crossed:
        prior += oracles.omega(Z[:, :1], DATA.f.to_numpy(), results.varcorr["f"].to_numpy(), 0.0)
    noise = results.scale / DATA.v.to_numpy()
    inverse = np.linalg.inv(prior + np.diag(noise))
    cov, contrasts = np.linalg.inv(X.T @ inverse @ X), X - prior @ inverse @ X
    error = np.diag(prior - prior @ inverse @ prior + contrasts @ cov @ contrasts.T)
    critical = stats.t.ppf(0.95, results.t_test(X)["df"])
    for table in (results.get_prediction(alpha=0.1), results.get_prediction(DATA, alpha=0.1)):
        assert_allclose(table["mean_se"] ** 2, error, rtol=1e-6)
        assert_allclose(
            table["obs_ci_upper"] - table["mean"], critical * np.sqrt(error + noise), rtol=1e-6
        )
    table = results.get_prediction(DATA.assign(g=-1, f="new"), alpha=0.1)
    assert_allclose(table["mean_se"] ** 2, np.diag(X @ cov @ X.T), rtol=1e-6)
    assert_allclose(
        table["obs_ci_upper"] - table["mean"],
        critical * np.sqrt(np.diag(X @ cov @ X.T + prior) + noise),
        rtol=1e-6,
    )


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
    pd.testing.assert_series_equal(results.ic, pd.Series(expected), rtol=1e-9)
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


@pytest.mark.parametrize("blocks", [False, True])
def test_simulated_responses_have_the_models_moments(blocks):
    data = DATA[:36].sample(frac=1, random_state=0)
    by_group, whole = oracles.noise_blocks(data)
    results = fit(data=data, **({"obs_cov": by_group} if blocks else {"weights": "v"}))
    noise = whole if blocks else results.scale / data.v.to_numpy()
    cov = oracles.omega(
        oracles.columns(data, "1", "x1"), data.g.to_numpy(), results.cov_re.to_numpy(), noise
    )
    draws = results.simulate(4000, random_state=0)
    white = np.linalg.solve(
        np.linalg.cholesky(cov), draws.sub(results.predict(random=False), axis=0)
    )
    assert_allclose(white @ white.T / 4000, np.eye(36), atol=0.08)
    assert_allclose(
        results.simulate(2000, 0, conditional=True).mean(axis=1), results.fittedvalues, atol=0.15
    )


def test_bootstrap_spreads_as_the_standard_errors_say(sleep):
    results = fit("Reaction ~ Days + (1 | Subject)", sleep)
    draws = results.bootstrap(300, random_state=1)
    assert_allclose(draws[results.params.index].std(), results.bse, rtol=0.15)
    assert_allclose(
        results.conf_int_re(method="bootstrap", n_resamples=300), results.conf_int_re(), rtol=0.15
    )
    pd.testing.assert_frame_equal(results.bootstrap(6, n_jobs=2), results.bootstrap(6))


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


def test_intervals_with_several_factors_survive_a_shift():
    data = oracles.study(size=24)
    old, new = (
        fit("y ~ x1 + (x1 | g/f)", own).get_prediction()
        for own in (data, data.eval("x1 = x1 + 1e5"))
    )
    assert_allclose(new.mean_se, old.mean_se, rtol=1e-3)


def test_compare_gives_no_test_across_different_noise():
    small, large = (
        fit("y ~ x1 + (1 | g)", obs_var=DATA.v),
        fit("y ~ x1 + x3 + (1 | g)", obs_var=DATA.v * 2),
    )
    assert mixedsel.compare(small, large).pvalue.isna().all()
