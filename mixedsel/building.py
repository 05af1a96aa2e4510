"""Building a model from a formula or from arrays, and what it shows before any fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

from .checks import refuse_unknown
from .core import Array, stack
from .design import Design, ModelOptions, build_design, build_partitioned, from_arrays
from .design.expressions import caller_namespace
from .storage import pickled_design, unpickled_design
from .tables import is_dask


class ModelData:
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        exog_re: Any = None,
        *,
        re_cov: str = "full",
        obs_var: Any = None,
        obs_se: Any = None,
        obs_cov: Mapping[Any, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        correlation: str | None = None,
        time: Any = None,
        noise_formula: str | None = None,
        family: Any = "gaussian",
        link: Any = None,
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
        zero_formula: str | None = None,
        zero: str | None = None,
        priors: Any = None,
        coordinates: Any = None,
        nugget: bool = False,
        order: tuple[int, int] | None = None,
        within: Any = None,
        level_cov: Any = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown(unknown, type(self), "__init__")
        options = ModelOptions.among(locals())
        frame, formula, re_formula, names = from_arrays(endog, exog, exog_re)
        design = build_design(frame, formula, groups, re_formula, None, options, {})
        self._design = replace(design, spec=replace(design.spec, arrays=names))

    @classmethod
    def _of(cls, design: Design) -> Self:
        model = cls.__new__(cls)
        model._design = design
        return model

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        re_formula: str | None = None,
        *,
        groups: Any = None,
        vc_formula: Mapping[str, str] | None = None,
        re_cov: str = "full",
        obs_var: Any = None,
        obs_se: Any = None,
        obs_cov: Mapping[Any, Any] | None = None,
        weights: Any = None,
        missing: str = "drop",
        correlation: str | None = None,
        time: Any = None,
        noise_formula: str | None = None,
        family: Any = "gaussian",
        link: Any = None,
        trials: Any = None,
        offset: Any = None,
        exposure: Any = None,
        zero_formula: str | None = None,
        zero: str | None = None,
        priors: Any = None,
        coordinates: Any = None,
        nugget: bool = False,
        order: tuple[int, int] | None = None,
        within: Any = None,
        level_cov: Any = None,
        context: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula : str
            The model, with the random effects as lme4's bars, such as `"y ~ x1 + x2 + (x1 | g)"`.
        data : table
            A pandas, polars or pyarrow table, a dict of columns, or a Dask DataFrame. It is never
            changed.
        re_formula : str, optional
            The random effects of `groups` as statsmodels takes them, such as `"~x1"`, in place of
            bars.
        groups : str or array-like, optional
            Each row's group: a column name, an array, or a Series that is matched by its index.
        vc_formula : dict, optional
            Variance components within `groups`, as statsmodels takes them.
        re_cov : {"full", "diagonal"}, default "full"
            `"diagonal"` makes every bar act as `||`, with independent effects.
        obs_var : str, float or array-like, optional
            Known variances of the noise, as in a meta-analysis.
        obs_se : str, float or array-like, optional
            Known standard errors, in place of those.
        obs_cov : dict, optional
            For each group, the known covariance matrix of its noise, in the order of its rows.
        weights : str, float or array-like, optional
            Precision weights as in lme4: a row's noise has the variance σ² / weight. With a family
            other than the Gaussian and the lognormal they multiply the rows' log densities, as in
            glmmTMB; for binomial proportions they are the trials.
        missing : {"drop", "raise"}, default "drop"
            What to do with rows that lack a value in a column that the model uses.
        correlation : {"ar1", "arma", "unstructured", "exponential", "gaussian"}, optional
            How the noise of a group's rows is correlated. The first three take a `time`: ρ^|s − t|
            between the times s and t, an ARMA process, or any correlations between visits. The last
            two fall with the distance between `coordinates`. With no grouping factor, all rows are
            one series or field.
        time : str or array-like, optional
            Each row's time or visit, for `correlation`.
        noise_formula : str, optional
            Terms in which the log of the noise variance is linear, such as `"~sex + log(x)"`.
        family : str, Family or list, default "gaussian"
            For measurements, `"gaussian"` or `"student_t"`; for positive ones, `"lognormal"` or
            `"gamma"`; for proportions, `"beta"`; for counts, `"poisson"`, `"negative_binomial"` or
            `"nbinom1"`; for successes, `"binomial"` or `"beta_binomial"`; for ordered levels,
            `"ordinal"`; or a `Family` of your own. With `"auto"` or a list, the data choose. A
            binomial response is 0 and 1, booleans, two labels, `cbind(yes, no)`, or counts or
            proportions of `trials`.
        link : str, optional
            By default the family's usual one. Those with the logit also take `"probit"` and
            `"cloglog"`.
        trials : str, float or array-like, optional
            The numbers of trials of a binomial or beta-binomial response.
        offset : str, float or array-like, optional
            It is added to the linear predictor.
        exposure : str, float or array-like, optional
            Its logarithm is added to the linear predictor.
        zero_formula : str, optional
            Terms in which the logit of the zero part's probability is linear, such as `"~x"`.
        zero : {"inflated", "hurdle"}, optional
            Whether the zero part adds zeros to the family's own, or gives all the zeros. With a
            `zero_formula` the default is the first for counts, and otherwise the second.
        priors : dict or "weak", optional
            Normal priors on coefficients, as `{"x": (mean, sd)}`. `"weak"` gives all of them a
            prior that is scaled to the columns, which keeps the estimates finite under separation.
        coordinates : str, list of str or array-like, optional
            The columns that give each row's place, or a matrix with a column for each axis.
        nugget : bool, default False
            Whether a spatial correlation leaves a share of the noise independent.
        order : pair of int, optional
            The numbers (p, q) of autoregressive and moving-average terms, for `"arma"`.
        within : str or array-like, optional
            The factor within whose levels the noise is correlated; by default the innermost
            grouping factor. Others may be crossed with it, or lie inside it.
        level_cov : dict, optional
            For a grouping factor, a square table with the known covariance among its levels, such
            as a phylogeny or a kinship matrix. Its rows and columns are matched by label.
        context : dict, optional
            Functions and constants for the formula; by default those visible to the caller.

        Returns
        -------
        MixedModel
            The model, ready for `fit`, `select` or `fit_regularized`.
        """
        refuse_unknown(unknown, cls, "from_formula")
        options = ModelOptions.among(locals())
        namespace = caller_namespace() if context is None else context
        build = build_partitioned if is_dask(data) else build_design
        return cls._of(build(data, formula, groups, re_formula, vc_formula, options, namespace))

    @property
    def formula(self) -> str:
        """The model as a formula with bars."""
        return str(self._design.spec.formula)

    @property
    def nobs(self) -> int:
        """The number of complete rows."""
        return self._design.nobs

    @property
    def endog(self) -> Array:
        """The response on the complete rows."""
        return self._design.response.copy()

    @property
    def exog(self) -> Array:
        """The fixed design, rows × `exog_names`."""
        return stack(self._design.data.fixed, self.nobs).T

    @property
    def exog_names(self) -> list[str]:
        """The names of the fixed columns."""
        return self._design.spec.fixed_names()

    def __getstate__(self) -> dict[str, Any]:
        return pickled_design(self._design)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._design = unpickled_design(state)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}>"
