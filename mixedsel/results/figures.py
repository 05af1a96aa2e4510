"""A fit's plots. matplotlib is imported when the first is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ..checks import check_flags
from ..errors import ModelError, check_choice
from ..inference import critical_value
from .hypotheses import WithTests
from .residuals import WithResiduals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WithPlots(WithTests, WithResiduals):
    def plot_coefficients(
        self, ax: "Axes | None" = None, alpha: float = 0.05, intercept: bool = False
    ) -> "Axes":
        """A forest plot of the fixed effects and their intervals."""
        from ..display import plots

        check_flags(intercept=intercept)
        tests = self._tests(alpha)
        return plots.forest(
            tests if intercept or len(tests) == 1 else tests.drop("Intercept", errors="ignore"),
            alpha,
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
        """
        from ..display import plots

        if self._spec.family is not None:
            fitted, scores = self.predict(random=False), special.ndtri(self.quantile_resid())
            return plots.residuals(fitted.to_numpy(), scores.to_numpy(), axes, "Quantile residual")
        return plots.residuals(self.fittedvalues.to_numpy(), self.whitened_resid.to_numpy(), axes)

    def plot_autocorrelation(
        self, max_lag: int = 10, time: Any = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Axes":
        """Draw `autocorrelation`, with the band that holds that of independent values."""
        from ..display import plots

        table = self.autocorrelation(max_lag, time)
        return plots.autocorrelation(table, float(critical_value(np.array(np.inf), alpha)), ax)
