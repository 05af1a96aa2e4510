"""One model's unpenalised fits, and its criteria."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from ..core import Array
from ..core.fitting import Covariance, Optimum, OrthonormalModel, Profile, local_optimum, maximise
from ..core.likelihoods import build_likelihood, fits_exactly, overparameterised
from ..criteria import (
    SIZE_PENALTIES,
    CriterionInputs,
    Fold,
    ModelSpace,
    Rules,
    criterion,
    effective_size,
    termwise_coordinates,
)
from ..design import Design
from ..errors import ModelError, listing
from ..limits import check_memory
from .full_rank import FullRankModel


@dataclass(frozen=True)
class ComparisonSet:
    """Where a model stands among the candidates, which some criteria depend on."""

    space: ModelSpace
    support: int
    overparameterised: bool
    held_out: Sequence[Array] = ()

    @staticmethod
    def folds_of(design: Design, held_out: Sequence[Array]) -> list[Fold]:
        data, rows = design.data, np.arange(len(design.response))
        return [
            (build_likelihood(data.take(np.delete(rows, test))), build_likelihood(data.take(test)))
            for test in held_out
        ]


class FittedModel:
    """A model whose fits and criteria are worked out when they are first needed."""

    def __init__(self, full_rank: FullRankModel, place: ComparisonSet | None = None) -> None:
        self.full_rank, self.design, self._place = full_rank, full_rank.design, place
        self._optima: dict[bool, Optimum] = {}
        self._criteria: dict[str, float] = {}
        _check_estimable(full_rank)
        self.orthonormal = OrthonormalModel.of(
            full_rank.likelihood, Covariance(self.design.spec.blocks)
        )
        left, whole = (
            np.linalg.norm(own.likelihood.columns()[-1]) for own in (self.orthonormal, full_rank)
        )
        if left <= 1e-14 * whole and not full_rank.likelihood.known:
            raise ModelError(
                f"The fixed effects fit {self.design.spec.formula.response.name!r} exactly, so no "
                "noise is left to model. Is it constant, or is a copy of it among the predictors?"
            )

    @property
    def place(self) -> ComparisonSet:
        if self._place is None:
            space = ModelSpace(self.design.spec, Rules())
            self._place = ComparisonSet(
                space, space.full, overparameterised(self.full_rank.likelihood)
            )
        return self._place

    def optimum(self, reml: bool) -> Optimum:
        if reml not in self._optima:
            likelihood = self.orthonormal.likelihood
            if reml and likelihood.nobs <= likelihood.n_fixed:
                raise ModelError("REML needs more rows than fixed effects; pass reml=False.")
            self._optima[reml] = maximise(likelihood, self.orthonormal.covariance, reml)
        return self._optima[reml]

    def unbounded(self, optimum: Optimum) -> bool:
        """Whether σ² → 0 sends the likelihood to infinity; only suspects are examined."""
        likelihood = self.orthonormal.likelihood
        suspect = (
            overparameterised(likelihood)
            or not optimum.converged
            or optimum.profile.theta.max(initial=0) > 1e8
        )
        return not likelihood.known and suspect and fits_exactly(likelihood)

    def criterion(self, name: str) -> float:
        if name not in self._criteria:
            self._criteria[name] = self._judge(name, self.optimum(False).profile)
        return self._criteria[name]

    def _judge(self, name: str, profile: Profile) -> float:
        place, relative = self.place, self.orthonormal.gamma(profile) / profile.scale

        def gram() -> Array:
            likelihood, rules = self.full_rank.likelihood, place.space.rules
            same = Rules(select_intercepts=rules.select_intercepts, marginality=rules.marginality)
            coordinates = termwise_coordinates(
                likelihood, ModelSpace(self.design.spec, same), search=True
            )
            point = likelihood.transform(coordinates.fixed, np.eye(len(relative))).at(relative)
            return point.gram() * coordinates.y_unit**2 / profile.scale

        inputs = CriterionInputs(
            place.space,
            place.support,
            lambda: effective_size(self.design.data, relative),
            lambda: self._folds,
            gram if place.overparameterised else None,
        )
        return criterion(name, 2 * profile.value, profile, inputs)

    @cached_property
    def _folds(self) -> list[Fold]:
        apply = self.orthonormal.coordinates.apply
        folds = ComparisonSet.folds_of(self.design, self.place.held_out)
        return [(apply(train), apply(test)) for train, test in folds]

    def beats(self, simpler: "FittedModel", name: str) -> bool:
        """Whether the correlations that this model adds to `simpler` lower the criterion."""
        orthonormal, old = self.orthonormal, simpler.optimum(False).profile
        if name in SIZE_PENALTIES:  # Most plainly lose, which a few steps from `simpler` show.
            to_working = np.linalg.inv(orthonormal.coordinates.random)
            gamma = to_working @ simpler.orthonormal.gamma(old) @ to_working.T / old.scale
            start = Profile(
                orthonormal.likelihood,
                orthonormal.covariance,
                False,
                orthonormal.covariance.parameters(gamma),
            )
            needed = start.value - 0.5 * (self._judge(name, start) - simpler.criterion(name))
            trial = local_optimum(start, 1e-3, 30, needed if needed == needed else -inf)
            if trial.profile.value - trial.residual > needed + 1.0:
                return False
        better = self.criterion(name) < simpler.criterion(name) - 1e-9
        return better and self.optimum(False).converged


def _check_estimable(full_rank: FullRankModel) -> None:
    likelihood, spec = full_rank.likelihood, full_rank.design.spec
    n, p = likelihood.nobs, likelihood.n_fixed
    if full_rank.wide and (p > n or not likelihood.known):
        many = [
            f.name
            for f, v in spec.variables.items()
            if v.levels is not None and 2 * len(v.levels) > max(n, 20)
        ]
        cause = f" {listing(many)} looks like an identifier used as a factor." if many else ""
        raise ModelError(
            f"With {p:,} fixed columns and {n:,} rows the model fits any response exactly, so it "
            f"cannot be estimated.{cause} Use fewer terms, or let select() choose among them."
        )
    equal_noise = not likelihood.known and full_rank.design.noise.variances is None
    for part, levels in zip(spec.random, likelihood.n_levels, strict=True):
        if equal_noise and levels == n and any(not column.term for column in part.columns):
            raise ModelError(
                f"Every level of {part.name!r} has one row, so its variance cannot be told from "
                "the noise. Group by another column, or give known variances with obs_var."
            )
    size = sum(block * (block + 1) // 2 for block in spec.blocks)
    check_memory(
        8.0 * size * (20 * size + likelihood.columns().shape[1]),
        f"The random effects have {size:,} variances and covariances; is a factor with many levels "
        "among the slopes? Use || or re_cov='diagonal', or make it a grouping factor.",
    )
