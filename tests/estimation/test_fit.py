"""`fit` against statsmodels, and on the cases that trouble other packages."""

import warnings

import numpy as np
import oracles
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import mixedsel
from benchmarks import robustness
from mixedsel import MixedModel


def fit(formula, data, reml=True, **options):
    return MixedModel.from_formula(formula, data, **options).fit(reml)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("formula", "re_formula"),
    [("y ~ x1 + x2", None), ("y ~ x1 * f + np.exp(x2)", "~x1"), ("y ~ 0 + x1 + f", "0 + x1")],
)
def test_agrees_with_statsmodels(formula, re_formula, reml):
    data = oracles.study().sample(200, random_state=0)
    ours = fit(formula, data, reml, re_formula=re_formula, groups="g")
    theirs = smf.mixedlm(formula, data, re_formula=re_formula, groups="g").fit(reml=reml, gtol=1e-8)
    assert ours.converged
    assert theirs.llf - 1e-6 <= ours.llf <= theirs.llf + 1e-4
    assert_allclose(ours.fe_params[theirs.fe_params.index], theirs.fe_params, rtol=1e-4)
    assert_allclose(ours.cov_re, theirs.cov_re, rtol=1e-3)
    assert_allclose(ours.random_effects[3], theirs.random_effects[3], rtol=1e-3)
    assert_allclose(ours.random_effects_cov[3], theirs.random_effects_cov[3], rtol=1e-3)
    pd.testing.assert_series_equal(ours.resid, theirs.resid, atol=1e-3)


def test_vc_formula_agrees_with_statsmodels():
    data = oracles.study(size=12)
    data["y"] += np.random.default_rng(1).standard_normal((30, 4))[data.g, data.h.factorize()[0]]
    options = {"groups": "g", "re_formula": "1", "vc_formula": {"h": "0 + C(h)", "slope": "0 + x1"}}
    ours, theirs = (
        fit("y ~ x1 + f", data, **options),
        smf.mixedlm("y ~ x1 + f", data, **options).fit(gtol=1e-8),
    )
    assert ours.formula == "y ~ x1 + f + (1 | g) + (1 | g:h) + (0 + x1 | g)"
    assert_allclose(ours.llf, theirs.llf, atol=1e-6)
    assert_allclose(
        [ours.varcorr["g:h"].iloc[0, 0], ours.cov_re.loc["x1", "x1"]], theirs.vcomp, rtol=1e-3
    )


@pytest.mark.parametrize("seed", range(12))
def test_hard_problems_are_no_worse_than_statsmodels(seed):
    ours, converged, theirs, _ = robustness.compare(seed, methods=[None])
    assert converged
    assert ours >= theirs - 1e-4


def test_known_noise_in_each_of_its_forms():
    data = oracles.study(groups=12, size=4).sample(frac=1, random_state=0)
    y, x, groups = data.y.to_numpy(), oracles.columns(data, "1", "x1"), data.g.to_numpy()
    blocks, whole = oracles.noise_blocks(data)
    for options, noise in [
        ({"obs_var": "v"}, data.v.to_numpy()),
        ({"obs_var": data.v.sort_index()}, data.v.to_numpy()),
        ({"obs_se": np.sqrt(data.v.to_numpy())}, data.v.to_numpy()),
        ({"obs_var": 0.5}, 0.5),
        ({"obs_cov": blocks}, whole),
    ]:
        results = fit("y ~ x1 + (x1 || g)", data, False, **options)
        assert_allclose(results.llf, oracles.best_diagonal(y, x, x, groups, noise), atol=1e-7)
        assert results.scale == 1
        assert np.isinf(results.df).all()


def test_obs_cov_loses_the_rows_that_are_dropped():
    data = oracles.study(groups=12, size=4)
    blocks, whole = oracles.noise_blocks(data)
    data.loc[[1, 6], "x1"] = np.nan
    kept = data.dropna()
    x, noise = oracles.columns(kept, "1", "x1"), whole[np.ix_(kept.index, kept.index)]
    expected = oracles.best_diagonal(kept.y.to_numpy(), x, x[:, :1], kept.g.to_numpy(), noise)
    assert_allclose(fit("y ~ x1 + (1 | g)", data, False, obs_cov=blocks).llf, expected, atol=1e-7)


def test_no_group_effect_gives_least_squares():
    data = oracles.study()
    for name in ("y", "x1"):
        data[name] -= data.groupby("g")[name].transform("mean")
    results, ols = fit("y ~ x1 + (1 | g)", data), smf.ols("y ~ x1", data).fit()
    assert results.singular
    assert results.converged
    assert results.cov_re.iloc[0, 0] == 0
    assert_allclose(results.params, ols.params, atol=1e-10)
    assert_allclose(results.bse, ols.bse)
    assert_allclose(results.df, ols.df_resid)
    assert all(effect.iloc[0] == 0 for effect in results.random_effects.values())
    assert "Singular" in str(results.summary())


def test_no_random_effect_at_all_is_least_squares():
    data = oracles.study()
    results, ols = fit("y ~ x1 + (0 | g)", data), smf.ols("y ~ x1", data).fit()
    assert_allclose(results.pvalues, ols.pvalues, rtol=1e-6)
    assert_allclose(results.aic, ols.aic + 2)
    assert_allclose(results.get_prediction(data), ols.get_prediction(data).summary_frame())


@pytest.mark.parametrize("verb", ["fit", "select"])
@pytest.mark.parametrize(
    ("terms", "aliased"),
    [
        ("s1 + s2 + s3", ["s3"]),
        ("x1 + twice", ["twice"]),
        ("x1 + constant", ["constant"]),
        ("x1 + zero", ["zero"]),
        ("x1 + C(constant)", ["C(constant)"]),
        ("f * cell", ["f[T.c]:cell[T.on]"]),
        ("x1 + (0 + x1 + twice + zero | g)", ["twice | g", "zero | g"]),
    ],
)
def test_collinear_columns_are_dropped_and_named(terms, aliased, verb):
    data = oracles.study()
    data[["s1", "s2", "s3"]] = np.random.default_rng(0).dirichlet([1, 1, 1], len(data))
    data = data.assign(
        twice=2 * data.x1,
        constant=0.1,
        zero=0.0,
        cell=np.where((data.x3 > 0) & (data.f != "c"), "on", "off"),
    )
    with pytest.warns(mixedsel.MixedSelWarning, match="redundant"):
        results = getattr(MixedModel.from_formula(f"y ~ {terms} + (1 | g)", data), verb)()
    assert results.aliased == aliased
    assert aliased[0] in " ".join(str(results.summary()).split())
    assert results.converged
    assert_allclose(results.predict(data), results.fittedvalues)


def test_shifts_and_units_change_only_the_units():
    data = oracles.study()
    moved = data.assign(y=data.y + 1e8, x1=(data.x1 + 2020) * 1e6, x2=data.x2 * 1e-6)
    old, new = (fit("y ~ x1 + I(x1**2) + x2 + (x1 | g)", d, False) for d in (data, moved))
    assert_allclose(new.llf, old.llf, atol=1e-5)
    assert_allclose(new.tvalues[2:], old.tvalues[2:], rtol=1e-5)
    assert_allclose(new.df[2:], old.df[2:], rtol=1e-4)
    assert_allclose(new.cov_re.iloc[1, 1] * 1e12, old.cov_re.iloc[1, 1], rtol=1e-5)


def test_a_huge_group_variance_keeps_its_digits():
    """In a balanced one-way layout REML is the analysis of variance."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(20), 5)
    y = pd.Series(1e5 * rng.standard_normal(20)[g] + rng.standard_normal(100))
    within, between = y.groupby(g).var().mean(), y.groupby(g).mean().var()
    results = fit("y ~ 1 + (1 | g)", {"y": y, "g": g})
    assert results.converged
    assert not results.singular
    assert_allclose(
        [results.scale, results.cov_re.iloc[0, 0]], [within, between - within / 5], rtol=1e-5
    )
    assert_allclose(results.df, 19, rtol=1e-4)


@pytest.mark.parametrize("re_cov", ["full", "diagonal"])
def test_every_covariate_as_a_slope(re_cov):
    data, terms = oracles.study(), "x1 + x2 + x3 + x4 + f"
    model = MixedModel.from_formula(f"y ~ {terms}", data, terms, groups="g", re_cov=re_cov)
    results, x = model.fit(), model.exog
    cov = oracles.omega(x, data.g.to_numpy(), results.cov_re.to_numpy(), results.scale)
    assert results.converged
    assert_allclose(results.llf, oracles.log_likelihood(model.endog, x, cov, reml=True))
    assert results.llf >= fit(f"y ~ {terms} + (x1 || g)", data).llf


def test_one_huge_group_beside_small_ones():
    rng, g = (
        np.random.default_rng(0),
        np.r_[np.zeros(300_000, dtype=int), np.repeat(np.arange(1, 21), 3)],
    )
    x = rng.standard_normal(len(g))
    results = fit(
        "y ~ x + (1 | g)",
        {"y": 2 * x + rng.standard_normal(21)[g] + rng.standard_normal(len(g)), "x": x, "g": g},
    )
    assert_allclose([results.params["x"], results.scale], [2, 1], atol=0.01)


def test_an_unbounded_likelihood_says_so():
    data = oracles.study(groups=4, size=4)
    with pytest.warns(mixedsel.ConvergenceWarning, match="unbounded"):
        results = fit("y ~ x1 + x2 + x3 + x4 + f + h + (x1 + x2 || g)", data, False)
    assert "unbounded" in str(results.summary())


def test_arrays_give_what_the_formula_gives():
    data = oracles.study()
    x, z = oracles.columns(data, "1", "x1", "x2"), oracles.columns(data, "1", "x1")
    expected = fit("y ~ x1 + x2 + (x1 | g)", data, obs_var="v")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        results = MixedModel(
            data.y.to_numpy(), x, data.g.to_numpy(), z, obs_var=data.v.to_numpy()
        ).fit()
    pd.testing.assert_series_equal(results.params, expected.params)
    pd.testing.assert_frame_equal(results.cov_re, expected.cov_re)
    assert_allclose(results.predict(x[:5], groups=data.g[:5].to_numpy()), expected.fittedvalues[:5])
    assert_allclose(results.predict(x[0]), expected.predict(data[:1], random=False))
    named = MixedModel(data.y, data[["x1", "x2"]].assign(const=1.0), data.g, data[["x3"]]).select()
    assert named.selected_fixed == ["Intercept", "x1", "x2"]


def test_known_variances_far_below_the_heterogeneity():
    """With next to no noise, REML's τ² is the sample variance."""
    y = np.random.default_rng(0).standard_normal(12)
    results = fit("y ~ 1 + (1 | g)", {"y": y, "g": range(12)}, obs_var=1e-12)
    assert results.converged
    assert_allclose(results.cov_re.iloc[0, 0], y.var(ddof=1), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "known"),
    [
        ("Reaction ~ Days + (Days | Subject)", False),
        ("Reaction ~ Days + (odd | Subject)", True),
        ("Reaction ~ C(Subject) + (1 | Subject)", False),
        ("Reaction ~ Days + (Days | Subject) + (1 | odd)", False),
    ],
)
def test_variances_that_are_not_identified(sleep, formula, known):
    data = sleep[sleep.Days.isin([0, 9])].assign(odd=lambda d: d.Subject % 2)
    with pytest.warns(mixedsel.ConvergenceWarning, match="not identified"):
        fit(formula, data, obs_var=400 if known else None)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit("Reaction ~ Days + (Days | Subject)", data, obs_var=400)
