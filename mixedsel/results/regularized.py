"""The results of one penalised fit."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..core.solvers import Solution
from ..core.types import Array
from ..selection.regularized import Problem
from . import prediction, report
from .mixed import MixedResults
from .summary import Summary, Table, number

if TYPE_CHECKING:
    from ..model import MixedModel


class RegularizedResults:
    """The sparse estimates from `MixedModel.fit_regularized`, in the data's units.

    Attributes
    ----------
    model
        The model that was fitted.
    objective
        The minimised function, Φ for the relaxed solvers and L + R for `"pgd"`: without the
        likelihood's constant, and on the standardised problem if that was solved.
    converged
        Whether the point is stationary to within `tol`.
    message
        Why the solver stopped.
    """

    def __init__(
        self, model: "MixedModel", problem: Problem, solution: Solution, settings: dict[str, Any]
    ) -> None:
        self.model, self._problem, self._solution, self._settings = (
            model,
            problem,
            solution,
            settings,
        )
        self.objective = float(solution.last.objective)
        self.converged, self.message = solution.converged, solution.message
        self._design, objective = problem.reduced.design, problem.objective
        self._beta = solution.last.w[: objective.p]
        self._gamma = solution.last.w[objective.p : objective.p + objective.q]

    @property
    def fe_params(self) -> pd.Series:
        """The fixed effects of all candidates, with exact zeros."""
        return pd.Series(self._problem.scaling.beta(self._beta), self._design.spec.fixed_names())

    params = fe_params

    @property
    def gamma(self) -> pd.Series:
        """The variances of all candidates, with exact zeros."""
        return pd.Series(self._gamma * self._problem.gamma_units, self._design.spec.random_names())

    @property
    def scale(self) -> float:
        """The residual variance σ²; 1 with known variances."""
        return float(
            self._problem.objective.scale(self._solution.last.x) * self._problem.scaling.y_unit**2
        )

    @cached_property
    def _support(self) -> int:
        space = self._problem.space
        inside = (
            e for e in space.entries if (self._gamma if e.side else self._beta)[e.columns].any()
        )
        return sum(entry.bit for entry in inside) | space.kept

    @cached_property
    def _chosen(self) -> Any:
        return self._design.spec.with_terms(*self._problem.space.terms(self._support))

    @property
    def selected_fixed(self) -> list[str]:
        """The fixed terms that are not zero, with those that were kept."""
        return self._chosen.fixed_terms()

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """The same for each grouping factor."""
        chosen = self._chosen.random_terms()
        return {group: chosen.get(group, []) for group in self._design.spec.levels}

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration.

        `kkt_residual` is the distance from stationarity in standard errors, `prox_residual` the
        largest change in the sparse iterate, `step` the step length and `mu` the barrier parameter.
        """
        columns = ["objective", "kkt_residual", "prox_residual", "step", "mu"]
        index = pd.RangeIndex(1, len(self._solution.history) + 1, name="iteration")
        return pd.DataFrame(self._solution.history, index, columns, dtype=float)

    def refit(self, reml: bool = True) -> MixedResults:
        """The unpenalised fit of the selected terms, with a diagonal Γ.

        An interaction with a factor brings the terms that its columns are coded against.
        """
        space = self._problem.space
        spec = self._design.spec.with_terms(*space.terms(space.close(self._support)))
        spec = spec.with_formula(spec.formula.diagonal())
        return self.model._of(self._design.with_spec(spec)).fit(reml)

    def _effects(self) -> list[Array]:
        problem, contrast = self._problem, np.append(-self._beta, 1.0)
        theta = self._gamma / problem.objective.scale(self._solution.last.x)
        factors = theta * problem.scaling.random.diagonal() * problem.scaling.y_unit
        products = problem.objective.likelihood.at(np.diag(theta)).level_products()
        return [
            (contrast @ own[:, len(own) :]).T * factors[part.span]
            for part, own in zip(self._design.spec.random, products, strict=True)
        ]

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the conditional means of its effects: levels × columns."""
        return prediction.by_level(self._design.spec, self._effects())

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """For each level of the first grouping factor, the conditional mean of its effects."""
        return dict(next(iter(self.ranef.values())).iterrows())

    def predict(
        self,
        data: Any = None,
        random: bool | Sequence[str] = True,
        new_groups: str = "population",
        *,
        groups: Any = None,
        exog_re: Any = None,
    ) -> pd.Series:
        """As `MixedResults.predict`, from the penalised estimates."""
        rows, _ = prediction.rows_for(
            self._design.spec, lambda: self._design, data, random, new_groups, groups, exog_re
        )
        return prediction.predicted(rows, self.fe_params.to_numpy(), self._effects)

    def summary(self) -> Summary:
        """The settings, how the solver ended, and the estimates that are not zero."""
        spec, fixed, gamma = self._design.spec, self.fe_params, self.gamma
        facts = report.data_facts(spec, len(self._design.response), self._design)
        facts += [
            ("Converged", "yes" if self.converged else "NO"),
            ("Iterations", f"{len(self._solution.history):,}"),
        ]
        facts += [("Objective", f"{self.objective:.4f}")]
        facts += [(key, str(value)) for key, value in self._settings.items() if value is not None]
        if not spec.noise.known:
            gamma = pd.concat([gamma, pd.Series({"Residual": self.scale})])
        tables, notes = [], [] if self.converged else [f"The fit stopped because {self.message}."]
        for title, header, values in (
            ("Fixed effects", "Estimate", fixed),
            ("Random effects", "Variance", gamma),
        ):
            rows = [[str(name), number(value)] for name, value in values.items() if value]
            tables.append(Table(title, ["", header], rows or [["(none)", ""]]))
            if zeros := [str(name) for name, value in values.items() if not value]:
                notes.append(f"{title} at zero: {report.named(zeros)}.")
        notes += report.aliased_notes(spec.aliased_names())
        notes.append("Penalised estimates have no standard errors; refit() gives unpenalised ones.")
        return Summary(
            "Penalised linear mixed model", str(spec.formula.diagonal()), facts, tables, notes
        )

    def __repr__(self) -> str:
        return f"<RegularizedResults: {self._chosen.formula.diagonal()}>"
