"""Results as plain data and back. The keys here are those of docs/file-format.md."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

from ..core import Noise
from ..core.correlations import Settings
from ..core.families import FAMILIES, GAUSSIAN, Distribution, Family
from ..core.relaxation import PENALTIES, penalty_name
from ..criteria import Rules
from ..design import (
    ArrayNames,
    Contender,
    Design,
    LevelMatrix,
    NoiseSource,
    RelatedLevels,
    Source,
    Spec,
    Variable,
    checked_priors,
    family_of,
)
from ..design.expressions import Expression
from ..design.formulas import Bar, Factor, Formula, NoiseTerms, Term, ZeroTerms
from ..errors import FileError
from ..estimation import (
    Cells,
    Covariate,
    Digest,
    Effects,
    Estimates,
    Fit,
    StoredFit,
    VarianceShares,
    stored,
)
from ..selection import CandidateTerms, Selection, SelectionOptions, StoredTables
from ..tables import ColumnType, Levels
from .migrations import noise_terms_of, with_family_parameters, with_jacobian
from .plain import Foreign

State = dict[str, Any]


def fields_of(record: Any) -> State:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def spec_state(spec: Spec) -> State:
    formula, place = spec.formula, {factor: j for j, factor in enumerate(spec.variables)}

    def terms(listed: Sequence[Term]) -> list[list[int]]:
        return [[place[factor] for factor in term] for term in listed]

    def variable(variable: Variable) -> State:
        parts = fields_of(variable)
        expression = parts.pop("expression")
        return {
            **expression.factor._asdict(),
            "columns": expression.columns,
            "borrowed": expression.borrowed,
            **parts,
            "types": None
            if variable.types is None
            else {n: t._asdict() for n, t in variable.types.items()},
        }

    return {
        "response": formula.response._asdict(),
        "variables": [variable(learnt) for learnt in spec.variables.values()],
        "fixed": terms(formula.fixed),
        "offsets": [place[factor] for factor in formula.offsets],
        "bars": [
            {"keys": b.keys, "terms": terms(b.terms), "correlated": b.correlated}
            for b in formula.bars
        ],
        "noise_terms": {
            "correlation": formula.noise.correlation,
            "places": [place[factor] for factor in formula.noise.places],
            **formula.noise.settings._asdict(),
            "within": formula.noise.within,
            "terms": terms(formula.noise.terms),
        },
        "levels": {name: fields_of(levels) for name, levels in spec.levels.items()},
        "noise": asdict(spec.noise),
        "aliased": spec.aliased,
        "family": _family_state(spec.distribution),
        "zero": {"kind": formula.zero.kind, "terms": terms(formula.zero.terms)},
        "weights": formula.weights and place[formula.weights],
        "priors": spec.priors,
        "contenders": [
            {"family": _family_state(family), "zero": zero} for family, zero in spec.contenders
        ],
        "studies": formula.studies,
        "ungrouped": formula.ungrouped,
        "related": {name: related._asdict() for name, related in spec.related.items()},
        "outcomes": spec.outcomes,
        "offset_columns": spec.offset_columns,
        "overlapping": spec.overlapping,
        "arrays": spec.arrays and spec.arrays._asdict(),
    }


def _family_state(family: Distribution) -> State:
    return {"name": family.name, "link": family.link.name, "settings": family.settings()}


def _family(state: State | None, context: Mapping[str, Any]) -> Distribution:
    """A family of the user's own is code, so it comes from the `context`."""
    if state is None:
        return GAUSSIAN
    name, link = state["name"], state["link"]
    if name in FAMILIES:
        return FAMILIES[name](link, **state.get("settings", {}))
    given = context.get(name)
    if not (isinstance(given, Family) or (isinstance(given, type) and issubclass(given, Family))):
        raise FileError(
            f"The model has the family {name!r}, which is not one of mixedsel's. Pass its class, "
            f"as load(path, context={{{name!r}: YourFamily}})."
        )
    family = family_of(given, link if isinstance(given, type) else None)
    if (family.name, family.link.name) != (name, link):
        raise FileError(f"The model needs the family {name!r} with the {link} link, not {family}.")
    return family


def spec_from(state: State, context: Mapping[str, Any], trusted: bool) -> Spec:
    variables = {}
    for saved in map(dict, state["variables"]):
        factor = Factor(saved.pop("text"), saved.pop("computed"))
        if saved.get("types"):
            saved["types"] = {name: ColumnType(**kind) for name, kind in saved["types"].items()}
        variables[factor] = Variable(
            Expression(factor, saved.pop("columns"), saved.pop("borrowed")), **saved
        )
    factors = list(variables)

    def terms(listed: list[list[int]]) -> tuple[Term, ...]:
        return tuple(tuple(factors[j] for j in term) for term in listed)

    bars = tuple(
        Bar(tuple(bar["keys"]), terms(bar["terms"]), bar["correlated"]) for bar in state["bars"]
    )
    offsets = tuple(factors[j] for j in state.get("offsets", ()))
    given = noise_terms_of(state)
    noise = NoiseTerms(
        given["correlation"],
        tuple(factors[j] for j in given["places"]),
        terms(given["terms"]),
        Settings(given["order"] and tuple(given["order"]), given["nugget"]),
        given["within"],
    )
    zero = state.get("zero") or {"kind": None, "terms": []}
    contenders = [
        Contender(_family(saved["family"], context), saved["zero"])
        for saved in state.get("contenders", ())
    ]
    return Spec(
        Formula(
            Factor(**state["response"]),
            terms(state["fixed"]),
            bars,
            offsets,
            noise,
            bool(state.get("studies")),
            ZeroTerms(zero["kind"], terms(zero["terms"])),
            None if state.get("weights") is None else factors[state["weights"]],
            bool(state.get("ungrouped")),
        ),
        variables,
        {name: Levels(**levels) for name, levels in state["levels"].items()},
        NoiseSource(**state["noise"]),
        tuple((group, name) for group, name in state["aliased"]),
        context,
        trusted,
        state["arrays"] and ArrayNames(**state["arrays"]),
        bool(state.get("overlapping")),
        _family(state.get("family"), context),
        tuple(state.get("outcomes", ())),
        state.get("offset_columns", {}),
        priors=checked_priors(state.get("priors")),
        contenders=tuple(contenders),
        related={name: RelatedLevels(**own) for name, own in state.get("related", {}).items()},
    )


def rows_state(design: Design) -> State:
    parts = {field.name: getattr(design, field.name) for field in fields(Design)}
    spec = parts.pop("spec")
    return {
        **parts,
        "values": [design.values[f] for f in spec.variables],
        "noise": fields_of(design.noise),
        "source": design.source and fields_of(design.source),
        "level_cov": {name: matrix.values for name, matrix in design.level_cov.items()},
    }


def _options_state(options: SelectionOptions | None, pickling: bool) -> State | None:
    if options is None:
        return None
    penalty: Any = options.penalty
    if type(penalty) in PENALTIES.values():
        penalty = {"name": penalty_name(penalty), **fields_of(penalty)}
    elif pickling:
        penalty = Foreign(penalty)
    else:
        return None
    return {**fields_of(options), "penalty": penalty, "rules": fields_of(options.rules)}


def _options(state: State) -> SelectionOptions:
    penalty = state["penalty"]
    if isinstance(penalty, dict):
        penalty = PENALTIES[penalty["name"]](**{k: v for k, v in penalty.items() if k != "name"})
    return SelectionOptions(**{**state, "penalty": penalty, "rules": Rules(**state["rules"])})


def fit_state(fit: Fit, selection: Selection | None, rows: bool, pickling: bool = False) -> State:
    fit = stored(fit)
    state = {
        "spec": spec_state(fit.spec),
        "estimates": fields_of(fit.estimates),
        "sensitivity": fit.sensitivity,
        "effects": [effects._asdict() for effects in fit.effects],
        "shares": fit.shares._asdict(),
        "ml_llf": fit.ml_llf,
        "criteria": fit.criteria,
        "fingerprints": fit.fingerprints,
        "aliases": fit.aliases,
        "families": fit.families,
        "digest": digest_state(fit.digest),
        "rows": rows_state(fit.design) if rows and fit.design else None,
        "selection": None,
    }
    if selection is not None:
        whole = selection.design if rows else None
        state["selection"] = {
            "offer": fields_of(selection.offer),
            "tables": {f.name: getattr(selection.tables, f.name) for f in fields(StoredTables)},
            "options": _options_state(selection.options, pickling),
            "gaps": selection.gaps,
            "spec": whole and spec_state(whole.spec),
            "rows": whole and rows_state(whole),
        }
    return state


def design_of(state: State, context: Mapping[str, Any], trusted: bool) -> Design:
    """The design that the keys `spec` and `rows` describe."""
    spec, rows = spec_from(state["spec"], context, trusted), state["rows"]
    values = dict(zip(spec.variables, rows["values"], strict=True))
    source = None if rows.get("source") is None else Source(**rows["source"])
    matrices = {name: LevelMatrix(own) for name, own in rows.get("level_cov", {}).items()}
    parts = {"values": values, "noise": Noise(**rows["noise"]), "level_cov": matrices}
    return Design(spec, **{**rows, **parts, "source": source})


def digest_state(digest: Digest | None) -> State | None:
    if digest is None:
        return None
    covariates = {name: covariate._asdict() for name, covariate in digest.covariates.items()}
    cells = digest.cells and digest.cells._asdict()
    return {**digest._asdict(), "covariates": covariates, "cells": cells}


def digest_from(state: State | None) -> Digest | None:
    if state is None:
        return None
    covariates = {name: Covariate(**fields) for name, fields in state["covariates"].items()}
    cells = Cells(**state["cells"]) if state.get("cells") else None
    return Digest(**{**state, "covariates": covariates, "cells": cells})


def fit_of(
    state: State, context: Mapping[str, Any], trusted: bool
) -> tuple[StoredFit, Selection | None]:
    design = None if state["rows"] is None else design_of(state, context, trusted)
    spec = spec_from(state["spec"], context, trusted) if design is None else design.spec
    fit = StoredFit(
        spec,
        design,
        Estimates(**with_family_parameters(state["estimates"], spec)),
        state["sensitivity"],
        [Effects(**with_jacobian(effects)) for effects in state["effects"]],
        VarianceShares(**state["shares"]),
        state["ml_llf"],
        state["criteria"],
        state["fingerprints"],
        state.get("aliases"),
        digest_from(state.get("digest")),
        state.get("families"),
    )
    if (chosen := state["selection"]) is None:
        return fit, None
    return fit, Selection(
        CandidateTerms(**chosen["offer"]),
        StoredTables(**chosen["tables"]),
        None if chosen["rows"] is None else design_of(chosen, context, trusted),
        None if chosen["options"] is None else _options(chosen["options"]),
        gaps=chosen.get("gaps"),
    )
