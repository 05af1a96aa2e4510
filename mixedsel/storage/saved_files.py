"""Writing a fit to a file, and reading it back with every check."""

import os
from collections.abc import Mapping
from typing import Any

from ..estimation import Fit, StoredFit
from ..selection import Selection
from . import archive, validation
from .migrations import upgraded_fit
from .plain import can_store
from .state import State, fit_of, fit_state


def save_fit(
    path: str | os.PathLike[str], fit: Fit, selection: Selection | None, include_data: bool
) -> None:
    spec = fit.spec
    used = {name for variable in spec.variables.values() for name in variable.expression.borrowed}
    # The response's are needed to fit it again, and for the trials of cbind in new rows.
    used |= {name for name in spec.context if include_data or name in spec.formula.response.text}
    constants = {
        name: value for name, value in spec.context.items() if name in used and can_store(value)
    }
    archive.write(path, {**fit_state(fit, selection, include_data), "constants": constants})


def load_fit(
    path: str | os.PathLike[str], context: Mapping[str, Any]
) -> tuple[StoredFit, Selection | None]:
    def build(state: State, version: int) -> tuple[StoredFit, Selection | None]:
        validation.check_constants(state["constants"])
        estimates, chosen = state["estimates"], state["selection"]
        validation.check_spec(state["spec"], estimates["beta"].size + len(estimates["gamma"]))
        if chosen is not None:
            validation.check_selection(chosen)
            if chosen["rows"] is not None:
                validation.check_spec(chosen["spec"], len(chosen["tables"]["columns"]))
        fit, selection = fit_of(state, {**state["constants"], **context}, trusted=False)
        validation.check_fit(fit)
        if selection is not None and selection.design is not None:
            validation.check_design(selection.design)
        return upgraded_fit(fit, version), selection

    return archive.read(path, build)
