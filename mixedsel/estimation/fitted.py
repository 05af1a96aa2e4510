"""One model's unpenalised fits, and its criteria."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..core import Array, Data
from ..core.fitting import (
    Coordinates,
    Covariance,
    NoisePoint,
    NoiseProblem,
    Optimum,
    OrthonormalModel,
    Profile,
    maximise,
    maximise_noise,
)
from ..core.likelihoods import Likelihood, build_likelihood, fits_exactly, overparameterised
from ..criteria import (
    COUNTING_TERMS,
    CandidateModels,
    CriterionInputs,
    Fold,
    ModelSpace,
    Rules,
    TermPrior,
    criterion,
    effective_size,
    termwise_coordinates,
)
from ..design import Design, PartitionedDesign, with_implied_terms
from ..errors import ModelError, listing
from ..limits import check_memory
from .full_rank import FullRankModel

_LARGEST_SHIFT = 200.0


@dataclass(frozen=True)
class ComparisonSet:
    """Where a model stands among the candidates, which some criteria depend on."""

    space: ModelSpace
    support: int
    overparameterised: bool
    held_out: Sequence[Array] = ()
    bayes_penalty: Callable[[], float] | None = None  # As the search found it, on the same rows.

    def on_other_rows(self) -> Self:
        return replace(self, held_out=(), bayes_penalty=None)


def folds_of(design: Design, held_out: Sequence[Array], coordinates: Coordinates) -> list[Fold]:

    def part(own: Array) -> Likelihood:
        return coordinates.apply(build_likelihood(design.data.take(own)))

    return [(part(np.delete(np.arange(design.nobs), test)), part(test)) for test in held_out]


class FittedModel:
    """A model whose fits and criteria are worked out when they are first needed."""

    def __init__(self, full_rank: FullRankModel, place: ComparisonSet | None = None) -> None:
        self.full_rank, self.design, self._place = full_rank, full_rank.design, place
        self._optima: dict[bool, Optimum] = {}
        self._noise: dict[bool, NoisePoint] = {}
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
        return self._place or self._alone

    @cached_property
    def _alone(self) -> ComparisonSet:
        space = ModelSpace(self.design.spec, Rules())
        return ComparisonSet(space, space.as_written, overparameterised(self.full_rank.likelihood))

    def optimum(self, reml: bool) -> Optimum:
        if reml not in self._optima:
            likelihood = self.orthonormal.likelihood
            if reml and likelihood.nobs <= likelihood.n_fixed:
                raise ModelError("REML needs more rows than fixed effects; pass reml=False.")
            if self.design.spec.formula.noise:
                self._optima[reml] = self._with_noise(reml)
            else:
                self._optima[reml] = maximise(likelihood, self.orthonormal.covariance, reml)
        return self._optima[reml]

    def noise_problem(self, reml: bool) -> NoiseProblem:
        data = self.orthonormal.coordinates.apply(self.design.data)
        return NoiseProblem(data, self.design.noise_model, self.orthonormal.covariance, reml)

    def _with_noise(self, reml: bool) -> Optimum:
        found = maximise_noise(self.noise_problem(reml))
        point = self._noise[reml] = found.point
        if abs(self.design.noise_model.shift @ point.phi) > _LARGEST_SHIFT:
            raise ModelError(
                "σ² is the variance where the noise terms are 0, which is too far from the data to "
                "be represented. Centre them, as in noise_formula='~center(year)'."
            )
        return point.inner._replace(
            converged=found.converged, iterations=found.iterations, residual=found.residual
        )

    def noise(self, reml: bool) -> NoisePoint | None:
        """The fit of the noise's parameters, if it has any."""
        self.optimum(reml)
        return self._noise.get(reml)

    def phi(self, reml: bool) -> Array:
        return np.zeros(0) if (noise := self.noise(reml)) is None else noise.phi

    def scale(self, reml: bool) -> float:
        """σ² as results state it."""
        noise, scale = self.noise(reml), self.optimum(reml).profile.scale
        return float(
            scale if noise is None else scale / np.exp(noise.problem.model.shift @ noise.phi)
        )

    def deviance(self) -> float:
        """Of the ML fit."""
        return 2 * float(self.optimum(False).profile.value)

    def rows(self, reml: bool) -> Data:
        """The data that the optimum's likelihood was built from."""
        if (noise := self.noise(reml)) is not None:
            return noise.problem.model.applied(noise.problem.data, noise.phi)
        return self.orthonormal.coordinates.apply(self.design.data)

    def working_data(self) -> Data:
        """With the ML fit's noise, in the data's coordinates."""
        return self.design.data_at(self.phi(False))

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
            if name in COUNTING_TERMS and (explicit := self._explicit) is not None:
                value = explicit.criterion(name) - explicit.deviance() + self.deviance()
            else:
                value = self._judge(name, self.optimum(False).profile)
            self._criteria[name] = value
        return self._criteria[name]

    @cached_property
    def _explicit(self) -> "FittedModel | None":
        """The model with any implied terms written out, as a selection counts them."""
        whole = self.design.with_spec(replace(self.design.spec, aliased=()))
        if (design := with_implied_terms(whole)) is whole:
            return None
        return type(self)(FullRankModel.of(design), self._place)

    def _judge(self, name: str, profile: Profile) -> float:
        place, scale, family = self.place, self.scale(False), self.design.spec.family
        relative = self.orthonormal.gamma(profile) / scale

        def gram() -> Array:
            likelihood = self.full_rank.likelihood
            coordinates = termwise_coordinates(likelihood, self._own_space, search=True)
            if family is not None or self.design.spec.formula.noise:
                likelihood = build_likelihood(self.working_data())
            point = likelihood.transform(coordinates.fixed, np.eye(len(relative))).at(relative)
            return point.gram() * coordinates.y_unit**2 / scale

        def jones_size() -> float:
            apart = isinstance(self.design, PartitionedDesign)
            return np.nan if apart else effective_size(self.working_data(), relative)

        inputs = CriterionInputs(
            place.space,
            place.support,
            jones_size,
            lambda: self._folds,
            place.bayes_penalty or self._bayes_penalty,
            gram if place.overparameterised else None,
            len(self.phi(False)) + (family is not None and family.dispersed),
        )
        return criterion(name, self.deviance(), profile, inputs)

    @cached_property
    def _own_space(self) -> ModelSpace:
        """This model's terms under the candidates' rules, less those that name terms."""
        rules = self.place.space.rules
        same = replace(
            rules, keep=(), keep_re=(), max_fixed=None, max_random=None, random_needs_fixed=False
        )
        return ModelSpace(self.design.spec, same)

    def _bayes_penalty(self) -> float:
        place, space = self.place, self._own_space
        models = CandidateModels(self.design, self.full_rank.likelihood, space)
        start = np.ones(len(models.random_owners))
        occam = models.occam_penalty(space.as_written, self.deviance(), start)
        return occam - 2 * TermPrior(place.space)(place.support)

    @cached_property
    def _folds(self) -> list[Fold]:
        return folds_of(self.design, self.place.held_out, self.orthonormal.coordinates)


def _check_estimable(full_rank: FullRankModel) -> None:
    likelihood, spec = full_rank.likelihood, full_rank.design.spec
    n, p = likelihood.nobs, likelihood.n_fixed
    if full_rank.wide and (p > n or not spec.noise.known):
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
    equal_noise = (spec.has_scale or spec.binomial) and full_rank.design.noise.variances is None
    for part, levels in zip(spec.random, likelihood.n_levels, strict=True):
        if equal_noise and levels == n and any(not column.term for column in part.columns):
            raise ModelError(
                f"Every level of {part.name!r} has one row, so its variance cannot be told from "
                "the noise. Group by another column"
                + ("." if spec.binomial else ", or give known variances with obs_var.")
            )
    size = sum(block * (block + 1) // 2 for block in spec.blocks)
    check_memory(
        8.0 * size * (20 * size + likelihood.columns().shape[1]),
        f"The random effects have {size:,} variances and covariances; is a factor with many levels "
        "among the slopes? Use || or re_cov='diagonal', or make it a grouping factor.",
    )
