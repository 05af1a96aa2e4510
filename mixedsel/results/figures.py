"""A fit's plots. matplotlib is imported when the first is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..checks import check_flags
from ..errors import ModelError, check_choice
from ..estimation import digest_of
from ..inference import critical_value
from .hypotheses import WithTests
from .means import WithMeans
from .meta import WithHeterogeneity
from .residuals import WithResiduals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WithPlots(WithTests, WithResiduals, WithMeans, WithHeterogeneity):
    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
        intercept: bool = False,
        standardize: bool = False,
    ) -> "Axes":
        """The fixed effects and their intervals; if `standardize`, per deviation of each column."""
        from ..display import plots

        check_flags(intercept=intercept, standardize=standardize)
        tests = self._tests(alpha)
        if standardize:
            deviations = digest_of(self._fit, "standardize").deviations
            tests = tests.mul(np.where(deviations > 0, deviations, 1.0), axis=0)
        return plots.forest(
            tests if intercept or len(tests) == 1 else tests.drop("Intercept", errors="ignore"),
            f"Estimate{' per standard deviation' * standardize} and {100 * (1 - alpha):g}% "
            "interval",
            ax,
        )

    def plot_random_effects(
        self,
        term: str | None = None,
        group: str | None = None,
        ax: "Axes | None" = None,
        alpha: float = 0.05,
    ) -> "Axes":
        """A caterpillar plot of one random effect, by default the first of the first factor."""
        from ..display import plots

        ranef = self.ranef
        group = next(iter(ranef)) if group is None else group
        check_choice("group", group, ranef)
        if not len(names := ranef[group].columns):
            raise ModelError("The model has no random effects to plot.")
        term = names[0] if term is None else term
        check_choice("term", term, names)
        at = names.get_loc(term)
        errors = np.sqrt(
            np.maximum(self._fit.effects[list(ranef).index(group)].cov[:, at, at], 0.0)
        )
        return plots.caterpillar(
            ranef[group][term], errors * critical_value(np.array(np.inf), alpha), ax
        )

    def plot_residuals(self, axes: Any = None) -> Any:
        """`whitened_resid` against fitted values, and their normal quantile plot, on two axes.

        With a family, the normal scores of `quantile_resid` stand against the fixed effects' fit.
        With known variances, so do the scaled residuals from that fit.
        """
        from ..display import plots

        if self._spec.family is not None:
            fitted, scores = self.predict(random=False), special.ndtri(self.quantile_resid())
            return plots.residuals(fitted.to_numpy(), scores.to_numpy(), axes, "Quantile residual")
        if self._spec.noise.known:
            own = self._studies("plot_residuals", 0.05)
            scaled = (own["effect"] - own["mean"]) * np.sqrt(own["weight"])
            return plots.residuals(
                own["mean"].to_numpy(), scaled.to_numpy(), axes, "Marginal residual"
            )
        return plots.residuals(self.fittedvalues.to_numpy(), self.whitened_resid.to_numpy(), axes)

    def plot_autocorrelation(
        self, max_lag: int = 10, time: Any = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Axes":
        """Draw `autocorrelation`, with the band that holds that of independent values."""
        from ..display import plots

        table = self.autocorrelation(max_lag, time)
        return plots.autocorrelation(table, float(critical_value(np.array(np.inf), alpha)), ax)
