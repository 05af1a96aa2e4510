"""One penalised fit: the paper's problem at given λ and η."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..checks import check_count, check_flags, check_number, grid
from ..core import Array
from ..core.fitting import Coordinates, Profile, diagonal_covariance, local_optimum
from ..core.likelihoods import build_likelihood
from ..core.relaxation import L0, L1, SOLVERS, Objective, Penalty, Solution, SolverOptions, solve
from ..criteria import ModelSpace, Rules, termwise_coordinates
from ..design import Design
from ..errors import OptionError, check_choice
from ..limits import check_memory
from .fitted import FittedModel
from .full_rank import FullRankModel
from .term_penalty import TermPenalty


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
    """From the options of `MixedModel.fit_regularized`."""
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
    """In the data's units. `active` marks the columns of X, then Z, that the penalty left in."""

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

    def effects(self) -> list[Array]:
        """For each grouping factor, the conditional means of its levels' effects."""
        data, theta = self.design.data_at(self.phi), self.gamma / self.scale
        fitted = sum(b * x for b, x in zip(self.beta, data.fixed, strict=True) if b)
        residuals = build_likelihood(replace(data, response=data.response - fitted, fixed=[]))
        products = residuals.at(np.diag(theta)).level_products()
        parts = zip(self.design.spec.random, products, strict=True)
        return [own[:, -1].T * theta[part.span] for part, own in parts]


@dataclass(frozen=True)
class PenalisedProblem:
    """A model's likelihood with a diagonal Γ, standardised or as it stands."""

    full_rank: FullRankModel
    space: ModelSpace
    coordinates: Coordinates
    objective: Objective
    standardized: bool
    phi: Array  # The noise's parameters, held at the unpenalised ML fit's.

    @classmethod
    def of(cls, full_rank: FullRankModel, rules: Rules, standardize: bool) -> "PenalisedProblem":
        likelihood, space = full_rank.likelihood, ModelSpace(full_rank.design.spec, rules)
        p, q = likelihood.n_fixed, sum(likelihood.widths)
        check_memory(
            8.0 * 12 * (p + q) ** 2,
            f"A penalised fit of {p + q:,} columns needs their Hessian; select() screens them.",
        )
        coordinates, phi = Coordinates.identity(likelihood), np.zeros(0)
        if (design := full_rank.design).spec.formula.noise:
            diagonal = replace(
                design, spec=design.spec.with_formula(design.spec.formula.diagonal())
            )
            phi = FittedModel(replace(full_rank, design=diagonal)).phi(False)
            likelihood = build_likelihood(design.data_at(phi))
        if standardize:
            coordinates = termwise_coordinates(likelihood, space, search=False)
            likelihood = coordinates.apply(likelihood)
        return cls(
            full_rank,
            space,
            coordinates,
            Objective(likelihood, diagonal_covariance((1,) * q)),
            standardize,
            phi,
        )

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
        """For adaptive weights: the ML estimate, or a lightly penalised one where that is none."""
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
        return solve(objective.at(start), penalised.regularizer(*strength), settings)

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
            history=np.reshape(solution.history, (-1, 5)),
            settings=settings,
            phi=self.phi,
        )
