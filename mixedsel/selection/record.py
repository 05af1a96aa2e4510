"""The record of a selection: the candidate terms, the path, and the best models visited."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import nan
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from scipy import sparse

from ..checks import generator
from ..core.compiled import computing
from ..core.relaxation import penalty_name
from ..criteria import REPORTED
from ..design import Design, as_written, n_regained, recoding
from ..design.formulas import INTERCEPT_NAME, term_name
from ..errors import warn
from ..estimation import FullRankModel
from .advice import noise_advice, unpolished_advice
from .misfit import Misfit, has_fixed_dispersion, misfit_of
from .options import SelectionOptions
from .rivals import candidate_table
from .select import SelectedModel, Selector, passed_over, run_search, selected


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
    fdr: float | None = None
    collinear: Sequence[str] = ()  # Columns that the others span, which no model holds all of.
    n_regained: int = 0  # Rows that only dropped terms had cost,
    refitted: bool = False  # and whether the fit has them back.
    noise: Sequence[str] = ()
    kept: Sequence[bool] = ()  # For each row of `inclusion`, whether it had to stay.
    zero: Sequence[str] = ()
    wide: bool = False  # Whether the fixed candidates have at least as many columns as rows.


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
    def inclusion(self) -> pd.DataFrame | None: ...
    @property
    def advice(self) -> Sequence[str]: ...
    @property
    def family_note(self) -> str: ...
    @property
    def columns(self) -> pd.DataFrame:
        """For each column of the paths: its `effect`, whether `chosen`, a standardising `unit`."""


@dataclass(frozen=True)
class StoredTables:
    steps: pd.DataFrame
    fe_params: pd.DataFrame
    gamma: pd.DataFrame
    candidates: pd.DataFrame
    columns: pd.DataFrame
    inclusion: pd.DataFrame | None = None  # Format version 1 has none.
    advice: Sequence[str] = ()
    family_note: str = ""


def _inclusion_rows(outcome: SelectedModel) -> list[tuple[str, str, str, int, bool, bool]]:
    """Each term, effect and group; its place among the probabilities; if selected; if kept."""
    space, choice = outcome.searched.scorer.space, outcome.choice
    groups = ["", *(part.name for part in space.spec.random)]

    def state(place: int, bit: int) -> tuple[int, bool, bool]:
        return place, place < 0 or bool(bit & choice.stated), place < 0 or bool(bit & space.kept)

    unwritten = space.unwritten(choice.support)
    terms = [(j, entry) for j, entry in enumerate(space.entries) if not entry.bit & unwritten]
    terms = sorted([*terms, *((-1, e) for e in choice.more)], key=lambda pair: pair[1].side)
    rows = [
        (term_name(e.term), "random" if e.side else "fixed", groups[e.side], *state(j, e.bit))
        for j, e in terms
    ]
    return rows + [
        (part.name, space.extra_effect, "", *state(j, part.bit))
        for j, part in enumerate(space.extras, len(space.entries))
    ]


def _with_zero_parts(inclusion: pd.DataFrame, families: pd.DataFrame) -> pd.DataFrame:
    """Where families compete, a zero part's probability is the weight of those that have one."""
    having = families["zero"] != ""
    chance = families["weight"][having].sum()
    if having.iloc[0]:
        inclusion.loc[inclusion["effect"] == "zero", "probability"] *= chance
    elif having.any():
        inclusion.loc[len(inclusion)] = [INTERCEPT_NAME, "zero", "", chance, False]
    return inclusion


class LiveTables:
    """The search's tables, made on first use since some criteria need a pass over the rows."""

    def __init__(
        self, outcome: SelectedModel, options: SelectionOptions, families: pd.DataFrame | None
    ) -> None:
        self._options, self._families = options, families
        self.outcome, self._searched = outcome, outcome.searched
        self._scorer, self._models = self._searched.scorer, self._searched.scorer.models
        self._spec = as_written(self._models.design.spec)

    @cached_property
    def _recodings(self) -> tuple[Any, Any]:
        """The maps from the search's fixed and random columns to those of the user's formula."""
        design = self._models.design
        parts = zip(design.spec.random, self._spec.random, strict=True)
        random = [
            recoding(design, explicit.columns, written.columns) for explicit, written in parts
        ]
        return recoding(design, design.spec.fixed, self._spec.fixed), sparse.block_diag(random)

    @cached_property
    def steps(self) -> pd.DataFrame:
        scorer, steps = self._scorer, self._searched.steps
        names = list(dict.fromkeys([*REPORTED, scorer.name]))
        with computing("Criteria"):
            refits = {step.refit.support: step.refit for step in steps}
            criteria = {
                support: [nan] * len(names)
                if model.fit is None
                else self._models.criteria(model.fit, names)
                for support, model in refits.items()
            }
        chosen = self._searched.chosen.support & scorer.space.full
        rows = [
            [
                *(
                    step.eta,
                    step.lam,
                    *scorer.space.counts(step.refit.support),
                    -0.5 * step.refit.deviance,
                ),
                *criteria[step.refit.support],
                *(
                    step.converged,
                    step.iterations,
                    step.refit.support & scorer.space.full == chosen,
                ),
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
        beta = self._models.coordinates.beta(
            np.array([s.estimates.beta for s in self._searched.steps])
        )
        beta = (beta @ self._recodings[0].T)[:, self._spec.reported]
        return pd.DataFrame(beta, columns=self._spec.coefficient_names()).rename_axis("step")

    @cached_property
    def gamma(self) -> pd.DataFrame:
        models = self._models
        variances = np.array([step.estimates.variances for step in self._searched.steps])
        mixing = (self._recodings[1] @ models.coordinates.random * models.coordinates.y_unit) ** 2
        rows = variances[:, models.random_owners] @ mixing.T
        return pd.DataFrame(rows, columns=self._spec.random_names()).rename_axis("step")

    @cached_property
    def candidates(self) -> pd.DataFrame:
        with computing("Candidates"):
            return candidate_table(self.outcome)

    @cached_property
    def inclusion(self) -> pd.DataFrame:
        probabilities = [*self._searched.probabilities.tolist(), 1.0]
        rows = [
            (*names, probabilities[place], chosen)
            for *names, place, chosen, _ in _inclusion_rows(self.outcome)
        ]
        table = pd.DataFrame(rows, columns=["term", "effect", "group", "probability", "selected"])
        return table if self._families is None else _with_zero_parts(table, self._families)

    @cached_property
    def misfit(self) -> Misfit:
        with computing("Checking the family"):
            return misfit_of(self._searched, self._options) if self._families is None else Misfit()

    @property
    def family_note(self) -> str:
        return self.misfit.note

    @cached_property
    def advice(self) -> list[str]:
        with computing("Checking the noise"):
            notes = [*unpolished_advice(self.outcome), *noise_advice(self.outcome)]
        return [*passed_over(self.outcome.searched), *notes]

    @cached_property
    def columns(self) -> pd.DataFrame:
        coordinates, space = self._models.coordinates, self._scorer.space
        mixing = np.abs(coordinates.random)
        largest = np.zeros(len(mixing))
        for place, entry in enumerate(space.random):
            largest[entry.columns] = mixing[entry.columns][
                :, self._models.random_owners == place
            ].max()
        units = 1.0 / (np.append(coordinates.fixed.diagonal()[:-1], largest) * coordinates.y_unit)
        # A level's own mean or slope takes the largest unit among its parts: the common one's.
        parts = abs(sparse.block_diag(self._recodings, "csr")) > 1e-9
        units = np.ravel(parts.multiply(np.abs(units)).max(axis=1).toarray())
        support, sides = self._searched.chosen.support, [self._spec.fixed]
        sides += [part.columns for part in self._spec.random]
        inside = {(entry.side, entry.term) for entry in space.entries if entry.bit & support}
        chosen = [(side, c.term) in inside for side, columns in enumerate(sides) for c in columns]
        fixed = np.arange(len(units)) < len(self._spec.fixed)
        effects = np.where(fixed, "fixed", "random")
        columns = {"effect": effects, "chosen": chosen, "unit": np.where(fixed, units, units**2)}
        return pd.DataFrame(columns).iloc[self._spec.reported].reset_index(drop=True)


@dataclass(frozen=True)
class Selection:
    """How the model was chosen. `design` and `options` are None if a file did not keep them.

    `gaps` is what the selective intervals come from, if the summary is to show those.
    """

    offer: CandidateTerms
    tables: Tables
    design: Design | None
    options: SelectionOptions | None
    n_jobs: int | None = None
    gaps: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        selector: Selector,
        outcome: SelectedModel,
        design: Design,
        n_jobs: int | None,
        collinear: Sequence[str],
        families: pd.DataFrame | None,
    ) -> Self:
        """`design` is that of the formula as written, and `families` the table of any choice."""
        spec, options = selector.whole.design.spec, selector.contest.options
        rows = _inclusion_rows(outcome)
        listed = {
            (group, term) for term, effect, group, *_ in rows if effect in ("fixed", "random")
        }
        unlisted = {(group, term_name(term)) for group, term in spec.implied} - listed

        def offered(group: str, terms: Sequence[str]) -> list[str]:
            return [term for term in terms if (group, term) not in unlisted]

        kept = [kept for *_, kept in rows]
        if families is not None and (zero := families["zero"] != "").any() and not zero.all():
            # The zero part was free to go, although each contender keeps its own.
            others = len(rows) - len(spec.formula.zero.terms)
            kept = [*kept[:others], False, *kept[others + 1 :]]
        random = {part.name: outcome.choice.terms(side) for side, part in enumerate(spec.random, 1)}
        offer = CandidateTerms(
            fixed=offered("", spec.fixed_terms()),
            random={group: offered(group, terms) for group, terms in spec.random_terms().items()},
            chosen_random=spec.with_terms((), random).random_terms(),
            aliased=spec.aliased_names(),
            criterion=options.criterion,
            penalty=penalty_name(options.penalty),
            split=outcome.split,
            fdr=options.fdr,
            collinear=collinear,
            noise=spec.formula.noise.names(),
            kept=kept,
            zero=spec.formula.zero.names(),
            wide=len(spec.fixed) >= design.nobs,
            n_regained=0 if outcome.split else n_regained(design, outcome.model.design.spec),
        )
        return cls(offer, LiveTables(outcome, options, families), design, options, n_jobs)

    @cached_property
    def outcome(self) -> SelectedModel:
        """The search itself. A file does not keep that, so it is run again on the saved rows."""
        if isinstance(self.tables, LiveTables):
            return self.tables.outcome
        assert self.design is not None
        assert self.options is not None
        whole = FullRankModel.for_selection(self.design, self.options.rules)
        selector = Selector(whole, self.options, False, generator(0))
        return selected(selector, run_search(selector.contest))

    def warn_of_overdispersion(self) -> None:
        """For other families the check waits until a summary asks for it."""
        assert isinstance(self.tables, LiveTables)
        assert self.design is not None
        if has_fixed_dispersion(self.design.spec.family) and self.tables.misfit.strong:
            warn(self.tables.misfit.note)
