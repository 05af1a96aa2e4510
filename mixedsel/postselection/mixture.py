"""Intervals for a weighted mean of several models' predictions."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from ..core import Array


def mixed_intervals(
    tables: Iterable[pd.DataFrame], weights: Array, alpha: float, discrete: bool
) -> pd.DataFrame:
    """One table of `get_prediction` from each model's.

    Each model's squared distance to an end of its interval stands for its variance on that side,
    and the spread between the models is added. No end goes beyond every model's, so all stay in the
    response's range. A `discrete` response's ends go out to values that it can take.
    """
    tables = list(tables)
    names = min(tables, key=lambda table: table.shape[1]).columns  # A zero part has no `obs` ends.
    columns = {name: np.array([table[name] for table in tables]) for name in names}
    means = columns.pop("mean")
    mean = weights @ means
    between = weights @ (means - mean) ** 2
    result = {"mean": mean, "mean_se": np.sqrt(weights @ columns.pop("mean_se") ** 2 + between)}
    for name, ends in columns.items():
        sign = 1.0 if name.endswith("upper") else -1.0
        outward, centre = sign * ends, sign * mean
        margins = np.maximum(outward - sign * means, 0.0)
        within, spread = weights @ margins**2, between
        if name.startswith("obs"):  # In a skewed family's tails the models differ less, or more.
            within = (weights @ margins) ** 2
            centre = weights @ outward - np.sqrt(within)
            spread = weights @ (outward - weights @ outward) ** 2
        margin = np.sqrt(within + special.ndtri(alpha / 2) ** 2 * spread)
        end = np.minimum(centre + margin, outward.max(axis=0))
        if discrete and name.startswith("obs"):
            end = np.where(outward >= end - 1e-9, outward, np.inf).min(axis=0) + 0 * end
        result[name] = sign * end
    return pd.DataFrame(result, tables[0].index)
