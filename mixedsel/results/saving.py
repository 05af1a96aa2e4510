"""Results as plain data and back. The keys here are the file format: see docs/saving.md."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields
from typing import Any

from ..core.penalties import PENALTIES, penalty_name
from ..core.types import Noise
from ..design.arrays import ArrayNames
from ..design.columns import ColumnType
from ..design.design import Design
from ..design.expressions import Context, Expression, portable
from ..design.formula import Bar, Factor, Formula, Term
from ..design.noise import NoiseSource
from ..design.spec import Levels, Spec
from ..design.variable import Variable
from ..errors import FileError, OptionError
from ..selection.options import Options
from ..selection.space import Rules
from . import archive, validation
from .fit import Effects, Estimates, Shares, StoredFit, stored
from .mixed import MixedResults
from .plain import Decoder, Encoder, Foreign, can_store
from .record import Offer, StoredTables
from .selected import Selection, SelectionResults

State = dict[str, Any]


def _fields(record: Any) -> State:
    return {field.name: getattr(record, field.name) for field in fields(record)}


def _spec_state(spec: Spec) -> State:
    formula, place = spec.formula, {factor: j for j, factor in enumerate(spec.variables)}

    def terms(listed: Sequence[Term]) -> list[list[int]]:
        return [[place[factor] for factor in term] for term in listed]

    def variable(own: Variable) -> State:
        parts = _fields(own)
        expression = parts.pop("expression")
        return {
            **expression.factor._asdict(),
            "columns": expression.columns,
            "borrowed": expression.borrowed,
            **parts,
            "types": None if own.types is None else {n: t._asdict() for n, t in own.types.items()},
        }

    return {
        "response": formula.response._asdict(),
        "variables": [variable(own) for own in spec.variables.values()],
        "fixed": terms(formula.fixed),
        "offsets": [place[factor] for factor in formula.offsets],
        "bars": [
            {"keys": b.keys, "terms": terms(b.terms), "correlated": b.correlated}
            for b in formula.bars
        ],
        "levels": {name: _fields(levels) for name, levels in spec.levels.items()},
        "noise": asdict(spec.noise),
        "aliased": spec.aliased,
        "arrays": spec.arrays and spec.arrays._asdict(),
    }


def _spec(state: State, context: Mapping[str, Any], trusted: bool) -> Spec:
    variables = {}
    for own in map(dict, state["variables"]):
        factor = Factor(own.pop("text"), own.pop("computed"))
        if own.get("types"):
            own["types"] = {name: ColumnType(**kind) for name, kind in own["types"].items()}
        variables[factor] = Variable(
            Expression(factor, own.pop("columns"), own.pop("borrowed")), **own
        )
    factors = list(variables)

    def terms(listed: list[list[int]]) -> tuple[Term, ...]:
        return tuple(tuple(factors[j] for j in term) for term in listed)

    bars = tuple(
        Bar(tuple(bar["keys"]), terms(bar["terms"]), bar["correlated"]) for bar in state["bars"]
    )
    offsets = tuple(factors[j] for j in state.get("offsets", ()))
    return Spec(
        Formula(Factor(**state["response"]), terms(state["fixed"]), bars, offsets),
        variables,
        {name: Levels(**levels) for name, levels in state["levels"].items()},
        NoiseSource(**state["noise"]),
        tuple((group, name) for group, name in state["aliased"]),
        context,
        trusted,
        state["arrays"] and ArrayNames(**state["arrays"]),
    )


def _rows_state(design: Design) -> State:
    parts = _fields(design)
    spec = parts.pop("spec")
    return {
        **parts,
        "values": [design.values[f] for f in spec.variables],
        "noise": _fields(design.noise),
    }


def _design(spec: Spec, rows: State) -> Design:
    values = dict(zip(spec.variables, rows["values"], strict=True))
    return Design(spec, **{**rows, "values": values, "noise": Noise(**rows["noise"])})


def _options_state(options: Options | None, pickling: bool) -> State | None:
    if options is None:
        return None
    penalty: Any = options.penalty
    if type(penalty) in PENALTIES.values():
        penalty = {"name": penalty_name(penalty), **_fields(penalty)}
    elif pickling:
        penalty = Foreign(penalty)
    else:
        return None
    return {**_fields(options), "penalty": penalty, "rules": _fields(options.rules)}


def _options(state: State) -> Options:
    penalty = state["penalty"]
    if isinstance(penalty, dict):
        penalty = PENALTIES[penalty["name"]](**{k: v for k, v in penalty.items() if k != "name"})
    return Options(**{**state, "penalty": penalty, "rules": Rules(**state["rules"])})


def _state(results: MixedResults, include_data: bool, pickling: bool = False) -> State:
    fit = stored(results._fit)
    state = {
        "spec": _spec_state(fit.spec),
        "estimates": _fields(fit.estimates),
        "sensitivity": fit.sensitivity,
        "effects": [effects._asdict() for effects in fit.effects],
        "shares": fit.shares._asdict(),
        "ml_llf": fit.ml_llf,
        "criteria": fit.criteria,
        "fingerprints": fit.fingerprints,
        "aliases": fit.aliases,
        "rows": _rows_state(fit.design) if include_data and fit.design else None,
        "selection": None,
    }
    if isinstance(results, SelectionResults):
        selection = results._selection
        whole = selection.design if include_data else None
        state["selection"] = {
            "offer": _fields(selection.offer),
            "tables": {f.name: getattr(selection.tables, f.name) for f in fields(StoredTables)},
            "options": _options_state(selection.options, pickling),
            "spec": whole and _spec_state(whole.spec),
            "rows": whole and _rows_state(whole),
        }
    return state


def restore(state: State, context: Mapping[str, Any], trusted: bool) -> MixedResults:
    """Pickles of format version 1 name this function, so it keeps its place and its arguments."""
    spec = _spec(state["spec"], context, trusted)
    design = None if state["rows"] is None else _design(spec, state["rows"])
    fit = StoredFit(
        spec,
        design,
        Estimates(**state["estimates"]),
        state["sensitivity"],
        [Effects(**own) for own in state["effects"]],
        Shares(**state["shares"]),
        state["ml_llf"],
        state["criteria"],
        state["fingerprints"],
        state.get("aliases"),
    )
    if (selection := state["selection"]) is None:
        return MixedResults(fit)
    whole, options = selection["rows"], selection["options"]
    return SelectionResults(
        fit,
        Selection(
            Offer(**selection["offer"]),
            StoredTables(**selection["tables"]),
            None if whole is None else _design(_spec(selection["spec"], context, trusted), whole),
            None if options is None else _options(options),
        ),
    )


def for_pickle(results: MixedResults) -> tuple[Any, ...]:
    """Pickles hold the same plain data as files, so they outlive pandas' classes and ours."""
    spec, encode = results._spec, Encoder(pickling=True)
    constants = {
        name: own if type(own).__module__.startswith("pandas") and can_store(own) else Foreign(own)
        for name, own in spec.context.items()
    }
    state = {**_state(results, True, pickling=True), "constants": constants}
    document = {"version": archive.VERSION, "trusted": spec.trusted, "model": encode(state)}
    return unpickle, (document, encode.arrays, [portable(own) for own in encode.objects])


def unpickle(document: State, arrays: Mapping[str, Any], objects: Sequence[Any]) -> Any:
    """Pickles name this function, so it keeps its place and its arguments."""
    if document["version"] > archive.VERSION:
        raise FileError("The pickle is from a newer mixedsel; upgrade mixedsel.")
    decode = Decoder(lambda kind, name: arrays[name] if kind == "array" else objects[name])
    state = decode(document["model"])
    return restore(state, Context(state["constants"]), document["trusted"])


def save(results: MixedResults, path: str | os.PathLike[str], include_data: bool) -> None:
    if include_data:
        results._design("include_data")
    spec = results._spec
    used = {name for variable in spec.variables.values() for name in variable.expression.borrowed}
    constants = {
        name: value for name, value in spec.context.items() if name in used and can_store(value)
    }
    archive.write(path, {**_state(results, include_data), "constants": constants})


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None = None) -> MixedResults:
    """Read results that `MixedResults.save` wrote. No code in the file is ever run.

    Parameters
    ----------
    context
        Your own functions that the formula calls, by name. Only predictions need them.

    Returns
    -------
    MixedResults or SelectionResults
        Whichever was saved.

    Raises
    ------
    FileError
        If the file is missing, damaged, or of a newer format version.
    """
    if context is not None and not isinstance(context, Mapping):
        raise OptionError("context must be a dict from names to your own functions.")

    def build(state: State) -> MixedResults:
        estimates, selection = state["estimates"], state["selection"]
        validation.check_spec(state["spec"], estimates["beta"].size + len(estimates["gamma"]))
        if selection is not None:
            validation.check_selection(selection)
            if selection["rows"] is not None:
                validation.check_spec(selection["spec"], len(selection["tables"]["columns"]))
        results = restore(state, Context({**state["constants"], **(context or {})}), False)
        validation.check_fit(stored(results._fit))
        if isinstance(results, SelectionResults) and results._selection.design is not None:
            validation.check_design(results._selection.design)
        return results

    return archive.read(path, build)
