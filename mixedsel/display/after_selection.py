"""The parts of a summary that allow for the selection."""

from collections.abc import Sequence

import pandas as pd

from ..design import Spec
from ..design.formulas import term_name
from ..postselection import FULL_MODEL, Average, held_at_origin
from . import report
from .summary import Summary, SummaryTable, number, p_value

_MOST_MODELS = 5
_DOUBT = 0.2, 0.8  # A term's place is in doubt if its probability is between these.


def recommendation(spec: Spec, wide: bool, inclusion: pd.DataFrame | None) -> str:
    """Which way of allowing for the selection suits this one."""
    start = "These p-values ignore the selection"
    if wide:
        return f'{start}. With more columns than rows, valid ones need inference="split".'
    if spec.priors:
        return f"{start}; average() gives intervals that allow for it, and for the priors."
    note = f"{start}; selective() gives ones that allow for it."
    if inclusion is None:
        return note
    fixed = inclusion[inclusion["effect"] == "fixed"]
    if doubtful := list(fixed["term"][fixed["probability"].between(*_DOUBT)]):
        note += (
            f" Since the data leave {report.named(doubtful, 3)} in doubt, predict with average()."
        )
    return note


def selective_coefficients(table: pd.DataFrame, alpha: float) -> SummaryTable:
    headers = ["", "Estimate", "Std.Err.", "P", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "Status"]
    rows = [
        [
            *(row["term"], number(row["estimate"]), number(row["std_error"])),
            *(p_value(row["p_value"]), number(row["conf_low"]), number(row["conf_high"])),
            row["status"],
        ]
        for _, row in table.iterrows()
    ]
    return SummaryTable("Fixed effects, given that they were chosen", headers, rows)


def estimand_notes(table: pd.DataFrame) -> list[str]:
    special = table[table["estimand"] != FULL_MODEL]
    notes = [f"For {row.term}, the estimand is {row.estimand}." for row in special.itertuples()]
    cure = "If 0 lies far from such a variable's values, centre the variable and select again."
    return notes + [cure] * bool(special["estimand"].str.contains(r"\b0\b").any())


def selective_notes(table: pd.DataFrame) -> list[str]:
    several = table[table["whole_term"].duplicated()].groupby("whole_term", sort=False)
    joint = [f"{term}: {p_value(p)}" for term, p in several["term_p_value"].first().items()]
    return [
        *[f"The p-values of whole terms are {report.named(joint)}."] * bool(joint),
        *estimand_notes(table),
        "Selective inference: the fixed effects are the coefficients of the model with every "
        "candidate, and their intervals and p-values allow for the selection. params, conf_int, "
        "the other tests and the predictions are still those of the chosen model.",
    ]


def average_summary(average: Average, alpha: float, problems: Sequence[str]) -> Summary:
    best, count = average.members[0], len(average.members)
    facts = report.data_facts(best.spec, best.estimates.nobs, best.estimates)
    facts += [("Models averaged", f"{count:,}"), ("Weights", average.criterion)]
    full, conditional = (average.tests(alpha, where) for where in (False, True))
    tables = [
        report.coefficients("Fixed effects, with an absent term as 0", full.iloc[:, :-1], alpha),
        report.coefficients(
            "Fixed effects, in the models that have them", conditional.iloc[:, :-1], alpha
        ),
        *report.further_coefficients(average.pooled, alpha),
        SummaryTable(
            "Weight of the models with each coefficient",
            ["", "Weight"],
            [[str(name), report.probability_text(w)] for name, w in full["weight"].items()],
        ),
    ]
    notes = [
        f"Model {place}, with weight {weight:.2f}: {fit.spec.formula}"
        for place, fit, weight in zip(
            range(1, _MOST_MODELS + 1), average.members, average.weights, strict=False
        )
    ]
    if inner := [t for t in average.spec.formula.fixed if held_at_origin(average.spec, t)]:
        notes.append(
            f"In every model, the coefficients of {report.named(list(map(term_name, inner)))} are "
            "those where the variables of their interactions or powers are 0 or at their "
            "baselines. For overall effects, use slopes or contrasts."
        )
    if average.incomparable:
        notes.append(
            f"The coefficients {report.named(average.incomparable)} are not averaged: their terms "
            "span one another, so they mean different things in different models. The predictions "
            "and means are not affected."
        )
    title = f"{report.kind(best.spec)}s, averaged by their weights"
    formula = f"Models of {best.spec.formula.response.name}; the heaviest are listed below."
    return Summary(title, formula, facts, tables, [*problems, *notes])
