"""Comparing results."""

import pandas as pd

from ..errors import OptionError
from ..inference import comparison_table
from .mixed import MixedResults


def compare(*results: MixedResults) -> pd.DataFrame:
    """Tabulate the criteria of several models, and test each against the one before.

    The models are put in order of size, with their place among the arguments as the index, and
    are always compared by their ML fits. The likelihood-ratio test is given where this model's
    columns span those of the one before, however the terms are spelt, and the noise is described
    alike. It is conservative for a variance, whose null value lies on the boundary.

    Returns
    -------
    DataFrame
        The columns `formula`, `n_params`, `llf`, `aic`, `bic`, `statistic`, `df` and `pvalue`, and
        a `note` that says why a test is missing.

    Raises
    ------
    ModelError
        If the models were not fitted to the same rows and response.
    """
    if len(results) < 2 or not all(isinstance(result, MixedResults) for result in results):
        raise OptionError("compare takes two or more results of fit or select, as compare(a, b).")
    return comparison_table([own._fit for own in results])
