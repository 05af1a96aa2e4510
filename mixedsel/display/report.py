"""What goes into the summary of a fitted model."""

from collections.abc import Sequence
from math import isfinite

import numpy as np
import pandas as pd

from ..design import Design, Spec
from ..errors import ConvergenceWarning, warn
from ..estimation import UNBOUNDED, Estimates, Fit
from ..inference import (
    coefficient_tables,
    components,
    critical_value,
    family_parameters,
    heterogeneity_of,
)
from ..tables import label
from .summary import Summary, SummaryTable, number, p_value

_CRITERIA = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ebic": "Extended BIC",
    "jones_bic": "Jones' BIC",
    "caic": "Conditional AIC",
    "adaptive_bic": "Adaptive BIC",
    "bayes": "Bayes criterion",
    "cv": "Held-out deviance",
}
_TESTS = {
    "kenward-roger": "Kenward and Roger's",
    "cr2": "robust to any covariance within the outermost groups (CR2)",
    "knapp-hartung": "Knapp and Hartung's",
}
_ZERO_TITLES: dict[str | None, str] = {
    "inflated": "Zero inflation: the log odds of an extra zero",
    "hurdle": "Hurdle: the log odds of a zero",
}
_NOISE = {None: "estimated", "weights": "estimated, weighted"}


def named(names: Sequence[str], most: int = 40) -> str:
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def kind(spec: Spec) -> str:
    return "Linear mixed model" if spec.family.linear else "Generalised linear mixed model"


def data_facts(spec: Spec, nobs: int, rows: Design | Estimates) -> list[tuple[str, str]]:
    groups = [(f"Groups ({name})", f"{len(levels):,}") for name, levels in spec.levels.items()]
    groups = [] if spec.formula.ungrouped else groups
    noise = ("Noise variance", _NOISE.get(spec.noise.option, "known"))
    if spec.family.transformed or not spec.family.linear:
        noise = "Family", f"{spec.family.name.replace('_', ' ')}, {spec.family.link.name}"
    empty = "no trials" if spec.noise.option == "trials" else "zero weight"
    dropped = {"missing": rows.n_dropped - rows.n_zero_weight, empty: rows.n_zero_weight}
    return [
        ("Observations", f"{nobs:,}"),
        *((f"Rows dropped ({cause})", f"{count:,}") for cause, count in dropped.items() if count),
        *[("Rows dropped (missing)", "0")] * (not rows.n_dropped),
        *groups,
        noise,
        *[("Correlation", _correlation_text(spec))] * bool(spec.formula.noise.correlation),
        *[("Related levels", named(list(spec.related)))] * bool(spec.related),
    ]


def _correlation_text(spec: Spec) -> str:
    noise = spec.formula.noise
    order, within = noise.settings.order or "", f" within {noise.within}" * bool(noise.within)
    return f"{noise.correlation}{order}{within}"


def aliased_notes(names: Sequence[str]) -> list[str]:
    return (
        [f"Dropped as redundant (collinear with earlier columns): {named(names)}."] if names else []
    )


def collinear_note(names: Sequence[str]) -> str:
    return f"Collinear with other columns, so redundant in a model that has those: {named(names)}."


def term_labels(table: pd.DataFrame) -> list[str]:
    """A label for each row of `inclusion` or `stability`."""
    return [
        f"{term} | {group}" if group else term if effect == "fixed" else f"{effect}: {term}"
        for term, effect, group in table[["term", "effect", "group"]].itertuples(index=False)
    ]


def inclusion_tables(
    table: pd.DataFrame, kept: Sequence[bool], most: int = 30
) -> list[SummaryTable]:
    """A table of the terms that were free to go, if any: those in, and the likeliest others."""
    table = table[~np.array(kept, dtype=bool)]
    rank = table["probability"].where(~table["selected"]).rank(ascending=False, method="first")
    shown = table[~(rank > most)]
    rows = [
        [name, probability_text(probability), "yes" if selected else "no"]
        for name, probability, selected in zip(
            term_labels(shown), shown["probability"], shown["selected"], strict=True
        )
    ]
    return [SummaryTable("Inclusion", ["", "Probability", "Selected"], rows)] if rows else []


def probability_text(value: float) -> str:
    return ">0.99" if value > 0.995 else "<0.01" if value < 0.005 else f"{value:.2f}"


def problems(fit: Fit) -> list[str]:
    """What makes the numbers untrustworthy."""
    estimates = fit.estimates
    if estimates.separated:
        return [
            f"Separation: {named(estimates.separated)} can predict some responses perfectly, so an "
            "estimate is infinite and its standard error means nothing. Merge the levels that have "
            'only one outcome, leave the term out, or pass priors="weak" for finite estimates.'
        ]
    if estimates.unbounded:
        return [UNBOUNDED + " What is shown is a local optimum." * estimates.converged]
    if not estimates.converged:
        return [
            f"The fit did not converge in {estimates.iterations} iterations: another step was "
            f"predicted to gain {estimates.residual:.1g} in log-likelihood. Try a simpler random "
            "part."
        ]
    if isfinite(most := fit.spec.family.largest_variance) and fit.shares.random > most:
        return [
            "The random effects are so large that they predict nearly every response by "
            "themselves. Laplace's approximation fails there; use fewer random effects, or "
            "quadrature."
        ]
    if not estimates.identified:
        return [
            "The variances are not identified: other values fit exactly as well, so do not "
            "interpret these. The groups have too few distinct rows for so many "
            + ("variances and noise parameters." if len(estimates.phi) else "random effects.")
        ]
    return []


def warn_of_problems(fit: Fit) -> None:
    for problem in problems(fit):
        warn(problem, ConvergenceWarning)


def summarise(
    fit: Fit,
    tests: pd.DataFrame,
    alpha: float,
    title: str,
    criterion: str | None,
    notes: Sequence[str],
    more: Sequence[SummaryTable] = (),
) -> Summary:
    estimates = fit.estimates
    facts = data_facts(fit.spec, estimates.nobs, estimates)
    facts += [
        ("Converged", "yes" if estimates.converged else "NO"),
        ("Method", method(fit)),
        ("Log-likelihood", f"{estimates.llf:.3f}"),
    ]
    values = family_parameters(fit.spec, estimates)
    for parameter in fit.spec.family.parameters if values else ():
        meaning = f" ({parameter.meaning})" * bool(parameter.meaning)
        facts.append((parameter.name.capitalize() + meaning, number(values[parameter.name])))
    for name in dict.fromkeys(["aic", "bic", criterion or "bic"]):
        facts.append((_CRITERIA[name] + " (by ML)" * estimates.reml, f"{fit.criterion(name):.2f}"))
    singular = ["Singular fit: a variance is zero, or random effects are perfectly correlated."]
    on_method = [*_method_notes(fit), *_usual_gap_notes(fit, alpha)]
    notes = [*problems(fit), *singular * estimates.singular, *on_method, *notes]
    tables = [
        coefficients("Fixed effects", tests, alpha),
        *further_coefficients(fit, alpha),
        *(_random(fit), *_noise(fit), *_heterogeneity(fit), *_families(fit), *more),
    ]
    return Summary(title, str(fit.spec.formula), facts, tables, notes)


def further_coefficients(fit: Fit, alpha: float) -> list[SummaryTable]:
    titles = {"threshold": "Thresholds", "zero": _ZERO_TITLES.get(fit.spec.formula.zero.kind, "")}
    further = coefficient_tables(fit.spec, fit.estimates, alpha)
    return [coefficients(titles[effect], table, alpha) for effect, table in further.items()]


def method(fit: Fit) -> str:
    if fit.spec.family.linear:
        return "REML" if fit.estimates.reml else "ML"
    nodes = fit.estimates.quadrature
    return "ML, Laplace" if nodes == 1 else f"ML, {nodes}-point quadrature"


def _method_notes(fit: Fit) -> list[str]:
    spec, estimates, notes = fit.spec, fit.estimates, []
    if estimates.binary:
        notes.append('The response is 0 or 1; for a logistic model, pass family="binomial".')
    if estimates.tests in _TESTS:
        notes.append(f"Standard errors and tests are {_TESTS[estimates.tests]}.")
    if spec.family.has_thresholds:
        levels = " < ".join(map(label, spec.levels_of_response()))
        notes.append(f"The levels are {levels}. A positive coefficient favours the higher ones.")
    elif spec.outcomes:
        notes.append("The model is for the probability of {1}, against {0}.".format(*spec.outcomes))
    if spec.family.transformed:
        notes.append(
            "The estimates are those of the log response; the likelihood is the response's."
        )
    if estimates.zero_vanished:
        notes.append(
            "The data show no zeros beyond the family's, so the zero part's probability is 0 and "
            "its standard errors mean nothing."
        )
    if spec.priors:
        which = "weak" if spec.priors == "weak" else "the given"
        notes.append(
            f"The coefficients are posterior modes under {which} normal priors. The criteria are "
            "those of the fit without them."
        )
    pairs = zip(spec.family.parameters, estimates.family_parameters, strict=True)
    return notes + [part.limit_note for part, value in pairs if part.limit_note and not value]


def _usual_gap_notes(fit: Fit, alpha: float) -> list[str]:
    """rho is for one unit of time, which says little if the rows are much nearer or further."""
    if not len(fit.estimates.usual_gap) or np.isclose(fit.estimates.usual_gap[0], 1.0):
        return []
    (gap, value, error), time = fit.estimates.usual_gap, fit.spec.formula.noise.places[0]
    dated = any(
        t.kind in ("date", "duration") for t in (fit.spec.variables[time].types or {}).values()
    )
    note = f"At the usual step of {time.name}, {_duration(gap) if dated else f'{gap:.3g}'}, "
    note += f"the correlation is {value:.3f}"
    if not np.isfinite(error):
        return [note + "."]
    half = critical_value(np.array(np.inf), alpha) * error / (1 - value**2)  # On Fisher's scale.
    low, high = np.tanh(np.arctanh(value) + np.array([-half, half]))
    return [f"{note} ({100 * (1 - alpha):g}% interval {low:.3f} to {high:.3f})."]


def _duration(days: float) -> str:
    units = {"day": 1, "hour": 24, "minute": 1440, "second": 86400}
    unit = next((name for name, count in units.items() if days * count > 0.999), "second")
    amount = f"{days * units[unit]:.3g}"
    return f"{amount} {unit}{'s' * (amount != '1')}"


def _heterogeneity(fit: Fit) -> list[SummaryTable]:
    if not fit.spec.noise.known or (
        fit.digest is None and not (fit.design and fit.design.in_memory)
    ):
        return []
    indices = heterogeneity_of(fit)
    row = [
        number(indices["tau2"]),
        f"{indices['I2']:.1f}%",
        number(indices["H2"]),
        number(indices["Q"]),
        f"{indices['Q_df']:.0f}",
        p_value(indices["Q_p"]),
    ]
    name = "Residual" if any(column.term for column in fit.spec.fixed) else "Total"
    return [
        SummaryTable("Heterogeneity", ["", "tau²", "I²", "H²", "Q", "df", "P>Q"], [[name, *row]])
    ]


def _families(fit: Fit) -> list[SummaryTable]:
    if fit.families is None:
        return []
    rows = [
        [
            f"{name} with {'a hurdle' if zero == 'hurdle' else 'zero inflation'}" if zero else name,
            f"{delta:.1f}" if isfinite(delta) else "no fit",
            probability_text(weight),
        ]
        for name, zero, delta, weight in fit.families[
            ["family", "zero", "delta", "weight"]
        ].to_numpy()
    ]
    return [SummaryTable("Families compared", ["", "Criterion above the best", "Weight"], rows)]


def _noise(fit: Fit) -> list[SummaryTable]:
    names, first = fit.spec.noise_names(), len(fit.estimates.phi) - len(fit.spec.noise_columns)
    rows = [
        [name if j < first else f"log variance: {name}", number(value), number(error)]
        for j, (name, value, error) in enumerate(zip(names, *fit.estimates.noise, strict=True))
    ]
    return [SummaryTable("Noise", ["", "Estimate", "Std.Err."], rows)] if rows else []


def coefficients(title: str, tests: pd.DataFrame, alpha: float) -> SummaryTable:
    normal = bool(np.isinf(tests["df"]).all())
    statistic = ["z", "P>|z|"] if normal else ["df", "t", "P>|t|"]
    headers = ["", "Estimate", "Std.Err.", *statistic, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    rows = [
        [str(name), number(effect), number(sd)]
        + [f"{df:.1f}" if df < 1000 else f"{df:.0f}"] * (not normal)
        + [f"{t:.2f}" if abs(t) < 1e4 else f"{t:.1e}", p_value(p), number(lower), number(upper)]
        for name, effect, sd, df, t, p, lower, upper in tests.itertuples()
    ]
    return SummaryTable(title, headers, rows or [["(none)"] + [""] * (len(headers) - 1)])


def _random(fit: Fit) -> SummaryTable:
    """A row for each standard deviation, with its correlations with those above it."""
    estimates, listed = fit.estimates, components(fit.spec)
    values = {component: component.value(estimates.gamma, estimates.scale) for component in listed}
    rows, correlations, last = [], [], None
    for component in (c for c in listed if c.kind == "sd"):
        sd, group = values[component], component.group
        rows.append([group * (group != last), "".join(component.names), number(sd**2), number(sd)])
        above = [
            values[c] for c in listed if c.kind == "cor" and c.columns[1:] == component.columns
        ]
        correlations.append([f"{value:.2f}" if value == value else "-" for value in above])
        last = group
    width = max(map(len, correlations), default=0)
    if width > 5:  # They would not fit side by side.
        rows += [
            [c.group, f"cor({', '.join(c.names)})", "", number(values[c], 2)]
            for c in listed
            if c.kind == "cor"
        ]
    elif width:
        rows = [
            row + cells + [""] * (width - len(cells))
            for row, cells in zip(rows, correlations, strict=True)
        ]
    headers = ["Group", "Term", "Variance", "Std.Dev."] + (["Corr."] + [""] * (width - 1)) * (
        0 < width <= 5
    )
    return SummaryTable("Random effects", headers, rows or [["(none)", "", "", ""]], labels=2)
