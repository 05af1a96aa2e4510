"""Zero parts, weights, and the t, beta, lognormal and ordinal families, against R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import real, reference
from scipy import special, stats

import mixedsel
from mixedsel import ConvergenceWarning, DataError, FormulaError, MixedModel, OptionError

pytestmark = pytest.mark.filterwarnings("error")
CASES = reference("more_families")
WINE, RATING = real("wine"), "rating ~ temp + contact + (1 | judge)"
OWLS = real("owls").rename(columns={"SiblingNegotiation": "calls"}).eval("rate = calls / BroodSize")


def fit(formula, data, family, quadrature=1, **options):
    model = MixedModel.from_formula(formula, data, family=family, **options)
    return model.fit(reml=False, quadrature=quadrature)


def check_estimates(estimates, errors, expected, expected_errors):
    assert_allclose((np.array(estimates) - expected) / expected_errors, 0, atol=0.01)
    assert_allclose(errors, expected_errors, rtol=0.01)


@pytest.mark.parametrize("case", CASES, ids=[f"{j} {c['data']}" for j, c in enumerate(CASES)])
def test_against_r(case):
    nodes = case.get("quadrature", 1)
    results = fit(case["formula"], real(case["data"]), quadrature=nodes, **case["options"])
    assert results.converged
    assert -1e-4 < results.llf - case["llf"] < 1e-3
    check_estimates(results.params, results.bse, case["params"], case["bse"])
    if results.family == "ordinal":
        errors = results.tidy("thresholds").std_error
        check_estimates(results.thresholds, errors, case["thresholds"], case["threshold_bse"])
        means = results.marginal_means(case["factors"], scale="response")
        check_estimates(
            means.estimate, means.std_error, case["mean_levels"], case["mean_levels_se"]
        )
        return
    errors = results.tidy("zero").std_error
    check_estimates(results.zero_params, errors, case["zero_params"], case["zero_bse"])
    assert (results.dispersion or 1) == pytest.approx(case["dispersion"], rel=2e-3)
    variances = np.concatenate([np.diag(cov) for cov in results.varcorr.values()])
    assert_allclose(variances, case["variances"], rtol=5e-3, atol=1e-5)
    table = results.get_prediction(random=False)[:5]
    check_estimates(table["mean"], table.mean_se, case["mean"], case["mean_se"])


def test_the_lognormal_is_the_gaussian_model_of_the_logarithm(sleep):
    right, options = " ~ Days + (Days | Subject)", {"noise_formula": "~Days"}
    ours = MixedModel.from_formula("Reaction" + right, sleep, family="lognormal", **options).fit()
    logs = MixedModel.from_formula("log(Reaction)" + right, sleep, **options).fit()
    assert_allclose(ours.tidy().iloc[:, 1:], logs.tidy().iloc[:, 1:], rtol=1e-5)
    assert ours.llf == pytest.approx(logs.llf - np.log(sleep.Reaction).sum())
    assert ours.aic == pytest.approx(logs.aic + 2 * np.log(sleep.Reaction).sum())
    variances = logs.scale * np.exp(logs.noise_params["Days"] * sleep.Days)
    for data in (None, sleep):
        assert_allclose(ours.predict(data), np.exp(logs.predict() + variances / 2), rtol=1e-6)
    ends = ["obs_ci_lower", "obs_ci_upper"]
    assert_allclose(ours.get_prediction()[ends], np.exp(logs.get_prediction()[ends]), rtol=1e-6)
    assert_allclose(ours.whitened_resid, logs.whitened_resid, atol=1e-5)
    assert_allclose(ours.simulate(2, 0), np.exp(logs.simulate(2, 0)), rtol=1e-5)
    draws = ours.simulate(4000, 0).mean(axis=1)
    assert_allclose(ours.predict(random="average"), draws, rtol=0.015)


def test_a_lognormal_hurdle_is_two_separate_models():
    right = " ~ FoodTreatment + (1 | Nest)"
    ours = fit("rate" + right, OWLS, "lognormal", zero_formula="~ArrivalTime")
    amounts = fit("rate" + right, OWLS[OWLS.rate > 0], "lognormal")
    zeros = smf.logit("none ~ ArrivalTime", OWLS.assign(none=1 * (OWLS.rate == 0))).fit(disp=False)
    assert (ours.zero, ours.llf) == ("hurdle", pytest.approx(amounts.llf + zeros.llf))
    assert_allclose(ours.tidy("zero")[["estimate", "std_error"]].T, [zeros.params, zeros.bse], 1e-3)
    assert_allclose(ours.predict(scale="zero"), zeros.predict(), atol=1e-5)
    assert_allclose(ours.predict(scale="conditional"), amounts.predict(OWLS), rtol=1e-4)
    assert_allclose(ours.predict(), (1 - zeros.predict()) * amounts.predict(OWLS), rtol=1e-4)
    expected = zeros.get_prediction().conf_int()
    assert_allclose(ours.get_prediction(scale="zero").iloc[:, 2:], expected, atol=1e-4)


def test_whole_weights_are_repeated_rows():
    data = WINE.assign(w=np.arange(72) % 3)
    repeated = data.loc[data.index.repeat(data.w)]
    for family, response in (
        ("ordinal", "rating"),
        ("student_t", "response"),
        ("gamma", "response"),
    ):
        formula = RATING.replace("rating", response)
        ours, expected = fit(formula, data, family, weights="w"), fit(formula, repeated, family)
        assert (ours.nobs, ours.llf) == (48, pytest.approx(expected.llf))
        assert_allclose([ours.params, ours.bse], [expected.params, expected.bse], rtol=1e-3)


def test_proportions_with_trials():
    data, right = real("cbpp").eval("share = incidence / size"), " ~ period + (1 | herd)"
    counts = fit("incidence" + right, data, "beta_binomial", trials="size")
    for option in ("trials", "weights"):
        assert fit("share" + right, data, "beta_binomial", **{option: "size"}).llf == counts.llf
    with pytest.warns(mixedsel.MixedSelWarning, match="rounded to whole numbers"):
        assert fit("share" + right, data.round(2), "beta_binomial", trials="size").llf == counts.llf
    with pytest.raises(DataError, match=r"in row \d+, which is no whole number.*'beta'"):
        fit("share" + right, data, "binomial", trials=3)


def test_an_ordinal_response_in_each_form():
    words = ["none", "slight", "clear", "strong", "intense"]
    text = WINE.assign(rating=np.array(words)[WINE.rating - 1])
    ordered = text.assign(rating=pd.Categorical(text.rating, ["unused", *words], ordered=True))
    numbers, named = fit(RATING, WINE, "ordinal"), fit(RATING, ordered, "ordinal")
    listed = fit(RATING.replace("rating", f"C(rating, levels={words})"), text, "ordinal")
    shifted = fit(RATING, WINE.assign(rating=2 * WINE.rating - 6), "ordinal")
    for other in (named, listed, shifted):
        assert_allclose(other.thresholds, numbers.thresholds, atol=1e-6)
    assert list(numbers.params.index) == ["temp[T.warm]", "contact[T.yes]"]
    assert (named.thresholds.index[0], list(named.predict())) == ("none|slight", words)
    assert_allclose(
        shifted.get_prediction().obs_ci_lower, 2 * named.get_prediction().obs_ci_lower - 6
    )
    below = special.expit(
        np.subtract.outer(named.thresholds.to_numpy(), named.predict(scale="link").to_numpy())
    )
    assert_allclose(named.predict(text).cumsum(axis=1).T[:-1], below)
    assert_allclose(named.fittedvalues, named.predict() @ np.arange(1, 6))
    shares = [np.mean(numbers.simulate(4000, 0).loc[0] == level) for level in range(1, 6)]
    assert_allclose(numbers.predict(random="average").loc[0], shares, atol=0.025)
    assert numbers.t_test("temp[T.warm] = 0").sd.item() == pytest.approx(numbers.bse.iloc[0])
    for unordered in (text, text.astype({"rating": "category"})):
        with pytest.raises(DataError, match="no order"):
            fit(RATING, unordered, "ordinal")
    with pytest.raises(FormulaError, match="thresholds take the place"):
        fit("rating ~ 0 + temp + (1 | judge)", WINE, "ordinal")


def test_two_ordered_levels_are_a_binomial_response():
    data = WINE.assign(rating=1 * (WINE.rating > 2))
    ours, binomial = fit(RATING, data, "ordinal"), fit(RATING, data, "binomial")
    assert ours.llf == pytest.approx(binomial.llf)
    assert_allclose([-ours.thresholds.item(), *ours.params], binomial.params, rtol=1e-4)


def test_limits_say_that_they_are_reached():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": np.arange(300) // 10, "u": rng.uniform(-1, 1, 300)})
    data["n"] = rng.binomial(4, 0.4, 300)
    for response, simple, wider, options, note in (
        ("u", "gaussian", "student_t", {}, "no heavier than normal"),
        ("n", "poisson", "nbinom1", {}, "no more than Poisson"),
        ("n", "poisson", "poisson", {"zero": "inflated"}, "no zeros beyond"),
    ):
        results = fit(f"{response} ~ (1 | g)", data, wider, **options)
        assert results.converged
        assert results.llf == pytest.approx(fit(f"{response} ~ (1 | g)", data, simple).llf)
        assert note in " ".join(results.summary().notes)


def test_a_level_without_zeros_separates_a_hurdle():
    data = OWLS.assign(loud=OWLS.calls > 20)
    options = {"zero_formula": "~loud", "zero": "hurdle"}
    with pytest.warns(ConvergenceWarning, match='Separation: zero: loud.*priors="weak"'):
        assert not fit("calls ~ (1 | Nest)", data, "poisson", **options).converged
    mended = fit("calls ~ (1 | Nest)", data, "poisson", priors="weak", **options)
    assert mended.converged
    assert mended.tidy("zero").std_error.max() < 10


def test_zero_inflated_intervals_against_the_mixture():
    results = fit("calls ~ FoodTreatment + (0 | Nest)", OWLS, "poisson", zero="inflated")
    extra, rate = (results.predict(scale=scale)[0] for scale in ("zero", "conditional"))
    table = results.get_prediction(alpha=0.6).loc[0]
    expected = stats.poisson.ppf((np.array([0.3, 0.7]) - extra) / (1 - extra), rate)
    assert [table.obs_ci_lower, table.obs_ci_upper] == expected.tolist()


@pytest.mark.parametrize(
    ("values", "family", "cure"),
    [
        ([0.5, 1.5, 2.5, -1.5], "gamma", 'row 3, but.*try family="gaussian"'),
        ([0.5, 1.5, 0.0, 2.5], "lognormal", 'row 2, but.*zero="hurdle"'),
        ([0.5, 0.25, 1.5, 0.75], "beta", 'row 2, but.*try family="lognormal" or family="gamma"'),
        ([1, 2, 2.5, 3], "poisson", 'row 2, but.*try family="lognormal"'),
        ([0, 1, 7, 3], "binomial", 'row 2, but.*try family="poisson"'),
        ([1, 2, 2.5, 3], "ordinal", "row 2, but.*try family="),
    ],
)
def test_a_response_out_of_range_names_its_row_and_a_family(values, family, cure):
    with pytest.raises(DataError, match=cure):
        fit("y ~ (1 | g)", {"y": values, "g": [0, 0, 1, 1]}, family)


@pytest.mark.parametrize(
    ("family", "options", "cause"),
    [
        ("gaussian", {"zero_formula": "~1"}, "takes no zero part"),
        ("gamma", {"zero": "inflated"}, "use zero='hurdle'"),
        ("poisson", {"zero": "extra"}, "'inflated', 'hurdle'"),
        ("poisson", {"zero_formula": "~0 + BroodSize"}, "needs its intercept"),
        ("poisson", {"zero_formula": "~(1 | Nest)"}, "lists terms"),
        ("poisson", {"zero_formula": "~BroodSize + I(2 * BroodSize)"}, "cannot be identified"),
        ("poisson", {"weights": -OWLS.BroodSize}, "must be positive"),
        ("truncated_poisson", {}, "zero='hurdle'"),
    ],
)
def test_refusals(family, options, cause):
    with pytest.raises(mixedsel.MixedSelError, match=cause):
        fit("calls ~ (1 | Nest)", OWLS, family, **options)


def test_likelihood_ratios_between_families():
    formula = "calls ~ FoodTreatment + (1 | Nest)"
    plain, inflated, hurdle = (
        fit(formula, OWLS, "poisson", zero=z) for z in (None, "inflated", "hurdle")
    )
    table = mixedsel.compare(plain, inflated)
    assert (table.df[1], table.statistic[1]) == (1, pytest.approx(2 * (inflated.llf - plain.llf)))
    assert mixedsel.compare(plain, hurdle).note[1] == "the zero parts are not nested"
    with pytest.raises(OptionError, match="the model has none"):
        plain.predict(scale="zero")
