"""How uncertain the standard errors are, from which Satterthwaite's degrees of freedom follow."""

import numpy as np

from ..types import Array
from .covariance import Chart
from .profile import Profile


def sensitivity(profile: Profile) -> Array:
    """Matrices Sⱼ such that the estimated variance of a contrast lᵀβ has the variance Σ (lᵀSⱼl)².

    This is the delta method with the observed information, on the face of the cone where the
    estimate lies: a variance of zero is taken as known, as lmerTest takes it.
    """
    cov = profile.unscaled_cov()
    slopes = cov @ profile.fixed_effect_terms(cov)[0] @ cov
    if not profile.likelihood.known:
        of_rows = (
            cov if profile.likelihood.prior is None else cov @ profile.point.gram()[:-1, :-1] @ cov
        )
        slopes = np.concatenate([slopes, [of_rows - np.tensordot(profile.theta, slopes, 1)]])
    if not profile.covariance.size:
        return profile.scale * slopes * np.sqrt(2.0 / profile.df)
    chart = Chart(profile.covariance, profile.theta, profile.exact_derivatives())
    hessian = chart.hessian[np.ix_(chart.free, chart.free)]
    units = np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-3 / (1 + profile.theta.max()) ** 2))
    values, vectors = np.linalg.eigh(hessian / np.outer(units, units))
    identified = values > 1e-9
    directions = vectors[:, identified] / np.sqrt(values[identified]) / units[:, None]
    directions = chart.jacobian[:, chart.free] @ directions
    return profile.scale * np.tensordot(directions.T, slopes, 1)
