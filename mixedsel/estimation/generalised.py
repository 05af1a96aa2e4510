"""The fit of a binary or count response, in the shape of a Gaussian one."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..checks import check_count
from ..core import Data
from ..core.compiled import serial_blas
from ..core.families import LaplaceOptimum, LaplaceProblem, maximise_laplace, separating_columns
from ..core.fitting import Optimum, Profile
from ..core.likelihoods import build_likelihood
from ..design import Design, PartitionedDesign, Spec
from ..design.formulas import term_name
from ..errors import ModelError, OptionError
from .fit import Effects, Estimates, LiveFit, PartitionedFit, VarianceShares
from .fitted import ComparisonSet, FittedModel
from .full_rank import FullRankModel
from .standard_errors import TESTS, check_tests

_MOST_NODES = 100
_MOST_EFFECTS = 3


class LaplaceModel(FittedModel):
    """Its `optimum` is that of the working linear model. There is no REML."""

    def __init__(
        self, full_rank: FullRankModel, place: ComparisonSet | None, quadrature: int = 1
    ) -> None:
        super().__init__(full_rank, place)
        self.quadrature, design, coordinates = quadrature, self.design, self.orthonormal.coordinates
        data = coordinates.apply(design.data)
        outcome = design.outcome.shifted(design.data, data)
        self.problem = LaplaceProblem(data, outcome, self.orthonormal.covariance, quadrature)

    @cached_property
    def best(self) -> LaplaceOptimum:
        found = maximise_laplace(self.problem, self.orthonormal.likelihood)
        if found.point.value == np.inf:
            raise ModelError(
                "The likelihood cannot be worked out near any start. Is an offset far too large, "
                "as when an exposure is given as the offset and not as its log?"
            )
        return found

    def optimum(self, reml: bool) -> Optimum:
        best = self.best
        return Optimum(best.point.profile, best.converged, best.iterations, best.residual)

    def deviance(self) -> float:
        return 2 * float(self.best.point.value)

    def working_data(self) -> Data:
        data = self.best.point.working.applied(self.design.data)
        return replace(
            data, response=data.response + self.problem.outcome.offset - self.design.offset
        )

    def rows(self, reml: bool) -> Data:
        return self.best.point.working.applied(self.problem.data)

    def separated(self) -> tuple[str, ...]:
        design, scores = self.design, self.best.point.working.scores
        columns = separating_columns(design.data.fixed, design.outcome, scores)
        terms = [design.spec.fixed[j].term for j in columns]
        return tuple(dict.fromkeys(map(term_name, [term for term in terms if term] or terms)))


class LaplaceFit(LiveFit):
    model: LaplaceModel

    def _estimates(self, reml: bool) -> Estimates:
        model, best, separated = self.model, self.model.best, self.model.separated()
        point, coordinates = best.point, model.orthonormal.coordinates
        p = len(point.beta)
        return replace(
            super()._estimates(False),
            beta=coordinates.beta(point.beta),
            cov=model.orthonormal.unstandardise(best.cov[:p, :p]),
            llf=-float(point.value),
            converged=bool(best.converged and not separated),
            alpha=point.alpha if point.alpha > 1e-100 else 0.0,
            quadrature=model.quadrature,
            separated=separated,
        )

    @cached_property
    def effects(self) -> list[Effects]:
        point, problem = self.model.best.point, self.model.problem
        with serial_blas():
            likelihood = build_likelihood(point.working.applied(problem.data, adjusted=False))
            profile = Profile(likelihood, problem.covariance, False, point.theta)
            profile.contrast = np.append(-point.beta, 1.0)
            return [Effects(*parts) for parts in self.model.orthonormal.effects(profile)]

    @cached_property
    def shares(self) -> VarianceShares:
        latent = self.model.problem.family.latent_variance(
            self.design.response, self.estimates.alpha
        )
        return super().shares._replace(noise=latent)


def quadrature_obstacle(spec: Spec, quadrature: int) -> str:
    """Why the model cannot take so many points, or ""."""
    if check_count("quadrature", quadrature, 1) > _MOST_NODES:
        raise OptionError(f"quadrature takes at most {_MOST_NODES} points, not {quadrature}.")
    if quadrature > 1 and spec.family is None:
        raise OptionError("quadrature goes with family=; a Gaussian likelihood is exact.")
    widths = [len(part.columns) for part in spec.random if part.columns]
    if quadrature == 1 or (len(widths) <= 1 and sum(widths) <= _MOST_EFFECTS):
        return ""
    return (
        f"Quadrature needs one grouping factor with at most {_MOST_EFFECTS} effects; this model "
        "takes only quadrature=1, which is Laplace's approximation."
    )


def model_for(
    full_rank: FullRankModel, place: ComparisonSet | None = None, quadrature: int = 1
) -> FittedModel:
    if obstacle := quadrature_obstacle(full_rank.design.spec, quadrature):
        raise OptionError(obstacle)
    if full_rank.design.spec.family is None:
        return FittedModel(full_rank, place)
    return LaplaceModel(full_rank, place, int(quadrature))


def fit_for(model: FittedModel, reml: bool, tests: str = TESTS[0]) -> LiveFit:
    check_tests(tests, model.design, reml)
    kind = PartitionedFit if isinstance(model.design, PartitionedDesign) else LiveFit
    return (LaplaceFit if isinstance(model, LaplaceModel) else kind)(model, bool(reml), tests)


def plain_fit(design: Design, reml: bool, quadrature: int) -> LiveFit:
    """Of every term, outside any selection."""
    return fit_for(model_for(FullRankModel.of(design), None, quadrature), reml)
