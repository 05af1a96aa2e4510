"""Forecasting, from one fit, what adding, dropping or swapping terms would do to the deviance.

On the fixed side this is exact while Γ stays put. The variances are treated as a regression too,
with the Fisher information for XᵀX, which gives score tests for additions and Wald tests for drops.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core import Array
from ..core.fitting import Profile, diagonal_covariance
from .scoring import ScoredModel, Scorer

_SWAPS = 6


class Forecast(NamedTuple):
    """The change in deviance if each entry alone were toggled, and the most promising swaps."""

    toggles: Array
    swaps: list[tuple[float, int, int]]  # The change, the entry that leaves, the one that comes.
    pairs: Array = np.zeros((0, 0))  # For each two random terms, what their covariances would gain.


class _Regression:
    """Least squares on the `inside` columns, as seen from all of them.

    `rows` are the inside rows of XᵀX, `squares` its diagonal, and `scores` is Xᵀ(residual).
    """

    def __init__(
        self, inside: Array, rows: Array, squares: Array, estimate: Array, scores: Array
    ) -> None:
        self.inside, self.estimate, self.scores = inside, estimate, scores
        block = rows[:, inside]
        block.flat[:: len(inside) + 1] *= 1.0 + 1e-10
        block.flat[:: len(inside) + 1] += 1e-300
        self.cov = np.linalg.inv(block)
        self.overlap = self.cov @ rows
        self.left = np.maximum(
            squares - np.einsum("ij,ij->j", rows, self.overlap), 1e-9 * squares + 1e-300
        )

    def toggles(self) -> Array:
        """The change in the sum of squares for each column."""
        changes = -(self.scores**2) / self.left
        changes[self.inside] = self.estimate**2 / self.cov.diagonal()
        return changes

    def swaps(self, positive: bool) -> Array:
        """The change in the sum of squares if a column inside gives way to any other."""
        variances = self.cov.diagonal()[:, None]
        scores = self.scores + self.overlap * self.estimate[:, None] / variances
        gain = (np.maximum(scores, 0.0) if positive else scores) ** 2
        return self.estimate[:, None] ** 2 / variances - gain / (
            self.left + self.overlap**2 / variances
        )


def _best_swaps(changes: Array, leaving: Array, coming: Array) -> list[tuple[float, int, int]]:
    """`leaving` and `coming` give the entry of each row and column, or −1 if it cannot move."""
    changes = np.where((leaving < 0)[:, None] | (coming < 0), np.inf, changes)
    flat = changes.ravel()
    best = np.argpartition(flat, _SWAPS)[:_SWAPS] if len(flat) > _SWAPS else np.arange(len(flat))
    pairs = zip(*np.divmod(best, max(len(coming), 1)), flat[best].tolist(), strict=True)
    return [(change, int(leaving[i]), int(coming[j])) for i, j, change in pairs if change < np.inf]


class Forecaster:
    def __init__(self, scorer: Scorer) -> None:
        self._scorer, space = scorer, scorer.space
        self._owners, self._known = scorer.models.owners, dict[int, Forecast]()
        self._covariance = diagonal_covariance(tuple(scorer.models.widths))
        free = np.array([not entry.bit & space.kept for entry in space.entries], dtype=bool)
        self._movable = np.where(free, np.arange(len(free)), -1)
        self._wide_terms = [j for j, entry in enumerate(space.fixed) if len(entry.columns) > 1]

    def __call__(self, model: ScoredModel, whole: bool = True) -> Forecast:
        """Unless `whole`, it may have the toggles alone."""
        if (known := self._known.get(model.support)) is None:
            known = self._forecast(model, whole)
            self._known |= {model.support: known} if whole else {}
        return known

    def _forecast(self, model: ScoredModel, whole: bool) -> Forecast:
        """The variances' forecast comes from the fit without correlations."""
        space, models = self._scorer.space, self._scorer.models
        assert model.fit is not None
        likelihood = models.likelihood_of(model.fit)
        plain, (fixed, random) = models.independent_fit(model.fit), space.members(model.support)
        variances = models.gamma(plain if plain.refit.converged else model.fit)
        variances = variances if variances.ndim == 1 else variances.diagonal()
        theta = np.bincount(models.random_owners, variances, len(models.widths)) / models.widths
        inside, everything = plain.shape.fixed, np.arange(len(variances))
        profile = Profile(likelihood.restrict(inside, everything), self._covariance, False, theta)
        actual, gamma = profile, model.gamma if model.gamma.ndim > 1 else np.diag(model.gamma)
        if not np.array_equal(gamma, self._covariance.matrix(theta)):
            columns, covariance = model.fit.shape.random, model.fit.shape.covariance
            submodel = likelihood.restrict(inside, columns)
            actual = Profile(submodel, covariance, False, model.fit.refit.theta)
        rows_of = likelihood.at(gamma).gram_rows
        with np.errstate(all="ignore"):  # A term that the data cannot identify has no forecast.
            toggles, swaps, pairs = self._fixed(actual, inside, fixed, rows_of, whole)
            if space.random:
                more, others, _ = self._random(profile, np.array(random, dtype=np.int64), whole)
                toggles, swaps = np.concatenate([toggles, more]), swaps + others
            if space.bars and whole:
                pairs = np.nan_to_num(self._covariances(profile), posinf=0.0)
        return Forecast(np.where(np.isfinite(toggles), toggles, 0.0), swaps, pairs)

    def _covariances(self, profile: Profile) -> Array:
        """Score statistics, each turned into the likelihood ratio of a correlation that large."""
        widths = profile.likelihood.widths
        edges = np.cumsum([0, *widths])

        def sums(factor: int, products: Array) -> tuple[Array]:
            q, span = len(products), slice(*edges[factor : factor + 2])
            information, scores = products[:, :q], profile.contrast @ products[:, q:]
            diagonal, result = (
                np.einsum("aam->am", information),
                np.zeros((4, edges[-1], edges[-1])),
            )
            result[:, span, span] = (
                scores @ scores.T / profile.scale,
                information.sum(axis=2),
                diagonal @ diagonal.T,
                np.einsum("abm,abm->ab", information, information),
            )
            return (result,)

        ((squares, information, across, within),) = profile.point.sum_over_levels(sums)
        statistics = (squares - information) ** 2 / (across + within)
        levels = information.diagonal() ** 2 / across.diagonal()
        levels = np.minimum.outer(levels, levels)
        gains = -levels * np.log1p(-np.minimum(statistics / levels, 0.9))
        factors = np.repeat(range(len(widths)), widths)
        gains = np.where(np.equal.outer(factors, factors), gains * (1 - np.eye(len(gains))), 0.0)
        terms = np.equal.outer(range(self._covariance.size), self._scorer.models.random_owners)
        return terms @ gains @ terms.T

    def _fixed(
        self,
        profile: Profile,
        inside: Array,
        terms: Sequence[int],
        rows_of: Callable[[Array], tuple[Array, Array]],
        whole: bool,
    ) -> Forecast:
        entries, likelihood = self._scorer.space.fixed, profile.likelihood
        rows, squares = rows_of(np.append(inside, -1))
        scores = (profile.contrast @ rows)[:-1]
        regression = _Regression(inside, rows[:-1, :-1], squares[:-1], profile.beta, scores)
        changes = np.bincount(self._owners, regression.toggles(), len(entries))
        movable = self._movable[self._owners]
        for j in self._wide_terms:
            columns = np.array(entries[j].columns)
            movable[columns] = -1
            if j in terms:
                (at,) = np.nonzero(np.isin(inside, columns))
                changes[j] = profile.beta[at] @ np.linalg.solve(
                    regression.cov[np.ix_(at, at)], profile.beta[at]
                )
            else:
                left = (
                    rows_of(columns)[0][:, columns]
                    - rows[:-1, columns].T @ regression.overlap[:, columns]
                )
                changes[j] = (
                    -scores[columns] @ np.linalg.lstsq(left, scores[columns], rcond=1e-10)[0]
                )

        def deviance(change: Array) -> Array:
            if likelihood.known:
                return change
            return likelihood.nobs * np.log(np.maximum(1.0 + change / profile.rss, 1e-12))

        if not whole:
            return Forecast(deviance(changes), [])
        leaving = movable[inside]
        movable[inside] = -1
        return Forecast(
            deviance(changes), _best_swaps(deviance(regression.swaps(False)), leaving, movable)
        )

    def _random(self, profile: Profile, inside: Array, whole: bool) -> Forecast:
        gradient, fisher, _ = profile.derivatives()
        theta, count = profile.theta, len(profile.theta)
        if len(gradient) > count:  # σ² adjusts as well.
            fisher = fisher[:-1, :-1] - np.outer(fisher[-1, :-1], fisher[-1, :-1]) / fisher[-1, -1]
        regression = _Regression(
            inside, fisher[inside], fisher.diagonal(), theta[inside], -gradient[:count]
        )
        changes = regression.toggles()
        outside = np.ones(count, dtype=bool)
        outside[inside] = False
        changes[outside & (gradient[:count] > 0)] = 0.0
        if not whole:
            return Forecast(changes, [])
        movable = self._movable[len(self._movable) - count :]
        swaps = _best_swaps(regression.swaps(True), movable[inside], np.where(outside, movable, -1))
        return Forecast(changes, swaps)
