"""Spatial and ARMA noise, and a correlation within one factor, against nlme and dense formulas."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import real
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from statsmodels.tsa.arima_process import arma_acf

import mixedsel
from mixedsel import MixedModel, cli

REFERENCE = Path(__file__).parents[1] / "reference"
CASES = json.loads((REFERENCE / "dependence.json").read_text())["nlme"]
WHEAT = mixedsel.datasets.load("wheat2")
PLOTS = {"correlation": "gaussian", "coordinates": ["latitude", "longitude"], "nugget": True}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_against_nlme(case):
    model = MixedModel.from_formula(case["formula"], real(case["data"]), **case["options"])
    results = model.fit(case["reml"])
    assert results.converged
    assert results.llf > case["llf"] - 1e-4
    endless = max(case["correlations"]) > 1e5  # A range that neither of the two can pin down.
    if results.llf < case["llf"] + 1e-4 and not endless:
        assert_allclose(results.noise_params, case["correlations"], 1e-3, 1e-4)
        assert_allclose(results.params, case["params"], 1e-4, 1e-3)


def panel():
    """12 states in 9 years, with gaps. Each state also has a place."""
    rng, (state, year) = np.random.default_rng(0), np.indices((12, 9)).reshape(2, -1)
    noise = rng.multivariate_normal(np.zeros(9), 0.6 ** cdist(*[np.c_[range(9)]] * 2), 12).ravel()
    x, place = rng.standard_normal(108), rng.uniform(0, 4, (12, 2))[state]
    y = x + rng.standard_normal(12)[state] + noise + (1 + x) * rng.standard_normal(9)[year]
    columns = {"y": y, "x": x, "state": state, "year": year, "u": place[:, 0], "v": place[:, 1]}
    return pd.DataFrame(columns).sample(95, random_state=0)


PANEL = panel()
LAGS = cdist(PANEL[["year"]], PANEL[["year"]]).astype(int)
SAME_STATE = np.equal.outer(*[PANEL.state.to_numpy()] * 2)
FORMULA = "y ~ x + (1 | state) + (x || year)"


@pytest.mark.parametrize(
    ("options", "correlation", "start"),
    [
        ({"correlation": "ar1", "time": "year"}, lambda rho: rho**LAGS, [0.3]),
        (
            {"correlation": "arma", "time": "year", "order": (1, 1)},
            lambda phi, theta: arma_acf([1, -phi], [1, theta], 9)[LAGS],
            [0.3, 0.1],
        ),
        ({"correlation": "exponential", "coordinates": "year"}, lambda r: np.exp(-LAGS / r), [1.0]),
    ],
)
def test_a_panel_against_the_dense_formula(options, correlation, start):
    x = np.c_[np.ones(95), PANEL.x]

    def cov(scale, state, year, slope, *parameters):
        by_year = (LAGS == 0) * (year + slope * np.outer(PANEL.x, PANEL.x))
        return SAME_STATE * (scale * correlation(*parameters) + state) + by_year

    def loss(parameters):
        solved = np.linalg.solve(omega := cov(*parameters), x)
        beta = np.linalg.solve(x.T @ solved, solved.T @ PANEL.y)
        return -stats.multivariate_normal.logpdf(PANEL.y, x @ beta, omega)

    results = MixedModel.from_formula(FORMULA, PANEL, within="state", **options).fit(reml=False)
    variances = [v for block in results.varcorr.values() for v in np.diag(block)]
    found = [results.scale, *variances, *results.noise_params]
    assert results.llf == pytest.approx(-loss(found), abs=1e-8)
    bounds = [(1e-3, 9)] * 4 + [(-0.9, 0.9) if abs(s) < 1 else (0.1, 50) for s in start]
    assert results.llf > -optimize.minimize(loss, [1, 1, 1, 1, *start], bounds=bounds).fun - 1e-6
    weighted = np.linalg.solve(omega := cov(*found), PANEL.y - x @ results.params)
    assert_allclose(results.cov_params(), np.linalg.inv(x.T @ np.linalg.solve(omega, x)), 1e-6)
    effects = found[2] * np.bincount(PANEL.year, weighted)
    assert_allclose(results.ranef["year"].Intercept, effects, atol=1e-7)


def test_a_panel_can_be_selected_predicted_and_saved(tmp_path):
    options = {"correlation": "ar1", "time": "year", "within": "state"}
    results = mixedsel.from_formula(FORMULA, PANEL, **options)
    assert results.selected_noise == ["ar1"]
    results.save(tmp_path / "panel", include_data=True)
    again = mixedsel.load(tmp_path / "panel")
    assert_allclose(again.get_prediction(PANEL[:9]), results.get_prediction(PANEL[:9]))
    assert "ar1 within state" in str(again.summary())
    assert 0.8 < results.whitened_resid.std() < 1.1


def test_blocks_inside_one_field():
    data = WHEAT.assign(field=1)
    results = MixedModel.from_formula("yield ~ 1 + (1 | Block)", data, within="field", **PLOTS).fit(
        False
    )
    (length, nugget), places = results.noise_params, WHEAT[PLOTS["coordinates"]]
    noise = (1 - nugget) * np.exp(-((cdist(places, places) / length) ** 2)) + nugget * np.eye(224)
    blocks = results.cov_re.iat[0, 0] * np.equal.outer(*[WHEAT.Block.to_numpy()] * 2)
    mean, omega = np.full(224, results.params.iloc[0]), results.scale * noise + blocks
    assert results.llf == pytest.approx(
        stats.multivariate_normal.logpdf(WHEAT["yield"], mean, omega)
    )


@pytest.mark.parametrize(("nugget", "chosen"), [(0.0, []), (0.4, ["nugget"])])
def test_the_nugget_is_a_candidate_of_its_own(nugget, chosen):
    rng = np.random.default_rng(1)
    places = rng.uniform(0, 10, (250, 2))
    cov = (1 - nugget) * np.exp(-cdist(places, places) / 2) + nugget * np.eye(250)
    data = pd.DataFrame({"y": rng.multivariate_normal(np.zeros(250), cov), "x": rng.random(250)})
    options = {"correlation": "exponential", "coordinates": places, "nugget": True}
    results = mixedsel.from_formula("y ~ x", data, **options)
    assert (results.formula, results.selected_noise) == ("y ~ 1", ["exponential", *chosen])
    assert list(results.inclusion.query("effect == 'noise'").term) == ["exponential", "nugget"]
    independent = mixedsel.from_formula("x ~ y", data, **options)
    assert independent.selected_noise == []
    assert independent.llf == pytest.approx(
        MixedModel.from_formula(independent.formula + " + (0 | g)", data.assign(g=0)).fit().llf
    )


def test_rows_at_one_place_need_a_nugget():
    twice = pd.concat(
        [WHEAT, WHEAT[:20].eval("`yield` = `yield` + latitude % 3")], ignore_index=True
    )
    assert MixedModel.from_formula("yield ~ 1", twice, **PLOTS).fit().converged
    assert mixedsel.from_formula("yield ~ 1", twice, **PLOTS).selected_noise == [
        "gaussian",
        "nugget",
    ]
    with pytest.raises(mixedsel.DataError, match=r"two rows at one place.*nugget=True"):
        MixedModel.from_formula("yield ~ 1", twice, **PLOTS | {"nugget": False})


def test_the_step_of_an_arma_series_is_that_of_its_times():
    data, options = real("lakehuron").drop([10, 11, 50]), {"correlation": "arma", "order": (1, 1)}
    dates = pd.to_datetime(data.year.astype(str))
    fits = [
        MixedModel.from_formula("level ~ year", data, time=time, **options).fit()
        for time in ("year", data.year * 7, dates)
    ]
    assert_allclose([fit.llf for fit in fits], fits[0].llf)
    simpler = MixedModel.from_formula("level ~ year", data, correlation="ar1", time="year").fit()
    assert mixedsel.compare(simpler, fits[0]).df.iloc[1] == 1


def test_the_variogram():
    results = MixedModel.from_formula("yield ~ variety", WHEAT, **PLOTS).fit()
    found, places = results.variogram(bins=4, max_distance=20), WHEAT[PLOTS["coordinates"]]
    distances, scaled = cdist(places, places), results.resid.to_numpy() / np.sqrt(results.scale)
    pairs = (distances > 5) & (distances <= 10)
    assert found.n_pairs[1] == pairs.sum() // 2
    assert found.semivariance[1] == pytest.approx(
        np.mean(np.subtract.outer(scaled, scaled)[pairs] ** 2) / 2
    )
    length, nugget = results.noise_params
    assert_allclose(found.fitted, 1 - (1 - nugget) * np.exp(-((found.distance / length) ** 2)))
    assert results.plot_variogram().lines[0].get_ydata()[0] == pytest.approx(nugget)
    plain = MixedModel.from_formula("yield ~ variety + (1 | Block)", WHEAT).fit()
    assert (plain.variogram(places).fitted == 1).all()
    with pytest.raises(mixedsel.OptionError, match="no coordinates"):
        plain.plot_variogram()


def test_the_command_line_and_the_estimator(tmp_path, capsys):
    WHEAT.to_csv(path := tmp_path / "wheat.csv", index=False)
    options = "--correlation gaussian --coordinates latitude longitude --nugget"
    assert cli.main(["fit", str(path), "yield ~ variety", *options.split()]) == 0
    assert "-533.551" in capsys.readouterr().out  # nlme's.
    selector = mixedsel.MixedSelector(random=None, correlation="gaussian", nugget=True)
    selector.fit(
        WHEAT[["longitude"]], WHEAT["yield"], WHEAT.Block, coordinates=WHEAT[PLOTS["coordinates"]]
    )
    assert selector.results_.selected_noise == ["gaussian", "nugget"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "ar1", "time": "year"}, "crossed.*within='state'"),
        ({"correlation": "gaussian", "time": "year"}, "takes coordinates and nugget, not time"),
        ({"correlation": "ar1", "time": "year", "nugget": True}, "'exponential'"),
        ({"correlation": "arma", "time": "year"}, r"order=\(1, 1\)"),
        ({"correlation": "arma", "time": "year", "order": (0, 0)}, "not both 0"),
        ({"correlation": "arma", "time": "year", "order": 1}, "order must be"),
        ({"correlation": "arma", "time": "x", "order": (1, 0), "within": "state"}, "whole steps"),
        (
            {"correlation": "arma", "time": "year", "order": (9, 1), "within": "state"},
            "lower order",
        ),
        ({"correlation": "gaussian", "coordinates": ["u", "u"]}, "different columns"),
        (PLOTS | {"coordinates": ["u", "v"], "within": "state"}, "no range to estimate"),
        ({"correlation": "ar1", "time": "year", "within": "stat"}, "no column 'stat'"),
        ({"within": "state"}, "correlation and within go together"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(mixedsel.MixedSelError, match=message):
        MixedModel.from_formula(FORMULA, PANEL, **options)


def test_too_large_a_field_is_refused_and_a_long_series_is_not():
    data = {"y": np.random.default_rng(0).standard_normal(20_000), "t": np.arange(20_000)}
    with pytest.raises(mixedsel.TooLargeError, match="at most 5,000 rows"):
        MixedModel.from_formula("y ~ 1", data, correlation="exponential", coordinates="t")
    data["y"][1:] += 0.5 * data["y"][:-1].copy()
    results = MixedModel.from_formula(
        "y ~ 1", data, correlation="arma", time="t", order=(0, 1)
    ).fit()
    assert results.noise_params["theta1"] == pytest.approx(0.5, abs=0.02)


def test_the_profile_of_sigma_in_a_field_without_random_effects():
    wheat = mixedsel.datasets.load("wheat2")[::3]
    places = wheat[["latitude", "longitude"]]
    fit = MixedModel.from_formula(
        "yield ~ 1", wheat, correlation="gaussian", coordinates=list(places)
    ).fit(reml=False)
    y, distances = wheat["yield"].to_numpy(), cdist(places, places)

    def loss(sigma, reach):
        cov = sigma**2 * np.exp(-((distances / reach) ** 2))
        weights = np.linalg.solve(cov, np.ones(len(y)))
        return -stats.multivariate_normal.logpdf(y - weights @ y / weights.sum(), cov=cov)

    for end in fit.conf_int_re().loc["sigma", ["lower", "upper"]]:
        best = optimize.minimize_scalar(lambda reach, end=end: loss(end, reach), bounds=(1, 6))
        assert_allclose(2 * (best.fun + fit.llf), stats.chi2.ppf(0.95, 1), atol=1e-3)
