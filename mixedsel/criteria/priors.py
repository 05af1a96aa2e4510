"""The probabilities of the candidate models before the data are seen."""

from functools import lru_cache
from math import inf, lgamma, log

import numpy as np
from scipy import special

from .space import ModelSpace

_LOG_GAMMA_HALF = lgamma(0.5)
# For `TermPrior`: the chances of the three kinds of study, and the Beta distributions of the rates.
_KINDS = 0.75, 0.2, 0.05
_WITH_FIXED, _WITHOUT_FIXED, _DESIGNED = (4, 4), (1, 5), (4, 4)
_MOST_FIXED = 0.9
_CORRELATED_ODDS = 0.5


def log_state_prior(space: ModelSpace, support: int, nobs: int) -> float:
    """The Dirichlet-multinomial probability of the candidates' states, with weights of ½.

    If a pool has more terms than there are rows, most must be out, and that state's weight is
    the size of the pool, as Castillo and van der Vaart propose for sparse models.
    """
    total = 0.0
    for _, states in space.states(support):
        *counts, out = map(int.bit_count, states)
        size = sum(counts) + out
        weight = size if size > nobs else 0.5
        whole = 0.5 * len(counts) + weight
        total += lgamma(whole) - lgamma(whole + size) + lgamma(out + weight) - lgamma(weight)
        for count in counts:
            total += lgamma(count + 0.5) - _LOG_GAMMA_HALF
    return total


def log_choices(space: ModelSpace, support: int) -> float:
    """The log of the number of supports with as many fixed and as many random candidates."""
    pairs = zip(
        space.counts(space.full & ~space.kept), space.counts(support & ~space.kept), strict=True
    )
    return sum(lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1) for n, k in pairs)


def _log_rate(inside: int, size: int, a: float, b: float, most: float = 1.0) -> float:
    """The log chance of one set of `inside` terms among `size`.

    Terms are in at a rate with the prior Beta(a, b), cut off at `most`.
    """
    first, second = a + inside, b + size - inside
    below = max(special.betainc(first, second, most), 1e-300) / special.betainc(a, b, most)
    return float(special.betaln(first, second) - special.betaln(a, b) + log(below))


class TermPrior:
    """The log prior of `bayes`: terms belong independently, at rates that are integrated out.

    A study is of one of three kinds. Mostly, a slope is likelier if its fixed effect is in. In a
    designed experiment all terms share one rate. And sometimes every real effect varies. The extras
    share a rate of their own. A bar is half as likely to be correlated as not.
    """

    def __init__(self, space: ModelSpace) -> None:
        self._space, free = space, space.full & ~space.kept
        self._fixed = free & sum(entry.bit for entry in space.fixed)
        self._random = free & ~self._fixed

    def __call__(self, support: int) -> float:
        backed = self._random & self._space.on_every_side(support)
        bare = self._random & ~backed
        terms = _log_kinds(
            ((support & self._fixed).bit_count(), self._fixed.bit_count()),
            ((support & backed).bit_count(), backed.bit_count()),
            ((support & bare).bit_count(), bare.bit_count()),
        )
        if extras := self._space.all_extras & ~self._space.kept:
            terms += _log_rate((support & extras).bit_count(), extras.bit_count(), 1, 1)
        return terms + log(_CORRELATED_ODDS) * (support & self._space.correlations).bit_count()


@lru_cache(maxsize=2**14)
def _log_kinds(fixed: tuple[int, int], backed: tuple[int, int], bare: tuple[int, int]) -> float:
    """The log prior, summed over the kinds of study.

    Each argument counts the terms that are in and the candidates: among the fixed terms, among the
    slopes whose fixed effect is in, and among the other slopes.
    """
    alone = _log_rate(*fixed, 1, 1, most=_MOST_FIXED)
    kinds = [
        alone + _log_rate(*backed, *_WITH_FIXED) + _log_rate(*bare, *_WITHOUT_FIXED),
        _log_rate(fixed[0] + backed[0] + bare[0], fixed[1] + backed[1] + bare[1], *_DESIGNED),
        alone if backed[0] == backed[1] and not bare[0] else -inf,
    ]
    return float(np.logaddexp.reduce(np.log(_KINDS) + kinds))
