"""Sparsity penalties.

A penalty sees one non-negative *size* for each term: the absolute value of its coefficient, or
the norm of its coefficients if it has several. Signs, groups, weights and γ ≥ 0 are dealt with
in `regularizer`, once for all penalties.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...errors import OptionError, check_choice
from ..types import Array


@dataclass(frozen=True, kw_only=True)
class Penalty(ABC):
    """Base class of the penalties: subclass it and write `value` and `prox`.

    Parameters
    ----------
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    weights: Mapping[str, float] | None = None
    weights_re: Mapping[str, float] | None = None

    @abstractmethod
    def value(self, size: Array, lam: Array) -> Array:
        """The penalty's value.

        Parameters
        ----------
        size : ndarray
            Each term's size, which is never negative.
        lam : ndarray
            Each term's strength λ.

        Returns
        -------
        ndarray
            The penalty on each term.
        """

    @abstractmethod
    def prox(self, size: Array, lam: Array, step: float) -> Array:
        """The penalty's proximal operator.

        Parameters
        ----------
        size : ndarray
            Each term's size, which is never negative.
        lam : ndarray
            Each term's strength λ.
        step : float
            The length of the proximal step.

        Returns
        -------
        ndarray
            For each term, the t ≥ 0 that minimises ``step * value(t, lam) + (t - size)**2 / 2``.
        """

    def group_weight(self, columns: Array) -> Array:
        """How λ grows with the number of a term's columns.

        Parameters
        ----------
        columns : ndarray
            Each term's number of columns.

        Returns
        -------
        ndarray
            The multiplier for each term; by default the root of its number of columns.
        """
        return np.sqrt(columns)

    def adaptive_weight(self, size: Array) -> Array | None:
        """How λ adapts to the unpenalised estimates.

        Parameters
        ----------
        size : ndarray
            The size of each term's unpenalised estimate.

        Returns
        -------
        ndarray or None
            The multiplier for each term; by default None, for a penalty that does not adapt.
        """
        return None


@dataclass(frozen=True)
class L0(Penalty):
    """λ for each coefficient that is not zero or, with `k` and `k_re`, a budget of terms.

    Parameters
    ----------
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    def value(self, size: Array, lam: Array) -> Array:
        return lam * (size > 0)

    def prox(self, size: Array, lam: Array, step: float) -> Array:
        return size * (size * size > 2.0 * step * lam)

    def group_weight(self, columns: Array) -> Array:
        return columns


@dataclass(frozen=True)
class Budget(Penalty):
    """The constraint that at most `terms` sizes are not zero."""

    terms: int

    def value(self, size: Array, lam: Array) -> Array:
        return np.full(len(size), 0.0 if np.count_nonzero(size) <= self.terms else np.inf)

    def prox(self, size: Array, lam: Array, step: float) -> Array:
        result = size.copy()
        result[np.argsort(-size, kind="stable")[self.terms :]] = 0.0
        return result


@dataclass(frozen=True)
class L1(Penalty):
    """The lasso, λt.

    Parameters
    ----------
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    def value(self, size: Array, lam: Array) -> Array:
        return lam * size

    def prox(self, size: Array, lam: Array, step: float) -> Array:
        return np.maximum(size - step * lam, 0.0)


@dataclass(frozen=True)
class AdaptiveLasso(L1):
    """The lasso with the weights 1 / (size of the unpenalised estimate + `offset`).

    Parameters
    ----------
    offset : float, default 0.01
        A positive number that keeps the weight of an estimate of zero finite.
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    offset: float = 0.01

    def __post_init__(self) -> None:
        _require(self.offset > 0, "AdaptiveLasso needs offset > 0")

    def adaptive_weight(self, size: Array) -> Array:
        return 1.0 / (size + self.offset)


@dataclass(frozen=True)
class _Folded(Penalty):
    """A penalty whose slope is constant, then falls linearly to zero, and stays there."""

    a: float
    knot: float | None = None

    @abstractmethod
    def _knots(self) -> tuple[float, float]:
        """Where the slope begins to fall and where it reaches zero, in units of the knot."""

    def __post_init__(self) -> None:
        first, last = self._knots()
        valid = last > 0 and first <= last and (self.knot is None or self.knot > 0)
        _require(valid, f"{type(self).__name__} needs a larger a, and knot > 0")

    def _shape(self, lam: Array) -> tuple[Array, Array | float, Array | float]:
        first, last = self._knots()
        if self.knot is None:
            return lam, first * lam, last * lam
        return lam * self.knot, first * self.knot, last * self.knot

    def value(self, size: Array, lam: Array) -> Array:
        slope, first, last = self._shape(lam)
        capped = np.minimum(size, last)
        bent = np.maximum(capped - first, 0.0)
        return slope * (capped - 0.5 * bent * bent / np.maximum(last - first, 1e-300))

    def prox(self, size: Array, lam: Array, step: float) -> Array:
        # The best of the minimisers on the three pieces is exact even where this is not convex.
        slope, first, last = self._shape(lam)
        shrinkage, width = step * slope, last - first
        # Where the middle piece is concave its minimum is an end, which the others offer.
        middle = (size * width - shrinkage * last) / np.where(
            width > shrinkage, width - shrinkage, 1.0
        )
        options = np.empty((3, len(size)))
        options[0] = np.minimum(np.maximum(size - shrinkage, 0.0), first)
        options[1] = np.minimum(np.maximum(middle, first), last)
        options[2] = np.maximum(size, last)
        costs = step * self.value(options, lam) + 0.5 * (options - size) ** 2
        return options[costs.argmin(axis=0), np.arange(len(size))]


@dataclass(frozen=True)
class SCAD(_Folded):
    """Smoothly clipped absolute deviation: slope λ up to λ, falling to zero at `a`·λ.

    With a `knot` σ it is λ times the SCAD function of σ, so the shape no longer moves with λ.

    Parameters
    ----------
    a : float, default 3.7
        Where the penalty stops growing, in units of λ or of the `knot`.
    knot : float, optional
        A fixed unit for the penalty's shape; by default that unit is λ.
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    a: float = 3.7

    def _knots(self) -> tuple[float, float]:
        return 1.0, self.a


@dataclass(frozen=True)
class MCP(_Folded):
    """The minimax concave penalty: slope λ at 0, falling to zero at `a`·λ; `knot` as in SCAD.

    Parameters
    ----------
    a : float, default 3.0
        Where the penalty stops growing, in units of λ or of the `knot`.
    knot : float, optional
        A fixed unit for the penalty's shape; by default that unit is λ.
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    a: float = 3.0

    def _knots(self) -> tuple[float, float]:
        return 0.0, self.a


@dataclass(frozen=True)
class CAD(_Folded):
    """Clipped absolute deviation, λ·min(t, `a`·λ); `knot` as in SCAD.

    Parameters
    ----------
    a : float, default 2.0
        Where the penalty stops growing, in units of λ or of the `knot`.
    knot : float, optional
        A fixed unit for the penalty's shape; by default that unit is λ.
    weights : dict, optional
        Multipliers of λ for fixed terms, by name. The default is 1, and 0 leaves a term
        unpenalised.
    weights_re : dict, optional
        The same for random terms.
    """

    a: float = 2.0

    def _knots(self) -> tuple[float, float]:
        return self.a, self.a


PENALTIES: dict[str, type[Penalty]] = {
    "l0": L0,
    "l1": L1,
    "alasso": AdaptiveLasso,
    "scad": SCAD,
    "mcp": MCP,
    "cad": CAD,
}


def as_penalty(penalty: str | Penalty) -> Penalty:
    if isinstance(penalty, Penalty):
        return penalty
    if not isinstance(penalty, str):
        raise OptionError(
            f"penalty must be a name or an instance of mixedsel.Penalty, not {penalty!r}."
        )
    check_choice("penalty", penalty, PENALTIES)
    return PENALTIES[penalty]()


def penalty_name(penalty: Penalty) -> str:
    names = {kind: name for name, kind in PENALTIES.items()}
    return names.get(type(penalty), type(penalty).__name__)


def _require(condition: bool, message: str) -> None:
    if not condition:
        raise OptionError(f"{message}.")
