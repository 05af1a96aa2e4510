"""One penalised fit: the paper's problem at given λ and η."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..checks import check_count, check_flags, check_number, grid
from ..core import Array
from ..core.engines import Linearisation
from ..core.fitting import Coordinates, Profile, diagonal_covariance, local_optimum
from ..core.likelihoods import build_likelihood, conditional_effects
from ..core.relaxation import (
    L0,
    L1,
    SOLVERS,
    Objective,
    Penalty,
    Regularizer,
    Solution,
    SolverOptions,
    solve,
)
from ..criteria import ModelSpace, Rules, termwise_coordinates
from ..design import Design
from ..errors import OptionError, check_choice
from ..limits import check_memory
from .fitted import FittedModel
from .full_rank import FullRankModel
from .term_penalty import TermPenalty

_REFRESHES = 100


class Strength(NamedTuple):
    """For each side, λ or a budget."""

    lam: float | None
    lam_re: float | None
    k: int | None
    k_re: int | None

    @classmethod
    def checked(cls, penalty: Penalty, lam: Any, lam_re: Any, k: Any, k_re: Any) -> "Strength":
        if (k is not None or k_re is not None) and not isinstance(penalty, L0):
            raise OptionError(
                "The budgets k and k_re go with penalty='l0'; other penalties take lam."
            )
        if all(value is None for value in (lam, lam_re, k, k_re)):
            budget = " or the budgets k and k_re" if isinstance(penalty, L0) else ""
            raise OptionError(
                f"Give the penalty's strength lam{budget}, or let select() choose it."
            )
        return cls(
            None if lam is None else check_number("lam", lam),
            None if lam_re is None else check_number("lam_re", lam_re),
            None if k is None else check_count("k", k),
            None if k_re is None else check_count("k_re", k_re),
        )


def solver_options(
    solver: str,
    eta: Any,
    tol: Any,
    max_iter: Any,
    step: Any,
    mu: Any,
    hessian: str,
    accelerate: Any,
) -> SolverOptions:
    """Check the solver's options of `MixedModel.fit_regularized`."""
    check_choice("solver", solver, SOLVERS)
    check_choice("hessian", hessian, ("semidefinite", "exact"))
    check_flags(accelerate=accelerate)
    if (step is not None and not solver.startswith("pgd")) or (mu and solver != "pgd-relaxed"):
        raise OptionError("step goes with solver='pgd' or 'pgd-relaxed', and mu with the latter.")
    return SolverOptions(
        solver=solver,
        eta=check_number("eta", eta, positive=True),
        tol=check_number("tol", tol),
        max_iter=None if max_iter is None else check_count("max_iter", max_iter, 1),
        step=None if step is None else check_number("step", step, positive=True),
        mu=check_number("mu", mu),
        exact_hessian=hessian == "exact",
        accelerate=accelerate,
    )


@dataclass(frozen=True)
class PenalisedFit:
    """A penalised fit in the data's units.

    `active` marks the columns of X, and then of Z, that the penalty left in.
    """

    design: Design
    rules: Rules
    beta: Array
    gamma: Array
    scale: float
    active: Array
    dense: Array  # The solver's own x, against which stationarity can be checked.
    objective: float
    converged: bool
    message: str
    history: Array
    settings: Mapping[str, Any]
    phi: Array = field(default_factory=lambda: np.zeros(0))
    family_parameters: Array = field(default_factory=lambda: np.zeros(0))

    def effects(self) -> list[Array]:
        """For each grouping factor, the conditional means of its levels' effects."""
        likelihood, theta = self.design.likelihood(), np.diag(self.gamma / self.scale)
        engine = self.design.engine(likelihood, Coordinates.identity(likelihood))
        working = engine.likelihood_at(self.beta, self.gamma, self.phi, self.family_parameters)
        (inside,) = np.nonzero(self.beta)
        point = working.restrict(inside, np.arange(len(theta))).at(theta)
        contrast = np.append(-self.beta[inside], 1.0)
        return [effects.means(contrast) for effects in conditional_effects(point, theta)]


@dataclass(frozen=True)
class PenalisedProblem:
    """A model's likelihood with a diagonal Γ, standardised or as it stands."""

    full_rank: FullRankModel
    space: ModelSpace
    coordinates: Coordinates
    objective: Objective
    standardized: bool
    phi: Array  # The noise's parameters, held at the unpenalised ML fit's.
    working: Linearisation | None  # The objective's working model, if it must be refreshed.

    @classmethod
    def of(cls, full_rank: FullRankModel, rules: Rules, standardize: bool) -> "PenalisedProblem":
        likelihood, space = full_rank.likelihood, ModelSpace(full_rank.design.spec, rules)
        p, q = likelihood.n_fixed, sum(likelihood.widths)
        check_memory(
            8.0 * 12 * (p + q) ** 2,
            f"A penalised fit of {p + q:,} columns needs their Hessian; select() screens them.",
        )
        coordinates, phi = Coordinates.identity(likelihood), np.zeros(0)
        design, covariance = full_rank.design, diagonal_covariance((1,) * q)
        if design.spec.formula.noise:
            diagonal = design.spec.with_formula(design.spec.formula.diagonal())
            phi = (
                FittedModel(replace(full_rank, design=replace(design, spec=diagonal)))
                .solution()
                .phi
            )
            likelihood = build_likelihood(design.data_at(phi))
        if standardize:
            coordinates = termwise_coordinates(likelihood, space, search=False)
            likelihood = coordinates.apply(likelihood)
        working = design.engine(likelihood, coordinates).linearised(covariance, not full_rank.wide)
        objective = Objective(likelihood if working is None else working.likelihood, covariance)
        return cls(full_rank, space, coordinates, objective, standardize, phi, working)

    @cached_property
    def gamma_units(self) -> Array:
        return self.coordinates.gamma(np.eye(self.objective.q)).diagonal()

    def start(self) -> Array:
        """The paper starts from β = γ = 1; standardised, the variances share that of y."""
        objective, p, q = self.objective, self.objective.p, self.objective.q
        if self.standardized:
            return objective.pack(np.zeros(p), np.full(q, 1.0 / (q + 1)), 1.0)
        return objective.pack(
            np.ones(p), np.ones(q), 1.0 if objective.likelihood.known else objective.rough_scale
        )

    @cached_property
    def unpenalised(self) -> Array:
        """The estimate that adaptive weights use: ML's, or failing that a lightly penalised one."""
        objective, start = self.objective, self.start()
        theta = start[objective.p : objective.p + objective.q] / objective.scale(start)
        if not self.full_rank.wide:
            best = local_optimum(
                Profile(objective.likelihood, objective.covariance, False, theta), 1e-8
            )
            if best.converged:
                return objective.pack(
                    best.profile.beta, best.profile.theta * best.profile.scale, best.profile.scale
                )
        return self.solve(
            L1(), Strength(1.0, 1.0, None, None), SolverOptions(tol=1e-3, allow_floor=True), None
        ).last.x

    def solve(
        self, penalty: Penalty, strength: Strength, settings: SolverOptions, gamma_max: Any
    ) -> Solution:
        objective, entries, start = self.objective, self.space.entries, self.start()
        penalised = TermPenalty(
            penalty, self.space, entries, [len(e.columns) for e in entries], objective
        )
        if penalised.adaptive:
            penalised.adapt(self.unpenalised)
        if gamma_max is not None:
            limits = np.array(grid("gamma_max", gamma_max, positive=True))
            if len(limits) not in (1, objective.q):
                raise OptionError(
                    f"gamma_max must be one number, or {objective.q}: one for each random column."
                )
            settings = replace(settings, gamma_max=limits / self.gamma_units)
            gamma = start[objective.p : objective.p + objective.q]
            np.minimum(gamma, 0.5 * limits / self.gamma_units, out=gamma)
        regularizer = penalised.regularizer(*strength)
        solution = solve(objective.at(start), regularizer, settings)
        return (
            solution if self.working is None else self._refreshed(solution, regularizer, settings)
        )

    def _refreshed(
        self, solution: Solution, regularizer: Regularizer, settings: SolverOptions
    ) -> Solution:
        """Solve again on the working model at the solution, until that stays where it is."""
        working, p = self.working, self.objective.p
        history, x, share, before = list(solution.history), solution.last.x, 1.0, np.inf
        for _ in range(_REFRESHES if solution.converged else 0):
            if (working := working and working.moved(x[:p], np.maximum(x[p:], 0.0))) is None:
                break
            objective = Objective(working.likelihood, self.objective.covariance)
            here = objective.at(x)
            solution = solve(here, regularizer, settings, warm=True)
            history += solution.history
            move = solution.last.x - x
            size = float(np.abs(move * here.curvature().units).max(initial=0.0))
            if not solution.converged or size <= 10 * settings.tol:
                last = solution.last._replace(
                    objective=solution.last.objective + working.value - here.value
                )
                return solution._replace(last=last, history=history)
            share, before = share / 2 if size > 0.9 * before else min(1.0, 1.5 * share), size
            x = x + share * move
        reason = solution.message if not solution.converged else "the working model did not settle"
        return solution._replace(converged=False, message=reason, history=history)

    def report(self, solution: Solution, settings: Mapping[str, Any]) -> PenalisedFit:
        objective, last = self.objective, solution.last
        p, q = objective.p, objective.q
        return PenalisedFit(
            design=self.full_rank.design,
            rules=self.space.rules,
            beta=self.coordinates.beta(last.w[:p]),
            gamma=last.w[p : p + q] * self.gamma_units,
            scale=float(objective.scale(last.x) * self.coordinates.y_unit**2),
            active=last.w[: p + q] != 0,
            dense=last.x,
            objective=float(last.objective),
            converged=solution.converged,
            message=solution.message,
            history=np.array(solution.history).reshape(-1, 5),
            settings=settings,
            phi=self.phi,
            family_parameters=self.working.family_parameters if self.working else np.zeros(0),
        )
