"""One model's unpenalised fits, and its criteria."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import capabilities
from ..checks import check_count
from ..core import Array, Data
from ..core.engines import Shape, Solution
from ..core.fitting import Covariance, Optimum, OrthonormalModel
from ..core.likelihoods import fits_exactly, overparameterised
from ..criteria import (
    COUNTING_TERMS,
    CandidateModels,
    ComparisonSet,
    ModelSpace,
    Rules,
    TermPrior,
    criterion,
    folds_of,
    held_out_deviance,
    termwise_coordinates,
)
from ..design import Spec, prior_of, with_implied_terms
from ..errors import MixedSelError, ModelError, OptionError, listing
from ..limits import check_memory
from .full_rank import FullRankModel

_MOST_NODES, _MOST_EFFECTS = 100, 3  # For quadrature.


def check_quadrature(spec: Spec, quadrature: int) -> MixedSelError | None:
    """It raises if no sub-model could take so many points, and returns the error if only they."""
    if check_count("quadrature", quadrature, 1) > _MOST_NODES:
        raise OptionError(f"quadrature takes at most {_MOST_NODES} points, not {quadrature}.")
    features = spec.features | capabilities.given(quadrature=quadrature > 1)
    features.pop("several", None)
    capabilities.check(features)
    widths = [len(part.columns) for part in spec.random if part.columns]
    sizes = capabilities.given(several=len(widths) > 1, many_effects=sum(widths) > _MOST_EFFECTS)
    return capabilities.refusal(features | sizes)


class FittedModel:
    """A model whose fits and criteria are worked out when they are first needed.

    Any prior shapes its `solution`. Its deviance and criteria are those of the likelihood alone.
    """

    def __init__(
        self, full_rank: FullRankModel, place: ComparisonSet | None = None, quadrature: int = 1
    ) -> None:
        self.full_rank, self.design, self._place = full_rank, full_rank.design, place
        if (error := check_quadrature(self.design.spec, quadrature)) is not None:
            raise error
        self.quadrature = int(quadrature)
        self._solutions: dict[bool, Solution] = {}
        self._criteria: dict[str, float] = {}
        _check_estimable(full_rank)
        self.orthonormal = OrthonormalModel.of(
            full_rank.likelihood, Covariance(self.design.spec.blocks)
        )
        left, whole = (
            np.linalg.norm(model.likelihood.columns()[-1])
            for model in (self.orthonormal, full_rank)
        )
        if left <= 1e-14 * whole and not full_rank.likelihood.known:
            raise ModelError(
                f"The fixed effects fit {self.design.spec.formula.response.name!r} exactly, so no "
                "noise is left to model. Is it constant, or is a copy of it among the predictors?"
            )
        likelihood, coordinates = self.orthonormal.likelihood, self.orthonormal.coordinates
        self.engine = self.design.engine(likelihood, coordinates, self.quadrature)
        self.prior = prior = prior_of(self.design)
        if prior is not None:
            self.engine = self.engine.with_prior(
                prior.rows @ coordinates.fixed, prior.zero_precision
            )

    @cached_property
    def without_priors(self) -> "FittedModel":
        if self.prior is None:
            return self
        design = replace(self.design, spec=replace(self.design.spec, priors=None))
        return type(self)(replace(self.full_rank, design=design), self._place, self.quadrature)

    @property
    def place(self) -> ComparisonSet:
        return self._place or self._alone

    @cached_property
    def _alone(self) -> ComparisonSet:
        space = ModelSpace(self.design.spec, Rules())
        return ComparisonSet(space, space.as_written, overparameterised(self.full_rank.likelihood))

    def solution(self, reml: bool = False) -> Solution:
        """The fit by REML, if that is asked for and the engine has it, and otherwise by ML."""
        reml = bool(reml) and self.engine.has_reml
        if reml not in self._solutions:
            likelihood = self.orthonormal.likelihood
            if reml and likelihood.nobs <= likelihood.n_fixed:
                raise ModelError("REML needs more rows than fixed effects; pass reml=False.")
            self._solutions[reml] = self.engine.maximise(self.orthonormal.covariance, reml)
        return self._solutions[reml]

    def deviance(self) -> float:
        """−2 log L at the ML estimate."""
        return 2 * self.without_priors.solution().value

    def working_data(self) -> Data:
        """The ML fit's working model, with the data's own columns."""
        data, rows = self.design.data, self.solution().rows()
        response = rows.response + data.response - self.engine.data.response
        return replace(data, response=response, noise=rows.noise, correlation=rows.correlation)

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
                value = criterion(name, self.without_priors)
            self._criteria[name] = value
        return self._criteria[name]

    @cached_property
    def _explicit(self) -> "FittedModel | None":
        """The model with any implied terms written out, as a selection counts them."""
        whole = self.design.with_spec(replace(self.design.spec, aliased=()))
        if (design := with_implied_terms(whole)) is whole:
            return None
        return type(self)(FullRankModel.of(design), self._place)

    def standardised_gram(self) -> Array:
        termwise = termwise_coordinates(self.full_rank.likelihood, self._own_space, search=True)
        change = np.linalg.solve(self.orthonormal.coordinates.fixed, termwise.fixed.toarray())
        profile = self.solution().profile
        return change.T @ profile.point.gram() @ change * termwise.y_unit**2 / profile.scale

    @cached_property
    def _own_space(self) -> ModelSpace:
        """This model's terms under the candidates' rules, less those that name terms."""
        rules = self.place.space.rules
        same = replace(
            rules, keep=(), keep_re=(), max_fixed=None, max_random=None, random_needs_fixed=False
        )
        same = replace(same, keep_zero=rules.keep_zero is True or ())
        return ModelSpace(self.design.spec, same)

    def bayes_penalty(self) -> float:
        if self.place.bayes_penalty is not None:
            return self.place.bayes_penalty()
        place, space = self.place, self._own_space
        models = CandidateModels(self.design, self.full_rank.likelihood, space)
        start = np.ones(len(models.random_owners))
        # The Occam factors come from this fit, which a search would leave rough.
        if (plain := models.fit(space.as_written & ~space.correlations, start)).refit.converged:
            models.refined(plain)
        occam = models.occam_penalty(space.as_written, self.deviance(), start)
        return occam - 2 * TermPrior(place.space)(place.support)

    def held_out_deviance(self) -> float:
        spec, covariance = self.design.spec, self.orthonormal.covariance
        fixed, random, zero = map(
            np.arange, (len(spec.fixed), covariance.q, len(spec.zero_columns))
        )
        shape = Shape(fixed, random, covariance, zero, np.zeros(covariance.q, dtype=bool))
        folds = folds_of(self.engine, self.place.held_out)
        return held_out_deviance(shape, self.solution().profile.theta, folds)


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
    # A count's variance is set by its mean, so an effect for each row shows; a 0 or 1 cannot vary.
    family, unweighted = spec.family, full_rank.design.noise.variances is None
    equal_noise = (spec.has_scale or family.takes_trials or family.has_thresholds) and unweighted
    for part, levels in zip(spec.random, likelihood.n_levels, strict=True):
        if (
            equal_noise
            and levels == n
            and part.name not in spec.related
            and any(not column.term for column in part.columns)
        ):
            raise ModelError(
                f"Every level of {part.name!r} has one row, so its variance cannot be told from "
                "the noise. Group by another column"
                + (", or give known variances with obs_var." if spec.has_scale else ".")
            )
    size = sum(block * (block + 1) // 2 for block in spec.blocks)
    check_memory(
        8.0 * size * (20 * size + likelihood.columns().shape[1]),
        f"The random effects have {size:,} variances and covariances; is a factor with many levels "
        "among the slopes? Use || or re_cov='diagonal', or make it a grouping factor.",
    )
