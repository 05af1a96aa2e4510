"""The record of a selection: what was on offer, the path, and the best models visited."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..core.threads import serial_blas
from ..selection.criteria import REPORTED
from ..selection.select import Searched

_CANDIDATES = 20


@dataclass(frozen=True)
class Offer:
    """`split` is the grouping factor, and its numbers of levels for selecting and estimating."""

    fixed: Sequence[str]
    random: Mapping[str, Sequence[str]]
    chosen_random: Mapping[str, Sequence[str]]  # As offered, even if the model centres them.
    aliased: Sequence[str]
    criterion: str
    penalty: str
    split: tuple[str, int, int] | None


class Tables(Protocol):
    @property
    def steps(self) -> pd.DataFrame: ...
    @property
    def fe_params(self) -> pd.DataFrame: ...
    @property
    def gamma(self) -> pd.DataFrame: ...
    @property
    def candidates(self) -> pd.DataFrame: ...
    @property
    def columns(self) -> pd.DataFrame:
        """For each of their columns: its `effect`, whether `chosen`, a standardising `unit`."""


@dataclass(frozen=True)
class StoredTables:
    steps: pd.DataFrame
    fe_params: pd.DataFrame
    gamma: pd.DataFrame
    candidates: pd.DataFrame
    columns: pd.DataFrame


class LiveTables:
    """Made from the search when first asked for, since some criteria need a pass over the rows."""

    def __init__(self, searched: Searched) -> None:
        self._searched, self._scorer = searched, searched.scorer
        self._spec = searched.scorer.design.spec

    @cached_property
    def steps(self) -> pd.DataFrame:
        scorer, steps = self._scorer, self._searched.steps
        names = list(dict.fromkeys([*REPORTED, scorer.name]))
        with serial_blas():
            refits = {step.refit.support: step.refit for step in steps}
            criteria = {support: scorer.criteria(refit, names) for support, refit in refits.items()}
        chosen = self._searched.ranked[0].support
        rows = [
            [
                *(
                    step.eta,
                    step.lam,
                    *scorer.space.counts(step.refit.support),
                    -0.5 * step.refit.deviance,
                ),
                *criteria[step.refit.support],
                *(step.converged, step.iterations, step.refit.support == chosen),
            ]
            for step in steps
        ]
        columns = [
            "eta",
            "lam",
            "n_fixed",
            "n_random",
            "llf",
            *names,
            "converged",
            "iterations",
            "chosen",
        ]
        return pd.DataFrame(rows, columns=columns).rename_axis("step")

    @cached_property
    def fe_params(self) -> pd.DataFrame:
        beta = self._scorer.scaling.beta(np.array([s.estimates.beta for s in self._searched.steps]))
        return pd.DataFrame(beta, columns=self._spec.fixed_names()).rename_axis("step")

    @cached_property
    def gamma(self) -> pd.DataFrame:
        scorer = self._scorer
        rows = [
            scorer.scaling.gamma(scorer.covariance.matrix(s.estimates.variances)).diagonal()
            for s in self._searched.steps
        ]
        return pd.DataFrame(np.array(rows), columns=self._spec.random_names()).rename_axis("step")

    @cached_property
    def candidates(self) -> pd.DataFrame:
        space, models = self._scorer.space, self._searched.ranked[:_CANDIDATES]
        scores = np.array([model.score for model in models])
        deltas = np.maximum(scores - scores[0], 0.0)
        counts = np.array([space.counts(model.support) for model in models])
        formulas = [
            self._spec.with_terms(*space.terms(model.support)).formula.diagonal()
            for model in models
        ]
        columns = {
            "formula": list(map(str, formulas)),
            "n_fixed": counts[:, 0],
            "n_random": counts[:, 1],
            "llf": [-0.5 * model.deviance for model in models],
            self._scorer.name: scores,
            "delta": deltas,
            "weight": np.exp(-0.5 * deltas) / np.exp(-0.5 * deltas).sum(),
        }
        return pd.DataFrame(columns)

    @cached_property
    def columns(self) -> pd.DataFrame:
        scaling = self._scorer.scaling
        fixed, random = self._scorer.columns(self._searched.ranked[0].support)
        units = 1.0 / (
            np.append(scaling.fixed.diagonal()[:-1], scaling.random.diagonal()) * scaling.y_unit
        )
        p, places = self._scorer.likelihood.n_fixed, np.arange(len(units))
        return pd.DataFrame(
            {
                "effect": np.where(places < p, "fixed", "random"),
                "chosen": np.isin(places, [*fixed, *(p + random)]),
                "unit": np.where(places < p, units, units**2),
            }
        )


class SelectionPath:
    """The penalised fits of a selection, from the largest model to the smallest for each η."""

    def __init__(self, tables: Tables, criterion: str) -> None:
        self._tables, self._criterion = tables, criterion

    def to_frame(self) -> pd.DataFrame:
        """A row for each step: η, λ, and the sizes, log-likelihood and criteria of its ML refit.

        These are NaN for a support that cannot be estimated. `converged` and `iterations` are the
        penalised fit's, and `chosen` marks the steps, if any, that have the chosen terms.
        """
        return self._tables.steps.copy()

    @property
    def fe_params(self) -> pd.DataFrame:
        """The penalised fixed effects in the data's units: steps × columns."""
        return self._tables.fe_params.copy()

    @property
    def gamma(self) -> pd.DataFrame:
        """The penalised variances in the data's units: steps × columns."""
        return self._tables.gamma.copy()

    def plot(self, axes: Any = None, eta: float | None = None) -> Any:
        """Draw the fixed effects, the variances and the criterion against λ, on three axes.

        The path shown is that of `eta`, by default the one that came nearest to the choice.
        """
        from . import plots

        return plots.path(self._tables, self._criterion, eta, axes)

    def __len__(self) -> int:
        return len(self._tables.fe_params)

    def __repr__(self) -> str:
        return f"<SelectionPath: {len(self)} steps; see to_frame() and plot()>"
