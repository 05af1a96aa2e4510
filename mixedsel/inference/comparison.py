"""Comparing fitted models."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from ..core.correlations import CORRELATIONS
from ..design import Spec
from ..design.formulas import NoiseTerms
from ..errors import ModelError
from ..estimation import Fit
from .components import n_parameters
from .nesting import nested_columns, nested_terms


def comparison_table(fits: Sequence[Fit]) -> pd.DataFrame:
    first = fits[0]
    for number, fit in enumerate(fits):
        complete = _complete(fit) and _complete(first)
        labelled, ordered, _ = (
            a == b for a, b in zip(fit.fingerprints, first.fingerprints, strict=True)
        )
        if not (labelled or (ordered and complete)):
            raise ModelError(_difference(first, fit, number))
        if fit.spec.family.discrete != first.spec.family.discrete:
            density, chance = sorted([fit.spec.family, first.spec.family], key=lambda f: f.discrete)
            raise ModelError(
                f"The {density.name} family's likelihood is a density and the {chance.name} "
                "family's is a probability, so they cannot be compared."
            )
        if not fit.spec.family.discrete and bool(fit.spec.formula.zero) != bool(
            first.spec.formula.zero
        ):
            raise ModelError(
                "A hurdle gives the zeros a probability, where the other model gives them a "
                "density, so their likelihoods cannot be compared."
            )
    specs = [fit.spec for fit in fits]
    table = pd.DataFrame(
        {
            "formula": [str(spec.formula) for spec in specs],
            "n_params": [n_parameters(fit) for fit in fits],
            "llf": [fit.ml_llf for fit in fits],
            "aic": [fit.criterion("aic") for fit in fits],
            "bic": [fit.criterion("bic") for fit in fits],
        }
    ).sort_values("n_params", kind="stable")
    order, df = list(table.index), table["n_params"].diff()
    notes = ["", *(_obstacle(fits[a], fits[b]) for a, b in pairwise(order))]
    notes = [
        note or "no more parameters" * bool(added == 0)
        for note, added in zip(notes, df, strict=True)
    ]
    nested = np.array([not note for note in notes]) & (df > 0)
    table["statistic"] = (2 * table["llf"].diff()).clip(lower=0).where(nested)
    table["df"] = df.where(nested)
    table["pvalue"] = special.chdtrc(table["df"], table["statistic"])
    return table.assign(note=notes).rename_axis("model")


def _complete(fit: Fit) -> bool:
    return fit.estimates.n_dropped == fit.estimates.n_zero_weight


def _difference(first: Fit, other: Fit, number: int) -> str:
    names = [fit.spec.formula.response.name for fit in (first, other)]
    counts = [fit.estimates.nobs for fit in (first, other)]
    if names[0] != names[1]:
        return (
            f"The responses differ: model 0 has {names[0]!r} and model {number} has {names[1]!r}, "
            "so their likelihoods cannot be compared. Fit both to one response."
        )
    start = f"Models 0 and {number} were fitted to different rows or responses"
    if counts[0] == counts[1] and _complete(first) and _complete(other):
        return (
            f"{start}: both have {counts[0]:,} rows, but the responses differ, so their "
            "likelihoods cannot be compared. Fit both to one table."
        )
    return (
        f"{start} ({counts[0]:,} and {counts[1]:,} rows), so their likelihoods cannot be "
        "compared. Drop the incomplete rows first, and fit both to what is left."
    )


def _obstacle(small: Fit, large: Fit) -> str:
    """Why the one is no special case of the other, or "" if it is."""
    if small.fingerprints[2] != large.fingerprints[2] or not _nested_noise(small.spec, large.spec):
        return "the noise is described differently"
    if not _same_relations(small, large):
        return "the levels are related differently"
    first, second = small.spec.family, large.spec.family
    if first.link is not second.link or first.name not in (second.name, *second.special_cases):
        return "the families differ"
    simpler, other = small.spec.formula.zero, large.spec.formula.zero
    same_kind = simpler.kind == other.kind or (not simpler and other.kind == "inflated")
    if not (same_kind and set(map(frozenset, simpler.terms)) <= set(map(frozenset, other.terms))):
        return "the zero parts are not nested"
    if small.estimates.quadrature != large.estimates.quadrature:
        return "the quadratures differ"
    if small.design is not None and large.design is not None:
        return "" if nested_columns(small.design, large.design) else "not nested"
    unknown = "nesting unknown; save with include_data=True"
    return "" if nested_terms(small.spec, large.spec) and _same_columns(small, large) else unknown


def _same_columns(small: Fit, large: Fit) -> bool:
    """Whether the predictors that have the same names have the same ranges and means."""
    if small.digest is None or large.digest is None:
        return True
    first, second = small.digest.covariates, large.digest.covariates
    pairs = [(first[name].values, second[name].values) for name in first.keys() & second.keys()]
    numbers = [(a, b) for a, b in pairs if a.dtype.kind == b.dtype.kind == "f" and len(a) == len(b)]
    return all(np.allclose(a, b, 1e-9, 1e-9 * np.ptp(a)) for a, b in numbers)


def _nested_noise(small: Spec, large: Spec) -> bool:
    def structure(spec: Spec) -> tuple[str, list[tuple[str, ...]]]:
        places = spec.formula.noise.places
        return spec.subject, sorted(spec.variables[factor].expression.columns for factor in places)

    simpler, other = small.formula.noise, large.formula.noise
    if simpler.correlation and not (
        structure(small) == structure(large)
        and (other.by_visit or _correlation_parts(simpler) <= _correlation_parts(other))
    ):
        return False
    return set(map(frozenset, simpler.terms)) <= set(map(frozenset, other.variance_terms()))


def _correlation_parts(noise: NoiseTerms) -> set[str]:
    """One correlation is a special case of another if these are among the other's."""
    return CORRELATIONS[str(noise.correlation)].parts(noise.settings)


def _same_relations(small: Fit, large: Fit) -> bool:
    """Whether the smaller model's factors have the same `level_cov`, or none, in the larger."""
    for name in small.spec.levels.keys() & large.spec.levels.keys():
        first, second = (fit.spec.related.get(name) for fit in (small, large))
        if (first is None) != (second is None):
            return False
        if first and small.design is not None and large.design is not None:
            matrices = small.design.level_cov[name].values, large.design.level_cov[name].values
            if not np.array_equal(*matrices):
                return False
    return small.spec.related.keys() <= large.spec.related.keys() and not (
        large.spec.related and small.spec.levels.keys() - large.spec.levels.keys()
    )
