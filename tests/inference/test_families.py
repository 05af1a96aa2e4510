"""Binomial and count models, against glmmTMB, glmer, statsmodels and known truths."""

import pickle
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import real, reference
from scipy import integrate, special, stats

import mixedsel
from mixedsel import ConvergenceWarning, DataError, MixedModel, OptionError

pytestmark = pytest.mark.filterwarnings("error")
CASES = reference("families")
CBPP, HERDS = real("cbpp"), "cbind(incidence, size - incidence) ~ C(period) + (1 | herd)"


def fit(formula, data, family="binomial", quadrature=1, **options):
    return MixedModel.from_formula(formula, data, family=family, **options).fit(
        quadrature=quadrature
    )


@cache
def herds():
    return fit(HERDS, CBPP)


@cache
def simulated(seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(range(60), 12), "x": rng.standard_normal(720)})
    data["e"], eta = rng.uniform(1, 4, 720), 0.5 * data.x + 0.6 * rng.standard_normal(60)[data.g]
    mu = data.e * np.exp(eta)
    return data.assign(
        b=rng.binomial(1, special.expit(eta)),
        c=rng.poisson(mu),
        wide=rng.poisson(mu * rng.gamma(2, 0.5, 720)),
        zeros=rng.poisson(mu) * (rng.random(720) > 0.2),
    )


@pytest.mark.parametrize("case", CASES, ids=[f"{j} {c['data']}" for j, c in enumerate(CASES)])
def test_against_r(case):
    results = fit(
        case["formula"], real(case["data"]), case["family"], case["quadrature"], link=case["link"]
    )
    assert results.converged
    assert -1e-4 < results.llf - case["llf"] < 1e-3
    assert_allclose((results.params - case["params"]) / case["bse"], 0, atol=0.01)
    assert_allclose(results.bse, case["bse"], rtol=0.005)
    assert (results.dispersion or 0) == pytest.approx(case.get("dispersion", 0), rel=1e-3)
    if case["quadrature"] == 1:
        variances = np.concatenate([np.diag(own) for own in results.varcorr.values()])
        assert_allclose(variances, case["variances"], rtol=2e-3, atol=1e-5)
        assert_allclose(results.fittedvalues[:5], case["fitted"], rtol=1e-3)


def test_with_no_random_effect_it_is_a_glm():
    data = simulated()
    ours = fit("c ~ x + (0 | g)", data, sm.families.Poisson(), exposure="e")
    theirs = smf.glm("c ~ x", data, family=sm.families.Poisson(), exposure=data.e).fit()
    assert ours.llf == pytest.approx(theirs.llf)
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-4)
    assert_allclose(ours.whitened_resid, theirs.resid_pearson, atol=1e-5)
    assert_allclose(ours.tidy(exponentiate=True).conf_low, np.exp(theirs.conf_int()[0]), rtol=1e-4)


def test_every_form_of_a_binomial_response():
    rows = CBPP.loc[CBPP.index.repeat(CBPP["size"])]
    ill = rows.groupby(level=0).cumcount() < rows.incidence
    rows = rows.assign(flag=ill, word=np.where(ill, "yes", "no"), one=ill * 1).reset_index()
    right = " ~ C(period) + (1 | herd)"
    empty = pd.concat([CBPP, CBPP[:1].assign(incidence=0, size=0)], ignore_index=True)
    others = [fit(name + right, rows) for name in ("flag", "word", "one")]
    others += [fit("incidence" + right, CBPP, trials="size"), fit(HERDS, empty)]
    for results in others:
        assert_allclose(results.params, herds().params, atol=1e-5)
    assert "probability of yes, against no" in others[1].summary().as_text()
    assert "no trials" in others[-1].summary().as_text()
    probit = fit(HERDS, CBPP, sm.families.Binomial(sm.families.links.Probit()))
    assert (probit.family, probit.link, probit.reml) == ("binomial", "probit", False)


def test_offsets_reach_predictions():
    data, formula = simulated(), "c ~ x + (1 | g)"
    new = data.head(4).assign(e=[1.0, 10, 100, 1000])
    written = fit("c ~ x + offset(log(e)) + (1 | g)", data, "poisson")
    expected = written.predict(new.assign(e=1.0)) * new.e
    assert_allclose(written.predict(new), expected)
    assert_allclose(fit(formula, data, "poisson", exposure="e").predict(new), expected, rtol=1e-6)
    apart = fit(formula, data, "poisson", offset=np.log(data.e.to_numpy()))
    assert_allclose(apart.predict(new, offset=np.log(new.e)), expected, rtol=1e-6)
    with pytest.raises(DataError, match="pass offset="):
        apart.predict(new)
    arrays = MixedModel(
        data.c, sm.add_constant(data.x), data.g, family="poisson", exposure=data.e
    ).fit()
    exog = sm.add_constant(new.x).to_numpy()
    assert_allclose(arrays.predict(exog, groups=new.g, exposure=new.e), expected, rtol=1e-6)
    shifted = MixedModel.from_formula(formula, data, offset="e").fit()
    assert shifted.llf == pytest.approx(
        MixedModel.from_formula("I(c - e) ~ x + (1 | g)", data).fit().llf
    )


def test_the_population_average_is_the_integral():
    results = fit("b ~ x + (x | g)", simulated())
    new = pd.DataFrame({"x": [-2.0, 3.0]})
    eta = results.predict(new, random=False, scale="link")
    for x, centre, found in zip(new.x, eta, results.predict(new, random="average"), strict=True):
        law = stats.norm(centre, np.sqrt([1, x] @ results.cov_re @ [1, x]))
        integral = integrate.quad(lambda t, law=law: special.expit(t) * law.pdf(t), -30, 30)[0]
        assert found == pytest.approx(integral)
    link, response = (results.get_prediction(new, False, scale=s) for s in ("link", "response"))
    assert_allclose(response.mean_ci_upper, special.expit(link.mean_ci_upper))


def test_the_prediction_interval_holds_new_counts():
    results = fit("wide ~ x + (1 | g)", simulated(), "negative_binomial", exposure="e")
    table = results.get_prediction(simulated().head(3), random=False)
    draws = results.simulate(2000, 0).head(3).T
    assert_allclose(table.obs_ci_upper, draws.quantile(0.975), rtol=0.15)
    assert_allclose(results.predict(random="average").head(3), draws.mean(), rtol=0.1)
    limits = results.conf_int_re().loc["dispersion"]
    assert limits.lower < 2 < limits.upper


def test_summaries_of_the_variances():
    results = herds()
    variance = results.cov_re.iloc[0, 0]
    assert results.icc == pytest.approx(variance / (variance + np.pi**2 / 3))
    # lme4's confint gives these.
    assert_allclose(results.conf_int_re().iloc[0, 1:], [0.3461, 1.0999], atol=2e-3)
    draws = results.bootstrap(60, n_jobs=1)
    assert_allclose(draws.std()[:4], results.bse, rtol=0.3)
    small = fit("cbind(incidence, size - incidence) ~ (1 | herd)", CBPP)
    test = mixedsel.compare(small, results).iloc[1]
    assert test.pvalue == pytest.approx(stats.chi2.sf(2 * (results.llf - small.llf), 3))
    assert results.aic == pytest.approx(10 - 2 * results.llf)


@pytest.mark.parametrize(
    ("response", "family", "flagged"),
    [
        ("c", "poisson", []),
        ("wide", "negative_binomial", []),
        ("wide", "poisson", ["overdispersion", "zeros"]),
        ("zeros", "poisson", ["overdispersion", "zeros"]),
    ],
)
def test_checks_of_the_residuals(response, family, flagged):
    results = fit(f"{response} ~ x + (1 | g)", simulated(), family, exposure="e")
    assert list(results.check_residuals().query("p_value < 0.05").index) == flagged
    uniform = stats.kstest(results.quantile_resid(conditional=True), "uniform").pvalue > 0.01
    assert uniform == (not flagged)


def binary_checks(seed, fault):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(100), 12)
    x, z = rng.standard_normal((2, 1200))
    eta = x + 0.5 * z + 0.7 * rng.standard_normal(100)[g] + (fault == "bend") * 0.6 * (z**2 - 1)
    eta[g < 25 * (fault == "never")] = -30
    data = {"y": rng.random(1200) < 1 / (1 + np.exp(-eta - 1)), "x": x, "z": z, "g": g}
    bar = "(0 | g)" if fault == "groups" else "(1 | g)"
    return fit(f"y ~ x + z + {bar}", data, "binomial").check_residuals(99)


@pytest.mark.parametrize(
    ("fault", "check"), [("bend", "linearity: z"), ("never", "zeros"), ("groups", "overdispersion")]
)
def test_checks_of_a_binary_response_find_its_faults(fault, check):
    table = binary_checks(0, fault)
    assert table.notna().all(axis=None)
    assert table.p_value[check] <= 0.02


def test_checks_of_a_sound_binary_model_seldom_object():
    values = pd.DataFrame([binary_checks(seed, None).p_value for seed in range(30)])
    assert ((values < 0.05).sum() <= 4).all()
    assert stats.kstest(values["calibration"], "uniform").pvalue > 0.01


def test_no_overdispersion_gives_the_poisson_fit():
    data = simulated().assign(
        c=lambda own: np.random.default_rng(0).binomial(6, special.expit(own.x))
    )
    results = fit("c ~ x + (1 | g)", data, "negative_binomial")
    assert (results.dispersion, results.converged, results.singular) == (np.inf, True, True)
    assert results.llf == pytest.approx(fit("c ~ x + (1 | g)", data, "poisson").llf)
    assert results.cov_re.iloc[0, 0] == 0


@pytest.mark.parametrize(
    ("family", "change", "term"),
    [
        ("binomial", lambda d: d.b * (d.f != "a"), "f"),
        ("binomial", lambda d: d.x > 0.3, "x"),
        ("poisson", lambda d: d.c * (d.f != "b"), "f"),
    ],
)
def test_separation_is_named(family, change, term):
    data = simulated().assign(f=np.tile(list("abc"), 240)).assign(y=change)
    model = MixedModel.from_formula("y ~ e + x + f + (1 | g)", data, family=family)
    for verb in (model.fit, model.select):
        with pytest.warns(ConvergenceWarning, match=f"Separation: {term} can"):
            assert not verb().converged


def test_groups_that_each_have_one_outcome_are_reported():
    with pytest.warns(ConvergenceWarning, match="random effects are so large"):
        fit("I(g % 3 == 0) ~ x + (1 | g)", simulated())


@pytest.mark.parametrize(
    ("y", "options", "error", "words"),
    [
        ([-1, 2], {"family": "poisson"}, DataError, "not negative"),
        ([0.5, 2], {"family": "poisson"}, DataError, "whole numbers"),
        ([0, 0], {"family": "negative_binomial"}, DataError, "zero in every row"),
        ([1, 1], {}, DataError, "success in every row"),
        (list("abc"), {}, DataError, "two labels"),
        (list("ab"), {"family": "poisson"}, DataError, "holds text"),
        ([0, 2], {}, DataError, "trials="),
        ([0, 5], {"trials": 4}, DataError, "cannot exceed"),
        ([0, 0.4], {"trials": 4}, DataError, "no whole number of its 4 trials"),
        ([0, 1], {"link": "log"}, OptionError, "takes the link"),
        ([0, 1], {"family": "tweedie"}, OptionError, "poisson"),
        ([0, 1], {"obs_var": 2.0}, OptionError, "cannot go with obs_var"),
        ([0, 1], {"noise_formula": "~x"}, OptionError, "cannot go with noise_formula"),
        ([0, 1], {"family": "poisson", "trials": 3}, OptionError, "trials needs family"),
        ([0, 1], {"family": "gaussian", "quadrature": 3}, OptionError, "needs a family"),
    ],
)
def test_refusals(y, options, error, words):
    with pytest.raises(error, match=words):
        fit("y ~ x + (1 | g)", simulated().assign(y=np.resize(y, 720)), **options)


def test_a_gaussian_fit_of_zeros_and_ones_mentions_the_family_and_needs_no_more_kernels():
    assert "family=" in fit("b ~ x + (1 | g)", simulated(), "gaussian").summary().as_text()
    code = (
        "import sys, mixedsel; d = mixedsel.datasets.load('sleepstudy');"
        "mixedsel.from_formula('Reaction ~ Days + (Days | Subject)', d).summary();"
        "assert 'mixedsel.core.families.modes' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("rows", [False, True])
def test_saving(tmp_path, rows):
    results = mixedsel.from_formula(HERDS, CBPP, family="binomial", quadrature=5)
    results.save(tmp_path / "m", include_data=rows)
    for loaded in (mixedsel.load(tmp_path / "m"), pickle.loads(pickle.dumps(results))):
        assert loaded.summary().as_text() == results.summary().as_text()
        expected = results.get_prediction(CBPP, "average", trials="size")
        pd.testing.assert_frame_equal(
            loaded.get_prediction(CBPP, "average", trials="size"), expected
        )
    assert loaded.fit(quadrature=1).llf == pytest.approx(herds().llf)
    assert len(loaded.plot_residuals()) == 2


@pytest.mark.parametrize("family", ["poisson", "binomial"])
@pytest.mark.parametrize("size", [1e6, 1e8, 1e10])
@pytest.mark.parametrize("factors", ["a", "ab"])
def test_huge_counts_leave_the_intercept_with_the_error_of_the_levels_mean(family, size, factors):
    rng, x = np.random.default_rng(2), np.tile([-1.0, 0.0, 1.0], 100)
    codes = dict(zip("ab", np.divmod(np.arange(300), 15), strict=True))
    eta = 0.3 * x + sum(rng.standard_normal(20)[codes[name]] for name in factors)
    if family == "poisson":
        y, options = rng.poisson(size * np.exp(eta)), {}
    else:
        y, options = rng.binomial(int(size), 1 / (1 + np.exp(-eta))), {"trials": size}
    formula = "y ~ x + " + " + ".join(f"(1 | {name})" for name in factors)
    data = {"x": x, "y": y, **codes}
    results = MixedModel.from_formula(formula, data, family=family, **options).fit()
    variance = sum(own.iloc[0, 0] / len(results.ranef[n]) for n, own in results.varcorr.items())
    assert results.converged
    assert results.bse["Intercept"] == pytest.approx(np.sqrt(variance), rel=2e-3)


def test_huge_counts_as_in_glmmtmb():
    model = MixedModel.from_formula(
        "y ~ x + (1 | a) + (1 | b)", real("huge_counts"), family="poisson"
    )
    assert model.fit().bse["Intercept"] == pytest.approx(0.3584, rel=1e-3)
