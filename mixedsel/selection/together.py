"""Proposing terms that help only together, and so are out of reach of single moves.

Each way holds Γ at a fit's value, where the fixed effects are a weighted regression.
"""

from collections.abc import Iterator

import numpy as np

from ..core import Array
from ..core.compiled import least_squares
from ..criteria import CandidateFit
from .scoring import Scorer

_MOST_ELIMINATED, _MOST_PAIRED = 1000, 2500  # Columns; the work is cubic, and quadratic, in them.


def _deviance(scorer: Scorer, change: float) -> float:
    """What a change in the sum of squares over σ² does to the deviance."""
    n = scorer.likelihood.nobs
    return change if scorer.likelihood.known else n * np.log(max(1 + change / n, 1e-12))


def best_by_elimination(scorer: Scorer, fit: CandidateFit) -> int:
    """The support that promises most as the fit's fixed terms leave, the weakest first."""
    space, gram, support = scorer.space, fit.refit.gram, fit.support
    if not 0 < len(fit.shape.fixed) <= _MOST_ELIMINATED:
        return support
    owners, cov = (
        scorer.models.owners[fit.shape.fixed],
        np.linalg.pinv(gram[:-1, :-1], hermitian=True),
    )
    beta = cov @ gram[:-1, -1]
    columns = {space.fixed[j].bit: np.flatnonzero(owners == j) for j in np.unique(owners).tolist()}
    columns = {bit: places for bit, places in columns.items() if not bit & space.kept}
    lowest = scorer.penalty(support)
    price = (lowest - scorer.penalty(support & ~sum(columns))) / max(
        sum(map(len, columns.values())), 1
    )
    best, lost = support, 0.0
    while columns:
        needed = 0
        for bit, mask in space.needs.items():
            needed |= mask if bit & support else 0
        single = (beta**2 / np.maximum(cov.diagonal(), 1e-300)).tolist()
        walds = {
            bit: single[places[0]]
            if len(places) == 1
            else beta[places] @ _solved(cov, places, beta[places])
            for bit, places in columns.items()
            if not bit & needed
        }
        if not walds:
            break
        leaving = min(walds, key=lambda bit: walds[bit] - price * len(columns[bit]))
        gone = columns.pop(leaving)
        shares = _solved(cov, gone, cov[gone]).T
        beta, cov = beta - shares @ beta[gone], cov - shares @ cov[gone]
        support, lost = support ^ leaving, lost + float(walds[leaving])
        forecast = _deviance(scorer, lost) + scorer.penalty(support)
        if forecast < lowest or not space.within_caps(best):
            best, lowest = support, forecast
    return best


def _solved(cov: Array, places: Array, right: Array) -> Array:
    if len(places) == 1:
        return right / max(cov[places[0], places[0]], 1e-300)
    return np.linalg.lstsq(cov[np.ix_(places, places)], right, None)[0]


def best_pair(scorer: Scorer, fit: CandidateFit) -> tuple[int, float]:
    """The support with the two columns that gain most together, and its change in deviance.

    It serves where the terms are too many to be fitted all at once.
    """
    models, inside = scorer.models, fit.shape.fixed
    outside = np.setdiff1d(np.arange(len(models.owners)), inside)
    if not 1 < len(outside) <= _MOST_PAIRED:
        return fit.support, 0.0
    gram = models.likelihood_of(fit).at(_gamma(scorer, fit)).gram()
    sizes, across = gram.diagonal()[outside], gram[inside]
    gram = gram - across.T @ np.linalg.lstsq(across[:, inside], across, None)[0]
    left = gram.diagonal()[outside]
    units = np.where(left > 1e-9 * sizes, left, np.inf) ** -0.5
    scores, correlations = gram[-1, outside] * units, gram[np.ix_(outside, outside)]
    correlations *= np.outer(units, units)
    # The gain of column i, and then that of j given i.
    gains = (scores - correlations * scores[:, None]) ** 2
    gains /= np.where((spread := 1 - correlations**2) > 1e-9, spread, np.inf)
    gains += scores[:, None] ** 2
    pair = np.unravel_index(np.argmax(gains), gains.shape)
    added = sum({scorer.space.fixed[j].bit for j in models.owners[outside[list(pair)]]})
    scale = 1.0 if scorer.likelihood.known else gram[-1, -1] / scorer.likelihood.nobs
    return scorer.space.close(fit.support | added), _deviance(scorer, -gains[pair] / scale)


def _gamma(scorer: Scorer, fit: CandidateFit) -> Array:
    gamma = scorer.models.gamma(fit)
    return np.diag(gamma) if gamma.ndim == 1 else gamma


def best_slope_pairs(scorer: Scorer, fit: CandidateFit) -> Iterator[tuple[int, float]]:
    """For each bar: the support with two more slopes, correlated, and its change in deviance.

    The two are those of which some combination varies most between the levels. If its scores have
    r times their expected variance in m levels, a variance for it gains about m (r − 1 − log r).
    """
    models, space, n = scorer.models, scorer.space, scorer.likelihood.nobs
    absent = [space.members(bar.terms & ~fit.support)[1] for bar in space.bars]
    if max(map(len, absent), default=0) < 2:
        return
    everything = np.arange(len(models.random_owners))
    likelihood = models.likelihood_of(fit).restrict(fit.shape.fixed, everything)
    point, edges = likelihood.at(_gamma(scorer, fit)), np.cumsum([0, *likelihood.widths])
    contrast = least_squares(fit.refit.gram)[0]
    scale = 1.0 if likelihood.known else point.weighted_rss(contrast) / n

    def sums(factor: int, products: Array) -> tuple[Array]:
        q, span = len(products), slice(*edges[factor : factor + 2])
        scores, result = contrast @ products[:, q:], np.zeros((2, edges[-1], edges[-1]))
        result[:, span, span] = scores @ scores.T / scale, products[:, :q].sum(axis=2)
        return (result,)

    ((observed, expected),) = point.sum_over_levels(sums)
    for bar, terms in zip(space.bars, absent, strict=True):
        (columns,) = np.nonzero(np.isin(models.random_owners, terms))
        pairs = columns[np.column_stack(np.triu_indices(len(columns), 1))]
        pairs = pairs[np.not_equal(*models.random_owners[pairs].T)]
        if not len(pairs):
            continue
        blocks = pairs[:, :, None], pairs[:, None]
        ratios = np.linalg.pinv(expected[blocks], 1e-10, hermitian=True) @ observed[blocks]
        ratios = np.maximum(np.linalg.eigvals(ratios).real.max(axis=1), 1.0)
        first, second = (space.random[j] for j in models.random_owners[pairs[ratios.argmax()]])
        gain = likelihood.n_levels[first.side - 1] * (ratios.max() - 1 - np.log(ratios.max()))
        yield space.close(fit.support | first.bit | second.bit) | bar.bit, -float(gain)
