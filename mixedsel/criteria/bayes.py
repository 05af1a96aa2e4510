"""The Occam factors of the criterion `bayes`, which turn an ML deviance into a marginal one.

A real effect is taken to be a few of its own standard errors from zero. How many is learnt from
the model's terms, for the coefficients and the variances apart. docs/method.md states every rule,
and `benchmarks/bayes_rules.py` measures what each is worth.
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
_FIXED_SCALES = (_SMALLEST_FIXED * _STEPS) ** 2
_VARIANCE_SCALES = (_SMALLEST_VARIANCE * _STEPS) ** 2
_REACH = 1e4  # In standard errors. Beyond it the scales run out, and a Cauchy's tail goes on.
_LEAST_SIZE = 2.0  # Of a correlated variance, in standard errors.
_FISHER_Z = pi**2 / 12  # The variance of atanh r, for a uniform r.


def fixed_penalty(gram: Array, owners: Array, flat: Mapping[int, float]) -> float:
    """The Occam factor of the coefficients, from `gram`, which is [X y]ᵀΩ⁻¹[X y] / σ².

    `owners` has each column's term, or −1 if that must stay. `flat` has the likelihood-ratio
    statistic of each term for which the curvature at the maximum says nothing.
    """
    beta, information = least_squares(gram)[0][:-1], np.ascontiguousarray(gram[:-1, :-1])
    return signed_penalty(information, beta, owners, flat)


def signed_penalty(
    information: Array, estimates: Array, owners: Array, flat: Mapping[int, float]
) -> float:
    """The Occam factor of effects that may lie on either side of zero."""
    beyond = np.maximum((owners >= 0) * estimates**2 * information.diagonal() / _REACH**2, 1.0)
    effects = _with_stand_ins(information, estimates / np.sqrt(beyond), owners, flat)
    tails = 2 * float(np.log(beyond).sum())
    return tails + occam_factor(*effects, _FIXED_SCALES, _MIXTURE, _WEIGHTS, False)


def _with_stand_ins(
    information: Array, estimates: Array, owners: Array, flat: Mapping[int, float]
) -> tuple[Array, Array, Array]:
    """Each flat term gives up its prior to an independent effect, as large as its test says."""
    for term, statistic in flat.items():
        width = int(np.count_nonzero(columns := owners == term))
        information = block_diag(information, np.eye(width))
        estimates = np.append(estimates, np.full(width, np.sqrt(statistic / width)))
        owners = np.append(np.where(columns, -1, owners), np.full(width, term))
    return information, estimates, owners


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
        """Their Occam factor. The arguments are as for `fixed_penalty`, with a term for each."""
        sizes, all_owners = np.zeros(len(self._units)), np.full(len(self._units), -1)
        sizes[: len(owners)], all_owners[: len(owners)] = self.sizes(), owners
        effects = _with_stand_ins(self._fit.fisher, sizes / self._units, all_owners, flat)
        return occam_factor(*effects, _VARIANCE_SCALES, _MIXTURE, _WEIGHTS, True)


class Correlated(NamedTuple):
    """A correlated bar. `members` marks its variances among those of the independent fit."""

    members: Array
    n_correlations: int
    columns_per_level: float


def correlation_penalty(sizes: VarianceSizes, bars: Sequence[Correlated], gain: float) -> float:
    """What correlations cost beside the independent model, whose deviance is higher by `gain`.

    They have a normal prior on Fisher's scale, which takes back a part of the gain. So does the
    bias of ML, which with as many columns as levels is all of it.
    """
    # A slope may show only through its correlation, and then its variance alone comes out as zero.
    least = -np.expm1(-_LEAST_SIZE * np.sqrt(2 / sizes.levels))
    width, reliabilities = 0.0, np.maximum(sizes.reliability, least)
    for members, count, _ in bars:
        reliability = np.prod(reliabilities[members] ** (1 / members.sum()))
        width += count * np.log1p(_FISHER_Z * sizes.levels[members].min() * reliability**2)
    kept = _after_shrinkage(width, sum(bar.n_correlations for bar in bars))
    kept *= _after_bias(max(bar.columns_per_level for bar in bars))
    return float(width + (1 - kept) * max(gain, 0.0))


def _after_shrinkage(width: float, n_correlations: int) -> float:
    return -np.expm1(-width / max(n_correlations, 1))


def _after_bias(columns_per_level: float) -> float:
    return max(0.0, 1 - columns_per_level)
