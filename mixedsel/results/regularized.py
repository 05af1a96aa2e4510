"""The results of one penalised fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..core.compiled import serial_blas
from ..criteria import ModelSpace
from ..display import Summary, SummaryTable, number, report
from ..estimation import PenalisedFit
from ..inference import Parameters
from ..storage import pickled_penalised, unpickled_penalised
from .mixed import MixedResults
from .predicting import Predicting


class RegularizedResults(Predicting):
    """The sparse estimates from `MixedModel.fit_regularized`, in the data's units.

    Attributes
    ----------
    objective
        The minimised function, Φ for the relaxed solvers and L + R for `"pgd"`: without the
        likelihood's constant, and on the standardised problem if that was solved.
    converged
        Whether the point is stationary to within `tol`.
    message
        Why the solver stopped.
    """

    def __init__(self, fit: PenalisedFit, model_class: Any) -> None:
        super().__init__(fit.design.spec, fit.design, fit.beta, model_class)
        self._fit = fit
        self.objective, self.converged, self.message = fit.objective, fit.converged, fit.message

    def _means(self) -> list[Array]:
        return self._effects

    def _parameters(self) -> Parameters:
        fit, design = self._fit, self._fit.design
        family, standardised = np.split(fit.family_parameters, [len(self._spec.family.parameters)])
        zero = design.zero_design.mixing @ standardised if len(standardised) else standardised
        log_variance = design.noise_model.values(fit.phi) if len(fit.phi) else fit.phi
        return Parameters(
            fit.beta, np.diag(fit.gamma), fit.scale, family, zero, fit.phi, log_variance
        )

    @cached_property
    def _effects(self) -> list[Array]:
        with serial_blas():
            return self._fit.effects()

    @property
    def gamma(self) -> pd.Series:
        """The variances of all candidates, with exact zeros as `params` has."""
        return pd.Series(self._fit.gamma, self._spec.random_names(), copy=True)

    @property
    def scale(self) -> float:
        """The residual variance σ²; 1 with known variances."""
        return self._fit.scale

    @cached_property
    def _space(self) -> ModelSpace:
        return ModelSpace(self._spec, self._fit.rules)

    @cached_property
    def _support(self) -> int:
        sides = np.split(self._fit.active, [len(self._beta)])
        inside = (e for e in self._space.entries if sides[bool(e.side)][e.columns].any())
        return sum(entry.bit for entry in inside) | self._space.kept

    @cached_property
    def _chosen(self) -> Any:
        return self._spec.with_terms(*self._space.terms(self._support))

    @property
    def selected_fixed(self) -> list[str]:
        """The fixed terms that are not zero, with those that were kept."""
        return self._chosen.fixed_terms()

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """For each grouping factor, its terms that are not zero, with those that were kept."""
        chosen = self._chosen.random_terms()
        return {group: chosen.get(group, []) for group in self._spec.levels}

    @property
    def history(self) -> pd.DataFrame:
        """A row for each iteration.

        `kkt_residual` is the distance from stationarity in standard errors, `prox_residual` the
        largest change in the sparse iterate, `step` the step length and `mu` the barrier parameter.
        """
        columns = ["objective", "kkt_residual", "prox_residual", "step", "mu"]
        index = pd.RangeIndex(1, len(self._fit.history) + 1, name="iteration")
        return pd.DataFrame(self._fit.history, index, columns, copy=True)

    def refit(self, reml: bool = True) -> MixedResults:
        """The unpenalised fit of the selected terms, with a diagonal Γ.

        An interaction with a factor brings the terms that its columns are coded against.

        Parameters
        ----------
        reml : bool, default True
            Whether a Gaussian model is fitted by REML, or else by ML.

        Returns
        -------
        MixedResults
            The fit, with standard errors that ignore the selection.
        """
        space = self._space
        spec = self._spec.with_terms(*space.terms(space.close(self._support)))
        spec = spec.with_formula(spec.formula.diagonal())
        return self._model_class._of(self._fit.design.with_spec(spec)).fit(reml)

    def summary(self) -> Summary:
        """The settings, how the solver ended, and the estimates that are not zero.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html` and `as_latex`.
        """
        spec, fixed, gamma = self._spec, self.fe_params, self.gamma
        facts = report.data_facts(spec, self._fit.design.nobs, self._fit.design)
        facts += [
            ("Converged", "yes" if self.converged else "NO"),
            ("Iterations", f"{len(self._fit.history):,}"),
        ]
        facts += [("Objective", f"{self.objective:.4f}")]
        facts += [
            (key, str(value)) for key, value in self._fit.settings.items() if value is not None
        ]
        if spec.has_scale:
            gamma = pd.concat([gamma, pd.Series({"Residual": self.scale})])
        tables, notes = [], [] if self.converged else [f"The fit stopped because {self.message}."]
        for title, header, values in (
            ("Fixed effects", "Estimate", fixed),
            ("Random effects", "Variance", gamma),
        ):
            rows = [[str(name), number(value)] for name, value in values.items() if value]
            tables.append(SummaryTable(title, ["", header], rows or [["(none)", ""]]))
            if zeros := [str(name) for name, value in values.items() if not value]:
                notes.append(f"{title} at zero: {report.named(zeros)}.")
        notes += report.aliased_notes(spec.aliased_names())
        notes.append("Penalised estimates have no standard errors; refit() gives unpenalised ones.")
        return Summary(
            f"Penalised {report.kind(spec).lower()}",
            str(spec.formula.diagonal()),
            facts,
            tables,
            notes,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**pickled_penalised(self._fit), "model": self.model}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fit = unpickled_penalised(state, state["model"]._design)
        RegularizedResults.__init__(self, fit, type(state["model"]))
        self.model = state["model"]

    def __repr__(self) -> str:
        return f"<RegularizedResults: {self._chosen.formula.diagonal()}>"
