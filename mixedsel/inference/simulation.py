"""Drawing new responses from a fitted model, and refitting to them."""

from dataclasses import replace

import numpy as np

from ..core import Array
from ..design import Design
from ..errors import ModelError
from ..estimation import Estimates, FittedModel, FullRankModel
from .components import components
from .prediction import mean_of, training_rows


def draw_response(
    design: Design,
    estimates: Estimates,
    rng: np.random.Generator,
    effects: list[Array] | None = None,
) -> Array:
    """One response for each training row, with new random effects unless they are given."""
    rows, noise = training_rows(design), design.noise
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
    errors = rng.standard_normal(estimates.nobs)
    if noise.blocks is None:
        errors *= np.sqrt(estimates.scale * noise.diagonal(estimates.nobs))
    else:
        codes = rows.levels[0]
        groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
        for group, block in zip(groups, noise.blocks, strict=True):
            errors[group] = np.linalg.cholesky(block) @ errors[group]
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
        return [np.nan] * (len(estimates.beta) + len(listed))
    gamma = model.orthonormal.gamma(profile)
    return [*model.orthonormal.beta(profile), *(c.value(gamma, profile.scale) for c in listed)]
