"""The expected response as a function of a fit's parameters, and its standard error."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from ..core import Array
from ..core.families import Distribution, Given, Ordinal, WithZeros, normal_average
from ..design import Design
from ..errors import OptionError, check_choice
from ..estimation import Estimates

SCALES = ("response", "link", "mean", "conditional", "zero")


class Parameters(NamedTuple):
    """What a prediction needs of a fit, whether that was penalised or not."""

    beta: Array
    gamma: Array
    scale: float
    family: Array
    zero: Array
    phi: Array
    log_variance: Array  # The coefficients of the noise terms come last in it.

    @classmethod
    def of(cls, estimates: Estimates) -> Self:
        further = estimates.family_parameters, estimates.zero, estimates.phi, estimates.noise[0]
        return cls(estimates.beta, estimates.gamma, estimates.scale, *further)

    def given(self, design: Design, eta: Array) -> Given:
        """What the responses of the training rows are conditional on."""
        variances = self.scale * design.data_at(self.phi).noise.diagonal(design.nobs)
        given = design.spec.family.given(eta, self.family, design.trials, variances)
        return given._replace(zero=self.zero @ design.zero_design.columns)


@dataclass(frozen=True)
class Expectation:
    """Rows under a family. `spread` is the variance of random effects to average over, if any."""

    family: Distribution
    given: Given
    spread: Array | None = None

    def at(self, **changes: Any) -> Self:
        return replace(self, given=self.given._replace(**changes))

    def mean(self) -> Array:
        if self.spread is None:
            return self.family.mean(self.given)
        return self.family.average(self.given, self.spread)

    def level_probabilities(self) -> Array:
        family, given = self.family, self.given
        assert isinstance(family, Ordinal)
        if self.spread is None:
            return family.probabilities(given)
        return normal_average(
            lambda eta: family.probabilities(given._replace(eta=eta)), given.eta, self.spread
        )

    def without_zero_part(self) -> Self:
        return (
            replace(self, family=self.family.base) if isinstance(self.family, WithZeros) else self
        )

    def on_scale(self, scale: str) -> Array:
        if scale == "zero":
            return special.expit(self.given.zero)
        return (self.without_zero_part() if scale == "conditional" else self).mean()


def check_scale(family: Distribution, scale: str) -> None:
    check_choice("scale", scale, SCALES)
    if scale == "zero" and not isinstance(family, WithZeros):
        raise OptionError("scale='zero' gives the zero part's probability, and the model has none.")


class MeanInterval(NamedTuple):
    mean: Array
    error: Array
    lower: Array
    upper: Array


def mean_interval(
    rows: Expectation,
    scale: str,
    estimates: Estimates,
    contrasts: Array,
    zero_columns: Array,
    effect_variance: Array | float,
    critical: Array,
) -> MeanInterval:
    """By the delta method, for rows whose η has the error of `contrasts` β and of their effects.

    Each end is the mean itself, at the point of the estimates' confidence region where the tangent
    plane is lowest or highest. So the ends stay within the family's range. The error that the
    family's parameters bring is counted as the error in η that would move the mean as far.
    """
    given, n = rows.given, len(contrasts)

    def slope(field: str, step: Array | float, size: Array | float) -> Array:
        value = getattr(given, field)
        above, below = (rows.at(**{field: value + s * step}).on_scale(scale) for s in (1, -1))
        return (above - below) / (2 * size)

    error = np.sqrt(np.maximum(np.einsum("np,np->n", contrasts @ estimates.cov, contrasts), 0.0))
    step = 1e-5 * np.maximum(error, 1e-5 * (1 + np.abs(given.eta)))
    by_eta = slope("eta", step, step)
    by_zero = slope("zero", 1e-5, 1e-5) if len(zero_columns) else np.zeros(n)
    per_eta = np.divide(1.0, by_eta, out=np.zeros(n), where=by_eta != 0)
    steps = 1e-5 * np.diag(given.parameters)
    by_family = [slope("parameters", row, row.sum() or 1.0) * per_eta for row in steps]
    of_eta = np.column_stack([contrasts, *by_family, np.zeros((n, len(zero_columns)))])
    of_zero = np.column_stack([0 * of_eta[:, : len(of_eta.T) - len(zero_columns)], *zero_columns])
    cov = estimates.joint_cov[: len(of_eta.T), : len(of_eta.T)]
    eta_eta, eta_zero, zero_zero = (
        np.einsum("np,np->n", a @ cov, b)
        for a, b in ((of_eta, of_eta), (of_eta, of_zero), (of_zero, of_zero))
    )
    eta_eta = eta_eta + effect_variance
    if rows.family.transformed:  # Cox's allowance for the estimate of σ².
        eta_eta += 0.5 * given.noise_variance**2 / max(estimates.nobs - len(estimates.beta), 1)

    # The direction of steepest ascent, scaled so that a saturated mean still has one.
    size = np.hypot(by_eta, by_zero)
    a = np.divide(by_eta, size, out=np.ones(n), where=size > 0)
    b = np.divide(by_zero, size, out=np.zeros(n), where=size > 0)
    deviation = np.sqrt(np.maximum(a * a * eta_eta + 2 * a * b * eta_zero + b * b * zero_zero, 0.0))
    reach = critical / np.maximum(deviation, 1e-300)
    moves = reach * (a * eta_eta + b * eta_zero), reach * (a * eta_zero + b * zero_zero)
    lower, upper = (
        rows.at(eta=given.eta + sign * moves[0], zero=given.zero + sign * moves[1]).on_scale(scale)
        for sign in (-1, 1)
    )
    return MeanInterval(rows.on_scale(scale), size * deviation, lower, upper)
