"""Means, contrasts, corrected tests and heterogeneity, against R's packages for them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real, reference, thinned
from scipy import stats

import mixedsel
from mixedsel import MixedModel, OptionError
from mixedsel.inference.contrasts import range_tail

pytestmark = pytest.mark.filterwarnings("error")
R = reference("after")
COLUMNS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]
linear = pytest.mark.parametrize("case", R["linear"], ids=[own["data"] for own in R["linear"]])


@cache
def fitted(formula, data, tests="satterthwaite"):
    return MixedModel.from_formula(formula, thinned(data)).fit(tests=tests)


def close(ours, theirs):
    assert_allclose(np.array(ours, dtype=float), theirs, rtol=1e-3, atol=1e-6)


@linear
def test_means_contrasts_and_slopes(case, tmp_path):
    fitted(case["formula"], case["data"]).save(tmp_path / "m")
    results, factor, x = mixedsel.load(tmp_path / "m"), case["factor"], case["x"]
    at = {x: thinned(case["data"])[x].agg(["min", "max"]).tolist()}
    for name, table in {
        "means": results.marginal_means(factor),
        "pairs": results.contrasts(factor),
        "reference": results.contrasts(factor, "reference", by=x, at=at),
        "consecutive": results.contrasts(factor, "consecutive", adjust="bonferroni"),
        "slopes": results.slopes(x, by=case["by"]),
    }.items():
        close(table[COLUMNS], case[name])


@linear
def test_kenward_roger(case):
    results = fitted(case["formula"], case["data"], "kenward-roger")
    close(results.tidy()[["std_error", "df"]], case["kr"])
    close(results.anova(), case["kr_anova"])


@linear
def test_single_terms_and_leverage(case):
    results = fitted(case["formula"], case["data"])
    close(results.drop1(), case["drop1"])
    close(results.ranova()[["n_params", "llf", "statistic", "df"]], case["ranova"])
    close(results.influence(max_refits=0).leverage[:10], case["leverage"])


@linear
def test_cr2(case):
    if "cr2" not in case:
        with pytest.raises(OptionError, match="crossed"):
            fitted(case["formula"], case["data"], "cr2")
        return
    results = fitted(case["formula"], case["data"], "cr2")
    close(results.tidy()[["std_error", "df"]], case["cr2"])
    close([results.f_test(np.eye(len(results.params))[1:3])], case["cr2_joint"])


@pytest.mark.parametrize("case", R["studies"], ids=[own["formula"] for own in R["studies"]])
def test_meta_analysis(case):
    model = MixedModel.from_formula(case["formula"], real(case["data"]), obs_var="vi")
    results = model.fit()
    assert results.formula == case["formula"]
    close(results.heterogeneity, case["heterogeneity"])
    close(results.conf_int_heterogeneity(), case["limits"])
    close(results.conf_int_re(method="q-profile") ** 2, case["limits"][:1])
    close(
        model.fit(tests="knapp-hartung").tidy()[["std_error", "p_value", "conf_low"]], case["knha"]
    )
    close(model.fit(tests="cr2").tidy()[["std_error", "df"]], case["cr2"])
    close(results.influence().cooks_distance, case["cooks"])
    close(results.influence().std_resid, case["rstandard"])
    close(results.predict(real(case["data"])).dropna(), results.predict(random=False))


def test_cr2_with_known_variances_and_with_a_noise_model():
    formula = "yi ~ I(year - 1990) + (1 | district/school)"
    levels = MixedModel.from_formula(formula, real("konstantopoulos"), obs_var="vi")
    growth = thinned("orthodont").eval("visit = (age - 6) / 2")
    noise = {"correlation": "ar1", "time": "visit", "noise_formula": "~Sex"}
    serial = MixedModel.from_formula("distance ~ Sex + age + (1 | Subject)", growth, **noise)
    for name, model in (("levels3", levels), ("serial", serial)):
        close(model.fit(tests="cr2").tidy()[["std_error", "df"]], R["others"][name])


def test_kenward_roger_for_an_unstructured_covariance_is_hotellings_test():
    data, options = (
        real("orthodont"),
        {"groups": "Subject", "correlation": "unstructured", "time": "age"},
    )
    results = MixedModel.from_formula("distance ~ C(age)", data, **options).fit(
        tests="kenward-roger"
    )
    steps = np.diff(data.pivot(index="Subject", columns="age", values="distance"))
    t2 = 27 * steps.mean(axis=0) @ np.linalg.solve(np.cov(steps.T), steps.mean(axis=0))
    close(results.anova().iloc[0, :3], [t2 * 24 / (3 * 26), 3, 24])


def test_kenward_roger_with_a_noise_model_against_a_dense_formula():
    data = thinned("orthodont")
    model = MixedModel.from_formula(
        "distance ~ Sex + age + (1 | Subject)", data, noise_formula="~Sex"
    )
    results, x = model.fit(tests="kenward-roger"), model.exog
    male = (data.Sex == "Male").to_numpy()
    parts = [np.equal.outer(*[data.Subject.to_numpy()] * 2), np.diag(~male), np.diag(male)]
    sizes = [
        results.cov_re.iloc[0, 0],
        results.scale,
        results.scale * np.exp(results.noise_params.iloc[0]),
    ]
    inverse = np.linalg.inv(np.tensordot(sizes, parts, 1))
    cov = np.linalg.inv(x.T @ inverse @ x)
    p = inverse - inverse @ x @ cov @ x.T @ inverse
    w = np.linalg.inv([[0.5 * np.trace(p @ a @ p @ b) for a in parts] for b in parts])
    middle = sum(w[i, j] * parts[i] @ p @ parts[j] for i in range(3) for j in range(3))
    assert_allclose(
        results.cov_params(), cov + 2 * cov @ x.T @ inverse @ middle @ inverse @ x @ cov, rtol=1e-6
    )


def test_rates_and_their_ratios():
    formula = "incidence ~ C(period) + (1 | herd)"
    results = MixedModel.from_formula(
        formula, real("cbpp"), family="poisson", exposure="size"
    ).fit()
    close(results.marginal_means("C(period)", scale="response")[COLUMNS[:2]], R["others"]["rates"])
    ratios = results.contrasts("period", scale="response")
    assert_allclose(ratios[["estimate", "std_error", "p_value"]], R["others"]["ratios"], rtol=3e-3)
    close(results.drop1().statistic, [R["others"]["drop1"]])


def test_oats_varieties_differ_by_their_marginal_means():
    data = real("oats")
    results = MixedModel.from_formula(
        "yield ~ Variety * C(nitro) + (1 | Block/Variety)", data
    ).fit()
    means = data.groupby("Variety")["yield"].mean()
    table = results.contrasts("Variety").set_index("contrast")
    assert table.estimate["Marvellous - Victory"] == pytest.approx(means.Marvellous - means.Victory)
    own = results.contrasts("Variety", {"mine": [0, 1, -1]})
    assert own.std_error[0] == pytest.approx(table.std_error.iloc[2])
    cells = results.marginal_means(["Variety", "nitro"])
    assert_allclose(cells.estimate, data.groupby(["nitro", "Variety"])["yield"].mean())


@pytest.mark.parametrize("varieties", [2, 3])
def test_an_empty_cell_is_marked(varieties):
    data = real("oats").query("not (Variety == 'Victory' and nitro == 0) and nitro < 0.3")
    data = data[data.Variety.isin(["Victory", "Marvellous", "Golden Rain"][:varieties])]
    with pytest.warns(mixedsel.MixedSelWarning, match="redundant"):
        results = MixedModel.from_formula("yield ~ Variety * C(nitro) + (1 | Block)", data).fit()
    table = results.marginal_means("Variety")
    assert (
        list(table.estimable) == list(table.estimate.notna()) == [True] * (varieties - 1) + [False]
    )
    assert results.contrasts("Variety", at={"nitro": 0.2}).estimable.all()
    assert results.contrasts("Variety").estimable.sum() == varieties - 2


@pytest.mark.parametrize(("q", "means", "df"), [(3.5, 3, 10), (6, 8, 2.5), (1, 20, 1e3), (9, 4, 1)])
def test_the_studentised_range(q, means, df):
    assert range_tail(q, means, df) == pytest.approx(
        stats.studentized_range.sf(q, means, df), rel=1e-6
    )


@pytest.mark.parametrize("level", [None, "Subject"])
def test_cooks_distances_are_those_of_deletion(level):
    data, formula = thinned("orthodont"), "distance ~ Sex + age + (1 | Subject)"
    results = MixedModel.from_formula(formula, data).fit()
    table, rough = results.influence(level), results.influence(level, max_refits=0)
    for unit in table.cooks_distance.nlargest(4).index:
        rest = data[(data[level] if level else data.index) != unit]
        move = MixedModel.from_formula(formula, rest).fit().params - results.params
        assert table.cooks_distance[unit] == pytest.approx(
            move @ np.linalg.solve(results.cov_params(), move) / 3, rel=1e-4
        )
    assert (table.refitted.all(), rough.refitted.any()) == (True, False)
    assert_allclose(rough.cooks_distance, table.cooks_distance, rtol=0.15, atol=2e-3)


def test_influence_of_an_inner_factor_and_with_a_family():
    data, formula = thinned("oats"), "yield ~ nitro + (1 | Block/Variety)"
    assert MixedModel.from_formula(formula, data).fit().influence("Block:Variety").refitted.all()
    herds = MixedModel.from_formula(
        "incidence ~ period + (1 | herd)", real("cbpp"), family="binomial", trials="size"
    ).fit()
    exact, rough = (herds.influence("herd", max_refits=n).cooks_distance for n in (None, 0))
    assert exact.corr(rough) > 0.95


def test_variance_inflation_without_random_effects_is_the_regressions():
    from statsmodels.stats.outliers_influence import variance_inflation_factor

    model = MixedModel.from_formula(
        "normexam ~ standLRT + schavg + sex + (0 | school)", real("exam")
    )
    expected = [variance_inflation_factor(model.exog, j) for j in (1, 2, 3)]
    assert_allclose(model.fit().vif(), expected)


def test_a_selection_keeps_its_tests(tmp_path):
    data = real("orthodont")
    results = mixedsel.from_formula("distance ~ Sex + age + (1 | Subject)", data, tests="cr2")
    for tests in ("cr2", "kenward-roger", "z"):
        results.fit(tests=tests).save(tmp_path / "m")
        loaded, plain = mixedsel.load(tmp_path / "m"), results.model.fit(tests=tests)
        assert loaded.tests == tests
        pd.testing.assert_frame_equal(loaded.anova(2), plain.anova(2))
        pd.testing.assert_frame_equal(loaded.get_prediction(data), plain.get_prediction(data))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda r: r.marginal_means("sex"), "Sex"),
        (lambda r: r.contrasts("age"), "give its values in at"),
        (lambda r: r.contrasts("Sex", [1, 2, 3]), "needs 2 weights"),
        (lambda r: r.contrasts("Sex", "reference", adjust="tukey"), "all pairs"),
        (lambda r: r.slopes("Sex"), "use contrasts"),
        (lambda r: r.marginal_means("Sex", by="Sex"), "twice"),
        (lambda r: r.marginal_means("Sex", at={"Sex": "Other"}), "has not seen"),
        (lambda r: r.anova(1), "2 or 3"),
        (lambda r: r.heterogeneity, "obs_var"),
        (lambda r: r.model.fit(False, tests="kenward-roger"), "REML"),
        (lambda r: r.model.fit(tests="knapp-hartung"), "known variances"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(mixedsel.MixedSelError, match=words):
        call(fitted("distance ~ Sex + age + (1 | Subject)", "orthodont"))


def test_a_variance_that_the_fixed_effects_absorb_spoils_no_other_test():
    data = real("sleepstudy").head(20).eval("first = Subject == 308")
    model = MixedModel.from_formula("Reaction ~ Days + first + (1 | Subject)", data)
    with pytest.warns(mixedsel.ConvergenceWarning, match="not identified"):
        assert model.fit().df["Days"] == pytest.approx(17)
    with pytest.raises(mixedsel.ModelError, match="identify"):
        model.fit(tests="kenward-roger")


def test_an_exposure_is_positive_and_has_no_slope():
    data, options = real("cbpp"), {"family": "poisson", "exposure": "size"}
    results = MixedModel.from_formula("incidence ~ period + (1 | herd)", data, **options).fit()
    with pytest.raises(OptionError, match="only an offset"):
        results.slopes("size")
    with pytest.raises(mixedsel.DataError, match="must be positive"):
        results.predict(data, exposure=0)


@pytest.mark.parametrize("coding", ["contr.sum", "contr.poly", "contr.treatment(185)"])
def test_means_of_a_numeric_factor_under_any_contrasts(coding):
    """The design is balanced, so the marginal means are the plain ones."""
    cake = mixedsel.datasets.load("cake")
    formula = f"angle ~ recipe + C(temp, {coding}) + (1 | replicate)"
    results = mixedsel.MixedModel.from_formula(formula, cake).fit()
    for name in ("recipe", "temp"):
        assert_allclose(results.marginal_means(name).estimate, cake.groupby(name).angle.mean())
