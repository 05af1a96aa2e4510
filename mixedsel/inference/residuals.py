"""What is left of the correlation in residuals."""

import numpy as np
import pandas as pd

from ..core import Array


def autocorrelations(values: Array, subjects: Array, times: Array, most: int) -> pd.DataFrame:
    """A lag counts a subject's rows in the order of time."""
    order = np.lexsort((times, subjects))
    values, subjects, rows = values[order], subjects[order], []
    for lag in range(1, min(most + 1, np.bincount(subjects).max())):
        products = (values[lag:] * values[:-lag])[subjects[lag:] == subjects[:-lag]]
        rows.append((lag, products.mean() / np.mean(values**2), len(products)))
    return pd.DataFrame(rows, columns=["lag", "autocorrelation", "n_pairs"]).set_index("lag")
