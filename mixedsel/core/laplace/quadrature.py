"""Adaptive Gauss-Hermite quadrature over the effects of a single grouping factor."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import special

from ..families import Outcome
from ..types import Array

_BATCH = 2**15  # Densities that are worked out at a time.


class Rule(NamedTuple):
    """Nodes for a standard normal, each with −log of its weight for a flat density."""

    nodes: Array
    costs: Array

    @classmethod
    def of(cls, count: int, width: int) -> "Rule":
        nodes, weights = special.roots_hermitenorm(count)
        costs = -np.log(weights / weights.sum()) - 0.5 * nodes**2
        choices = np.array(list(product(range(count), repeat=width)))
        return cls(nodes[choices], costs[choices].sum(axis=1))


class Integral(NamedTuple):
    """−log Σ weight × likelihood, summed over the levels, and its slopes with the nodes held.

    With `covariances` in place of H⁻¹, Laplace's formulas give the slopes that come through the
    nodes' spread.
    """

    value: float
    by_eta: Array
    by_z: Array
    by_parameters: Array
    by_modes: Array
    covariances: Array


def integrate(
    rule: Rule,
    outcome: Outcome,
    parameters: Array,
    firsts: Array,
    eta: Array,
    z: Array,
    modes: Array,
    inverses: Array,
    at_modes: Array,
) -> Integral:
    """Over the points mode + R node, where RRᵀ is a level's matrix among `inverses`.

    `firsts` has each level's first row, and `at_modes` its −Σℓ + ½‖effects‖² at the mode.
    """
    (m, q), level = modes.shape, np.repeat(range(len(firsts)), np.diff(firsts, append=len(z)))
    roots = np.linalg.cholesky(inverses)
    spread = np.einsum("na,nab->bn", z, roots[level])
    # Sums over the nodes, weighted by the likelihood, of (1, node) times its own and the scores'.
    moments, scores = np.zeros((m, q + 1, q + 1)), np.zeros((len(z), q + 1))
    by_parameters, count = np.zeros((len(parameters), len(z))), max(_BATCH // len(z), 1)
    for first in range(0, len(rule.nodes), count):
        nodes, costs = rule.nodes[first : first + count], rule.costs[first : first + count]
        shifted, basis = eta + nodes @ spread, np.column_stack([np.ones(len(nodes)), nodes])
        found = outcome.derivatives(shifted, parameters)
        prior = 0.5 * ((modes[..., None] + roots @ nodes.T) ** 2).sum(axis=1).T
        logs = np.add.reduceat(found.value, firsts, axis=1) - prior - costs[:, None] + at_modes
        weights = np.where(logs > -60, np.exp(logs), 0.0)
        by_row = weights[:, level]
        moments += np.tensordot(weights, basis[:, :, None] * basis[:, None], (0, 0))
        scores += np.where(by_row > 0, by_row * found.score, 0.0).T @ basis
        if len(parameters):
            slopes = outcome.parameter_slopes(shifted, parameters).value
            by_parameters -= np.where(by_row > 0, by_row * slopes, 0.0).sum(axis=1)
    totals = moments[:, 0, 0].copy()
    moments, scores = moments / totals[:, None, None], scores / totals[level, None]
    points = np.concatenate([modes[..., None], roots], axis=2)  # These times (1, node).
    gradients = points @ moments - np.add.reduceat(z[:, :, None] * scores[:, None], firsts)
    lower = np.tril(np.eye(q) - roots.swapaxes(1, 2) @ gradients[:, :, 1:])
    return Integral(
        float((at_modes - np.log(totals)).sum()),
        -scores[:, 0],
        -np.einsum("nab,nb->na", points[level], scores),
        by_parameters @ (1 / totals[level]),
        np.ascontiguousarray(gradients[:, :, 0]),
        roots @ (lower + np.tril(lower, -1).swapaxes(1, 2)) @ roots.swapaxes(1, 2),
    )
