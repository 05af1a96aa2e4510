"""One penalised fit: the paper's problem at given λ and η."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..checks import check_count, check_number
from ..core.covariance import diagonal_covariance
from ..core.objective import Objective
from ..core.optimise import climb
from ..core.penalties import L0, L1, Penalty
from ..core.profile import Profile
from ..core.solvers import Settings, Solution, solve
from ..core.types import Array
from ..design.limits import check_memory
from ..design.reduced import Reduced
from ..errors import OptionError
from .options import grid
from .penalising import Penalised
from .scaling import Scaling
from .space import Rules, Space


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


@dataclass(frozen=True)
class Problem:
    """A model's likelihood with a diagonal Γ, standardised or as it stands."""

    reduced: Reduced
    space: Space
    scaling: Scaling
    objective: Objective
    standardized: bool

    @classmethod
    def of(cls, reduced: Reduced, rules: Rules, standardize: bool) -> "Problem":
        likelihood, space = reduced.likelihood, Space(reduced.design.spec, rules)
        p, q = likelihood.n_fixed, sum(likelihood.widths)
        check_memory(
            8.0 * 12 * (p + q) ** 2,
            f"A penalised fit of {p + q:,} columns needs their Hessian; select() screens them.",
        )
        scaling = Scaling.identity(likelihood)
        if standardize:
            scaling = Scaling.of(likelihood, space, search=False)
            likelihood = scaling.apply(likelihood)
        return cls(
            reduced,
            space,
            scaling,
            Objective(likelihood, diagonal_covariance((1,) * q)),
            standardize,
        )

    @cached_property
    def gamma_units(self) -> Array:
        return self.scaling.gamma(np.eye(self.objective.q)).diagonal()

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
        if not self.reduced.wide:
            best = climb(Profile(objective.likelihood, objective.covariance, False, theta), 1e-8)
            if best.converged:
                return objective.pack(
                    best.profile.beta, best.profile.theta * best.profile.scale, best.profile.scale
                )
        return self.solve(
            L1(), Strength(1.0, 1.0, None, None), Settings(tol=1e-3, allow_floor=True), None
        ).last.x

    def solve(
        self, penalty: Penalty, strength: Strength, settings: Settings, gamma_max: Any
    ) -> Solution:
        objective, entries, start = self.objective, self.space.entries, self.start()
        penalised = Penalised(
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
