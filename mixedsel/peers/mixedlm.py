"""A model of ours fitted by statsmodels' MixedLM, and a fit of MixedLM read as one of ours."""

import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from .. import capabilities
from ..core import Array, stack
from ..design import Design, ModelOptions, build_design
from ..design.formulas import quote
from ..errors import ConvergenceWarning, ModelError, warn
from ..estimation import Estimates, Fit, StoredFit, plain_fit
from ..limits import check_memory

_AGREEMENT = 1e-3  # In log-likelihood.


class _Layout(NamedTuple):
    """MixedLM has one factor of groups with correlated effects, and variance components in it."""

    groups: Any
    correlated: list[int]  # The columns of Z that belong to the groups.
    components: list[tuple[int, str, Array]]  # Each other column, its name and its levels' codes.


def _layout(design: Design) -> _Layout:
    spec, outermost = design.spec, design.data.outermost()
    groups: Any = np.zeros(design.nobs, dtype=int)
    correlated, components = list[int](), []
    sizes = np.repeat(spec.blocks, spec.blocks)
    for number, part in enumerate(spec.random):
        own, places = design.codes[part.name], list(range(part.span.start, part.span.stop))
        if number == outermost:
            groups, correlated = spec.levels[part.name].index()[own], places
            groups = groups.to_flat_index().map(str) if groups.nlevels > 1 else groups
        elif (sizes[places] > 1).any():
            raise ModelError(
                f"MixedLM has no such model: it cannot correlate the effects of {part.name!r}, "
                "which is not a factor that holds all the others. Write that bar with ||."
            )
        else:
            names = [f"{c.name} | {part.name}" if c.term else part.name for c in part.columns]
            components += [(j, name, own) for j, name in zip(places, names, strict=True)]
    return _Layout(np.asarray(groups), correlated, components)


def _component(
    values: Array, levels: Array, rows: list[Array]
) -> Iterator[tuple[list[str], Array]]:
    """For each group, the names and the columns of one variance component."""
    for own in rows:
        present, places = np.unique(levels[own], return_inverse=True)
        check_memory(8.0 * len(own) * len(present), "MixedLM needs a column for each level.")
        yield list(map(str, present)), values[own, None] * np.eye(len(present))[places]


def _model(design: Design, layout: _Layout) -> Any:
    from statsmodels.regression.mixed_linear_model import MixedLM, VCSpec

    spec, data = design.spec, design.data
    z = stack([column for grouping in data.groupings for column in grouping.columns], data.nobs)
    # As in MixedLM's own formulas, a random intercept has the name of its groups.
    names = [c.name if c.term else part.name for part in spec.random for c in part.columns]
    by_group = pd.Series(layout.groups).groupby(layout.groups).indices
    rows = [by_group[group] for group in sorted(by_group)]
    parts = [list(_component(z[j], levels, rows)) for j, _, levels in layout.components]
    components = VCSpec(
        [name for _, name, _ in layout.components],
        [[labels for labels, _ in part] for part in parts],
        [[matrix for _, matrix in part] for part in parts],
    )
    random = pd.DataFrame(
        z[layout.correlated].T, design.index, [names[j] for j in layout.correlated]
    )
    return MixedLM(
        pd.Series(data.response, design.index, name=spec.formula.response.name, copy=True),
        pd.DataFrame(stack(data.fixed, data.nobs).T, design.index, spec.fixed_names(), copy=True),
        layout.groups,
        random if layout.correlated else None,
        components if parts else None,
    )


def to_mixedlm(design: Design, estimates: Estimates, options: Mapping[str, Any]) -> Any:
    """MixedLM starts from its own values, and from ours only if it then stops short."""
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    spec = design.spec
    capabilities.check(
        spec.features | capabilities.given("to_statsmodels", dask=not design.in_memory)
    )
    if not spec.blocks or not spec.fixed:
        raise ModelError("MixedLM needs a fixed and a random effect; for no random one, use OLS.")
    layout = _layout(design)
    own, others = np.ix_(layout.correlated, layout.correlated), [c[0] for c in layout.components]

    def parameters(beta: Array, gamma: Array) -> Any:
        return MixedLMParams.from_components(beta, gamma[own], vcomp=gamma.diagonal()[others])

    free = linalg.block_diag(*(np.ones((size, size)) for size in spec.blocks))
    settings = {"reml": estimates.reml}
    if not free[own].all():
        settings["free"] = parameters(np.ones(len(spec.fixed)), free)
    if options:
        return _model(design, layout).fit(**{**settings, **options})
    gamma = estimates.gamma / estimates.scale
    near = parameters(estimates.beta, gamma + np.diag(1e-8 * gamma.diagonal() + 1e-10))
    fits = []
    for start in (None, near):
        with warnings.catch_warnings(action="ignore"), suppress(np.linalg.LinAlgError):
            fits.append(_model(design, layout).fit(start, **settings))
        if fits and abs(fits[-1].llf - estimates.llf) < _AGREEMENT:
            return fits[-1]
    if not (fits := [fit for fit in fits if np.isfinite(fit.llf)]):
        raise ModelError("MixedLM failed on this model; try to_statsmodels(method='powell').")
    best = max(fits, key=lambda fit: fit.llf)
    warn(
        f"MixedLM ends at a log-likelihood of {best.llf:.4f}, and mixedsel at {estimates.llf:.4f}. "
        "The higher one is nearer to the maximum.",
        ConvergenceWarning,
    )
    return best


def is_mixedlm(results: Any) -> bool:
    """Whether these are MixedLM's results, which cannot exist before its module is imported."""
    module = sys.modules.get("statsmodels.regression.mixed_linear_model")
    kinds = (module.MixedLMResults, module.MixedLMResultsWrapper) if module else ()
    return isinstance(results, kinds)


def free_covariances(results: Any) -> Array:
    """Which elements of the random effects' covariance MixedLM estimated."""
    count = results.model.k_re
    free = np.ones((count, count)) if results.freepat is None else results.freepat.cov_re
    return np.asarray(free) != 0


def _blocks_of(results: Any) -> list[Array]:
    """The sets of correlated effects."""
    found, labels = connected_components(free_covariances(results))
    return [np.flatnonzero(labels == label) for label in range(found)]


def _design_of(results: Any) -> Design:
    """MixedLM's arrays as a table, with a formula that has the same columns."""
    model = results.model
    table = pd.DataFrame({model.endog_names: model.endog}, model.data.row_labels)

    def added(name: str, values: Array) -> str:
        while name in table and not np.array_equal(table[name], values):
            name += "_"
        table[name] = values
        return quote(name)

    def terms(names: Any, matrix: Array) -> str:
        ones = (matrix == 1).all(axis=0)
        written = [
            added(str(n), c) for n, c, one in zip(names, matrix.T, ones, strict=True) if not one
        ]
        return " + ".join(["1" if ones.any() else "0", *written])

    parts = [terms(model.exog_names, model.exog)]
    group = added("Group", pd.factorize(np.asarray(model.groups))[0])
    names = np.array(model.data.exog_re_names)
    for block in _blocks_of(results):
        parts.append(f"({terms(names[block], model.exog_re[:, block])} | {group})")
    for name, matrices in zip(model.exog_vc.names, model.exog_vc.mats, strict=True):
        levels, values, start = np.zeros(len(table), dtype=int), np.zeros(len(table)), 0
        for label, given in zip(model.group_labels, matrices, strict=True):
            matrix, rows = sparse.csr_array(given), model.row_indices[label]
            if ((matrix != 0).sum(axis=1) > 1).any():
                raise ModelError(
                    f"MixedLM's variance component {name!r} gives a row several effects, which "
                    "mixedsel cannot represent. Compare the llf of the ML fits yourself."
                )
            levels[rows], values[rows] = start + abs(matrix).argmax(axis=1), matrix.sum(axis=1)
            start += matrix.shape[1]
        parts.append(f"({terms([f'{name} slope'], values[:, None])} | {added(name, levels)})")
    options = dict.fromkeys(ModelOptions._fields)
    options |= {"family": "gaussian", "re_cov": "full", "missing": "raise"}
    formula = f"{quote(model.endog_names)} ~ {' + '.join(parts)}"
    return build_design(table, formula, None, None, None, ModelOptions.among(options), {})


def from_mixedlm(results: Any) -> Fit:
    """The model of MixedLM's results, with the log-likelihood of MixedLM's own ML fit."""
    twin = plain_fit(_design_of(results), False, 1)
    if results.reml:
        with warnings.catch_warnings(action="ignore"):  # They would repeat those of the user's fit.
            results = copy(results.model).fit(results.params_object, False, free=results.freepat)
    if twin.ml_llf > results.llf + _AGREEMENT:
        warn(
            f"MixedLM's ML fit is {twin.ml_llf - results.llf:.3g} below the maximum of its "
            "log-likelihood, which distorts the comparison. Refit it with reml=False and "
            "method='powell'.",
            ConvergenceWarning,
        )
    shortfall = 2 * (twin.ml_llf - results.llf)
    criteria = {name: twin.criterion(name) + shortfall for name in ("aic", "bic")}
    details = twin.shares, results.llf, criteria, twin.fingerprints
    return StoredFit(twin.spec, twin.design, twin.estimates, np.zeros(0), [], *details, None, None)
