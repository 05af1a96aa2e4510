"""The average of the models that a search weighed.

Each model is a point in the parameter space of their union, with zeros for the terms that it lacks.
So a coefficient means the same in all of them: that of x is the slope where z is 0, whether or not
the model has x:z. The exception is a term that others span, which has no place of its own there.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import nan

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import block_diag

from ..core import Array, stack
from ..design import Design, Rounding, Spec
from ..errors import ModelError, warn
from ..estimation import (
    Digest,
    Estimates,
    Fit,
    StoredFit,
    VarianceShares,
    alias_coefficients,
    fit_like,
)
from ..inference import degrees_of_freedom, t_columns, t_table
from ..progress import Progress
from ..selection import Choice, ScoredModel, SearchResult, SelectedModel

_COVERED = 0.99  # The share of the weight whose models are fitted.
_MOST_TERMS = 100  # So many of the likeliest fixed terms are in some model, however unlikely.


@dataclass(frozen=True)
class Average:
    """`spec` has the fixed terms of all the `members`, which come in the order of their weights.

    `spanning` has, for each column of a member that the spec lacks, its coefficients on the spec's.
    """

    members: Sequence[Fit]
    weights: Array
    criterion: str
    spec: Spec
    digest: Digest | None
    spanning: Mapping[str, Array]
    design: Design | None = None

    @cached_property
    def embeddings(self) -> list[Array]:
        """For each member, the matrix that takes its coefficients to the spec's."""
        names = self.spec.fixed_names()
        columns = {**dict(zip(names, np.eye(len(names)), strict=True)), **self.spanning}
        return [
            stack([columns[name] for name in fit.spec.fixed_names()], len(names)).T
            for fit in self.members
        ]

    @cached_property
    def incomparable(self) -> list[str]:
        """The coefficients whose meaning depends on which others a model has."""
        dropped = [name for name in self.spanning if name in self.spec.aliased_names()]
        involved = np.any([self.spanning[name] for name in dropped], axis=0)
        names = self.spec.fixed_names()
        return [*(names[j] for j in np.flatnonzero(involved)), *dropped]

    @cached_property
    def pooled(self) -> "PooledFit":
        best, p = self.members[0], len(self.spec.fixed)
        count = len(best.estimates.family_parameters)
        values, within = [], np.zeros((p + count, p + count))
        for fit, weight, embedding in zip(self.members, self.weights, self.embeddings, strict=True):
            own, joint = fit.estimates, block_diag(embedding, np.eye(count))
            size = joint.shape[1]
            values.append(joint @ np.append(own.beta, own.family_parameters))
            within += weight * joint @ own.joint_cov[:size, :size] @ joint.T
        mean = self.weights @ np.array(values)
        cov = within + (self.weights * (values - mean).T) @ (values - mean)
        estimates = replace(
            best.estimates,
            beta=mean[:p],
            cov=cov[:p, :p],
            family_parameters=mean[p:],
            zero=np.zeros(0),
            further_cov=cov[:, p:],
        )
        noise = 0.0  # Only the means of a transformed response need it.
        if self.spec.family.transformed:
            noise = float(self.weights @ [fit.shares.noise for fit in self.members])
        return PooledFit(self, estimates, VarianceShares(nan, nan, noise))

    def variances(self, contrasts: Array) -> tuple[Array, Array]:
        """Each member's variance of each contrast, and that over the root of its df."""
        variances, errors = np.zeros((2, len(self.members), len(contrasts)))
        for j, (fit, embedding) in enumerate(zip(self.members, self.embeddings, strict=True)):
            own = contrasts @ embedding
            variances[j] = np.sum(own @ fit.estimates.cov * own, axis=1)
            used = variances[j] > 0
            errors[j, used] = variances[j, used] / np.sqrt(degrees_of_freedom(fit, own[used]))
        return variances, errors

    @cached_property
    def _present(self) -> Array:
        """For each member and each of the spec's columns, whether its coefficient is free there."""
        return np.array([embedding.any(axis=1) for embedding in self.embeddings])

    def tests(self, alpha: float, conditional: bool) -> pd.DataFrame:
        """The coefficients in the form of `t_table`, and the `weight` of the models with each."""
        p = len(self.spec.fixed)
        with np.errstate(invalid="ignore", divide="ignore"):
            if conditional:
                table = t_columns(*self._where_present(), 0.0, alpha)
            else:
                table = t_table(self.pooled, np.eye(p), np.zeros(p), None, alpha)
        table = table.set_axis(self.spec.fixed_names())
        table["weight"] = np.minimum(self.weights @ self._present, 1)
        table = table.iloc[self.spec.reported]
        for name in self.incomparable:
            having = [name in fit.spec.fixed_names() for fit in self.members]
            table.loc[name] = [*[nan] * (table.shape[1] - 1), self.weights @ having]
        return table

    def _where_present(self) -> tuple[Array, Array, Array]:
        """Each coefficient's mean, standard error and degrees of freedom, in the models with it."""
        pairs = zip(self.members, self.embeddings, strict=True)
        values = np.array([embedding @ fit.estimates.beta for fit, embedding in pairs])
        variances, errors = self.variances(np.eye(len(self.spec.fixed)))
        weights = self.weights[:, None] * self._present
        weights /= weights.sum(axis=0)
        mean = np.sum(weights * values, axis=0)
        total = np.sum(weights * (variances + (values - mean) ** 2), axis=0)
        return mean, np.sqrt(total), (total / np.sum(weights * errors, axis=0)) ** 2


class PooledFit(StoredFit):
    """The averaged β and parameters of the family, as far as means and tests read them of a fit."""

    def __init__(self, average: Average, estimates: Estimates, shares: VarianceShares) -> None:
        super().__init__(
            spec=average.spec,
            design=average.design,
            estimates=estimates,
            sensitivity=np.zeros(0),
            effects=[],
            shares=shares,
            ml_llf=nan,
            criteria={},
            fingerprints=("", "", ""),
            aliases=None,
            digest=average.digest,
        )
        self.average = average


@degrees_of_freedom.register
def _averaged_df(fit: PooledFit, contrasts: Array) -> Array:
    """Satterthwaite's rule. The members estimate their variances from the same residuals, so the
    errors of those add up in full."""
    total = np.sum(contrasts @ fit.estimates.cov * contrasts, axis=1)
    error = fit.average.weights @ fit.average.variances(contrasts)[1]
    return np.divide(total, error, out=np.full(len(total), np.inf), where=error > 0) ** 2


def average_of(outcome: SelectedModel, reported: Estimates, progress: bool | None) -> Average:
    """Each model is fitted by the method and with the tests of the `reported` one."""
    searched = outcome.searched
    models = searched.scorer.models
    weighed, members, union = _worth_fitting(searched), [], outcome.choice.support
    refused: dict[int, ModelError] = {}  # Kenward and Roger's tests refuse unidentified variances.
    with Progress(progress, "Averaging", "models", len(weighed)) as bar:
        for number, scored in enumerate(weighed):
            choice = Choice(models, scored.support, Rounding.PLAIN)
            chosen = scored.support == outcome.choice.support
            try:
                full_rank = outcome.model.full_rank if chosen else choice.on(models.design)
                members.append(fit_like(reported, full_rank))
                union |= scored.support & sum(entry.bit for entry in models.space.fixed)
            except ModelError as error:
                refused[number] = error
            bar.advance()
    scores = np.array([scored.score for scored in weighed])
    if refused:
        share = special.softmax(-0.5 * scores)[list(refused)].sum()
        warn(
            f"{len(refused)} of the {len(weighed)} models, with {share:.1%} of the weight, cannot "
            f"be fitted and are left out of the average. For the heaviest: {refused[min(refused)]}"
        )
    design = Choice(models, union, Rounding.PLAIN).on(models.design).design
    own = set(design.spec.fixed_names())
    others = {c.name: c for fit in members for c in fit.spec.fixed if c.name not in own}
    coefficients = alias_coefficients(design.sample(), list(others.values()))
    return Average(
        members,
        special.softmax(-0.5 * np.delete(scores, list(refused))),
        searched.scorer.name,
        design.spec,
        Digest.of(design) if design.in_memory else None,
        dict(zip(others, coefficients, strict=True)),
        design,
    )


def _worth_fitting(searched: SearchResult) -> list[ScoredModel]:
    """The models with nearly all of the weight, and with nearly all of each fixed term's."""
    scorer, best = searched.scorer, searched.ranked[0]
    space, models = scorer.space, scorer.models
    likeliest = np.argsort(-searched.probabilities[: len(space.fixed)], kind="stable")[:_MOST_TERMS]
    # An unlikely model with a term that others span would cost them their averages.
    bits = [space.fixed[j].bit for j in likeliest if not space.fixed[j].bit & models.overlaps.mask]
    seen = scorer.weighed()
    for bit in bits:
        if not any(model.support & bit for model in seen):
            seen.append(
                scorer.as_it_is(models.allowed(space.close(best.support | bit)), best.gamma)
            )
    seen = sorted((model for model in seen if model.score < np.inf), key=lambda m: m.score)
    wanted = _heaviest(seen) | {searched.chosen.support}
    for bit in bits:
        wanted |= _heaviest([model for model in seen if model.support & bit])
    return list({model.support: model for model in seen if model.support in wanted}.values())


def _heaviest(ranked: Sequence[ScoredModel]) -> set[int]:
    if not ranked:
        return set()
    weights = special.softmax([-0.5 * model.score for model in ranked])
    count = int(np.searchsorted(np.cumsum(weights), _COVERED)) + 1
    return {model.support for model in ranked[:count]}
