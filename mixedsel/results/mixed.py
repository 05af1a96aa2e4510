"""The results of an unpenalised fit."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..checks import check_alpha, check_count, check_flags, generator
from ..core.multifactor import effect_variances
from ..core.threads import serial_blas
from ..core.types import Array
from ..design.design import Design
from ..design.reduced import Reduced
from ..design.spec import NewRows
from ..errors import ConvergenceWarning, ModelError, check_choice, warn
from ..progress import Progress
from ..selection.fitting import Assessed
from ..selection.resampling import run_all
from . import inference, prediction, report, simulation
from .anova import anova_table
from .components import components, profile_interval
from .fit import Fit, LiveFit
from .summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..model import MixedModel


class MixedResults:
    """A fitted linear mixed model, from `MixedModel.fit` or `mixedsel.load`.

    Everything is in the data's units. Anything beyond the estimates is worked out on first use.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._spec, self._estimates = fit, fit.spec, fit.estimates

    def _design(self, purpose: str) -> Design:
        if self._fit.design is None:
            raise ModelError(
                f"{purpose} needs the training rows, but the model was saved without them; save it "
                "with include_data=True."
            )
        return self._fit.design

    def _assessed(self, purpose: str) -> Assessed:
        if isinstance(self._fit, LiveFit):
            return self._fit.model
        return Assessed(Reduced.of(self._design(purpose)))

    @cached_property
    def model(self) -> "MixedModel | None":
        """The model that was fitted; None if it was loaded without its training rows."""
        from ..model import MixedModel

        return None if self._fit.design is None else MixedModel._of(self._fit.design)

    @property
    def formula(self) -> str:
        """The model as a formula with bars."""
        return str(self._spec.formula)

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped as redundant; random ones read `column | group`."""
        return self._spec.aliased_names()

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._estimates.nobs

    @property
    def reml(self) -> bool:
        """Whether the estimates are by REML."""
        return self._estimates.reml

    @property
    def converged(self) -> bool:
        """Whether one more Newton step would gain next to nothing."""
        return self._estimates.converged

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or random effects are perfectly correlated."""
        return self._estimates.singular

    @property
    def llf(self) -> float:
        """The log-likelihood, restricted under REML, with its constant as in lme4."""
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the ML fit."""
        return self._fit.criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the ML fit."""
        return self._fit.criterion("bic")

    @property
    def ic(self) -> pd.Series:
        """All the criteria, from the ML fit; `cv` only after a selection by it."""
        return pd.Series({name: self._fit.criterion(name) for name in self._fit.criterion_names})

    def _by_coefficient(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._spec.fixed_names(), dtype=float, copy=True)

    @property
    def params(self) -> pd.Series:
        """The fixed effects. Unlike MixedLM's, they do not include the variances."""
        return self._by_coefficient(self._estimates.beta)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_coefficient(np.sqrt(self._estimates.cov.diagonal()))

    fe_params, bse_fe = params, bse

    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    def _tests(self, alpha: float = 0.05) -> pd.DataFrame:
        names = self._spec.fixed_names()
        return inference.t_table(self._fit, np.eye(len(names)), np.zeros(len(names)), names, alpha)

    @property
    def df(self) -> pd.Series:
        """Satterthwaite's degrees of freedom; infinite with known variances."""
        return self._tests()["df"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the t distribution with `df`."""
        return self._tests()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals for the fixed effects, in the columns 0 and 1 as in statsmodels."""
        return self._tests(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects."""
        names = self._spec.fixed_names()
        return pd.DataFrame(self._estimates.cov, index=names, columns=names, copy=True)

    def t_test(self, hypotheses: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        hypotheses
            Text such as `"x1 - x2 = 0, x3 = 1"` or a list of such, a dict of weights, a matrix
            with a row for each contrast, or (matrix, null values).

        Returns
        -------
        DataFrame
            The columns `effect`, `sd`, `df`, `tvalue`, `pvalue`, `lower` and `upper`.
        """
        read = inference.read_hypotheses(hypotheses, self._spec.fixed_names())
        return inference.t_table(self._fit, *read, alpha)

    def f_test(self, hypotheses: Any) -> pd.Series:
        """Test the hypotheses of `t_test` jointly: `fvalue`, `df_num`, `df_denom` and `pvalue`."""
        contrasts, null, _ = inference.read_hypotheses(hypotheses, self._spec.fixed_names())
        return pd.Series(inference.f_row(self._fit, contrasts, null))

    def anova(self) -> pd.DataFrame:
        """A type III F test for each fixed term, as lmerTest's `anova` gives by default.

        With empty cells each hypothesis is the part of it that can be estimated, as in SAS, and a
        term that has no such part gets NaN.
        """
        return anova_table(self._fit)

    @property
    def scale(self) -> float:
        """The residual variance σ²; 1 with known variances."""
        return self._estimates.scale

    def _random_names(self) -> dict[str, list[str]]:
        return {part.name: [column.name for column in part.columns] for part in self._spec.random}

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of its random effects."""
        gamma, names = self._estimates.gamma, self._random_names()
        return {
            part.name: pd.DataFrame(
                gamma[part.span, part.span], names[part.name], names[part.name], copy=True
            )
            for part in self._spec.random
        }

    @property
    def cov_re(self) -> pd.DataFrame:
        """`varcorr` of the first grouping factor."""
        return next(iter(self.varcorr.values()))

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the conditional means of its effects: levels × columns."""
        return prediction.by_level(self._spec, self._means())

    def _means(self) -> list[Array]:
        return [own.mean for own in self._fit.effects]

    @cached_property
    def ranef_cov(self) -> dict[str, dict[Any, pd.DataFrame]]:
        """For each grouping factor and level, the conditional covariance of its effects."""
        return {
            group: {
                level: pd.DataFrame(cov, means.columns, means.columns, copy=True)
                for level, cov in zip(means.index, effects.cov, strict=True)
            }
            for (group, means), effects in zip(self.ranef.items(), self._fit.effects, strict=True)
        }

    @cached_property
    def random_effects(self) -> dict[Any, pd.Series]:
        """For each level of the first grouping factor, the conditional mean of its effects."""
        return dict(next(iter(self.ranef.values())).iterrows())

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """`ranef_cov` of the first grouping factor."""
        return next(iter(self.ranef_cov.values()))

    def _components(self) -> pd.Series:
        gamma, scale = self._estimates.gamma, self.scale
        return pd.Series(
            {c.label: c.value(gamma, scale) for c in components(self._spec)}, dtype=float
        )

    def conf_int_re(
        self, alpha: float = 0.05, method: str = "profile", **bootstrap: Any
    ) -> pd.DataFrame:
        """Intervals for the standard deviations and correlations of the random effects, and σ.

        Parameters
        ----------
        method
            `"profile"` inverts likelihood-ratio tests on the ML fit, as lme4's `confint` does;
            with known variances, on this fit's own likelihood, as metafor's does.
            `"bootstrap"` takes percentiles of `bootstrap`, to which further options go.

        Returns
        -------
        DataFrame
            The columns `estimate`, `lower` and `upper`.
        """
        check_choice("method", method, ("profile", "bootstrap"))
        alpha, estimates = check_alpha(alpha), self._components()
        if method == "bootstrap":
            draws = self.bootstrap(**bootstrap)[estimates.index]
            limits = draws.quantile([alpha / 2, 1 - alpha / 2]).T.to_numpy()
        else:
            with serial_blas():
                model = self._assessed("A profile interval")
                best = model.optimum(self.reml and self._spec.noise.known).profile
                limits = [
                    profile_interval(model.standard, best, c, alpha) for c in components(self._spec)
                ]
        lower, upper = np.reshape(limits, (-1, 2)).T
        return pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper})

    @property
    def rsquared(self) -> pd.Series:
        """Nakagawa and Schielzeth's `marginal` and `conditional` R², with Johnson's slopes."""
        fixed, random, noise = self._fit.shares
        return pd.Series({"marginal": fixed, "conditional": fixed + random}) / (
            fixed + random + noise
        )

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        _, random, noise = self._fit.shares
        return random / (random + noise)

    def tidy(self, effects: str = "fixed", alpha: float = 0.05) -> pd.DataFrame:
        """The estimates in one table, as broom.mixed's; `effects` is "fixed", "random" or "all"."""
        check_choice("effects", effects, ("fixed", "random", "all"))
        names = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
        fixed = self._tests(alpha).set_axis(names, axis=1).rename_axis("term").reset_index()
        if effects == "fixed":
            return fixed
        random = self._components().rename_axis("term").reset_index(name="estimate")
        random["group"] = [component.group for component in components(self._spec)]
        both = pd.concat([fixed.assign(effect="fixed"), random.assign(effect="random")])
        both = both[["effect", "group", "term", *names]]
        return both.iloc[0 if effects == "all" else len(fixed) :].reset_index(drop=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fit to each training row, with the random effects."""
        return self.predict()

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._design("resid").response - self.fittedvalues

    def predict(
        self,
        data: Any = None,
        random: bool | Sequence[str] = True,
        new_groups: str = "population",
        *,
        groups: Any = None,
        exog_re: Any = None,
    ) -> pd.Series:
        """Predict the response, on the index of `data`; rows with missing values give NaN.

        Parameters
        ----------
        data
            A table with the model's predictors, or the matrix `exog` for a model built from
            arrays. The default is the training rows.
        random
            Whether to add each group's random effects, or a list of the grouping factors whose
            effects to add.
        new_groups
            `"population"` gives an unseen group no random effect; `"raise"` refuses it.
        groups, exog_re
            The new rows' groups and random design, if `data` does not hold them.
        """
        rows, _ = prediction.rows_for(
            self._spec, self._training, data, random, new_groups, groups, exog_re
        )
        return prediction.predicted(rows, self._estimates.beta, self._means)

    def _training(self) -> Design:
        return self._design("Predicting without new data")

    def get_prediction(
        self,
        data: Any = None,
        random: bool | Sequence[str] = True,
        new_groups: str = "population",
        *,
        alpha: float = 0.05,
        groups: Any = None,
        exog_re: Any = None,
        obs_var: Any = None,
        obs_se: Any = None,
        weights: Any = None,
    ) -> pd.DataFrame:
        """`predict`, with a confidence interval for the mean and a prediction interval.

        The prediction interval takes each row's noise from `obs_var`, `obs_se` or `weights`, or
        else from the column that the fit used. Failing that, the weight is 1; a known variance is
        0, which gives the interval for a new study's true effect.

        Returns
        -------
        DataFrame
            The columns of statsmodels' `summary_frame`: `mean`, `mean_se`, `mean_ci_lower`,
            `mean_ci_upper`, `obs_ci_lower` and `obs_ci_upper`.
        """
        rows, table = prediction.rows_for(
            self._spec, self._training, data, random, new_groups, groups, exog_re, slopes=True
        )
        noise = prediction.noise_of(
            self._spec, table, self._fit.design, obs_var=obs_var, obs_se=obs_se, weights=weights
        )

        def joint(rows: NewRows) -> Array:
            model = self._assessed("An interval with several grouping factors' effects")
            spans, basis = (part.span for part in self._spec.random), model.standard.random
            columns = [basis[span, span].T @ z for span, z in zip(spans, rows.random, strict=True)]
            point = model.optimum(self.reml).profile.point
            return self.scale * effect_variances(point, columns, rows.levels)

        return prediction.intervals(self._fit, rows, noise, alpha, joint)

    def simulate(
        self, nsim: int = 1, random_state: Any = None, *, conditional: bool = False
    ) -> pd.DataFrame:
        """Draw `nsim` responses for the training rows, one in each column.

        Each draw has new random effects, unless `conditional` keeps the fitted ones.
        """
        design, rng = self._design("simulate"), generator(random_state)
        check_flags(conditional=conditional)
        effects = self._means() if conditional else None
        draws = [
            simulation.draw(design, self._estimates, rng, effects)
            for _ in range(check_count("nsim", nsim, 1))
        ]
        return pd.DataFrame(np.column_stack(draws), index=design.index)

    def bootstrap(
        self,
        n_resamples: int = 500,
        *,
        n_jobs: int | None = None,
        random_state: Any = 0,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The parametric bootstrap: a row for each refit to a draw of `simulate`.

        The columns are the fixed effects, then the standard deviations and correlations. A refit
        that fails gives a row of NaN and a warning.
        """
        count = check_count("n_resamples", n_resamples, 1)
        seeds = generator(random_state).integers(2**62, size=count).tolist()
        shared = self._design("bootstrap").bare(), self._estimates
        rows = run_all(
            simulation.refit_to_draw,
            shared,
            seeds,
            n_jobs,
            Progress(progress, "Bootstrap", "fits", count),
        )
        table = pd.DataFrame(rows, columns=[*self._spec.fixed_names(), *self._components().index])
        if failed := int(table.isna().all(axis=1).sum()):
            warn(
                f"{failed} of {count} bootstrap fits did not converge; their rows are NaN.",
                ConvergenceWarning,
            )
        return table

    def summary(self, alpha: float = 0.05) -> Summary:
        """The fit, its criteria, the fixed and random effects, and anything amiss."""
        notes = report.aliased_notes(self.aliased)
        return report.summarise(
            self._fit, self._tests(alpha), alpha, "Linear mixed model", None, notes
        )

    def plot_coefficients(
        self, ax: "Axes | None" = None, alpha: float = 0.05, intercept: bool = False
    ) -> "Axes":
        """A forest plot of the fixed effects and their intervals."""
        from . import plots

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
        from . import plots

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
            ranef[group][term], errors * inference.critical_value(np.array(np.inf), alpha), ax
        )

    def plot_residuals(self, axes: Any = None) -> Any:
        """Scaled residuals against fitted values, and their normal quantile plot, on two axes."""
        from . import plots

        noise = self._design("plot_residuals").noise.diagonal(self.nobs)
        return plots.residuals(
            self.fittedvalues.to_numpy(), self.resid.to_numpy() / np.sqrt(self.scale * noise), axes
        )

    def save(self, path: str | os.PathLike[str], include_data: bool = False) -> None:
        """Write the results to a file that `mixedsel.load` reads; it holds no pickle.

        The training rows are left out unless `include_data` is set.
        """
        from .saving import save

        check_flags(include_data=include_data)
        save(self, path, include_data)

    def __reduce__(self) -> tuple[Any, ...]:
        from .saving import for_pickle

        return for_pickle(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"
