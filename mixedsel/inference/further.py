"""Tests and intervals for thresholds, the zero part's coefficients and a family's parameters."""

from itertools import pairwise

import numpy as np
import pandas as pd

from ..core import Array
from ..core.families import Ordinal
from ..design import Spec
from ..estimation import Estimates
from ..tables import label
from .linear import t_columns


def coefficient_tables(spec: Spec, estimates: Estimates, alpha: float) -> dict[str, pd.DataFrame]:
    """Wald's tests of any "threshold" and "zero" coefficients, in the form of `t_table`."""
    joint = np.concatenate([estimates.beta, estimates.family_parameters, estimates.zero])
    identity, p, tables = np.eye(len(joint)), len(estimates.beta), {}

    def table(weights: Array, names: list[str]) -> pd.DataFrame:
        errors = np.sqrt(np.einsum("ij,ij->i", weights @ estimates.joint_cov, weights))
        infinite = np.full(len(names), np.inf)
        return t_columns(weights @ joint, errors, infinite, 0.0, alpha).set_axis(names)

    if isinstance(family := spec.family, Ordinal):
        names = [f"{label(a)}|{label(b)}" for a, b in pairwise(spec.levels_of_response())]
        tables["threshold"] = table(family.spacing @ identity[p:] - identity[0], names)
    if count := len(estimates.zero):
        tables["zero"] = table(identity[-count:], [column.name for column in spec.zero_columns])
    return tables


def family_intervals(spec: Spec, estimates: Estimates, cov: Array, critical: float) -> Array:
    """Wald intervals for `family_parameters`, given a `Solution.further_cov`."""
    errors = np.sqrt(cov[len(estimates.beta) :].diagonal())
    parts = zip(spec.family.parameters, estimates.family_parameters, errors, strict=False)
    ends = [parameter.interval(value, critical * error) for parameter, value, error in parts]
    return np.reshape([] if spec.family.has_thresholds else ends, (-1, 2))
