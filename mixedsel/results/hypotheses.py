"""Tests and intervals for a fit's fixed effects."""

from typing import Any

import numpy as np
import pandas as pd

from ..checks import check_flags
from ..errors import check_choice
from ..inference import anova_table, components, f_row, read_hypotheses, t_table
from .estimates import WithEstimates


class WithTests(WithEstimates):
    @property
    def tvalues(self) -> pd.Series:
        """The fixed effects over their standard errors."""
        return self.params / self.bse

    def _tests(self, alpha: float = 0.05) -> pd.DataFrame:
        names = self._spec.fixed_names()
        return t_table(self._fit, np.eye(len(names)), np.zeros(len(names)), names, alpha)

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
        read = read_hypotheses(hypotheses, self._spec.fixed_names())
        return t_table(self._fit, *read, alpha)

    def f_test(self, hypotheses: Any) -> pd.Series:
        """Test the hypotheses of `t_test` jointly: `fvalue`, `df_num`, `df_denom` and `pvalue`."""
        contrasts, null, _ = read_hypotheses(hypotheses, self._spec.fixed_names())
        return pd.Series(f_row(self._fit, contrasts, null))

    def anova(self) -> pd.DataFrame:
        """A type III F test for each fixed term, as lmerTest's `anova` gives by default.

        With empty cells each hypothesis is the part of it that can be estimated, as in SAS, and a
        term that has no such part gets NaN.
        """
        return anova_table(self._fit)

    def tidy(
        self, effects: str = "fixed", alpha: float = 0.05, *, exponentiate: bool = False
    ) -> pd.DataFrame:
        """The estimates in one table, as broom.mixed's; `effects` is "fixed", "random" or "all".

        `exponentiate` turns the fixed effects into odds or rate ratios.
        """
        check_choice("effects", effects, ("fixed", "random", "all"))
        check_flags(exponentiate=exponentiate)
        names = ["estimate", "std_error", "df", "statistic", "p_value", "conf_low", "conf_high"]
        fixed = self._tests(alpha).set_axis(names, axis=1).rename_axis("term").reset_index()
        if exponentiate:
            ends = ["estimate", "conf_low", "conf_high"]
            with np.errstate(over="ignore"):
                fixed[ends] = np.exp(fixed[ends])
            fixed["std_error"] *= fixed["estimate"]
        if effects == "fixed":
            return fixed
        random = self._components().rename_axis("term").reset_index(name="estimate")
        groups = [component.group for component in components(self._spec)]
        random["group"] = groups + ["Residual"] * (len(random) - len(groups))
        both = pd.concat([fixed.assign(effect="fixed"), random.assign(effect="random")])
        both = both[["effect", "group", "term", *names]]
        return both.iloc[0 if effects == "all" else len(fixed) :].reset_index(drop=True)
