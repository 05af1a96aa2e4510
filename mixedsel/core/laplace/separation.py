"""Separation: a direction of β along which the likelihood rises for ever."""

from collections.abc import Sequence

import numpy as np

from ..families import Outcome
from ..likelihoods import inverse_root, triangular_root
from ..types import Array, stack

_SETTLED = 1e-3  # A score below this, on a row at the end of its range, may be on its way to zero.


def separating_columns(
    fixed: Sequence[Array], outcome: Outcome, scores: Array, prior: Array | None = None
) -> list[int]:
    """The columns of X in the shortest such direction, or none, given the scores of a fit.

    It must leave every other row, and any prior, as it is. That mostly rules it out before any
    linear programme.
    """
    directions = outcome.family.separation_direction(outcome.y, outcome.trials)
    extreme = (directions != 0) & (np.abs(scores) < _SETTLED)
    if not (extreme.any() and len(fixed)):
        return []
    x = stack(fixed, len(directions))
    basis = inverse_root(triangular_root(x))
    unmoved = x[:, ~extreme] if prior is None else np.hstack([x[:, ~extreme], prior[:, :-1].T])
    held = triangular_root(basis.T @ unmoved)
    axes, values, _ = np.linalg.svd(np.hstack([held, np.zeros((len(x), len(x)))]))
    if not (free := basis @ axes[:, values < 1e-9]).size:
        return []
    from scipy.optimize import linprog

    margins = directions[extreme, None] * (x[:, extreme].T @ free)
    margins = np.unique(margins / np.abs(margins).max(), axis=0)
    # The direction free @ d has the coordinates up − down, in standard deviations of the columns.
    count, spreads = free.shape[1], x.std(axis=1)
    mixing = free * np.where(spreads > 0, spreads, 1e-6 * np.abs(x[:, 0]))[:, None]
    mixing /= np.abs(mixing).max()
    padding = np.zeros((len(margins), 2 * len(x)))
    found = linprog(
        np.append(np.zeros(count), np.ones(2 * len(x))),
        np.hstack([-margins, padding]),
        np.zeros(len(margins)),
        np.block([[mixing, -np.eye(len(x)), np.eye(len(x))], [margins.mean(axis=0), padding[0]]]),
        np.append(np.zeros(len(x)), 1.0),
        [(None, None)] * count + [(0, None)] * (2 * len(x)),
    )
    if not found.success:
        return []
    sizes = np.abs(mixing @ found.x[:count])
    return np.flatnonzero(sizes > 1e-4 * sizes.max()).tolist()
