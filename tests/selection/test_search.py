"""Selection against known truths, and what it reports."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from study import DATA, FORMULA, TRUTH, chosen

import mixedsel
from benchmarks import designs
from benchmarks.common import accuracy_of, model_of
from mixedsel import MixedModel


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
    problems = map(designs.DESIGNS[design], range(500, 510))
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


@pytest.mark.parametrize(("correlation", "bar"), [(0.0, "||"), (0.9, "|")])
def test_correlations_stay_only_if_they_lower_the_criterion(correlation, bar):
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
    assert "ignore the selection; selective() gives ones that allow for it" in text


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


def test_a_factor_slope_that_varies_at_one_level_is_found():
    rng, data = np.random.default_rng(0), oracles.study(size=16)
    y = rng.standard_normal((2, 30))[:, data.g]
    data["y"] = y[0] + 1.5 * y[1] * (data.h == "w") + rng.standard_normal(len(data))
    assert chosen(mixedsel.from_formula("y ~ 1 + (h + f || g)", data))[1] == {"Intercept", "h"}
