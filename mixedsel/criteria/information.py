"""Information criteria. All are on the scale of −2 log L, and all come from an ML fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import e, inf, log, nan, pi
from typing import Protocol, Self

import numpy as np

from ..core import Array, Data, stack
from ..core.compiled import least_squares
from ..core.engines import Engine, Shape, Solution
from ..core.fitting import Profile
from ..core.likelihoods import build_likelihood, redundant
from ..design import Design
from .priors import log_choices, log_state_prior
from .space import ModelSpace

# These depend only on which terms are in: the penalty for k parameters and n rows.
SIZE_PENALTIES: dict[str, Callable[[int, int, ModelSpace, int], float]] = {
    "adaptive_bic": lambda k, n, space, support: (
        k * log(n) - 2.0 * log_state_prior(space, support, n)
    ),
    "bic": lambda k, n, space, support: k * log(n),
    "aic": lambda k, n, space, support: 2.0 * k,
    "aicc": lambda k, n, space, support: 2.0 * k * n / (n - k - 1) if n > k + 1 else inf,
    "ebic": lambda k, n, space, support: k * log(n) + 2.0 * log_choices(space, support),
}
REPORTED = ("aic", "aicc", "bic", "ebic", "jones_bic", "caic", "adaptive_bic", "bayes")
COUNTING_TERMS = ("bayes", "adaptive_bic", "ebic")  # The others see only the parameters.
CRITERIA = ("bayes", *SIZE_PENALTIES, "jones_bic", "caic", "cv")

Fold = tuple[Engine, Engine]  # To train on, and to test on.


def effective_size(data: Data, gamma: Array) -> float:
    """Jones' 1ᵀC⁻¹1, where C is the correlation matrix of y and Γ is relative to σ²."""
    variances, groupings, used, start = data.noise.diagonal(data.nobs), [], [], 0
    for grouping in data.groupings:
        varying = [j for j in range(len(grouping.columns)) if gamma[start + j, start + j] > 0]
        columns, places = [grouping.columns[j] for j in varying], [start + j for j in varying]
        z = stack(columns, data.nobs)
        own = np.einsum("an,an->n", gamma[np.ix_(places, places)] @ z, z)
        variances = variances + own * grouping.row_variances()
        groupings.append(replace(grouping, columns=columns))
        used += places
        start += len(grouping.columns)
    deviations = build_likelihood(
        replace(data, response=np.sqrt(variances), fixed=[], groupings=groupings)
    )
    return float(deviations.at(gamma[np.ix_(used, used)]).gram()[0, 0])


def conditional_aic(profile: Profile) -> float:
    """Vaida and Blanchard's criterion, with their small-sample penalty if σ² is estimated."""
    likelihood, theta = profile.likelihood, profile.theta
    n, p = likelihood.nobs, likelihood.n_fixed
    moments = profile.moments(restricted=True)
    hat_trace = p + theta @ moments.trace
    rss = profile.rss - theta @ moments.quadratic
    deviance = n * log(2 * pi * profile.scale) + likelihood.log_det_noise + rss / profile.scale
    if likelihood.known:
        return float(deviance + 2 * hat_trace)
    if n <= p + 2:
        return inf
    penalty = n * ((n - p - 1) * (hat_trace + 1) + p + 1) / ((n - p) * (n - p - 2))
    return float(deviance + 2 * penalty)


def folds_of(engine: Engine, held_out: Sequence[Array]) -> list[Fold]:
    """`held_out` has the rows of each fold."""
    rows = np.arange(engine.likelihood.nobs if held_out else 0)
    return [(engine.take(np.delete(rows, test)), engine.take(test)) for test in held_out]


def held_out_deviance(shape: Shape, theta: Array, folds: Sequence[Fold]) -> float:
    """−2 log of the marginal likelihood of each fold's groups, under the fit to the others."""
    total = 0.0
    for train, test in folds:
        # A column that only the held-out groups have, such as a rare level's, gets no effect.
        columns, nobs = train.likelihood.columns()[shape.fixed], train.likelihood.nobs
        seen = replace(shape, fixed=np.delete(shape.fixed, redundant(columns, False, nobs)[0]))
        total += 2 * train.held_out_value(seen, theta, test)
    return total


def integrated_penalty(gram: Array, k: int, n: int) -> float:
    """What to add to BIC so that it penalises the fixed effects for their real information.

    BIC's log n takes each coefficient to be informed by every row alike. With more effects than
    rows that is far from true: one with a random slope is informed only by the groups, and one
    without, very well if the slopes leave little noise. This integrates the coefficients out
    instead, under a normal prior in which the k effects share the variance of y equally. `gram` is
    [X y]ᵀΩ⁻¹[X y] in coordinates where y and the columns have unit variance.

    The integral costs log|I + XᵀΩ⁻¹X / k|, which lets in for nothing a coefficient that the data
    say nothing about. With e²I in place of I, each costs at least the 2 of AIC.
    """
    p, k = len(gram) - 1, max(k, 1)

    def ridge(weight: float) -> tuple[Array, Array, float]:
        ridged = gram.copy()
        ridged.flat[:: p + 2] += weight
        return least_squares(ridged)

    shrinkage = k * (ridge(k)[0].dot(least_squares(gram)[0]) - 1.0)
    return ridge(e**2 * k)[2] - p * log(k * n) + shrinkage


@dataclass(frozen=True)
class ComparisonSet:
    """Where a model stands among the candidates, which some criteria depend on."""

    space: ModelSpace
    support: int
    overparameterised: bool
    held_out: Sequence[Array] = ()  # The rows of each fold, under cross-validation.
    bayes_penalty: Callable[[], float] | None = None  # As the search found it, on the same rows.

    def on_other_rows(self) -> Self:
        return replace(self, held_out=(), bayes_penalty=None)


class Judged(Protocol):
    """A model that the criteria can judge, whether it was fitted alone or as a candidate."""

    @property
    def place(self) -> ComparisonSet: ...
    @property
    def design(self) -> Design: ...

    def solution(self) -> Solution:
        """The ML fit, in any coordinates."""

    def deviance(self) -> float:
        """−2 log L at the ML estimate, in the data's units."""

    def bayes_penalty(self) -> float: ...

    def held_out_deviance(self) -> float:
        """The criterion `cv`, in the data's units."""

    def standardised_gram(self) -> Array:
        """The Gram matrix that `integrated_penalty` takes."""


def criterion(name: str, model: Judged) -> float:
    deviance, place = model.deviance(), model.place
    if name == "bayes":
        return deviance + model.bayes_penalty()
    if name == "cv":
        return model.held_out_deviance()
    solution = model.solution()
    profile, k = solution.profile, solution.n_parameters
    n, covariance = profile.likelihood.nobs, profile.covariance
    if name == "adaptive_bic" and place.overparameterised:
        columns = profile.likelihood.n_fixed + min(covariance.size, covariance.q)
        deviance += integrated_penalty(model.standardised_gram(), columns, n)
    if name in SIZE_PENALTIES:
        return deviance + SIZE_PENALTIES[name](k, n, place.space, place.support)
    if name == "jones_bic":
        if not model.design.in_memory:
            return nan
        return deviance + k * log(effective_size(solution.rows(), covariance.matrix(profile.theta)))
    units = deviance - 2 * profile.value  # The profile's y may be rescaled.
    return units + conditional_aic(profile) + 2 * solution.n_further
