"""Cutting a wide X down to the terms that a path can work on."""

from math import log

import numpy as np

from ..criteria import columns_of
from .scoring import ScoredModel, Scorer

_SCREEN_ABOVE = 100  # Fixed columns; Newton's method is cubic in their number.
_SCREEN_PATIENCE = 20


def screen(scorer: Scorer, base: ScoredModel) -> int:
    """The support to start the path from: every term, unless the fixed ones are too many.

    Then they are taken in by forward selection, until an extended BIC has long stopped falling.
    """
    space, likelihood = scorer.space, scorer.likelihood
    n, p = likelihood.nobs, likelihood.n_fixed
    if p <= min(_SCREEN_ABOVE, n // 2):
        return space.full
    point = likelihood.at(np.diag(base.gamma) if base.gamma.ndim == 1 else base.gamma)
    owners, widths = scorer.models.owners, np.bincount(scorer.models.owners)
    (scores,), left = point.gram_rows(np.array([-1]))
    floor, basis = 1e-9 * left + 1e-300, np.empty((0, p + 1))
    support, coming, lowest, since = 0, space.kept, np.inf, 0
    available = widths <= n // 2
    while since < _SCREEN_PATIENCE:
        places = space.members(coming & ~support)[0]
        for j in columns_of(space.fixed, places):
            if left[j] <= floor[j]:
                continue
            row = (point.gram_rows(np.array([j]))[0][0] - basis[:, j] @ basis) / np.sqrt(left[j])
            basis, left, scores = np.vstack([basis, row]), left - row**2, scores - row * row[-1]
        support |= coming
        available[places] = False
        score = n * log(max(left[-1], floor[-1])) + len(basis) * (log(n) + 2 * log(p))
        lowest, since = (score, 0) if score < lowest else (lowest, since + 1)
        available &= np.bincount(owners, left[:-1] <= floor[:-1]) == 0
        gains = np.bincount(owners, (scores**2 / np.maximum(left, floor))[:-1]) / widths
        possible = available & (len(basis) + widths <= n // 2)
        if not possible.any():
            break
        coming = space.close(space.fixed[int(np.argmax(np.where(possible, gains, -1.0)))].bit)
    random = sum(entry.bit for entry in space.random)
    return space.without(support | random, 0)
