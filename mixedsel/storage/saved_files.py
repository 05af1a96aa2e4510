"""Writing a fit to a file, and reading it back with every check."""

import os
from collections.abc import Mapping
from typing import Any

from ..design import Spec
from ..estimation import Fit, StoredFit
from ..postselection import Average
from ..selection import Selection
from . import archive, validation
from .averages import average_from, average_state
from .migrations import upgraded_fit
from .plain import can_store
from .state import State, fit_of, fit_state


def _constants(spec: Spec, include_data: bool) -> State:
    used = {name for variable in spec.variables.values() for name in variable.expression.borrowed}
    # The response's are needed to fit it again, and for the trials of cbind in new rows.
    used |= {name for name in spec.context if include_data or name in spec.formula.response.text}
    return {
        name: value for name, value in spec.context.items() if name in used and can_store(value)
    }


def save_fit(
    path: str | os.PathLike[str], fit: Fit, selection: Selection | None, include_data: bool
) -> None:
    constants = _constants(fit.spec, include_data)
    archive.write(path, {**fit_state(fit, selection, include_data), "constants": constants})


def save_average(path: str | os.PathLike[str], average: Average, include_data: bool) -> None:
    constants: State = {}
    for fit in average.members:
        constants |= _constants(fit.spec, include_data)
    archive.write(path, {"average": average_state(average, include_data), "constants": constants})


def load_saved(
    path: str | os.PathLike[str], context: Mapping[str, Any]
) -> tuple[StoredFit, Selection | None] | Average:
    def build(state: State, version: int) -> tuple[StoredFit, Selection | None] | Average:
        validation.check_constants(state["constants"])
        names = {**state["constants"], **context}
        if "average" in state:
            return _checked_average(state["average"], names)
        fit, selection = _checked_fit(state, names)
        return upgraded_fit(fit, version), selection

    return archive.read(path, build)


def _n_columns(state: State) -> int:
    return state["estimates"]["beta"].size + len(state["estimates"]["gamma"])


def _checked_fit(state: State, names: Mapping[str, Any]) -> tuple[StoredFit, Selection | None]:
    validation.check_spec(state["spec"], _n_columns(state))
    if (chosen := state["selection"]) is not None:
        validation.check_selection(chosen)
        if chosen["rows"] is not None:
            validation.check_spec(chosen["spec"], len(chosen["tables"]["columns"]))
    fit, selection = fit_of(state, names, trusted=False)
    validation.check_fit(fit)
    if selection is not None and selection.design is not None:
        validation.check_design(selection.design)
    return fit, selection


def _checked_average(state: State, names: Mapping[str, Any]) -> Average:
    for member in state["members"]:
        validation.check_spec(member["spec"], _n_columns(member))
    validation.check_spec(state["spec"], sum(map(_n_columns, state["members"])))
    average = average_from(state, names, trusted=False)
    validation.check_average(average)
    return average
