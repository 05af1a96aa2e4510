"""Intervals for predictions and variances, simulation and the bootstrap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_alpha, check_count, check_flags, generator
from ..core import Array
from ..core.compiled import computing, serial_blas
from ..core.likelihoods import effect_variances
from ..design import NewRows
from ..errors import ConvergenceWarning, check_choice, warn
from ..inference import (
    bootstrap_rows,
    bootstrapped,
    components,
    critical_value,
    draw_responses,
    family_intervals,
    is_average,
    noise_of,
    prediction_intervals,
    profile_interval,
    q_profile,
    rows_for,
    variance_ratios,
)
from ..progress import Progress
from .estimates import WithEstimates


class WithUncertainty(WithEstimates):
    def conf_int_re(
        self, alpha: float = 0.05, method: str = "profile", **bootstrap: Any
    ) -> pd.DataFrame:
        """Intervals for the standard deviations and correlations of the random effects, and σ.

        Those of `noise_params` or `dispersion` follow, which are Wald's unless bootstrapped.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        method : str, default "profile"
            `"profile"` inverts likelihood-ratio tests on the ML fit, as lme4's `confint` does; with
            known variances, on this fit's own likelihood, as metafor's does. `"bootstrap"` takes
            percentiles of `bootstrap`, to which further options go. `"q-profile"` gives τ as in
            `conf_int_heterogeneity`.
        **bootstrap : dict
            Options of `bootstrap`, for that method.

        Returns
        -------
        DataFrame
            The columns `estimate`, `lower` and `upper`.
        """
        check_choice("method", method, ("profile", "bootstrap", "q-profile"))
        alpha, estimates = check_alpha(alpha), self._components()
        if method == "q-profile":
            limits = np.sqrt(
                q_profile(self._fit, self._design("The Q-profile"), alpha).to_numpy()[0, 1:]
            )
        elif method == "bootstrap":
            draws = self.bootstrap(**bootstrap)[estimates.index]
            limits = draws.quantile([alpha / 2, 1 - alpha / 2]).T.to_numpy()
        else:
            with computing("Profiling"):
                model = self._fitted("A profile interval")
                reml = self.reml and self._spec.noise.known
                limits = [profile_interval(model, reml, c, alpha) for c in components(self._spec)]
                critical = float(critical_value(np.array(np.inf), alpha))
                solution = model.solution(self.reml)
                limits += list(solution.noise_intervals(critical))
                further = solution.further_cov(), critical
                limits += list(family_intervals(self._spec, self._estimates, *further))
        lower, upper = np.reshape(limits, (-1, 2)).T
        return pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper})

    def get_prediction(
        self,
        data: Any = None,
        random: bool | str | Sequence[str] = True,
        new_groups: str = "population",
        *,
        alpha: float = 0.05,
        groups: Any = None,
        exog_re: Any = None,
        obs_var: Any = None,
        obs_se: Any = None,
        weights: Any = None,
        scale: str = "response",
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.DataFrame:
        """`predict`, with a confidence interval for the mean and a prediction interval.

        The prediction interval takes each row's noise from `obs_var`, `obs_se` or `weights`, or
        else from the column that the fit used. Failing that, the weight is 1; a known variance is
        0, which gives the interval for a new study's true effect.

        With a family, the prediction interval holds a new count, or a share of `trials`; on the
        link's scale it holds a new group's linear predictor.

        Parameters
        ----------
        data : table, optional
            The new rows, as for `predict`; by default the training rows.
        random : bool, str or list of str, default True
            Which random effects to add, as for `predict`.
        new_groups : str, default "population"
            What to do with an unseen group, as for `predict`.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        groups : array-like, optional
            The new rows' groups, if `data` does not hold them.
        exog_re : array-like, optional
            The new rows' random design, for a model built from arrays.
        obs_var : str, float or array-like, optional
            The new rows' known variances.
        obs_se : str, float or array-like, optional
            Their known standard errors, in place of those.
        weights : str, float or array-like, optional
            The new rows' precision weights.
        scale : str, default "response"
            As for `predict`. An ordinal response gets its mean level, and a range of levels.
        trials : str, float or array-like, optional
            The new rows' numbers of trials.
        offset : str, float or array-like, optional
            The new rows' offset, if the model has one and `data` does not hold it.
        exposure : str, float or array-like, optional
            The new rows' exposure, likewise.

        Returns
        -------
        DataFrame
            The columns of statsmodels' `summary_frame`: `mean`, `mean_se`, `mean_ci_lower`,
            `mean_ci_upper`, `obs_ci_lower` and `obs_ci_upper`.
        """
        offsets = {"offset": offset, "exposure": exposure}
        rows, table = rows_for(
            self._spec, self._training, data, random, new_groups, groups, exog_re, offsets, True
        )
        noise = noise_of(
            self._spec,
            table,
            self._fit.design,
            obs_var=obs_var,
            obs_se=obs_se,
            weights=weights,
            trials=trials,
        )
        noise = noise * variance_ratios(self._spec, self._parameters(), table, self._fit.design)

        def joint(rows: NewRows) -> Array:
            model = self._fitted("An interval with several grouping factors' effects")
            spans, basis = (
                (part.span for part in self._spec.random),
                model.orthonormal.coordinates.random,
            )
            columns = [basis[span, span].T @ z for span, z in zip(spans, rows.random, strict=True)]
            with computing("Prediction intervals"):
                profile = model.solution(self.reml).profile
                return profile.scale * effect_variances(profile.point, columns, rows.levels)

        return prediction_intervals(self._fit, rows, noise, alpha, joint, scale, is_average(random))

    def simulate(
        self, nsim: int = 1, random_state: Any = None, *, conditional: bool = False
    ) -> pd.DataFrame:
        """Draw new responses for the training rows from the fitted model.

        Parameters
        ----------
        nsim : int, default 1
            The number of responses to draw for each row.
        random_state : int, Generator or RandomState, optional
            The seed of the random numbers.
        conditional : bool, default False
            Whether the draws keep the fitted random effects. Otherwise each draw has new ones.

        Returns
        -------
        DataFrame
            A row for each training row, and a column for each draw.
        """
        design, rng = self._design("simulate"), generator(random_state)
        check_flags(conditional=conditional)
        effects = self._means() if conditional else None
        generators = [rng] * check_count("nsim", nsim, 1)
        draws = list(draw_responses(design, self._estimates, generators, effects))
        return pd.DataFrame(np.column_stack(draws), index=design.index)

    def bootstrap(
        self,
        n_resamples: int = 500,
        *,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The parametric bootstrap: refit the model to draws of `simulate`.

        A refit that fails gives a row of NaN and a warning.

        Parameters
        ----------
        n_resamples : int, default 500
            The number of refits.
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
            A row for each refit. The columns are the fixed effects, the rows of `conf_int_re`, and
            any thresholds or coefficients of the zero part.
        """
        count = check_count("n_resamples", n_resamples, 1)
        seeds = generator(random_state).integers(2**62, size=count).tolist()
        with serial_blas(), Progress(progress, "Bootstrap", "fits", count) as bar:
            rows = bootstrap_rows(self._design("bootstrap"), self._estimates, seeds, n_jobs, bar)
        table = pd.DataFrame(rows, columns=bootstrapped(self._spec, self._estimates).index)
        if failed := int(table.isna().all(axis=1).sum()):
            warn(
                f"{failed} of {count} bootstrap fits did not converge; their rows are NaN.",
                ConvergenceWarning,
            )
        return table
