"""Binned residuals as score tests: whether a shift for each bin would improve a family's fit."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..core import Array, Data
from ..core.likelihoods import build_likelihood
from ..estimation import Fit

_PREDICTOR_BINS, _COLUMN_BINS, _MOST_COLUMNS = 10, 5, 20


def _bins(values: Array, count: int) -> list[Array]:
    """Indicators of bins with about equal numbers of rows."""
    edges = np.unique(np.quantile(values, np.arange(1, count) / count, method="lower"))
    codes = np.searchsorted(edges, values)
    return [1.0 * (codes == code) for code in range(codes.max() + 1)]


def binned_checks(fit: Fit, working: Data) -> pd.DataFrame:
    """Along the fixed effects' predictor, and along each number that enters as a straight line.

    The tests are on the `working` model, so they allow for the random effects and the estimated
    coefficients. One that the model leaves no degree of freedom is left out.
    """
    assert fit.design is not None
    design, p = fit.design, len(working.fixed)
    parts = zip(fit.estimates.beta, working.fixed, strict=True)
    predictor = sum((beta * x for beta, x in parts), np.zeros(working.nobs)) + design.offset
    bins = {"calibration": _bins(predictor.round(10), _PREDICTOR_BINS)}
    main = [term[0] for term in fit.spec.formula.fixed if len(term) == 1]
    numbers = [
        f for f in main if fit.spec.variables[f].levels is None and len(design.values[f]) == 1
    ]
    for factor in numbers[:_MOST_COLUMNS]:
        bins[f"linearity: {factor.name}"] = _bins(design.values[factor][0], _COLUMN_BINS)
    added = [column for indicators in bins.values() for column in indicators]
    # The residuals take the place of the response, so that nothing large cancels.
    residuals = working.response + design.offset - predictor
    data = replace(working, fixed=[*working.fixed, *added], response=residuals)
    gram = build_likelihood(data).at(fit.estimates.gamma).gram()
    units = np.sqrt(gram.diagonal())
    gram = gram / np.outer(units, units)
    gram = gram[p:, p:] - gram[p:, :p] @ np.linalg.lstsq(gram[:p, :p], gram[:p, p:], None)[0]
    rows, start = {}, 0
    for name, columns_of_test in bins.items():
        span, start = slice(start, start + len(columns_of_test)), start + len(columns_of_test)
        values, axes = np.linalg.eigh(gram[span, span])
        if df := int((kept := values > 1e-7).sum()):
            scores = units[-1] * gram[-1, span] @ axes[:, kept]
            statistic = float(scores**2 @ (1 / values[kept]))
            rows[name] = statistic, df, statistic / df, special.chdtrc(df, statistic)
    columns = ["observed", "expected", "ratio", "p_value"]
    return pd.DataFrame(list(rows.values()), list(rows), columns, float)
