"""Drawing new responses from a fitted model, and refitting to them."""

from dataclasses import replace

import numpy as np

from ..core import Array
from ..design import Design
from ..errors import ModelError
from ..estimation import Estimates, FittedModel, FullRankModel
from .components import components
from .prediction import mean_of, training_rows
from .residuals import coloured


def draw_response(
    design: Design,
    estimates: Estimates,
    rng: np.random.Generator,
    effects: list[Array] | None = None,
) -> Array:
    """One response for each training row, with new random effects unless they are given."""
    rows = training_rows(design)
    if effects is None:
        effects = []
        for part in design.spec.random:
            gamma = estimates.gamma[part.span, part.span]
            units = np.sqrt(np.maximum(gamma.diagonal(), 1e-300))
            values, vectors = np.linalg.eigh(gamma / np.outer(units, units))
            root = units[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))
            effects.append(
                rng.standard_normal((len(design.spec.levels[part.name]), len(root))) @ root.T
            )
    errors = coloured(design.data_at(estimates.phi), rng.standard_normal(estimates.nobs))
    errors *= np.sqrt(estimates.scale)
    return mean_of(rows, estimates.beta, lambda: effects) + errors


def refit_to_draw(design: Design, estimates: Estimates, seed: int) -> list[float]:
    """The coefficients and variance components fitted to one draw; NaN if the fit fails."""
    listed = components(design.spec)
    response = draw_response(design, estimates, np.random.default_rng(seed))
    try:
        model = FittedModel(FullRankModel.of(replace(design, response=response)))
        profile, converged, *_ = model.optimum(estimates.reml)
    except ModelError:
        converged = False
    if not converged:
        return [np.nan] * (len(estimates.beta) + len(listed) + len(estimates.phi))
    gamma, scale = model.orthonormal.gamma(profile), model.scale(estimates.reml)
    noise = design.noise_model.values(model.phi(estimates.reml)) if len(estimates.phi) else ()
    return [*model.orthonormal.beta(profile), *(c.value(gamma, scale) for c in listed), *noise]
