"""Tests and intervals for a fit's fixed effects."""

from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flags
from ..core import Array
from ..core.compiled import computing
from ..errors import OptionError, check_choice
from ..inference import (
    TIDY,
    anova_table,
    coefficient_tables,
    components,
    f_row,
    ratio_tests,
    read_hypotheses,
    second_hypotheses,
    t_table,
    third_hypotheses,
    transformed,
    without_fixed,
    without_random,
)
from .estimates import WithEstimates


class WithTests(WithEstimates):
    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    @property
    def tests(self) -> str:
        """The kind of test behind every standard error, p-value and interval."""
        return self._estimates.tests if len(self._fit.sensitivity) else "z"

    def _tests(self, alpha: float = 0.05) -> pd.DataFrame:
        names = self._spec.coefficient_names()
        return t_table(self._fit, self._coefficients(), np.zeros(len(names)), names, alpha)

    def _coefficients(self) -> Array:
        """A row for each coefficient that results show, as a contrast of all."""
        return np.eye(len(self._spec.fixed))[self._spec.reported]

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of the fit's `tests`; infinite for z tests."""
        return self._tests()["df"].rename(None)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the t distribution with `df`."""
        return self._tests()["pvalue"].rename(None)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals for the fixed effects.

        Parameters
        ----------
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            A row for each coefficient, with the ends in the columns 0 and 1 as in statsmodels.
        """
        return self._tests(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def _read(self, hypotheses: Any) -> tuple[Array, Array, list[str]]:
        names, dropped = self._spec.coefficient_names(), self._dropped_terms()
        contrasts, null, labels = read_hypotheses(hypotheses, names, dropped)
        return contrasts @ self._coefficients(), null, labels

    def t_test(self, hypotheses: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Test linear hypotheses one at a time.

        Parameters
        ----------
        hypotheses : str, list of str, dict, matrix or tuple
            Text such as `"x1 - x2 = 0, x3 = 1"` or a list of such, a dict of weights, a matrix with
            a row for each contrast, or (matrix, null values).
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.

        Returns
        -------
        DataFrame
            The columns `effect`, `sd`, `df`, `tvalue`, `pvalue`, `lower` and `upper`.
        """
        read = self._read(hypotheses)
        return t_table(self._fit, *read, alpha)

    def f_test(self, hypotheses: Any) -> pd.Series:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        hypotheses : str, list of str, dict, matrix or tuple
            The hypotheses, in any form that `t_test` takes.

        Returns
        -------
        Series
            The entries `fvalue`, `df_num`, `df_denom` and `pvalue`.
        """
        contrasts, null, _ = self._read(hypotheses)
        return pd.Series(f_row(self._fit, contrasts, null))

    def anova(self, type: int = 3) -> pd.DataFrame:
        """An F test for each fixed term, of type 3 or 2, as lmerTest's `anova` gives them.

        For a family, known variances or a noise model, type 2 is that of car's `Anova`.
        With empty cells a type 3 hypothesis is the part of it that can be estimated, as in SAS, and
        a term that has no such part gets NaN.

        Parameters
        ----------
        type : {3, 2}, default 3
            Type 3 tests each term after all the others, and type 2 after those that do not contain
            it.

        Returns
        -------
        DataFrame
            A row for each term, with `fvalue`, `df_num`, `df_denom` and `pvalue`.

        Examples
        --------
        >>> import mixedsel
        >>> data = mixedsel.datasets.load("cake")
        >>> formula = "angle ~ recipe + temp + (1 | replicate / recipe)"
        >>> results = mixedsel.MixedModel.from_formula(formula, data).fit()
        >>> results.anova()["pvalue"].round(3).to_dict()
        {'recipe': 0.224, 'temp': 0.0}

        References
        ----------
        Kuznetsova, Brockhoff and Christensen (2017). lmerTest package: tests in linear mixed
        effects models. Journal of Statistical Software 82(13).
        """
        if type not in (2, 3):
            raise OptionError(f"type must be 2 or 3, not {type!r}.")
        return anova_table(
            self._fit, (third_hypotheses if type == 3 else second_hypotheses)(self._fit)
        )

    def drop1(self) -> pd.DataFrame:
        """Test each fixed term that is part of no other.

        A Gaussian model gets the F test of `anova`, as in lmerTest: `statistic`, `df_num`, `df` and
        `p_value`. The other families get a likelihood-ratio test, with the columns of `ranova`.

        Returns
        -------
        DataFrame
            A row for each term that was tested.
        """
        smaller = without_fixed(self._spec)
        if not self._spec.family.linear:
            with computing("Testing"):
                return ratio_tests(self._fit, self._design("drop1"), smaller)
        table = self.anova().loc[list(smaller)].rename_axis("term")
        return table.set_axis(["statistic", "df_num", "df", "p_value"], axis=1)

    def ranova(self) -> pd.DataFrame:
        """A likelihood-ratio test for each random term that can be dropped, as in lmerTest.

        A variance of zero is on the boundary, so the p-values are up to twice too large.

        Returns
        -------
        DataFrame
            The smaller model's `n_params`, `llf` and `aic`, by this fit's method, and the test's
            `statistic`, `df` and `p_value`.
        """
        with computing("Testing"):
            return ratio_tests(self._fit, self._design("ranova"), without_random(self._spec))

    def tidy(
        self, effects: str = "fixed", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimates in one table, as R's broom.mixed gives them.

        Parameters
        ----------
        effects : {"fixed", "random", "zero", "thresholds", "all"}, default "fixed"
            Which estimates to list. With `"random"` or `"all"`, the table gains the columns
            `effect` and `group`.
        alpha : float, default 0.05
            Intervals have the level 1 − alpha.
        exponentiate : bool, default False
            Whether to turn the fixed effects into odds ratios or rate ratios.

        Returns
        -------
        DataFrame
            A row for each estimate, with `term`, `estimate`, `std_error`, `df`, `statistic`,
            `p_value`, `conf_low` and `conf_high`.
        """
        check_choice("effects", effects, ("fixed", "random", "zero", "thresholds", "all"))
        check_flags(exponentiate=exponentiate)
        tests = {
            "fixed": self._tests(alpha),
            **coefficient_tables(self._spec, self._estimates, alpha),
        }
        tables = {}
        for effect, table in tests.items():
            table = table.set_axis(TIDY, axis=1).rename_axis("term").reset_index()
            tables[effect] = transformed(table, np.exp, np.exp) if exponentiate else table
        if effects not in ("random", "all"):
            return tables.get(effects.removesuffix("s"), tables["fixed"].iloc[:0])
        random = self._components().rename_axis("term").reset_index(name="estimate")
        groups = [component.group for component in components(self._spec)]
        tables["random"] = random.assign(group=groups + ["Residual"] * (len(random) - len(groups)))
        whole = pd.concat([table.assign(effect=effect) for effect, table in tables.items()])
        whole = whole[["effect", "group", "term", *TIDY]]
        return whole[(whole["effect"] == "random") | (effects == "all")].reset_index(drop=True)
