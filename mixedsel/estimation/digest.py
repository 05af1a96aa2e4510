"""What marginal means, type II tests and heterogeneity need to know of the rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ..core import Array, Data, stack
from ..core.likelihoods import triangular_root
from ..design import Design
from ..tables import factorize, kind_of
from .full_rank import alias_coefficients


class Covariate(NamedTuple):
    """A column's levels; or its minimum, mean − sd, mean, mean + sd and maximum."""

    categorical: bool
    values: pd.Index

    @classmethod
    def of(cls, values: Any) -> Self:
        if isinstance(values, pd.Categorical):
            return cls(True, values.remove_unused_categories().categories)
        if kind_of(values) not in "fiuMm":
            return cls(True, factorize(values)[1])
        own = pd.Series(values)
        mean, spread = own.mean(), own.std()
        return cls(False, pd.Index([own.min(), mean - spread, mean, mean + spread, own.max()]))


class Digest(NamedTuple):
    covariates: Mapping[str, Covariate]
    root: Array  # The triangular root of XᵀX, unweighted.
    deviations: Array  # Of the columns of X.
    aliases: Array  # For `Spec.empty_cells`.
    cochran: Array  # With known variances, Cochran's Q and the typical sampling variance.

    @classmethod
    def of(cls, design: Design) -> Self:
        spec, data = design.spec, design.data
        factors = [
            factor for term in (*spec.formula.fixed, spec.formula.offsets) for factor in term
        ]
        names = dict.fromkeys(
            name for own in factors for name in spec.variables[own].expression.columns
        )
        columns = {name: design.column(name) for name in names}
        x = stack(data.fixed, data.nobs)
        return cls(
            {name: Covariate.of(own) for name, own in columns.items() if own is not None},
            triangular_root(x),
            x.std(axis=1, ddof=1),
            alias_coefficients(design, spec.empty_cells),
            _cochran(data) if spec.noise.known else np.zeros(0),
        )


def cochran_q(data: Data) -> float:
    """The residual sum of squares of the whitened rows, with no random effect."""
    white = data.whiten(stack([*data.fixed, data.response], data.nobs))
    return float(np.sum(triangular_root(white)[-1, len(data.fixed) :] ** 2))


def _cochran(data: Data) -> Array:
    """The typical variance is Higgins and Thompson's: the residual df over the trace of P."""
    basis = np.linalg.qr(data.whiten(stack(data.fixed, data.nobs)).T)[0].T
    if data.noise.blocks is None:
        trace = np.sum((1 - (basis**2).sum(axis=0)) / data.noise.diagonal(data.nobs))
    else:
        order, trace = np.argsort(data.groupings[0].codes, kind="stable"), 0.0
        parts = np.split(
            basis[:, order], np.cumsum([len(own) for own in data.noise.blocks])[:-1], axis=1
        )
        for block, own in zip(data.noise.blocks, parts, strict=True):
            inverse = np.linalg.inv(np.linalg.cholesky(block))
            trace += np.sum(inverse**2) - np.sum((own @ inverse) ** 2)
    return np.array([cochran_q(data), (data.nobs - len(basis)) / max(trace, 1e-300)])
