"""The worked example of the method page, rebuilt from that page's words with dense matrices."""

import re
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mixedsel

SLEEP = mixedsel.datasets.load("sleepstudy")
K = np.concatenate([2 ** np.arange(-2, 7, 0.5), 2.0 ** np.arange(7, 15)])


def price(z, v, unit, lowest):
    """−2 log B of one term, whose z has the variance v when the free parameters are profiled."""
    shared, own = (K >= 1) * K**-3, 1 / (K + 1 / K)
    weights = 0.9 * shared / shared.sum() + 0.1 * own / own.sum()
    s = unit * K * np.sqrt(max(1.0, v / 5))

    def integrand(t):
        prior = weights @ (t**4 * stats.norm.pdf(t, 0, s) / (3 * s**4)) * (2 if lowest == 0 else 1)
        return np.exp(-0.5 * (t - z) ** 2 / v) * prior

    return -2 * np.log(integrate.quad(integrand, max(lowest, z - 10 * v**0.5), z + 10 * v**0.5)[0])


def test_the_parts_add_up_to_the_criterion():
    fit = mixedsel.MixedModel.from_formula("Reaction ~ Days + (Days || Subject)", SLEEP).fit(False)
    days, same = SLEEP.Days.to_numpy(float), np.equal.outer(*[SLEEP.Subject.to_numpy()] * 2)
    parts = [1.0 * same, same * np.outer(days, days), np.eye(180)]
    gamma = [*np.diag(fit.cov_re), fit.scale]
    inverse = np.linalg.inv(sum(g * part for g, part in zip(gamma, parts, strict=True)))

    x = np.column_stack([np.ones(180), days - days.mean()])
    information = x.T @ inverse @ x
    z = fit.params["Days"] * information[1, 1] ** 0.5
    v = np.linalg.inv(information)[1, 1] * information[1, 1]

    fisher = 0.5 * np.array([[np.trace(inverse @ a @ inverse @ b) for a in parts] for b in parts])
    t = np.trace(inverse @ parts[1])
    m = t**2 / (2 * fisher[1, 1])
    h = gamma[1] * t / m
    size, inflation = -np.sqrt(m / 2) * np.log(1 - h), np.linalg.inv(fisher)[1, 1] * fisher[1, 1]

    fixed_in = 0.45  # The mean of a uniform π up to 0.9.
    model = 0.75 * fixed_in * 0.5 + 0.2 * special.beta(6, 4) / special.beta(4, 4) + 0.05 * fixed_in
    prices = [price(z, v, 2.0, -np.inf), price(size, inflation, 1.5, 0.0), -2 * np.log(model)]
    assert_allclose(-2 * fit.llf + sum(prices), fit.ic["bayes"], rtol=0, atol=1e-3)

    page = (Path(__file__).parents[2] / "docs" / "method.md").read_text("utf-8")
    example = page.partition("### A worked example")[2].partition("###")[0]
    shown = [float(cell) for cell in re.findall(r"\| ([\d.]+) \|\n", example)]
    assert_allclose(shown, [-2 * fit.llf, *prices, fit.ic["bayes"]], rtol=0, atol=0.006)
