"""What every registered family and correlation must do. A new one is tested here by being there."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from own_families import HeavyTailed
from scipy import integrate, stats

import mixedsel
from mixedsel import MixedModel
from mixedsel.core.correlations import CORRELATIONS, Places, Settings
from mixedsel.core.families import FAMILIES, ZERO_PARTS, Differenced, Outcome, WithZeros
from mixedsel.core.families.parameters import Vanishing

EVERY_LINK = [kind(link) for kind in FAMILIES.values() for link in kind.links]
EVERY_LINK = [family.fitted_to(np.arange(-3.0, 7)) for family in EVERY_LINK]
EVERY_LINK.append(Differenced(HeavyTailed()))
EVERY_LINK += [ZERO_PARTS[part](kind()) for kind in FAMILIES.values() for part in kind.zero_parts]
families = pytest.mark.parametrize(
    "family", EVERY_LINK, ids=lambda f: f"{f.name}-{getattr(f, 'kind', f.link.name)}"
)
USUAL = {"ordinal": 0.6, "lognormal": 0.5, "beta": 40.0, "nbinom1": 1.0}  # Their parameters.
correlations = pytest.mark.parametrize("name", CORRELATIONS)
pytestmark = pytest.mark.filterwarnings("error")


def given_for(family, eta):
    parameters = [
        USUAL.get(family.name, 0.15 if isinstance(part, Vanishing) else 3.0)
        for part in family.parameters
    ]
    trials = np.full(len(eta), 6.0 if family.takes_trials else 1.0)
    return family.given(eta, np.array(parameters), trials, 0.5)._replace(
        zero=np.full(len(eta), -1.0)
    )


def slope(function, step=1e-5):
    return (np.array(function(step)) - np.array(function(-step))) / (2 * step)


@families
def test_derivatives_against_differences(family):
    given = given_for(family, np.linspace(-4, 3, 200))
    y = family.draw(np.random.default_rng(0), given._replace(eta=given.eta[::-1] / 2))
    statistics = family.statistics(y, given.trials)
    found = family.derivatives(statistics, given)
    by_eta = slope(lambda h: family.derivatives(statistics, given._replace(eta=given.eta + h)))
    assert_allclose([found.score, -found.weight, found.weight_derivative], by_eta[:3], 2e-5, 2e-5)
    zero = np.array([np.ones(200), np.cos(range(200))])[: 2 * isinstance(family, WithZeros)]
    outcome = Outcome(family, y, given.trials, 0 * y, 1 + np.arange(200) % 3, zero)
    parameters = np.append(given.parameters, [-1.0, 0.5][: len(zero)])
    for place, unit in enumerate(np.eye(len(parameters))):
        expected = slope(lambda h, unit=unit: outcome.derivatives(given.eta, parameters + h * unit))
        found = np.array(outcome.parameter_slopes(given.eta, parameters))[:, place]
        assert_allclose(found, expected[:3], 2e-5, 2e-5)
        expected = slope(lambda h, unit=unit: outcome.constant(parameters + h * unit)[0])
        assert outcome.constant(parameters)[1][place] == pytest.approx(expected, 1e-6, 1e-6)


@families
def test_extreme_predictors_give_numbers(family):
    given = given_for(family, np.repeat([-1e3, -40.0, 40.0, 1e3], 50))
    y = family.draw(np.random.default_rng(0), given._replace(eta=0 * given.eta))
    with np.errstate(all="ignore"):
        found = family.derivatives(family.statistics(y, given.trials), given)
    assert np.isfinite(found).all()


@families
def test_draws_density_and_distribution_function_agree(family):
    one, many = (given_for(family, np.full(count, 0.4)) for count in (1, 20_000))
    draws = family.draw(np.random.default_rng(1), many)
    assert not any(rows.any() for rows, _ in family.invalid(draws, many.trials))
    shares, variance = draws / many.trials, family.variance(one)[0]
    assert shares.mean() == pytest.approx(
        family.mean(one)[0], abs=4 * np.sqrt(variance / len(draws))
    )
    assert shares.var() == pytest.approx(variance, rel=0.08)

    def density(y):
        return np.exp(family.log_density(y, given_for(family, np.full(len(y), 0.4))))

    low, high = np.quantile(
        draws if family.discrete else draws[draws != 0], [0.1, 0.9], method="lower"
    )
    grid = np.arange(low + 1, high + 1) if family.discrete else np.linspace(low, high, 401)
    mass = density(grid).sum() if family.discrete else integrate.simpson(density(grid), x=grid)
    assert mass == pytest.approx(np.mean((draws > low) & (draws <= high)), abs=0.012)
    ends = [family.cdf(np.array([end]), one)[0] for end in (low, high)]
    assert mass == pytest.approx(ends[1] - ends[0], abs=1e-6)


@cache
def layout():
    rng, rows = np.random.default_rng(2), np.arange(480)
    data = pd.DataFrame({"g": rows // 6, "t": rows % 6, "h": rows % 7})
    data = data.assign(x=rng.standard_normal(480), noise=rng.standard_normal(480))
    return data.assign(eta=0.3 + 0.7 * data.x + 0.6 * rng.standard_normal(80)[data.g])


def check_whole_analysis(data, tmp_path, context=None, **options):
    """Select, predict, simulate, report, save and load; it returns the results."""
    results = mixedsel.from_formula("y ~ x + noise + (1 | g)", data, **options)
    assert results.converged
    assert results.selected_fixed == ["Intercept", "x"]
    assert abs(results.params["x"] - 0.7) < 3.5 * results.bse["x"]
    assert results.ic["aic"] == pytest.approx(results.fit(reml=False).aic)
    table = results.get_prediction(data, random=False, alpha=0.2)
    shares = data.y / options.get("trials", 1)
    assert 0.72 < shares.between(table.obs_ci_lower - 1e-9, table.obs_ci_upper + 1e-9).mean() < 0.98
    assert stats.kstest(results.quantile_resid(100), "uniform").statistic < 0.11
    assert np.isfinite(results.marginal_means(at={"x": [1]}, scale="response").conf_low).all()
    row, average = results.selective().set_index("term").loc["x"], results.average()
    assert abs(row.estimate - 0.7) < 3.5 * row.std_error
    assert abs(average.params["x"] - 0.7) < 3.5 * average.bse["x"]
    averaged = average.get_prediction(data[:5], random=False, alpha=0.2)
    assert (abs(averaged["mean"] - table["mean"][:5]) < table.mean_se[:5]).all()
    assert np.isfinite(average.marginal_means(at={"x": [1]}, scale="response").conf_low).all()
    results.save(tmp_path / "model", include_data=True)
    for again in (mixedsel.load(tmp_path / "model", context), pickle.loads(pickle.dumps(results))):
        assert str(again.summary()) == str(results.summary())
        assert_allclose(again.get_prediction(data[:20], random=False, alpha=0.2), table[:20])
        assert_allclose(again.simulate(2, 0), results.simulate(2, 0))
    return results


@families
def test_a_whole_analysis_with_each_family(family, tmp_path):
    given = given_for(
        family, layout().eta.to_numpy() - 1.5 * (family.name == "beta")
    )  # Or some round to 1.
    data = layout().assign(y=family.draw(np.random.default_rng(3), given))
    options = {"family": family.name, "link": family.link.name}
    if isinstance(family, Differenced):
        options = {"family": family.family}
    options |= {"trials": 6} if family.takes_trials else {}
    options |= {"zero": family.kind} if isinstance(family, WithZeros) else {}
    results = check_whole_analysis(data, tmp_path, {family.name: options["family"]}, **options)
    intervals = results.conf_int_re(alpha=0.002)
    for part, value in zip(
        family.parameters, given.parameters[: len(results.family_params)], strict=False
    ):
        assert intervals.lower[part.name] < part.stated(value) < intervals.upper[part.name]
    assert_allclose(results.zero_params, [-1.0] * ("zero" in options), atol=0.5)
    if family.name != "gaussian":
        assert results.check_residuals(40).ratio.between(0.75, 1.3).all()
    crossed = MixedModel.from_formula("y ~ x + (1 | g) + (1 | h)", data, **options).fit(reml=False)
    assert crossed.converged
    assert crossed.llf >= results.fit(reml=False).llf - 1e-6


def options_for(name):
    values = {"time": "t", "coordinates": ["t"], "order": (2, 1), "nugget": True}
    return {option: values[option] for option in CORRELATIONS[name].options}


def settings_for(name):
    return Settings(options_for(name).get("order"), "nugget" in options_for(name))


def correlation_for(name):
    kind, data = CORRELATIONS[name], layout()
    times = data.t.to_numpy(int if kind.by_visit else float)
    places = Places(["t"], times[None], list("abcdef") * kind.by_visit)
    correlation = kind.of(data.g.to_numpy(), places, settings_for(name))
    return correlation, correlation.starts()[len(correlation.starts()) // 2]


@correlations
def test_whitening_against_the_dense_matrix(name):
    correlation, parameters = correlation_for(name)
    root, vectors = correlation.at(parameters), np.random.default_rng(4).standard_normal((2, 480))
    matrix = (half := root.colour(np.eye(480))).T @ half
    assert_allclose(matrix.diagonal(), 1.0)
    assert not matrix[:6, 6:].any()
    assert_allclose(root.whiten(root.colour(vectors)), vectors, atol=1e-10)
    assert root.log_det == pytest.approx(np.linalg.slogdet(matrix)[1])
    if correlation.regular:
        assert_allclose(correlation.at(0 * parameters).whiten(vectors), vectors, atol=1e-10)
    if not correlation.by_visit:
        assert_allclose(correlation.at_distances(parameters, np.arange(1.0, 6.0)), matrix[0, 1:6])

    def objective(at):
        return 0.5 * (correlation.at(at).log_det + np.sum(correlation.at(at).whiten(vectors) ** 2))

    gradient, shares = root.gradient(vectors)
    units = np.eye(correlation.size)
    expected = [slope(lambda h, unit=unit: objective(parameters + h * unit)) for unit in units]
    assert_allclose(gradient, expected, 1e-6, 1e-6)
    assert_allclose(shares, np.sum(vectors.T * np.linalg.solve(matrix, vectors.T), axis=1))
    names = correlation.parameter_names(list("abcdef"), settings_for(name))
    assert len(correlation.values(parameters)) == len(names)


@correlations
def test_a_whole_analysis_with_each_correlation(name, tmp_path):
    correlation, parameters = correlation_for(name)
    noise = correlation.at(parameters).colour(np.random.default_rng(5).standard_normal((1, 480)))
    data = layout().assign(y=layout().eta + noise[0])
    results = check_whole_analysis(
        data, tmp_path, correlation=name, **options_for(name), keep_noise=True
    )
    assert results.selected_noise[0] == name
    if correlation.regular:
        estimates = results.noise_params[: correlation.size]
        assert_allclose(estimates, correlation.values(parameters), atol=0.35)
    else:  # Six times tell its parameters apart poorly, but not the variogram that they give.
        table = results.variogram()
        expected = 1 - correlation.at_distances(parameters, table.distance.to_numpy())
        assert_allclose(results.scale * table.fitted, expected, rtol=0.25)
