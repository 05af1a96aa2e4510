"""Correlated noise and unequal variances, against nlme and dense formulas."""

import pickle
from functools import cache

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real, reference
from scipy import optimize, stats

import mixedsel
from benchmarks import studies
from mixedsel import DataError, MixedModel, ModelError, OptionError

CASES = reference("noise")
SLEEP = mixedsel.datasets.load("sleepstudy")
AR1 = {"correlation": "ar1", "time": "Days"}


def table(name):
    if name == "sleepstudy":
        return SLEEP.assign(w=1 + SLEEP.Days % 3)
    data = real(name)
    if name == "oats":
        return data.assign(step=(data.nitro * 5).round())
    return data.assign(visit=(data.age - 6) / 2) if name == "orthodont" else data


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_against_nlme(case):
    data, options = table(case["data"]), dict(case["options"])
    if options.pop("thinned", False):
        data = data[(data.index + 1) % 7 > 0]
    shuffled = data.sample(frac=1, random_state=0)
    results = MixedModel.from_formula(case["formula"], shuffled, **options).fit(case["reml"])
    assert results.converged
    assert -1e-5 < results.llf - case["llf"] < 1e-3
    assert_allclose(results.params, case["params"], rtol=1e-3)
    assert_allclose(results.bse, case["bse"], rtol=1e-3)
    correlations = results.noise_params.iloc[: len(case["correlations"])]
    assert_allclose(correlations, case["correlations"], atol=1e-3)
    assert_allclose(results.whitened_resid.sort_index().iloc[:8], case["whitened"], atol=2e-3)


@cache
def sleep_fit(reml=True):
    formula = "Reaction ~ Days + (1 | Subject)"
    return MixedModel.from_formula(formula, SLEEP, noise_formula="~Days", **AR1).fit(reml)


def dense(parameters, reml):
    """The deviance and β's covariance, at log τ, log σ, atanh ρ and the variance's slope."""
    log_tau, log_sigma, z, slope = parameters
    days = np.arange(10)
    deviations = np.exp(log_sigma + slope * days / 2)
    cov = np.tanh(z) ** abs(days - days[:, None]) * np.outer(deviations, deviations)
    inverse = np.linalg.inv(cov := cov + np.exp(2 * log_tau))
    x, y = np.column_stack([np.ones(10), days]), SLEEP.Reaction.to_numpy().reshape(18, 10)
    v = np.linalg.inv(18 * x.T @ inverse @ x)
    beta = v @ x.T @ inverse @ y.sum(axis=0)
    deviance = -2 * stats.multivariate_normal(x @ beta, cov).logpdf(y).sum()
    return deviance - reml * np.linalg.slogdet(2 * np.pi * v)[1], v


def parameters_of(results):
    rho, slope = results.noise_params
    halves = np.log([results.cov_re.iloc[0, 0], results.scale]) / 2
    return np.array([*halves, np.arctanh(rho), slope])


def test_satterthwaite_and_errors_against_a_dense_formula():
    results = sleep_fit()
    at, steps = parameters_of(results), 1e-3 * np.eye(4)
    assert dense(at, True)[0] == pytest.approx(-2 * results.llf)

    def slopes(function, point):
        return np.array([function(point + h) - function(point - h) for h in steps]) / 2e-3

    cov = 2 * np.linalg.inv(slopes(lambda a: slopes(lambda b: dense(b, True)[0], a), at))
    changes = slopes(lambda own: dense(own, True)[1].diagonal(), at)
    df = 2 * results.bse**4 / np.einsum("ki,kl,li->i", changes, cov, changes)
    assert_allclose(results.df, df, rtol=2e-3)
    half = 1.959964 * np.sqrt(cov.diagonal()) * [[-1], [1]]
    limits = results.conf_int_re()[["lower", "upper"]]
    assert_allclose(limits.loc["noise: rho"], np.tanh(at[2] + half[:, 2]), rtol=1e-3)
    assert_allclose(limits.loc["noise: Days"], at[3] + half[:, 3], rtol=1e-3)


@pytest.mark.parametrize(("name", "place"), [("sd(Intercept | Subject)", 0), ("sigma", 1)])
def test_profile_intervals_let_the_noise_adjust(name, place):
    results = sleep_fit(False)
    held = np.log(results.conf_int_re().loc[name, "upper"])
    best = optimize.minimize(
        lambda rest: dense(np.insert(rest, place, held), False)[0],
        np.delete(parameters_of(results), place),
    )
    assert best.fun + 2 * results.llf == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_simulation_and_prediction_have_the_noise():
    results = sleep_fit()
    (rho, slope), draws = results.noise_params, results.simulate(600, 0, conditional=True)
    errors = draws.sub(results.fittedvalues, axis=0).to_numpy().reshape(18, 10, -1)
    variances = results.scale * np.exp(slope * np.arange(10))
    assert_allclose(errors.var(axis=(0, 2)), variances, rtol=0.05)
    found = np.corrcoef(errors[:, 3].ravel(), errors[:, 5].ravel())[0, 1]
    assert found == pytest.approx(rho**2, abs=0.03)
    for rows in (SLEEP.head(10), None):
        own = results.get_prediction(rows).head(10)
        critical = (own.mean_ci_upper - own["mean"]) / own.mean_se
        assert_allclose(
            ((own.obs_ci_upper - own["mean"]) / critical) ** 2 - own.mean_se**2, variances
        )
    assert results.bootstrap(4, n_jobs=1).filter(like="noise").notna().to_numpy().sum() == 8


def test_whitening_removes_the_autocorrelation():
    milk, formula = table("milk"), "protein ~ Diet + Time + (1 | Cow)"
    steps = milk.groupby("Cow").cumcount().to_numpy()
    milk["protein"] = studies.noise_of(np.random.default_rng(0), "ar1", steps, steps)
    plain = MixedModel.from_formula(formula, milk).fit()
    serial = MixedModel.from_formula(formula, milk, correlation="ar1", time="Time").fit()
    resid = plain.resid
    lagged = (resid * resid.groupby(milk.Cow).shift()).mean() / (resid**2).mean()
    assert plain.autocorrelation().autocorrelation[1] == pytest.approx(lagged)
    assert abs(serial.autocorrelation().autocorrelation[1]) < 0.06 < 0.3 < lagged
    assert len(serial.plot_autocorrelation(5).lines[-1].get_xdata()) == 5
    comparison = mixedsel.compare(plain, serial)
    assert comparison.df[1] == 1
    assert comparison.statistic[1] == pytest.approx(plain.aic - serial.aic + 2)


def test_the_unstructured_covariance_of_complete_data_is_the_sample_one():
    data = table("orthodont")
    options = {"correlation": "unstructured", "time": "age"}
    results = MixedModel.from_formula("distance ~ C(age)", data, groups="Subject", **options).fit()
    wide = data.pivot(index="Subject", columns="age", values="distance")
    assert_allclose(results.noise_cov, wide.cov(), rtol=1e-4)
    assert_allclose(results.df, 26, rtol=1e-3)
    with pytest.warns(mixedsel.MixedSelWarning, match=r"Intercept \| Subject"):
        barred = MixedModel.from_formula("distance ~ C(age) + (1 | Subject)", data, **options).fit()
    assert barred.llf == pytest.approx(results.llf)


def test_units_of_time_do_not_matter():
    def fit(times):
        model = MixedModel.from_formula(
            "Reaction ~ Days", SLEEP, groups="Subject", correlation="ar1", time=times
        )
        return model.fit()

    days = fit(SLEEP.Days)
    for unit in (86_400.0, 7.0, 1 / 365.25):
        other = fit(SLEEP.Days.to_numpy() * unit)
        assert other.llf == pytest.approx(days.llf, abs=1e-7)
        assert np.log(other.noise_params.rho) * unit == pytest.approx(
            np.log(days.noise_params.rho), 1e-4
        )


def test_a_correlation_that_cannot_be_negative_stops_at_zero():
    data, formula = table("orthodont"), "distance ~ Sex + age + (age | Subject)"
    uneven = {"correlation": "ar1", "time": data.age**3}
    results = MixedModel.from_formula(formula, data, **uneven).fit()
    assert results.converged
    assert results.llf == pytest.approx(MixedModel.from_formula(formula, data).fit().llf, abs=1e-6)


def test_two_visits_cannot_tell_a_correlation_from_an_intercept():
    model = MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", SLEEP[SLEEP.Days < 2], **AR1)
    with pytest.warns(mixedsel.ConvergenceWarning, match="not identified"):
        model.fit()


@pytest.mark.parametrize("rows", [False, True])
def test_saving(tmp_path, rows):
    formula = "Reaction ~ Days + (Days | Subject)"
    results = mixedsel.from_formula(formula, SLEEP, noise_formula="~Days", keep_noise=True, **AR1)
    results.save(tmp_path / "m", include_data=rows)
    for loaded in (mixedsel.load(tmp_path / "m"), pickle.loads(pickle.dumps(results))):
        assert loaded.summary().as_text() == results.summary().as_text()
        assert loaded.selected_noise == ["ar1", "Days"]
        pd.testing.assert_frame_equal(loaded.get_prediction(SLEEP), results.get_prediction(SLEEP))
    assert loaded.fit(reml=False).llf == pytest.approx(results.candidates.llf[0])


def test_a_penalised_fit_holds_the_noise_at_its_estimate():
    model = sleep_fit().model
    results, full = model.fit_regularized("l1", 0.0), model.fit(reml=False)
    assert_allclose(results.params, full.params, rtol=1e-4)
    assert_allclose(results.fittedvalues, full.fittedvalues, rtol=1e-4)
    assert results.scale == pytest.approx(full.scale, rel=1e-3)
    assert results.refit(False).llf == pytest.approx(full.llf)


@pytest.mark.parametrize(
    ("change", "options", "error", "words"),
    [
        ({"t": SLEEP.Days // 2}, {}, DataError, "two rows at one time"),
        ({"t": SLEEP.Days.where(SLEEP.index != 7)}, {}, DataError, "time 't' is missing"),
        ({"t": "day " + SLEEP.Days.astype(str)}, {}, DataError, "needs numbers"),
        ({}, {"time": None}, OptionError, "go together"),
        ({}, {"correlation": "AR2"}, OptionError, "ar1"),
        ({}, {"obs_var": 1.0}, OptionError, "Known variances leave nothing"),
        ({"c": 3.0}, {"noise_formula": "~c"}, ModelError, "'c' cannot be identified"),
        ({"c": "a"}, {"noise_formula": "~c"}, ModelError, "'c' cannot be identified"),
        ({"c": 2 * SLEEP.Days}, {"noise_formula": "~Days + c"}, ModelError, "cannot be identified"),
        ({"c": SLEEP.index == 4}, {"noise_formula": "~c"}, ModelError, "variance of its own"),
        ({}, {"correlation": "unstructured", "noise_formula": "~t"}, ModelError, "each visit"),
        ({"t": SLEEP.index}, {"correlation": "unstructured"}, ModelError, "too many"),
        ({"c": SLEEP.Days + 1e5}, {"noise_formula": "~c"}, ModelError, "Centre them"),
        ({}, {"noise_formula": "~1 | Subject"}, mixedsel.FormulaError, "lists terms"),
    ],
)
def test_refusals(change, options, error, words):
    data = SLEEP.assign(**{"t": SLEEP.Days, **change})
    options = {"correlation": "ar1", "time": "t", **options}
    with pytest.raises(error, match=words):
        MixedModel.from_formula("Reaction ~ Days + (1 | Subject)", data, **options).fit()


def test_crossed_factors_take_variances_but_no_correlation():
    formula = "Reaction ~ 1 + (1 | Subject) + (1 | Days)"
    with pytest.raises(OptionError, match="crossed"):
        MixedModel.from_formula(formula, SLEEP, **AR1)
    results = MixedModel.from_formula(formula, SLEEP, noise_formula="~Days").fit()
    weights = np.exp(-results.noise_params.Days * SLEEP.Days)
    for factor, sign in ((1.0, 0), (1.05, 1), (0.95, 1)):
        loss = (
            results.llf - MixedModel.from_formula(formula, SLEEP, weights=weights**factor).fit().llf
        )
        assert np.sign(round(loss, 6)) == sign


def alternating(rho=-0.6):
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((25, 10))
    for step in range(1, 10):
        noise[:, step] = rho * noise[:, step - 1] + (1 - rho**2) ** 0.5 * noise[:, step]
    g, step = np.divmod(np.arange(250), 10)
    data = pd.DataFrame({"g": g, "step": step, "y": noise.ravel() + rng.standard_normal(25)[g]})
    return data.drop(range(3, 250, 7))


CLOCKS = {
    "even": lambda step: 2 * step,
    "tenths": lambda step: 1990 + step / 10,
    "hours": lambda step: pd.Timestamp("2024-05-01 09:10") + pd.to_timedelta(step, "h"),
    "seconds": lambda step: pd.Timestamp("2024-05-01 09:10") + pd.to_timedelta(step, "s"),
    "float32": lambda step: (step / 12).astype("float32"),
}


@pytest.mark.parametrize("rho", [-0.6, 0.6])
@pytest.mark.parametrize("clock", CLOCKS)
def test_the_unit_and_origin_of_time_do_not_matter(clock, rho):
    data = alternating(rho).assign(t=lambda d: CLOCKS[clock](d.step))
    expected, results = (
        mixedsel.from_formula("y ~ 1 + (1 | g)", data, correlation="ar1", time=time)
        for time in ("step", "t")
    )
    (at_step,), bounds = expected.noise_params, expected.conf_int_re().loc["noise: rho"]
    assert at_step == pytest.approx(rho, abs=0.15)
    assert_allclose([results.llf, *results.bse], [expected.llf, *expected.bse], rtol=1e-6)
    assert results.ic["bayes"] == pytest.approx(expected.ic["bayes"], abs=1e-3)
    assert rho > 0 or results.noise_params["rho"] == pytest.approx(at_step, abs=1e-5)
    shown = f"correlation is {at_step:.3f} (95% interval {bounds.lower:.3f} to {bounds.upper:.3f})"
    (note,) = [own for own in results.summary().notes if shown in own]
    assert clock != "hours" or "of t, 1 hour," in note
    assert not any("usual step" in own for own in expected.summary().notes)


def test_one_series():
    data = alternating(0.6).assign(one=1, t=lambda d: d.index)
    results = MixedModel.from_formula("y ~ 1 + (0 | one)", data, correlation="ar1", time="t").fit()
    lags, ones = np.abs(np.subtract.outer(*[data.t.to_numpy()] * 2)), np.ones((len(data), 1))

    def restricted(rho):
        return oracles.log_likelihood(data.y, ones, results.scale * rho**lags, reml=True)

    (rho,) = results.noise_params
    assert results.llf == pytest.approx(restricted(rho))
    assert results.llf > max(restricted(rho - 0.01), restricted(rho + 0.01))
    with pytest.raises(mixedsel.DataError, match=r"write \(0 \| one\)"):
        MixedModel.from_formula("y ~ 1 + (1 | one)", data)


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020-01-01", periods=10, freq="MS"),
        pd.date_range("2024-03-27", periods=10, tz="Europe/Berlin"),
        (np.arange(10) / 12).round(3),
    ],
    ids=["months", "a clock change", "rounded"],
)
def test_a_negative_correlation_on_steps_that_are_nearly_equal(times):
    data = alternating().assign(t=lambda d: times[d.step])
    expected, results = (
        MixedModel.from_formula("y ~ 1 + (1 | g)", data, correlation="ar1", time=time).fit()
        for time in ("step", "t")
    )
    assert results.converged
    assert results.llf == pytest.approx(expected.llf, abs=1.0)
    assert results.noise_params["rho"] == pytest.approx(expected.noise_params["rho"], abs=0.03)
