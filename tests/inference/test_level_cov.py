"""A known covariance among a factor's levels, against metafor and dense formulas."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import mixedsel
from mixedsel import MixedModel, cli

CASES = json.loads((Path(__file__).parents[1] / "reference" / "dependence.json").read_text())
TREE = mixedsel.datasets.load("offspring_tree").set_index("species")
NAMES, MATRIX = TREE.index, TREE.to_numpy()
SEEN = np.arange(0, 120, 2)  # The other species have no rows.


@pytest.mark.parametrize("case", CASES["metafor"])
def test_against_metafor(case):
    data = mixedsel.datasets.load("offspring")
    data = data.assign(phylogeny=data.species, effect=data.index)
    formula = "yi ~ environment + (1 | article) + (1 | effect) + (1 | species) + (1 | phylogeny)"
    model = MixedModel.from_formula(formula, data, obs_var="vi", level_cov={"phylogeny": TREE})
    results = model.fit(case["reml"])
    assert results.llf == pytest.approx(case["llf"], abs=1e-6)
    assert_allclose([results.params, results.bse], [case["params"], case["bse"]], atol=1e-5)
    assert_allclose([v.iat[0, 0] for v in results.varcorr.values()], case["variances"], atol=1e-5)
    effects = pd.Series(case["effects"])
    assert_allclose(results.ranef["phylogeny"].Intercept[effects.index], effects, atol=1e-5)


def study(seed=0, each=4, shared=1.0, own=0.0, slope=0.5):
    rng, codes = np.random.default_rng(seed), np.repeat(SEEN, each)
    effects = rng.multivariate_normal(np.zeros(120), MATRIX, 2)[:, codes]
    x, site = rng.standard_normal(len(codes)), rng.integers(7, size=len(codes))
    eta = (
        0.5 * x
        + shared * (effects[0] + slope * x * effects[1])
        + 0.5 * rng.standard_normal(7)[site]
    )
    eta += own * rng.standard_normal(120)[codes]
    columns = {"x": x, "site": site, "code": codes, "species": NAMES[codes], "twin": NAMES[codes]}
    y, count = eta + rng.standard_normal(len(x)), rng.poisson(np.exp(0.7 * eta))
    return pd.DataFrame(columns).assign(y=y, count=count, t=np.arange(len(x)) % each)


DATA = study()


def effects_cov(results, first, second):
    """The covariance between the random parts of two tables' rows."""
    gamma, site = results.varcorr["species"].to_numpy(), results.varcorr["site"].iat[0, 0]
    left, right = (np.c_[np.ones(len(own)), own.x] for own in (first, second))
    related = MATRIX[np.ix_(first.code, second.code)] * (left @ gamma @ right.T)
    return related + site * np.equal.outer(first.site.to_numpy(), second.site.to_numpy())


FORMULA = "y ~ x + (x | species) + (1 | site)"


def test_likelihood_and_predictions_against_the_dense_formulas(tmp_path):
    results = MixedModel.from_formula(FORMULA, DATA, level_cov={"species": TREE}).fit(reml=False)
    omega = effects_cov(results, DATA, DATA) + results.scale * np.eye(len(DATA))
    x = np.c_[np.ones(len(DATA)), DATA.x]
    assert results.llf == pytest.approx(
        stats.multivariate_normal.logpdf(DATA.y, x @ results.params, omega)
    )

    new = pd.DataFrame({"code": [0, 1, 77], "x": [0.5, -1.0, 2.0], "site": 3})
    new["species"], new_x = NAMES[new.code], np.c_[np.ones(3), new.x]
    weights = np.linalg.solve(omega, across := effects_cov(results, DATA, new))
    left = new_x - weights.T @ x
    variances = effects_cov(results, new, new) - across.T @ weights
    variances += left @ results.cov_params().to_numpy() @ left.T
    table = results.get_prediction(new)
    assert_allclose(table["mean"], left @ results.params + weights.T @ DATA.y)
    assert_allclose(table.mean_se**2, variances.diagonal())

    results.save(tmp_path / "bare")
    for again in mixedsel.load(tmp_path / "bare"), pickle.loads(pickle.dumps(results)):
        assert_allclose(again.predict(new, new_groups="raise"), table["mean"])
    assert len(results.ranef["species"]) == 120
    hat = 1 - results.scale * np.linalg.inv(omega + 1e9 * x @ x.T).diagonal()
    assert_allclose(results.influence(max_refits=0).leverage, hat, atol=1e-5)


def test_one_row_for_each_level_and_a_singular_matrix():
    """An animal model, in which two animals are clones."""
    matrix, data = MATRIX[np.ix_(*[np.append(0, SEEN[:-1])] * 2)], study(each=1)
    given = pd.DataFrame(3 * matrix, NAMES[SEEN], NAMES[SEEN])
    results = MixedModel.from_formula("y ~ 1 + (1 | species)", data, level_cov=given).fit(False)

    def loss(at):
        omega = np.exp(at[1]) * 3 * matrix + np.exp(at[2]) * np.eye(60)
        return -stats.multivariate_normal.logpdf(data.y, np.full(60, at[0]), omega)

    best = optimize.minimize(loss, [0.0, -1.0, 0.0], method="Nelder-Mead", tol=1e-9)
    assert results.llf == pytest.approx(-best.fun, abs=1e-6)
    assert results.icc == pytest.approx(special.expit(np.log(3) + best.x[1] - best.x[2]), abs=1e-3)


def test_laplace_against_the_dense_formula():
    formula, options = FORMULA.replace("y", "count", 1), {"family": "poisson"}
    results = MixedModel.from_formula(formula, DATA, level_cov={"species": TREE}, **options).fit()
    x, y = np.c_[np.ones(len(DATA)), DATA.x], DATA["count"].to_numpy()

    def laplace(beta, factor):
        cov, effects = factor * effects_cov(results, DATA, DATA), np.zeros(len(y))
        for _ in range(30):
            mean = np.exp(x @ beta + effects)
            weights = np.linalg.solve(cov + np.diag(1 / mean), effects + (y - mean) / mean)
            effects = cov @ weights
        log_det = np.linalg.slogdet(np.eye(len(y)) + cov * mean)[1]
        return stats.poisson.logpmf(y, mean).sum() - 0.5 * (weights @ effects + log_det)

    beta = results.params.to_numpy()
    assert results.converged
    assert results.llf == pytest.approx(laplace(beta, 1.0), abs=1e-7)
    for step in 1e-4 * np.eye(3):
        ends = [laplace(beta + sign * step[:2], 1 + sign * step[2]) for sign in (1, -1)]
        assert abs(ends[0] - ends[1]) / 2e-4 < 1e-3


@pytest.mark.parametrize("family", ["negative_binomial", "student_t", "ordinal"])
def test_the_identity_changes_nothing(family):
    data, identity = DATA.assign(y=DATA["count"].clip(0, 4)), TREE * 0 + np.eye(120)
    plain, related = (
        MixedModel.from_formula("y ~ x + (1 | species)", data, family=family, level_cov=given).fit()
        for given in (None, identity)
    )
    assert related.converged == plain.converged
    assert related.llf == pytest.approx(plain.llf, abs=1e-6)
    assert_allclose(related.get_prediction(data[:5]), plain.get_prediction(data[:5]), 1e-3, 1e-4)


def test_with_correlated_noise():
    options = {
        "level_cov": {"species": TREE},
        "correlation": "ar1",
        "time": "t",
        "within": "species",
    }
    results = MixedModel.from_formula(FORMULA, DATA, **options).fit(reml=False)
    lags, same = (
        abs(np.subtract.outer(*[DATA.t.to_numpy()] * 2)),
        np.equal.outer(*[DATA.code.to_numpy()] * 2),
    )
    omega = (
        effects_cov(results, DATA, DATA)
        + results.scale * same * results.noise_params["rho"] ** lags
    )
    assert results.llf == pytest.approx(
        stats.multivariate_normal.logpdf(DATA.y, results.predict(random=False), omega)
    )


@pytest.mark.parametrize(("shared", "own", "chosen"), [(1.5, 0, "species"), (0, 1, "twin")])
def test_the_selection_tells_the_two_effects_apart(shared, own, chosen, tmp_path):
    formula, data = "y ~ x + t + (1 | species) + (1 | twin)", study(0, 4, shared, own, 0)
    results = mixedsel.from_formula(formula, data, level_cov={"species": TREE})
    assert results.formula == f"y ~ x + (1 | {chosen})"
    assert results.average().params["x"] == pytest.approx(results.params["x"], abs=0.02)
    results.average().save(tmp_path / "average", include_data=True)
    assert_allclose(mixedsel.load(tmp_path / "average").predict(), results.average().predict())
    assert list(results.selective().term) == ["Intercept", "x"]


def test_draws_have_the_covariance():
    results = MixedModel.from_formula(FORMULA, DATA, level_cov={"species": TREE}).fit()
    expected = effects_cov(results, DATA, DATA) + results.scale * np.eye(len(DATA))
    assert_allclose(np.cov(results.simulate(6000, 0)[:40]), expected[:40, :40], 0.08, 0.12)


def test_any_order_and_any_kind_of_table(tmp_path, capsys):
    def llf(given, data=DATA):
        return MixedModel.from_formula("y ~ x + (1 | species)", data, level_cov=given).fit().llf

    expected = llf(TREE)
    shuffled = TREE.sample(frac=1, random_state=0).sample(frac=1, random_state=1, axis=1)
    for given in shuffled, TREE.reset_index(drop=True), pl.from_pandas(TREE.reset_index()):
        assert llf(given) == pytest.approx(expected)
    numbered = pd.DataFrame(MATRIX, columns=list(map(str, range(120))))
    assert llf(numbered, DATA.assign(species=DATA.code)) == pytest.approx(expected)
    DATA.to_csv(data := tmp_path / "data.csv")
    TREE.rename_axis(None).to_csv(tree := tmp_path / "tree.csv")
    assert (
        cli.main(["fit", str(data), "y ~ x + (1 | species)", "--level-cov", f"species={tree}"]) == 0
    )
    assert f"{expected:.3f}" in capsys.readouterr().out


def test_a_related_factor_is_no_special_case_of_an_independent_one():
    plain, related, larger = (
        MixedModel.from_formula(f"y ~ {fixed} + (1 | species)", DATA, level_cov=given).fit()
        for fixed, given in [("1", None), ("1", TREE), ("x", TREE)]
    )
    assert mixedsel.compare(plain, larger).note.iloc[1] == "the levels are related differently"
    assert mixedsel.compare(related, larger).df.iloc[1] == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (TREE * np.tri(120), "not symmetric"),
        (TREE - 0.5 * np.eye(120), "not positive semi-definite"),
        (1 - TREE, "looks like distances"),
        (TREE.iloc[1:, 1:], f"lacks 1 of the data's levels: '{NAMES[0]}'"),
        (TREE.iloc[2:], "must be square"),
        (TREE.rename(index=str.lower), "same labels"),
        (TREE.where(TREE < 1), "no finite number"),
        (MATRIX, "matched by label"),
    ],
)
def test_a_bad_matrix(given, message):
    with pytest.raises(mixedsel.MixedSelError, match=message):
        MixedModel.from_formula(FORMULA, DATA, level_cov={"species": given})


def test_a_bad_name():
    with pytest.raises(mixedsel.OptionError, match=r"no grouping factor.*'species'"):
        MixedModel.from_formula(FORMULA, DATA, level_cov={"specie": TREE})


def test_a_column_of_labels_that_is_empty():
    data = pd.DataFrame({"g": list("ab") * 4, "y": np.arange(8.0) ** 2})
    matrix = pd.DataFrame({"g": np.nan, "a": [1, 0.5], "b": [0.5, 1]})
    with pytest.raises(mixedsel.DataError, match="same labels on its rows"):
        mixedsel.MixedModel.from_formula("y ~ (1 | g)", data, level_cov=matrix)
