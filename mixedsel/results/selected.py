"""The results of a selection."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_count, check_flags, generator
from ..core.compiled import serial_blas
from ..design.formulas import term_name
from ..display import Summary, report
from ..errors import ConvergenceWarning, ModelError, warn
from ..estimation import Fit, LiveFit, refitted, run_all
from ..progress import Progress
from ..selection import CandidateTerms, Selection, partition, resampled_factor, resampled_terms
from .mixed import MixedResults
from .path import SelectionPath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SelectionResults(MixedResults):
    """The model that `MixedModel.select` chose: a `MixedResults`, with how it was chosen."""

    _selection: Selection

    def __init__(self, fit: Fit, model_class: Any, selection: Selection) -> None:
        super().__init__(fit, model_class)
        self._selection = selection

    @property
    def _terms(self) -> CandidateTerms:
        return self._selection.offer

    @property
    def selected_fixed(self) -> list[str]:
        """The fixed terms of the chosen model."""
        return self._spec.fixed_terms()

    @property
    def selected_random(self) -> dict[str, list[str]]:
        """For each candidate grouping factor, its terms in the chosen model."""
        chosen = self._terms.chosen_random
        return {group: list(chosen.get(group, ())) for group in self._terms.random}

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped as redundant, from the formula or the chosen model."""
        return list(dict.fromkeys([*self._terms.aliased, *super().aliased]))

    @property
    def criterion(self) -> str:
        """The name of the criterion that chose the model."""
        return self._terms.criterion

    @cached_property
    def path(self) -> SelectionPath:
        """The penalised fits that proposed the models."""
        return SelectionPath(self._selection.tables, self.criterion)

    @property
    def candidates(self) -> pd.DataFrame:
        """The best models visited, best first, as the search scored them.

        The search uses a diagonal Γ, and centres the slopes that may correlate with an intercept.
        `delta` is the criterion less its lowest value, and `weight` is in proportion to
        exp(−delta / 2).
        """
        return self._selection.tables.candidates.copy()

    def fit(self, reml: bool = True) -> "SelectionResults":
        """The chosen model fitted again, with the path kept."""
        check_flags(reml=reml)
        if reml == self.reml:
            return SelectionResults(self._fit, self._model_class, self._selection)
        with serial_blas():
            fit = LiveFit(self._fitted("Fitting again"), bool(reml))
        report.warn_of_problems(fit)
        return SelectionResults(refitted(fit, self._fit), self._model_class, self._selection)

    def stability(
        self,
        n_resamples: int = 100,
        *,
        resample_by: str | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How often each term is selected when the selection is repeated on half of the groups.

        Parameters
        ----------
        resample_by
            The grouping factor to halve: by default the one given to `select`, or the outermost.
        n_jobs, random_state, progress
            As in `MixedModel.select`. The answer does not depend on `n_jobs`.

        Returns
        -------
        DataFrame
            A row for each candidate term: `term`, `effect` ("fixed" or "random"), `group`,
            `frequency`, and whether it is `selected` on all the data.
        """
        design, options, offer = self._selection.design, self._selection.options, self._terms
        self._design("stability")
        if design is None or options is None:
            raise ModelError(
                "A penalty of your own is not saved, so run select again for stability."
            )
        count, rng = check_count("n_resamples", n_resamples, 1), generator(random_state)
        factor = resampled_factor(design, resample_by or options.resample_by)
        seeds = rng.integers(2**62, size=count).tolist()
        partition(design, factor, 2, rng)  # Too few groups are refused here, not in every worker.
        bar = Progress(progress, "Stability", "selections", count)
        jobs = self._selection.n_jobs if n_jobs is None else n_jobs
        done = [
            t
            for t in run_all(resampled_terms, (design.bare(), options, factor), seeds, jobs, bar)
            if t is not None
        ]
        if not done:
            raise ModelError("No model can be estimated on half of the groups.")
        if len(done) < count:
            warn(
                f"{count - len(done)} of {count} resamples could not be fitted and are left out.",
                ConvergenceWarning,
            )

        rows = []
        for group, terms in [("", offer.fixed), *offer.random.items()]:
            picks = [
                set(map(term_name, random[group] if group else fixed)) for fixed, random in done
            ]
            chosen = self.selected_random[group] if group else self.selected_fixed
            effect = "random" if group else "fixed"
            rows += [
                (term, effect, group, np.mean([term in pick for pick in picks]), term in chosen)
                for term in terms
            ]
        return pd.DataFrame(rows, columns=["term", "effect", "group", "frequency", "selected"])

    def plot_stability(self, table: pd.DataFrame | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot a table from `stability`, which is run with its defaults if none is given."""
        from ..display import plots

        return plots.stability(self.stability() if table is None else table, ax)

    def summary(self, alpha: float = 0.05) -> Summary:
        """As `MixedResults.summary`, with what was dropped and how far the p-values hold."""
        offer, notes = self._terms, []
        sides = [("fixed effects", offer.fixed, self.selected_fixed)]
        sides += [
            (f"random effects ({g})", offer.random[g], chosen)
            for g, chosen in self.selected_random.items()
        ]
        for side, terms, chosen in sides:
            if dropped := [term for term in terms if term not in chosen]:
                notes.append(f"Dropped {side}: {report.named(dropped)}.")
        notes = [*(notes or ["Every term was kept."]), *report.aliased_notes(self.aliased)]
        if self._estimates.n_dropped > self._estimates.n_zero_weight:
            notes.append("The rows fitted are those that are complete for every candidate term.")
        if offer.split is None:
            notes.append(
                'These p-values ignore the selection; for valid ones use inference="split".'
            )
        else:
            factor, used, others = offer.split
            notes.append(
                f"Split inference: selected on {used:,} levels of {factor}, estimated on the other "
                f"{others:,}, so the p-values are not biased by the selection."
            )
        title = f"Linear mixed model, selected by {offer.criterion} ({offer.penalty} path)"
        shown = offer.criterion if offer.criterion in self._fit.criterion_names else None
        return report.summarise(self._fit, self._tests(alpha), alpha, title, shown, notes)
