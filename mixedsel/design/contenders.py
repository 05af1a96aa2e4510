"""The families that compete under `family="auto"`, or under a list of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import capabilities
from ..core import Array
from ..core.families import ZERO_PARTS, not_whole
from ..errors import MixedSelError, OptionError, check_choice
from ..tables import check_text, typed
from .assembly import complete_rows
from .design import Design
from .expressions import Expression
from .formulas import Factor, ZeroTerms
from .response import family_of, zero_kind
from .response_values import are_proportions, checked_response, suited_families, supports_of
from .source import NOISE
from .spec import Contender, Spec
from .variable import learn


class Response(NamedTuple):
    """The response on the complete rows, before any family has read it. Labels are their codes."""

    y: Array
    labelled: bool
    trials: Array | None
    weights: Array | None
    index: pd.Index

    def are_shares(self) -> bool:
        return are_proportions(self.y)


def is_choice(family: Any) -> bool:
    return isinstance(family, list | tuple) or (
        isinstance(family, str) and family.lower() == "auto"
    )


def response_in(
    spec: Spec, expressions: Mapping[Factor, Expression], series: Mapping[str, pd.Series]
) -> Response:
    expression, everything = expressions[spec.formula.response], next(iter(series.values())).index
    rows = complete_rows(series, everything, "drop")
    given = None
    if NOISE in series and not spec.noise.known:
        given = 1 / spec.noise.variances(series[NOISE][rows])
        rows[rows], given = given > 0, given[given > 0]
    cells, index = (
        {name: typed(series[name][rows]) for name in expression.columns},
        everything[rows],
    )
    for name in expression.bare_columns():
        check_text(name, cells[name], index, needs_numbers=False)
    variable, values = learn(expression, cells, spec.context, index, spec.trusted)
    labelled = variable.levels is not None
    trials, weights = (given, None) if spec.noise.option == "trials" else (None, given)
    return Response(values if labelled else values[0], labelled, trials, weights, index)


def contenders_for(
    spec: Spec, response: Response, families: Any, link: Any, zero: Any, zero_formula: Any
) -> list[Contender]:
    """Those that `families` lists, or all that suit the response and the model's other options."""
    y, trials, weights = response.y, response.trials, response.weights
    if (
        weights is not None
        and are_proportions(y)
        and not not_whole(np.append(weights, y * weights)).any()
    ):
        trials = weights
    if trials is not None and are_proportions(y):
        y = np.round(y * trials)
    response = response._replace(y=y, trials=trials)
    if isinstance(families, str):
        return _suited(spec, response, link, zero, zero_formula)
    if not families:
        raise OptionError("family is an empty list; name some families, or pass 'auto'.")
    found: dict[tuple[str, str, str | None], Contender] = {}
    for family in (family_of(given, link) for given in families):
        kind = zero_kind(family, zero, zero_formula)
        # A family of amounts cannot do without its hurdle, but one of counts can.
        for part in dict.fromkeys([kind] if not family.discrete else [None, kind]):
            found[family.name, family.link.name, part] = Contender(family, part)
    contenders = list(found.values())
    for contender in contenders:
        if error := _obstacle(spec, response, contender, contenders[0]):
            raise error
    return contenders


def _suited(spec: Spec, response: Response, link: Any, zero: Any, formula: Any) -> list[Contender]:
    if response.labelled:
        found = [Contender(family_of("binomial" if response.y.max() < 2 else "ordinal", None))]
    else:
        found = suited_families(response.y, response.trials)
    if zero is not None:
        check_choice("zero", zero, ZERO_PARTS)
        found = [
            contender._replace(zero=contender.zero and zero)
            for contender in found
            if not contender.zero or zero in contender.distribution.zero_parts
        ]
    if (zero or formula) is not None and not any(contender.zero for contender in found):
        raise OptionError(
            "No family that suits the response can have that zero part: it needs counts or amounts "
            "with zeros, and amounts need zero='hurdle'. Leave it out, or name a family."
        )
    if link is not None:
        found = [
            contender._replace(distribution=family_of(contender.distribution.name, link))
            for contender in found
            if link in contender.distribution.links
        ]
    if "exposure" in spec.offset_columns:
        found = [c for c in found if c.distribution.link.name == "log"] or found
    possible = [c for c in found if not _obstacle(spec, response, c, c)]
    if not possible:
        raise (found and _obstacle(spec, response, found[0], found[0])) or OptionError(
            "No family suits the response and the other options together; name one."
        )
    return [c for c in possible if not _obstacle(spec, response, c, possible[0])]


def _obstacle(
    spec: Spec, response: Response, contender: Contender, first: Contender
) -> MixedSelError | None:
    """Why the contender cannot be fitted, or cannot be compared with the first."""
    zero = ZeroTerms(contender.zero, ((),)) if contender.zero else ZeroTerms()
    spec = replace(
        spec, formula=replace(spec.formula, zero=zero), distribution=contender.distribution
    )
    family, other, name = spec.family, first.family, spec.formula.response.name
    if error := capabilities.refusal(spec.features):
        return error
    start = f"The {family.name} and {other.name} families cannot be compared:"
    if response.labelled:
        same = family.name == other.name
        return None if same else OptionError(f"{start} the response has labels. Name one of them.")
    try:
        checked_response(spec, name, response.y, response.trials, response.index)
    except MixedSelError as error:
        return error
    if family.discrete != other.discrete and "real" not in supports_of(response.y, response.trials):
        return OptionError(f"{start} one gives probabilities, and the other a density.")
    if response.weights is not None and family.linear != other.linear:
        return OptionError(
            f"{start} weights are precisions in one, and counts of rows in the other."
        )
    if spec.formula.offsets and family.link.name != other.link.name:
        return OptionError(f"{start} their links differ, so the offset would mean two things.")
    return None


def can_compete(design: Design, contender: Contender) -> bool:
    """Whether the design's rows could be fitted under that family too, and the two compared."""
    spec, given = design.spec, design.noise.variances
    trials = design.trials if spec.noise.option == "trials" else None
    weights = given if spec.noise.option == "weights" else design.weights
    response = Response(design.response, False, trials, weights, design.index)
    named = Contender(spec.distribution, spec.formula.zero.kind)
    return _obstacle(spec, response, contender, named) is None


def usable(spec: Spec, asked: capabilities.Features) -> Sequence[Contender]:
    """The spec's contenders that can go with what a fit or a selection asks for."""
    errors = [capabilities.refusal(spec.as_contender(c).features | asked) for c in spec.contenders]
    if errors[0] is not None and all(errors):
        raise errors[0]
    return [c for c, error in zip(spec.contenders, errors, strict=True) if error is None]
