"""The change of coordinates between the data's columns and those that a fit works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from scipy import sparse

from ..likelihoods import Likelihood, inverse_root, triangular_root
from ..types import Array, Data
from .covariance import Covariance

_Rows = TypeVar("_Rows", Likelihood, Data)


@dataclass(frozen=True)
class Coordinates:
    """The working columns are [X y] @ `fixed`, which may be sparse, and Z @ `random`.

    An unpenalised fit may mix all its columns, and takes `orthonormal` ones. Where terms are to be
    penalised or dropped, a column may be mixed only with those that stay with it.
    """

    fixed: Any
    random: Array

    @classmethod
    def identity(cls, likelihood: Likelihood) -> Self:
        fixed = sparse.eye_array(likelihood.n_fixed + 1, format="csc")
        return cls(fixed, np.eye(sum(likelihood.widths)))

    @classmethod
    def orthonormal(cls, likelihood: Likelihood, covariance: Covariance) -> Self:
        """X and each block of Z have orthogonal columns of mean square 1, and y is a residual."""
        p, size = likelihood.n_fixed, np.sqrt(likelihood.nobs)
        root = np.zeros((p + 1, p + 1))
        found = triangular_root(likelihood.columns())
        root[:, : found.shape[1]] = found
        fixed = np.eye(p + 1)
        fixed[:p, :p] = size * inverse_root(root[:p, :p])
        fixed[:p, p] = -fixed[:p, :p] @ root[p, :p] / size
        random = np.zeros((covariance.q, covariance.q))
        columns = [column for part in likelihood.random_columns() for column in part]
        for block in covariance.blocks:
            block_root = triangular_root(np.array(columns[block]))
            random[block, block] = (
                size * inverse_root(block_root)
                if block_root.shape[1] == len(block_root)
                else np.eye(len(block_root))
            )
        return cls(fixed, random)

    def apply(self, rows: _Rows) -> _Rows:
        return rows.transform(self.fixed, self.random)

    @cached_property
    def y_unit(self) -> float:
        """One working unit of the response, in the data's units."""
        return 1.0 / float(self.fixed[-1, -1])

    def beta(self, working: Array) -> Array:
        """Coefficients (along the last axis) in the data's units."""
        contrast = np.append(working, -np.ones((*working.shape[:-1], 1)), axis=-1)
        return (self.fixed @ contrast.T).T[..., :-1] * self.y_unit + 0.0  # −0 becomes 0.

    def gamma(self, working: Array) -> Array:
        """Γ in the data's units."""
        return self.random @ working @ self.random.T * self.y_unit**2
