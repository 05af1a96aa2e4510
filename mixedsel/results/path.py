"""The path of a selection."""

from typing import Any

import pandas as pd

from ..selection import Tables


class SelectionPath:
    """The penalised fits of a selection, from the largest model to the smallest for each η."""

    def __init__(self, tables: Tables, criterion: str) -> None:
        self._tables, self._criterion = tables, criterion

    def to_frame(self) -> pd.DataFrame:
        """A row for each step: η, λ, and the sizes, log-likelihood and criteria of its ML refit.

        These are NaN for a support that cannot be estimated. `converged` and `iterations` are the
        penalised fit's, and `chosen` marks the steps, if any, that have the chosen terms.

        Returns
        -------
        DataFrame
            The steps, in order.
        """
        return self._tables.steps.copy()

    @property
    def fe_params(self) -> pd.DataFrame:
        """The penalised fixed effects in the data's units: steps × columns."""
        return self._tables.fe_params.copy()

    @property
    def gamma(self) -> pd.DataFrame:
        """The penalised variances in the data's units: steps × columns."""
        return self._tables.gamma.copy()

    def plot(self, axes: Any = None, eta: float | None = None) -> Any:
        """Draw the fixed effects, the variances and the criterion against λ.

        Parameters
        ----------
        axes : array of Axes, optional
            Three axes to draw on; by default those of a new figure.
        eta : float, optional
            The η whose path is shown; by default the one that came nearest to the choice.

        Returns
        -------
        array of Axes
            The three axes that were drawn on.
        """
        from ..display import path_plot

        return path_plot.path(self._tables, self._criterion, eta, axes)

    def __len__(self) -> int:
        return len(self._tables.fe_params)

    def __repr__(self) -> str:
        return f"<SelectionPath: {len(self)} steps; see to_frame() and plot()>"
