"""An average of models as plain data and back. The members' rows are stored once for all."""

from collections.abc import Mapping
from typing import Any

from ..design import Design
from ..estimation import Fit, StoredFit
from ..postselection import Average
from .state import State, digest_from, digest_state, fit_of, fit_state, spec_from, spec_state


def _for_prediction(fit: Fit) -> StoredFit:
    """A member without the criteria and summaries that take long and that no average reads."""
    criteria = {name: fit.criterion(name) for name in ("aic", "bic")}
    details = fit.sensitivity, fit.effects, fit.shares, fit.ml_llf, criteria, ("", "", "")
    return StoredFit(fit.spec, fit.design, fit.estimates, *details, None, None)


def _keys(spec: State) -> list[tuple[str, bool]]:
    return [(variable["text"], variable["computed"]) for variable in spec["variables"]]


def _shared_rows(members: list[State]) -> State:
    """The rows, with every member's variables and grouping factors."""
    values: dict[tuple[str, bool], Any] = {}
    codes: State = {}
    level_cov: State = {}
    for member in members:
        values.update(zip(_keys(member["spec"]), member["rows"]["values"], strict=True))
        codes.update(member["rows"]["codes"])
        level_cov.update(member["rows"]["level_cov"])
    return members[-1]["rows"] | {"values": values, "codes": codes, "level_cov": level_cov}


def average_state(average: Average, rows: bool) -> State:
    rows = rows and isinstance(average.members[0].design, Design)
    members = [fit_state(_for_prediction(fit), None, rows) for fit in average.members]
    return {
        "members": [member | {"rows": None} for member in members],
        "weights": average.weights,
        "criterion": average.criterion,
        "spec": spec_state(average.spec),
        "digest": digest_state(average.digest),
        "spanning": average.spanning,
        "rows": _shared_rows(members) if rows else None,
    }


def average_from(state: State, context: Mapping[str, Any], trusted: bool) -> Average:
    def member(saved: State) -> StoredFit:
        if (rows := state["rows"]) is not None:
            values = [rows["values"][key] for key in _keys(saved["spec"])]
            codes = {name: rows["codes"][name] for name in saved["spec"]["levels"]}
            level_cov = {name: rows["level_cov"][name] for name in saved["spec"]["related"]}
            rows = rows | {"values": values, "codes": codes, "level_cov": level_cov}
        return fit_of(saved | {"rows": rows, "selection": None}, context, trusted)[0]

    return Average(
        [member(saved) for saved in state["members"]],
        state["weights"],
        state["criterion"],
        spec_from(state["spec"], context, trusted),
        digest_from(state["digest"]),
        state["spanning"],
    )
