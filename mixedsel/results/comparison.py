"""Comparing fitted models."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ..errors import ModelError, OptionError
from .components import components
from .fit import Fit
from .mixed import MixedResults
from .nesting import nested_columns, nested_terms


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
    first = results[0]._fit
    for number, fit in enumerate(result._fit for result in results):
        complete = not (fit.estimates.n_dropped or first.estimates.n_dropped)
        labelled, ordered, _ = (
            a == b for a, b in zip(fit.fingerprints, first.fingerprints, strict=True)
        )
        if not (labelled or (ordered and complete)):
            raise ModelError(_difference(first, fit, number))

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
    notes = ["", *(_obstacle(results[a]._fit, results[b]._fit) for a, b in pairwise(order))]
    notes = [
        note or "no more parameters" * bool(added == 0)
        for note, added in zip(notes, df, strict=True)
    ]
    nested = np.array([not note for note in notes]) & (df > 0)
    table["statistic"] = (2 * table["llf"].diff()).clip(lower=0).where(nested)
    table["df"] = df.where(nested)
    table["pvalue"] = special.chdtrc(table["df"], table["statistic"])
    return table.assign(note=notes).rename_axis("model")


def _difference(first: Fit, other: Fit, number: int) -> str:
    names = [fit.spec.formula.response.name for fit in (first, other)]
    counts = [fit.estimates.nobs for fit in (first, other)]
    if names[0] != names[1]:
        return (
            f"The responses differ: model 0 has {names[0]!r} and model {number} has {names[1]!r}, "
            "so their likelihoods cannot be compared. Fit both to one response."
        )
    start = f"Models 0 and {number} were fitted to different rows or responses"
    if counts[0] == counts[1] and not (first.estimates.n_dropped or other.estimates.n_dropped):
        return (
            f"{start}: both have {counts[0]:,} rows, but the responses differ, so their "
            "likelihoods cannot be compared. Fit both to one table."
        )
    return (
        f"{start} ({counts[0]:,} and {counts[1]:,} rows), so their likelihoods cannot be "
        "compared. Drop the incomplete rows first, and fit both to what is left."
    )


def _obstacle(small: Fit, large: Fit) -> str:
    """Why the one is no special case of the other, or "" if it is."""
    if small.fingerprints[2] != large.fingerprints[2]:
        return "the noise is described differently"
    if small.design is not None and large.design is not None:
        return "" if nested_columns(small.design, large.design) else "not nested"
    unknown = "nesting unknown; save with include_data=True"
    return "" if nested_terms(small.spec, large.spec) else unknown
