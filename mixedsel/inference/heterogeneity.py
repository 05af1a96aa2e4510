"""How far the studies of a meta-analysis differ."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core import Noise
from ..design import Design
from ..errors import ModelError
from ..estimation import Fit, cochran_q, digest_of


def _indices(tau2: Any, typical: float) -> dict[str, Any]:
    return {"tau2": tau2, "I2": 100 * tau2 / (tau2 + typical), "H2": 1 + tau2 / typical}


def heterogeneity_of(fit: Fit) -> pd.Series:
    q, typical = digest_of(fit, "heterogeneity").cochran
    df = fit.estimates.nobs - len(fit.spec.fixed)
    test = {"Q": q, "Q_df": df, "Q_p": special.chdtrc(df, q) if df else np.nan}
    return pd.Series(_indices(fit.shares.random, typical if df else np.nan) | test, dtype=float)


def q_profile(fit: Fit, design: Design, alpha: float) -> pd.DataFrame:
    """The τ² that the generalised Q does not reject."""
    from scipy.optimize import brentq

    data, (part, *others) = design.data, design.spec.random
    if not design.noise.known:
        raise ModelError(
            "The Q-profile is for a meta-analysis; give the sampling variances as obs_var."
        )
    if others or [c.term for c in part.columns] != [()] or data.groupings[0].n_levels < data.nobs:
        raise ModelError(
            "The Q-profile needs one row for each study, and only an intercept for it; see "
            "conf_int_re."
        )
    variances, typical = data.noise.diagonal(data.nobs), digest_of(fit, "heterogeneity").cochran[1]
    df, limits = data.nobs - len(data.fixed), []

    def excess(tau2: float, quantile: float) -> float:
        return cochran_q(replace(data, noise=Noise(True, variances + tau2))) - quantile

    for quantile in special.chdtri(df, [alpha / 2, 1 - alpha / 2]):
        high = typical
        while excess(high, quantile) > 0:
            high *= 4
        limits.append(
            brentq(excess, 0, high, (quantile,), 1e-12 * high) if excess(0, quantile) > 0 else 0.0
        )
    indices = _indices(np.array([fit.shares.random, *limits]), typical)
    return pd.DataFrame(indices, ["estimate", "conf_low", "conf_high"]).T
