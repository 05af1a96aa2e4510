"""Noise whose correlation and variances depend on parameters φ."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .correlations import Correlation
from .types import Array, Data


@dataclass(frozen=True)
class NoiseModel:
    """φ holds the correlation's parameters, then the coefficients of the log variance.

    The `columns` of the latter are standardised, so a fit's σ² is that of a typical row. Results
    state it where the columns as written are 0; `shift` is the log of the ratio.
    """

    correlation: Correlation | None
    columns: Array
    means: Array
    deviations: Array

    @property
    def n_correlations(self) -> int:
        return 0 if self.correlation is None else self.correlation.size

    @property
    def size(self) -> int:
        return self.n_correlations + len(self.columns)

    def restrict(self, places: Array) -> Self:
        """The model with only these entries of φ. The correlation can lose only its nugget."""
        of_variance = places[places >= self.n_correlations] - self.n_correlations
        count, correlation = len(places) - len(of_variance), self.correlation
        if correlation is not None and count < correlation.size:
            correlation = correlation.without_nugget() if count else None
        return type(self)(
            correlation,
            self.columns[of_variance],
            self.means[of_variance],
            self.deviations[of_variance],
        )

    @property
    def shift(self) -> Array:
        """The vector whose product with φ is the log of a typical row's variance over σ²."""
        return np.append(np.zeros(self.n_correlations), self.means / self.deviations)

    def applied(self, data: Data, phi: Array, as_written: bool = False) -> Data:
        """The data with this noise, beside their weights."""
        first, noise = self.n_correlations, data.noise
        if len(self.columns):
            ratios = np.exp(phi[first:] @ self.columns + as_written * self.shift @ phi)
            noise = replace(noise, variances=ratios * noise.diagonal(data.nobs))
        correlation = None if self.correlation is None else self.correlation.at(phi[:first])
        return replace(data, noise=noise, correlation=correlation)

    def gradient(self, data: Data, vectors: Array) -> Array:
        """The gradient of ½ log|Λ| + ½ Σ vᵀΛ⁻¹v, at the φ that `data` were given."""
        vectors = vectors / np.sqrt(data.noise.diagonal(data.nobs))
        if data.correlation is None:
            by_correlation, shares = np.zeros(0), np.einsum("kn,kn->n", vectors, vectors)
        else:
            by_correlation, shares = data.correlation.gradient(vectors)
        return np.append(by_correlation, 0.5 * self.columns @ (1.0 - shares))

    def rough_information(self) -> Array:
        """A guess at one row's information on each entry of φ."""
        information, first = np.full(self.size, 0.5), self.n_correlations
        if self.correlation is not None:
            information[:first] = self.correlation.information / first**0.5
        return information

    def starts(self) -> list[Array]:
        starts = [np.zeros(0)] if self.correlation is None else self.correlation.starts()
        return [np.append(start, np.zeros(len(self.columns))) for start in starts]

    def at_bound(self, phi: Array) -> Array:
        """See `Correlation.at_bound`."""
        flags, first = np.zeros(len(phi), dtype=bool), self.n_correlations
        if self.correlation is not None:
            flags[:first] = self.correlation.at_bound(phi[:first])
        return flags

    def values(self, phi: Array) -> Array:
        """The correlations, and the coefficients in the data's units."""
        of_correlation, rest = np.split(phi, [self.n_correlations])
        values = (
            of_correlation if self.correlation is None else self.correlation.values(of_correlation)
        )
        return np.append(values, rest / self.deviations)

    def sizes(self, phi: Array) -> Array:
        """φ, as far from 0 as its standard errors should measure."""
        of_correlation, rest = np.split(phi, [self.n_correlations])
        return np.append(
            of_correlation if self.correlation is None else self.correlation.sizes(of_correlation),
            rest,
        )

    def intervals(self, phi: Array, cov: Array, critical: float) -> Array:
        """Wald intervals for `values`, on a scale where they have no bounds."""
        first = self.n_correlations
        ends = phi[:, None] + np.outer(np.sqrt(cov.diagonal()), [-critical, critical])
        ends[first:] /= self.deviations[:, None]
        if self.correlation is not None:
            ends[:first] = self.correlation.intervals(phi[:first], cov[:first, :first], critical)
        return ends
