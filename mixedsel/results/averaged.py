"""The results of averaging over the models of a selection."""

import os
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_alpha, check_flags
from ..display import Summary, after_selection, report
from ..errors import check_choice
from ..inference import TIDY, coefficient_tables, transformed
from ..postselection import Average, mixed_intervals
from ..storage import pickled_average, save_average, unpickled_average
from .figures import coefficient_plot
from .means import Names, WithMeans
from .mixed import MixedResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AveragedResults:
    """The models of a selection, averaged by their weights; from `SelectionResults.average`.

    The standard errors add the spread between the models to the variance within them.
    """

    def __init__(self, average: Average, model_class: Any) -> None:
        self._average, self._model_class = average, model_class

    @cached_property
    def _members(self) -> list[MixedResults]:
        return [MixedResults(fit, self._model_class) for fit in self._average.members]

    @cached_property
    def _pooled(self) -> WithMeans:
        return WithMeans(self._average.pooled, self._model_class)

    @property
    def models(self) -> pd.DataFrame:
        """Each model's `formula`, its `noise` and `zero` terms, and its `weight`."""
        formulas = [fit.spec.formula for fit in self._average.members]
        columns = {
            "formula": list(map(str, formulas)),
            "noise": [" + ".join(formula.noise.names()) for formula in formulas],
            "zero": [" + ".join(formula.zero.names()) for formula in formulas],
        }
        table = pd.DataFrame({name: texts for name, texts in columns.items() if any(texts)})
        return table.assign(weight=self._average.weights)

    @property
    def params(self) -> pd.Series:
        """The averaged fixed effects, with an absent term as 0."""
        return self._average.tests(0.05, False)["effect"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`."""
        return self._average.tests(0.05, False)["sd"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for `params`.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the ends in the columns 0 and 1.
        """
        return self._average.tests(alpha, False)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def tidy(
        self,
        effects: str = "fixed",
        alpha: float = 0.05,
        *,
        conditional: bool = False,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """The averaged coefficients in one table.

        Each means what it does in the model with all of the terms: a main effect is the effect
        where the other variables of its interactions are 0 or at their baselines. Terms that span
        one another have no such meaning, and get NaN.

        Parameters
        ----------
        effects : {"fixed", "thresholds"}, default "fixed"
            Which estimates to list.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        conditional : bool, default False
            Whether each coefficient is averaged only over the models that have its term. By default
            the others count as 0. These are the conditional and the full average of R's MuMIn.
        exponentiate : bool, default False
            Whether to turn the fixed effects into odds ratios or rate ratios.

        Returns
        -------
        DataFrame
            The columns of `MixedResults.tidy`. For the fixed effects, `weight` is that of the
            models with the term.
        """
        check_choice("effects", effects, ("fixed", "thresholds"))
        check_flags(conditional=conditional, exponentiate=exponentiate)
        tests, pooled = self._average.tests(alpha, conditional), self._average.pooled
        if effects == "thresholds":
            further = coefficient_tables(pooled.spec, pooled.estimates, alpha)
            tests = further.get("threshold", tests.iloc[:0])
        table = tests.rename(columns=dict(zip(tests, TIDY, strict=False)))
        table = table.rename_axis("term").reset_index()
        return transformed(table, np.exp, np.exp) if exponentiate else table

    def _each(self, method: Callable, data: Any, random: Any, **options: Any) -> Iterator[Any]:
        """What each model predicts. A model that lacks a grouping factor or a zero part has 0."""
        parts = [[part.name for part in fit.spec.random] for fit in self._average.members]
        listed = isinstance(random, list | tuple | set)
        for name in random if listed else ():
            check_choice("random", name, dict.fromkeys(name for own in parts for name in own))
        zeros = options.get("scale") == "zero" and any(member.zero for member in self._members)
        for member, own in zip(self._members, parts, strict=True):
            effects = [name for name in random if name in own] if listed else random
            if zeros and not member.zero:
                yield 0.0 * method(member, data, effects, **options | {"scale": "link"})
            else:
                yield method(member, data, effects, **options)

    def predict(self, data: Any = None, random: Any = True, **options: Any) -> Any:
        """The weighted mean of the models' predictions, on the scale that is asked for.

        Parameters
        ----------
        data, random, **options : various
            As for `MixedResults.predict`. The data need the columns of every model.

        Returns
        -------
        Series or DataFrame
            The prediction for each row. An ordinal response has a column for each level's
            probability.
        """
        each = self._each(MixedResults.predict, data, random, **options)
        return sum(w * one for w, one in zip(self._average.weights, each, strict=True))

    def get_prediction(
        self, data: Any = None, random: Any = True, *, alpha: float = 0.05, **options: Any
    ) -> pd.DataFrame:
        """`predict`, with intervals that allow for the spread between the models.

        Parameters
        ----------
        data, random, alpha, **options : various
            As for `MixedResults.get_prediction`.

        Returns
        -------
        DataFrame
            The columns `mean`, `mean_se`, `mean_ci_lower`, `mean_ci_upper`, `obs_ci_lower` and
            `obs_ci_upper`.
        """
        tables = self._each(MixedResults.get_prediction, data, random, alpha=alpha, **options)
        discrete = self._average.spec.family.discrete and options.get("scale") != "link"
        return mixed_intervals(tables, self._average.weights, check_alpha(alpha), discrete)

    def marginal_means(
        self,
        factors: Names = None,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> pd.DataFrame:
        """The marginal means, averaged on the scale of the link.

        Parameters
        ----------
        factors, by, at, **options : various
            As for `MixedResults.marginal_means`.

        Returns
        -------
        DataFrame
            A row for each combination of the levels, with the columns of `tidy`.
        """
        return self._pooled.marginal_means(factors, by, at, **options)

    def contrasts(self, factor: Names, kind: Any = "pairwise", **options: Any) -> pd.DataFrame:
        """Contrasts among the `marginal_means`. A model without the factor has 0 for each.

        Parameters
        ----------
        factor, kind, **options : various
            As for `MixedResults.contrasts`.

        Returns
        -------
        DataFrame
            A row for each contrast, with the columns of `tidy`.
        """
        return self._pooled.contrasts(factor, kind, **options)

    def slopes(self, x: str, by: Names = None, **options: Any) -> pd.DataFrame:
        """The slope of the `marginal_means` in a column of numbers, on the link's scale.

        Parameters
        ----------
        x, by, **options : various
            As for `MixedResults.slopes`.

        Returns
        -------
        DataFrame
            The columns of `by`, and then those of `tidy`.
        """
        return self._pooled.slopes(x, by, **options)

    def _problems(self) -> list[str]:
        failed = np.array([not fit.estimates.converged for fit in self._average.members])
        if not failed.any():
            return []
        first = report.problems(self._average.members[int(np.argmax(failed))])[0]
        share = self._average.weights @ failed
        return [
            f"{failed.sum()} of the {len(failed)} models, with {share:.1%} of the weight, have no "
            f"proper estimates. In the heaviest of them: {first}"
        ]

    def summary(self, alpha: float = 0.05) -> Summary:
        """Both averages of the coefficients, and the heaviest models.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Summary
            It prints as text, and has `as_text`, `as_html` and `as_latex`.
        """
        return after_selection.average_summary(self._average, alpha, self._problems())

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        intercept: bool = False,
        standardize: bool = False,
    ) -> "Axes":
        """Draw the averaged fixed effects with their intervals.

        Parameters
        ----------
        ax, alpha, intercept, standardize : various
            As for `MixedResults.plot_coefficients`.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        tables, fits = {"": self._average.tests(alpha, False)}, {"": self._average.pooled}
        return coefficient_plot(tables, fits, ax, alpha, intercept, standardize)

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the models and their weights to a file that `mixedsel.load` reads.

        Parameters
        ----------
        path, include_data : various
            As for `MixedResults.save`.
        """
        check_flags(include_data=include_data)
        if include_data:
            self._members[0]._design("include_data")
        save_average(path, self._average, include_data)

    def __getstate__(self) -> dict[str, Any]:
        return {**pickled_average(self._average), "model_class": self._model_class}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._average, self._model_class = unpickled_average(state), state["model_class"]

    def __repr__(self) -> str:
        return f"<AveragedResults: {len(self._average.members):,} models>"
