"""Comparing fitted models."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ..design.spec import Spec
from ..errors import ModelError, OptionError
from .components import components
from .mixed import MixedResults


def compare(*results: MixedResults) -> pd.DataFrame:
    """Tabulate the criteria of several models, and test each against the one before.

    The models are put in order of size, with their place among the arguments as the index, and
    are always compared by their ML fits. The likelihood-ratio test is given where the terms of the
    model before are all in this one, and the noise is described alike. It is conservative for a
    variance, whose null value lies on the boundary.

    Returns
    -------
    DataFrame
        The columns `formula`, `n_params`, `llf`, `aic`, `bic`, `statistic`, `df` and `pvalue`.

    Raises
    ------
    ModelError
        If the models were not fitted to the same rows and response.
    """
    if len(results) < 2 or not all(isinstance(result, MixedResults) for result in results):
        raise OptionError("compare takes two or more results of fit or select, as compare(a, b).")
    first = results[0]._fit
    for number, fit in enumerate(result._fit for result in results):
        complete = not (fit.estimates.n_dropped or first.estimates.n_dropped)
        labelled, ordered, _ = (
            a == b for a, b in zip(fit.fingerprints, first.fingerprints, strict=True)
        )
        if not (labelled or (ordered and complete)):
            raise ModelError(
                f"Models 0 and {number} were fitted to different rows or responses "
                f"({first.estimates.nobs:,} and {fit.estimates.nobs:,} rows), so their likelihoods "
                "cannot be compared. Drop the incomplete rows first, and fit both to what is left."
            )

    specs = [result._spec for result in results]
    table = pd.DataFrame(
        {
            "formula": [result.formula for result in results],
            "n_params": [len(spec.fixed) + len(components(spec)) for spec in specs],
            "llf": [result._fit.ml_llf for result in results],
            "aic": [result.aic for result in results],
            "bic": [result.bic for result in results],
        }
    ).sort_values("n_params", kind="stable")
    order, df = list(table.index), table["n_params"].diff()
    nested = np.array([False, *(_within(results[a], results[b]) for a, b in pairwise(order))]) & (
        df > 0
    )
    table["statistic"] = (2 * table["llf"].diff()).clip(lower=0).where(nested)
    table["df"] = df.where(nested)
    table["pvalue"] = special.chdtrc(table["df"], table["statistic"])
    return table.rename_axis("model")


def _within(small: MixedResults, large: MixedResults) -> bool:
    def parameters(spec: Spec) -> set[tuple[str, frozenset]]:
        terms = [frozenset(column.term) for part in spec.random for column in part.columns]
        random = {(c.group, frozenset(terms[j] for j in c.columns)) for c in components(spec)}
        return random | {("", frozenset(term)) for term in spec.formula.fixed}

    same_noise = small._fit.fingerprints[2] == large._fit.fingerprints[2]
    return same_noise and parameters(small._spec) <= parameters(large._spec)
