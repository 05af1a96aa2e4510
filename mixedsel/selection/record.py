"""The record of a selection: the candidate terms, the path, and the best models visited."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import pandas as pd

from ..core.compiled import serial_blas
from ..core.relaxation import penalty_name
from ..criteria import REPORTED
from ..design import Design
from .options import SelectionOptions
from .select import SearchResult, SelectedModel

_CANDIDATES = 20


@dataclass(frozen=True)
class CandidateTerms:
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

    def __init__(self, searched: SearchResult) -> None:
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
        beta = self._scorer.coordinates.beta(
            np.array([s.estimates.beta for s in self._searched.steps])
        )
        return pd.DataFrame(beta, columns=self._spec.fixed_names()).rename_axis("step")

    @cached_property
    def gamma(self) -> pd.DataFrame:
        scorer = self._scorer
        rows = [
            scorer.coordinates.gamma(scorer.covariance.matrix(s.estimates.variances)).diagonal()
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
        coordinates = self._scorer.coordinates
        fixed, random = self._scorer.columns(self._searched.ranked[0].support)
        units = 1.0 / (
            np.append(coordinates.fixed.diagonal()[:-1], coordinates.random.diagonal())
            * coordinates.y_unit
        )
        p, places = self._scorer.likelihood.n_fixed, np.arange(len(units))
        return pd.DataFrame(
            {
                "effect": np.where(places < p, "fixed", "random"),
                "chosen": np.isin(places, [*fixed, *(p + random)]),
                "unit": np.where(places < p, units, units**2),
            }
        )


@dataclass(frozen=True)
class Selection:
    """How the model was chosen. `design` and `options` are None if a file did not keep them."""

    offer: CandidateTerms
    tables: Tables
    design: Design | None
    options: SelectionOptions | None
    n_jobs: int | None = None

    @classmethod
    def of(
        cls, outcome: SelectedModel, design: Design, options: SelectionOptions, n_jobs: int | None
    ) -> Self:
        spec = design.spec
        offer = CandidateTerms(
            fixed=spec.fixed_terms(),
            random=spec.random_terms(),
            chosen_random=spec.with_terms((), outcome.choice.random).random_terms(),
            aliased=spec.aliased_names(),
            criterion=options.criterion,
            penalty=penalty_name(options.penalty),
            split=outcome.split,
        )
        return cls(offer, LiveTables(outcome.searched), design, options, n_jobs)
