"""Drawing new responses from a fitted model, and refitting to them."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core import Array
from ..design import Design, Spec
from ..errors import DataError, ModelError
from ..estimation import Estimates, FullRankModel, fit_to, run_all, side_by_side
from ..progress import Progress
from .components import components, further_parameters
from .expectation import Parameters
from .further import coefficient_tables
from .prediction import mean_of, training_rows

_DRAWN, _BATCH = 2**17, 2**23  # Numbers drawn at a time, and refitted at a time.


def _roots(spec: Spec, gamma: Array) -> list[Array]:
    roots = []
    for part in spec.random:
        block = gamma[part.span, part.span]
        units = np.sqrt(np.maximum(block.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(block / np.outer(units, units))
        roots.append(units[:, None] * vectors * np.sqrt(np.maximum(values, 0.0)))
    return roots


def draw_effects(design: Design, gamma: Array, rng: np.random.Generator, count: int) -> list[Array]:
    """Draw each grouping factor's effects, as the data's levels × columns × `count`."""
    result = []
    for grouping, root in zip(design.data.groupings, _roots(design.spec, gamma), strict=True):
        draws = root @ rng.standard_normal((grouping.n_levels, len(root), count))
        if grouping.relation is not None:
            draws = np.tensordot(grouping.relation.root[: grouping.n_levels], draws, 1)
        result.append(draws)
    return result


def draw_responses(
    design: Design,
    estimates: Estimates,
    generators: Iterable[np.random.Generator],
    effects: list[Array] | None = None,
) -> Iterator[Array]:
    """From each generator, a response for each training row; the effects are new unless given."""
    spec, family, nobs = design.spec, design.spec.family, estimates.nobs
    rows = training_rows(design, () if effects is None else None)
    mean, spread = mean_of(rows, estimates.beta, lambda: effects or ()), sparse.csr_array((nobs, 0))
    if effects is None:  # ZT, which takes independent normal draws to the rows.
        parts = zip(design.data.groupings, _roots(spec, estimates.gamma), rows.random, strict=True)
        factors = [replace(g, columns=list(root.T @ z)) for g, root, z in parts]
        spread = sparse.hstack([spread, *(factor.matrix() for factor in factors)], format="csr")
    count, remaining = spread.shape[1], iter(generators)
    if not family.linear:
        given = Parameters.of(estimates).given(design, mean)
        for rng in remaining:
            yield family.draw(rng, given._replace(eta=mean + spread @ rng.standard_normal(count)))
        return
    data = design.data_at(estimates.phi)
    while batch := list(islice(remaining, max(_DRAWN // nobs, 1))):
        normal = np.array([rng.standard_normal(count + nobs) for rng in batch])
        errors = data.colour(normal[:, count:]) * np.sqrt(estimates.scale)
        yield from family.from_linear(mean + (spread @ normal[:, :count].T).T + errors)


def bootstrapped(spec: Spec, estimates: Estimates) -> pd.Series:
    """The estimates that a bootstrap reports."""
    parts = [pd.Series(estimates.beta[spec.reported], spec.coefficient_names())]
    parts.append(pd.Series(further_parameters(spec, estimates), dtype=float))
    for effect, table in coefficient_tables(spec, estimates, 0.05).items():
        parts.append(table["effect"].add_prefix(f"{effect}: "))
    return pd.concat(parts)


def _refit(design: Design, estimates: Estimates, response: Array) -> Array:
    """NaN if the fit fails, or for a threshold of a level that the response lacks."""
    names = bootstrapped(design.spec, estimates).index
    with suppress(ModelError, DataError):
        if (
            fit := fit_to(design, estimates.reml, estimates.quadrature, response)
        ).estimates.converged:
            found = bootstrapped(fit.spec, fit.estimates)
            return (found if found.index.equals(names) else found.reindex(names)).to_numpy()
    return np.full(len(names), np.nan)


def bootstrap_rows(
    design: Design,
    estimates: Estimates,
    seeds: Sequence[int],
    n_jobs: int | None,
    progress: Progress,
) -> list[Sequence[float]]:
    """A refit to one draw for each seed."""
    full_rank, listed, rows = FullRankModel.of(design), components(design.spec), []
    size = max(_BATCH // estimates.nobs, 16)
    for first in range(0, len(seeds), size):
        generators = map(np.random.default_rng, seeds[first : first + size])
        draws, batch = list(draw_responses(design, estimates, generators)), dict[int, Any]()
        if (found := side_by_side(full_rank, np.array(draws), estimates.reml)) is not None:
            further = (component.value(found.gamma, found.scale) for component in listed)
            table = np.column_stack([found.beta, *further])
            batch = {j: table[j] for j in np.flatnonzero(found.converged).tolist()}
        progress.advance(len(batch))
        left = [j for j in range(len(draws)) if j not in batch]
        batch |= zip(
            left,
            run_all(_refit, (design.bare(), estimates), [draws[j] for j in left], n_jobs, progress),
            strict=True,
        )
        rows += [batch[j] for j in range(len(draws))]
    return rows
