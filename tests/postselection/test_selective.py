"""Selective intervals: against closed forms, and against selecting again along the line."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mixedsel
from mixedsel import MixedModel
from mixedsel.cli import main
from mixedsel.postselection.truncated import Truncated, truncated_f

FIXED = "y ~ strong + weak + proxy + null"
FORMULA = FIXED + " + (weak | g)"


def study(seed=1):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(24), 8)
    data = pd.DataFrame(rng.standard_normal((len(g), 3)), columns=["strong", "weak", "null"])
    data = data.assign(g=g, t=np.arange(len(g)) % 8, h=rng.integers(6, size=len(g)), v=1.0)
    data["proxy"] = 0.7 * data.weak + 0.7 * rng.standard_normal(len(g))
    data["f"] = rng.choice(list("abc"), len(g))
    eta = data.strong + 0.4 * data.weak + 0.6 * rng.standard_normal(24)[g]
    data["count"] = rng.poisson(np.exp(0.6 * eta))
    return data.assign(y=eta + rng.standard_normal(len(g)))


DATA = study()


def moved(data, shift, family):
    """The table in which the estimates are larger by the `shift` of the linear predictor."""
    return data.assign(o=-shift) if family else data.assign(y=data.y + shift)


@pytest.mark.parametrize(
    ("formula", "building", "selecting"),
    [
        (FORMULA, {}, {}),
        (FORMULA, {}, {"criterion": "aic", "random_needs_fixed": True}),
        (FORMULA, {}, {"criterion": "bic", "max_fixed": 2}),
        (FIXED + " + (1 | g)", {}, {"criterion": "cv"}),
        (FIXED + " + (1 | g)", {}, {"fdr": 0.02}),
        (FIXED + " + (1 | g)", {}, {"polish": False}),
        (FIXED + " + (1 | g) + (1 | h)", {}, {}),
        (FIXED + " + (1 | g)", {"obs_var": "v"}, {}),
        (FIXED + " + (1 | g)", {"correlation": "ar1", "time": "t"}, {}),
        (FIXED.replace("y", "count", 1) + " + offset(o) + (1 | g)", {"family": "poisson"}, {}),
    ],
)
def test_the_gap_ends_where_selecting_again_changes_its_mind(formula, building, selecting):
    data = DATA.assign(o=0.0)
    model = MixedModel.from_formula(formula, data, **building)
    full, gap = model.fit(), model.select(**selecting)._gaps().set_index("term").loc["weak"]
    assert_allclose([gap.effect, gap.sd], [full.params["weak"], full.bse["weak"]], 1e-5)
    columns = data.assign(Intercept=1.0)[full.params.index]
    line = columns @ full.cov_params()["weak"] / gap.sd

    def selected(z):
        table = moved(data, (z - gap.effect / gap.sd) * line, building.get("family"))
        results = mixedsel.from_formula(formula, table, **building, **selecting)
        return "weak" in results.selected_fixed

    places = gap.low - 0.04, gap.low + 0.04, gap.high - 0.04, gap.high + 0.04
    assert list(map(selected, places)) == [True, False, False, True]


def test_aic_with_known_variances_cuts_out_the_root_of_two():
    x = np.tile([-1.0, 1.0], 20)
    data = pd.DataFrame({"x": x, "y": 0.3 * x + np.repeat([-0.5, 0.5], 20), "v": 1.0})
    results = mixedsel.from_formula("y ~ x", data, obs_var="v", criterion="aic")
    row, z, edge = results.selective(0.1).iloc[1], 0.3 * 40**0.5, 2**0.5

    def larger(mean):
        return stats.norm.sf(z - mean) / (stats.norm.sf(edge - mean) + stats.norm.cdf(-edge - mean))

    expected = [optimize.brentq(lambda m, q=q: larger(m) - q, -5, 8) for q in (0.05, 0.5, 0.95)]
    assert_allclose(
        np.array([row.conf_low, row.estimate, row.conf_high]) * 40**0.5, expected, 0, 0.02
    )
    assert row.p_value == pytest.approx(stats.norm.sf(z) / stats.norm.sf(edge), 0.02)


@pytest.mark.parametrize("t", [-9.0, -2.6, 1.71, 3.0])
@pytest.mark.parametrize("df", [4.0, np.inf])
def test_the_truncated_law_against_a_sum_over_quantiles(t, df):
    law, df = Truncated(t, df, -2.5, 1.7), min(df, 1e7)
    pivots = stats.t.ppf((np.arange(100_000) + 0.5) / 100_000, df)

    def smaller(mean):
        errors = np.sqrt(((t - mean) ** 2 + df) / (pivots**2 + df))
        statistics = pivots + mean / errors
        return np.mean(pivots[(statistics < -2.5) | (statistics > 1.7)] < t - mean)

    assert smaller(law.mean_with(0.025, larger=True)) == pytest.approx(0.975, abs=3e-4)
    assert smaller(law.mean_with(0.025, larger=False)) == pytest.approx(0.025, abs=3e-4)
    assert law.p_value() == pytest.approx(2 * min(smaller(0.0), 1 - smaller(0.0)), abs=3e-4)


def test_intervals_cover_with_three_degrees_of_freedom():
    """Cutting the gap out of one t distribution, as if the error were known, covers only 90%."""
    rng = np.random.default_rng(0)
    errors = np.sqrt(rng.chisquare(3, 12_000) / 3)
    statistics = (1.5 + rng.standard_normal(len(errors))) / errors
    tails = [
        Truncated(t, 3.0, -2.8, 2.8)._tails(np.array([1.5 / error])).min()
        for t, error in zip(statistics, errors, strict=True)
        if abs(t) > 2.8
    ]
    assert np.mean(np.greater(tails, 0.025)) == pytest.approx(0.95, abs=0.012)


@pytest.mark.parametrize("f", [0.4, 4.0])
def test_the_truncated_f_against_draws(f):
    draws = np.random.default_rng(0).f(3, 12, 400_000)
    seen = draws[(draws < 0.5) | (draws > 3.0)]
    assert truncated_f(f, 3, 12, 0.5, 3.0) == pytest.approx(np.mean(seen > f), abs=0.004)


@pytest.mark.parametrize("tests", ["satterthwaite", "kenward-roger", "cr2"])
def test_kept_and_certain_terms_get_the_full_models_intervals(tests):
    model = MixedModel.from_formula(FORMULA, DATA)
    table = model.select(keep="null", tests=tests).selective(0.1).set_index("term")
    assert list(table.status) == ["kept", "certain", "adjusted", "kept"]
    full, plain = model.fit(tests=tests).tidy(alpha=0.1).set_index("term"), table.drop("weak")
    pd.testing.assert_frame_equal(plain[full.columns], full.loc[plain.index], rtol=1e-6)
    assert table.p_value["weak"] > full.p_value["weak"]


def test_a_factor_has_one_test_and_an_interval_for_each_coefficient():
    formula, data = "y ~ strong + f + (1 | g)", DATA.assign(y=DATA.y + 0.7 * (DATA.f == "c"))
    model, names = MixedModel.from_formula(formula, data), ["f[T.b]", "f[T.c]"]
    table, full = model.select(criterion="bic").selective().set_index("term"), model.fit()
    cov, test = full.cov_params(), full.f_test(", ".join(f"{name} = 0" for name in names))
    ray = (
        model.exog
        @ cov[names].to_numpy()
        @ np.linalg.solve(cov.loc[names, names], full.params[names])
    )

    def selected(share):
        moved = data.assign(y=data.y + (share - 1) * ray)
        return ("f" in mixedsel.from_formula(formula, moved, criterion="bic").selected_fixed) - 0.5

    edge, law = optimize.bisect(selected, 0, 1, xtol=2e-3), stats.f(2, test.df_denom)
    expected = law.sf(test.fvalue) / law.sf(test.fvalue * edge**2)
    assert_allclose(table.term_p_value[names], expected, 0.05)
    summary = model.select(criterion="bic", inference="selective").summary()
    assert f"whole terms are f: {table.term_p_value[names[0]]:.4f}" in " ".join(summary.notes)
    assert (table.conf_low[names] < table.estimate[names]).all()
    assert table.p_value["f[T.c]"] > 2 * full.pvalues["f[T.c]"]


def test_a_main_effect_that_stays_for_its_interaction():
    data = DATA.assign(y=DATA.y + DATA.strong * DATA.null)
    model = MixedModel.from_formula("y ~ strong * null + (1 | g)", data)
    row = model.select().selective().set_index("term").loc["null"]
    assert row.status == "certain"
    assert row.estimand == "the coefficient in the full model, where strong is 0"
    assert_allclose([row.conf_low, row.conf_high], model.fit().conf_int().loc["null"])


def test_a_term_that_others_span_has_no_estimate():
    formula = "y ~ strong + weak + C(t) + t + (1 | g)"
    results = mixedsel.from_formula(formula, DATA.assign(y=DATA.y + 0.3 * DATA.t))
    table = results.selective().set_index("term")
    assert table.status["t"] == "spanned"
    assert np.isnan(table.estimate["t"])
    assert table.conf_low["strong"] < 1 < table.conf_high["strong"]


def test_the_option_shows_the_table_everywhere(tmp_path, capsys):
    naive = mixedsel.from_formula(FORMULA, DATA)
    results = mixedsel.from_formula(FORMULA, DATA, inference="selective")
    pd.testing.assert_frame_equal(results.tidy(alpha=0.2), naive.selective(0.2))
    pd.testing.assert_series_equal(results.predict(), naive.predict())
    assert_allclose(
        results.tidy("all", exponentiate=True).estimate[:3], np.exp(results.tidy().estimate)
    )
    assert "given that they were chosen" in str(results.summary())
    assert "ignore the selection" not in str(results.summary())
    assert np.isinf(results.fit(tests="z").tidy().df).all()
    results.save(tmp_path / "model")
    for again in (mixedsel.load(tmp_path / "model"), pickle.loads(pickle.dumps(results))):
        pd.testing.assert_frame_equal(
            again.tidy(alpha=0.2), results.tidy(alpha=0.2), check_dtype=False
        )
        assert str(again.summary()) == str(results.summary())
    DATA.to_csv(tmp_path / "data.csv", index=False)
    main(["select", str(tmp_path / "data.csv"), FORMULA, "--inference", "selective"])
    assert "given that they were chosen" in capsys.readouterr().out


def test_saved_results_search_again_if_they_have_their_rows(tmp_path):
    results = mixedsel.from_formula(FORMULA, DATA)
    results.save(tmp_path / "rows", include_data=True)
    loaded = mixedsel.load(tmp_path / "rows")
    pd.testing.assert_frame_equal(loaded.selective(), results.selective())
    pd.testing.assert_series_equal(loaded.average().params, results.average().params)
    results.save(tmp_path / "bare")
    with pytest.raises(mixedsel.ModelError, match="include_data=True"):
        mixedsel.load(tmp_path / "bare").selective()


def test_refusals_name_what_works():
    wide = pd.DataFrame(np.random.default_rng(0).standard_normal((24, 30))).add_prefix("x")
    formula = f"y ~ {' + '.join(wide)} + (1 | g)"
    results = mixedsel.from_formula(formula, wide.assign(y=3 * wide.x0 + DATA.y[:24], g=DATA.t))
    assert 'inference="split"' in results.summary().notes[-1]
    with pytest.raises(mixedsel.ModelError, match=r'too many for 24 rows.*inference="split"'):
        results.selective()
    with pytest.raises(mixedsel.ModelError, match="valid already"):
        mixedsel.from_formula(FORMULA, DATA, inference="split").selective()
    results = mixedsel.from_formula(FORMULA, DATA, priors="weak")
    assert "average()" in results.summary().notes[-1]
    with pytest.raises(mixedsel.ModelError, match=r"without priors. Use average\(\)"):
        results.selective()
    data = DATA.assign(y=(DATA.y > 0) & (DATA.index > 1), rare=DATA.index < 2)
    results = mixedsel.from_formula("y ~ strong + rare + (1 | g)", data, family="binomial")
    with pytest.raises(mixedsel.ModelError, match="infinite estimates for 'rare'"):
        results.selective()


def test_progress(capsys):
    mixedsel.from_formula(FORMULA, DATA).selective(progress=True)
    assert "Selective intervals" in capsys.readouterr().err


def test_the_three_kinds_side_by_side():
    results = mixedsel.from_formula(FORMULA, DATA)
    ax = results.plot_coefficients(inference="all")
    drawn = {line.get_label(): line.get_xdata() for line in ax.lines}
    assert_allclose(drawn["naive"], results.params[1:])
    assert_allclose(drawn["selective"], results.selective().estimate[1:])
    assert_allclose(drawn["averaged"], results.average().params[1:])
    with pytest.raises(mixedsel.OptionError, match="averaged"):
        results.plot_coefficients(inference="average")
    with pytest.raises(mixedsel.OptionError, match="by name"):
        results.plot_coefficients("all")


def test_a_dropped_square_is_named_in_the_estimand():
    results = mixedsel.from_formula("y ~ strong + I(strong**2) + (1 | g)", DATA)
    assert results.selective().estimand[1].endswith("full model, where strong is 0")


def test_other_codings_of_a_factor(tmp_path):
    data = DATA.assign(y=DATA.y + DATA.strong * (DATA.f == "b"))
    results = mixedsel.from_formula("y ~ f:strong + (1 | g)", data, inference="selective")
    assert results.tidy().estimand[1].endswith("where f is at its baseline")
    assert results.tidy().estimate[1] == pytest.approx(results.params["f[a]:strong"])
    with pytest.raises(mixedsel.OptionError, match="standardize=False"):
        results.plot_coefficients(standardize=True)
    results.report(tmp_path / "report.html")
    table = mixedsel.from_formula("y ~ C(f, Sum) * strong + (1 | g)", data).selective()
    assert table.set_index("term").estimand["strong"].endswith("is averaged over its levels")


def test_a_singular_fit_of_few_groups_gives_up_its_correlations():
    data, slopes = DATA[DATA.g < 12], "strong + weak + null"
    model = MixedModel.from_formula(f"{FIXED} + ({slopes} | g)", data)
    assert model.fit().singular
    centred = " + ".join(f"I({x} - {data[x].mean()})" for x in slopes.split(" + "))
    independent = MixedModel.from_formula(f"{FIXED} + ({centred} || g)", data).fit()
    table = model.select(keep="null").selective().set_index("term")
    assert table.std_error["null"] == pytest.approx(independent.bse["null"], rel=1e-3)
    assert table.std_error["null"] != pytest.approx(model.fit().bse["null"], rel=1e-2)
