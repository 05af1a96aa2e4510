"""Marginal means, their contrasts, and simple slopes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design import outcomes_of
from ..errors import OptionError, check_choice
from ..inference import (
    Functions,
    Grid,
    adjusted,
    chosen_adjustment,
    contrast_scale,
    contrast_weights,
    response_means,
)
from ..tables import label
from .estimates import WithEstimates

Names = str | Sequence[str] | None


class WithMeans(WithEstimates):
    def _grid(self, at: Mapping[str, Any] | None, weights: str) -> Grid:
        return Grid(self._fit, at, weights, self._dropped_terms())

    def marginal_means(
        self,
        factors: Names = None,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        *,
        scale: str = "link",
        alpha: float = 0.05,
        weights: str = "equal",
    ) -> pd.DataFrame:
        """Estimated marginal means, as emmeans gives them.

        The other factors' levels are averaged, and so are the two values of an indicator. Other
        numbers stand at their means, and the random effects are zero.

        Parameters
        ----------
        factors : str or list of str, optional
            Columns of the data. The result has a row for each combination of their levels, with the
            first factor varying fastest. A nested factor brings its outer ones along.
        by : str or list of str, optional
            Columns of the data, for each combination of whose levels the result has its own rows.
        at : dict, optional
            Other values for some columns, such as `{"age": [8, 14]}`.
        scale : str, default "link"
            `"response"` undoes the link, which gives probabilities or rates, or else a transform of
            the response such as `log(y)`. An ordinal response gets its mean level. As in emmeans,
            the means leave any zero part out.
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.
        weights : str, default "equal"
            For the levels that are averaged: `"equal"`; `"proportional"` to the numbers of rows at
            their combinations; `"outer"`, to the product of each factor's own numbers; or
            `"cells"`, to the numbers among the rows that the mean is for.

        Returns
        -------
        DataFrame
            Those columns, then the columns of `tidy`. Where a mean rests on an empty cell,
            `estimable` is False and the numbers are NaN.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("cake")
        >>> formula = "angle ~ recipe + temp + (1 | replicate / recipe)"
        >>> results = mixedsel.MixedModel.from_formula(formula, data).fit()
        >>> results.marginal_means("recipe")["estimate"].round(1).tolist()
        [33.1, 31.6, 31.6]

        References
        ----------
        Searle, Speed and Milliken (1980). Population marginal means in the linear model: an
        alternative to least squares means. The American Statistician 34, 216–221.
        """
        check_choice("scale", scale, ("link", "response"))
        grid = self._grid(at, weights)
        names = grid.names("factors", factors) + grid.names("by", by)
        means = grid.means(names)
        return (
            means.table(self._fit, alpha)
            if scale == "link"
            else response_means(self._fit, means, alpha)
        )

    def contrasts(
        self,
        factor: Names,
        kind: Any = "pairwise",
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        adjust: str | None = None,
        *,
        scale: str = "link",
        alpha: float = 0.05,
        weights: str = "equal",
        slope: str | None = None,
    ) -> pd.DataFrame:
        """Contrasts among the `marginal_means` of a factor or of several, within each `by`.

        Parameters
        ----------
        factor : str or list of str
            The columns whose means are compared.
        kind : str, list, matrix or dict, default "pairwise"
            `"pairwise"` for 1 − 2, 1 − 3, 2 − 3; `"reference"` for 2 − 1, 3 − 1; `"consecutive"`
            for 2 − 1, 3 − 2; or your own weights, as a list, a matrix or a dict of lists.
        by : str or list of str, optional
            Columns of the data, for each combination of whose levels the result has its own rows.
        at : dict, optional
            Values for some columns in place of their means or levels, such as `{"age": [8, 14]}`.
        adjust : str, optional
            For the p-values and intervals: `"tukey"`, the default for pairs; `"holm"`, the default
            otherwise; `"bonferroni"` or `"none"`.
        scale : str, default "link"
            With a logit or log link, or such a transform of the response, `"response"` gives odds
            ratios or ratios, named as `a / b`.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        weights : str, default "equal"
            How the other factors' levels are averaged, as in `marginal_means`.
        slope : str, optional
            A column of numbers, to compare the levels' `slopes` in it in place of their means.

        Returns
        -------
        DataFrame
            `contrast`, the columns of `by`, and then those of `tidy`.
        """
        check_choice("scale", scale, ("link", "response"))
        if slope is not None and scale == "response":
            raise OptionError("Slopes are on the scale of the link; use scale='link' with slope=.")
        sign, rescaled = contrast_scale(self._spec) if scale == "response" else ("-", None)
        grid, adjust = self._grid(at, weights), chosen_adjustment(adjust, kind)
        compared, outer = grid.names("factor", factor), grid.names("by", by)
        outer += [name for name in grid.with_outer(outer)[len(outer) :] if name not in compared]
        names = compared + outer
        means = (
            grid.means(names) if slope is None else grid.slopes(grid.name("slope", slope), names)
        )
        inner, tables = [name for name in means.cells if name not in outer], []
        families = means.cells.groupby(
            outer or np.zeros(len(means.cells)), sort=False, observed=True
        )
        # A level of `by` may have only one of a nested factor's, which leaves nothing to compare.
        for cells in [family for _, family in families if len(family) > 1] or [means.cells[:1]]:
            naming = cells[inner if not compared or cells.duplicated(compared).any() else compared]
            labels = [" ".join(map(label, row)) for row in naming.itertuples(index=False)]
            contrasts = contrast_weights(kind, labels, sign)
            shown = (
                cells[outer].iloc[[0] * len(contrasts)].rename(columns={"contrast": "contrast_"})
            )
            shown.insert(0, "contrast", list(contrasts))
            functions = Functions(shown, means.combined(list(contrasts.values()), cells.index))
            tables.append(adjusted(functions.table(self._fit, alpha), adjust, alpha))
        table = pd.concat(tables, ignore_index=True)
        return table if rescaled is None else rescaled(table)

    def slopes(
        self,
        x: str,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        *,
        alpha: float = 0.05,
        weights: str = "equal",
    ) -> pd.DataFrame:
        """The slope of the `marginal_means` in a column of numbers, on the link's scale.

        `contrasts(..., slope=x)` tests whether the slopes differ.

        Parameters
        ----------
        x : str
            The column.
        by : str or list of str, optional
            Columns of the data, for each combination of whose levels the result has its own rows.
        at : dict, optional
            Values for some columns in place of their means or levels, such as `{"age": [8, 14]}`.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        weights : str, default "equal"
            How the other factors' levels are averaged, as in `marginal_means`.

        Returns
        -------
        DataFrame
            The columns of `by`, and then those of `tidy`.
        """
        grid = self._grid(at, weights)
        return grid.slopes(grid.name("x", x), grid.names("by", by)).table(self._fit, alpha)

    def plot_effects(
        self,
        x: str,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        ax: Any = None,
        alpha: float = 0.05,
        *,
        weights: str = "equal",
    ) -> Any:
        """The `marginal_means` along `x` with their intervals, over the data if they are at hand.

        Parameters
        ----------
        x : str
            The column on the horizontal axis.
        by : str or list of str, optional
            A column with a line for each level, and any others with a panel for each. A number
            stands at its mean and one standard deviation to each side.
        at : dict, optional
            Values for some columns in place of their means or levels, such as `{"age": [8, 14]}`.
        ax : Axes, optional
            The axes to draw on, one for each panel; by default those of a new figure.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        weights : str, default "equal"
            How the other factors' levels are averaged, as in `marginal_means`.

        Returns
        -------
        Axes
            The axes that were drawn on; with panels, an array of them.
        """
        from ..display import effect_plots

        grid, design, family = self._grid(at, weights), self._rows, self._spec.family
        x, by = grid.name("x", x), grid.names("by", by)
        numbers = {name for name, covariate in grid.covariates.items() if covariate.levels is None}
        for name in {x, *by} & numbers - set(grid.given):
            low, *middle, high = grid.covariates[name].values
            along = [*(low + (high - low) * share for share in np.arange(80) / 80), high]
            apart = [min(max(value, low), high) for value in middle]
            grid.values[name] = pd.Index(along if name == x else apart)
        levels = x not in numbers and (x not in grid.given or grid.covariates[x].categorical)
        means, as_fitted = grid.means([x, *by]), family.linear and not family.transformed
        table = (
            means.table(self._fit, alpha) if as_fitted else response_means(self._fit, means, alpha)
        )
        points = None
        if design is not None and design.column(x) is not None:
            points = effect_plots.Points(
                [None if name in numbers - {x} else design.column(name) for name in (x, *by)],
                design.response / design.trials,
            )
        response = outcomes_of(self._spec.formula.response)[0].name
        shown = family.mean_label.format(response) + ", without the zero part" * bool(self.zero)
        return effect_plots.effects(table, levels, len(by), points, shown, ax)
