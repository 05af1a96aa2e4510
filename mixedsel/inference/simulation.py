"""Drawing new responses from a fitted model, and refitting to them."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from ..core import Array
from ..design import Design, Spec
from ..errors import DataError, ModelError
from ..estimation import Estimates, FullRankModel, fit_to, run_all, side_by_side
from ..progress import Progress
from .components import components, further_parameters
from .prediction import mean_of, training_rows

_BATCH = 2**23  # Numbers drawn at a time.


def draw_effects(spec: Spec, gamma: Array, rng: np.random.Generator, count: int) -> list[Array]:
    """For each grouping factor: levels × columns × `count`."""
    effects = []
    for part in spec.random:
        own = gamma[part.span, part.span]
        units = np.sqrt(np.maximum(own.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(own / np.outer(units, units))
        root = units[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
        effects.append(root @ rng.standard_normal((len(spec.levels[part.name]), len(root), count)))
    return effects


def draw_response(
    design: Design,
    estimates: Estimates,
    rng: np.random.Generator,
    effects: list[Array] | None = None,
) -> Array:
    """One response for each training row, with new random effects unless they are given."""
    rows = training_rows(design)
    if effects is None:
        effects = [own[..., 0] for own in draw_effects(design.spec, estimates.gamma, rng, 1)]
    mean = mean_of(rows, estimates.beta, lambda: effects)
    if (family := design.spec.family) is not None:
        return family.draw(rng, family.mean(mean), design.trials, estimates.alpha)
    errors = design.data_at(estimates.phi).colour(rng.standard_normal((1, estimates.nobs)))[0]
    return mean + errors * np.sqrt(estimates.scale)


def _refit(design: Design, estimates: Estimates, response: Array) -> list[float]:
    """The coefficients and further parameters; NaN if the fit fails."""
    with suppress(ModelError, DataError):
        if (
            own := fit_to(design, estimates.reml, estimates.quadrature, response).estimates
        ).converged:
            return [*own.beta, *further_parameters(design.spec, own).values()]
    return [np.nan] * (len(estimates.beta) + len(further_parameters(design.spec, estimates)))


def bootstrap_rows(
    design: Design,
    estimates: Estimates,
    seeds: Sequence[int],
    n_jobs: int | None,
    progress: Progress,
) -> list[list[float]]:
    """A refit to one draw for each seed."""
    full_rank, listed, rows = FullRankModel.of(design), components(design.spec), []
    size = max(_BATCH // estimates.nobs, 16)
    for first in range(0, len(seeds), size):
        draws = [
            draw_response(design, estimates, np.random.default_rng(own))
            for own in seeds[first : first + size]
        ]
        found, batch = (
            side_by_side(full_rank, np.array(draws), estimates.reml),
            dict[int, list[float]](),
        )
        for j in () if found is None else np.flatnonzero(found.converged).tolist():
            assert found is not None
            batch[j] = [
                *found.beta[j],
                *(own.value(found.gamma[j], found.scale[j]) for own in listed),
            ]
        progress.advance(len(batch))
        left = [j for j in range(len(draws)) if j not in batch]
        batch |= zip(
            left,
            run_all(_refit, (design.bare(), estimates), [draws[j] for j in left], n_jobs, progress),
            strict=True,
        )
        rows += [batch[j] for j in range(len(draws))]
    return rows
