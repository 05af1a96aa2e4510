"""What a value from an earlier format version must become. Keys that it lacks have defaults."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..core import Array
from ..core.correlations.ar1 import Serial
from ..design import Design, Spec
from ..estimation import Covariate, StoredFit


def with_family_parameters(fields: dict[str, Any], spec: Spec) -> dict[str, Any]:
    """Version 2 had only the negative binomial's parameter, as `alpha`."""
    if "alpha" not in fields:
        return fields
    rest = {key: value for key, value in fields.items() if key != "alpha"}
    return rest | {
        "family_parameters": np.full(len(spec.family.parameters), fields["alpha"], float)
    }


def with_jacobian(effects: dict[str, Any]) -> dict[str, Any]:
    """Before version 3, that key was `pull`."""
    return {"jacobian" if key == "pull" else key: value for key, value in effects.items()}


def upgraded_fit(fit: StoredFit, version: int) -> StoredFit:
    estimates, digest = fit.estimates, fit.digest
    if version < 3 and digest is not None:
        covariates = {
            name: covariate._replace(two_valued=_is_two_valued(covariate, estimates.nobs))
            for name, covariate in digest.covariates.items()
        }
        fit = replace(fit, digest=digest._replace(covariates=covariates))
    phi = upgraded_phi(estimates.phi, fit.design, version)
    return replace(fit, estimates=replace(estimates, phi=phi))


def _is_two_valued(covariate: Covariate, nobs: int) -> bool:
    """Whether the variance is (max − mean)(mean − min), which only two values can reach."""
    if covariate.categorical or covariate.values.dtype.kind != "f":
        return False
    low, below, mean, above, high = covariate.values
    variance = ((above - below) / 2) ** 2 * (nobs - 1) / nobs
    return bool(low < high and np.isclose(variance, (high - mean) * (mean - low), 1e-9, 0.0))


def upgraded_phi(phi: Array, design: Design | None, version: int) -> Array:
    """Before version 3, AR(1) took the gaps' common step as its unit only if that was odd.

    Without the rows nothing reads φ.
    """
    if version >= 3 or design is None or design.spec.formula.noise.correlation != "ar1":
        return phi
    serial = design.noise_model.correlation
    assert isinstance(serial, Serial)
    gaps = serial.gaps
    whole = (gaps == np.round(gaps)).all() and gaps[-1] < 2**53
    step = int(np.gcd.reduce(gaps.astype(np.int64))) if whole else 0
    unit, sign = (step, np.sign(phi[0])) if step % 2 else (gaps[0] / 2, 1.0)
    return np.append(sign * np.arctanh(abs(np.tanh(phi[0])) ** (serial.unit / unit)), phi[1:])


def noise_terms_of(spec: Mapping[str, Any]) -> dict[str, Any]:
    """Version 1 has none, and version 2 has a `time` for its `places` and none of the settings."""
    given = spec.get("noise_terms") or {"correlation": None, "terms": []}
    places = [] if given.get("time") is None else [given["time"]]
    return {"places": places, "order": None, "nugget": False, "within": None, **given}
