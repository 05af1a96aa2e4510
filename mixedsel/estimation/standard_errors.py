"""The kinds of test: each gives β a covariance, and what its degrees of freedom come from."""

import numpy as np

from .. import capabilities
from ..core import Array
from ..core.fitting import identified, robust_covariance
from ..design import Design
from ..errors import ModelError, check_choice
from .fitted import FittedModel

TESTS = ("satterthwaite", "kenward-roger", "cr2", "knapp-hartung", "z")


def check_tests(tests: str, design: Design, reml: bool) -> None:
    check_choice("tests", tests, TESTS)
    if asked := capabilities.given(tests):
        capabilities.check(design.features | asked | capabilities.given(ml=not reml))


def corrected(model: FittedModel, reml: bool, tests: str) -> tuple[Array, Array]:
    """The covariance, and `Fit.sensitivity`. For CR2 that is the stack G followed by K."""
    orthonormal, solution = model.orthonormal, model.solution(reml)
    profile = solution.profile
    cov, p = orthonormal.unstandardise(solution.cov()), profile.likelihood.n_fixed
    if tests == "z" or not p:
        return cov, np.zeros((0, p, p))
    if tests == "cr2":
        robust, within, shared = robust_covariance(solution.rows(), profile)
        if np.min(robust.diagonal() / profile.cov().diagonal()) < 1e-12:
            raise ModelError("The clusters are too few for tests='cr2' to estimate every variance.")
        shared = shared @ orthonormal.coordinates.fixed[:-1, :-1].T
        return orthonormal.unstandardise(robust), np.vstack(
            [orthonormal.unstandardise(within), shared]
        )
    if tests == "knapp-hartung":
        df = profile.likelihood.nobs - p
        if df < 1 or not profile.rss > 1e-20:
            raise ModelError("tests='knapp-hartung' needs residuals, and the fit leaves none.")
        cov *= profile.rss / df
        return cov, cov[None] * np.sqrt(2 / df)
    if not identified(solution.optimum):
        raise ModelError(
            "tests='kenward-roger' needs variances that the data identify, and these do not; use "
            "fewer random effects, or fewer terms that are constant within the groups."
        )
    cov, slopes = solution.kenward_roger()
    return orthonormal.unstandardise(profile.scale * cov), orthonormal.unstandardise(
        profile.scale * slopes
    )
