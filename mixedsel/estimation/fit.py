"""What a fit found. Results read it from a live fit or, in just the same way, from a file."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..core import Array, stack
from ..core.compiled import computing
from ..criteria import REPORTED
from ..design import Design, Spec
from ..design.formulas import term_name
from ..errors import ModelError
from .digest import Digest
from .fitted import FittedModel, check_quadrature
from .full_rank import FullRankModel, alias_coefficients
from .further import further_estimates
from .standard_errors import TESTS, check_tests, corrected

UNBOUNDED = (
    "The likelihood is unbounded: the fixed and random effects together can fit the response "
    "exactly as the residual variance goes to zero. Use fewer terms, or give known variances."
)


@dataclass(frozen=True)
class Estimates:
    """A fit's estimates in the data's units. `gamma` covers all grouping factors' columns."""

    reml: bool
    beta: Array
    cov: Array
    gamma: Array
    scale: float
    llf: float
    converged: bool
    singular: bool
    unbounded: bool
    identified: bool
    iterations: int
    residual: float
    nobs: int
    n_dropped: int
    n_zero_weight: int = 0
    family_parameters: Array = field(default_factory=lambda: np.zeros(0))  # As `Given` has them.
    quadrature: int = 1
    separated: tuple[str, ...] = ()  # The terms whose estimates are infinite.
    binary: bool = False  # Whether a Gaussian model's response is 0 or 1.
    tests: str = TESTS[0]
    plain_cov: Array | None = None  # `cov` before Kenward and Roger's adjustment.
    phi: Array = field(default_factory=lambda: np.zeros(0))  # See `NoiseModel`.
    noise: Array = field(default_factory=lambda: np.zeros((2, 0)))  # Its values, and their errors.
    # For AR(1): the median gap between times, the correlation at it, and that one's error.
    usual_gap: Array = field(default_factory=lambda: np.zeros(0))
    zero: Array = field(default_factory=lambda: np.zeros(0))  # The zero part's coefficients.
    zero_vanished: bool = False  # Whether its probability is 0 in every row.
    # The last columns of `joint_cov`. Files have them from format version 3 on.
    further_cov: Array | None = None

    @property
    def joint_cov(self) -> Array:
        """The covariance of β, the `family_parameters` and the `zero` coefficients."""
        p, size = len(self.beta), len(self.beta) + len(self.family_parameters) + len(self.zero)
        joint = np.zeros((size, size))
        joint[:p, :p] = self.cov
        if self.further_cov is not None:
            joint[:, p:], joint[p:] = self.further_cov, self.further_cov.T
        return joint


class Effects(NamedTuple):
    """A grouping factor's effects, level by level, given the data."""

    mean: Array
    cov: Array
    jacobian: Array  # −∂mean/∂β.


class VarianceShares(NamedTuple):
    """The average variance of a row's response, by source."""

    fixed: float
    random: float
    noise: float


class Fit(Protocol):
    @property
    def spec(self) -> Spec: ...
    @property
    def design(self) -> Design | None: ...
    @property
    def estimates(self) -> Estimates: ...
    @property
    def sensitivity(self) -> Array: ...
    @property
    def effects(self) -> list[Effects]: ...
    @property
    def shares(self) -> VarianceShares: ...
    @property
    def ml_llf(self) -> float: ...
    @property
    def criterion_names(self) -> tuple[str, ...]: ...
    @property
    def fingerprints(self) -> tuple[str, str, str]: ...
    @property
    def aliases(self) -> Array | None: ...
    @property
    def digest(self) -> Digest | None: ...
    @property
    def families(self) -> pd.DataFrame | None: ...
    def criterion(self, name: str) -> float: ...


class LiveFit:
    """Everything beyond the estimates is worked out on first use.

    `families` is the table of those that competed, if the family was chosen.
    """

    def __init__(
        self, model: FittedModel, reml: bool, tests: str, families: pd.DataFrame | None
    ) -> None:
        self.families = families
        self.model, self.design, self.spec = model, model.design, model.design.spec
        self.solution = model.solution(reml)
        self.estimates = estimates = self._estimates()
        if tests != TESTS[0] and model.engine.has_reml:
            cov, self.sensitivity = corrected(model, reml, tests)
            plain = estimates.cov if tests == "kenward-roger" else None
            self.estimates = replace(estimates, cov=cov, tests=tests, plain_cov=plain)

    def _estimates(self) -> Estimates:
        model, solution, sample = self.model, self.solution, self.design.sample()
        optimum, profile, orthonormal = solution.optimum, solution.profile, model.orthonormal
        unbounded, (noise, usual_gap) = model.unbounded(optimum), solution.noise_estimates()
        columns = solution.separating_columns(
            sample.data.fixed, None if model.prior is None else model.prior.rows
        )
        terms, further = (
            [self.spec.fixed[j].term for j in columns],
            further_estimates(model, solution),
        )
        separated = dict.fromkeys(map(term_name, [term for term in terms if term] or terms))
        separated |= dict.fromkeys(further.separated)
        at_no_optimum = separated or (unbounded and profile.noise_vanished())
        return Estimates(
            reml=profile.reml,
            beta=orthonormal.coordinates.beta(solution.beta),
            cov=orthonormal.unstandardise(solution.cov()),
            gamma=orthonormal.gamma(profile),
            scale=solution.scale,
            llf=orthonormal.log_likelihood(solution.without_prior(), profile.reml),
            converged=bool(optimum.converged and not at_no_optimum),
            singular=orthonormal.singular(profile),
            unbounded=unbounded,
            identified=solution.identified(),
            iterations=optimum.iterations,
            residual=float(optimum.residual),
            nobs=self.design.nobs,
            n_dropped=self.design.n_dropped,
            n_zero_weight=self.design.n_zero_weight,
            family_parameters=further.family_parameters,
            quadrature=model.quadrature,
            separated=tuple(separated),
            binary=self.spec.has_scale
            and sample.response[0] in (0, 1)
            and np.isin(sample.response, (0, 1)).all().item(),
            phi=solution.phi,
            noise=noise,
            usual_gap=usual_gap,
            zero=further.zero,
            zero_vanished=further.zero_vanished,
            further_cov=further.cov,
        )

    @cached_property
    def sensitivity(self) -> Array:
        if not self.spec.has_scale:
            return np.zeros((0, *self.estimates.cov.shape))
        with computing("Degrees of freedom"):
            return self.model.orthonormal.unstandardise(self.solution.sensitivity())

    @cached_property
    def effects(self) -> list[Effects]:
        solution = self.solution
        with computing("Random effects"):
            found = solution.conditional_effects(), solution.beta, solution.profile.scale
            return [Effects(*parts) for parts in self.model.orthonormal.effects(*found)]

    @cached_property
    def shares(self) -> VarianceShares:
        data, estimates = self.design.data_at(self.estimates.phi), self.estimates
        fitted = sum(
            (b * x for b, x in zip(estimates.beta, data.fixed, strict=True)), np.zeros(data.nobs)
        )
        z = stack(
            [c * np.sqrt(g.row_variances()) for g in data.groupings for c in g.columns], data.nobs
        )
        design, variance = self.design, estimates.scale * data.noise.diagonal(data.nobs).mean()
        parameters = estimates.family_parameters
        noise = self.spec.family.latent_variance(
            design.response, design.trials, parameters, variance
        )
        random = np.einsum("an,an->", estimates.gamma @ z, z) / data.nobs
        return VarianceShares(float(np.var(fitted, ddof=1)), float(random), float(noise))

    @property
    def ml_llf(self) -> float:
        with computing("Fitting by ML"):
            return -0.5 * self.model.deviance()

    @property
    def criterion_names(self) -> tuple[str, ...]:
        return (*REPORTED, "cv") if self.model.place.held_out else REPORTED

    def criterion(self, name: str) -> float:
        with computing("Criterion"):
            return float(self.model.criterion(name))

    @cached_property
    def fingerprints(self) -> tuple[str, str, str]:
        """Hashes of the response with its row labels, of it alone, and of the noise."""
        response = pd.Series(self.design.response, index=self.design.index)
        labelled = np.sort(pd.util.hash_pandas_object(response).to_numpy())
        noise = self.design.noise
        parts = np.concatenate(
            [np.ravel(b) for b in noise.blocks or [noise.diagonal(len(response))]]
        )
        if (weights := self.design.weights) is not None:
            parts = parts / weights
        known = np.append(np.sort(parts).astype(np.float32), noise.known)
        return _hashed(labelled), _hashed(self.design.response), _hashed(known)

    @cached_property
    def aliases(self) -> Array | None:
        return alias_coefficients(self.design, self.spec.half_aliased)

    @cached_property
    def digest(self) -> Digest | None:
        return Digest.of(self.design)


class PartitionedFit(LiveFit):
    """What needs the rows comes from the sums of the pass over them, or is left out."""

    design: Any

    @cached_property
    def shares(self) -> VarianceShares:
        beta, gamma = self.estimates.beta, self.estimates.gamma
        means, cov, noise = self.design.moments()
        q, nobs = len(gamma), self.design.nobs
        random = np.sum(gamma * (cov + np.outer(means, means))[:q, :q])
        fixed = beta @ cov[q:, q:] @ beta * nobs / (nobs - 1)
        return VarianceShares(max(float(fixed), 0.0), float(random), self.estimates.scale * noise)

    @cached_property
    def fingerprints(self) -> tuple[str, str, str]:
        spec = self.spec
        response = f"{self.design.rows.token} {spec.formula.response.text} {self.design.nobs}"
        return response, response, repr(spec.noise)

    @cached_property
    def aliases(self) -> Array | None:
        return None if self.spec.half_aliased else super().aliases

    @cached_property
    def digest(self) -> Digest | None:
        return None


def fit_for(
    model: FittedModel, reml: bool, tests: str = TESTS[0], families: pd.DataFrame | None = None
) -> LiveFit:
    check_tests(tests, model.design, reml)
    return (LiveFit if model.design.in_memory else PartitionedFit)(
        model, bool(reml), tests, families
    )


def fit_like(reported: Estimates, full_rank: FullRankModel) -> LiveFit:
    """Another model by the same method and tests, and by quadrature too if it can take that."""
    obstacle = check_quadrature(full_rank.design.spec, reported.quadrature)
    model = FittedModel(full_rank, None, 1 if obstacle else reported.quadrature)
    return fit_for(model, reported.reml, reported.tests)


def plain_fit(design: Design, reml: bool, quadrature: int) -> LiveFit:
    """The fit of every term, outside any selection."""
    return fit_for(FittedModel(FullRankModel.of(design), None, quadrature), reml)


def _hashed(values: Array) -> str:
    return hashlib.sha256(values.tobytes()).hexdigest()[:32]


@dataclass(frozen=True)
class StoredFit:
    spec: Spec
    design: Design | None
    estimates: Estimates
    sensitivity: Array
    effects: list[Effects]
    shares: VarianceShares
    ml_llf: float
    criteria: Mapping[str, float]
    fingerprints: tuple[str, str, str]
    aliases: Array | None
    digest: Digest | None  # Format version 1 has none.
    families: pd.DataFrame | None = None

    @property
    def criterion_names(self) -> tuple[str, ...]:
        return tuple(self.criteria)

    def criterion(self, name: str) -> float:
        return self.criteria[name]


def stored(fit: Fit) -> StoredFit:
    """The fit with everything worked out."""
    if isinstance(fit, StoredFit):
        return fit
    criteria = {name: fit.criterion(name) for name in fit.criterion_names}
    details = fit.sensitivity, fit.effects, fit.shares, fit.ml_llf, criteria, fit.fingerprints
    return StoredFit(
        fit.spec, fit.design, fit.estimates, *details, fit.aliases, fit.digest, fit.families
    )


def refitted(new: Fit, old: Fit) -> Fit:
    """A model from a file has lost its place among the candidates, so it keeps its criteria."""
    return replace(stored(new), criteria=old.criteria) if isinstance(old, StoredFit) else new


def digest_of(fit: Fit, purpose: str) -> Digest:
    """The fit's digest. An earlier format's lacks some parts, which any saved rows give."""
    if fit.design is not None and (fit.digest is None or fit.digest.cells is None):
        return Digest.of(fit.design)
    if fit.digest is None:
        raise ModelError(f"This model was saved without what {purpose} needs; fit it again.")
    return fit.digest
