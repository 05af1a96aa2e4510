"""The kinds of test: each gives β a covariance, and what its degrees of freedom come from."""

import numpy as np

from ..core import Array
from ..core.fitting import identified, kenward_roger, kenward_roger_with_noise, robust_covariance
from ..design import Design
from ..errors import ModelError, OptionError, check_choice, listing
from .fitted import FittedModel

TESTS = ("satterthwaite", "kenward-roger", "cr2", "knapp-hartung", "z")


def check_tests(tests: str, design: Design, reml: bool) -> None:
    check_choice("tests", tests, TESTS)
    spec = design.spec
    if spec.family is not None and tests not in ("satterthwaite", "z"):
        raise OptionError(f"tests={tests!r} is for Gaussian models; see drop1() and bootstrap().")
    if tests == "knapp-hartung" and not spec.noise.known:
        raise OptionError("tests='knapp-hartung' needs known variances; use 'kenward-roger'.")
    if tests == "kenward-roger" and not reml:
        raise OptionError("tests='kenward-roger' is defined for REML; pass reml=True.")
    dense = tests == "cr2" or (tests == "kenward-roger" and spec.formula.noise)
    if dense and design.data.outermost() is None:
        raise OptionError(
            f"tests={tests!r} needs independent clusters here, but {listing(spec.levels)} are "
            "crossed; use tests='satterthwaite'."
        )


def corrected(model: FittedModel, reml: bool, tests: str) -> tuple[Array, Array]:
    """The covariance, and `Fit.sensitivity`. For CR2 that is the stack G followed by K."""
    orthonormal, profile = model.orthonormal, model.optimum(reml).profile
    cov, p = orthonormal.beta_cov(profile), profile.likelihood.n_fixed
    if tests == "z" or not p:
        return cov, np.zeros((0, p, p))
    if tests == "cr2":
        robust, own, shared = robust_covariance(model.rows(reml), profile)
        if np.min(robust.diagonal() / (profile.scale * profile.unscaled_cov().diagonal())) < 1e-12:
            raise ModelError("The clusters are too few for tests='cr2' to estimate every variance.")
        shared = shared @ orthonormal.coordinates.fixed[:-1, :-1].T
        return orthonormal.unstandardise(robust), np.vstack(
            [orthonormal.unstandardise(own), shared]
        )
    if tests == "knapp-hartung":
        df = profile.likelihood.nobs - p
        if df < 1 or not profile.rss > 1e-20:
            raise ModelError("tests='knapp-hartung' needs residuals, and the fit leaves none.")
        cov *= profile.rss / df
        return cov, cov[None] * np.sqrt(2 / df)
    noise = model.noise(reml)
    if not identified(model.optimum(reml)):
        raise ModelError(
            "tests='kenward-roger' needs variances that the data identify, and these do not; use "
            "fewer random effects, or fewer terms that are constant within the groups."
        )
    cov, slopes = kenward_roger(profile) if noise is None else kenward_roger_with_noise(noise)
    return orthonormal.unstandardise(profile.scale * cov), orthonormal.unstandardise(
        profile.scale * slopes
    )
