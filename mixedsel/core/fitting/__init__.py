"""Unpenalised ML and REML: the shape of Γ, the profile, and its optimiser."""

from .coordinates import Coordinates
from .covariance import Covariance, diagonal_covariance
from .estimates import OrthonormalModel
from .noise import NoisePoint, NoiseProblem, descend_noise, maximise_noise
from .optimiser import RUNAWAY, Optimum, identified, local_optimum, maximise
from .profile import Profile
from .refit import Refit, refit

__all__ = [
    "RUNAWAY",
    "Coordinates",
    "Covariance",
    "NoisePoint",
    "NoiseProblem",
    "Optimum",
    "OrthonormalModel",
    "Profile",
    "Refit",
    "descend_noise",
    "diagonal_covariance",
    "identified",
    "local_optimum",
    "maximise",
    "maximise_noise",
    "refit",
]
