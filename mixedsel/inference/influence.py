"""How much rows and groups move a fit, and how much the terms inflate each other's variances."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from ..core import Array, stack
from ..core.likelihoods import effect_variances, less_random_fit
from ..design.formulas import term_name
from ..errors import MixedSelError
from ..estimation import Fit, FittedModel, plain_fit

_MOST_REFITS, _MOST_ROWS = 500, 5_000_000  # The default budget; the rows are summed over refits.


class Influence:
    """Leverages and distances, with the variances held, on the working model's whitened rows."""

    def __init__(self, fit: Fit, model: FittedModel) -> None:
        self._fit, self._model = fit, model
        solution = model.solution(fit.estimates.reml)
        profile, self._data = solution.profile, solution.rows().whitened()
        data, effects = self._data, profile.conditional_effects()
        self._x, self._cov = stack(data.fixed, data.nobs), profile.unscaled_cov()
        self._scale, variance = profile.scale, np.zeros(data.nobs)
        slopes = [stack(grouping.columns, data.nobs) for grouping in data.groupings]
        for z, grouping, conditional in zip(slopes, data.groupings, effects, strict=True):
            variance += np.einsum("an,nab,bn->n", z, conditional.cov[grouping.codes], z)
        rest = less_random_fit(data, effects, np.eye(len(self._x) + 1))
        if np.count_nonzero(data.widths) > 1:
            variance = effect_variances(
                profile.point, slopes, [grouping.codes for grouping in data.groupings]
            )
        # X and the residuals less their fit by the random effects, which is Ω⁻¹ times them.
        self._solved, self._residuals = rest[:-1], profile.contrast @ rest
        self._fixed_share = np.einsum("pn,pn->n", self._cov @ self._solved, self._solved)
        self._leverage = np.minimum(self._fixed_share + variance, 1.0)

    def rows(self, max_refits: int | None) -> pd.DataFrame:
        design, left = (
            self._model.design,
            np.where(self._leverage < 1 - 1e-10, 1 - self._leverage, np.nan),
        )
        scaled = self._residuals / np.sqrt(self._scale * left)
        distances = scaled**2 * self._fixed_share / left / max(len(self._cov), 1)
        table = pd.DataFrame({"leverage": self._leverage, "std_resid": scaled}, design.index)
        budget = 0 if design.noise.blocks else max_refits
        return table.assign(**self._refitted(distances, np.arange(len(left)), budget))

    def levels(self, factor: int, max_refits: int | None) -> pd.DataFrame:
        fit, p = self._fit, len(self._cov)
        codes, part = self._data.groupings[factor].codes, fit.spec.random[factor]
        sizes = np.bincount(codes)
        distances, scaled = np.full((2, len(sizes)), np.nan)
        if self._data.outermost() == factor and not fit.spec.related:
            half = np.linalg.cholesky(self._cov).T
            x, solved = half @ self._x, half @ self._solved
            sums = np.array(
                [[np.bincount(codes, a * b) for b in (*solved, self._residuals)] for a in x]
            )
            sums = sums.reshape(p, p + 1, len(sizes)).transpose(2, 0, 1)
            moves = np.linalg.pinv(np.eye(p) - sums[..., :p], 1e-10) @ sums[..., p:]
            distances = (moves**2).sum(axis=(1, 2)) / (self._scale * max(p, 1))
        elif max_refits is None:  # Only refits can tell.
            max_refits = len(sizes)
        if part.columns:
            effects, first = fit.effects[factor], part.span.start
            jacobian, cov = (
                effects.jacobian[:, 0],
                self._model.orthonormal.unstandardise(self._scale * self._cov),
            )
            relation = self._data.groupings[factor].relation
            variance = (
                fit.estimates.gamma[first, first]
                * (1.0 if relation is None else relation.variances())
                - effects.cov[:, 0, 0]
                - np.einsum("mp,mp->m", jacobian @ cov, jacobian)
            )
            scaled = effects.mean[:, 0] / np.sqrt(np.where(variance > 0, variance, np.nan))
            scaled = scaled[: len(sizes)]
        columns = {
            "n_rows": sizes,
            "leverage": np.bincount(codes, self._leverage) / sizes,
            "std_resid": scaled,
        }
        table = pd.DataFrame(columns, fit.spec.levels[part.name].index().rename(part.name))
        return table.assign(**self._refitted(distances, codes, max_refits))

    def _refitted(self, distances: Array, units: Array, budget: int | None) -> dict[str, Array]:
        """The largest distances are found again by deletion, with the variances estimated anew."""
        design, estimates = self._model.design, self._fit.estimates
        if budget is None:
            budget = min(_MOST_REFITS, _MOST_ROWS // len(units))
        cov = self._model.orthonormal.unstandardise(self._scale * self._cov)
        root, done = (
            np.linalg.cholesky(cov if design.spec.family.linear else estimates.cov),
            np.zeros(len(distances), bool),
        )
        for unit in np.argsort(-distances, kind="stable")[:budget]:
            distances[unit], done[unit] = np.nan, True
            with suppress(MixedSelError):
                rest = design.take(np.flatnonzero(units != unit))
                rest = replace(rest, spec=replace(rest.spec, aliased=design.spec.aliased))
                deleted = plain_fit(rest, estimates.reml, estimates.quadrature).estimates
                if deleted.converged and len(deleted.beta) == len(root) > 0:
                    distances[unit] = np.mean(
                        np.linalg.solve(root, deleted.beta - estimates.beta) ** 2
                    )
        return {"cooks_distance": distances, "refitted": done}


def inflation(fit: Fit) -> pd.Series:
    """Fox and Monette's generalised factors, from the correlations of the estimates."""
    terms = [term_name(column.term) for column in fit.spec.fixed if column.term]
    places = [j for j, column in enumerate(fit.spec.fixed) if column.term]
    cov = fit.estimates.cov[np.ix_(places, places)]
    correlation = cov / np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    inverse, result = np.linalg.inv(correlation), {}
    for term in dict.fromkeys(terms):
        block = np.ix_(*[np.array(terms) == term] * 2)
        result[term] = np.linalg.det(correlation[block] @ inverse[block])
    return pd.Series(result, dtype=float, name="vif")
