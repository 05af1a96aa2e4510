"""What a meta-analysis adds: heterogeneity, and the forest and funnel plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_alpha
from ..errors import ModelError
from ..inference import effect_variance, heterogeneity_of, q_profile, training_rows
from .uncertainty import WithUncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class WithHeterogeneity(WithUncertainty):
    def _check_known(self, purpose: str) -> None:
        if not self._spec.noise.known:
            raise ModelError(
                f"{purpose} is for a meta-analysis; give the sampling variances as obs_var."
            )

    @property
    def heterogeneity(self) -> pd.Series:
        """`tau2`, `I2` in per cent, `H2`, and Cochran's `Q` with `Q_df` and `Q_p`.

        They describe what the moderators leave. With several random effects, τ² is their total.
        """
        self._check_known("heterogeneity")
        return heterogeneity_of(self._fit)

    def conf_int_heterogeneity(self, alpha: float = 0.05) -> pd.DataFrame:
        """The Q-profile intervals for `tau2`, `I2` and `H2`, which are metafor's default ones.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each of the three, with `estimate`, `conf_low` and `conf_high`.
        """
        return q_profile(self._fit, self._design("The Q-profile"), check_alpha(alpha))

    def _studies(self, purpose: str, alpha: float) -> pd.DataFrame:
        """Each row's `effect` and `error`, its `weight`, and the fixed effects' prediction."""
        self._check_known(purpose)
        design = self._design(purpose)
        variances = design.noise.diagonal(self.nobs)
        total = variances + effect_variance(
            self._spec, self._estimates.gamma, training_rows(design, ())
        )
        columns = {"effect": design.response, "error": np.sqrt(variances), "weight": 1 / total}
        return self.get_prediction(random=False, alpha=alpha, obs_var=1e-300).assign(**columns)

    def plot_forest(
        self, labels: Any = None, ax: "Axes | None" = None, alpha: float = 0.05
    ) -> "Axes":
        """Draw each study with its interval, and the pooled effect or the fitted ones.

        Parameters
        ----------
        labels : str or array-like, optional
            The studies' names, or a column of the model that holds them; by default their groups.
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import meta_plots

        table, design = self._studies("plot_forest", alpha), self._design("plot_forest")
        names = design.per_row(self._spec.subject if labels is None else labels, "labels")
        return meta_plots.forest(table, list(names), alpha, self._spec.formula.response.name, ax)

    def plot_funnel(self, ax: "Axes | None" = None, alpha: float = 0.05) -> "Axes":
        """The effects, or with moderators their residuals, against their standard errors.

        Parameters
        ----------
        ax : Axes, optional
            The axes to draw on; by default those of a new figure.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        Axes
            The axes that were drawn on.
        """
        from ..display import meta_plots

        return meta_plots.funnel(
            self._studies("plot_funnel", alpha), alpha, self._spec.formula.response.name, ax
        )
