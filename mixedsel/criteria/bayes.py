"""The Occam factors of the criterion `bayes`: what turns an ML deviance into a marginal one.

A real effect is taken to be a few of its own standard errors from zero. How many is learnt from
the model's terms, for the coefficients and the variances apart; see docs/method.md.
"""

from collections.abc import Mapping, Sequence
from math import pi
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from ..core import Array
from ..core.compiled import least_squares, occam_factor
from ..core.fitting import Refit

# The prior's mode is twice its scale. One scale s is shared, from the smallest up by steps of √2
# and then of 2. A term keeps to it unless it is one of the few that are of another size altogether.
_SMALLEST_FIXED, _SMALLEST_VARIANCE = 2.0, 1.5
_STEPS = 2.0 ** np.append(np.arange(-4, 14) / 2, np.arange(7, 15))
_SHARED, _OUTLYING = slice(4, None), 0.1
_WEIGHTS = _STEPS[_SHARED] ** -3 / (_STEPS[_SHARED] ** -3).sum()
_CAUCHY = 1 / (_STEPS + 1 / _STEPS)
_MIXTURE = (1 - _OUTLYING) * np.eye(len(_STEPS))[_SHARED] + _OUTLYING * _CAUCHY / _CAUCHY.sum()
_FIXED_SCALES, _VARIANCE_SCALES = (
    (_SMALLEST_FIXED * _STEPS) ** 2,
    (_SMALLEST_VARIANCE * _STEPS) ** 2,
)
_FURTHEST_BELOW = 5.0  # In standard errors; `occam_factor` follows the tail only so far.
_LEAST_SIZE = 2.0  # A variance that belongs is hardly below so many standard errors.
_FISHER_Z = pi**2 / 12  # The variance of atanh r, for a uniform r.


def fixed_penalty(gram: Array, owners: Array, flat: Mapping[int, float]) -> float:
    """`gram` is [X y]ᵀΩ⁻¹[X y] / σ². `owners` has each column's term, or −1 if that must stay.

    `flat` has the likelihood-ratio statistic of each term for which the curvature at the maximum
    says nothing. The root of that statistic is then the term's size in standard errors.
    """
    beta, information = least_squares(gram)[0][:-1], np.ascontiguousarray(gram[:-1, :-1])
    return signed_penalty(*_with_flat_terms(information, beta, owners, flat))


def _with_flat_terms(
    information: Array, estimates: Array, owners: Array, flat: Mapping[int, float]
) -> tuple[Array, Array, Array]:
    """Each flat term gives up its prior to a stand-in, independent and with unit information."""
    for term, statistic in flat.items():
        width = int(np.count_nonzero(own := owners == term))
        information = block_diag(information, np.eye(width))
        estimates = np.append(estimates, np.full(width, np.sqrt(statistic / width)))
        owners = np.append(np.where(own, -1, owners), np.full(width, term))
    return information, estimates, owners


def signed_penalty(information: Array, estimates: Array, owners: Array) -> float:
    """For effects that may lie on either side of zero."""
    return occam_factor(information, estimates, owners, _FIXED_SCALES, _MIXTURE, _WEIGHTS, False)


class VarianceSizes:
    """Each variance of a fit as if it were that of a balanced one-way layout.

    With m `levels` whose effects are estimated with the `reliability` h, the likelihood is close
    to normal in −√(m/2) log(1 − h), which is the variance's size in standard errors.
    """

    def __init__(self, fit: Refit) -> None:
        self._fit, q = fit, len(fit.theta)
        self._units = np.sqrt(np.maximum(fit.fisher.diagonal(), 1e-150))
        self.levels = np.maximum(0.5 * (fit.trace / self._units[:q]) ** 2, 1e-9)
        self.reliability = np.minimum(fit.theta * fit.trace / self.levels, 1 - 1e-12)

    def sizes(self) -> Array:
        return -np.sqrt(self.levels / 2) * np.log1p(-self.reliability)

    def penalty(self, owners: Array, flat: Mapping[int, float]) -> float:
        """`owners` and `flat` are as for `fixed_penalty`, with a term for each variance."""
        fit, q = self._fit, len(owners)
        sizes, all_owners = np.zeros(len(self._units)), np.full(len(self._units), -1)
        sizes[:q], all_owners[:q] = self.sizes(), owners
        beyond = 0.0
        if not fit.theta.all():  # There the likelihood peaks below zero, where no fit can go.
            (zero,) = np.nonzero((fit.theta == 0) & (owners >= 0) & ~np.isin(owners, list(flat)))
            sizes[zero] = -np.clip(fit.gradient[zero] / self._units[zero], 0.0, _FURTHEST_BELOW)
            beyond = float(sizes[zero] @ sizes[zero])
        prior = _VARIANCE_SCALES, _MIXTURE, _WEIGHTS, True
        parts = _with_flat_terms(fit.fisher, sizes / self._units, all_owners, flat)
        return occam_factor(*parts, *prior) - beyond


class Correlated(NamedTuple):
    """A bar's variances among a fit's, its further parameters, and its columns for each level."""

    members: Array
    parameters: int
    crowding: float


def correlation_penalty(sizes: VarianceSizes, bars: Sequence[Correlated], gain: float) -> float:
    """Against the independent model, whose deviance is higher by `gain`.

    The correlations have a normal prior on Fisher's scale, which takes back a part of the gain.
    So does the bias of ML, which with as many columns as levels is all of it.
    """
    reliability = np.maximum(sizes.reliability, -np.expm1(-_LEAST_SIZE * np.sqrt(2 / sizes.levels)))
    width = 0.0
    for members, parameters, _ in bars:
        information = sizes.levels[members].min() * np.exp(2 * np.log(reliability[members]).mean())
        width += parameters * np.log1p(_FISHER_Z * information)
    kept = _after_shrinkage(width, sum(bar.parameters for bar in bars)) * _after_bias(bars)
    return float(width + (1 - kept) * max(gain, 0.0))


def _after_shrinkage(width: float, parameters: int) -> float:
    return -np.expm1(-width / max(parameters, 1))


def _after_bias(bars: Sequence[Correlated]) -> float:
    return max(0.0, 1 - max(bar.crowding for bar in bars))
