"""Between the noise and independent draws of one variance, and what is left of its correlation."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..core import Array, Data


def _by_block(data: Data, values: Array, times: Callable[[Array, Array], Array]) -> Array:
    codes, result = data.groupings[0].codes, np.empty(data.nobs)
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    for rows, block in zip(groups, data.noise.blocks or (), strict=True):
        result[rows] = times(np.linalg.cholesky(block), values[rows])
    return result


def coloured(data: Data, values: Array) -> Array:
    """Independent values, given the covariance Λ."""
    if data.noise.blocks is not None:
        return _by_block(data, values, np.matmul)
    values = values if data.correlation is None else data.correlation.colour(values[None])[0]
    return values * np.sqrt(data.noise.diagonal(data.nobs))


def whitened(data: Data, values: Array) -> Array:
    """The inverse of `coloured`."""
    if data.noise.blocks is not None:
        return _by_block(data, values, np.linalg.solve)
    values = values / np.sqrt(data.noise.diagonal(data.nobs))
    return values if data.correlation is None else data.correlation.whiten(values[None])[0]


def autocorrelations(values: Array, subjects: Array, times: Array, most: int) -> pd.DataFrame:
    """A lag counts a subject's rows in the order of time."""
    order = np.lexsort((times, subjects))
    values, subjects, rows = values[order], subjects[order], []
    for lag in range(1, min(most + 1, np.bincount(subjects).max())):
        products = (values[lag:] * values[:-lag])[subjects[lag:] == subjects[:-lag]]
        rows.append((lag, products.mean() / np.mean(values**2), len(products)))
    return pd.DataFrame(rows, columns=["lag", "autocorrelation", "n_pairs"]).set_index("lag")
