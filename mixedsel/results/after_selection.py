"""The methods of a selection's results that allow for the selection."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_alpha
from ..core.compiled import computing, serial_blas
from ..errors import ConvergenceWarning, ModelError, OptionError, check_choice, warn
from ..estimation import Fit
from ..inference import TIDY, transformed
from ..postselection import average_of, gaps_of, selective_table
from ..selection import SelectedModel, Selection
from .averaged import AveragedResults
from .figures import coefficient_plot
from .mixed import MixedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = ("naive", "selective", "averaged")


class AfterSelection(MixedResults):
    _selection: Selection

    def __init__(self, fit: Fit, model_class: Any, selection: Selection) -> None:
        super().__init__(fit, model_class)
        self._selection = selection

    def _search(self, purpose: str) -> SelectedModel:
        selection = self._selection
        if selection.offer.split is not None:
            raise ModelError(
                f'With inference="split" the intervals of tidy() are valid already. For {purpose}, '
                "select again without it."
            )
        self._design(purpose)
        if selection.design is None or selection.options is None:
            raise ModelError(f"A penalty of your own is not saved, so select again for {purpose}.")
        with computing("Selecting"):
            outcome = selection.outcome
        if str(outcome.model.design.spec.formula) != self.formula:
            raise ModelError(
                f"{purpose} needs the search that chose this model, and the saved rows now lead to "
                "another; select again."
            )
        return outcome

    def _gaps(self, progress: bool | None = None) -> pd.DataFrame:
        if self._selection.gaps is not None:
            return self._selection.gaps
        if "_known_gaps" not in vars(self):
            outcome = self._search("selective()")
            with serial_blas():
                self._known_gaps = gaps_of(outcome, self._estimates, progress)
        return self._known_gaps

    def selective(self, alpha: float = 0.05, *, progress: bool | None = None) -> pd.DataFrame:
        """Estimates, intervals and p-values for the chosen fixed terms that allow for the choice.

        They are for each term's coefficient in the *full model*, which has every candidate, and
        they hold given that the term was chosen. That model must have fewer columns than rows.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        progress : bool, optional
            Whether to show a progress bar. By default one appears on long work in a terminal or
            notebook.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the columns of `tidy`. The `estimate` is as often too
            large as too small; `std_error`, `df` and `statistic` are the full model's own.
            `term_p_value` tests all coefficients of the `whole_term` together, and `estimand` says
            what is estimated. `status` is "adjusted"; or "kept" or "certain", where the interval is
            the full model's ordinary one; or "spanned", where the full model has no estimate.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> results = mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> results.selective()[["conf_low", "conf_high"]].round(1).to_numpy()[1].tolist()
        [7.2, 13.7]

        References
        ----------
        Liu, Markovic and Tibshirani (2018). More powerful post-selection inference, with
        application to the lasso. arXiv:1801.09037.
        """
        alpha = check_alpha(alpha)
        return selective_table(self._gaps(progress), alpha)

    def average(self, *, progress: bool | None = None) -> AveragedResults:
        """The models that the search saw, averaged by the weights that give `inclusion`.

        Each is fitted as this one was. The lightest are left out, up to 1% of the weight in all.

        Parameters
        ----------
        progress : bool, optional
            Whether to show a progress bar. By default one appears on long work in a terminal or
            notebook.

        Returns
        -------
        AveragedResults
            Coefficients, predictions and means that allow for the doubt about the model.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("sleepstudy")
        >>> results = mixedsel.from_formula("Reaction ~ Days + (Days | Subject)", data)
        >>> results.average().params.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}

        References
        ----------
        Burnham and Anderson (2004). Multimodel inference: understanding AIC and BIC in model
        selection. Sociological Methods and Research 33, 261–304.
        """
        if "_known_average" not in vars(self):
            outcome = self._search("average()")
            with serial_blas():
                self._known_average = average_of(outcome, self._estimates, progress)
        averaged = AveragedResults(self._known_average, self._model_class)
        for problem in averaged._problems():
            warn(problem, ConvergenceWarning)
        return averaged

    def tidy(
        self, effects: str = "fixed", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimates in one table; under `inference="selective"`, with those of `selective`.

        Parameters
        ----------
        effects, alpha, exponentiate : various
            As for `MixedResults.tidy`.

        Returns
        -------
        DataFrame
            A row for each estimate, with `term`, `estimate`, `std_error`, `df`, `statistic`,
            `p_value`, `conf_low` and `conf_high`.
        """
        table = super().tidy(effects, alpha, exponentiate=exponentiate)
        if self._selection.gaps is None or effects not in ("fixed", "all"):
            return table
        fixed = self.selective(alpha)
        fixed = transformed(fixed, np.exp, np.exp) if exponentiate else fixed
        if effects == "fixed":
            return fixed
        parts = [fixed[["term", *TIDY]].assign(effect="fixed"), table[table["effect"] != "fixed"]]
        return pd.concat(parts, ignore_index=True)[table.columns]

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        intercept: bool = False,
        standardize: bool = False,
        *,
        inference: str | Sequence[str] | None = None,
    ) -> "Axes":
        """Draw the fixed effects with their confidence intervals.

        Parameters
        ----------
        ax, alpha, intercept, standardize : various
            As for `MixedResults.plot_coefficients`.
        inference : str or list of str, optional
            `"naive"`, `"selective"` or `"averaged"`; or a list of those, or `"all"`, to draw them
            side by side. By default the intervals are those of the summary.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        if inference is None:
            inference = "naive" if self._selection.gaps is None else "selective"
        listed: list[Any] = list(inference) if isinstance(inference, list | tuple) else [inference]
        if not (kinds := _KINDS if listed == ["all"] else listed):
            raise OptionError("inference is empty; pass 'all', or some of " + repr(_KINDS) + ".")
        tables, fits = {}, {}
        for kind in kinds:
            check_choice("inference", kind, _KINDS)
            tables[kind], fits[kind] = self._intervals(kind, alpha)
        return coefficient_plot(tables, fits, ax, alpha, intercept, standardize)

    def _intervals(self, kind: str, alpha: float) -> tuple[pd.DataFrame, Fit]:
        """A table in the form of `t_table`, and the fit whose columns it is for."""
        if kind == "averaged":
            average = self.average()._average
            return average.tests(alpha, False), average.pooled
        tests = self._tests(alpha)
        if kind == "selective":
            table = self.selective(alpha).set_index("term")
            tests = table[TIDY].set_axis(tests.columns, axis=1)
        return tests, self._fit
