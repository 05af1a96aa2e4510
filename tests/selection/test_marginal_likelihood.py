"""The criterion `bayes` against the integrals that it stands for, as docs/method.md states them."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import mixedsel
from mixedsel.criteria import TermPrior

STEPS = 2.0 ** np.append(np.arange(-4, 14) / 2, np.arange(7, 15))
SHARED = np.where(STEPS >= 1, STEPS**-3, 0) / np.sum(STEPS[STEPS >= 1] ** -3)
ALONE = 1 / (STEPS + 1 / STEPS) / np.sum(1 / (STEPS + 1 / STEPS))
CHANCES = 0.9 * SHARED + 0.1 * ALONE  # Of each scale, for a model with one free term.


def occam_factor(formula, data, **options):
    """−2 log of the marginal likelihood over the greatest, for the model as it is written."""
    fit = mixedsel.MixedModel.from_formula(formula, data, **options).fit(reml=False)
    place = fit._fit.model.place
    return fit, fit.ic["bayes"] + 2 * fit.llf + 2 * TermPrior(place.space)(place.support)


@pytest.mark.parametrize("size", [0.0, 0.3, 1.5])
@pytest.mark.parametrize("levels", [2, 3, 8])
def test_a_factor(levels, size):
    """With known variances the likelihood is normal, so the integral is one over the length."""
    rng, width = np.random.default_rng(levels), levels - 1
    codes = rng.integers(levels, size=120)
    y = size * rng.standard_normal(levels)[codes] + rng.standard_normal(120)
    data = pd.DataFrame({"y": y, "f": codes, "g": np.arange(120) % 4})
    _, found = occam_factor("y ~ C(f) + (0 | g)", data, obs_var=1.0)
    chi2 = np.sum((data.groupby("f").y.transform("mean") - y.mean()) ** 2)
    lengths = np.linspace(1e-6, np.sqrt(chi2) + 12, 4001)
    scales = 2 * STEPS[:, None]
    # Under ‖z‖⁴ N(z; 0, s²I) the length is s times a χ of four more degrees of freedom.
    prior = CHANCES @ stats.chi.pdf(lengths, width + 4, scale=scales)
    ratio = stats.ncx2.pdf(chi2, width, lengths**2) / stats.chi2.pdf(chi2, width)
    expected = chi2 - 2 * np.log(integrate.simpson(prior * ratio, x=lengths))
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("deviation", [0.35, 0.5, 0.9])
@pytest.mark.parametrize("groups", [15, 60])
def test_a_variance(groups, deviation):
    """A slope on ±1 in balanced groups, where z = √(m/2) log(1 + kγ) for k rows in each."""
    rng, g = np.random.default_rng(groups), np.repeat(np.arange(groups), 12)
    x = np.tile([-1.0, 1.0], 6 * groups)
    y = deviation * rng.standard_normal(groups)[g] * x + rng.standard_normal(len(g))
    fit, found = occam_factor("y ~ 0 + (0 + x | g)", {"y": y, "x": x, "g": g}, obs_var=1.0)
    squares = np.sum(np.bincount(g, x * y) ** 2) / 12
    z, unit = np.linspace(0, 60, 6001), np.sqrt(2 / groups)
    away = z - np.log1p(12 * fit.cov_re.iloc[0, 0]) / unit
    assert np.log(squares / groups) / unit == pytest.approx(-away[0], abs=1e-4)
    prior = CHANCES @ stats.chi.pdf(z, 5, scale=1.5 * STEPS[:, None]) * (z[1] - z[0])
    assert found == pytest.approx(-2 * special.logsumexp(-0.5 * away**2, b=prior), abs=1e-3)

    # The true log-likelihood has the further term unit × away³ / 6, which bounds the error.
    logs = -0.5 * groups * (unit * away + np.expm1(-unit * away))
    posterior = prior * np.exp(logs)
    bound = unit / 3 * np.average(np.abs(away) ** 3, weights=posterior)
    assert found == pytest.approx(-2 * np.log(posterior.sum()), abs=bound)
    assert bound < 2.5
