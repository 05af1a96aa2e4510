"""Marginal means, their contrasts, and simple slopes."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..design import outcomes_of
from ..errors import OptionError, check_choice
from ..inference import Functions, Grid, adjusted, chosen_adjustment, contrast_weights, transformed
from ..tables import label
from .estimates import WithEstimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Sequence[str] | None


class WithMeans(WithEstimates):
    def marginal_means(
        self,
        factors: Names = None,
        by: Names = None,
        at: Mapping[str, Any] | None = None,
        *,
        scale: str = "link",
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Estimated marginal means, as emmeans gives them.

        The other factors' levels have equal weights, numbers stand at their means, and the random
        effects are zero.

        Parameters
        ----------
        factors, by
            Columns of the data. The result has a row for each combination of their levels, with
            the first factor varying fastest.
        at
            Other values for some columns, such as `{"age": [8, 14]}`.
        scale
            With a family, `"response"` turns the means into probabilities or rates.

        Returns
        -------
        DataFrame
            Those columns, then the columns of `tidy`. Where a mean rests on an empty cell,
            `estimable` is False and the numbers are NaN.
        """
        check_choice("scale", scale, ("link", "response"))
        grid, family = Grid(self._fit, at), self._spec.family
        table = grid.means(grid.names("factors", factors) + grid.names("by", by)).table(
            self._fit, alpha
        )
        return (
            table
            if family is None or scale == "link"
            else transformed(table, family.mean, family.slope)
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
    ) -> pd.DataFrame:
        """Contrasts among the `marginal_means` of a factor or of several, within each `by`.

        Parameters
        ----------
        kind
            `"pairwise"` for 1 − 2, 1 − 3, 2 − 3; `"reference"` for 2 − 1, 3 − 1; `"consecutive"`
            for 2 − 1, 3 − 2; or your own weights, as a list, a matrix or a dict of lists.
        adjust
            For the p-values and intervals: `"tukey"`, the default for pairs; `"holm"`, the default
            otherwise; `"bonferroni"` or `"none"`.
        scale
            With a logit or log link, `"response"` gives odds or rate ratios.
        """
        check_choice("scale", scale, ("link", "response"))
        grid, adjust = Grid(self._fit, at), chosen_adjustment(adjust, kind)
        inner, outer = grid.names("factor", factor), grid.names("by", by)
        means, count = grid.means(inner + outer), prod(len(grid.values[name]) for name in inner)
        labels = [
            " ".join(map(label, row)) for row in means.cells[inner][:count].itertuples(index=False)
        ]
        weights, tables = contrast_weights(kind, labels), []
        for start in range(0, len(means.cells), count):
            cells = means.cells[outer].iloc[[start] * len(weights)]
            cells = cells.rename(columns={"contrast": "contrast_"})
            cells.insert(0, "contrast", list(weights))
            own = Functions(
                cells, np.array(list(weights.values())) @ means.weights[start : start + count]
            )
            tables.append(adjusted(own.table(self._fit, alpha), adjust, alpha))
        table = pd.concat(tables, ignore_index=True)
        if scale == "link" or self.link == "identity":
            return table
        if self.link not in ("logit", "log"):
            raise OptionError(f"A contrast on the {self.link} scale is no ratio; use scale='link'.")
        return transformed(table, np.exp, np.exp)

    def slopes(
        self, x: str, by: Names = None, at: Mapping[str, Any] | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The slope in the column `x` of the `marginal_means` of `by`, on the link's scale."""
        grid = Grid(self._fit, at)
        return grid.slopes(grid.name("x", x), grid.names("by", by)).table(self._fit, alpha)

    def plot_effects(
        self,
        x: str,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """The `marginal_means` along `x` with their intervals, over the data if they are at hand.

        A number as `by` gets a line at its mean and one standard deviation to each side.
        """
        from ..display import effect_plots

        grid, design = Grid(self._fit, at), self._rows
        x, by, given = (
            grid.name("x", x),
            by and grid.name("by", by),
            grid.names("at", list(at or {})),
        )
        numbers = {name for name, own in grid.covariates.items() if not own.categorical}
        if x in numbers and x not in given:
            low, *_, high = grid.covariates[x].values
            grid.values[x] = pd.Index(
                [*(low + (high - low) * own for own in np.arange(80) / 80), high]
            )
        if by in numbers and by not in given:
            low, *middle, high = grid.covariates[by].values
            grid.values[by] = pd.Index([min(max(own, low), high) for own in middle])
        table = grid.means([x, *([by] if by else [])]).table(self._fit, alpha)
        if (family := self._spec.family) is not None:
            table = transformed(table, family.mean, family.slope)
        points = None
        if design is not None and (values := design.column(x)) is not None:
            lines = design.column(by) if by and by not in numbers else None
            points = effect_plots.Points(
                values, design.response / (design.trials if family else 1.0), lines
            )
        response = outcomes_of(self._spec.formula.response)[0].name
        shown = f"Probability of {response}" if self.family == "binomial" else response
        return effect_plots.effects(table, x not in numbers, by is not None, points, shown, ax)
