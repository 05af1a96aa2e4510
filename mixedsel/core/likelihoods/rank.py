"""Rank and conditioning. Matrices hold one column of the model in each row, as everywhere."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..types import Array
from .packing import triangular_root
from .protocol import Likelihood

_COLLINEAR = 1e-7  # Of a column's length about its mean; R's `lm` uses the same share.
_ROUNDING = 1e-12  # Of its whole length.


def lengths(columns: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", columns, columns))


def inverse_root(root: Array) -> Array:
    """For a lower-triangular `root`, the M that makes the model's columns orthonormal."""
    return lapack.dtrtri(root, lower=True)[0].T if len(root) else np.zeros((0, 0))


class Basis(NamedTuple):
    """For some columns Z, Z `mixing` is orthonormal, and that times `loadings`ᵀ is Z again.

    It has fewer columns than Z where those repeat one another, as a factor's independent slopes do.
    """

    mixing: Array
    loadings: Array

    @classmethod
    def of(cls, columns: Array) -> "Basis":
        root = triangular_root(columns) if len(columns) > 1 else lengths(columns)[:, None]
        sizes = np.maximum(lengths(root), 1e-300)[:, None]
        axes, values, _ = np.linalg.svd(root / sizes, full_matrices=False)
        axes, values = axes[:, values > 10 * _ROUNDING], values[values > 10 * _ROUNDING]
        return cls(axes / values / sizes, axes * values * sizes)

    @property
    def rank(self) -> int:
        return self.mixing.shape[1]


def _centred(columns: Array, intercept: bool) -> tuple[Array, Array]:
    """The columns less the intercept, which comes first, and the lengths that count as zero."""
    centred = columns
    if intercept:
        centred = columns - np.outer(columns @ columns[0], columns[0]) / (columns[0] @ columns[0])
    return centred, np.maximum(_COLLINEAR * lengths(centred), _ROUNDING * lengths(columns))


def redundant(columns: Array, intercept: bool, nobs: int) -> tuple[list[int], bool]:
    """The columns that those before them already span, and whether the rest span all n rows.

    If they do there are more columns than rows, any of which a selection may want, and only
    empty, constant and repeated columns count as redundant.
    """
    root = triangular_root(columns) if columns.shape[1] > len(columns) else columns
    ample = root is not columns and len(root) < nobs
    if ample and (np.abs(root.diagonal()) > _COLLINEAR * lengths(root)).all():
        return [], False
    _, floor = _centred(root, intercept)
    basis, rank, dropped = np.empty((min(root.shape), root.shape[1])), 0, []
    for j, vector in enumerate(root):
        for _ in range(2):
            vector = vector - (basis[:rank] @ vector) @ basis[:rank]
        if (length := np.linalg.norm(vector)) <= floor[j] or rank == len(basis):
            dropped.append(j)
            continue
        basis[rank], rank = vector / length, rank + 1
        if rank == nobs:
            return repeated(root, intercept), True
    return dropped, False


def repeated(columns: Array, intercept: bool) -> list[int]:
    """Empty columns, and multiples of an earlier one, found by sorting a random projection."""
    centred, floor = _centred(columns, intercept)
    sizes = lengths(centred)
    (full,) = np.nonzero(sizes > floor)
    units = centred[full] / sizes[full, None]
    marks = np.abs(units @ np.random.default_rng(0).standard_normal(units.shape[1]))
    order = np.argsort(marks)
    dropped = set(range(intercept, len(centred))) - set(full.tolist())
    for run in np.split(order, np.flatnonzero(np.diff(marks[order]) > 1e-9) + 1):
        first, *later = sorted(run) or [0]
        dropped |= {int(full[j]) for j in later if abs(units[j] @ units[first]) > 1 - 1e-13}
    return sorted(dropped)


def overparameterised(likelihood: Likelihood) -> bool:
    """Whether the model has at least as many effects, fixed and random, as there are rows."""
    pairs = zip(likelihood.n_levels, likelihood.widths, strict=True)
    return likelihood.nobs <= likelihood.n_fixed + sum(levels * width for levels, width in pairs)


def fits_exactly(likelihood: Likelihood) -> bool:
    """Whether the likelihood is unbounded: Ω is singular at σ = 0, and X can fit what Z cannot."""
    df, within = likelihood.within()
    if likelihood.known or df <= 0:
        return False
    within = within / np.maximum(lengths(likelihood.columns()), 1e-300)[:, None]
    residual = within[-1]
    if likelihood.n_fixed:
        vectors, values, _ = np.linalg.svd(within[:-1].T, full_matrices=False)
        vectors = vectors[:, values > 1e-9]
        if vectors.shape[1] >= df:
            return True
        residual = residual - vectors @ (residual @ vectors)
    return bool(np.linalg.norm(residual) < 1e-11)
