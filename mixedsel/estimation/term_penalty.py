"""A penalty with its λ, weights and budgets, laid over the terms of a model."""

from collections.abc import Sequence

import numpy as np

from ..core import Array
from ..core.relaxation import Budget, Objective, Part, Penalty, Regularizer
from ..criteria import Candidate, ModelSpace
from ..errors import OptionError


class TermPenalty:
    """`widths` is the number of coordinates of x that each of `entries` has."""

    def __init__(
        self,
        penalty: Penalty,
        space: ModelSpace,
        entries: Sequence[Candidate],
        widths: Sequence[int],
        objective: Objective,
    ) -> None:
        self.penalty, self._n_fixed = penalty, objective.p
        extra = [1] * (objective.size - sum(widths))
        self.owners = np.repeat(np.arange(len(widths) + len(extra)), [*widths, *extra])
        given = _given_weights(penalty, space)
        weights = np.array([0.0 if e.bit & space.kept else given.get(e.bit, 1.0) for e in entries])
        self.terms = np.flatnonzero(weights)
        self._uniform = bool((weights[self.terms] == 1).all())
        self.weights = (weights * penalty.group_weight(np.array(widths, dtype=float)))[self.terms]
        self._random = np.array([entry.side for entry in entries])[self.terms] > 0

    def sizes(self, x: Array) -> Array:
        """The size of each penalised term."""
        return np.sqrt(np.bincount(self.owners, x * x))[self.terms]

    @property
    def adaptive(self) -> bool:
        return self.penalty.adaptive_weight(np.ones(1)) is not None

    def adapt(self, unpenalised: Array) -> None:
        if (weights := self.penalty.adaptive_weight(self.sizes(unpenalised))) is not None:
            self.weights = self.weights * weights

    def regularizer(
        self, lam: float | None, lam_re: float | None, k: int | None = None, k_re: int | None = None
    ) -> Regularizer:
        """Each side takes its budget if it has one, or else its λ, or else goes unpenalised."""
        lams = self.weights * np.where(self._random, lam_re or 0.0, lam or 0.0)
        parts, priced = [], np.ones(len(lams), dtype=bool)
        for budget, side in ((k, ~self._random), (k_re, self._random)):
            if budget is not None:
                if not self._uniform:
                    raise OptionError("With a budget k or k_re, a term's weight must be 0 or 1.")
                parts.append(Part(Budget(budget), self.terms[side], lams[side]))
                priced &= ~side
        priced &= lams > 0
        parts.append(Part(self.penalty, self.terms[priced], lams[priced]))
        return Regularizer(self.owners, self._n_fixed, parts)


def _given_weights(penalty: Penalty, space: ModelSpace) -> dict[int, float]:
    result: dict[int, float] = {}
    random = range(1, len(space.spec.random) + 1)
    for option, sides in (("weights", range(1)), ("weights_re", random)):
        for name, weight in dict(getattr(penalty, option) or {}).items():
            if not 0 <= weight < np.inf:
                raise OptionError(
                    f"The penalty's {option}[{name!r}] must be finite and at least 0."
                )
            result |= {entry.bit: float(weight) for entry in space.lookup(option, [name], sides)}
    return result
