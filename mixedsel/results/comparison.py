"""Comparing results."""

from typing import Any

import pandas as pd

from ..errors import OptionError
from ..inference import comparison_table
from .mixed import MixedResults


def compare(*results: Any) -> pd.DataFrame:
    """Tabulate the criteria of several models, and test each against the one before.

    The models are put in order of size, with their place among the arguments as the index, and
    are always compared by their ML fits. The likelihood-ratio test is given where this model's
    columns span those of the one before, however the terms are spelt, and the noise is described
    alike. It is conservative for a variance, whose null value lies on the boundary.

    Parameters
    ----------
    *results : MixedResults or MixedLMResults
        Two or more results of `fit` or `select`, or of statsmodels' MixedLM, on the same rows and
        response. MixedLM itself makes the ML fit of its model.

    Returns
    -------
    DataFrame
        The columns `formula`, `n_params`, `llf`, `aic`, `bic`, `statistic`, `df` and `pvalue`, and
        a `note` that says why a test is missing.

    Raises
    ------
    ModelError
        If the models were not fitted to the same rows and response.

    Examples
    --------
    >>> import mixedsel
    >>> data = mixedsel.datasets.load("sleepstudy")
    >>> formulas = "Reaction ~ Days + (1 | Subject)", "Reaction ~ Days + (Days | Subject)"
    >>> fits = [mixedsel.MixedModel.from_formula(formula, data).fit() for formula in formulas]
    >>> mixedsel.compare(*fits)["statistic"].round(2).tolist()
    [nan, 42.14]

    References
    ----------
    Self and Liang (1987). Asymptotic properties of maximum likelihood estimators and likelihood
    ratio tests under nonstandard conditions. Journal of the American Statistical Association 82,
    605–610.
    """
    from ..peers import from_mixedlm, is_mixedlm

    ours = [isinstance(result, MixedResults) for result in results]
    if len(results) < 2 or sum(ours) + sum(map(is_mixedlm, results)) < len(results):
        raise OptionError(
            "compare takes two or more results of fit or select, or of MixedLM, as compare(a, b)."
        )
    pairs = zip(results, ours, strict=True)
    table = comparison_table(
        [result._fit if own else from_mixedlm(result) for result, own in pairs]
    )
    sources = pd.Series(["" if own else "MixedLM: " for own in ours])
    return table.assign(formula=sources + table["formula"])
