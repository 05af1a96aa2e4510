"""A model whose rows stay in the partitions of a Dask DataFrame.

Each partition's groups are reduced as in memory. The reduced rows have the same cross-products as
the rows themselves, so those of several partitions are simply stacked and reduced again.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ..core import Array, Data, Grouping, Noise, renumber, stack
from ..core.compiled import compile_kernels
from ..core.likelihoods import GroupedLikelihood, Likelihood
from ..errors import DataError, FormulaError, ModelError, OptionError
from ..tables import Table, typed
from .assembly import assemble
from .build import Draft, ModelOptions, draft_for
from .design import Design
from .encoding import materialise
from .formulas import Factor
from .partitions import Kept, Partitions, Reader
from .spec import Levels, Spec
from .survey import merged_surveys, pooled_state, survey
from .variable import Variable, learn


class _Reduced(NamedTuple):
    """`sums` has the cross-products of 1 and the shifted [Z X slopes' numbers], unweighted."""

    rows: Array
    codes: Array
    log_det: float
    variance: float  # Summed over the rows.
    sums: Array


def _likelihood(rows: Array, codes: Array, q: int, noise: Noise) -> tuple[GroupedLikelihood, Array]:
    """With the codes of the groups that are present."""
    local, present = renumber(codes)
    data = Data(rows[-1], list(rows[q:-1]), [Grouping(local, len(present), list(rows[:q]))], noise)
    compile_kernels()
    return GroupedLikelihood.from_data(data), present


def _numbers(spec: Spec) -> list[Factor]:
    factors = dict.fromkeys(f for bar in spec.formula.bars for term in bar.terms for f in term)
    return [
        f for f in factors if spec.variables[f].levels is None and len(spec.variables[f].names) == 1
    ]


def _columns(spec: Spec, values: Mapping[Factor, Array], nobs: int) -> list[Array]:
    columns = (*spec.random[0].columns, *spec.fixed)
    return [
        *(materialise(c, spec.variables, values, nobs) for c in columns),
        *(values[f][0] for f in _numbers(spec)),
    ]


def _reduce(spec: Spec, response: Variable, shift: Array, kept: Kept) -> _Reduced | None:
    (part,), index = spec.random, kept.frame.index
    if not (nobs := len(index)):
        return None
    values = {f: own.encode(kept.cells, index, spec.context) for f, own in spec.variables.items()}
    y = response.encode(kept.cells, index, spec.context)[0] - sum(
        values[f][0] for f in spec.formula.offsets
    )
    codes = spec.levels[part.name].find([kept.cells[key] for key in part.keys])
    if (codes < 0).any():
        raise DataError(
            "The Dask DataFrame changed between passes; persist it, or write it to files."
        )
    columns, noise = _columns(spec, values, nobs), Noise(variances=kept.variances)
    width, q = len(part.columns) + len(spec.fixed), len(part.columns)
    likelihood, present = _likelihood(cast(Array, [*columns[:width], y]), codes, q, noise)
    shifted = stack([np.ones(nobs), *columns], nobs)
    shifted[1:] -= shift[:, None]
    rows, owners = likelihood.reduced_rows()
    return _Reduced(
        rows, present[owners], noise.log_det(), noise.diagonal(nobs).sum(), shifted @ shifted.T
    )


def _merged(q: int, parts: list[_Reduced]) -> _Reduced:
    rows, codes, log_dets, variances, sums = zip(*parts, strict=True)
    likelihood, present = _likelihood(np.hstack(rows), np.concatenate(codes), q, Noise())
    reduced, owners = likelihood.reduced_rows()
    return _Reduced(reduced, present[owners], sum(log_dets), sum(variances), np.sum(sums, axis=0))


class _Pass(NamedTuple):
    """What one pass found, with the place of each column among `means` by its key."""

    places: Mapping[Any, int]
    likelihood: GroupedLikelihood
    means: Array
    cov: Array
    variance: float


def _keys(spec: Spec) -> list[Any]:
    random = [("random", column.name) for column in spec.random[0].columns]
    return [*random, *(("fixed", column.name) for column in spec.fixed)]


_WITH_ROWS = {own.name for own in fields(Design)} | {
    name for name in vars(Design) if name[0] != "_"
}


@dataclass(frozen=True)
class PartitionedDesign:
    """It stands in for a `Design`, and refuses whatever needs the rows."""

    spec: Spec
    some: Design
    response_variable: Variable
    rows: Partitions
    nobs: int
    n_dropped: int
    n_zero_weight: int
    passes: list[_Pass] = field(default_factory=list)  # Shared with the models made from this one.
    source = None

    def __getattr__(self, name: str) -> Any:
        if name not in _WITH_ROWS:
            raise AttributeError(name)
        raise ModelError(
            "This needs the rows in one place, and the model's are in a Dask DataFrame. Pass the "
            "data to predict, or fit data.compute() or a sample of it."
        )

    @property
    def noise(self) -> Noise:
        """Only its kind is of use."""
        return self.some.noise

    def absorbed(self) -> list[int]:
        return []

    def sample(self) -> Design:
        return self.some if self.some.spec is self.spec else replace(self.some, spec=self.spec)

    def with_sample(self, sample: Design) -> "PartitionedDesign":
        return replace(self, spec=sample.spec, some=sample)

    def with_spec(self, spec: Spec) -> "PartitionedDesign":
        return self.with_sample(self.some.with_spec(spec))

    def _pass(self) -> tuple[_Pass, Array]:
        """One that has this model's columns, and their places in it."""
        spec, keys = self.spec, _keys(self.spec)
        for done in self.passes:
            places = np.array([done.places.get(key, -1) for key in keys], dtype=np.int64)
            if (np.diff(places, prepend=-1) > 0).all():
                return done, places
        q, some = len(spec.random[0].columns), self.some
        shift = stack(_columns(spec, some.values, some.nobs), some.nobs).mean(axis=1)
        found = self.rows.fold(
            partial(_reduce, spec, self.response_variable, shift), partial(_merged, q)
        )
        if found is None or found.sums[0, 0] != self.nobs:
            raise DataError(
                "The Dask DataFrame changed between passes; persist it, or write it to files."
            )
        likelihood = _likelihood(found.rows, found.codes, q, Noise())[0]
        likelihood = replace(
            likelihood, nobs=self.nobs, known=spec.noise.known, log_det_noise=found.log_det
        )
        means = found.sums[0, 1:] / self.nobs
        cov, numbered = (
            found.sums[1:, 1:] / self.nobs - np.outer(means, means),
            enumerate([*keys, *_numbers(spec)]),
        )
        self.passes.append(
            _Pass(
                {key: j for j, key in numbered},
                likelihood,
                means + shift,
                cov,
                found.variance / self.nobs,
            )
        )
        return self.passes[-1], np.arange(len(keys))

    def likelihood(self) -> Likelihood:
        (done, places), q = self._pass(), len(self.spec.random[0].columns)
        return done.likelihood.restrict(places[q:] - done.likelihood.widths[0], places[:q])

    def moments(self) -> tuple[Array, Array, float]:
        """The means and covariance of [Z X], and the mean of the noise's variances."""
        done, places = self._pass()
        return done.means[places], done.cov[np.ix_(places, places)], done.variance

    def spread_of(self, factor: Factor) -> tuple[float, float]:
        done = next(own for own in (self._pass()[0], *self.passes) if factor in own.places)
        j = done.places[factor]
        return float(done.means[j]), float(np.sqrt(max(done.cov[j, j], 0.0)))


def _check_supported(draft: Draft, names: Sequence[str]) -> None:
    spec = draft.spec
    obstacles = {
        "a family": spec.family is not None,
        "correlation or noise_formula": bool(spec.formula.noise),
        "several grouping factors": len({bar.group for bar in spec.formula.bars}) > 1,
        "no random effect": spec.formula.studies or not any(bar.terms for bar in spec.formula.bars),
        "obs_cov": draft.obs_cov is not None,
        "a constant offset": not set(spec.offset_columns.values()) <= set(names),
    }
    if found := [name for name, there in obstacles.items() if there]:
        raise OptionError(
            f"A Dask DataFrame takes Gaussian models with one grouping factor, not {found[0]}; "
            "that needs the rows in one place, so pass data.compute()."
        )


def build_partitioned(
    frame: Any,
    formula: str,
    groups: Any,
    re_formula: Any,
    vc_formula: Any,
    options: ModelOptions,
    namespace: Any,
) -> Design:
    """As `build_design`, by a first pass over the partitions."""
    given = {
        "groups": groups,
        **options.given("obs_var", "obs_se", "weights", "offset", "exposure"),
    }
    if apart := [name for name, own in given.items() if not isinstance(own, str | Real | None)]:
        raise OptionError(f"With a Dask DataFrame, give {apart[0]} as the name of a column.")
    if vc_formula:
        raise OptionError("With a Dask DataFrame, write the random effects as bars.")
    empty = Table(pd.DataFrame(columns=list(frame.columns)))
    draft = draft_for(empty, formula, groups, re_formula, None, options, namespace)
    _check_supported(draft, empty.names)
    rows = Partitions(
        frame, Reader([name for name in draft.series if name], draft.spec.noise, options.missing)
    )
    found = rows.fold(partial(survey, draft.spec, draft.expressions), merged_surveys)
    if found is None or found.sample is None or found.groups is None:
        raise DataError("The Dask DataFrame has no complete row to fit.")
    states = {factor: pooled_state(factor, found.states) for factor in draft.expressions}
    some = assemble(*draft._replace(series=rows.reader.series(found.sample)))
    spec, cells, (part,) = some.spec, rows.reader(found.sample).cells, some.spec.random
    response = learn(
        draft.expressions[spec.formula.response], cells, spec.context, some.index, True
    )[0]
    variables = {
        factor: replace(own, state=states[factor])
        for factor, own in {spec.formula.response: response, **spec.variables}.items()
    }
    if across := [factor.name for factor, own in variables.items() if not own.rowwise]:
        raise FormulaError(
            f"{across[0]!r} looks across rows, which partitions cut; compute it as a column."
        )
    response = variables.pop(spec.formula.response)
    levels = Levels.of([typed(found.groups[key]) for key in part.keys])[1]
    some = replace(
        some,
        spec=replace(spec, variables=variables, levels={part.name: levels}),
        values={f: own.encode(cells, some.index, spec.context) for f, own in variables.items()},
        codes={part.name: levels.find([cells[key] for key in part.keys])},
    )
    total, complete, nobs = found.counts.tolist()
    return cast(
        Design,
        PartitionedDesign(some.spec, some, response, rows, nobs, total - nobs, complete - nobs),
    )
