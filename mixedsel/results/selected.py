"""The results of a selection."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_count, check_flags, generator
from ..core.compiled import computing
from ..design import Spec, on_all_rows
from ..design.formulas import INTERCEPT_NAME, term_name
from ..display import Picture, Summary, after_selection, report, table_html
from ..errors import ConvergenceWarning, ModelError, OptionError, check_choice, warn
from ..estimation import Fit, FittedModel, FullRankModel, fit_for, refitted, run_all
from ..postselection import gaps_of
from ..progress import Progress
from ..selection import CandidateTerms, partition, resampled_factor, resampled_terms
from .after_selection import AfterSelection
from .path import SelectionPath
from .reporting import tall

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class SelectionResults(AfterSelection):
    """The model that `MixedModel.select` chose: a `MixedResults`, with how it was chosen."""

    @property
    def _terms(self) -> CandidateTerms:
        return self._selection.offer

    def _dropped_terms(self, group: str = "") -> list[str]:
        offered = self._terms.random.get(group, ()) if group else self._terms.fixed
        chosen = self.selected_random.get(group, ()) if group else self.selected_fixed
        return [term for term in offered if term not in chosen]

    def _rows_spec(self) -> Spec:
        offer = self._terms
        if offer.split is not None:
            raise ModelError(
                'With inference="split" the model was fitted to only some groups. For r_call, fit '
                "results.formula afresh."
            )
        if not offer.n_regained or offer.refitted:
            return self._spec
        self._design("r_call")
        assert self._selection.design is not None
        return self._selection.design.spec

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
    def selected_noise(self) -> list[str]:
        """The model's correlation by its name, any `"nugget"`, and its terms of `noise_formula`."""
        return self._spec.formula.noise.names()

    @property
    def selected_zero(self) -> list[str]:
        """The terms of the chosen model's zero part, from its intercept on; none if it has none."""
        return self._spec.formula.zero.names()

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped as redundant, from the formula or the chosen model."""
        spanned = [name for name in self._terms.collinear if name not in self._spec.fixed_names()]
        return list(dict.fromkeys([*self._terms.aliased, *spanned, *super().aliased]))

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
        """The reported model in row 0, and then the best of the others that were visited.

        Each `formula` refits by ML to its `llf`. `delta` is the criterion less its lowest value,
        and `weight` is in proportion to exp(−delta / 2). If a noise model or a zero part was
        offered, `noise` or `zero` says which of its terms each has.
        """
        return self._selection.tables.candidates.copy()

    @property
    def inclusion(self) -> pd.DataFrame:
        """Each candidate term's probability of belonging, summed over the models that have it.

        The columns are `term`, `effect` ("fixed", "random", "noise" or "zero"), `group`,
        `probability` and `selected`. A model's weight is exp(−criterion / 2), which is its
        posterior probability under `"bayes"`. If the family was chosen, the fixed and random terms'
        are those under the winner.
        """
        if (table := self._selection.tables.inclusion) is None:
            raise ModelError("This model was saved without inclusion probabilities; select again.")
        return table.copy()

    def plot_inclusion(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `inclusion` as bars.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import plots

        return plots.term_bars(
            self.inclusion, "probability", "Probability that the term belongs", ax
        )

    def fit(
        self,
        reml: bool = True,
        *,
        rows: str = "same",
        quadrature: int | None = None,
        tests: str | None = None,
    ) -> "SelectionResults":
        """The chosen model fitted again, with the path kept.

        Parameters
        ----------
        reml : bool, default True
            Whether a Gaussian model is fitted by REML, or else by ML.
        rows : str, default "same"
            `"same"`, or `"all"` for every row that is complete for the chosen model: a selection
            uses only those that are complete for every candidate.
        quadrature : int, optional
            As in `MixedModel.fit`; by default as it was.
        tests : str, optional
            As in `MixedModel.fit`; by default as they were.

        Returns
        -------
        SelectionResults
            The new fit, with the same record of the selection.
        """
        check_flags(reml=reml)
        check_choice("rows", rows, ("same", "all"))
        selection, regain = self._selection, rows == "all" and self._can_regain()
        nodes = self._estimates.quadrature if quadrature is None else quadrature
        same = (reml == self.reml or not self._spec.family.linear) and not regain
        tests = self._estimates.tests if tests is None else tests
        if same and (nodes, tests) == (self._estimates.quadrature, self._estimates.tests):
            return SelectionResults(self._fit, self._model_class, selection)
        with computing("Fitting"):
            model = self._fitted("Fitting again")
            if regain:
                assert selection.design is not None
                design = on_all_rows(self._spec, selection.design)
                model = FittedModel(FullRankModel.of(design), model.place.on_other_rows(), nodes)
                selection = replace(selection, offer=replace(selection.offer, refitted=True))
            elif nodes != self._estimates.quadrature:
                model = FittedModel(model.full_rank, model.place, nodes)
            fit: Fit = fit_for(model, reml, tests, self._fit.families)
            if selection.gaps is not None:
                gaps = gaps_of(self._search("selective()"), fit.estimates, None)
                selection = replace(selection, gaps=gaps)
        report.warn_of_problems(fit)
        return SelectionResults(
            fit if regain or not self._spec.family.linear else refitted(fit, self._fit),
            self._model_class,
            selection,
        )

    def _selection_parts(self) -> list[str]:
        pictures = [
            Picture(
                "The penalised fits that proposed the models.",
                lambda axes: self.path.plot(axes=axes),
                (13.0, 4.2),
                3,
            )
        ]
        if (inclusion := self._selection.tables.inclusion) is not None:
            pictures.insert(
                0,
                Picture(
                    "Each term's probability.", self.plot_inclusion, tall(min(len(inclusion), 90))
                ),
            )
        rivals = self.candidates.head(5).filter(["formula", "noise", "zero", "delta", "weight"])
        return [
            *(picture.as_html() for picture in pictures),
            table_html("The best models", rivals.set_index("formula")),
        ]

    def _can_regain(self) -> bool:
        if self._terms.split is not None:
            raise OptionError(
                'rows="all" would undo the split; fit results.formula afresh for that.'
            )
        missing = self._estimates.n_dropped > self._estimates.n_zero_weight
        if (
            missing
            and self._design('rows="all"')
            and getattr(self._selection.design, "source", None) is None
        ):
            raise ModelError(
                "This model was saved without its incomplete rows; fit results.formula afresh."
            )
        return self._terms.n_regained > 0 and not self._terms.refitted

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
        n_resamples : int, default 100
            How many times to repeat the selection.
        resample_by : str, optional
            The grouping factor to halve: by default the one given to `select`, or the outermost.
        n_jobs : int, optional
            The number of workers, as in joblib, where −1 means all cores. The answer does not
            depend on it.
        random_state : int, Generator or RandomState, default 0
            The seed of the random numbers.
        progress : bool, optional
            Whether to show a progress bar. By default one appears on long work in a terminal or
            notebook.

        Returns
        -------
        DataFrame
            A row for each candidate term: `term`, `effect` and `group` as in `inclusion`,
            `frequency`, and whether it is `selected` on all the data. The family stays as it is.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> results = mixedsel.from_formula("Reaction ~ Days + (1 | Subject)", data)
        >>> results.stability(4).set_index("term").loc["Days", "frequency"].item()
        1.0

        References
        ----------
        Meinshausen and Bühlmann (2010). Stability selection. Journal of the Royal Statistical
        Society B 72, 417–473.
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
        jobs = self._selection.n_jobs if n_jobs is None else n_jobs
        with Progress(progress, "Stability", "selections", count) as bar:
            found = run_all(resampled_terms, (design.bare(), options, factor), seeds, jobs, bar)
        done = [terms for terms in found if terms is not None]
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
                set(map(term_name, random[group] if group else fixed)) for fixed, random, _ in done
            ]
            chosen = self.selected_random[group] if group else self.selected_fixed
            effect = "random" if group else "fixed"
            rows += [
                (term, effect, group, np.mean([term in pick for pick in picks]), term in chosen)
                for term in terms
            ]
        extras = [*self.selected_noise, *self.selected_zero]
        rows += [
            (name, effect, "", np.mean([name in picked[2] for picked in done]), name in extras)
            for effect, names in (("noise", offer.noise), ("zero", offer.zero))
            for name in names
        ]
        return pd.DataFrame(rows, columns=["term", "effect", "group", "frequency", "selected"])

    def plot_stability(self, table: pd.DataFrame | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw how often each term is selected, as bars.

        Parameters
        ----------
        table : DataFrame, optional
            A result of `stability`; by default that is run with its defaults.
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import plots

        return plots.term_bars(
            self.stability() if table is None else table,
            "frequency",
            "Share of resamples that select the term",
            ax,
        )

    def _bare_slope_notes(self) -> list[str]:
        dropped = {frozenset(term.split(":")) for term in self._dropped_terms()}
        slopes = dict.fromkeys(term for terms in self.selected_random.values() for term in terms)
        bare = [
            slope
            for slope in slopes
            if slope != INTERCEPT_NAME and frozenset(slope.split(":")) in dropped
        ]
        return [
            f"The effect of {report.named(bare)} varies between groups, but its average was "
            "dropped, and so is taken as 0. To keep the fixed effect of every slope, use "
            "random_needs_fixed=True."
        ] * bool(bare)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The chosen model's summary, with what was dropped and how far the p-values hold.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html` and `as_latex`.
        """
        with computing("Summarising"):
            return self._summary(alpha)

    def _summary(self, alpha: float) -> Summary:
        offer = self._terms
        dropped = {
            "fixed effects": self._dropped_terms(),
            **{f"random effects ({group})": self._dropped_terms(group) for group in offer.random},
            "noise terms": [term for term in offer.noise if term not in self.selected_noise],
            "zero terms": [term for term in offer.zero if term not in self.selected_zero],
        }
        notes = [
            f"Dropped {side}: {report.named(terms)}." for side, terms in dropped.items() if terms
        ]
        notes = [*(notes or ["Every term was kept."]), *report.aliased_notes(self.aliased)]
        notes += [*self._selection.tables.advice, *self._bare_slope_notes()]
        if offer.refitted:
            notes.append("The rows fitted include some that the selection could not use.")
        elif offer.n_regained:
            notes.append(
                f"Missing values in dropped terms cost {offer.n_regained:,} "
                f'row{"s" * (offer.n_regained > 1)}; fit(rows="all") fits this model to '
                f"all {self.nobs + offer.n_regained:,}."
            )
        elif self._estimates.n_dropped > self._estimates.n_zero_weight:
            notes.append("The rows fitted are those that are complete for every candidate term.")
        inclusion = self._selection.tables.inclusion
        selective = None if self._selection.gaps is None else self.selective(alpha)
        if selective is not None:
            notes += after_selection.selective_notes(selective)
        elif offer.split is None:
            notes.append(after_selection.recommendation(self._spec, offer.wide, inclusion))
        else:
            factor, used, others = offer.split
            notes.append(
                f"Split inference: selected on {used:,} levels of {factor}, estimated on the other "
                f"{others:,}, so the p-values are not biased by the selection."
            )
        if offer.fdr is not None:
            notes.insert(
                0,
                f"The largest model expected to have a share of false terms up to {offer.fdr:g}.",
            )
        more = [] if inclusion is None else report.inclusion_tables(inclusion, offer.kept)
        title = f"{report.kind(self._spec)}, selected by {offer.criterion} ({offer.penalty} path)"
        shown = offer.criterion if offer.criterion in self._fit.criterion_names else None
        summary = report.summarise(self._fit, self._tests(alpha), alpha, title, shown, notes, more)
        if selective is not None:
            fixed = after_selection.selective_coefficients(selective, alpha)
            summary = replace(summary, tables=[fixed, *summary.tables[1:]])
        first = self._selection.tables.family_note
        return replace(summary, notes=[first, *summary.notes]) if first else summary
