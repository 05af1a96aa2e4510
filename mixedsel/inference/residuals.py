"""What is left of the correlation in residuals."""

from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..design import Design, axes_of
from ..errors import DataError, ModelError, OptionError

_MOST_PAIRS = 4_000_000  # Beyond so many, a variogram draws a sample of them.


def autocorrelations(values: Array, subjects: Array, times: Array, most: int) -> pd.DataFrame:
    """A lag counts a subject's rows in the order of time."""
    order = np.lexsort((times, subjects))
    values, subjects, rows = values[order], subjects[order], []
    for lag in range(1, min(most + 1, np.bincount(subjects).max())):
        products = (values[lag:] * values[:-lag])[subjects[lag:] == subjects[:-lag]]
        rows.append((lag, products.mean() / np.mean(values**2), len(products)))
    return pd.DataFrame(rows, columns=["lag", "autocorrelation", "n_pairs"]).set_index("lag")


def places_of(design: Design, given: Any) -> Array:
    """A row of numbers for each axis: those that are `given`, or else the correlation's."""
    noise = design.spec.formula.noise
    if given is None:
        if not noise.places:
            raise OptionError("The model has no coordinates; pass them, as data[['x', 'y']].")
        return np.array([design.values[factor].ravel() for factor in noise.places], dtype=float)
    axes = [design.per_row(values, "coordinates") for values in axes_of(given)]
    if not axes or any(axis.dtype.kind not in "fiu" or axis.isna().any() for axis in axes):
        raise DataError("coordinates must be numbers, with none missing.")
    return np.array(axes, dtype=float)


def _pairs(subjects: Array) -> tuple[Array, Array]:
    """The pairs of rows that share a subject."""
    order, sizes = np.argsort(subjects, kind="stable"), np.bincount(subjects)
    later = np.repeat(np.cumsum(sizes), sizes) - np.arange(len(order)) - 1
    ends = np.cumsum(later)
    numbers = np.arange(min(ends[-1], _MOST_PAIRS))
    if ends[-1] > _MOST_PAIRS:
        numbers = np.sort(np.random.default_rng(0).integers(ends[-1], size=_MOST_PAIRS))
    first = np.searchsorted(ends, numbers, "right")
    return order[first], order[first + ends[first] - numbers]


def semivariances(
    values: Array, subjects: Array, places: Array, bins: int, reach: float | None
) -> pd.DataFrame:
    first, second = _pairs(subjects)
    distances = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in places))
    if not distances.any():
        raise ModelError("No group has two rows at different places, so there is no variogram.")
    ranges = pd.factorize(np.round(distances / distances.max(), 9), sort=True)[0]
    if reach is not None or ranges.max() >= bins:
        reach = reach or distances.max() / 2
        ranges = np.ceil(distances * (bins / reach) - 1e-9)
    squares = 0.5 * (values[first] - values[second]) ** 2
    pairs = pd.DataFrame({"distance": distances, "semivariance": squares})
    near = pairs[ranges <= bins].groupby(ranges[ranges <= bins])
    return near.mean().assign(n_pairs=near.size()).reset_index(drop=True)
