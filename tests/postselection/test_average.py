"""Averages of models, against a fit of every formula."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import mixedsel
from mixedsel import MixedModel
from mixedsel.estimation import fit_like

TERMS = ["a", "b", "c"]
FORMULA = "y ~ a + b + c + (1 | g)"


def study(family="gaussian", seed=3):
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(20), 8)
    data = pd.DataFrame(rng.standard_normal((len(g), 3)), columns=TERMS)
    data = data.assign(b=0.6 * data.a + 0.8 * data.b, g=g, f=rng.choice(list("pqr"), len(g)))
    eta = 0.2 * data.a + 0.15 * data.b + 0.7 * rng.standard_normal(20)[g]
    if family == "gaussian":
        return data.assign(y=eta + rng.standard_normal(len(g)))
    if family == "poisson":
        return data.assign(y=rng.poisson(np.exp(0.6 * eta)))
    return data.assign(y=np.digitize(1.5 * eta + rng.logistic(size=len(g)), [-1, 0.5, 2]))


DATA = study()


def every_model(data, subsets, **options):
    """The fits and their weights by BIC."""
    formulas = [f"y ~ {' + '.join(terms) or 1} + (1 | g)" for terms in subsets]
    fits = [MixedModel.from_formula(formula, data, **options).fit() for formula in formulas]
    return fits, special.softmax([-0.5 * fit.bic for fit in fits])


@pytest.mark.parametrize("family", ["gaussian", "poisson", "ordinal"])
def test_against_enumeration(family):
    data, subsets = study(family), [s for k in range(4) for s in combinations(TERMS, k)]
    fits, weights = every_model(data, subsets, family=family)
    results = mixedsel.from_formula(FORMULA, data, family=family, criterion="bic")
    average = results.average()
    values, errors = (
        pd.DataFrame([getattr(fit, name) for fit in fits])[TERMS].to_numpy()
        for name in ("params", "bse")
    )
    for conditional in (False, True):
        shares = weights[:, None] * (~np.isnan(values) | (not conditional))
        shares /= shares.sum(axis=0)
        mean = np.sum(shares * np.nan_to_num(values), axis=0)
        variance = np.sum(
            shares * (np.nan_to_num(errors) ** 2 + (np.nan_to_num(values) - mean) ** 2), 0
        )
        table = average.tidy(conditional=conditional).set_index("term").loc[TERMS]
        assert_allclose((table.estimate - mean) / variance**0.5, 0, atol=0.04)
        assert_allclose(table.std_error, variance**0.5, 0.05)
    assert_allclose(table.weight, weights @ ~np.isnan(values), atol=0.01)
    assert_allclose(table.weight, results.inclusion.set_index("term").probability[TERMS], atol=0.01)
    expected = sum(w * fit.predict(data) for w, fit in zip(weights, fits, strict=True))
    assert_allclose(average.predict(data), expected, atol=0.01)
    if family == "ordinal":
        thresholds = weights @ [fit.thresholds for fit in fits]
        assert_allclose(average.tidy("thresholds").estimate, thresholds, atol=0.005)


def test_one_model_is_its_own_average():
    results = mixedsel.from_formula(FORMULA, DATA, keep=TERMS, tests="kenward-roger")
    average = results.average()
    pd.testing.assert_frame_equal(average.tidy().iloc[:, :-1], results.tidy())
    pd.testing.assert_frame_equal(
        average.get_prediction(alpha=0.2), results.get_prediction(alpha=0.2)
    )
    pd.testing.assert_frame_equal(average.slopes("a"), results.slopes("a"))
    pd.testing.assert_frame_equal(average.conf_int(0.1), results.conf_int(0.1))


def test_a_model_that_cannot_be_fitted_is_reported(monkeypatch):
    def refusing(reported, full_rank):
        if "c" in full_rank.design.spec.fixed_names():
            raise mixedsel.ModelError("It is refused.")
        return fit_like(reported, full_rank)

    monkeypatch.setattr("mixedsel.postselection.average.fit_like", refusing)
    results = mixedsel.from_formula(FORMULA, DATA)
    with pytest.warns(mixedsel.MixedSelWarning, match="left out of the average.*It is refused"):
        average = results.average()
    assert "c" not in average.params
    assert average.models.weight.sum() == pytest.approx(1)


def test_prediction_intervals_add_the_spread_between_the_models():
    average = mixedsel.from_formula(FORMULA, DATA, tests="z").average()
    new = DATA[:5].assign(a=3.0, b=-3.0)
    tables = [
        MixedModel.from_formula(formula, DATA).fit(tests="z").get_prediction(new, random=False)
        for formula in average.models.formula
    ]
    weights, table = average.models.weight, average.get_prediction(new, random=False)
    squares = weights @ np.array([t.mean_se**2 + (t["mean"] - table["mean"]) ** 2 for t in tables])
    assert_allclose(table.mean_se, squares**0.5, 1e-5)
    assert_allclose(
        table.mean_ci_lower, table["mean"] - stats.norm.isf(0.025) * table.mean_se, 1e-5
    )
    means = average.marginal_means(at={"a": 3, "b": -3, "c": new.c[0]})
    assert_allclose([means.estimate[0], means.std_error[0]], table.iloc[0, :2], 1e-6)


def test_a_main_effect_is_the_slope_where_the_other_variable_is_zero():
    data = DATA.assign(y=DATA.y + 0.4 * DATA.c + 0.17 * DATA.a * DATA.c)
    near, far = (
        mixedsel.from_formula("y ~ a * c + (1 | g)", data.assign(c=data.c + shift)).average()
        for shift in (0.0, 50.0)
    )
    assert 0.1 < near.tidy().weight.iloc[-1] < 0.9
    assert far.params["a"] == pytest.approx(near.params["a"] - 50 * near.params["a:c"], 1e-4)
    pd.testing.assert_frame_equal(far.slopes("a"), near.slopes("a"), rtol=1e-4)
    assert "their interactions or powers are 0" in " ".join(near.summary().notes)


def test_the_coding_of_a_factor_changes_no_mean():
    data = DATA.assign(y=DATA.y + 0.45 * (DATA.f == "r"))
    contrasts, cells = (
        mixedsel.from_formula(f"y ~ {terms} + a + (1 | g)", data).average()
        for terms in ("f", "0 + f")
    )
    assert 0.1 < contrasts.tidy().weight[1] < 0.9
    assert_allclose(cells.tidy().weight[:3], 1.0)
    expected = contrasts.marginal_means("f", at={"a": 0})
    assert_allclose(cells.tidy().iloc[:3, 1:4], expected.iloc[:, 1:4], 1e-4)


@pytest.mark.filterwarnings("ignore:Collinear")
def test_terms_that_span_one_another_are_not_averaged():
    data = DATA.assign(total=DATA.a + DATA.b)
    average = mixedsel.from_formula(
        "y ~ a + b + total + c + (1 | g)", data, criterion="bic"
    ).average()
    assert list(average.params.index[average.params.isna()]) == ["a", "b", "total"]
    assert "span one another" in " ".join(average.summary().notes)
    mean = average.marginal_means(at={"a": 1, "b": 0, "c": 0}).estimate[0]
    new = pd.DataFrame({"a": [1], "b": 0, "total": 1, "c": 0})
    assert mean == pytest.approx(average.predict(new, random=False)[0])


def test_a_zero_part_that_some_models_lack():
    data = study("poisson")
    data = data.assign(y=data.y.mask(data.index % 9 == 0, 0))
    average = mixedsel.from_formula(FORMULA, data, family="poisson", zero_formula="~1").average()
    having = average.models.zero != ""
    assert 0.02 < average.models.weight[having].sum() < 0.98
    chances = [
        MixedModel.from_formula(formula, data, family="poisson", zero_formula="~1")
        .fit()
        .predict(scale="zero")[0]
        for formula in average.models.formula[having]
    ]
    expected = average.models.weight[having] @ np.array(chances)
    assert_allclose(average.predict(scale="zero"), expected, 1e-3)
    assert_allclose(average.get_prediction(data[:3], scale="zero")["mean"], expected, 1e-3)
    ends = average.get_prediction(data[:9]).filter(like="obs")
    assert (ends == ends.round().abs()).all(axis=None)


def test_saving(tmp_path):
    formula = "y ~ a + b + f + (a | g) + (1 | h)"
    data = DATA.assign(h=DATA.index % 5, a=DATA.a + 3)
    average = mixedsel.from_formula(formula, data).average()
    average.save(tmp_path / "bare")
    average.save(tmp_path / "rows", include_data=True)
    bare, whole = (mixedsel.load(tmp_path / name) for name in ("bare", "rows"))
    for again in (bare, whole, pickle.loads(pickle.dumps(average))):
        assert str(again.summary()) == str(average.summary())
        assert_allclose(again.predict(data, random=["g"]), average.predict(data, random=["g"]))
        pd.testing.assert_frame_equal(again.contrasts("f"), average.contrasts("f"))
    assert_allclose(whole.get_prediction(data[:2]), average.get_prediction(data[:2]), 1e-5)
    with pytest.raises(mixedsel.ModelError, match="include_data=True"):
        bare.predict()


def test_a_model_with_infinite_estimates_is_reported():
    data = DATA.assign(y=(DATA.y > 0) & (DATA.index > 2), rare=DATA.index < 3)
    results = mixedsel.from_formula("y ~ a + rare + (1 | g)", data, family="binomial")
    with pytest.warns(mixedsel.ConvergenceWarning, match="no proper estimates.*Separation"):
        results.average()


def test_a_skewed_prediction_interval_is_near_the_mixtures_quantiles():
    data, options = DATA.assign(y=np.exp(DATA.y)), {"family": "lognormal"}
    average = mixedsel.from_formula(FORMULA, data, tests="z", **options).average()
    fits = [
        MixedModel.from_formula(f, data, **options).fit(tests="z") for f in average.models.formula
    ]
    low, high = np.log([fit.get_prediction().filter(like="obs") for fit in fits]).T
    ends = np.log(average.get_prediction().filter(like="obs").to_numpy().T)
    below = stats.norm.cdf(ends[..., None], (low + high) / 2, (high - low) / 3.92)
    assert_allclose(
        (below @ average.models.weight.to_numpy()).T, [[0.025, 0.975]] * 160, atol=0.006
    )
