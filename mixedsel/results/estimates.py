"""A fit's estimates and criteria."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..core import Array
from ..errors import ModelError
from ..estimation import Fit, FittedModel, FullRankModel, LiveFit
from ..inference import Parameters, coefficient_tables, family_parameters, further_parameters
from .predicting import Predicting


class WithEstimates(Predicting):
    def __init__(self, fit: Fit, model_class: Any) -> None:
        super().__init__(fit.spec, fit.design, fit.estimates.beta, model_class)
        self._fit, self._estimates = fit, fit.estimates

    def _means(self) -> list[Array]:
        return [effects.mean for effects in self._fit.effects]

    def _parameters(self) -> Parameters:
        return Parameters.of(self._estimates)

    def _dropped_terms(self, group: str = "") -> list[str]:
        """The terms that a selection left out: the fixed ones, or a grouping factor's."""
        return []

    def _fitted(self, purpose: str) -> FittedModel:
        if isinstance(self._fit, LiveFit):
            return self._fit.model
        return FittedModel(
            FullRankModel.of(self._design(purpose)), None, self._estimates.quadrature
        )

    @property
    def formula(self) -> str:
        """The model as a formula with bars."""
        return str(self._spec.formula)

    @property
    def aliased(self) -> list[str]:
        """The columns that were dropped as redundant; random ones read `column | group`."""
        return self._spec.aliased_names()

    @property
    def nobs(self) -> int:
        """The number of rows fitted."""
        return self._estimates.nobs

    @property
    def reml(self) -> bool:
        """Whether the estimates are by REML."""
        return self._estimates.reml

    @property
    def converged(self) -> bool:
        """Whether one more Newton step would gain next to nothing."""
        return self._estimates.converged

    @property
    def singular(self) -> bool:
        """Whether a variance is zero, or random effects are perfectly correlated."""
        return self._estimates.singular

    @property
    def llf(self) -> float:
        """The log-likelihood, restricted under REML, with its constant as in lme4."""
        return self._estimates.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the ML fit."""
        return self._fit.criterion("aic")

    @property
    def bic(self) -> float:
        """Schwarz's criterion, from the ML fit."""
        return self._fit.criterion("bic")

    @property
    def ic(self) -> pd.Series:
        """All the criteria, from the ML fit; `cv` only after a selection by it."""
        return pd.Series({name: self._fit.criterion(name) for name in self._fit.criterion_names})

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the fixed effects."""
        return self._by_coefficient(np.sqrt(self._estimates.cov.diagonal()))

    bse_fe = bse

    @property
    def scale(self) -> float:
        """The residual variance σ²; 1 with known variances, or with another family."""
        return self._estimates.scale

    @property
    def family(self) -> str:
        """The name of the response's family."""
        return self._spec.family.name

    @property
    def link(self) -> str:
        """The name of its link."""
        return self._spec.family.link.name

    @property
    def dispersion(self) -> float | None:
        """The family's dispersion as glmmTMB's `sigma` gives it, or None if it has none.

        That is the negative binomial's size, nbinom1's φ, the gamma's coefficient of variation, the
        precision of the beta or the beta-binomial, or the scale of Student's t.
        """
        return family_parameters(self._spec, self._estimates).get("dispersion")

    @property
    def family_params(self) -> pd.Series:
        """All the parameters of the family beyond its mean, such as the `dispersion`."""
        return pd.Series(family_parameters(self._spec, self._estimates), dtype=float)

    @property
    def families(self) -> pd.DataFrame:
        """The families that competed under `family="auto"` or a list, with the winner first.

        Each has its `family`, the kind of its `zero` part, the best `formula` and `zero_formula`
        that were found for it, their `llf` and criterion, and the `delta` and `weight` of that.
        """
        if self._fit.families is None:
            raise ModelError(
                "The family was named; to compare several, pass family='auto' or a list."
            )
        return self._fit.families.copy()

    @property
    def zero(self) -> str | None:
        """The kind of the zero part, `"inflated"` or `"hurdle"`; None if the model has none."""
        return self._spec.formula.zero.kind

    @property
    def zero_formula(self) -> str | None:
        """The terms of the zero part; None if the model has none."""
        return self._spec.formula.zero.formula() if self.zero else None

    @property
    def thresholds(self) -> pd.Series:
        """An ordinal model's thresholds θ, in P(Y ≤ k) = F(θₖ − η); `tidy` has their errors."""
        if not self._spec.family.has_thresholds:
            raise ModelError("Only a model with family='ordinal' has thresholds.")
        tables = coefficient_tables(self._spec, self._estimates, 0.05)
        return tables["threshold"]["effect"].rename(None)

    def _random_names(self) -> dict[str, list[str]]:
        return {part.name: [column.name for column in part.columns] for part in self._spec.random}

    @property
    def varcorr(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the covariance matrix of its random effects."""
        gamma, names = self._estimates.gamma, self._random_names()
        return {
            part.name: pd.DataFrame(
                gamma[part.span, part.span], names[part.name], names[part.name], copy=True
            )
            for part in self._spec.random
        }

    @property
    def cov_re(self) -> pd.DataFrame:
        """`varcorr` of the first grouping factor."""
        return next(iter(self.varcorr.values()))

    @cached_property
    def ranef_cov(self) -> dict[str, dict[Any, pd.DataFrame]]:
        """For each grouping factor and level, the conditional covariance of its effects."""
        return {
            group: {
                level: pd.DataFrame(cov, means.columns, means.columns, copy=True)
                for level, cov in zip(means.index, effects.cov, strict=True)
            }
            for (group, means), effects in zip(self.ranef.items(), self._fit.effects, strict=True)
        }

    @property
    def random_effects_cov(self) -> dict[Any, pd.DataFrame]:
        """`ranef_cov` of the first grouping factor."""
        return next(iter(self.ranef_cov.values()))

    def _components(self) -> pd.Series:
        return pd.Series(further_parameters(self._spec, self._estimates), dtype=float)

    @property
    def noise_params(self) -> pd.Series:
        """The correlation's parameters, and then the coefficients of the log variance.

        The first are `rho`; `phi1`, `theta1` and so on; `range` and `nugget`; or the correlations
        between visits. `scale` is the variance where the noise terms are 0, or at the first visit.
        """
        return pd.Series(self._estimates.noise[0], self._spec.noise_names(), float, copy=True)

    @property
    def noise_cov(self) -> pd.DataFrame:
        """The covariance of the noise between visits, where any other noise terms are 0."""
        if not self._spec.formula.noise.by_visit:
            raise ModelError("noise_cov needs correlation='unstructured'; see noise_params.")
        visits, values = self._spec.visits(), self._estimates.noise[0]
        pairs = np.triu_indices(len(visits), 1)
        matrix, (correlations, logs) = np.eye(len(visits)), np.split(values, [len(pairs[0])])
        matrix[pairs] = matrix[pairs[::-1]] = correlations
        deviations = np.exp(0.5 * np.append(0.0, logs[: len(visits) - 1]))
        return pd.DataFrame(self.scale * matrix * np.outer(deviations, deviations), visits, visits)

    @property
    def rsquared(self) -> pd.Series:
        """Nakagawa and Schielzeth's `marginal` and `conditional` R², with Johnson's slopes.

        With a family, these and `icc` are on the latent scale.
        """
        fixed, random, noise = self._fit.shares
        return pd.Series({"marginal": fixed, "conditional": fixed + random}) / (
            fixed + random + noise
        )

    @property
    def icc(self) -> float:
        """The random effects' share of the variance that the fixed effects leave."""
        _, random, noise = self._fit.shares
        return random / (random + noise)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the fixed effects.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.
        """
        names, shown = self._spec.coefficient_names(), self._spec.reported
        return pd.DataFrame(self._estimates.cov[shown, shown], names, names, copy=True)
