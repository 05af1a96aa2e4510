"""Checking a fit against responses drawn from it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from ..core import Array, Data, Noise
from ..core.likelihoods import build_likelihood, conditional_effects
from ..estimation import Fit
from .expectation import Parameters
from .prediction import mean_of, training_rows
from .simulation import draw_effects, draw_responses

_BATCH, _MOST_ROWS = 25, 20_000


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
    variances = estimates.scale * working.noise.diagonal(working.nobs)
    working = replace(working, noise=Noise(True, variances), log_jacobians=None)
    fitted = mean_of(rows, estimates.beta, lambda: [effects.mean for effects in fit.effects])

    def spread(effects: Sequence[Array]) -> Array:
        parts = zip(rows.random, rows.levels, effects, strict=True)
        return np.sum(
            [np.einsum("an,nak->kn", z, draws[levels]) for z, levels, draws in parts], axis=0
        )

    for done in range(0, count, _BATCH):
        prior = spread(draw_effects(fit.design, estimates.gamma, rng, min(_BATCH, count - done)))
        seen = prior + working.colour(rng.standard_normal(prior.shape))
        likelihood = build_likelihood(replace(working, fixed=list(seen[:-1]), response=seen[-1]))
        found = conditional_effects(likelihood.at(estimates.gamma), estimates.gamma)
        means = [effects.fits.transpose(2, 0, 1) for effects in found]
        yield from fitted + prior - spread(means)


def spread_checks(fit: Fit, working: Data, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Pearson's statistic and the zeros, beside those of draws at the same plausible effects."""
    design, family, results = fit.design, fit.spec.family, []
    assert design is not None
    rows = Parameters.of(fit.estimates).given(design, design.response)
    for eta in _plausible_predictors(fit, working, count, rng):
        given = rows._replace(eta=eta)
        pair = np.array([design.response, family.draw(rng, given)])
        variances = np.maximum(family.working_variance(given), 1e-300)
        squares = (pair / design.trials - family.mean(given)) ** 2 / variances
        results.append([squares.mean(axis=1), (pair == 0).sum(axis=1)])
    table = _against_draws(*np.transpose(results, (2, 0, 1)))
    return table if family.discrete and family.zero_parts else table.drop("zeros")


def _against_draws(observed: Array, expected: Array) -> pd.DataFrame:
    """Each has a row for each draw, with the two statistics."""
    columns = {"observed": observed.mean(axis=0), "expected": expected.mean(axis=0)}
    table = pd.DataFrame(columns, index=["overdispersion", "zeros"])
    return table.assign(
        ratio=(table["observed"] / table["expected"]).fillna(1.0),  # 0 of an expected 0.
        p_value=(1 + (expected >= observed).sum(axis=0)) / (1 + len(expected)),
    )


def group_total_checks(fit: Fit, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """`spread_checks` on the groups' totals, since single zeros and ones can show neither fault."""
    assert fit.design is not None
    design = fit.design.some_groups(_MOST_ROWS, fit.spec.subject)
    draws = draw_responses(design, replace(fit.estimates, nobs=design.nobs), [rng] * count)
    codes = design.codes[fit.spec.subject]
    totals = np.array(
        [np.bincount(codes, response) for response in chain([design.response], draws)]
    )
    # The data are standardised along with the draws, so that under the model all are alike.
    squares = (totals - totals.mean(axis=0)) ** 2 / np.maximum(totals.var(axis=0), 1e-300)
    statistics = np.column_stack([squares.mean(axis=1), (totals == 0).sum(axis=1)])
    return _against_draws(statistics[:1], statistics[1:])
