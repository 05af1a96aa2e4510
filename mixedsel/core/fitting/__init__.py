"""Unpenalised ML and REML: the shape of Γ, the profile, and its optimiser."""

from .coordinates import Coordinates
from .covariance import Covariance, diagonal_covariance
from .estimates import OrthonormalModel
from .kenward_roger import kenward_roger, kenward_roger_with_noise
from .many import ManyFits, ManyResponses
from .noise import NoisePoint, NoiseProblem, maximise_noise
from .optimiser import NOISY_TOLERANCE, RUNAWAY, Optimum, identified, local_optimum, maximise, scant
from .profile import Profile
from .quasi_newton import Curvature, Descent, descend, settle
from .refit import REFIT_TOLERANCE, Refit, refit
from .sandwich import robust_covariance
from .satterthwaite import sensitivity

__all__ = [
    "NOISY_TOLERANCE",
    "REFIT_TOLERANCE",
    "RUNAWAY",
    "Coordinates",
    "Covariance",
    "Curvature",
    "Descent",
    "ManyFits",
    "ManyResponses",
    "NoisePoint",
    "NoiseProblem",
    "Optimum",
    "OrthonormalModel",
    "Profile",
    "Refit",
    "descend",
    "diagonal_covariance",
    "identified",
    "kenward_roger",
    "kenward_roger_with_noise",
    "local_optimum",
    "maximise",
    "maximise_noise",
    "refit",
    "robust_covariance",
    "scant",
    "sensitivity",
    "settle",
]
