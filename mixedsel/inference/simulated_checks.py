"""Checking a fit against responses drawn from it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core import Array, Data
from ..core.likelihoods import build_likelihood
from ..estimation import Fit
from .prediction import mean_of, training_rows
from .simulation import draw_effects

_BATCH = 25


def quantile_residuals(response: Array, draws: Iterator[Array], rng: np.random.Generator) -> Array:
    """Each response's rank among its draws, with ties broken at random, on the scale 0 to 1."""
    below, equal, count = np.zeros(len(response)), np.ones(len(response)), 1
    for draw in draws:
        below, equal, count = below + (draw < response), equal + (draw == response), count + 1
    return (below + rng.random(len(response)) * equal) / count


def _plausible_predictors(
    fit: Fit, working: Data, count: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Draws of η with the effects from their joint conditional law, under the working model.

    A draw from the prior, less its own conditional mean, has that law about zero.
    """
    assert fit.design is not None
    rows, estimates = training_rows(fit.design), fit.estimates
    fitted = mean_of(rows, estimates.beta, lambda: [own.mean for own in fit.effects])

    def spread(effects: Sequence[Array]) -> Array:
        parts = zip(rows.random, rows.levels, effects, strict=True)
        return np.sum([np.einsum("an,nak->kn", z, own[levels]) for z, levels, own in parts], axis=0)

    for done in range(0, count, _BATCH):
        prior = spread(draw_effects(fit.spec, estimates.gamma, rng, min(_BATCH, count - done)))
        seen = prior + rng.standard_normal(prior.shape) * np.sqrt(
            working.noise.diagonal(working.nobs)
        )
        likelihood = build_likelihood(replace(working, fixed=list(seen[:-1]), response=seen[-1]))
        means = [
            np.einsum("ab,bkm->mak", estimates.gamma[part.span, part.span], own[:, len(own) :])
            for part, own in zip(
                fit.spec.random, likelihood.at(estimates.gamma).level_products(), strict=True
            )
        ]
        yield from fitted + prior - spread(means)


def spread_checks(fit: Fit, working: Data, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Pearson's statistic and the zeros, beside those of draws at the same plausible effects."""
    design, family, alpha = fit.design, fit.spec.family, fit.estimates.alpha
    assert design is not None
    assert family is not None
    trials, results = design.trials, []
    for eta in _plausible_predictors(fit, working, count, rng):
        mu = family.mean(eta)
        pair = np.array([design.response, family.draw(rng, mu, trials, alpha)])
        squares = (pair - trials * mu) ** 2 / np.maximum(
            trials * family.variance(mu, alpha), 1e-300
        )
        results.append([squares.mean(axis=1), (pair == 0).sum(axis=1)])
    observed, expected = np.transpose(results, (2, 0, 1))
    table = pd.DataFrame(
        {
            "observed": observed.mean(axis=0),
            "expected": expected.mean(axis=0),
            "p_value": (1 + (expected >= observed).sum(axis=0)) / (1 + count),
        },
        index=["overdispersion", "zeros"],
    )
    table.insert(2, "ratio", table["observed"] / table["expected"])
    return table * np.nan if family.name == "binomial" and trials.max() == 1 else table
