"""Any candidate model's ML fit and criteria, from one likelihood that holds them all."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import inf, log
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..core import Array
from ..core.compiled import compile_kernels
from ..core.engines import Shape, Solution
from ..core.fitting import Coordinates, Covariance, Refit
from ..core.likelihoods import Likelihood, overparameterised
from ..design import Design, Rounding, centres_of, factors_of, keys_for
from .absorption import Absorption
from .bayes import Correlated, VarianceSizes, correlation_penalty, fixed_penalty, signed_penalty
from .information import ComparisonSet, Fold, criterion, folds_of, held_out_deviance
from .overlaps import Overlaps
from .priors import TermPrior
from .scaling import termwise_coordinates
from .slopes import Slopes
from .space import Candidate, ModelSpace, columns_of


@dataclass(frozen=True, slots=True)
class CandidateFit:
    support: int
    shape: Shape
    refit: Refit
    deviance: float
    state: Any  # The engine's.


@lru_cache(maxsize=4096)
def _covariance(blocks: tuple[int, ...], shared: tuple[bool, ...]) -> Covariance:
    return Covariance(blocks, shared)


class CandidateModels:
    """The candidates, in coordinates where neither units nor origins nor reference levels matter.

    A start for Γ is a matrix over all the random columns, or a vector of its diagonal.
    """

    def __init__(
        self,
        design: Design,
        likelihood: Likelihood,
        space: ModelSpace,
        rounding: Rounding = Rounding.NONE,
    ) -> None:
        compile_kernels()
        self.design, self.space, self.source = design, space, likelihood
        self.centres = centres_of(design, rounding) if space.bars else {}
        self.slopes = Slopes.of(design, likelihood, space, self.centres)
        termwise = termwise_coordinates(likelihood, space, search=True)
        length = np.linalg.norm(termwise.fixed[:, [-1]].T @ likelihood.columns())  # The response's.
        length = np.maximum(length, np.sqrt(likelihood.nobs))
        self.coordinates = Coordinates(termwise.fixed, self.slopes.mixing * length)
        self.likelihood = self.coordinates.apply(likelihood)
        self.overlaps = Overlaps(space, self.likelihood.columns()[:-1], likelihood.nobs)
        self.overparameterised = overparameterised(likelihood)
        self.shift = 2 * likelihood.nobs * log(termwise.y_unit)  # From the working deviance.
        self.folds: Sequence[Fold] = ()
        self.prior = TermPrior(space)
        # The term of each column of X, and of Z.
        self.owners = np.repeat(np.arange(len(space.fixed)), [len(e.columns) for e in space.fixed])
        self.widths = [sum(map(len, runs)) for runs in self.slopes.runs]
        self.random_owners = np.repeat(np.arange(len(self.widths)), self.widths)
        kept = np.array([bool(entry.bit & space.kept) for entry in space.entries], dtype=bool)
        self._kept = kept[len(space.fixed) :]
        self._free_owners = np.where(kept[self.owners], -1, self.owners)
        self._independent: dict[int, CandidateFit] = {}
        self._deviances: dict[int, float] = {}  # For `_ratio_statistic`, converged or not.
        self._must_correlate = sum(e.bit for e in space.random if not self._statable(e))
        self.absorption = Absorption(design, space)
        self.engine = design.engine(self.likelihood, self.coordinates)
        droppable = np.array([bool(entry.term) for entry in space.random], dtype=bool) & ~self._kept
        self._droppable_slopes = droppable[self.random_owners]
        # The extra of each parameter, or −1 for one with a flat prior, as a zero part's intercept.
        self._extra_owners = np.full(sum(len(part.places) for part in space.extras), -1)
        for number, part in enumerate(space.extras):
            self._extra_owners[part.places] = -1 if part.bit & space.kept else number
        self._zero_intercept = space.extras[0].bit if design.spec.formula.zero else 0
        self._extra_owners[: bool(self._zero_intercept)] = -1
        if design.spec.formula.noise:
            self.likelihood = self._pilot_likelihood()

    def _pilot_likelihood(self) -> Likelihood:
        """The paths' likelihood, with the noise of the largest model that can be fitted."""
        space = self.space
        support = space.kept if self.overparameterised else space.full
        fit = self.fit(self.allowed(support | space.all_extras), np.ones(len(self.random_owners)))
        return self.likelihood_of(fit) if fit.refit.converged else self.engine.likelihood

    def translated(self, change: Array, held_out: Sequence[Array]) -> Self:
        """The same candidates, for data in which every estimate of β is larger by `change`."""
        working = np.linalg.solve(self._fixed_mixing, change) / self.coordinates.y_unit
        models = copy(self)
        models.engine = self.engine.translated(working)
        models.likelihood = models.engine.likelihood
        models.folds = folds_of(models.engine, held_out)
        models._independent, models._deviances = {}, {}
        return models

    @cached_property
    def _fixed_mixing(self) -> Array:
        return self.coordinates.fixed[:-1, :-1].toarray()

    def likelihood_of(self, fit: CandidateFit) -> Likelihood:
        """The likelihood of all the columns, with the working model of this fit."""
        return self.engine.working_likelihood(fit.shape, fit.state)

    def _statable(self, entry: Candidate) -> bool:
        """Whether a formula can state the term's independent effects, and tell them from noise."""
        design, spec = self.design, self.design.spec
        if not (self.space.restated(entry) and (factors := factors_of(spec, entry.term))):
            return True
        bar = spec.formula.bars[self.space.bar_of(entry)]
        keys = keys_for(spec, bar, entry.term)
        if (
            keys is None
            or design.noise.blocks
            or spec.formula.noise.correlation
            or bar.group in spec.related
            or set(keys) in [set(b.keys) for b in spec.formula.bars]
        ):
            return False
        inner = dict(zip(keys[len(bar.keys) :], factors, strict=True))
        return design.noise.variances is not None or design.n_cells(bar, inner) < design.nobs

    def allowed(self, support: int) -> int:
        """The canonical one among the sets of terms that give the same model as this one."""
        if support & self.overlaps.mask:
            support = self.overlaps.resolved(support)
        if absorbed := self.absorption.by_noise(support) & ~self.space.kept:
            support = self.space.without(support, absorbed)
        if forced := support & self._must_correlate:
            support |= sum(bar.bit for bar in self.space.bars if bar.terms & forced)
        support = self.space.canonical(support)
        if absorbed := self.absorption.by_fixed(support) & ~self.space.kept:
            support = self.space.close(support & ~absorbed)  # A slope may still need its bit.
        return support

    def n_parameters(self, support: int) -> int:
        count = self.space.n_parameters(self.absorption.remaining(support))
        count += len(self.design.spec.family.parameters)
        return (
            count - len(self.overlaps.redundant_columns(support)) if self.overlaps.mask else count
        )

    def shape(self, support: int) -> Shape:
        space, slopes = self.space, self.slopes
        members, places = space.members(self.absorption.remaining(support))
        fixed = columns_of(space.fixed, members)
        if self.overlaps.mask:
            fixed = np.setdiff1d(fixed, self.overlaps.redundant_columns(support))
        runs = [(run, True) for j in places for run in slopes.runs[j]]
        for bar in space.bars if support & space.correlations else ():
            if support & bar.bit:
                inside = [j for j in places if space.random[j].bit & bar.terms]
                runs = [run for run in runs if self.random_owners[run[0][0]] not in inside]
                runs = sorted([*runs, ([j for place in inside for j in slopes.free[place]], False)])
        random = np.array([j for run, _ in runs for j in run], dtype=np.int64)
        blocks = tuple([len(run) for run, _ in runs]), tuple([shared for _, shared in runs])
        extra = space.extra_places(support)
        return Shape(fixed, random, _covariance(*blocks), extra, self._droppable_slopes[random])

    def gamma(self, fit: CandidateFit) -> Array:
        """The fit's Γ relative to σ², in the form of a start."""
        random, covariance = fit.shape.random, fit.shape.covariance
        gamma, q = covariance.matrix(fit.refit.theta), len(self.random_owners)
        whole = np.zeros(q if covariance.diagonal else (q, q))
        if covariance.diagonal:
            whole[random] = gamma.diagonal()
        else:
            whole[np.ix_(random, random)] = gamma
        return whole

    def fit(
        self, support: int, start: Array, needed: float = inf, shape: Shape | None = None
    ) -> CandidateFit:
        """The fit from `start`, which is given up if the deviance `needed` is out of reach."""
        if support in self._independent:
            return self._independent[support]
        shape = shape or self.shape(support)
        random, covariance = shape.random, shape.covariance
        if start.ndim == 1 and covariance.size == len(random):
            theta = start[random]
        else:
            gamma = np.diag(start[random]) if start.ndim == 1 else start[np.ix_(random, random)]
            if not covariance.diagonal:
                gamma = self._off_zero(gamma, shape)
            theta = covariance.parameters(gamma)
        fit = self._fit_from(support, shape, theta, (needed - self.shift) / 2)
        if fit.refit.converged and covariance.diagonal and not support & self.space.correlations:
            self._independent[support] = fit
        return fit

    def _off_zero(self, gamma: Array, shape: Shape) -> Array:
        """A covariance cannot grow from a variance of zero, so such a block gets a little more.

        It is the same in every direction of the block's columns, however collinear they are.
        """
        gamma, linked = gamma.copy(), shape.covariance.matrix(np.ones(shape.covariance.size)) > 0
        for block in shape.covariance.blocks:
            if (zero := gamma.diagonal()[block] <= 0).any():
                gram = self._random_gram[np.ix_(*[shape.random[block]] * 2)]
                spread = np.linalg.pinv(gram / gram.diagonal().mean(), 1e-8, hermitian=True)
                gamma[block, block] += 1e-2 * (
                    spread if linked[block, block].all() else np.diag(zero)
                )
        return gamma

    @cached_property
    def _random_gram(self) -> Array:
        return block_diag(
            *(columns @ columns.T for columns in self.engine.likelihood.random_columns())
        )

    def _fit_from(self, support: int, shape: Shape, theta: Array, needed: float) -> CandidateFit:
        found, state = self.engine.refit(shape, theta, needed)
        return CandidateFit(support, shape, found, 2 * found.value + self.shift, state)

    def refined(self, fit: CandidateFit) -> CandidateFit:
        """The fit at its very optimum, and so too that of its terms with no correlations."""
        plain = self._independent.get(fit.support & ~self.space.correlations)
        if plain is not None and plain.support != fit.support:
            self.refined(plain)
        found = self.engine.refined(fit.shape, fit.refit, fit.state)
        if found is not fit.refit:
            fit = replace(fit, refit=found, deviance=2 * found.value + self.shift)
            if fit.support in self._independent:
                self._independent[fit.support] = fit
        return fit

    def thorough_fit(self, support: int, start: Array) -> CandidateFit:
        """The better of `fit` and of a fit from the several starts that a formula's gets."""
        fit = self.fit(support, start)
        fit = self.refined(fit) if fit.refit.converged else fit
        theta = self.engine.better_start(fit.shape, fit.refit, fit.state)
        return fit if theta is None else self._fit_from(support, fit.shape, theta, inf)

    def without_zeros(self, fit: CandidateFit) -> int:
        """The support less the terms whose variances came out as zero, where they can go."""
        if fit.refit.theta.all():
            return fit.support
        space, gamma = self.space, self.gamma(fit)
        variances = np.bincount(self.random_owners, gamma if gamma.ndim == 1 else gamma.diagonal())
        zeros = sum(
            [e.bit for e, variance in zip(space.random, variances, strict=True) if not variance]
        )
        return space.close(fit.support & ~zeros | space.kept)

    def independent_fit(self, fit: CandidateFit) -> CandidateFit:
        """The fit of the same terms with no correlations."""
        support = fit.support & ~self.space.correlations
        return fit if support == fit.support else self.fit(support, self.gamma(fit))

    def occam_penalty(self, support: int, deviance: float, start: Array) -> float:
        """What turns the model's ML deviance into −2 log of its marginal likelihood."""
        space = self.space
        plain = self.fit(support & ~space.correlations, start)
        if not plain.refit.converged:
            return inf
        found, shape, engine = plain.refit, plain.shape, self.engine
        terms = self.random_owners[shape.random[shape.covariance.firsts]]
        owners = self._free_owners[shape.fixed]
        free, sizes = np.where(self._kept[terms], -1, np.arange(len(terms))), VarianceSizes(found)
        flat_fixed = {
            j: self._ratio_statistic(plain, space.fixed[j].bit)
            for j in engine.flat_terms(shape, found, owners)
        }
        flat_random = {
            j: self._ratio_statistic(plain, space.random[terms[j]].bit) / np.sum(terms == terms[j])
            for j in engine.flat_variances(shape, found)
            if free[j] >= 0
        }
        penalty = fixed_penalty(found.gram, owners, flat_fixed) + sizes.penalty(free, flat_random)
        penalty += self._extras_penalty(plain) + self._family_penalty(support)
        bars = [
            Correlated(
                np.array([bool(space.random[j].bit & bar.terms) for j in terms]),
                space.n_correlations(support, bar),
                space.n_columns(support & bar.terms) / self._n_levels(bar.number),
            )
            for bar in space.bars
            if support & bar.bit
        ]
        return penalty + (
            correlation_penalty(sizes, bars, plain.deviance - deviance) if bars else 0
        )

    def _extras_penalty(self, fit: CandidateFit) -> float:
        if ((owners := self._extra_owners[fit.shape.extra]) < 0).all():
            return 0.0
        information, sizes = self.engine.extra_information(fit.shape, fit.refit, fit.state)
        flat = np.unique(owners[self.engine.flat_extras(fit.shape, information) & (owners >= 0)])
        tests = {j: self._ratio_statistic(fit, self.space.extras[j].bit) for j in flat.tolist()}
        return signed_penalty(information, sizes, owners, tests)

    def _family_penalty(self, support: int) -> float:
        """BIC's log n for a zero part, and for each parameter of the family beyond a scale."""
        family = self.design.spec.family
        count = len(family.parameters) - (not family.discrete and bool(family.parameters))
        return (count + bool(support & self._zero_intercept)) * log(self.likelihood.nobs)

    def _n_levels(self, bar: int) -> int:
        return len(self.space.spec.levels[self.space.spec.formula.bars[bar].group])

    def _ratio_statistic(self, fit: CandidateFit, bit: int) -> float:
        """A term's likelihood-ratio statistic, among the fit's terms that do not need it.

        A slope with no variance is left out, or it would stand in for its fixed effect.
        """
        if not bit & (whole := self.without_zeros(fit)):
            return 0.0
        without = self.space.without(whole, bit)
        self._deviances.setdefault(whole, fit.deviance)
        for support in {without, without | bit} - self._deviances.keys():
            self._deviances[support] = self.fit(support, self.gamma(fit)).deviance
        return max(self._deviances[without] - self._deviances[without | bit], 0.0)

    def needed_deviance(self, support: int, start: Array, to_beat: float) -> float:
        """What a model with correlations must reach for `bayes` to be below `to_beat`.

        That criterion is the independent model's, plus a price, less a share of the gain.
        """
        plain = self.fit(support & ~self.space.correlations, start)
        level, lower = (
            deviance + self.occam_penalty(support, deviance, start) - 2 * self.prior(support)
            for deviance in (plain.deviance, plain.deviance - 1.0)
        )
        if level < to_beat or level == inf:
            return inf if level < to_beat else -inf
        return (
            plain.deviance - (level - to_beat) / share if (share := level - lower) > 1e-9 else -inf
        )

    def criteria(self, fit: CandidateFit, names: Sequence[str]) -> list[float]:
        judged = _JudgedCandidate(self, fit)
        return [criterion(name, judged) for name in names]

    def bayes_penalty(self, fit: CandidateFit) -> float:
        occam = self.occam_penalty(fit.support, fit.deviance, self.gamma(fit))
        return occam - 2 * self.prior(fit.support)


class _JudgedCandidate:
    """A candidate's fit as `criterion` reads it."""

    def __init__(self, models: CandidateModels, fit: CandidateFit) -> None:
        self._models, self._fit, self.design = models, fit, models.design
        self._solution = models.engine.solution(fit.shape, fit.refit, fit.state)
        self.place = ComparisonSet(models.space, fit.support, models.overparameterised)

    def solution(self) -> Solution:
        return self._solution

    def deviance(self) -> float:
        return self._fit.deviance

    def bayes_penalty(self) -> float:
        return self._models.bayes_penalty(self._fit)

    def held_out_deviance(self) -> float:
        fit, models = self._fit, self._models
        return models.shift + held_out_deviance(fit.shape, fit.refit.theta, models.folds)

    def standardised_gram(self) -> Array:
        return self._fit.refit.gram
