"""The arguments of nlme's `lme` and `gls` for a model's random effects and noise."""

from itertools import groupby

import numpy as np

from ..core.correlations import Gaps
from ..design import Design
from ..errors import ModelError
from ..estimation import Estimates
from .r_expressions import call, constant, vector
from .r_terms import TermWriter

_SPATIAL = {"exponential": "nlme::corExp", "gaussian": "nlme::corGaus"}


def nlme_arguments(
    writer: TermWriter, design: Design, estimates: Estimates, weights: str | None
) -> dict[str, str | None]:
    spec = design.spec
    if design.features.keys() & {"crossed", "split"}:
        raise ModelError(
            "r_call has no line for this model: nlme is the package that has its noise, and takes "
            "only grouping factors that are nested, with the correlation inside the innermost."
        )
    parts = sorted(spec.random, key=lambda part: len(spec.levels[part.name]))
    blocks = {
        keys: [call("nlme::pdSymm", "~ " + " + ".join(terms)) for _, terms in run]
        for keys, run in groupby(writer.blocks(), lambda block: block[0])
    }
    random = {
        writer.group(part.keys): own[0]
        if len(own) == 1
        else call("nlme::pdBlocked", call("list", *own))
        for part in parts
        if (own := blocks.get(part.keys))
    }
    variances = [
        *_variance_functions(writer),
        *[f"nlme::varFixed(~ I(1 / {weights}))"] * bool(weights),
    ]
    correlation = None
    if spec.formula.noise.correlation:
        subject = next(part for part in parts if part.name == spec.subject)
        groups = [] if spec.formula.ungrouped else [*random, writer.group(subject.keys)]
        correlation = _correlation(writer, design, estimates, list(dict.fromkeys(groups)))
    return {
        "random": call("list", **random) if random else None,
        "correlation": correlation,
        "weights": call("nlme::varComb", *variances) if variances[1:] else "".join(variances),
    }


def _variance_functions(writer: TermWriter) -> list[str]:
    functions, spec = [], writer.spec
    for term, columns in groupby(spec.noise_columns, lambda column: column.term):
        if len(term) == 1 and spec.variables[term[0]].levels is not None:
            functions.append(f"nlme::varIdent(form = ~ 1 | {writer.expression(term[0])})")
        else:
            functions += [f"nlme::varExp(form = ~ {writer.column(c)})" for c in columns]
    return functions


def _correlation(
    writer: TermWriter, design: Design, estimates: Estimates, groups: list[str]
) -> str:
    """The search starts near the estimates, because nlme's own start may reach a lower maximum."""
    noise, values = design.spec.formula.noise, estimates.noise[0]

    def form(covariate: str) -> str:
        return f"~ {covariate}" + f" | {'/'.join(groups)}" * bool(groups)

    def start(near: np.ndarray) -> str:
        return vector(float(f"{value:.3g}") for value in near)

    if noise.by_visit:
        visit = writer.new_column(
            "visit", f"as.integer(as.factor({writer.labels(noise.places[0])}))"
        )
        return call("nlme::corSymm", form=form(visit))
    places = " + ".join(map(writer.expression, noise.places))
    if noise.correlation in _SPATIAL:
        nugget = noise.settings.nugget
        near = np.append(values[0], np.clip(values[1 : 1 + nugget], 0.01, 0.99))
        return call(_SPATIAL[noise.correlation], start(near), form(places), nugget=constant(nugget))
    times = design.values[noise.places[0]][0]
    gaps = Gaps.of(design.codes[design.spec.subject], times)
    if not (step := gaps.grid and gaps.grid[1]):
        if noise.settings.order or values[0] < 0:
            raise ModelError(
                "r_call needs times on an even grid for this correlation; number the visits."
            )
        return call("nlme::corCAR1", start(np.clip(values[:1], 0.01, 0.99)), form(places))
    if step != 1 or (times % 1).any():
        first = call("ave", places, *groups, FUN="min")
        places = writer.new_column("step", f"round(({places} - {first}) / {step:.10g})")
    if noise.settings.order is None:
        return call("nlme::corAR1", "0.1", form(places))
    p, q = noise.settings.order
    return call("nlme::corARMA", form=form(places), p=str(p), q=str(q))
