"""A model whose rows stay in the partitions of a Dask DataFrame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array, Noise
from ..core.engines import Engine
from ..core.fitting import Coordinates
from ..core.likelihoods import Likelihood
from ..errors import FormulaError, ModelError, OptionError
from ..tables import Levels, Table, typed
from .assembly import assemble
from .build import Draft, ModelOptions, draft_for
from .contenders import is_choice
from .design import Design
from .formulas import Bar, Factor
from .partitions import Partitions, Reader
from .reduction import Reduction, occurring_cells, slope_numbers
from .spec import Spec
from .survey import survey
from .variable import Variable, learn


class _Pass(NamedTuple):
    """What one pass found, with the place of each column among `means` by its key."""

    places: Mapping[Any, int]
    groupings: list[str]
    likelihood: Likelihood
    means: Array
    cov: Array
    variance: float


def _keys(spec: Spec) -> list[Any]:
    random = [(part.name, column.name) for part in spec.random for column in part.columns]
    return [*random, *((None, column.name) for column in spec.fixed)]


_WITH_ROWS = {member.name for member in fields(Design)} | {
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
    # These two are shared with the models made from this one.
    passes: list[_Pass] = field(default_factory=list)
    occurring: dict[tuple[str, ...], Levels] = field(default_factory=dict)
    source = None
    in_memory = False

    def __getattr__(self, name: str) -> Any:
        if name not in _WITH_ROWS:
            raise AttributeError(name)
        raise ModelError(
            "This needs the rows in one place, and the model's are in a Dask DataFrame. Pass the "
            "data to predict, or fit data.compute() or a sample of it."
        )

    @property
    def noise(self) -> Noise:
        """The sample's noise, of which only the kind is of use."""
        return self.some.noise

    @property
    def features(self) -> capabilities.Features:
        return self.spec.features | capabilities.given("dask")

    def engine(
        self, likelihood: Likelihood, coordinates: Coordinates, quadrature: int = 1
    ) -> Engine:
        return Engine(likelihood, lambda: self.data)

    def absorbed(self) -> list[int]:
        return []

    def sample(self) -> Design:
        return self.some if self.some.spec is self.spec else replace(self.some, spec=self.spec)

    def with_sample(self, sample: Design) -> "PartitionedDesign":
        """A grouping factor that the sample adds gets the levels of all the rows."""
        for part in sample.spec.random:
            if part.name not in self.spec.levels:
                seen = sample.spec.levels[part.name]
                whole = self._cells(dict(zip(part.keys, seen.labels, strict=True)))
                codes = whole.locate(seen.codes)[sample.codes[part.name]]
                spec = replace(sample.spec, levels={**sample.spec.levels, part.name: whole})
                sample = replace(sample, spec=spec, codes={**sample.codes, part.name: codes})
        return replace(self, spec=sample.spec, some=sample)

    def _cells(self, labels: Mapping[str, pd.Index]) -> Levels:
        """The combinations of these key columns' labels that occur."""
        if (keys := tuple(labels)) not in self.occurring:
            self.occurring[keys] = occurring_cells(self.rows, labels)
        return self.occurring[keys]

    def n_cells(self, bar: Bar, factors: Mapping[str, Factor]) -> int:
        labels = dict(zip(bar.keys, self.spec.levels[bar.group].labels, strict=True))
        inner = {key: self.spec.variables[factor].levels for key, factor in factors.items()}
        return len(self._cells(labels | inner))

    def with_spec(self, spec: Spec) -> "PartitionedDesign":
        return self.with_sample(self.some.with_spec(spec))

    def _pass(self) -> tuple[_Pass, Array]:
        """One that has this model's columns, and their places in it."""
        spec, keys, names = self.spec, _keys(self.spec), [part.name for part in self.spec.random]
        for done in self.passes:
            places = np.array([done.places.get(key, -1) for key in keys], dtype=np.int64)
            if done.groupings == names and (np.diff(places, prepend=-1) > 0).all():
                return done, places
        labels = {
            key: key_labels
            for part in spec.random
            for key, key_labels in zip(part.keys, spec.levels[part.name].labels, strict=True)
        }
        cells = spec.levels[names[0]] if len(names) == 1 else self._cells(labels)
        reduction = Reduction(spec, self.response_variable, list(labels), cells)
        found = reduction.over(self.rows, self.some, self.nobs)
        numbered = {key: j for j, key in enumerate([*keys, *slope_numbers(spec)])}
        self.passes.append(_Pass(numbered, names, *found))
        return self.passes[-1], np.arange(len(keys))

    def likelihood(self) -> Likelihood:
        (done, places), q = self._pass(), sum(len(part.columns) for part in self.spec.random)
        return done.likelihood.restrict(places[q:] - sum(done.likelihood.widths), places[:q])

    def moments(self) -> tuple[Array, Array, float]:
        """The means and covariance of [Z X], and the mean of the noise's variances."""
        done, places = self._pass()
        return done.means[places], done.cov[np.ix_(places, places)], done.variance

    def spread_of(self, factor: Factor) -> tuple[float, float]:
        done = next(
            earlier for earlier in (self._pass()[0], *self.passes) if factor in earlier.places
        )
        j = done.places[factor]
        return float(done.means[j]), float(np.sqrt(max(done.cov[j, j], 0.0)))


def _check_supported(draft: Draft, names: Sequence[str]) -> None:
    spec = draft.spec
    capabilities.check(spec.features | capabilities.given("dask"))
    obstacles = {
        "no random effect": spec.formula.studies or not any(bar.terms for bar in spec.formula.bars),
        "a constant offset": not set(spec.offset_columns.values()) <= set(names),
    }
    if found := [name for name, there in obstacles.items() if there]:
        raise OptionError(
            f"A Dask DataFrame cannot go with {found[0]}. That needs the rows in one place, so "
            "pass data.compute()."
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
    if apart := [name for name, value in given.items() if not isinstance(value, str | Real | None)]:
        raise OptionError(f"With a Dask DataFrame, give {apart[0]} as the name of a column.")
    capabilities.check(
        capabilities.given("dask", auto=is_choice(options.family), **options.asked())
    )
    if vc_formula:
        raise OptionError("With a Dask DataFrame, write the random effects as bars.")
    empty = Table(pd.DataFrame(columns=list(frame.columns)))
    draft = draft_for(empty, formula, groups, re_formula, None, options, namespace)
    _check_supported(draft, empty.names)
    rows = Partitions(
        frame, Reader([name for name in draft.series if name], draft.spec.noise, options.missing)
    )
    found = survey(rows, draft.spec, draft.expressions)
    some = assemble(*draft._replace(series=rows.reader.series(found.sample)), found.states)
    spec, cells, (part,) = some.spec, rows.reader(found.sample).cells, some.spec.random
    y = spec.formula.response
    response = learn(draft.expressions[y], cells, spec.context, some.index, True, found.states[y])[
        0
    ]
    variables = {y: response, **spec.variables}
    if across := [factor.name for factor, variable in variables.items() if not variable.rowwise]:
        raise FormulaError(
            f"{across[0]!r} looks across rows, which partitions cut; compute it as a column."
        )
    levels = Levels.of([typed(found.groups[key]) for key in part.keys])[1]
    some = replace(
        some,
        spec=replace(spec, levels={part.name: levels}),
        codes={part.name: levels.find([cells[key] for key in part.keys])},
    )
    total, complete, nobs = found.counts.tolist()
    return cast(
        Design,
        PartitionedDesign(some.spec, some, response, rows, nobs, total - nobs, complete - nobs),
    )
