"""From a formula and a table to a checked `Design`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from numbers import Real
from typing import Any, NamedTuple

import pandas as pd

from .. import capabilities
from ..errors import DataError, OptionError, check_choice
from ..tables import Table, check_text, kind_of, typed
from .assembly import assemble
from .contenders import contenders_for, is_choice, response_in
from .design import Design
from .expressions import Expression
from .formulas import (
    Factor,
    Formula,
    NoiseTerms,
    column_of,
    component_refusal,
    parse,
    with_noise_terms,
    with_zero_terms,
)
from .noise import NoiseSource
from .noise_terms import axes_of, check_places, checked_settings
from .priors import check_prior_names, checked_priors
from .response import (
    check_exposure,
    family_of,
    outcomes_of,
    totals,
    with_offsets,
    zero_kind,
)
from .source import NOISE
from .spec import Contender, Spec
from .variable import Variable


class ModelOptions(NamedTuple):
    """The options of `MixedModel.from_formula` that a model from arrays takes too."""

    re_cov: str
    obs_var: Any
    obs_se: Any
    obs_cov: Any
    weights: Any
    missing: str
    correlation: str | None
    time: Any
    noise_formula: str | None
    family: Any
    link: Any
    trials: Any
    offset: Any
    exposure: Any
    zero_formula: str | None
    zero: str | None
    priors: Any
    coordinates: Any
    nugget: Any
    order: Any
    within: Any
    level_cov: Any

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ModelOptions":
        return cls._make(arguments[name] for name in cls._fields)

    def given(self, *names: str) -> dict[str, Any]:
        return {name: value for name in names if (value := getattr(self, name)) is not None}

    def asked(self) -> dict[str, bool]:
        """The features that show before any column is read."""
        return dict.fromkeys(self.given("correlation", "level_cov"), True)


class Draft(NamedTuple):
    """A model before it has seen any row; the fields are the arguments of `assemble`."""

    spec: Spec
    expressions: Mapping[Factor, Expression]
    series: Mapping[str, pd.Series]
    obs_cov: Any
    missing: str
    settled: Callable[[Mapping[Factor, Variable], Mapping[str, Any]], Formula]


def build_design(
    data: Any,
    formula: str,
    groups: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    options: ModelOptions,
    namespace: Mapping[str, Any],
) -> Design:
    """Evaluate and check every factor on the complete rows."""

    def drafted(**changes: Any) -> Draft:
        if not len(table := Table(data)):
            raise DataError("The table is empty: it has no rows to fit.")
        changed = options._replace(**changes)
        return draft_for(table, formula, groups, re_formula, vc_formula, changed, namespace)

    draft = _with_contenders(drafted, formula, options) if is_choice(options.family) else drafted()
    noise = draft.spec.formula.noise
    places = [draft.expressions[factor].columns[0] for factor in noise.places]
    for name in places:
        check_places(
            "time" if options.coordinates is None else "coordinate", name, places, draft.series
        )
    design = assemble(*draft)
    if options.level_cov is not None:
        design = design.with_level_cov(options.level_cov)
    check_prior_names(design.spec)
    # Their refusals belong here, not in the first fit.
    _ = noise and design.noise_model, design.spec.formula.zero and design.zero_design
    return design


def _with_contenders(drafted: Callable[..., Draft], formula: str, options: ModelOptions) -> Draft:
    """A first draft finds the response. The second has a contender with any zero part's terms."""
    successes = options.trials is not None or str(formula).lstrip().startswith("cbind")
    plain = {"link": None, "zero": None, "zero_formula": None}
    first = drafted(family="binomial" if successes else "gaussian", **plain)
    response = response_in(first.spec, first.expressions, first.series)
    asked = options.family, options.link, options.zero, options.zero_formula
    contenders = contenders_for(first.spec, response, *asked)
    family, zero = max(contenders, key=lambda contender: bool(contender.zero))
    zero_formula = options.zero_formula if zero else None
    draft = drafted(family=family, link=None, zero=zero, zero_formula=zero_formula)
    return draft._replace(spec=replace(draft.spec, contenders=tuple(contenders)))


def draft_for(
    table: Table,
    formula: str,
    groups: Any,
    re_formula: str | None,
    vc_formula: Mapping[str, str] | None,
    options: ModelOptions,
    namespace: Mapping[str, Any],
) -> Draft:
    """Parse the formula, and find its columns."""
    check_choice("re_cov", options.re_cov, ("full", "diagonal"))
    check_choice("missing", options.missing, ("drop", "raise"))
    if not isinstance(namespace, Mapping):
        raise OptionError("context must be a dict from names to functions or constants.")
    noise = options.given("obs_var", "obs_se", "obs_cov", "weights", "trials")
    distribution = family_of(options.family, options.link)
    zero = zero_kind(distribution, options.zero, options.zero_formula)
    family = Contender(distribution, zero).family
    weights = None if family.linear else _column_for(table, noise.pop("weights", None), "weights")
    source, noise_value = NoiseSource.choose(family, **noise)
    correlation = _correlation_terms(table, options)
    noise_series = source.series(table, noise_value)
    group = _column_for(table, groups, "groups")
    offsets = {
        o: _column_for(table, value, o) for o, value in options.given("offset", "exposure").items()
    }
    if "exposure" in offsets:
        check_exposure(table.column(offsets["exposure"]))
    unstated = re_formula is None and "|" not in str(formula)
    if correlation.by_visit and unstated and group:
        re_formula = "0"  # The covariance holds all that a random intercept could.
    unstated = unstated and group is None and not vc_formula
    if studies := unstated and source.option in ("obs_var", "obs_se"):
        unique = table.index.is_unique and table.index.nlevels == 1 and not table.index.hasnans
        group = _new_column(table, "Study", table.index if unique else range(len(table)))
    elif unstated and correlation:
        group, re_formula = correlation.within or _new_column(table, "Series", 0), "0"
    ungrouped = unstated and not studies and bool(correlation) and not correlation.within

    def resolve(factor: Factor) -> Expression:
        first, *others = (
            Expression.resolve(outcome, table, namespace) for outcome in outcomes_of(factor)
        )
        columns, borrowed = (
            tuple(
                dict.fromkeys(
                    name for expression in (first, *others) for name in getattr(expression, part)
                )
            )
            for part in ("columns", "borrowed")
        )
        return Expression(first.factor, columns, borrowed) if others else first

    def unused(left: Sequence[Factor], grouping: set[str]) -> list[str]:
        names = [*(name for f in left for name in resolve(f).columns), *grouping, source.source]
        names += [
            getattr(noise_value, "name", None),
            *offsets.values(),
            weights,
            correlation.within,
        ]
        taken = {
            spelling
            for name in names
            if isinstance(name, str)
            for spelling in table.spellings(name)
        }
        return [name for name in table.names if name not in taken]

    def labels_of(factor: Factor) -> str | None:
        expression = resolve(factor)
        if factor.computed:
            # Under other contrasts, patsy's columns are not the levels' indicators.
            return column_of(factor) if expression.labelled_column() else None
        values = typed(table.column(factor.text).dropna())
        if kind_of(values) in "Ob":
            check_text(factor.text, values, pd.RangeIndex(len(values)), needs_numbers=False)
        return factor.text if kind_of(values) in "Ob" else None

    correlated = options.re_cov == "full"
    parsed = parse(formula, unused, group, re_formula, vc_formula, correlated, labels_of)
    parsed = with_offsets(replace(parsed, studies=studies, ungrouped=ungrouped), offsets)
    parsed = with_noise_terms(parsed, correlation, options.noise_formula)
    parsed = with_zero_terms(parsed, zero, options.zero_formula)
    parsed = replace(parsed, weights=weights and Factor(weights))
    expressions = {factor: resolve(factor) for factor in [parsed.response, *parsed.factors()]}
    names = [key for bar in parsed.bars for key in bar.keys]
    names += [name for expression in expressions.values() for name in expression.columns]
    table.claim(names)
    series = {name: table.column(name) for name in names}

    context = {name: namespace[name] for e in expressions.values() for name in e.borrowed}
    if len(outcomes := outcomes_of(parsed.response)) > 1:
        if not family.takes_trials or source.option:
            raise OptionError("cbind(yes, no) goes with family='binomial', in place of trials.")
        source = NoiseSource("trials")
        noise_series = totals(
            [resolve(outcome) for outcome in outcomes], series, table.index, context
        )
    known: Any = {"distribution": distribution, "priors": checked_priors(options.priors)}
    spec = Spec(parsed, {}, {}, source, context=context, offset_columns=offsets, **known)
    if (
        weights
        and family.takes_trials
        and not source.option
        and response_in(spec, expressions, series).are_shares()
    ):
        # As in glmmTMB and lme4, the weights of proportions are their trials.
        source, noise_series = NoiseSource("trials", weights), series[weights]
        parsed = replace(parsed, weights=None)
        spec = replace(spec, formula=parsed, noise=source)
        expressions = {f: expressions[f] for f in (parsed.response, *parsed.factors())}
    capabilities.check(spec.features)
    obs_cov = noise_value if source.option == "obs_cov" else None
    series |= {} if noise_series is None else {NOISE: noise_series}

    def with_components(variables: Mapping[Factor, Variable], cells: Mapping[str, Any]) -> Formula:
        if not vc_formula:
            return parsed
        return _with_components(parsed, list(vc_formula), variables, group, cells[group])

    return Draft(spec, expressions, series, obs_cov, options.missing, with_components)


def _correlation_terms(table: Table, options: ModelOptions) -> NoiseTerms:
    given = options.given("time", "coordinates", "order", "nugget", "within")
    settings = checked_settings(options.correlation, given)
    names = [_column_for(table, given["time"], "time")] if "time" in given else []
    if "coordinates" in given:
        names = [_column_for(table, axis, "coordinates") for axis in axes_of(given["coordinates"])]
    if options.correlation and (not names or len(set(names)) < len(names)):
        raise OptionError("coordinates must name one or more different columns, as ['x', 'y'].")
    within = _column_for(table, options.within, "within")
    return NoiseTerms(options.correlation, tuple(map(Factor, names)), (), settings, within)


def _new_column(table: Table, stem: str, values: Any) -> str:
    name = next(spare for more in count() if (spare := stem + "_" * more) not in table)
    table.supply(name, pd.Series(values, table.index))
    return name


def _column_for(table: Table, given: Any, option: str) -> Any:
    """The name of the column that an option names, or of a new one that holds its values."""
    if given is None or isinstance(given, str):
        return given
    number = isinstance(given, Real) and not isinstance(given, bool)
    constant = number and option in ("offset", "exposure", "weights")
    values = pd.Series(given, table.index) if constant else table.aligned(given, option)
    table.supply(name := table.name_of(values, option.removesuffix("s").capitalize()), values)
    return name


def _with_components(
    formula: Formula,
    names: Sequence[str],
    variables: Mapping[Factor, Variable],
    group: str,
    labels: Any,
) -> Formula:
    """Check the bars that `vc_formula` gave. One constant group is how statsmodels crosses them."""
    for name, bar in zip(names, formula.bars[-len(names) :], strict=True):
        slope = [variables[factor] for factor in bar.terms[0]]
        if any(
            variable.levels is not None or variable.boolean or len(variable.names) > 1
            for variable in slope
        ):
            raise component_refusal(name, group)
    if len(pd.unique(labels)) > 1:
        return formula
    bars = tuple(replace(bar, keys=bar.keys[1:] or bar.keys) for bar in formula.bars if bar.terms)
    return replace(formula, bars=bars)
