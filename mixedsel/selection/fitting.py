"""One model's unpenalised fits, and its criteria."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np

from ..core.basis import crowded, fits_exactly
from ..core.covariance import Covariance
from ..core.likelihood import build_likelihood
from ..core.optimise import Optimum, climb, maximise
from ..core.profile import Profile
from ..core.standard import Standard
from ..core.types import Array
from ..design.design import Design
from ..design.limits import check_memory
from ..design.reduced import Reduced
from ..errors import ModelError, listing
from .criteria import CHARGES, Fold, Setting, criterion, effective_size
from .scaling import Scaling
from .space import Rules, Space


@dataclass(frozen=True)
class Place:
    """Where a model stands among those that were on offer, which some criteria depend on."""

    space: Space
    support: int
    crowded: bool
    held_out: Sequence[Array] = ()

    @staticmethod
    def folds_of(design: Design, held_out: Sequence[Array]) -> list[Fold]:
        data, rows = design.data, np.arange(len(design.response))
        return [
            (build_likelihood(data.take(np.delete(rows, test))), build_likelihood(data.take(test)))
            for test in held_out
        ]


class Assessed:
    """A model whose fits and criteria are worked out when they are first needed."""

    def __init__(self, reduced: Reduced, place: Place | None = None) -> None:
        self.reduced, self.design, self._place = reduced, reduced.design, place
        self._optima: dict[bool, Optimum] = {}
        self._criteria: dict[str, float] = {}
        _check_estimable(reduced)
        self.standard = Standard.of(reduced.likelihood, Covariance(self.design.spec.blocks))
        if self.standard.unexplained < 1e-14 and not reduced.likelihood.known:
            raise ModelError(
                f"The fixed effects fit {self.design.spec.formula.response.name!r} exactly, so no "
                "noise is left to model. Is it constant, or is a copy of it among the predictors?"
            )

    @property
    def place(self) -> Place:
        if self._place is None:
            space = Space(self.design.spec, Rules())
            self._place = Place(space, space.full, crowded(self.reduced.likelihood))
        return self._place

    def optimum(self, reml: bool) -> Optimum:
        if reml not in self._optima:
            likelihood = self.standard.likelihood
            if reml and likelihood.nobs <= likelihood.n_fixed:
                raise ModelError("REML needs more rows than fixed effects; pass reml=False.")
            self._optima[reml] = maximise(likelihood, self.standard.covariance, reml)
        return self._optima[reml]

    def unbounded(self, optimum: Optimum) -> bool:
        """Whether σ² → 0 sends the likelihood to infinity; only suspects are examined."""
        likelihood = self.standard.likelihood
        suspect = (
            crowded(likelihood)
            or not optimum.converged
            or optimum.profile.theta.max(initial=0) > 1e8
        )
        return not likelihood.known and suspect and fits_exactly(likelihood)

    def criterion(self, name: str) -> float:
        if name not in self._criteria:
            self._criteria[name] = self._judge(name, self.optimum(False).profile)
        return self._criteria[name]

    def _judge(self, name: str, profile: Profile) -> float:
        place, relative = self.place, self.standard.gamma(profile) / profile.scale

        def gram() -> Array:
            likelihood, rules = self.reduced.likelihood, place.space.rules
            same = Rules(select_intercepts=rules.select_intercepts, marginality=rules.marginality)
            scaling = Scaling.of(likelihood, Space(self.design.spec, same), search=True)
            point = likelihood.transform(scaling.fixed, np.eye(len(relative))).at(relative)
            return point.gram() * scaling.y_unit**2 / profile.scale

        setting = Setting(
            place.space,
            place.support,
            lambda: effective_size(self.design.data, relative),
            lambda: self._folds,
            gram if place.crowded else None,
        )
        return criterion(name, 2 * profile.value, profile, setting)

    @cached_property
    def _folds(self) -> list[Fold]:
        maps = self.standard.fixed, self.standard.random
        folds = Place.folds_of(self.design, self.place.held_out)
        return [(train.transform(*maps), test.transform(*maps)) for train, test in folds]

    def beats(self, simpler: "Assessed", name: str) -> bool:
        """Whether the correlations that this model adds to `simpler` lower the criterion."""
        standard, old = self.standard, simpler.optimum(False).profile
        if name in CHARGES:  # Most are plainly too dear, which a few steps from `simpler` show.
            to_working = np.linalg.inv(standard.random)
            gamma = to_working @ simpler.standard.gamma(old) @ to_working.T / old.scale
            start = Profile(
                standard.likelihood,
                standard.covariance,
                False,
                standard.covariance.parameters(gamma),
            )
            needed = start.value - 0.5 * (self._judge(name, start) - simpler.criterion(name))
            trial = climb(start, 1e-3, 30, needed if needed == needed else -inf)
            if trial.profile.value - trial.residual > needed + 1.0:
                return False
        better = self.criterion(name) < simpler.criterion(name) - 1e-9
        return better and self.optimum(False).converged


def _check_estimable(reduced: Reduced) -> None:
    likelihood, spec = reduced.likelihood, reduced.design.spec
    n, p = likelihood.nobs, likelihood.n_fixed
    if reduced.wide and (p > n or not likelihood.known):
        many = [
            f.name
            for f, v in spec.variables.items()
            if v.levels is not None and 2 * len(v.levels) > max(n, 20)
        ]
        cause = f" {listing(many)} looks like an identifier used as a factor." if many else ""
        raise ModelError(
            f"With {p:,} fixed columns and {n:,} rows the model fits any response exactly, so it "
            f"cannot be estimated.{cause} Use fewer terms, or let select() choose among them."
        )
    equal_noise = not likelihood.known and reduced.design.noise.variances is None
    for part, levels in zip(spec.random, likelihood.n_levels, strict=True):
        if equal_noise and levels == n and any(not column.term for column in part.columns):
            raise ModelError(
                f"Every level of {part.name!r} has one row, so its variance cannot be told from "
                "the noise. Group by another column, or give known variances with obs_var."
            )
    size = sum(block * (block + 1) // 2 for block in spec.blocks)
    check_memory(
        8.0 * size * (20 * size + likelihood.columns().shape[1]),
        f"The random effects have {size:,} variances and covariances; is a factor with many levels "
        "among the slopes? Use || or re_cov='diagonal', or make it a grouping factor.",
    )
