"""Normal priors on coefficients, against blme and a dense formula."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real, reference
from scipy import stats

import mixedsel
from mixedsel import ConvergenceWarning, MixedModel, OptionError

pytestmark = pytest.mark.filterwarnings("error")
CASES = reference("priors")


@pytest.mark.parametrize("case", CASES, ids=[f"{j} {c['data']}" for j, c in enumerate(CASES)])
def test_against_blme(case):
    model = case["formula"], real(case["data"])
    names = MixedModel.from_formula(*model, family=case["family"]).exog_names
    priors = {name: (0, sd) for name, sd in zip(names, case["sds"], strict=True) if sd}
    results = MixedModel.from_formula(*model, family=case["family"], priors=priors).fit(
        case["reml"]
    )
    assert results.converged
    assert_allclose((results.params - case["params"]) / case["bse"], 0, atol=0.005)
    assert_allclose(results.bse, case["bse"], rtol=0.01)
    variances = np.concatenate([np.diag(cov) for cov in results.varcorr.values()])
    assert_allclose([*variances, results.scale], [*case["variances"], case["scale"]], rtol=3e-3)


@pytest.mark.parametrize("priors", [{"Days": (4, 1.5), "Intercept": (240, 5)}, "weak"])
@pytest.mark.parametrize(
    "options", [{}, {"obs_var": 900.0}, {"correlation": "ar1", "time": "Days"}]
)
def test_against_the_dense_formula(sleep, priors, options):
    formula = "Reaction ~ Days + (1 | Subject)"
    model = MixedModel.from_formula(formula, sleep, priors=priors, **options)
    results, x, y = model.fit(reml=False), model.exog, model.endog
    same = np.equal.outer(*[sleep.Subject.to_numpy()] * 2)
    lags = np.abs(np.subtract.outer(*[sleep.Days.to_numpy()] * 2))
    noise = options.get("obs_var", results.scale) * results.noise_params.get("rho", 0.0) ** lags
    cov = same * (results.cov_re.iloc[0, 0] + noise)
    mean, precision = np.array([240, 4]), np.diag([5.0**-2, 1.5**-2])
    if priors == "weak":
        mean, precision = np.zeros(2), np.diag([0, (x[:, 1].std() / (2.5 * y.std())) ** 2])
    information = x.T @ np.linalg.solve(cov, x) + precision
    beta = np.linalg.solve(information, x.T @ np.linalg.solve(cov, y) + precision @ mean)
    assert results.converged
    assert_allclose(results.params, beta, rtol=1e-7)
    assert_allclose(results.cov_params(), np.linalg.inv(information), rtol=1e-6)
    assert results.llf == pytest.approx(stats.multivariate_normal.logpdf(y, x @ beta, cov))
    assert results.aic == pytest.approx(
        MixedModel.from_formula(formula, sleep, **options).fit().aic
    )


@pytest.mark.parametrize("family", ["binomial", "poisson", "ordinal"])
def test_weak_priors_mend_separation(family, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.standard_normal(200), "f": list("abcd") * 50, "g": np.arange(200) // 10}
    )
    noisy = np.digitize(data.x + rng.logistic(size=200), [0] if family == "binomial" else [0, 1])
    data["y"], formula = noisy * (data.f != "d"), "y ~ x + f + (1 | g)"
    with pytest.warns(ConvergenceWarning, match='Separation: f.*priors="weak"'):
        MixedModel.from_formula(formula, data, family=family).fit()
    results = mixedsel.from_formula(formula, data, family=family, priors="weak")
    assert results.converged
    assert "f" in results.selected_fixed
    assert -12 < results.params["f[T.d]"] < -2
    assert results.bse.max() < 5
    other = data.assign(x=1000 * data.x + 5000, f=data.f.replace({"a": "z"}))
    again = mixedsel.from_formula(formula, other, family=family, priors="weak")
    assert_allclose(again.fittedvalues, results.fittedvalues, atol=1e-5)
    results.save(tmp_path / "model", include_data=True)
    assert_allclose(mixedsel.load(tmp_path / "model").model.fit().params, results.params)


def test_a_term_gives_its_prior_to_each_coefficient():
    model = "angle ~ recipe + (1 | replicate)", real("cake")
    by_term = MixedModel.from_formula(*model, priors={"recipe": (1, 1e-4)}).fit()
    assert_allclose(by_term.params[1:], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ("flat", "'weak' or a dict"),
        ({"Day": (0, 1)}, "Did you mean 'Days'"),
        ({"Days": 1}, "a mean and a standard deviation"),
        ({"Days": (0, 0)}, "above 0"),
        ({"Days": (np.nan, 1)}, "above 0"),
    ],
)
def test_refusals(sleep, priors, cause):
    with pytest.raises(OptionError, match=cause):
        MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", sleep, priors=priors)
