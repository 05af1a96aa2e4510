"""The ML or REML criterion as a function of θ alone, with β and σ² profiled out."""

from copy import copy
from math import inf, log, pi

import numpy as np

from ...progress import tick
from ..compiled import append_noise, least_squares, schur_complement
from ..likelihoods import (
    ConditionalEffects,
    Likelihood,
    Moments,
    conditional_effects,
    inverse_root,
    paired_traces,
    with_noise,
)
from ..types import Array
from .covariance import Covariance, Derivatives


class Profile:
    """The fit at one θ, where Γ is relative to σ². `value` is the negative log-likelihood."""

    __slots__ = (
        "_moments",
        "_root",
        "contrast",
        "covariance",
        "df",
        "likelihood",
        "point",
        "reml",
        "rss",
        "scale",
        "theta",
        "value",
    )

    def __init__(
        self, likelihood: Likelihood, covariance: Covariance, reml: bool, theta: Array
    ) -> None:
        tick()
        self.likelihood, self.covariance = likelihood, covariance
        self.reml, self.theta = reml, theta
        self._moments: Moments | None = None
        self.point = point = likelihood.at(covariance.matrix(theta))
        self.contrast, self._root, log_det_fixed = least_squares(point.gram())
        self.rss = point.weighted_rss(self.contrast)
        self.df: float = likelihood.nobs - likelihood.n_fixed * reml
        self.scale = 1.0 if likelihood.known else self.rss / self.df
        self.value = inf
        if likelihood.prior is not None and point.log_det < inf:
            self._settle_with_prior()
        elif point.log_det + log_det_fixed < inf and self.scale > 0.0:
            log_dets = point.log_det + likelihood.log_det_noise + reml * log_det_fixed
            noise = self.df * log(2.0 * pi * self.scale) + self.rss / self.scale
            self.value = 0.5 * (log_dets + noise)

    def moved(self, theta: Array) -> "Profile":
        return Profile(self.likelihood, self.covariance, self.reml, theta)

    def _solve_with_prior(self, scale: float) -> None:
        """Take the posterior mode of β at this σ². REML integrates β against the prior."""
        likelihood, prior = self.likelihood, self.likelihood.prior
        assert prior is not None
        self.scale, self._moments = scale, None
        self.contrast, self._root, log_det_fixed = least_squares(self.scaled_gram() * scale)
        self.rss, fixed = self.point.weighted_rss(self.contrast), self.reml * likelihood.n_fixed
        if not log_det_fixed < inf:
            self.value = inf
            return
        from_prior = scale * np.sum(prior[:, :-1] @ self.unscaled_cov() * prior[:, :-1])
        self.df = likelihood.nobs - fixed + self.reml * from_prior
        log_dets = self.point.log_det + likelihood.log_det_noise + self.reml * log_det_fixed
        squares = self.rss / scale + np.sum((prior @ self.contrast) ** 2)
        self.value = 0.5 * (log_dets + (likelihood.nobs - fixed) * log(2 * pi * scale) + squares)

    def _settle_with_prior(self) -> None:
        """The prior is not relative to σ², so β and σ² are found in turn."""
        self._solve_with_prior(self.scale if 0 < self.scale < inf else 1.0)
        for _ in range(0 if self.likelihood.known else 500):
            if self.value == inf or abs(self.rss / self.df / self.scale - 1) < 1e-13:
                break
            self._solve_with_prior(self.rss / self.df)

    def scaled_gram(self) -> Array:
        """[X y]ᵀΩ⁻¹[X y] / σ², with what a prior adds."""
        gram, prior = self.point.gram() / (self.scale or 1.0), self.likelihood.prior
        return gram if prior is None else gram + prior.T @ prior

    def held_at(self, scale: float) -> "Profile":
        """The same θ with σ² held at `scale`."""
        held = copy(self)
        if self.likelihood.prior is not None:
            held._solve_with_prior(scale)
        else:
            change = self.df * log(scale / self.scale) + self.rss * (1 / scale - 1 / self.scale)
            held.scale, held.value = scale, self.value + 0.5 * change
        return held

    @property
    def beta(self) -> Array:
        return -self.contrast[:-1]

    def unscaled_cov(self) -> Array:
        """(XᵀΩ⁻¹X)⁻¹."""
        p = self.likelihood.n_fixed
        half = np.triu(inverse_root(self._root[:p, :p]))
        return half @ half.T

    def cov(self) -> Array:
        """The covariance of β."""
        return self.scale * self.unscaled_cov()

    def conditional_effects(self) -> list[ConditionalEffects]:
        return conditional_effects(self.point, self.covariance.matrix(self.theta))

    def noise_vanished(self) -> bool:
        """Whether the random effects take up all of the residual, leaving σ² at its bound of 0."""
        if self.likelihood.known or self.theta.max(initial=0.0) < 1e6:
            return False
        return bool(self.rss - self.theta @ self.moments(False).quadratic < 1e-5 * self.rss)

    def moments(self, restricted: bool) -> Moments:
        """The moments in θ; if `restricted`, the traces have P = Ω⁻¹ − Ω⁻¹X(…)⁻¹XᵀΩ⁻¹ for Ω⁻¹."""
        moments = self._moments or self.point.moments(self.contrast, self.covariance.pairs)
        self._moments = moments
        if restricted and self.likelihood.n_fixed and self.covariance.size:
            cov = self.unscaled_cov()
            losses, overlap = self.fixed_effect_terms(cov)
            spread = losses @ cov
            fisher = moments.fisher - overlap
            if self.likelihood.exact_fisher:
                fisher += np.einsum("kij,lji->kl", spread, spread)
            trace = moments.trace - np.einsum("kii->k", spread)
            moments = moments._replace(trace=trace, fisher=fisher)
        return self.covariance.pool(moments)

    def fixed_effect_terms(self, cov: Array) -> tuple[Array, Array]:
        """XᵀΩ⁻¹VₖΩ⁻¹X for each entry k of Γ, and what estimating β takes off the Fisher sums."""
        pairs, halves = self.covariance.pairs, self.covariance.halves
        p, count = len(cov), len(pairs)

        def sums(factor: int, products: Array) -> tuple[Array, Array]:
            q, offset = len(products), sum(self.likelihood.widths[:factor])
            (entries,) = np.nonzero((pairs[:, 0] >= offset) & (pairs[:, 0] < offset + q))
            a, b = (pairs[entries] - offset).T
            losses, overlap = np.zeros((count, p, p)), np.zeros((count, count))
            between = products[:, q:-1]
            product = between[a] @ between[b].swapaxes(1, 2)
            losses[entries] = halves[entries, None, None] * (product + product.swapaxes(1, 2))
            leverage = np.einsum("apm,bpm->abm", between, cov @ between)
            weight = 2.0 * products[:, :q]
            if not self.likelihood.exact_fisher:
                weight -= leverage  # Each level's own block of ZᵀPZ, which stays semi-definite.
            overlap[entries[:, None], entries] = paired_traces(weight, leverage, a, b)
            return losses, overlap

        losses, overlap = self.point.sum_over_levels(sums)
        return losses, overlap

    def derivatives(self) -> Derivatives:
        """Where the Fisher sums are not exact, the Hessian has an estimate of them."""
        moments = self.moments(self.reml)
        if moments.between is None:
            return self._derivatives(moments, None)
        return self._derivatives(moments, moments.fisher + moments.between / self.scale)

    def exact_derivatives(self) -> Derivatives:
        """`derivatives`, with the Hessian from differences of the gradient where need be."""
        here = self.derivatives()
        if self.likelihood.exact_fisher:
            return here

        def trace_at(theta: Array) -> Array:
            return self.moved(theta).moments(self.reml).trace

        moments = self.moments(self.reml)
        whole = self.covariance.fisher_by_differences(
            self.theta, here.fisher, moments.trace, trace_at
        )
        return self._derivatives(moments, whole)

    def _derivatives(self, moments: Moments, whole_fisher: Array | None) -> Derivatives:
        """`whole_fisher` is for the Hessian, if the moments' own Fisher sums are not exact."""
        trace, quadratic, fisher, average, cross, _ = moments
        average = schur_complement(average, cross, self._root)
        if not self.likelihood.known:
            if whole_fisher is not None:
                whole_fisher = append_noise(self.theta, self.df, trace, whole_fisher)[1]
            trace, quadratic, fisher, average = with_noise(
                moments._replace(average=average),
                self.theta,
                self.df,
                self.rss,
                whole_fisher is None,
            )
            quadratic /= self.scale
            average /= self.scale
        hessian = average - 0.5 * (fisher if whole_fisher is None else whole_fisher)
        return Derivatives(0.5 * (trace - quadratic), 0.5 * fisher, hessian)
