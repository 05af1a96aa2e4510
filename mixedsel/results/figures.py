"""A fit's plots. matplotlib is imported when the first is drawn."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ..checks import check_flags
from ..design import restating
from ..design.formulas import find_terms
from ..errors import ModelError, OptionError, check_choice, did_you_mean, listing
from ..estimation import Fit, digest_of
from ..inference import critical_value
from ..tables import label
from .hypotheses import WithTests
from .means import WithMeans
from .meta import WithHeterogeneity
from .residuals import WithResiduals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficient_plot(
    tables: Mapping[str, pd.DataFrame],
    fits: Mapping[str, Fit],
    ax: "Axes | None",
    alpha: float,
    intercept: bool,
    standardize: bool,
) -> "Axes":
    """The `tables` have the form of `t_table`, and each one's columns are those of its fit."""
    from ..display import plots

    check_flags(intercept=intercept, standardize=standardize)
    shown = {}
    for kind, tests in tables.items():
        if standardize:
            deviations = digest_of(fits[kind], "standardize").deviations
            units = pd.Series(
                np.where(deviations > 0, deviations, 1.0), fits[kind].spec.fixed_names()
            )
            if unknown := [name for name in tests.index if name not in units]:
                raise OptionError(
                    f"The chosen model has no column {listing(unknown)} to standardise by; pass "
                    "standardize=False."
                )
            tests = tests.mul(units.reindex(tests.index), axis=0)
        alone = intercept or len(tests) == 1 == len(tables)
        shown[kind] = tests if alone else tests.drop("Intercept", errors="ignore")
    label = f"Estimate{' per standard deviation' * standardize} and {100 * (1 - alpha):g}% interval"
    return plots.forest(shown, label, ax)


class WithPlots(WithTests, WithResiduals, WithMeans, WithHeterogeneity):
    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        intercept: bool = False,
        standardize: bool = False,
    ) -> "Axes":
        """Draw the fixed effects with their confidence intervals.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        intercept : bool, default False
            Whether to show the intercept too.
        standardize : bool, default False
            Whether to show each effect per standard deviation of its column.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        tables = {"": self._tests(alpha)}
        return coefficient_plot(tables, {"": self._fit}, ax, alpha, intercept, standardize)

    def plot_random_effects(
        self,
        term: str | None = None,
        group: str | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """A caterpillar plot of a random term's effects, with their intervals.

        Parameters
        ----------
        term : str, optional
            A name in `selected_random`, or a column of `ranef`; by default the first.
        group : str, optional
            The grouping factor; by default the first that has the term.
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.
        alpha : float, default 0.05
            The intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import plots

        ranef, effects, errors = self.ranef, [], []
        for name, at in (columns := self._random_columns(term, group)):
            means, variances = (
                ranef[name].iloc[:, at],
                self._fit.effects[list(ranef).index(name)].cov,
            )
            labels = [f"{label(level)}: {means.name}" for level in means.index]
            effects.append(means if len(columns) == 1 else means.set_axis(labels).rename_axis(name))
            errors.append(np.sqrt(np.maximum(variances[:, at, at], 0.0)))
        margins = np.concatenate(errors) * critical_value(np.array(np.inf), alpha)
        return plots.caterpillar(pd.concat(effects).rename(term or effects[0].name), margins, ax)

    def _random_columns(self, term: str | None, group: str | None) -> list[tuple[str, int]]:
        """The grouping factor and the place in it of each column that the user's name means."""
        spec = self._spec
        # A selection may keep g only as g:f, so the leading keys of a factor name one too.
        outer = [":".join(part.keys[:n]) for part in spec.random for n in range(1, len(part.keys))]
        groups = list(dict.fromkeys([*spec.levels, *outer]))
        if group is not None:
            check_choice("group", group, groups)
            groups = [group]
        parts = [part for name in groups for part in spec.random if part.name == name]
        columns = [(part.name, at, c) for part in parts for at, c in enumerate(part.columns)]
        if term is None and columns:
            return [columns[0][:2]]
        for name in groups if isinstance(term, str) else ():
            found = [
                (owner, at)
                for owner, at, column in columns
                if owner == name and (term == column.name or find_terms(str(term), [column.term]))
            ]
            restated = restating(spec, name, str(term))
            found = found or [
                (part.name, at)
                for part in spec.random
                for at, column in enumerate(part.columns)
                if (part.name, column.term) in restated
            ]
            if found:
                return found
        if any(term in self._dropped_terms(name) for name in groups):
            raise OptionError(
                f"The selection dropped the random term {term!r}. To see its effects, select again "
                f"with keep_re={term!r}."
            )
        if not columns:
            raise ModelError("The model has no random effects to plot.")
        names = dict.fromkeys(column.name for *_, column in columns)
        raise OptionError(
            f"term={term!r} is not known; choose from {listing(names)}.{did_you_mean(term, names)}"
        )

    def plot_residuals(self, axes: Any = None) -> Any:
        """`whitened_resid` against fitted values, and their normal quantile plot, on two axes.

        With a family, the normal scores of `quantile_resid` stand against the fixed effects' fit.
        With known variances, so do the scaled residuals from that fit.

        Parameters
        ----------
        axes : array of Axes, optional
            Two axes to draw on; by default those of a new figure.

        Returns
        -------
        array of Axes
            The two axes that were drawn on.
        """
        from ..display import plots

        if not self._spec.family.linear:
            fitted, scores = (
                self.predict(random=False, scale="mean"),
                special.ndtri(self.quantile_resid()),
            )
            return plots.residuals(fitted.to_numpy(), scores.to_numpy(), axes, "Quantile residual")
        if self._spec.noise.known:
            studies = self._studies("plot_residuals", 0.05)
            scaled = (studies["effect"] - studies["mean"]) * np.sqrt(studies["weight"])
            return plots.residuals(
                studies["mean"].to_numpy(), scaled.to_numpy(), axes, "Marginal residual"
            )
        fitted = self.predict(scale="link").to_numpy()
        return plots.residuals(fitted, self.whitened_resid.to_numpy(), axes)

    def plot_autocorrelation(
        self, max_lag: int = 10, time: Any = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Axes":
        """Draw `autocorrelation`, with the band that holds that of independent values.

        Parameters
        ----------
        max_lag : int, default 10
            The largest lag, counted in a group's rows.
        time : str or array-like, optional
            What orders each group's rows: a column of the model, or a value for each row. By
            default it is the model's own time, or else the order of the table.
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import plots

        table = self.autocorrelation(max_lag, time)
        return plots.autocorrelation(table, float(critical_value(np.array(np.inf), alpha)), ax)

    def plot_variogram(
        self,
        coordinates: Any = None,
        bins: int = 12,
        max_distance: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw `variogram`, with the curve that the model's correlation implies.

        Parameters
        ----------
        coordinates, bins, max_distance : various
            As for `variogram`.
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import plots

        table = self.variogram(coordinates, bins, max_distance)
        distances = np.linspace(0.0, 1.03 * table["distance"].max(), 200)
        return plots.variogram(table, distances, self._semivariance(distances, coordinates), ax)
