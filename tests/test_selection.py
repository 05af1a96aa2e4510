"""Selection against known truths and against enumeration."""

import itertools
import re
import warnings

import joblib
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammaln

import mixedsel
from benchmarks import designs
from benchmarks.common import accuracy_of, model_of
from mixedsel import MixedModel

DATA = oracles.study()
FORMULA = "y ~ x1 + x2 + x3 + x4 + f + h + (x1 + x2 + x3 | g)"
TRUTH = {"Intercept", "x1", "x2", "f"}, {"Intercept", "x1"}


def chosen(results):
    def canonical(terms):
        return {":".join(sorted(term.split(":"))) for term in terms}

    return canonical(results.selected_fixed), canonical(results.selected_random["g"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"obs_var": "v"},
        {"weights": 1 / DATA.v},
        {"obs_cov": oracles.noise_blocks(DATA, 0.1)[0]},
        {"polish": False},
        {"eta": 2.0, "lams": [0.1, 1, 10]},
        *({"penalty": name} for name in ("l0", "l1", "scad", "mcp", "cad")),
        *({"solver": name} for name in ("msr3", "pgd", "pgd-relaxed")),
        *({"criterion": name} for name in ("bic", "ebic", "jones_bic")),
    ],
    ids=lambda options: "-".join(
        f"{k}={v}" if isinstance(v, str) else k for k, v in options.items()
    ),
)
def test_finds_the_truth(options):
    results = mixedsel.from_formula(FORMULA, DATA, **options)
    assert chosen(results) == TRUTH
    assert results.converged
    assert list(results.params.index) == ["Intercept", "x1", "x2", "f[T.b]", "f[T.c]"]


@pytest.mark.parametrize("criterion", ["aic", "aicc", "caic", "cv"])
def test_predictive_criteria_keep_the_truth_and_choose_their_own_minimum(criterion):
    results = mixedsel.from_formula(FORMULA, DATA, criterion=criterion, re_cov="diagonal")
    assert all(true <= found for true, found in zip(TRUTH, chosen(results), strict=True))
    assert_allclose(results.ic[criterion], results.candidates[criterion][0], atol=2e-3)
    assert results.ic[criterion] <= results.path.to_frame()[criterion].min() + 2e-3


def test_cross_validation_holds_out_whole_groups():
    data = oracles.study(groups=5)
    results = mixedsel.from_formula("y ~ x1 + (1 | g)", data, criterion="cv", keep="x1")
    total = 0.0
    for _, test in data.groupby("g"):
        train = MixedModel.from_formula("y ~ x1 + (1 | g)", data.drop(test.index)).fit(reml=False)
        cov = train.cov_re.iloc[0, 0] + train.scale * np.eye(len(test))
        total += 2 * oracles.loss(
            test.y.to_numpy(), oracles.columns(test, "1", "x1"), train.params.to_numpy(), cov
        )
    assert_allclose(results.ic["cv"], total + len(data) * np.log(2 * np.pi), rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_search_matches_dense_enumeration(seed):
    rng = np.random.default_rng(seed)
    problem = designs.simulate(
        rng, [5] * 10, rng.choice([0, 0.4], 3), rng.choice([0, 0.3], 3), 1.0, rho=0.5
    )
    y, x, groups = (
        problem.data.y.to_numpy(),
        problem.data[problem.terms].to_numpy(),
        problem.data.g.to_numpy(),
    )
    best = {"bic": np.inf, "adaptive_bic": np.inf}
    for states in map(np.array, itertools.product(range(4), repeat=3)):
        fixed, random = x[:, states % 2 == 1], x[:, states > 1]
        bic = -2 * oracles.best_diagonal(y, fixed, random, groups, 1.0) + (
            fixed.shape[1] + random.shape[1]
        ) * np.log(50)
        prior = (
            gammaln(np.bincount(states, minlength=4) + 0.5).sum()
            - 4 * gammaln(0.5)
            + gammaln(2)
            - gammaln(5)
        )
        best = {
            "bic": min(best["bic"], bic),
            "adaptive_bic": min(best["adaptive_bic"], bic - 2 * prior),
        }
    for name, value in best.items():
        assert_allclose(
            model_of(problem, re_cov="diagonal").select(criterion=name).ic[name], value, atol=1e-5
        )


def test_a_crowded_model_is_charged_its_marginal_likelihood():
    problem = designs.stated(0)
    results, data = model_of(problem, re_cov="diagonal").select(reml=False), problem.data
    y, x, z = (
        data.y.to_numpy(),
        data[results.selected_fixed].to_numpy(),
        data[results.selected_random["g"]].to_numpy(),
    )
    cov = oracles.omega(z, data.g.to_numpy(), results.cov_re.to_numpy(), data.v.to_numpy())
    prior = np.mean(y**2) / np.mean(x**2, axis=0) / (x.shape[1] + z.shape[1])
    states = np.isin(problem.terms, results.selected_fixed) + 2 * np.isin(
        problem.terms, results.selected_random["g"]
    )
    log_prior = (
        gammaln(np.bincount(states, minlength=4) + 0.5).sum() - 4 * gammaln(0.5) - gammaln(22)
    )
    marginal = oracles.log_likelihood(y, x[:, :0], cov + (x * prior) @ x.T)
    information = np.linalg.eigvals((x.T @ np.linalg.solve(cov, x)) * prior).real
    floor = np.log((np.e**2 + information) / (1 + information)).sum()
    expected = -2 * marginal + floor + z.shape[1] * np.log(78) - 2 * log_prior
    assert_allclose(
        [results.ic["adaptive_bic"], results.candidates["adaptive_bic"][0]], expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("design", "known", "least"),
    [
        ("authors", True, 0.98),
        ("stated", True, 0.97),
        ("stated", False, 0.93),
        ("typical", False, 0.96),
        ("null", True, 0.99),
    ],
)
def test_accuracy_on_the_designs(design, known, least):
    problems = map(designs.DESIGNS[design], range(500, 520))
    assert np.mean([accuracy_of(p, model_of(p, known).select()) for p in problems]) >= least


def test_the_empty_model_is_an_ordinary_answer():
    problem = designs.null(0)
    results = model_of(problem, known=False).select()
    assert (results.selected_fixed, results.selected_random) == ([], {"g": []})
    assert_allclose(results.scale, np.mean(problem.data.y**2))
    assert (results.predict(problem.data) == 0).all()
    assert "(none)" in str(results.summary())
    assert results.anova().empty
    assert_allclose(MixedModel.from_formula(results.formula, problem.data).fit().llf, results.llf)


def test_more_candidates_than_rows():
    data, real = designs.wide(0)
    data = data.assign(again=data["x7"] * -2, constant=1.0)
    with pytest.warns(mixedsel.MixedSelWarning, match="again, constant"):
        results = mixedsel.from_formula("y ~ .", data, groups="g")
    assert set(results.selected_fixed) == real | {"Intercept"}
    assert results.path.fe_params.shape[1] == 2001


@pytest.mark.parametrize("criterion", ["adaptive_bic", "aic"])
def test_a_support_that_fits_exactly_never_wins(criterion):
    for seed in range(5):
        results = model_of(designs.untied(seed), known=False).select(criterion=criterion)
        spare = sum(
            max(size - len(results.selected_random["g"]), 0) for size in designs.PAPER_SIZES
        )
        assert not 0 < spare <= len(results.selected_fixed)


def borderline(seed):
    """Weak effects, so that the choice is easily swayed."""
    data = oracles.study(seed, groups=20, size=6)
    slopes = np.random.default_rng(seed + 99).standard_normal((2, 20))[:, data.g]
    weak = (
        0.17 * data.x3
        + 0.17 * data.x1 * data.x2
        + 0.4 * slopes[0] * data.x2
        + slopes[1] * (data.f == "b")
    )
    return data.assign(y=data.y + weak + 0.3 * (data.h == "v"))


@pytest.mark.parametrize("seed", range(8))
def test_invariances(seed):
    data, formula = borderline(seed), "y ~ x1 * x2 + x3 * f + x4 + h + (x1 + x2 + x3 + f | g)"
    expected = chosen(mixedsel.from_formula(formula, data))
    variants = [
        data.assign(y=data.y * 1e6, x1=data.x1 * 1e-6, x3=data.x3 * 1e6),
        data.assign(y=data.y * 1e-6 + 100, x2=data.x2 * 1e6),
        data.assign(x1=data.x1 + 2000, x2=data.x2 - 50, x3=data.x3 + 1e4),
        data.sample(frac=1, random_state=0).assign(g=lambda d: -d.g),
        data.assign(
            f=pd.Categorical(data.f, ["c", "b", "a"]), h=pd.Categorical(data.h, list("wzuv"))
        ),
    ]
    assert [chosen(mixedsel.from_formula(formula, variant)) for variant in variants] == [
        expected
    ] * 5
    assert (
        chosen(
            mixedsel.from_formula("y ~ h + x4 + f * x3 + x2 * x1 + (f + x3 + x2 + x1 | g)", data)
        )
        == expected
    )


@pytest.mark.parametrize("seed", range(4))
def test_invariances_in_a_crowded_model_with_known_variances(seed):
    problem = designs.untied(seed)
    data = problem.data.assign(
        y=problem.data.y * 1e-6, v=problem.data.v * 1e-12, x3=problem.data.x3 * 1e6
    )
    terms = "0 + " + " + ".join(problem.terms[::-1])
    other = mixedsel.from_formula(f"y ~ {terms} + ({terms} | g)", data[::-1], obs_var="v")
    assert chosen(other) == chosen(model_of(problem).select())


def test_rules():
    data = DATA.assign(y=DATA.y + 2 * DATA.x3 * DATA.x4 - DATA.x1)
    model = MixedModel.from_formula("y ~ x1 + x2 + x3 * x4 + f + bs(v, df=3) + (x1 + x2 | g)", data)
    base = {"Intercept", "x2", "f", "x3:x4"}
    assert chosen(model.select()) == (base | {"x3", "x4"}, TRUTH[1])
    assert chosen(model.select(marginality=False))[0] == base
    assert "x1" in model.select(random_needs_fixed=True).selected_fixed
    kept = model.select(keep=["bs(v,df=3)"], keep_re={"g": "x2"})
    assert len(kept.params.filter(like="bs(")) == 3
    assert "x2" in kept.selected_random["g"]
    assert chosen(model.select(max_fixed=3, max_random=0)) == (
        {"Intercept", "x3", "x4", "x3:x4"},
        {"Intercept"},
    )
    assert chosen(model.select(max_fixed=0))[0] == {"Intercept"}


def test_intercepts_and_whole_factors_can_be_selected_away():
    rng = np.random.default_rng(0)
    data = DATA.assign(
        y=DATA.x1 + rng.standard_normal(30)[DATA.g] + rng.standard_normal(240),
        k=np.arange(240) % 12,
    )
    results = mixedsel.from_formula(
        "y ~ x1 + x2 + (x1 | k) + (1 | g)", data, select_intercepts=True
    )
    assert results.formula == "y ~ 0 + x1 + (1 | g)"
    assert results.selected_random == {"k": [], "g": ["Intercept"]}


@pytest.mark.parametrize(("correlation", "bar"), [(0.0, "||"), (0.9, "|")])
def test_correlations_stay_only_if_they_pay(correlation, bar):
    rng = np.random.default_rng(0)
    white = np.linalg.qr(rng.standard_normal((30, 2)))[0] * np.sqrt(30)
    effects = (white @ np.linalg.cholesky([[1, correlation], [correlation, 1]]).T)[DATA.g]
    data = DATA.assign(y=effects[:, 0] + effects[:, 1] * DATA.x1 + 0.5 * rng.standard_normal(240))
    assert (
        mixedsel.from_formula("y ~ x2 + (x1 + x2 | g)", data).formula == f"y ~ 1 + (1 + x1 {bar} g)"
    )


def test_results_are_those_of_the_formula():
    results = mixedsel.from_formula(FORMULA, DATA, obs_var="v", re_cov="diagonal")
    for reml in (True, False):
        again, plain = (
            results.fit(reml=reml),
            MixedModel.from_formula(results.formula, DATA, obs_var="v").fit(reml),
        )
        assert (again.llf, again.bic) == (plain.llf, plain.bic)
        pd.testing.assert_series_equal(again.params, plain.params)
        pd.testing.assert_frame_equal(again.path.to_frame(), results.path.to_frame())
    for row in results.candidates[:4].itertuples():
        assert_allclose(
            MixedModel.from_formula(row.formula, DATA, obs_var="v").fit(False).llf,
            row.llf,
            atol=1e-6,
        )
    assert_allclose(results.candidates.weight.sum(), 1)
    assert_allclose(results.predict(DATA[["x1", "x2", "f", "g"]]), results.fittedvalues)
    text = " ".join(str(results.summary()).split())
    assert "Dropped fixed effects: x3, x4, h." in text
    assert 'ignore the selection; for valid ones use inference="split"' in text


def test_path_runs_from_the_full_fit_to_the_smallest_model():
    model = MixedModel.from_formula(
        FORMULA, DATA.assign(x1=DATA.x1 * 100, y=DATA.y + 50), re_cov="diagonal"
    )
    path, full = model.select(eta=1.0, lams=[0.0, 1.0, 1e6]).path, model.fit(reml=False)
    frame = path.to_frame()
    assert frame.converged.all()
    assert_allclose(path.fe_params.iloc[0], full.params, rtol=1e-2, atol=1e-4)
    assert_allclose(path.gamma.iloc[0], np.diag(full.cov_re), rtol=1e-2)
    assert_allclose(frame.llf[0], full.llf, atol=1e-6)
    assert list(frame.iloc[-1][["n_fixed", "n_random"]]) == [1, 1]
    assert (path.fe_params.iloc[-1, 1:] == 0).all()


def test_split_inference_estimates_on_the_groups_that_did_not_select():
    results = mixedsel.from_formula(FORMULA, DATA, inference="split", random_state=1)
    used = DATA.g.isin(results.ranef["g"].index)
    assert results.nobs == used.sum() == 120
    pd.testing.assert_series_equal(
        results.bse, MixedModel.from_formula(results.formula, DATA[used]).fit().bse
    )
    assert results.formula == mixedsel.from_formula(FORMULA, DATA[~used]).formula
    assert "ignore the selection" not in str(results.summary())


def test_stability_is_the_same_for_any_workers():
    from dask.distributed import Client, LocalCluster

    results = mixedsel.from_formula(FORMULA, DATA)
    table = results.stability(12, random_state=3)
    assert ((table.frequency > 0.5) == table.selected).all()
    pd.testing.assert_frame_equal(results.stability(12, random_state=3, n_jobs=2), table)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        pd.testing.assert_frame_equal(results.stability(12, random_state=3), table)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_progress_bar(capsys):
    mixedsel.from_formula(FORMULA, DATA).stability(2)
    assert not re.search("Select|Stab", capsys.readouterr().err)
    mixedsel.from_formula(FORMULA, DATA, progress=True).stability(2, progress=True)
    assert re.search("(?s)Selecting.*Stability.*2/2", capsys.readouterr().err)


def test_crossed_selection_and_resampling():
    data, real = designs.experiment(0)
    terms = " + ".join(designs.FACTORIAL)
    results = mixedsel.from_formula(f"y ~ {terms} + ({terms} | subject) + ({terms} || item)", data)
    found = {"fixed": results.selected_fixed, **results.selected_random}
    assert {side: set(terms) - {"Intercept"} for side, terms in found.items()} == real
    with pytest.raises(mixedsel.OptionError, match="resample_by"):
        results.stability(2)
    assert set(results.stability(1, resample_by="item").group) == {"", "subject", "item"}
    penalised = results.model.fit_regularized("l1", 0.0)
    assert_allclose(penalised.predict(data), penalised.refit(reml=False).fittedvalues, atol=1e-4)


def test_nested_resampling_holds_out_the_outermost_factor():
    results = mixedsel.from_formula(
        "y ~ x1 + x2 + (1 | outer/g)", DATA.assign(outer=DATA.g // 3), inference="split"
    )
    assert [len(table) for table in results.ranef.values()] == [5, 15]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"critrion": "bic"}, "Did you mean 'criterion'"),
        ({"criterion": "BIC"}, "Did you mean 'bic'"),
        ({"keep": "x9"}, "no fixed term"),
        ({"keep_re": ["x4"]}, "no random term"),
        ({"keep_re": {"h": ["x1"]}}, "no grouping factor"),
        ({"keep": ["x1", "x2"], "max_fixed": 1}, "must stay"),
        ({"max_random": -1}, "whole number"),
        ({"lams": []}, "empty"),
        ({"inference": "exact"}, "naive"),
        ({"reml": "no"}, "True or False"),
        ({"random_state": "x"}, "seed"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(mixedsel.OptionError, match=message):
        mixedsel.from_formula(FORMULA, DATA, **options)


@pytest.mark.parametrize("slopes", [["x1"], ["x1", "x2", "x3"]])
def test_an_off_centre_slope_is_reported_as_the_search_found_it(slopes):
    rng, terms = np.random.default_rng(0), " + ".join(slopes)
    data = DATA.assign(y=DATA.x1 + rng.standard_normal(30)[DATA.g] + 0.5 * rng.standard_normal(240))
    for name in slopes:
        data["y"] += 0.6 * rng.standard_normal(30)[data.g] * data[name]
    moved = data.assign(x1=data.x1 + 40)
    old, new = (mixedsel.from_formula(f"y ~ x1 + ({terms} | g)", own) for own in (data, moved))
    assert new.selected_random == old.selected_random == {"g": ["Intercept", *slopes]}
    assert_allclose(
        [new.bse["x1"], new.cov_re.iloc[1, 1]], [old.bse["x1"], old.cov_re.iloc[1, 1]], rtol=0.03
    )
    assert ("centred(x1, " in new.formula) == (len(slopes) > 1)
    assert_allclose(MixedModel.from_formula(new.formula, moved).fit().llf, new.llf)
    assert_allclose(new.predict(moved[:3]), new.fittedvalues[:3])
    split = mixedsel.from_formula(f"y ~ x1 + ({terms} | g)", moved, inference="split")
    assert_allclose(split.predict(moved.loc[split.resid.index]), split.fittedvalues)


def test_a_rare_level():
    data = DATA.assign(f=DATA.f.where(DATA.index != 0, "rare"))
    assert (
        "f" in mixedsel.from_formula("y ~ x1 + f + (x1 | g)", data, criterion="cv").selected_fixed
    )
    # The level falls in one half or the other, and neither passes silently.
    outcomes = set()
    for seed in range(6):
        with warnings.catch_warnings(), pytest.raises(Exception, match="cannot estimate") as caught:
            warnings.simplefilter("error")
            mixedsel.from_formula(
                "y ~ f + (1 | g)", data, keep="f", inference="split", random_state=seed
            )
        outcomes.add(caught.type)
    assert outcomes == {mixedsel.MixedSelWarning, mixedsel.ModelError}


def test_a_factor_slope_that_varies_at_one_level_is_found():
    rng, data = np.random.default_rng(0), oracles.study(size=16)
    y = rng.standard_normal((2, 30))[:, data.g]
    data["y"] = y[0] + 1.5 * y[1] * (data.h == "w") + rng.standard_normal(len(data))
    assert chosen(mixedsel.from_formula("y ~ 1 + (h + f || g)", data))[1] == {"Intercept", "h"}


def test_models_are_scored_as_their_formulas_code_them():
    data = DATA.assign(y=DATA.y + 6 * (DATA.f == "b") * (DATA.h == "v"))
    for options in ({"marginality": False}, {"select_intercepts": True}):
        results = mixedsel.from_formula("y ~ f * h + (1 | g)", data, criterion="bic", **options)
        assert results.selected_fixed == ["Intercept", "f", "h", "f:h"]
        for row in results.candidates[:3].itertuples():
            assert_allclose(MixedModel.from_formula(row.formula, data).fit().bic, row.bic)


def test_what_a_selection_cannot_do_it_says():
    with pytest.warns(mixedsel.MixedSelWarning, match="cannot apply to 'x1'"):
        mixedsel.from_formula("y ~ x2 + (x1 | g)", DATA, random_needs_fixed=True)
    rng, cell = np.random.default_rng(0), np.arange(240) // 4
    y = DATA.x1 + rng.standard_normal(30)[DATA.g] + rng.standard_normal(60)[cell]
    data = DATA.assign(y=y + 1e-6 * rng.standard_normal(240), cell=cell)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = mixedsel.from_formula("y ~ x1 + x2 + (1 | g/cell)", data)
    assert "x1" in results.selected_fixed or any("passed over" in str(w.message) for w in caught)
