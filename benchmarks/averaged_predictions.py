"""Held-out errors of the chosen model and of the average, on the published models.

The folder is that of `published.py`. Each table is cut at random into folds, and both the selection
and the average see only the other rows. A choice is in doubt if, on all the rows, some term has a
probability between 0.1 and 0.9.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mixedsel
from benchmarks.common import arguments, each, mean_and_error
from benchmarks.published import Case, cases

_FOLDS = 5


def error_ratio(pair: tuple[Case, pd.DataFrame]) -> float:
    """The average's squared error over the chosen model's; NaN if the choice is in no doubt."""
    case, table = pair
    formula, options = case["formula"], {"family": case["family"]}
    with warnings.catch_warnings(action="ignore"):
        whole = mixedsel.from_formula(formula, table, **options)
        if not whole.inclusion["probability"].between(0.1, 0.9).any():
            return np.nan
        observed, errors = whole.resid + whole.fittedvalues, np.zeros(2)
        folds = np.random.default_rng(0).permutation(len(observed)) % _FOLDS
        for fold in range(_FOLDS):
            train, test = (table.loc[observed.index[(folds == fold) == held]] for held in (0, 1))
            try:
                chosen = mixedsel.from_formula(formula, train, **options)
                predictions = [
                    one.predict(test, scale="mean") for one in (chosen, chosen.average())
                ]
            except mixedsel.DataError:  # A level occurs only in this fold.
                continue
            errors += [np.sum((observed[test.index] - values) ** 2) for values in predictions]
    ratio = errors[1] / errors[0] if errors[0] else np.nan
    print(f"{case['name']}: {ratio:.4f}", flush=True)
    return ratio


if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--most-rows", type=int, default=500)
    given = parser.parse_args()
    ratios = each(error_ratio, (p for p in cases(given.folder) if len(p[1]) <= given.most_rows))
    ratios = ratios[~np.isnan(ratios)]
    print(f"{mean_and_error(ratios)} over {len(ratios)} tables; below 1 in {(ratios < 1).sum()}")
