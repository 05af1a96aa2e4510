"""MixedSelector within scikit-learn."""

import pickle

import numpy as np
import oracles
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import special
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mixedsel

DATA = oracles.study().eval("v = v + 0.7")  # The factor f is not in X, so it counts as noise.
X = DATA[["x1", "x2", "x3", "x4"]]


def test_it_is_the_formula_model():
    estimator = sklearn.clone(mixedsel.MixedSelector(random=["x1", 2], keep=["x4"]))
    estimator = pickle.loads(pickle.dumps(estimator.fit(X, DATA.y, groups=DATA.g, obs_var=DATA.v)))
    expected = mixedsel.from_formula(
        "y ~ x1 + x2 + x3 + x4 + (x1 + x3 | g)", DATA, obs_var="v", keep="x4"
    )
    assert list(estimator.get_feature_names_out()) == ["x1", "x2", "x4"]
    assert estimator.transform(X).shape == (240, 3)
    assert_allclose(estimator.predict(X, DATA.g), expected.fittedvalues)
    assert_allclose(estimator.predict(X), expected.predict(random=False))
    assert_allclose(estimator.predict(X), estimator.intercept_ + X @ estimator.coef_)
    assert_allclose(estimator.gamma_, [expected.cov_re.loc["x1", "x1"], 0, 0, 0])


def test_groups_are_routed_through_a_pipeline_and_a_search():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), mixedsel.MixedSelector())
        search = GridSearchCV(
            pipeline, {"mixedselector__max_fixed": [0, 2]}, cv=GroupKFold(3), error_score="raise"
        )
        search.fit(X.to_numpy(), DATA.y, groups=DATA.g)
        scores = cross_val_score(
            mixedsel.MixedSelector(), X, DATA.y, cv=GroupKFold(3), params={"groups": DATA.g}
        )
    assert search.best_params_ == {"mixedselector__max_fixed": 2}
    assert list(search.best_estimator_[-1].get_support()) == [True, True, False, False]
    assert_allclose(scores.mean(), search.best_score_, atol=0.05)


def test_mistakes():
    with pytest.raises(mixedsel.OptionError, match="enable_metadata_routing"):
        mixedsel.MixedSelector().fit(X, DATA.y)
    with pytest.raises(mixedsel.OptionError, match="Did you mean 'x1'"):
        mixedsel.MixedSelector(random=["x11"]).fit(X, DATA.y, groups=DATA.g)


@pytest.mark.parametrize("option", ["exposure", "offset", "trials"])
def test_what_describes_the_rows_reaches_score(option):
    data = mixedsel.datasets.load("cbpp")
    x, y, size = data[["period"]], data.incidence, data["size"]
    family = "binomial" if option == "trials" else "poisson"
    given = {"groups": data.herd, option: np.log(size) if option == "offset" else size}
    model, folds = mixedsel.MixedSelector(random=None, family=family), GroupKFold(2)
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(model, x, y, cv=folds, params=given)
    for score, (train, test) in zip(scores, folds.split(x, y, data.herd), strict=True):
        model.fit(x.loc[train], y[train], **{key: own[train] for key, own in given.items()})
        eta = model.intercept_ + x.loc[test] @ model.coef_
        rate = special.expit(eta) if option == "trials" else np.exp(eta)
        assert score == pytest.approx(r2_score(y[test], size[test] * rate))
    with pytest.raises(mixedsel.DataError, match=option):
        model.score(x, y)
