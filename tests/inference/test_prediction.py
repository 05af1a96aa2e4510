"""Predictions and their intervals, against dense formulas."""

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from small_study import DATA, GROUPS, X, Z, fit

import mixedsel
from mixedsel import MixedModel


def test_prediction_of_few_rows_uses_the_training_state(rich):
    new = DATA.drop(columns="y")
    for rows in (new[:1], new[new.f == "c"], new[::-1], new[:0]):
        pd.testing.assert_series_equal(rich.predict(rows), rich.fittedvalues[rows.index])
    assert_allclose(rich.predict(new.iloc[3].to_dict()), rich.fittedvalues[3])


def test_prediction_with_gaps_and_new_groups(rich):
    new = DATA[:4].assign(x1=[np.nan, 0, 0, 0], g=[0, np.nan, 99, 1])
    predicted, fixed = rich.predict(new), rich.predict(new.drop(columns="g"), random=False)
    assert list(predicted.isna()) == [True, False, False, False]
    assert list(fixed.isna()) == [True, False, False, False]
    assert predicted[2] == fixed[2]
    assert predicted[3] != fixed[3]
    assert list(rich.get_prediction(new)["mean"].isna()) == list(predicted.isna())
    assert rich.predict(new[:1]).isna().all()
    with pytest.raises(mixedsel.DataError, match="new group 'nan', '99'"):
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


def test_intervals_with_several_factors_survive_a_shift():
    data = oracles.study(size=24)
    old, new = (
        fit("y ~ x1 + (x1 | g/f)", own).get_prediction()
        for own in (data, data.eval("x1 = x1 + 1e5"))
    )
    assert_allclose(new.mean_se, old.mean_se, rtol=1e-3)


def test_a_missing_group_is_a_new_one(d):
    results = MixedModel.from_formula("y ~ x + (1 | g/a)", d).fit()
    gaps = pd.DataFrame({"x": 1.0, "g": [None, 3, 3], "a": ["p", None, "p"]})
    new = gaps.fillna({"g": 99, "a": "new"})
    pd.testing.assert_frame_equal(results.get_prediction(gaps), results.get_prediction(new))
    assert results.predict(gaps).nunique() == 3
    with pytest.raises(mixedsel.DataError, match="missing or new group"):
        results.predict(gaps, new_groups="raise")


@pytest.mark.parametrize("failures", ["size - incidence", "healthy"])
def test_new_rows_have_the_trials_of_cbind(failures, tmp_path):
    data = mixedsel.datasets.load("cbpp").eval("healthy = size - incidence")
    right, options = "C(period) + (1 | herd)", {"data": data, "family": "binomial"}
    expected = MixedModel.from_formula(f"incidence ~ {right}", trials="size", **options).fit()
    MixedModel.from_formula(f"cbind(incidence, {failures}) ~ {right}", **options).fit().save(
        tmp_path / "model"
    )
    results, new = mixedsel.load(tmp_path / "model"), data.assign(incidence=np.nan)
    rows = data if failures == "healthy" else new
    assert_allclose(results.get_prediction(rows), expected.get_prediction(data), atol=1e-8)
    single = results.get_prediction(data[["period", "herd"]])
    assert_allclose(single, expected.get_prediction(data, trials=1), atol=1e-8)
