"""Likelihood-ratio tests of single terms."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..design import Design, Spec
from ..design.formulas import Term, term_name
from ..errors import ConvergenceWarning, warn
from ..estimation import Fit, plain_fit
from .components import n_parameters


def droppable(terms: Sequence[Term]) -> list[Term]:
    """The terms that are part of no other."""
    return [term for term in terms if not any(set(term) < set(other) for other in terms)]


def without_fixed(spec: Spec) -> dict[str, Spec]:
    terms = list(dict.fromkeys(column.term for column in spec.fixed))
    random = {part.name: [column.term for column in part.columns] for part in spec.random}
    return {
        term_name(term): spec.with_terms(set(terms) - {term}, random)
        for term in droppable(terms)
        if term
    }


def without_random(spec: Spec) -> dict[str, Spec]:
    """An intercept can go only if it is correlated with nothing."""
    random, result = {part.name: {c.term for c in part.columns} for part in spec.random}, {}
    for bar in spec.formula.bars:
        terms = [term for term in bar.terms if term in random[bar.group]]
        for term in droppable(terms) if bar.correlated else terms:
            rest = random | {bar.group: random[bar.group] - {term}}
            result[f"{term_name(term)} | {bar.group}"] = spec.with_terms(spec.formula.fixed, rest)
    return result


def ratio_tests(fit: Fit, design: Design, smaller: Mapping[str, Spec]) -> pd.DataFrame:
    """Each smaller model against the fit, by the fit's own method and without any priors."""
    rows, estimates = [], fit.estimates
    if fit.spec.priors:
        design = replace(design, spec=replace(design.spec, priors=None))
        estimates = plain_fit(design, estimates.reml, estimates.quadrature).estimates
    for name, spec in smaller.items():
        reduced = plain_fit(
            design.with_spec(replace(spec, priors=None)), estimates.reml, estimates.quadrature
        )
        if not (settled := reduced.estimates.converged or reduced.estimates.separated):
            warn(f"The fit without {name} did not converge, so it has no test.", ConvergenceWarning)
        rows.append((n_parameters(reduced), reduced.estimates.llf if settled else np.nan))
    table = pd.DataFrame(rows, pd.Index(smaller, name="term"), ["n_params", "llf"], float)
    table = table.astype({"n_params": int}).assign(aic=2 * (table["n_params"] - table["llf"]))
    table["statistic"] = (2 * (estimates.llf - table["llf"])).clip(lower=0)
    table["df"] = n_parameters(fit) - table["n_params"]
    return table.assign(
        p_value=special.chdtrc(table["df"].where(table["df"] > 0), table["statistic"])
    )
