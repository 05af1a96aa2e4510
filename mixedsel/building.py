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
        context: Mapping[str, Any] | None = None,
        **unknown: Any,
    ) -> Self:
        """Build a model from a formula and a table.

        Parameters
        ----------
        formula
            Such as `"y ~ x1 + x2 + (x1 | g)"`, with any number of bars.
        data
            A pandas, polars or pyarrow table, a dict of columns, or a Dask DataFrame. It is never
            changed.
        re_formula, groups, vc_formula
            The random effects as statsmodels takes them, in place of bars. `groups` is a column
            name, an array, or a Series that is matched by its index.
        re_cov
            `"full"`, or `"diagonal"` to make every bar act as `||`.
        obs_var, obs_se
            Known noise variances or standard errors: a column name, an array or a number.
        obs_cov
            A dict from each group to its known noise covariance matrix, in the order of its rows.
        weights
            Precision weights as in lme4: a row's noise variance is σ² / weight.
        missing
            `"drop"` or `"raise"`, for rows with a missing value in a column that the model uses.
        correlation, time
            `"ar1"` for a correlation of ρ^|s − t| between the noise at times s and t, within each
            level of the innermost grouping factor; or `"unstructured"` for a free covariance
            between visits. `time` is a column name or an array.
        noise_formula
            Terms in which the log of the noise variance is linear, such as `"~sex + log(x)"`.
        family, link
            `"gaussian"`, `"binomial"`, `"poisson"` or `"negative_binomial"`, or statsmodels'
            objects for them. The binomial's link is `"logit"`, `"probit"` or `"cloglog"`; its
            response is 0 and 1, booleans, two labels, `cbind(yes, no)`, or counts out of `trials`.
        trials, offset, exposure
            A column name, an array or a number. The offset, and the log of the exposure, are added
            to the linear predictor.
        context
            Functions and constants for the formula; by default those visible to the caller.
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
