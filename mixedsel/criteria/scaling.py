"""Coordinates for penalised fits in which the data's units, origins and codings do not matter."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..core import Array
from ..core.fitting import Coordinates
from ..core.likelihoods import Likelihood, lengths
from ..errors import ModelError
from .space import Candidate, ModelSpace, columns_of


def termwise_coordinates(likelihood: Likelihood, space: ModelSpace, search: bool) -> Coordinates:
    """X with each term orthonormal, and Z with columns of one length.

    Each term is orthogonal to an intercept that always stays and, for the `search`, to the terms
    that it needs. So the candidate models stay the same.
    """
    p = likelihood.n_fixed
    intercept = sum(entry.bit & space.kept for entry in space.fixed if not entry.term)

    def holders(entry: Candidate) -> list[int]:
        mask = ((space.needs.get(entry.bit, 0) if search else 0) | intercept) & ~entry.bit
        return columns_of(space.fixed, space.members(mask)[0]).tolist() if mask else []

    response = Candidate(0, 0, (), [p])
    runs = [(entry.columns, holders(entry)) for entry in [*space.fixed, response]]
    fixed, y_length = _orthonormalise(likelihood.columns(), runs)
    if y_length <= 1e-13 * np.linalg.norm(likelihood.columns()[-1]) and not likelihood.known:
        raise ModelError("The response is constant, so there is nothing to explain.")
    # With known variances y and Λ change scale together, which leaves the whitened y as it is.
    factors = np.full(p + 1, length := max(np.sqrt(likelihood.nobs), y_length * likelihood.known))
    factors[p] = y_length if likelihood.known else length
    sizes = np.concatenate([lengths(columns) for columns in likelihood.random_columns()])
    return Coordinates(sparse.csc_array(fixed * factors), np.diag(length / sizes))


def _orthonormalise(
    columns: Array, runs: Sequence[tuple[list[int], list[int]]]
) -> tuple[Any, float]:
    """The sparse map for (columns, columns to be orthogonal to), and the last one's length."""
    rows: list[Array] = []
    targets: list[Array] = []
    entries: list[Array] = []
    by_holders: dict[tuple[int, ...], list[list[int]]] = {}
    for term, holders in runs:
        by_holders.setdefault(tuple(holders), []).append(term)
    last = 0.0
    for key, terms in by_holders.items():
        held, members = np.array(key, dtype=np.int64), np.concatenate(terms)
        rest, fit = columns[members], np.zeros((len(held), len(members)))
        if len(held):
            basis, triangle = np.linalg.qr(columns[held].T)
            along = rest @ basis
            rest = rest - along @ basis.T
            fit = np.linalg.lstsq(triangle / lengths(triangle.T), along.T, rcond=1e-14)[0]
            fit /= lengths(triangle.T)[:, None]
        sizes = lengths(rest)
        if members[-1] == len(columns) - 1:
            last = max(float(sizes[-1]), 1e-100)
        mixing = sparse.diags_array(1.0 / np.maximum(sizes, 1e-100), format="coo")
        if len(members) > len(terms):
            edges = np.cumsum([len(term) for term in terms])[:-1]
            blocks = [sparse.coo_array(_whitener(part)) for part in np.split(rest, edges)]
            mixing = sparse.block_diag(blocks, format="coo")
        rows += [members[mixing.row], np.repeat(held, len(members))]
        targets += [members[mixing.col], np.tile(members, len(held))]
        entries += [mixing.data, -(fit @ mixing).ravel()]
    where = np.concatenate(rows), np.concatenate(targets)
    return sparse.coo_array((np.concatenate(entries), where), shape=(len(columns),) * 2), last


def _whitener(columns: Array) -> Array:
    """M for which the columns times M are orthonormal, each as near its old self as can be."""
    sizes = np.maximum(lengths(columns), 1e-100)
    vectors, values, _ = np.linalg.svd(columns / sizes[:, None], full_matrices=False)
    return (vectors / np.maximum(values, 1e-7)) @ vectors.T / sizes[:, None]
