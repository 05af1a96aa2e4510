"""Drawing new responses from a fitted model, and refitting to them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..core import Array
from ..design import Design, Spec
from ..errors import ModelError
from ..estimation import Estimates, FullRankModel, fit_for, model_for
from .components import further_parameters
from .prediction import mean_of, training_rows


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


def refit_to_draw(design: Design, estimates: Estimates, seed: int) -> list[float]:
    """The coefficients and variance components fitted to one draw; NaN if the fit fails."""
    response = draw_response(design, estimates, np.random.default_rng(seed))
    with suppress(ModelError):
        model = model_for(
            FullRankModel.of(replace(design, response=response)), None, estimates.quadrature
        )
        if (own := fit_for(model, estimates.reml).estimates).converged:
            return [*own.beta, *further_parameters(design.spec, own).values()]
    return [np.nan] * (len(estimates.beta) + len(further_parameters(design.spec, estimates)))
