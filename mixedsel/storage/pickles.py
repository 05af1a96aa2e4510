"""Pickles hold the same plain data as files, so they outlive pandas' classes and ours."""

import pickle
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .. import legacy
from ..core.families import FAMILIES
from ..criteria import Rules
from ..design import Design, Spec
from ..errors import FileError
from ..estimation import Fit, PenalisedFit, StoredFit
from ..postselection import Average
from ..selection import Selection
from . import archive
from .averages import average_from, average_state
from .migrations import upgraded_fit, upgraded_phi, with_family_parameters
from .plain import Decoder, Encoder, Foreign, can_store
from .state import State, design_of, fields_of, fit_of, fit_state, rows_state, spec_state


def _portable(value: Any) -> Any:
    """The caller's local functions and modules pickle too."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        from joblib import wrap_non_picklable_objects

        return wrap_non_picklable_objects(value, keep_wrapper=False)
    return value


def _packed(state: State, spec: Spec) -> State:
    encode = Encoder(pickling=True)
    constants = {
        name: value
        if type(value).__module__.startswith("pandas") and can_store(value)
        else Foreign(value)
        for name, value in spec.context.items()
    }
    for family in (spec.distribution, *(contender.distribution for contender in spec.contenders)):
        if family.name not in FAMILIES:
            constants[family.name] = Foreign(family)
    return {
        "version": archive.VERSION,
        "trusted": spec.trusted,
        "state": encode({**state, "constants": constants}),
        "arrays": encode.arrays,
        "objects": [_portable(item) for item in encode.objects],
    }


def _unpacked(packed: State) -> tuple[State, Mapping[str, Any], bool]:
    """The state, the caller's names, and whether its expressions are trusted."""
    if packed["version"] > archive.VERSION:
        raise FileError("The pickle is from a newer mixedsel; upgrade mixedsel.")
    state = Decoder(lambda kind, name: packed[f"{kind}s"][name])(packed["state"])
    return state, state["constants"], packed["trusted"]


def pickled_design(design: Design) -> State:
    state = {"spec": spec_state(design.spec), "rows": rows_state(design)}
    return _packed(state, design.spec)


def unpickled_design(packed: State) -> Design:
    if "version" not in packed:  # Version 1 pickled the objects, which lack the later fields.
        old: Any = packed["_design"]
        vars(old).update(inputs={}, level_cov={})
        vars(old.spec).update(offset_columns={}, related={})
        packed = pickled_design(old)
    return design_of(*_unpacked(packed))


def pickled_fit(fit: Fit, selection: Selection | None) -> State:
    return _packed(
        fit_state(fit, selection, rows=isinstance(fit.design, Design), pickling=True), fit.spec
    )


def unpickled_fit(packed: State) -> tuple[StoredFit, Selection | None]:
    fit, selection = fit_of(*_unpacked(packed))
    return upgraded_fit(fit, packed["version"]), selection


def pickled_average(average: Average) -> State:
    return _packed(average_state(average, rows=True), average.spec)


def unpickled_average(packed: State) -> Average:
    return average_from(*_unpacked(packed))


def pickled_penalised(fit: PenalisedFit) -> State:
    """The rows go with the model, which is pickled beside this."""
    parts = {**fields_of(fit), "rules": fields_of(fit.rules), "design": None}
    return _packed({"penalised": parts, "aliased": fit.design.spec.aliased}, fit.design.spec)


def unpickled_penalised(packed: State, design: Design) -> PenalisedFit:
    state = _unpacked(packed)[0] if "version" in packed else legacy.penalised_state(packed)
    parts, design = (
        state["penalised"],
        replace(design, spec=replace(design.spec, aliased=state["aliased"])),
    )
    parts = with_family_parameters(parts, design.spec)
    fit = PenalisedFit(**{**parts, "rules": Rules(**parts["rules"]), "design": design})
    return replace(fit, phi=upgraded_phi(fit.phi, design, packed.get("version", 1)))
